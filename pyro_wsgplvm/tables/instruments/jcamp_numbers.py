"""The numbers in the table of a JCAMP-DX block, plain or compressed.

The forms are those of McDonald and Wilks (1988), Applied Spectroscopy 42, 151. The jcamp library is not
used: it misreads repeat counts and differences, drops lines with an unknown value, and only prints the
checks that fail.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

# A letter stands for the sign and first digit of a value, of a difference, or of a repeat count.
VALUES = dict(zip("@ABCDEFGHIabcdefghi", [*range(10), *range(-1, -10, -1)], strict=True))
DIFFERENCES = dict(zip("%JKLMNOPQRjklmnopqr", [*range(10), *range(-1, -10, -1)], strict=True))
REPEATS = dict(zip("STUVWXYZs", range(1, 10), strict=True))
UNKNOWN = "?"
COMPRESSED_ITEM = re.compile(r"[\s,]*(?:([@%A-Za-s])([\d.]*)|([+-]?[\d.]+|\?))")
# A sign also separates two numbers, unless it is an exponent's.
PLAIN_ITEM = re.compile(r"[+-]?[\d.]+(?:[Ee][+-]?\d+)?|[^\s,;()]")


class Line(NamedTuple):
    """A line of an (X++(Y..Y)) table.

    Attributes:
        number: Its place in the table, from 1.
        x: The number that it starts with.
        point: The point of the first value that it adds, from 0.
        has_check: Whether it first repeats the value before that one.
        values: The values that it adds, NaN where unknown.
    """

    number: int
    x: float
    point: int
    has_check: bool
    values: list[float]


def plain_numbers(text: str) -> list[float]:
    """Give numbers that are written out in full, NaN where unknown."""
    return list(map(_number, PLAIN_ITEM.findall(text)))


def table_lines(table: str, count: int) -> Iterator[Line]:
    """Give the lines that add values. `count` is the stated number of points.

    Raises:
        ValueError: If a line fails the format's Y-check, or repeats a value beyond `count` points.
    """
    texts = [text.strip(" \t,") for text in table.split("\n") if text.strip(" \t,")]
    is_compressed = _is_compressed(table)
    check = None  # after a line that ends in a difference, the next starts with the same value
    points = 0
    for number, text in enumerate(texts, 1):
        if is_compressed:
            (x, *values), ends_in_difference = _expanded(text, count - points + 2)
        else:
            (x, *values), ends_in_difference = plain_numbers(text), False
        if not values:
            continue
        last = values[-1]
        has_check = check is not None
        if check is not None:
            repeated = values.pop(0)
            # Some programs write a zero for the check on a last line that holds nothing else.
            if abs(repeated - check) > 1e-9 * abs(check) and (values or number < len(texts)):
                raise ValueError(f"line {number} of its data fails the check")
        check = last if ends_in_difference else None
        if values:
            yield Line(number, x, points, has_check, values)
        points += len(values)


def _number(text: str) -> float:
    return math.nan if text == UNKNOWN else float(text)


def _is_compressed(table: str) -> bool:
    """Whether the lines of a table use letters for digits. An E may as well be an exponent's."""
    if re.search(r"[@%A-DF-Za-df-s]", table):
        return True
    return bool(re.search(r"[Ee]", table)) and not re.search(r"[Ee][+-]|\.\d*[Ee]\d+\s+[-+.\d]+[Ee]", table)


def _expanded(line: str, room: int) -> tuple[list[float], bool]:
    """Give a line's numbers, at most `room` of them, and whether the last was written as a difference."""
    values: list[float] = []
    difference = None
    position = 0
    while position < len(line):
        item = COMPRESSED_ITEM.match(line, position)
        if item is None:
            raise ValueError(f"{line[position]!r} among its data")
        position = item.end()
        letter, digits, number = item.groups()
        if not values and letter and letter not in VALUES:
            raise ValueError("a line of its data does not start with a value")
        if letter in REPEATS:
            repeats = int(f"{REPEATS[letter]}{digits}") - 1
            if len(values) + repeats > room:
                raise ValueError("it has more points than it states")
            for _ in range(repeats):
                values.append(values[-1] + (difference or 0))
        elif letter in DIFFERENCES:
            difference = float(f"{DIFFERENCES[letter]}{digits}")
            values.append(values[-1] + difference)
        else:
            difference = None
            values.append(_number(number or f"{VALUES[letter]}{digits}"))
    return values, difference is not None
