"""What the command line tells people about a fit: scores, sentences, a spreadsheet and a page.

Nothing here is public. The way to a report is ``wsgplvm fit``.
"""
