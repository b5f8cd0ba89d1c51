"""Read files of format version 1. Each kind has a module with ``unpack``, as in the latest version."""
