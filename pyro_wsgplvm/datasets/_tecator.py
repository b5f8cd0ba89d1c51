"""The Tecator meat spectra, which ship with the package."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..preprocessing import snv
from ._dataset import Dataset

_COMPONENTS = ("water", "fat", "protein")
_NUM_ROWS = 215
_NUM_CHANNELS = 100
_NUM_TRAINING = 172  # the first rows, by the convention of the data's own description
_MEND = "It ships with pyro-wsgplvm: reinstall the package."
# A wheel has the folder beside this file; a checkout has it at the top.
_FOLDERS = (Path(__file__).parent / "data", Path(__file__).parents[2] / "data")


def load_tecator(*, prepared: bool = True) -> Dataset:
    """Load near-infrared spectra of meat (100 channels, 850 to 1050 nm) with water, fat and protein.

    They were recorded on a Tecator Infratec Food and Feed Analyzer, and are in the public domain under
    the permission note that ships beside them. `metadata` has each row's `sample` name.

    Args:
        prepared: Drop the 22 rows that repeat an earlier spectrum, rescale each composition to sum to
            one, and apply SNV; 158 training and 35 test rows remain. If False, all 215 rows come as
            absorbances and per cent.
    """
    table = _read_table()
    channels = table.columns.drop(["sample", *_COMPONENTS])
    if prepared:
        table = table.drop_duplicates(subset=channels)
    spectra = np.array(table[channels], dtype=np.float64, order="C")
    weights = np.array(table[list(_COMPONENTS)], dtype=np.float64, order="C")
    return Dataset(
        spectra=snv(spectra) if prepared else spectra,
        weights=weights / weights.sum(axis=1, keepdims=True) if prepared else weights,
        wavelengths=np.array(channels, dtype=np.float64),
        components=_COMPONENTS,
        metadata=table[["sample"]].reset_index(drop=True),
        test=table.index.to_numpy() >= _NUM_TRAINING,
    )


def _read_table() -> pd.DataFrame:
    """Read the shipped file, and check that it is whole."""
    paths = [folder / "tecator.csv" for folder in _FOLDERS]
    path = next((path for path in paths if path.is_file()), None)
    if path is None:
        raise FileNotFoundError(f"{paths[0]} is missing. {_MEND}")
    try:
        table = pd.read_csv(path)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}. {_MEND}") from error
    if table.select_dtypes("number").dropna().shape != (_NUM_ROWS, len(_COMPONENTS) + _NUM_CHANNELS):
        raise ValueError(f"{path} is damaged: some of its numbers are missing. {_MEND}")
    return table
