"""The flags that several commands share, and the parsers of their values."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import click

from pyro_wsgplvm.cli.console import progress

Range = tuple[float | None, float | None]  # the lowest and highest wavelength, None for an open end
TYPED = "wsgplvm.typed"  # the key of a command's arguments, as they were typed, in click's context

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FILE_OR_FOLDER = click.Path(exists=True, path_type=Path)
DESTINATION = click.Path(path_type=Path)

# The keywords of ``read_table``, each with the settings of its flag.
READER_OPTIONS: dict[str, dict[str, Any]] = {
    "reference": {"type": FILE, "help": "A table of reference values, joined by sample name."},
    "resample": {
        "is_flag": True,
        "help": "Interpolate onto the model's wavelengths, or the folder's usual ones. Never extrapolates.",
    },
    "signal": {"metavar": "NAME", "help": "Which column, block or variable is the spectrum; or 'all'."},
    "unit": {"metavar": "UNIT", "help": "The unit of the wavelengths, such as nm, um or cm-1."},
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
    "join_by_order": {"is_flag": True, "help": "Join the reference table by row order, not by name."},
}


class Specification(NamedTuple):
    """The limits of a component. None is no limit."""

    name: str
    low: float | None
    high: float | None


class Command(click.Command):
    """Warns of a repeated flag, of which click would keep the last without a word."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[TYPED] = list(args)
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            takes_one = isinstance(option, click.Option) and not option.multiple and not option.is_flag
            if takes_one and count > 1:
                progress(f"Warning: {option.opts[0]} was given {count} times, and only the last one counts.")
        return super().parse_args(ctx, args)


class ReaderOption(click.Option):
    """A flag for ``read_table``. Help lists these apart, because few tables need one."""


class ReadingCommand(Command):
    """A command that reads spectra, and so has a flag for each option of ``read_table``."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        for name, details in READER_OPTIONS.items():
            self.params.append(ReaderOption([flag_of(name)], **details))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [option for option in self.get_params(ctx) if isinstance(option, click.Option)]
        for title, apart in (("Options", False), ("Reading the spectra (detected unless given)", True)):
            chosen = [option for option in flags if isinstance(option, ReaderOption) == apart]
            with formatter.section(title):
                formatter.write_dl([line for option in chosen if (line := option.get_help_record(ctx))])


def flag_of(keyword: str) -> str:
    """Spell a Python keyword as its flag."""
    return "--" + keyword.replace("_", "-")


def reader_flags(reader: dict[str, Any]) -> str:
    """Spell the options of ``read_table`` that were given, as they were typed."""
    given = {name: value for name, value in reader.items() if value is not None and value is not False}
    return " ".join(flag_of(name) + ("" if value is True else f" {value}") for name, value in given.items())


def name_lists(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> tuple[str, ...]:
    """Check lists of names. They are split only once the table is read, since a name may hold a comma."""
    if given and not "".join(given).strip(', "\t\r\n'):
        raise click.BadParameter("give column names, or sample names, with commas between.")
    return given


def sizes(_context: click.Context, _option: click.Parameter, text: str | None) -> tuple[int, ...] | None:
    """Parse whole numbers with commas between."""
    if text is None:
        return None
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise click.BadParameter("give whole numbers from 0 with commas between, such as 0,2,4.")
    return tuple(map(int, text.split(",")))


def ranges(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> list[Range]:
    """Parse one or more lists of LOW:HIGH."""
    # A comma separates two ranges only between two colons. Elsewhere it is a decimal mark.
    lists = (re.sub(r"(?<=:)([^:,;]*),(?=[^:,;]*:)", r"\1;", text) for text in given)
    return [_one_range(part) for text in lists for part in text.split(";")]


def _one_range(text: str) -> Range:
    low, high = _ends(
        text,
        "give two numbers as LOW:HIGH, such as 850:1000, or several ranges, such as 900:1300,1500:1700.",
    )
    if low is None or high is None:
        return low, high
    return min(low, high), max(low, high)  # wavenumbers may come high to low


def _ends(text: str, advice: str) -> Range:
    mistake = click.BadParameter(f"{advice} One end may be left out.")
    try:
        low, high = (float(end.replace(",", ".")) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise mistake from None
    ends = [end for end in (low, high) if end is not None]
    if not ends or not all(map(math.isfinite, ends)):
        raise mistake
    return low, high


def specifications(
    _context: click.Context, _option: click.Parameter, given: tuple[str, ...]
) -> list[Specification]:
    """Parse each NAME=LOW:HIGH."""
    found = []
    for text in given:
        name, _, limits = text.rpartition("=")
        low, high = _ends(limits if name.strip() else "", "give NAME=LOW:HIGH, such as fat=10:20.")
        if low is not None and high is not None and low >= high:
            raise click.BadParameter(f"in {text}, the lower limit is not below the upper one. Give LOW:HIGH.")
        found.append(Specification(name.strip(), low, high))
    return found


def _workers(_context: click.Context, _option: click.Parameter, count: int) -> int:
    if count < 1 and count != -1:
        raise click.BadParameter("give 1 or more, or -1 for every core.")
    return count


scans = click.argument("scans", nargs=-1, required=True, type=FILE_OR_FOLDER)
force = click.option("--force", is_flag=True, help="Replace earlier results.")
jobs = click.option(
    "--jobs",
    default=1,
    metavar="N",
    callback=_workers,
    help="Processes to use; -1 for every core.  [default: 1]",
)
exclude = click.option(
    "--exclude",
    metavar="A,B",
    multiple=True,
    callback=name_lists,
    help="Samples to leave out, by name, or one spectrum as row:12.",
)
wavelength_range = click.option(
    "--wavelength-range",
    "ranges",
    metavar="LOW:HIGH",
    multiple=True,
    callback=ranges,
    help="Use only these channels. Several ranges go as 900:1300,1500:1700.",
)
absorbance = click.option(
    "--absorbance", is_flag=True, help="Convert reflectance or transmittance R to log10(1/R)."
)
snv = click.option("--snv", is_flag=True, help="Scale each spectrum by standard normal variate.")
replicates = click.option(
    "--groups",
    metavar="COLUMN",
    help="Marks replicates, which stay in one fold. By default, rows of the same composition.",
)
folds = click.option(
    "--folds",
    type=click.IntRange(2),
    metavar="N",
    help="For an independent check, fit again without each of N folds.",
)
