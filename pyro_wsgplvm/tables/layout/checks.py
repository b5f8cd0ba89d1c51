"""Refuse channels that cannot form one axis, and note those that are unusual."""

import re

import numpy as np

from ..messages import TableError, listed, quoted
from ..numerals import is_missing
from .layout import CHANNELS_REMEDY, Layout

# A step this many times the usual one is more than the gap between two detectors.
WIDEST_STEP = 20
# Stitched scans repeat a channel or a few at each seam. More than this share is something else.
LARGEST_SHARE_REPEATED = 0.15
DAMAGED_WAVELENGTH = re.compile(r"\d{3}|^#\w|^inf(inity)?$", re.IGNORECASE)


def check_channels(layout: Layout, notes: list[str]) -> None:
    """Raise `TableError` if the channels are no axis, and add a note on anything odd about them."""
    channels = layout.channels
    source = layout.body.source
    _check_repeats(layout)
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


def _check_repeats(layout: Layout) -> None:
    """Let through the repeats at the seams of a stitched scan, which are averaged later, and no others."""
    if layout.channels.is_ordered:
        return
    values = layout.channels.values
    _, firsts, kinds = np.unique(values, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(firsts[kinds] != np.arange(len(values)))
    if not len(repeats):
        return
    too_many = len(repeats) > LARGEST_SHARE_REPEATED * len(values)
    usual_step = float(np.median(np.diff(values)))
    for second in repeats.tolist():
        first = firsts[kinds[second]]
        if too_many or any(_displaces_a_channel(values, index, usual_step) for index in (first, second)):
            places = [layout.body.column_name(layout.channels.positions[index]) for index in (first, second)]
            raise TableError(
                f"{layout.body.source} has the channel {values[first]:g} twice, in {' and '.join(places)}. "
                "Remove or rename one: a table holds each spectrum in one row or column, each channel once."
            )


def _displaces_a_channel(values: np.ndarray, index: int, usual_step: float) -> bool:
    """Recognise a mistyped label: it stands at an end, or where its neighbours leave room for another."""
    if index in (0, len(values) - 1):
        return True
    before, own, after = values[index - 1 : index + 2]
    leave_room = abs(after - before - 2 * usual_step) < abs(usual_step) / 4
    return bool(leave_room and abs(own - before - usual_step) > abs(usual_step) / 2)


def _check_strays(layout: Layout, notes: list[str]) -> None:
    """Look at whatever interrupts the channels: a mistyped wavelength, or a header such as 2021."""
    positions = layout.channels.positions
    if positions[-1] - positions[0] + 1 == len(positions):
        return
    steps = np.diff(layout.channels.values)
    usual_step = np.median(steps)
    for end in (0, -1):
        stands_apart = np.diff(positions)[end] > 1
        if stands_apart and usual_step and not 0 < steps[end] / usual_step <= WIDEST_STEP:
            raise TableError(
                f"{quoted(layout.headers[positions[end]])} in {layout.body.column_name(positions[end])} of "
                f"{layout.body.source} looks like a channel but stands apart from the rest. {CHANNELS_REMEDY}"
            )
    between = np.setdiff1d(np.arange(positions[0], positions[-1]), positions)
    names = listed(layout.headers[position] for position in between)
    notes.append(f"These stand among the channels but are not wavelengths, and were kept aside: {names}.")


def _note_damaged_ends(layout: Layout, notes: list[str]) -> None:
    """Mention a header next to the channels that may once have been the first or last wavelength."""
    positions = layout.channels.positions
    for position in (positions[0] - 1, positions[-1] + 1):
        header = layout.headers[position] if 0 <= position < len(layout.headers) else ""
        if header and not header.endswith("=") and (is_missing(header) or DAMAGED_WAVELENGTH.search(header)):
            notes.append(f"{quoted(header)}, next to the channels, is not a wavelength and was kept aside.")
