"""Step 4: from cells to numbers, and from the scans of one or more files to a `Table`."""
