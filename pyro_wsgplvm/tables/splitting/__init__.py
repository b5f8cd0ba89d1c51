"""Step 2: from text or a workbook to a grid of cells."""
