"""The benchmark data sets, each with its splits into training and test rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupShuffleSplit, KFold, ShuffleSplit

from pyro_wsgplvm import datasets
from pyro_wsgplvm.preprocessing import snv

NAMES = ("toy", "wulfert", "oil_flow", "rock", "tecator", "wang")


def load(name, data_folder=None):
    """Return a data set and its list of (train, test) arrays of row numbers.

    Each set is read from the sub-folder of its name, whose splits.json gives the splits if there is one.
    The toy and Tecator need no folder.
    """
    if name not in NAMES:
        raise ValueError(f"name is {name!r}. Choose one of {', '.join(NAMES)}.")
    if data_folder is None and name not in ("toy", "tecator"):
        raise ValueError(f"{name} does not ship with the package. Pass the data_folder that holds {name}/.")
    folder = None if data_folder is None else Path(data_folder).expanduser() / name
    data = _read(name, folder)
    if folder is not None and (folder / "splits.json").is_file():
        return data, _stored_splits(folder / "splits.json", len(data.spectra))
    return data, _seeded_splits(name, data)


def _read(name, folder):
    if name == "toy":
        return datasets.simulate_toy()
    if name == "tecator":
        return datasets.load_tecator()
    if name == "wang":
        return _read_wang(folder / "wang.csv")
    return getattr(datasets, f"load_{name}")(folder)


def _read_wang(path):
    """Read 34 mixtures at 12 temperatures (Zhenyu Wang and Age Smilde, University of Amsterdam)."""
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is missing. Export it from the R package JOPS, with the columns sample (such as "
            "m01_T30), water, ethanediol, aminopropanol, temperature, and then one for each wavelength."
        )
    table = pd.read_csv(path)
    components = ("water", "ethanediol", "aminopropanol")
    channels = table.columns.drop(["sample", "temperature", *components])
    weights = np.array(table[list(components)], dtype=float)
    return datasets.Dataset(
        spectra=snv(table[channels].to_numpy()),
        weights=weights / weights.sum(axis=1, keepdims=True),  # The file rounds them to four decimals.
        wavelengths=np.array(channels, dtype=float),
        components=components,
        metadata=table[["sample", "temperature"]].assign(mixture=table["sample"].str.split("_").str[0]),
    )


def _stored_splits(path, num_rows):
    splits = [(np.array(each["train"]), np.array(each["test"])) for each in json.loads(path.read_text())]
    for number, split in enumerate(splits):
        rows = np.concatenate(split)
        if len(np.unique(rows)) < len(rows) or rows.min() < 0 or rows.max() >= num_rows:
            raise ValueError(f"{path}: split {number} must name rows 0 to {num_rows - 1}, none twice.")
    return splits


def _seeded_splits(name, data):
    if name in ("toy", "tecator"):
        return [(np.flatnonzero(~data.test), np.flatnonzero(data.test))]
    if name == "wang":
        by_mixture = GroupShuffleSplit(1, test_size=0.5, random_state=0)
        return list(by_mixture.split(data.spectra, groups=data.metadata["mixture"]))
    if name == "rock":
        return list(KFold(10, shuffle=True, random_state=0).split(data.spectra))
    return list(ShuffleSplit(10, test_size=0.5, random_state=0).split(data.spectra))
