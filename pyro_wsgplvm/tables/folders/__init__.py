"""Folders and lists of files, with a scan or a table in each."""
