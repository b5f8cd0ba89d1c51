"""Estimates as a CSV file that is safe to open in a spreadsheet."""

import csv
import io
import re
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.report.estimates import has_weights, in_words, interval, likeliest, reasons
from pyro_wsgplvm.report.study import Study

Columns = list[tuple[str, Any]]
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A spreadsheet that expects another delimiter starts a new cell at a semicolon or tab, even within quotes.
FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def as_text(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run."""
    return text if NUMBER.fullmatch(text) else FORMULA.sub(r"\1'", text)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return as_text(value)
    return "" if pd.isna(value) else str(value)


def _to_csv(columns: Columns) -> bytes:
    headers: list[str] = []
    for name, _ in columns:
        while name in headers:  # a component may be called "sample", or "fat_low"
            name += "_"
        headers.append(name)
    buffer = io.StringIO()
    rows = zip(*(map(_cell, values) for _, values in columns), strict=True)
    csv.writer(buffer).writerows([list(map(as_text, headers)), *rows])
    text = buffer.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def _rounded(values: pd.DataFrame) -> pd.DataFrame:
    return values.map(lambda value: float(f"{value:.7g}"))


def _each(values: pd.DataFrame, pattern: str) -> Columns:
    return [(pattern.format(name), values[name]) for name in values]


def _estimates(estimates: pd.DataFrame, known: pd.DataFrame, class_column: str, tag: str = "") -> Columns:
    """Known values take the place of estimates, and have no interval or probability."""
    mean, unknown = estimates["mean"], known.isna()
    if has_weights(estimates):
        low, high = (
            _each(_rounded(end.where(unknown)), f"{{}}{tag}_{name}")
            for end, name in zip(interval(estimates), ("low", "high"), strict=True)
        )
        ends = [column for pair in zip(low, high, strict=True) for column in pair]
        return _each(known.where(~unknown, _rounded(mean)), "{}" + tag) + ends
    classes = likeliest(known.where(~unknown, mean))
    return [(class_column + tag, classes), *_each(mean.where(unknown).round(6), f"probability{tag}_{{}}")]


def predictions_csv(samples: np.ndarray, estimates: pd.DataFrame, class_column: str) -> bytes:
    return _to_csv(
        [
            ("sample", samples),
            *_estimates(estimates, estimates["mean"] * np.nan, class_column),
            ("outlier", estimates["diagnosis"]["outlier"] == 1),
            ("remark", in_words(reasons(estimates))),
        ]
    )


def weights_csv(study: Study) -> bytes:
    known, class_column = study.data.known, study.data.class_column or ""
    return _to_csv(
        [
            ("sample", study.data.samples),
            *_estimates(study.final.reindex(known.index), known, class_column),
            ("labelled", known.notna().any(axis=1)),
            ("outlier", study.diagnosis["outlier"] == 1),
            ("remark", study.remarks),
            *_estimates(study.held_out.reindex(known.index), known * np.nan, class_column, "_held_out"),
        ]
    )
