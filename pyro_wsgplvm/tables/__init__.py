"""Read spectra as laboratories save them: tables, instruments' files, and folders of either.

A table goes through four steps, a folder for each: `decoding`, `splitting`, `layout` and `building`.
An instrument's file takes a library in `instruments` in place of the first three. `sources` leads one
file through the steps, `folders` gathers many, and `reader` joins the reference values.

Every step takes a list called `notes`, and appends a sentence on whatever it skips, guesses or converts.
What it cannot settle, it refuses with a `TableError` that names the place and the option.
"""

from .building.table import Table
from .instruments.envi import Cube, is_cube, open_cube
from .messages import TableError, counted, listed, option
from .reader import read_table
from .vocabulary import folded, natural_key

__all__ = [
    "Cube",
    "Table",
    "TableError",
    "counted",
    "folded",
    "is_cube",
    "listed",
    "natural_key",
    "open_cube",
    "option",
    "read_table",
]
