"""The reader's one exception, and the phrases its messages share."""

from collections.abc import Iterable


class TableError(ValueError):
    """A table cannot be read, or not without guessing. The message gives the cause and the remedy."""


def option(name: str, value: str | int) -> str:
    """Spell an option both for Python and for the command line."""
    typed = str(value)
    if any(character in typed for character in " ;|()#"):
        typed = f'"{typed}"'
    return f"{name}={value!r} (--{name.replace('_', '-')} {typed})"


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Iterable[str], limit: int = 5) -> str:
    items = list(texts)
    shown = ", ".join(map(quoted, items[:limit]))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
