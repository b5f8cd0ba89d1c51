"""Estimates as a CSV file or an Excel workbook, in which no name can become a formula."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.report.estimates import has_weights, interval, likeliest
from pyro_wsgplvm.report.study import Study

Columns = list[tuple[str, Any]]  # each column's header and its values

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A spreadsheet that expects another delimiter starts a new cell at a semicolon or tab, even within quotes.
FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def estimate_columns(
    estimates: pd.DataFrame, class_column: str, known: pd.DataFrame | None = None, tag: str = ""
) -> Columns:
    """Return the weights and then their intervals, or the class and then its probabilities.

    Args:
        estimates: The table that ``estimate`` gives, for n rows.
        class_column: The header of the predicted class.
        known: n x C values that take the place of estimates, and so have no interval or probability.
        tag: Text to add to every header.
    """
    mean = estimates["mean"]
    known = mean * np.nan if known is None else known
    unknown = known.isna()
    if not has_weights(estimates):
        probabilities = mean.where(unknown).round(6)
        columns = [(class_column + tag, likeliest(known.fillna(mean)))]
        return columns + [(f"probability{tag}_{name}", probabilities[name]) for name in mean]
    columns = [(f"{name}{tag}", known[name].fillna(_rounded(mean[name]))) for name in mean]
    low, high = interval(estimates)
    for name in mean:
        columns.append((f"{name}{tag}_low", _rounded(low[name].where(unknown[name]))))
        columns.append((f"{name}{tag}_high", _rounded(high[name].where(unknown[name]))))
    return columns


def prediction_columns(
    samples: np.ndarray, estimates: pd.DataFrame, remarks: pd.Series, class_column: str
) -> Columns:
    """Return the table that ``wsgplvm predict`` writes."""
    return [
        ("sample", samples),
        *estimate_columns(estimates, class_column),
        ("outlier", estimates["diagnosis"]["outlier"] == 1),
        ("remark", remarks),
    ]


def check_columns(
    estimates: pd.DataFrame, truth: pd.DataFrame, limits: pd.DataFrame, class_column: str
) -> Columns:
    """Return Q and T² with their limits, and any reference values with their residuals.

    ``limits`` holds those of the reference values that are known only to lie below one.
    """
    diagnosis = estimates["diagnosis"]
    columns = [(name, _rounded(diagnosis[name])) for name in ("q", "q_limit", "t2", "t2_limit")]
    if not has_weights(estimates):
        return columns if truth.empty else [*columns, (f"{class_column}_reference", likeliest(truth))]
    for name, predicted in estimates["mean"].items():
        if name in truth:
            columns.append((f"{name}_reference", truth[name]))
            columns.append((f"{name}_residual", _rounded(predicted - truth[name])))
        if name in limits:
            columns.append((f"{name}_reference_below", limits[name]))
    return columns


def weight_columns(study: Study) -> Columns:
    """Return the table that ``wsgplvm fit`` writes."""
    known = study.data.known
    class_column = study.data.class_column or ""
    return [
        ("sample", study.data.samples),
        *estimate_columns(study.final.reindex(known.index), class_column, known),
        ("labelled", known.notna().any(axis=1)),
        ("outlier", study.diagnosis["outlier"] == 1),
        ("remark", study.remarks),
        *estimate_columns(study.held_out.reindex(known.index), class_column, tag="_held_out"),
        ("row", study.data.row_numbers),
    ]


def write(path: Path, columns: Columns) -> None:
    """Write a workbook if the name ends in .xlsx, and otherwise a CSV file."""
    path.write_bytes(to_excel(columns) if path.suffix.lower() == ".xlsx" else to_csv(columns))


def to_csv(columns: Columns) -> bytes:
    """Write the columns with commas and decimal points."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(_csv_cell, row) for row in _rows(columns))
    text = buffer.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")  # Excel needs the mark


def to_excel(columns: Columns) -> bytes:
    """Write the columns as a workbook. Its cells have types, so names such as 007 or 1-2 stay as they are."""
    from openpyxl import Workbook  # late, because it is slow to load and seldom needed
    from openpyxl.cell import WriteOnlyCell

    workbook = Workbook(write_only=True)
    sheet = workbook.create_sheet("Estimates")
    sheet.freeze_panes = "B2"

    def cell(value: Any) -> Any:
        if pd.isna(value) or value == "":
            return None
        if not isinstance(value, str):
            return value.item() if isinstance(value, np.generic) else value
        text = WriteOnlyCell(sheet, NOT_IN_XML.sub(" ", value))
        text.data_type = "s"  # openpyxl takes a leading "=" for a formula
        text.number_format = "@"  # and so would Excel, once the cell is edited
        return text

    for row in _rows(columns):
        sheet.append([cell(value) for value in row])
    buffer = io.BytesIO()
    workbook.save(buffer)
    return buffer.getvalue()


def as_text(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run."""
    return text if NUMBER.fullmatch(text) else FORMULA.sub(r"\1'", text)


def with_distinct_headers(columns: Columns) -> dict[str, Any]:
    """Add underscores to a header that is taken, since a component may be called "sample" or "fat_low"."""
    distinct: dict[str, Any] = {}
    for name, values in columns:
        while name in distinct:
            name += "_"
        distinct[name] = values
    return distinct


def _rows(columns: Columns) -> Iterable[Iterable[Any]]:
    """Yield the headers, and then each row's values."""
    table = with_distinct_headers(columns)
    yield table.keys()
    yield from zip(*table.values(), strict=True)


def _csv_cell(value: Any) -> str:
    if isinstance(value, str):
        return as_text(value)
    return "" if pd.isna(value) else str(value)


def _rounded(values: pd.Series) -> pd.Series:
    """Keep seven significant digits, which is more than any estimate has."""
    return values.map(lambda value: float(f"{value:.7g}"))
