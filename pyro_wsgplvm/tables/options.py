"""What the user has said about a file, checked before the file is opened."""

from dataclasses import dataclass

from .messages import TableError, listed, option
from .numerals import Notation
from .vocabulary import UNITS, folded, unit_in

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read_table`, which describes them. None leaves the choice to the reader."""

    sample_column: str | None = None
    orientation: str | None = None
    channels: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    reference_column: str | None = None
    reference_sheet: str | int | None = None
    join_by_order: bool = False
    signal: str | None = None
    unit: str | None = None
    resample: bool = False

    def __post_init__(self) -> None:
        if self.orientation not in (None, "rows", "columns"):
            raise _invalid("orientation", self.orientation, "'rows' or 'columns'")
        if self.decimal not in (None, ".", ","):
            raise _invalid("decimal", self.decimal, "'.' or ','")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise _invalid("delimiter", self.delimiter, "one character, 'tab' or 'space'")
        if self.header_row is not None and (not isinstance(self.header_row, int) or self.header_row < 0):
            raise _invalid("header_row", self.header_row, "a row number from 1, or 0 for no header")
        if self.channels is not None and ":" not in str(self.channels):
            raise _invalid("channels", self.channels, "the first and last header, such as '850:1050'")
        if self.unit is not None and self.stated_unit is None:
            raise _invalid("unit", self.unit, f"one of {listed(dict.fromkeys(UNITS.values()), 10)}")
        if self.join_by_order and self.reference_column is not None:
            raise TableError(
                f"Give either {option('join_by_order', True)} or "
                f"{option('reference_column', self.reference_column)}, which joins by name."
            )
        if self.encoding is not None:
            _check_encoding(self.encoding)

    @property
    def notation(self) -> Notation | None:
        """The way of writing numbers that `decimal` states."""
        return Notation(self.decimal, grouped=True) if self.decimal else None

    @property
    def separator(self) -> str | None:
        """The character that `delimiter` is or names."""
        return None if self.delimiter is None else DELIMITER_NAMES.get(self.delimiter, self.delimiter)

    @property
    def stated_unit(self) -> str | None:
        """`unit`, spelled as in `Table.unit`."""
        return None if self.unit is None else unit_in(str(self.unit))

    @property
    def wants_all_signals(self) -> bool:
        """Whether every column beside the wavelengths is a sample, whatever it is called."""
        return self.signal is not None and folded(self.signal) == "all"


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, UnicodeError):
        raise _invalid("encoding", encoding, "the name of an encoding, such as 'cp1252'") from None


def _invalid(name: str, value: object, expected: str) -> TableError:
    shown = value if isinstance(value, int) else str(value)
    return TableError(f"{option(name, shown)} is not understood: give {expected}.")
