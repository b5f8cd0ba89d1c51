"""``wsgplvm inspect``: say what is in a table, a cube or a model."""

from pathlib import Path

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli.console import say, say_paragraph, say_table
from pyro_wsgplvm.cli.reading import channel_range
from pyro_wsgplvm.tables import Cube, Table, counted, listed


def describe_table(table: Table) -> None:
    """Print the spectra's size, range and gaps, and a line for each other column."""
    spectra = table.spectra
    repeats = "" if spectra.index.is_unique else f" ({spectra.index.nunique()} different names)"
    say(f"Spectra:  {len(spectra)}")
    say(f"Channels: {_channels(table.wavelengths, table.unit)}")
    say(f"Signal:   {spectra.min(axis=None):.6g} to {spectra.max(axis=None):.6g}")
    say(f"Missing:  {_gaps(spectra.isna())}")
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


def describe_cube(cube: Cube) -> None:
    """Print what the header says. The pixels are not read, since they may not fit in memory."""
    lines, samples, _ = cube.shape
    say(f"Spectra:  {lines * samples}")
    say(f"Channels: {_channels(cube.wavelengths, cube.unit)}")
    say(f"Image:    {counted(lines, 'line')} of {counted(samples, 'pixel')}")


def describe_model(path: Path) -> None:
    """Print what a model predicts, from which channels, how it prepares them, and its verdict."""
    from pyro_wsgplvm.cli.saved import SavedModel  # late, because a table needs no SciPy

    model = SavedModel.load(path)
    say(f"Model:       {path}")
    identity = {"Identifier" if name == "Model" else name: value for name, value in model.identity().items()}
    for name, value in (identity | model.description()).items():
        say(f"{name + ':':<12} {value}")
    say()
    say_paragraph(model.verdict_in_words())


def _channels(wavelengths: np.ndarray, unit: str | None) -> str:
    return channel_range(wavelengths, unit).replace(" channels", ",", 1)


def _gaps(missing: pd.DataFrame) -> str:
    if not missing.any(axis=None):
        return "none in the spectra"
    affected = missing.index[missing.any(axis=1)]
    empty = missing.index[missing.all(axis=1)]
    text = f"{counted(missing.to_numpy().sum(), 'value')}, in {listed(affected, 3)}"
    return f"{text}; nothing at all in {listed(empty, 3)}" if len(empty) else text


def _contents(values: pd.Series) -> str:
    known = values.dropna()
    if known.empty:
        return ""
    if values.dtype.kind == "f":
        return f"{known.min():.6g} to {known.max():.6g}, mean {known.mean():.6g}"
    return f"text: {listed(known.unique(), 3)}"
