"""Read the user's table, and say what is in it."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli.console import Console, say, say_table
from pyro_wsgplvm.tables import Table, read_table
from pyro_wsgplvm.tables.messages import counted, listed


def read(path: Path, options: dict[str, Any], console: Console) -> Table:
    table = read_table(path, **options)
    for note in table.notes:
        console.note(note)
    return table


def channel_range(wavelengths: Iterable[float], unit: str | None) -> str:
    values = np.array(list(wavelengths), dtype=float)
    return f"{counted(len(values), 'channel')} from {values[0]:.7g} to {values[-1]:.7g} {unit or ''}".strip()


def describe(table: Table) -> None:
    spectra, missing = table.spectra, table.spectra.isna()
    say(f"Spectra:  {len(spectra)}")
    say(f"Channels: {channel_range(table.wavelengths, table.unit).replace(' channels', ',', 1)}")
    say(f"Signal:   {spectra.min().min():.6g} to {spectra.max().max():.6g}")
    say(f"Missing:  {_gaps(missing)}")
    repeats = "" if spectra.index.is_unique else f" ({spectra.index.nunique()} different names)"
    say(f"Samples:  {listed(spectra.index, 3)}{repeats}")
    say()
    if table.metadata.columns.empty:
        say("There are no other columns. --reference FILE joins a table of reference values.")
        return
    rows = [
        (name, values.count(), values.isna().sum(), _contents(values))
        for name, values in table.metadata.items()
    ]
    say_table(pd.DataFrame(rows, columns=["Column", "Known", "Blank", "Values"]), numbers=False)


def _gaps(missing: pd.DataFrame) -> str:
    if not missing.any(axis=None):
        return "none in the spectra"
    affected, empty = (missing.index[rows] for rows in (missing.any(axis=1), missing.all(axis=1)))
    text = f"{counted(missing.to_numpy().sum(), 'value')}, in {listed(affected, 3)}"
    return f"{text}; nothing at all in {listed(empty, 3)}" if len(empty) else text


def _contents(values: pd.Series) -> str:
    known = values.dropna()
    if known.empty:
        return ""
    if values.dtype.kind == "f":
        return f"{known.min():.6g} to {known.max():.6g}, mean {known.mean():.6g}"
    return f"text: {listed(known.unique(), 3)}"
