"""A table brought into one shape, whichever way it lay in its file."""

from dataclasses import dataclass

from ..messages import option
from ..splitting.grid import Grid
from .channels import Channels

CHANNELS_REMEDY = f"Name the first and last channel with {option('channels', 'FIRST:LAST')}."


@dataclass(frozen=True)
class Layout:
    """One header, one spectrum a row beneath it, and the channels among the columns.

    Attributes:
        headers: The text above each column of `body`.
        body: A row for each spectrum.
        channels: Which columns hold the spectra, and at which wavelengths.
        quantity: The file's own words for what the spectra measure, such as "Reflect. %", if it has any.
    """

    headers: list[str]
    body: Grid
    channels: Channels
    quantity: str | None = None

    @property
    def is_nameless_scan(self) -> bool:
        """Whether this is one spectrum down a column with no name above it, as instruments export a scan."""
        return self.body.transposed and len(self.body) == 1 and not self.body.cells[0, 0]
