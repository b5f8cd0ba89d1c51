"""Speak to the user: results on standard output, everything else on standard error."""

import re
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any

import click

# The table reader spells each option twice, as in: sheet='NIR' (--sheet NIR)
BOTH_SPELLINGS = re.compile(r"""\b\w+=(?:'[^']*'|"[^"]*"|-?\d+) \((--[\w-]+ (?:"[^"]*"|[^)]*))\)""")


class Refusal(click.ClickException):
    """A mistake that the user can mend."""


class Console:
    """Shows each note and warning once, and keeps them for the report."""

    def __init__(self) -> None:
        self.notes: list[str] = []

    def note(self, text: str, kind: str = "Note") -> None:
        line = f"{kind}: {with_flags(text)}"
        if line not in self.notes:
            self.notes.append(line)
            progress(line)

    def warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        self.note(str(message), "Warning")


def with_flags(text: str) -> str:
    return BOTH_SPELLINGS.sub(r"\1", text)


def _printable(text: str) -> str:
    """A file's control characters must not reach the terminal."""
    return "".join(character if character.isprintable() or character == "\n" else " " for character in text)


def say(text: str = "") -> None:
    encoding = sys.stdout.encoding or "utf-8"  # a pipe on Windows cannot take every sample name
    click.echo(_printable(text).encode(encoding, "replace").decode(encoding))


def progress(text: str) -> None:
    click.echo(_printable(text), err=True)


def say_table(table: Any, *, numbers: bool = True) -> None:
    """A DataFrame of text, with its first column on the left, and the others on the right if numbers."""
    rows = [list(map(str, row)) for row in [table.columns, *table.to_numpy()]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = [
            (str.rjust if at and numbers else str.ljust)(cell, widths[at]) for at, cell in enumerate(row)
        ]
        say("  ".join(cells).rstrip())


@contextmanager
def speaking() -> Iterator[Console]:
    """Warnings become plain lines, and errors that the user can mend become one message."""
    console = Console()
    with warnings.catch_warnings():
        warnings.showwarning = console.warn
        try:
            yield console
        except BrokenPipeError:
            raise  # click ends quietly
        except OSError as error:
            raise Refusal(f"{error.filename}: {error.strerror}." if error.filename else str(error)) from error
        except ValueError as error:
            raise Refusal(_printable(with_flags(str(error)))) from error
        except (MemoryError, BrokenExecutor) as error:
            remedy = "If memory ran out, try fewer --jobs or a narrower --wavelength-range."
            raise Refusal(f"The work was cut short. {remedy} {error}".strip()) from error
