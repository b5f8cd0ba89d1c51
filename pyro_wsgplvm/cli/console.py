"""Speak to the user: results on standard output, everything else on standard error."""

import re
import sys
import textwrap
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any

import click

LINE_WIDTH = 79  # fits the narrowest usual terminal
PACKAGES = {"pyro": "pyro-ppl", "sklearn": "scikit-learn"}  # where they are not named as their modules
# The table reader spells each option twice, as in: sheet='NIR' (--sheet NIR)
BOTH_SPELLINGS = re.compile(r"""\b\w+=(?:'[^']*'|"[^"]*"|-?\d+|True) \((--[\w-]+(?: "[^"]*"| [^)]*)?)\)""")


class Refusal(click.ClickException):
    """A mistake that the user can mend."""

    def __init__(self, message: str) -> None:
        super().__init__(_printable(message))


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
        """Show a warning. The further arguments let this stand in for ``warnings.showwarning``."""
        self.note(str(message), "Warning")


@contextmanager
def speaking() -> Iterator[Console]:
    """Turn warnings into plain lines, and errors that the user can mend into one message."""
    console = Console()
    with warnings.catch_warnings():
        warnings.showwarning = console.warn
        try:
            yield console
        except BrokenPipeError:
            raise  # click ends quietly
        except ModuleNotFoundError as error:
            module = str(error.name).partition(".")[0]
            raise Refusal(
                f"This needs the module {module}, which is not installed. "
                f"`pip install {PACKAGES.get(module, module)}` adds it."
            ) from error
        except OSError as error:
            raise Refusal(f"{error.filename}: {error.strerror}." if error.filename else str(error)) from error
        except ValueError as error:
            raise Refusal(with_flags(str(error))) from error
        except (MemoryError, BrokenExecutor) as error:
            remedy = "If memory ran out, try fewer --jobs or a narrower --wavelength-range."
            raise Refusal(f"The work was cut short. {remedy} {error}".strip()) from error


def with_flags(text: str) -> str:
    """Keep only the command line's spelling of the options in a message from the table reader."""
    return BOTH_SPELLINGS.sub(r"\1", text)


def say(text: str = "") -> None:
    """Print a line of results."""
    encoding = sys.stdout.encoding or "utf-8"  # a pipe on Windows cannot take every sample name
    click.echo(_printable(text).encode(encoding, "replace").decode(encoding))


def say_paragraph(text: str) -> None:
    """Print wrapped text, and a blank line."""
    say(textwrap.fill(text, LINE_WIDTH, break_on_hyphens=False, break_long_words=False) + "\n")


def say_table(table: Any, *, numbers: bool = True) -> None:
    """Print a DataFrame of text. Its first column is set left, and the others right if they are numbers."""
    rows = [list(map(str, row)) for row in [table.columns, *table.to_numpy()]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    justify = str.rjust if numbers else str.ljust
    for first, *others in rows:
        cells = [first.ljust(widths[0]), *map(justify, others, widths[1:])]
        say("  ".join(cells).rstrip())


def progress(text: str) -> None:
    """Print a line that is not a result."""
    click.echo(_printable(text), err=True)


def _printable(text: str) -> str:
    """Blank the control characters, which a file must not send to the terminal."""
    return "".join(character if character.isprintable() or character == "\n" else " " for character in text)
