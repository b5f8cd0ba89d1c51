"""Step 4: from cells to numbers, and from the scans of one or more files to a `Table`.

`from_cells` turns a `Layout` into `Scans`, which is also what an instrument's file gives. `merging` stacks
several on one axis, `reference_table` and `joining` add the reference values by name or `row_order`
by position, and `assembly` makes the frames.
"""
