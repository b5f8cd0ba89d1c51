"""Tables written in many forms are read back unchanged."""

import csv
import io
from dataclasses import dataclass

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pyro_wsgplvm.tables import TableError, read_table


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
    )


NAMES = ["007", "7", "1e5", "Gerste 2", "Müller", "a,b", "x;y", 'the "best"', "NA", "12.50", "S-01", "µ3"]


@dataclass
class Truth:
    names: list
    wavelengths: np.ndarray
    spectra: np.ndarray
    fat: np.ndarray


@st.composite
def truths(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=6, unique=True))
    start, step = draw(st.sampled_from([(850, 2), (850.5, 0.25), (4000, -4), (998, 1), (1100.125, 1.5)]))
    wavelengths = start + step * np.arange(draw(st.integers(4, 12)))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    spectra = rng.normal(size=(len(names), len(wavelengths))) * draw(st.sampled_from([1e-7, 1, 1e4]))
    spectra[:, 2:][rng.random(spectra[:, 2:].shape) < 0.1] = np.nan
    fat = rng.uniform(0, 60, len(names)).round(2)
    fat[1:][rng.random(len(names) - 1) < 0.3] = np.nan
    return Truth(names, wavelengths, spectra, fat)


def laid_out(draw, truth, number):
    label = draw(st.sampled_from(["{}", "{} nm", "{}nm", "X{}"]))
    channels = [label.format(str(number(value)).removesuffix(".0")) for value in truth.wavelengths]
    percent = draw(st.sampled_from(["", "%", " %"]))
    fat = [f"{number(value)}{percent}" if percent and value >= 0 else number(value) for value in truth.fat]
    spectra = [[number(value) for value in spectrum] for spectrum in truth.spectra]
    lines = [[channel, *values] for channel, *values in zip(channels, *spectra, strict=True)]
    lines.insert(draw(st.sampled_from([0, len(lines)])), [draw(st.sampled_from(["Fat", "FAT"])), *fat])
    if draw(st.booleans()):
        return [[draw(st.sampled_from(["wl", "Wavelength (nm)", "Wellenlänge"])), *truth.names], *lines]
    for extra in (["Sample", *truth.names], ["Year", *[2021] * len(fat)], ["PC1", *[3] * len(fat)]):
        lines.insert(draw(st.sampled_from([0, len(lines)])), extra)
    return [list(row) for row in zip(*lines, strict=True)]


def with_furniture(draw, rows):
    titles = draw(st.sampled_from([[], [["NIR export, run 3"]], [["Barley 2021"], ["Operator", "Jo"], []]]))
    footer = draw(st.sampled_from([[], [["End of report"]], [[], ["Printed 2021-03-04"], []]]))
    gap = draw(st.integers(1, len(rows)))
    return titles + rows[:gap] + draw(st.sampled_from([[], [[]]])) + rows[gap:] + footer


def as_text(draw, rows, delimiter):
    padding = draw(st.sampled_from(["", " "]))
    trailing = draw(st.sampled_from([[], [""], ["", ""]]))
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=delimiter,
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows([f"{padding}{cell}{padding}" for cell in row] + trailing for row in rows)
    return text.getvalue().encode(
        draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    )


def assert_unchanged(table, truth):
    assert table.spectra.index.tolist() == truth.names
    np.testing.assert_array_equal(table.wavelengths, truth.wavelengths)
    np.testing.assert_array_equal(table.spectra, truth.spectra)
    np.testing.assert_array_equal(table.numbers("fat")["fat"], truth.fat)


@seeded(200)
@given(truth=truths(), data=st.data())
def test_text_files_are_read_back_unchanged(read, truth, data):
    delimiter, decimal = data.draw(st.sampled_from([",.", ";,", ";.", "\t.", "\t,", ",,", "|."]))
    missing = data.draw(st.sampled_from(["", "NA", "n/a", "NaN", "#N/A", "-"]))

    def number(value):
        return missing if np.isnan(value) else repr(float(value)).replace(".", decimal)

    rows = with_furniture(data.draw, laid_out(data.draw, truth, number))
    assert_unchanged(read(as_text(data.draw, rows, delimiter)), truth)


@seeded(30)
@given(truth=truths(), data=st.data())
def test_workbooks_are_read_back_unchanged(tmp_path, truth, data):
    truth.spectra = truth.spectra.round(9)  # a workbook keeps 15 digits
    book = openpyxl.Workbook()
    rows = laid_out(data.draw, truth, lambda value: None if np.isnan(value) else float(value))
    for row in with_furniture(data.draw, rows):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    assert_unchanged(read_table(tmp_path / "book.xlsx"), truth)


@seeded(60)
@given(truth=truths(), data=st.data())
def test_reference_values_follow_the_name_in_any_order(read, truth, data):
    spectra = [
        ["ID", *truth.wavelengths],
        *([n, *s] for n, s in zip(truth.names, truth.spectra, strict=True)),
    ]
    records = data.draw(st.permutations([*zip(truth.names, truth.fat, strict=True), ("unscanned", 1.5)]))
    reference = as_text(data.draw, with_furniture(data.draw, [["Sample", "Fat"], *records]), ";")
    assert_unchanged(read(as_text(data.draw, spectra, ","), reference), truth)


@seeded(100)
@given(
    rows=st.lists(
        st.lists(
            st.sampled_from(["", "ID", "wl", "a", "850", "852", "854", "1", "2", "0.5", "NA", '"']),
            max_size=5,
        ),
        max_size=6,
    ),
    options=st.sampled_from(
        [{}, {"orientation": "columns"}, {"header_row": 0}, {"header_row": 2}, {"channels": "850:854"}]
    ),
)
def test_any_text_gives_a_table_or_a_message(read, rows, options):
    try:
        table = read("\n".join(map(",".join, rows)), **options)
    except TableError as error:
        assert "table.csv" in str(error)
    else:
        assert table.spectra.size and table.metadata.index.equals(table.spectra.index)


@pytest.mark.parametrize("seed", range(10))
def test_a_first_spectrum_is_never_taken_for_the_header(read, seed):
    rng = np.random.default_rng(seed)
    rising = np.cumsum(rng.random(30)) + rng.normal(size=(6, 1))
    with pytest.raises(TableError, match="--header-row 0"):
        read("\n".join(",".join(map(str, row)) for row in rising))
