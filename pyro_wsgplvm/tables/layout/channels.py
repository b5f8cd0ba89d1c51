"""Recognise the labels of channels, such as 850, 850,5, 850 nm or X850, among other text.

This is the one place where the reader turns a header into a wavelength.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..numerals import TO_ASCII, Notation, StoredNumber, unwrapped
from ..vocabulary import UNIT_PATTERN, folded, is_axis_header, letters, quantity_in, unit_in

LABEL = re.compile(
    r"(?P<prefix>[^\W\d][^\d]{0,30}?)??"
    r"(?P<number>(?:^[.,])?-?\d(?:[\d.,]|[ \u00a0\u202f'’](?=\d{3}))*?(?:e[+-]?\d+)?)"
    rf"[\s_.(\[]*(?P<unit>{UNIT_PATTERN})?[.)\]]?",
    re.IGNORECASE,
)
# SCiO counts its channels and adds the first wavelength, as in "spectrum_2 + 740".
LABEL_WITH_OFFSET = re.compile(r"(?P<prefix>[^\W\d]+)(?P<count>\d+(\.0)?) ?\+ ?(?P<offset>\d+(\.0)?)")
# Longer cells are remarks, and the pattern would be slow on them.
LONGEST_LABEL = 60
# What R, MATLAB and instruments put before a wavelength to make it a name.
USUAL_PREFIXES = {
    "",
    "x",
    "v",
    "a",
    "r",
    "w",
    "abs",
    "nir",
    "spc",
    "spec",
    "spectra",
    "spectrum",
    "ch",
    "var",
}
# Numbered columns that stand beside spectra.
NEVER_CHANNELS = {"pc", "pca", "lv", "comp", "component", "factor", "score", "year", "unnamed", "sample"}
# No wavelength is this large, so a label such as 850.125 is a fraction even where points group thousands.
LARGEST_GROUPED_LABEL = 100_000
# The files of a folder repeat their labels, so the labels of one long axis are remembered.
REMEMBERED_LABELS = 2**15

Cells = Sequence[str] | np.ndarray


class Label(NamedTuple):
    """The parts of a cell such as "NIR 850 nm"."""

    prefix: str
    number: str
    unit: str | None


@dataclass(frozen=True, eq=False)
class Channels:
    """Labels that share a prefix, along a row or down a column.

    Attributes:
        positions: Shape (M,). The index of each label in its row or column, rising.
        values: Shape (M,). The number in each label.
        prefix: The letters before the numbers, in lower case.
        units: Every unit that the labels state.
    """

    positions: np.ndarray
    values: np.ndarray
    prefix: str = ""
    units: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.positions)

    def part(self, start: int, stop: int) -> "Channels":
        """Keep the labels from `start` up to `stop`."""
        return replace(self, positions=self.positions[start:stop], values=self.values[start:stop])

    def with_unit(self, unit: str | None) -> "Channels":
        """Take a unit from elsewhere in the file, unless the labels state their own."""
        return self if self.units or unit is None else replace(self, units=frozenset({unit}))

    @property
    def has_usual_prefix(self) -> bool:
        """Whether the prefix is one that stands before wavelengths."""
        return self.prefix in USUAL_PREFIXES or is_axis_header(self.prefix) or bool(quantity_in(self.prefix))

    @property
    def is_whole(self) -> bool:
        """Whether every label is a whole number."""
        return bool((self.values % 1 == 0).all())

    @property
    def is_consecutive(self) -> bool:
        """Whether the labels are whole numbers that rise by one."""
        return self.is_whole and bool((np.diff(self.values) == 1).all())

    @property
    def is_counter(self) -> bool:
        """Whether the labels only count, from 0 or 1, perhaps with a few numbers left out."""
        if self.units or not self.is_whole:
            return False
        return bool(self.values.min() in (0, 1) and self.values.max() <= 1.5 * len(self) + 1)

    @property
    def is_ordered(self) -> bool:
        """Whether the labels rise throughout or fall throughout."""
        steps = np.diff(self.values)
        return bool((steps > 0).all() or (steps < 0).all())

    @property
    def is_mostly_ordered(self) -> bool:
        """Whether nine steps in ten go one way, which allows for the seams between detectors."""
        steps = np.diff(self.values)
        return bool(len(steps) and max((steps > 0).mean(), (steps < 0).mean()) >= 0.9)

    @property
    def is_even(self) -> bool:
        """Whether four steps in five are within 15% of the one before, as on an instrument's grid."""
        steps = np.diff(self.values)
        if len(steps) < 2:
            return False
        return bool((np.abs(np.diff(steps)) < 0.15 * np.abs(steps[1:])).mean() >= 0.8)


def channel_families(cells: Cells, decimal: str = ".") -> list[Channels]:
    """Group the cells that could label channels by their prefix, the likeliest group first."""
    groups: dict[str, dict[int, Label]] = defaultdict(dict)
    for position, cell in enumerate(cells):
        if len(cell) < LONGEST_LABEL and (label := _read_label(cell)):
            groups[label.prefix][position] = label
    families = [
        _family(prefix, labels, decimal) for prefix, labels in groups.items() if prefix not in NEVER_CHANNELS
    ]
    return sorted(filter(len, families), key=_likelihood, reverse=True)


def numbered_channels(positions: np.ndarray) -> Channels:
    """Number channels that have no wavelengths, from 1."""
    return Channels(positions, np.arange(1.0, len(positions) + 1))


def named_channels(cells: np.ndarray, span: str, decimal: str) -> Channels | None:
    """Take the cells from FIRST to LAST as channels, numbering them if they are not all wavelengths."""
    names = [folded(cell) for cell in cells]
    first, last = map(folded, span.split(":", 1))
    if first not in names or last not in names:
        return None
    start, stop = sorted((names.index(first), names.index(last)))
    positions = np.arange(start, stop + 1)
    families = channel_families(cells[positions], decimal)
    if not families or len(families[0]) < len(positions):
        return numbered_channels(positions)
    return replace(families[0], positions=positions)


@lru_cache(REMEMBERED_LABELS, typed=True)
def _read_label(cell: str) -> Label | None:
    """Split a cell into a prefix, a number and a unit. None if it is no such label."""
    if "+" in cell and (parts := LABEL_WITH_OFFSET.fullmatch(cell)):
        return Label(
            letters(parts["prefix"]), StoredNumber(float(parts["count"]) + float(parts["offset"])), None
        )
    match = LABEL.fullmatch(unwrapped(cell).translate(TO_ASCII))
    if match is None:
        return None
    if isinstance(cell, StoredNumber):
        return Label("", cell, None)
    prefix = letters(match["prefix"] or "")
    # After a prefix, a hyphen joins the two parts and is no minus sign.
    number = match["number"].lstrip("-") if prefix else match["number"]
    unit_text = match["unit"] or match["prefix"]
    return Label(prefix, number, unit_in(unit_text) if unit_text else None)


def _likelihood(family: Channels) -> tuple[bool, int, bool]:
    """Sort families: those that look like wavelengths, then the larger, then those without a prefix."""
    looks_like_wavelengths = len(family) >= 3 and family.has_usual_prefix and not family.is_counter
    return looks_like_wavelengths, len(family), not family.prefix


def _family(prefix: str, labels: dict[int, Label], decimal: str) -> Channels:
    """Turn the labels, by position, into channels, leaving out those whose number cannot be read."""
    values = _values([label.number for label in labels.values()], decimal)
    known = ~np.isnan(values)
    units = frozenset(label.unit for label in labels.values() if label.unit)
    return Channels(np.array(list(labels))[known], values[known], prefix, units)


def _values(numbers: list[str], decimal: str) -> np.ndarray:
    """Follow the table's notation if every label fits it; programs often write headers in another."""
    values = np.array([_in_notation(number, decimal) for number in numbers], dtype=float)
    if (values < LARGEST_GROUPED_LABEL).all():
        return values
    return np.array([_in_any_notation(number) for number in numbers], dtype=float)


@lru_cache(REMEMBERED_LABELS, typed=True)
def _in_notation(number: str, decimal: str) -> float | None:
    return Notation(decimal, grouped=True).parse(number)


def _in_any_notation(number: str) -> float | None:
    for notation in (Notation("."), Notation(","), Notation(".", grouped=True), Notation(",", grouped=True)):
        if (value := notation.parse(number)) is not None:
            return value
    return None
