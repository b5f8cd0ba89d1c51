"""Instruments' own files, each format read through a library where there is a sound one.

To add a format, write a module with a reader that passes the library's arrays to `recorded_scans`, and list
it with its first bytes in `formats`. Readers run inside `libraries.guarded`, so any exception but
`TableError` reaches the user as damage to the file, with its text as the detail.
"""
