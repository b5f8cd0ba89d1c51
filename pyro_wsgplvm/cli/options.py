"""The flags that several commands share, and the parsers of their values."""

import csv
import math
from pathlib import Path
from typing import Any

import click

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
READER_OPTIONS: dict[str, dict[str, Any]] = {
    "reference": {"type": FILE, "help": "A second table, joined by sample name."},
    "sample_column": {"metavar": "COLUMN", "help": "The column of sample names."},
    "orientation": {"type": click.Choice(["rows", "columns"]), "help": "Where each spectrum lies."},
    "channels": {"metavar": "FIRST:LAST", "help": "The headers of the first and last channel."},
    "header_row": {"type": int, "metavar": "N", "help": "The header's row, from 1; 0 if there is none."},
    "delimiter": {"metavar": "CHARACTER", "help": "One character, 'tab' or 'space'."},
    "decimal": {"metavar": "MARK", "help": "The decimal mark, '.' or ','."},
    "encoding": {"metavar": "NAME", "help": "The encoding of a text file, such as cp1250."},
    "sheet": {"metavar": "NAME", "help": "A workbook's sheet, by name or number."},
    "reference_column": {"metavar": "COLUMN", "help": "The sample names in the reference table."},
    "reference_sheet": {"metavar": "NAME", "help": "The sheet of the reference table."},
}

force = click.option("--force", is_flag=True, help="Replace earlier results.")


class ReaderOption(click.Option):
    """Listed apart, because few tables need one."""


class TableCommand(click.Command):
    """Has a flag for each option of ``read_table``."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        for name, details in READER_OPTIONS.items():
            self.params.append(ReaderOption([f"--{name.replace('_', '-')}"], **details))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [option for option in self.get_params(ctx) if isinstance(option, click.Option)]
        for title, apart in (("Options", False), ("Reading the table (detected unless given)", True)):
            chosen = [option for option in flags if isinstance(option, ReaderOption) == apart]
            with formatter.section(title):
                formatter.write_dl([line for option in chosen if (line := option.get_help_record(ctx))])


def names(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> list[str]:
    """From one or more lists with commas, in which a name may be quoted."""
    lists = csv.reader((" ".join(text.splitlines()) for text in given), skipinitialspace=True)
    found = [name.strip() for row in lists for name in row if name.strip()]
    if given and not found:
        raise click.BadParameter("give column names with commas between, such as water,fat.")
    return found


def sizes(_context: click.Context, _option: click.Parameter, text: str | None) -> tuple[int, ...] | None:
    if text is None:
        return None
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise click.BadParameter("give whole numbers from 0 with commas between, such as 0,2,4.")
    return tuple(map(int, text.split(",")))


def span(_context: click.Context, _option: click.Parameter, text: str | None) -> tuple[Any, ...] | None:
    """(low, high), with None for an open end. Wavenumbers may come high to low."""
    if text is None:
        return None
    try:
        ends = [float(end.replace(",", ".")) if end.strip() else None for end in text.split(":")]
    except ValueError:
        ends = []
    given = [end for end in ends if end is not None]
    if len(ends) != 2 or not given or not all(map(math.isfinite, given)):
        raise click.BadParameter("give two numbers as LOW:HIGH, such as 850:1000. One may be left out.")
    return tuple(sorted(given) if len(given) == 2 else ends)


def _workers(_context: click.Context, _option: click.Parameter, count: int) -> int:
    if count < 1 and count != -1:
        raise click.BadParameter("give 1 or more, or -1 for every core.")
    return count


jobs = click.option(
    "--jobs",
    default=1,
    metavar="N",
    callback=_workers,
    help="Processes to use; -1 for every core.  [default: 1]",
)
