"""A table brought into one shape, whichever way it lay in its file."""

import re
from dataclasses import dataclass

import numpy as np

from .channels import Channels, channel_families, numbered_channels
from .grid import Grid
from .messages import TableError, listed, option, quoted
from .numerals import is_missing
from .vocabulary import folded

CHANNELS_REMEDY = f"Name the first and last channel with {option('channels', 'FIRST:LAST')}."


@dataclass(frozen=True)
class Layout:
    """One header, one spectrum a row beneath it, and the channels among the columns."""

    headers: list[str]
    body: Grid
    channels: Channels


def named_channels(cells: np.ndarray, span: str, decimal: str) -> Channels | None:
    """Take the cells from FIRST to LAST as channels, numbering them if they are not all wavelengths."""
    names = [folded(cell) for cell in cells]
    first, _, last = (folded(part) for part in span.partition(":"))
    if first not in names or last not in names:
        return None
    start, stop = sorted((names.index(first), names.index(last)))
    positions = np.arange(start, stop + 1)
    families = channel_families(cells[positions], decimal)
    if not families or len(families[0]) < len(positions):
        return numbered_channels(positions)
    return Channels(positions, families[0].values, families[0].prefix, families[0].units)


def check_channels(layout: Layout, notes: list[str]) -> None:
    """Refuse channels that cannot form one axis, and note those that are unusual."""
    channels, source = layout.channels, layout.body.source
    _check_distinct(layout)
    _check_strays(layout, notes)
    _note_damaged_ends(layout, notes)
    if len(channels.units) > 1:
        raise TableError(f"The channels of {source} mix {listed(sorted(channels.units))}. {CHANNELS_REMEDY}")
    if channels.is_counter:
        notes.append(
            f"The channels of {source} are numbered {channels.values.min():g} to {channels.values.max():g}; "
            "these numbers stand in for wavelengths."
        )
    elif channels.prefix:
        example = quoted(layout.headers[channels.positions[0]])
        notes.append(f"Headers such as {example} were read as wavelengths ({channels.values[0]:g}).")
    if not channels.is_ordered:
        notes.append(f"The wavelengths of {source} neither rise nor fall throughout; their order was kept.")


def _check_distinct(layout: Layout) -> None:
    seen: dict[float, int] = {}
    for position, value in zip(layout.channels.positions, layout.channels.values, strict=True):
        if seen.setdefault(value, position) != position:
            raise TableError(
                f"{layout.body.source} has the channel {value:g} twice, in "
                f"{layout.body.column_name(seen[value])} and {layout.body.column_name(position)}. "
                "Remove or rename one: a table holds each spectrum in one row or column, each channel once."
            )


def _check_strays(layout: Layout, notes: list[str]) -> None:
    """Look at whatever interrupts the channels: a mistyped wavelength, or a header such as 2021."""
    positions, values = layout.channels.positions, layout.channels.values
    between = sorted(set(range(positions[0], positions[-1])) - set(positions))
    if not between:
        return
    steps = np.diff(values)
    usual = np.median(steps)
    for end in (0, -1):
        apart = np.diff(positions)[end] > 1
        if apart and usual and not 0 < steps[end] / usual <= 20:
            raise TableError(
                f"{quoted(layout.headers[positions[end]])} in {layout.body.column_name(positions[end])} of "
                f"{layout.body.source} looks like a channel but stands apart from the rest. {CHANNELS_REMEDY}"
            )
    names = listed(layout.headers[position] for position in between)
    notes.append(f"These stand among the channels but are not wavelengths, and were kept aside: {names}.")


def _note_damaged_ends(layout: Layout, notes: list[str]) -> None:
    """Mention a header next to the channels that may once have been the first or last wavelength."""
    positions = layout.channels.positions
    for position in (positions[0] - 1, positions[-1] + 1):
        header = layout.headers[position] if 0 <= position < len(layout.headers) else ""
        if header and (is_missing(header) or re.search(r"\d{3}|^#\w|^inf(inity)?$", header, re.IGNORECASE)):
            notes.append(f"{quoted(header)}, next to the channels, is not a wavelength and was kept aside.")
