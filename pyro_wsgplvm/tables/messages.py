"""The reader's exceptions, and the phrases that its messages share."""

from collections.abc import Iterable

# Longer quotations would push the remedy out of sight on a terminal.
LONGEST_QUOTATION = 60


class TableError(ValueError):
    """A table cannot be read, or not without guessing. The message gives the cause and the remedy."""


class NoSpectraError(TableError):
    """A file shows no sign of spectra. In a folder, such a file is a stray and not a broken scan."""


class InstrumentFileError(TableError):
    """An instrument's file cannot be read. In a folder, such a file is never passed over as a stray."""


def option(name: str, value: str | int) -> str:
    """Spell an option both for Python and for the command line, as in `sheet=2 (--sheet 2)`."""
    flag = f"--{name.replace('_', '-')}"
    if value is True:
        return f"{name}=True ({flag})"
    typed = str(value)
    if any(character in typed for character in " ;|()#"):
        typed = f'"{typed}"'
    return f"{name}={value!r} ({flag} {typed})"


def quoted(text: str) -> str:
    """Quote text from a file, shortened and with its control characters escaped."""
    if len(text) > LONGEST_QUOTATION:
        text = text[: LONGEST_QUOTATION - 3] + "..."
    return repr(str(text))


def listed(texts: Iterable[str], limit: int = 5) -> str:
    """Quote the first `limit` texts and count the rest, as in "'a', 'b' and 3 more"."""
    items = list(texts)
    shown = ", ".join(map(quoted, items[:limit]))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def counted(count: int, noun: str) -> str:
    """Put a count before a noun whose plural ends in s, as in "1 row" and "2 rows"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
