"""Recognise the labels of channels, such as 850, 850,5, 850 nm or X850, among other text."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .numerals import TO_ASCII, Notation, StoredNumber, unwrapped
from .vocabulary import UNIT_PATTERN, is_axis_header, letters, unit_in

LABEL = re.compile(
    r"(?P<prefix>[^\W\d][^\d]{0,30}?)??"
    r"(?P<number>(?:^[.,])?-?\d(?:[\d.,]|[ \u00a0\u202f'’](?=\d{3}))*?(?:e[+-]?\d+)?)"
    rf"[\s_.(\[]*(?P<unit>{UNIT_PATTERN})?[.)\]]?",
    re.IGNORECASE,
)
USUAL_PREFIXES = {"", "x", "v", "a", "r", "w", "abs", "nir", "spc", "spec", "spectra", "ch", "var"}
NEVER_CHANNELS = {"pc", "pca", "lv", "comp", "component", "factor", "score", "year", "unnamed", "sample"}
LARGEST_GROUPED_LABEL = 100_000


@dataclass(frozen=True, eq=False)
class Channels:
    """Labels that share a prefix, with their positions along a row or a column."""

    positions: np.ndarray
    values: np.ndarray
    prefix: str = ""
    units: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def has_usual_prefix(self) -> bool:
        return self.prefix in USUAL_PREFIXES or is_axis_header(self.prefix)

    @property
    def is_consecutive(self) -> bool:
        return bool((np.diff(self.values) == 1).all() and self.values[0] % 1 == 0)

    @property
    def is_counter(self) -> bool:
        """Whether the labels only count, from 0 or 1, perhaps with a few numbers left out."""
        whole = (self.values % 1 == 0).all() and not self.units
        return bool(whole and self.values.min() in (0, 1) and self.values.max() <= 1.5 * len(self) + 1)

    @property
    def is_ordered(self) -> bool:
        steps = np.diff(self.values)
        return bool((steps > 0).all() or (steps < 0).all())

    @property
    def is_mostly_ordered(self) -> bool:
        """Allow for the seams between an instrument's detectors."""
        steps = np.diff(self.values)
        return bool(len(steps) and max((steps > 0).mean(), (steps < 0).mean()) >= 0.9)

    @property
    def is_even(self) -> bool:
        """Whether nearly every step is like the one before, as on an instrument's grid."""
        steps = np.diff(self.values)
        if len(steps) < 2:
            return False
        return bool((np.abs(np.diff(steps)) < 0.15 * np.abs(steps[1:])).mean() >= 0.8)


def channel_families(cells: Sequence[str] | np.ndarray, decimal: str = ".") -> list[Channels]:
    """Group the cells that could label channels by their prefix, the likeliest group first."""
    groups: dict[str, dict[int, re.Match[str]]] = defaultdict(dict)
    for position, cell in enumerate(cells):
        if len(cell) < 60 and (match := LABEL.fullmatch(unwrapped(cell).translate(TO_ASCII))):
            groups[letters(match["prefix"] or "")][position] = match
    families = [
        _family(prefix, matches, cells, decimal)
        for prefix, matches in groups.items()
        if prefix not in NEVER_CHANNELS
    ]
    return sorted(filter(len, families), key=_likelihood, reverse=True)


def numbered_channels(positions: np.ndarray) -> Channels:
    return Channels(positions, np.arange(1.0, len(positions) + 1))


def _likelihood(family: Channels) -> tuple[bool, int, bool]:
    return (
        len(family) >= 3 and family.has_usual_prefix and not family.is_counter,
        len(family),
        not family.prefix,
    )


def _family(
    prefix: str, matches: dict[int, re.Match[str]], cells: Sequence[str] | np.ndarray, decimal: str
) -> Channels:
    # After a prefix, a hyphen joins the two parts and is no minus sign.
    texts = [match["number"].lstrip("-" if prefix else "") for match in matches.values()]
    texts = [
        cells[at] if isinstance(cells[at], StoredNumber) else text
        for at, text in zip(matches, texts, strict=True)
    ]
    values = _values(texts, decimal)
    known = ~np.isnan(values)
    spellings = {match["unit"] or match["prefix"] or "" for match in matches.values()}
    units = frozenset(unit for unit in map(unit_in, spellings) if unit)
    return Channels(np.array(list(matches))[known], values[known], prefix, units)


def _values(texts: list[str], decimal: str) -> np.ndarray:
    """Follow the table's notation if every label fits it; programs often write headers in another."""
    values = np.array([Notation(decimal, grouped=True).parse(text) for text in texts], dtype=float)
    if (values < LARGEST_GROUPED_LABEL).all():
        return values
    return np.array([_either_way(text) for text in texts], dtype=float)


def _either_way(text: str) -> float | None:
    notations = (Notation("."), Notation(","), Notation(".", grouped=True), Notation(",", grouped=True))
    return next((value for notation in notations if (value := notation.parse(text)) is not None), None)
