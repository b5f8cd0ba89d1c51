"""Read the column of ``--time``."""

import pandas as pd

from pyro_wsgplvm.cli.console import Console, Refusal
from pyro_wsgplvm.cli.reading import Scans
from pyro_wsgplvm.tables import listed

DATES = ("%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%d %b %Y")
CLOCKS = (" %H:%M:%S", " %H:%M", " %I:%M:%S %p", " %I:%M %p")


def read_times(scans: Scans, column: str, console: Console) -> pd.Series:
    """Return the n rows' times, as numbers or as dates, missing where the cell is blank."""
    cells = scans.table.labels(column).reset_index(drop=True)
    if cells.isna().all():
        raise Refusal(f"The column {column!r} is blank throughout, so it gives no times.")
    if cells.isna().any():
        console.warn(f"There is no time for {listed(scans.samples[cells.isna()])}, so the charts omit it.")
    if cells.dropna().str.fullmatch(r"[+-]?\d+([.,]\d+)?").all():
        return scans.table.numbers(column).iloc[:, 0].reset_index(drop=True)

    # Times with a zone are put in order as UTC.
    readings = [pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)]
    if readings[0].count() < cells.count():
        readings += [_dates(cells, date) for date in DATES]
    complete = [times for times in readings if times.count() == cells.count()]
    if not complete:
        row = (max(readings, key=pd.Series.count).isna() & cells.notna()).idxmax()
        raise Refusal(
            f"{cells[row]!r} in the column {column!r}, for {scans.samples[row]!r} (row {row + 1}), is not a "
            "time like the others. Give numbers, or dates such as 2025-03-31 14:05 or 31.03.2025."
        )
    if not all(times.equals(complete[0]) for times in complete):
        raise Refusal(
            f"The dates in {column!r}, such as {cells.dropna().iloc[0]!r}, can be read with the day or with "
            "the month first. Write them as 2025-03-31."
        )
    return complete[0]


def _dates(cells: pd.Series, date: str) -> pd.Series:
    """Read the cells that have this form of date, with or without a time of day."""
    times = pd.to_datetime(cells, format=date, errors="coerce").astype("datetime64[us]")
    for clock in CLOCKS:
        times = times.fillna(pd.to_datetime(cells, format=date + clock, errors="coerce"))
    return times
