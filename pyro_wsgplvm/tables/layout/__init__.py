"""Step 3: find the wavelengths, the spectra and their names among the cells.

`orientation.find_layouts` leads. It sets the `preamble` aside, tries a `long` table, and then weighs a
`header_row` against an `axis_column`; `channels` reads the labels for both. The winner is laid out by
`rows`, or by `columns` with `names_row`, `signals` and `pairs`. Each gives a `Layout`, still of text.

An argument called `decimal` is the file's likely decimal mark, which is used here only to read labels.
"""
