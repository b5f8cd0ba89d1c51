"""Numbers, names and lists as people read them."""

import math
import re
from collections.abc import Iterable
from typing import Any

from pyro_wsgplvm.tables import counted, natural_key

MOST_NAMED = 5  # samples in one sentence; the tables list them all


def figure(value: float) -> str:
    """Write three significant digits, with no exponent at everyday sizes. An undefined value is a dash."""
    if not math.isfinite(value):
        return "-"
    if 100 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:#.3g}".rstrip(".")


def joined(names: Iterable[Any]) -> str:
    """Write one or more names as "a, b and c"."""
    *first, last = map(str, names)
    return f"{', '.join(first)} and {last}" if first else last


def row_labels(samples: Iterable[str], row_numbers: Iterable[int]) -> list[str]:
    """Write each sample as "'S04' (row 4)". Names may repeat, so each needs its number."""
    return [f"'{sample}' (row {number})" for sample, number in zip(samples, row_numbers, strict=True)]


def named_rows(samples: Iterable[str], row_numbers: Iterable[int]) -> str:
    """List the first few samples."""
    names = row_labels(samples, row_numbers)
    if len(names) > MOST_NAMED:
        names[MOST_NAMED:] = [counted(len(names) - MOST_NAMED, "other")]
    return joined(names)


def naturally_sorted(names: Iterable[Any]) -> list[Any]:
    """Sort numbers by value, and text whatever its case, with "grade 2" before "grade 10"."""

    def key(name: Any) -> tuple[float, Any]:
        text = str(name)
        value = float(text) if re.fullmatch(r"[+-]?\d+(\.\d+)?", text) else math.inf
        return value, natural_key(text)

    return sorted(names, key=key)
