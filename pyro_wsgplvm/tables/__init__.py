"""Read tables of spectra as laboratories save them."""

from .instruments.envi import Cube, is_cube, open_cube
from .messages import TableError, counted, listed, option
from .reader import read_table
from .table import Table
from .vocabulary import folded

__all__ = [
    "Cube",
    "Table",
    "TableError",
    "counted",
    "folded",
    "is_cube",
    "listed",
    "open_cube",
    "option",
    "read_table",
]
