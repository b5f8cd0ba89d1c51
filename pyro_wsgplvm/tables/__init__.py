"""Read tables of spectra as laboratories save them."""

from .messages import TableError
from .reader import read_table
from .table import Table

__all__ = ["Table", "TableError", "read_table"]
