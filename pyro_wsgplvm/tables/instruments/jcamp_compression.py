"""Write out the compressed numbers of JCAMP-DX in full.

The jcamp library misreads a repeat count above nine, a repeat of a value that is no difference, a value
that follows a difference within a line, and a last line such as 400E123. The forms are those of
McDonald and Wilks (1988), Applied Spectroscopy 42, 151.
"""

import re

# A letter stands for the sign and first digit of a value, of a difference, or of a repeat count.
VALUES = dict(zip("@ABCDEFGHIabcdefghi", [*range(10), *range(-1, -10, -1)], strict=True))
DIFFERENCES = dict(zip("%JKLMNOPQRjklmnopqr", [*range(10), *range(-1, -10, -1)], strict=True))
REPEATS = dict(zip("STUVWXYZs", range(1, 10), strict=True))
ITEM = re.compile(r"[\s,]*(?:([@%A-Za-s])([\d.]*)|([+-]?[\d.]+))")


def is_compressed(table: str) -> bool:
    """Whether the lines of a table use letters for digits. An E may as well be an exponent's."""
    if re.search(r"[@%A-DF-Za-df-s]", table):
        return True
    return bool(re.search(r"[Ee]", table)) and not re.search(r"[Ee][+-]|\.\d*[Ee]\d+\s+[-+.\d]+[Ee]", table)


def expanded(table: str, count: int) -> list[str]:
    """Give the lines as plain numbers, each after its x. `count` is the stated number of points.

    Raises:
        ValueError: If a line fails the format's own check, or there are more than `count` values.
    """
    lines = [line.strip() for line in table.split("\n") if line.strip()]
    plain = []
    check = None  # after a line that ends in a difference, the next starts with the same value
    room = count
    for number, line in enumerate(lines, 1):
        values, ends_in_difference = _expanded_line(line, room + 2)
        x, *ordinates = values
        last = ordinates[-1]
        if check is not None:
            repeated = ordinates.pop(0)
            # Some programs write a zero for the check on a last line that holds nothing else.
            if abs(repeated - check) > 1e-9 * abs(check) and (ordinates or number < len(lines)):
                raise ValueError(f"line {number} of its data fails the check")
        check = last if ends_in_difference else None
        room -= len(ordinates)
        if ordinates:
            plain.append(" ".join(map(repr, [x, *ordinates])))
    return plain


def _expanded_line(line: str, room: int) -> tuple[list[float], bool]:
    """Give a line's numbers, at most `room` of them, and whether the last was written as a difference."""
    values: list[float] = []
    difference = None
    position = 0
    while position < len(line):
        item = ITEM.match(line, position)
        if item is None:
            raise ValueError(f"{line[position]!r} among its data")
        position = item.end()
        letter, digits, number = item.groups()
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
            values.append(float(number or f"{VALUES[letter]}{digits}"))
    return values, difference is not None
