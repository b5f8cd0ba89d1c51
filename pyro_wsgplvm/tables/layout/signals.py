"""Choose the spectrum where the columns beside an axis are the stages of one measurement, not samples."""

import re

import numpy as np

from ..messages import TableError, listed, option, quoted
from ..numerals import rough_numbers
from ..options import Options
from ..splitting.grid import Grid
from ..vocabulary import folded, letters, quantity_in

# The letters of the headers for each stage but the finished spectrum. "Rad. (Target)" has a scale first.
_SCALE = r"(norm|raw)?(dn|rad|radiance|irrad|irradiance|counts?|intensity)?"
_KIND = r"(data|signal|spectrum|counts?)?"
STAGES = {
    "dark": re.compile(rf"{_SCALE}(dark|dunkel){_KIND}"),
    "reference": re.compile(rf"{_SCALE}(ref|reference|referenz|white|whitereference|background){_KIND}"),
    "sample": re.compile(rf"{_SCALE}(sample|target|tgt|scope|raw|counts?|mean|darksubtracted){_KIND}"),
    "error": re.compile(r"err|error|sd|std|stde?v|stddev|standarddeviation|sigma|uncertainty"),
    "counter": re.compile(r"chan|index"),
}
# Ocean Optics heads its wavelengths with W, and each stage with a letter.
OCEAN_LETTERS = {"d": "dark", "r": "reference", "s": "sample", "p": "result"}
# Headers that only say "the values", of whatever quantity.
PLAIN_VALUES = {"y", "value", "values", "data", "signal", "au", "arb", "arbitrary", "cps", "ordinate"}
# A number that tells repeated measurements apart, as in "Abs #2".
NUMBERING = re.compile(r"[\s_#]*\d+$")
ERRORS_MENTIONED = re.compile(r"standard deviation|\berrors?\b|uncertaint", re.IGNORECASE)
# A second column that is never negative and under this share of the first is its error.
LARGEST_RELATIVE_ERROR = 0.05
SIGNAL_REMEDY = (
    f"{option('signal', 'NAME')} picks a column by its header or number, "
    f"and {option('signal', 'all')} reads each as a sample."
)


def describes_values(header: str, axis_title: str) -> bool:
    """Whether a lone spectrum's header says what was measured, such as "Abs", instead of naming a sample."""
    if quantity_in(header, abbreviated=True) or letters(header) in PLAIN_VALUES:
        return True
    return not NUMBERING.search(header) and _stage(header, axis_title) in ("sample", "result")


def choose_named_signals(
    table: Grid, axis: int, columns: list[int], options: Options, notes: list[str]
) -> list[int]:
    """Give the columns that hold spectra, judging by their headers in row 0."""
    if options.signal is not None:
        return _requested(table, columns, table.cells[0], options)
    headers = table.cells[0]
    stages = {column: _stage(headers[column], headers[axis]) for column in columns}
    if _lacks_only_a_word_for_the_result(list(stages.values()), headers[columns]):
        # Beside all the raw stages, a header of the maker's own wording is what was made of them.
        stages = {column: stage or "result" for column, stage in stages.items()}
    if not _is_one_measurement(list(stages.values()), headers[columns]):
        return columns
    wanted = "result" if "result" in stages.values() else "sample"
    chosen = [column for column in columns if stages[column] == wanted]
    if len({folded(NUMBERING.sub("", headers[column])) for column in chosen}) > 1:
        raise TableError(
            f"The spectrum in {table.source} could be any of {listed(headers[chosen], 10)}. {SIGNAL_REMEDY}"
        )
    if others := [column for column in columns if column not in chosen]:
        notes.append(
            f"Read {listed(headers[chosen])} as the spectrum in {table.source}, and set aside "
            f"{listed(headers[others])}; {SIGNAL_REMEDY}"
        )
    return chosen


def choose_unnamed_signals(
    values: Grid, columns: list[int], above: list[str], options: Options, notes: list[str]
) -> list[int]:
    """Give the columns without headers that hold spectra. `above` has the lines above `values`."""
    if options.signal is not None:
        return _requested(values, columns, None, options)
    if len(columns) == 1:
        return columns
    # Field spectrometers by SVC and GER write "data=", then the reference, the target and their ratio.
    if (
        len(columns) == 3
        and above
        and (above[-1].lower().replace(" ", "") == "data=" or _last_is_ratio(values, columns))
    ):
        chosen = columns[2]
        others = "the reference and the target before it"
    elif len(columns) == 2 and above and _second_is_error(values, columns, above):
        chosen = columns[0]
        others = "the next as its error"
    else:
        if above:
            notes.append(f"The columns of {values.source} have no headers; {SIGNAL_REMEDY}")
        return columns
    notes.append(
        f"Read {values.column_name(chosen)} of {values.source} as the spectrum, and set aside {others}; "
        f"{SIGNAL_REMEDY}"
    )
    return [chosen]


def _stage(header: str, axis_title: str) -> str | None:
    """Name the stage of a measurement that a header stands for: "result", or one of `STAGES`."""
    word = letters(re.sub(r"\[[^\]]*\]", "", NUMBERING.sub("", header)))
    if letters(axis_title) == "w" and word in OCEAN_LETTERS:
        return OCEAN_LETTERS[word]
    stage = next((stage for stage, words in STAGES.items() if words.fullmatch(word)), None)
    if quantity_in(NUMBERING.sub("", header)) and (stage is None or word == "tgtref"):
        return "result"
    return stage


def _lacks_only_a_word_for_the_result(stages: list[str | None], headers: np.ndarray) -> bool:
    """Whether the raw stages are all there. Field spectrometers have a target, and list no dark."""
    if "result" in stages or not {"reference", "sample"} <= set(stages):
        return False
    has_target = any("target" in letters(header) for header in headers)
    return "dark" in stages or (has_target and len(stages) == 3 and stages[-1] is None)


def _is_one_measurement(stages: list[str | None], headers: np.ndarray) -> bool:
    """Samples may be called "Dark" or "Reference" too, so the headers must fit together."""
    if "result" in stages:
        return None not in stages or {"dark", "reference"} <= set(stages)
    if None in stages or stages.count("sample") != 1:
        return False
    return "dark" in stages or "error" in stages or any("target" in letters(header) for header in headers)


def _requested(table: Grid, columns: list[int], headers: np.ndarray | None, options: Options) -> list[int]:
    """Give the columns that the `signal` option names, by header or else by number in the file."""
    if options.wants_all_signals:
        return columns
    wanted = folded(options.signal or "")
    numbers = [str(table.column_numbers[column]) for column in columns]
    names = numbers if headers is None else headers[columns].tolist()
    for spellings in (names, [NUMBERING.sub("", name) for name in names], numbers):
        if chosen := [
            column for column, name in zip(columns, spellings, strict=True) if folded(name) == wanted
        ]:
            return chosen
    raise TableError(f"{table.source} has no signal {quoted(wanted)}. Its columns are {listed(names, 20)}.")


def _numbers(values: Grid, columns: list[int]) -> np.ndarray:
    """Read about a hundred rows from all over the file. Shape (columns, rows)."""
    return rough_numbers(values.cells[:: max(1, len(values) // 100), columns]).T


def _last_is_ratio(values: Grid, columns: list[int]) -> bool:
    """Whether the third column is the second over the first, as a fraction or in per cent."""
    reference, target, ratio = _numbers(values, columns)
    return any(np.isclose(ratio * reference, scale * target, rtol=0.02).mean() > 0.9 for scale in (1, 100))


def _second_is_error(values: Grid, columns: list[int], above: list[str]) -> bool:
    """Whether the lines above speak of errors, or the second column is small enough to be the first's."""
    if any(map(ERRORS_MENTIONED.search, above)):
        return True
    spectrum, error = _numbers(values, columns)
    return bool(((error >= 0) & (error <= LARGEST_RELATIVE_ERROR * np.abs(spectrum))).mean() > 0.9)
