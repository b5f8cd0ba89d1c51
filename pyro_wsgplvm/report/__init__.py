"""What the command line tells people about a model: scores, sentences, spreadsheets, maps and a page.

Nothing here is public. The way to a report is the ``wsgplvm`` command.
"""
