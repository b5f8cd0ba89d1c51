"""The axis and the values of one JCAMP-DX block, as its records define them."""

import math
import re
from itertools import product

import numpy as np

from ..messages import TableError, quoted
from .jcamp_numbers import Line, plain_numbers, table_lines

# A block's records by the letters of their labels, which may be spelled in any case and with any spacing.
Block = dict[str, str]

EVEN_FORM = re.compile(r"\(X\+\+\(([YR])\.\.\1\)\)")
# The numbers that make one point in each form that lists its x. W is a width, which is left out.
POINT_SIZES = {"": 2, "(XY)": 2, "(XY..XY)": 2, "(XYW)": 3, "(XYW..XYW)": 3}
# No compression packs more points than this into a character.
MOST_POINTS_PER_CHARACTER = 100
# How far a written x may lie from its place on the axis, in steps. Programs that add up a rounded
# DELTAX end a step out.
EXACT_MISS = 0.1
NOTED_MISS = 0.5
WIDEST_MISS = 1.5
# FIRSTY is rounded, but not by this share of the largest value.
FIRST_VALUE_MISS = 0.01


def stated_number(block: Block, label: str) -> float | None:
    """Give the number in a record, or None if the block lacks it."""
    text = block.get(label, "")
    if text in ("", "?"):
        return None
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"its ##{label.upper()} is {quoted(text)}, not a number")
    return number


def stated_count(block: Block) -> int:
    """Give the number of points that a block announces, 0 if it does not."""
    count = stated_number(block, "npoints") or 0
    if count < 0 or count % 1:
        raise ValueError(f"its ##NPOINTS is {count:g}")
    return int(count)


def block_points(source: str, block: Block, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Give the axis and the values, each of shape (M,), with their factors applied."""
    form, _, table = block.get("xydata", block.get("xypoints", "")).partition("\n")
    form = "".join(form.split()).upper()
    if "," in block.get("firstx", "") + block.get("yfactor", "") and "." not in table:
        table = re.sub(r"(?<=\d),(?=\d)", ".", table)  # written with decimal commas throughout
    if EVEN_FORM.fullmatch(form):
        axis, values = _even_points(source, block, table, notes)
    elif form in POINT_SIZES:
        axis, values = _listed_points(source, block, table, POINT_SIZES[form], notes)
    else:
        raise TableError(
            f"{source} has a table of the form {quoted(form)}, which cannot be read. "
            "Export the spectrum as (X++(Y..Y)), as (XY..XY) or as text."
        )
    values = values * _factor(block, "yfactor")
    _compare_first_value(source, block, values, notes)
    return _referenced(source, block, axis, notes), values


def _factor(block: Block, label: str) -> float:
    factor = stated_number(block, label)
    if factor == 0:
        raise ValueError(f"its ##{label.upper()} is 0")
    return factor or 1.0


def _check_count(found: int, block: Block) -> None:
    count = stated_count(block)
    if count and found != count:
        raise ValueError(f"it has {found} of the {count} points that it states")


def _even_points(source: str, block: Block, table: str, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Read an (X++(Y..Y)) table, whose axis runs evenly from FIRSTX to LASTX."""
    count = stated_count(block)
    first = stated_number(block, "firstx")
    last = stated_number(block, "lastx")
    step = stated_number(block, "deltax")
    if last is None and first is not None and step is not None:
        last = first + step * (count - 1)
    if not count or first is None or last is None:
        raise ValueError("it lacks ##NPOINTS, ##FIRSTX or ##LASTX")
    if count > MOST_POINTS_PER_CHARACTER * len(table):
        raise ValueError("it states more points than it can hold")
    lines = list(table_lines(table, count))
    values = np.array([value for line in lines for value in line.values])
    _check_count(len(values), block)
    axis = np.linspace(first, last, count)
    if count == 1:
        return axis, values
    return _checked_axis(source, axis, lines, _factor(block, "xfactor"), notes), values


def _checked_axis(
    source: str, axis: np.ndarray, lines: list[Line], factor: float, notes: list[str]
) -> np.ndarray:
    """Make the format's X-check: each line must start with the x that the even axis has there."""
    written = np.array([line.x for line in lines])
    points = np.array([line.point for line in lines])
    expected = axis[points - np.array([line.has_check for line in lines])]
    step = abs(axis[1] - axis[0])
    # Some programs state a factor and yet write the x in full, and some give the x after a repeated value.
    readings = product((factor, 1.0), (expected, axis[points]))
    misses = min((_misses(written, scale, places) / step for scale, places in readings), key=np.max)
    is_listed_in_full = len(lines) == len(axis)
    if is_listed_in_full and misses.max() > EXACT_MISS and misses[[0, -1]].max() <= EXACT_MISS:
        notes.append(f"The x of {source} are not evenly spaced, so each was taken from its own line.")
        return written * min((factor, 1.0), key=lambda scale: abs(written[-1] * scale - axis[-1]))
    worst = int(misses.argmax())
    finding = (
        f"line {lines[worst].number} of its data starts at {written[worst] * factor:.7g}, "
        f"where ##FIRSTX, ##LASTX and ##NPOINTS put {expected[worst]:.7g}"
    )
    if not misses[worst] <= WIDEST_MISS:
        raise TableError(f"{source} fails the X-check: {finding}. Export it again, as (XY..XY) or as text.")
    if misses[worst] > NOTED_MISS:
        notes.append(f"The even axis of {source} was kept, though it may be a step out: {finding}.")
    return axis


def _misses(written: np.ndarray, factor: float, expected: np.ndarray) -> np.ndarray:
    """Give how far each written x lies from its place, beyond what its last digit can explain."""
    decimals = next((n for n in range(8) if np.array_equal(written.round(n), written)), 8)
    rounding = abs(factor) * 10.0**-decimals
    return np.maximum(np.abs(written * factor - expected) - rounding, 0)


def _listed_points(
    source: str, block: Block, table: str, size: int, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Read a table that lists each x with its y. `size` is the count of numbers to a point."""
    numbers = plain_numbers(table)
    if not numbers or len(numbers) % size:
        raise ValueError(f"its {len(numbers)} numbers do not make points of {size}")
    points = np.reshape(numbers, (-1, size))
    _check_count(len(points), block)
    axis = points[:, 0] * _factor(block, "xfactor")
    ends = axis[[0, -1]]
    tolerance = WIDEST_MISS * np.abs(np.diff(axis)).max(initial=0)
    for label in ("firstx", "lastx"):
        stated = stated_number(block, label)
        if stated is not None and tolerance and np.abs(ends - stated).min() > tolerance:
            raise TableError(
                f"The x of {source} run from {ends[0]:.7g} to {ends[1]:.7g}, but its ##{label.upper()} is "
                f"{stated:.7g}. Correct that or ##XFACTOR, or export the spectrum again."
            )
    if size > 2:
        notes.append(f"The widths (W) beside the values of {source} were set aside.")
    return axis, points[:, 1]


def _compare_first_value(source: str, block: Block, values: np.ndarray, notes: list[str]) -> None:
    """FIRSTY is the format's only check on YFACTOR, but many programs write it carelessly."""
    try:
        stated = stated_number(block, "firsty")
    except ValueError:
        return
    if stated is not None and abs(values[0] - stated) > FIRST_VALUE_MISS * np.nanmax(np.abs(values)):
        notes.append(
            f"The first value of {source} is {values[0]:.7g}, but its ##FIRSTY is {stated:.7g}: "
            "check its ##YFACTOR."
        )


def _referenced(source: str, block: Block, axis: np.ndarray, notes: list[str]) -> np.ndarray:
    """Move an NMR axis so that the point named in ##.SHIFT REFERENCE has the shift given there, in ppm."""
    parts = block.get("shiftreference", "").strip("()").split(",")
    if len(parts) < 4:
        return axis
    record = {".shift reference point": parts[-2].strip(), ".shift reference": parts[-1].strip()}
    point, shift = (stated_number(record, label) for label in record)
    if point is None or shift is None or not 1 <= point <= len(axis):
        return axis
    if block.get("xunits", "").upper() == "HZ":
        megahertz = stated_number(block, "observefrequency")
        if megahertz is None:
            raise ValueError("its ##.SHIFT REFERENCE needs an ##.OBSERVE FREQUENCY")
        shift *= megahertz
    offset = shift - axis[int(point) - 1]
    if offset:
        notes.append(f"The axis of {source} was moved by {offset:.7g}, as its ##.SHIFT REFERENCE asks.")
    return axis + offset
