"""Refuse to stack scans that measure different things, or one thing on different scales."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..messages import TableError, listed, quoted
from ..vocabulary import letters, quantity_in
from .scans import Scans

# Signals that have not been divided by a reference, by the letters of their names.
RAW_SIGNALS = {
    "radiance": re.compile(r"(rad|radiance|irrad)(target|tgt|sample).*|radiance.*"),
    "raw counts": re.compile(
        r".*(counts?|cps)|(norm|raw)?dn(target|tgt|sample)?|raw.*|scope.*|target|tgt|darksubtracted.*"
        r"|singlebeam|(sample|reference)spectrum"
    ),
    "interferogram": re.compile(r".*interferogram|detectorsignal"),
}
SCALES = {
    "per cent": re.compile(r"%|per ?cent", re.IGNORECASE),
    "fractions": re.compile(r"[\[(]\s*(1|1[.,]0|0\s*(-|\.\.)\s*1)\s*[\])]|fraction", re.IGNORECASE),
    "thousandths": re.compile(r"\bm(AU|Abs|OD)\b"),
}
# A reflectance or transmittance that stays under this is a fraction, beside others that are in per cent.
LARGEST_FRACTION = 1.5
# Samples of one kind seldom fall into two groups whose signals differ by this factor.
SUSPECT_RATIO = 30


def check_one_quantity(source: str, parts: list[Scans], notes: list[str]) -> None:
    """Refuse parts whose own words contradict each other, and note those whose values alone do."""
    kinds = [_kind(part.quantity or "") for part in parts]
    _refuse_several(source, parts, kinds, "quantities")
    scales = [_stated_scale(part.quantity or "") for part in parts]
    levels = np.array([_level(part) for part in parts])
    in_per_cent = [scale == "per cent" for scale in scales]
    if (levels[in_per_cent] > LARGEST_FRACTION).any():
        for index in np.flatnonzero(levels <= LARGEST_FRACTION):
            scales[index] = scales[index] or (kinds[index] and "fractions")
    if "thousandths" in scales:
        scales = [scale or (kind and "whole units") for scale, kind in zip(scales, kinds, strict=True)]
    _refuse_several(source, parts, scales, "scales")
    _note_two_levels(source, parts, levels, notes)


def _kind(words: str) -> str | None:
    """Name what was measured. "Intensity" is said of any spectrum, and so contradicts no other word."""
    without_scale = re.sub(r"per ?cent|fraction", "", words, flags=re.IGNORECASE)
    quantity = quantity_in(without_scale, abbreviated=True)
    if quantity not in (None, "intensity"):
        return quantity
    if letters(words) == "mau":
        return "absorbance"
    return next((kind for kind, names in RAW_SIGNALS.items() if names.fullmatch(letters(words))), None)


def _stated_scale(words: str) -> str | None:
    return next((scale for scale, signs in SCALES.items() if signs.search(words)), None)


def _level(part: Scans) -> float:
    """Give the size of a part's values, NaN if it has none. Field spectra have wild values in a few bands."""
    sizes = np.abs(part.spectra[:: max(1, len(part) // 20)]).ravel()
    sizes = sizes[sizes > 0]
    if not len(sizes):
        return np.nan
    rank = int(0.75 * len(sizes))
    return float(np.partition(sizes, rank)[rank])


def _refuse_several(source: str, parts: list[Scans], stated: Sequence[str | None], what: str) -> None:
    groups: dict[str, list[Scans]] = defaultdict(list)
    for part, value in zip(parts, stated, strict=True):
        if value:
            groups[value].append(part)
    if len(groups) > 1:
        found = "; ".join(
            f"{value} ({quoted(group[0].quantity or '')}) in {_names(group)}"
            for value, group in groups.items()
        )
        raise TableError(f"The scans in {source} have different {what}: {found}. Export them all alike.")


def _note_two_levels(source: str, parts: list[Scans], levels: np.ndarray, notes: list[str]) -> None:
    """Point at files whose values are of quite another size than the others'."""
    order = [index for index in np.argsort(levels) if np.isfinite(levels[index])]
    ratios = levels[order[1:]] / levels[order[:-1]]
    if len({part.source for part in parts}) < 2 or not (ratios > SUSPECT_RATIO).any():
        return
    split = int(ratios.argmax()) + 1
    low = [parts[index] for index in order[:split]]
    high = [parts[index] for index in order[split:]]
    notes.append(
        f"In {source}, the values of {_names(high)} are at least {ratios.max():.0f} times those of "
        f"{_names(low)}. Check that per cent, fractions and raw counts are not mixed."
    )


def _names(parts: list[Scans]) -> str:
    return listed(dict.fromkeys(part.source for part in parts), 3)
