"""The paper's three data sets, which users download themselves under their owners' terms."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..preprocessing import snv, trim
from ._dataset import Dataset
from ._source import Source

_WULFERT_URL = "https://github.com/salvadorgarciamunoz/eiot/tree/master/pyEIOT"
_OIL_FLOW_URL = "http://staffwww.dcs.shef.ac.uk/people/N.Lawrence/resources/3PhData.tar.gz"
_ROCK_URL = "https://www.timeseriesclassification.com/aeon-toolkit/Rock.zip"

_TEMPERATURES = (30, 40, 50, 60, 70)  # in °C, as they appear in the names of Wülfert's variables
_REGIMES = ("homogeneous", "annular", "stratified")
_ROCKS = ("mafic", "quartzite", "marble", "schist")
_ROCK_CHANNELS = 2844  # in the published files


def load_wulfert(folder: str | Path, *, prepared: bool = True) -> Dataset:
    """Load near-infrared spectra of 22 mixtures of ethanol, water and 2-propanol at five temperatures.

    Rows run through the mixtures at 30 °C, then at 40 °C, and so on. Weights are mole fractions, and
    `metadata` has the `mixture` number and the measured `temperature`. The data are from Wülfert, Kok and
    Smilde (1998), Biosystems Data Analysis Group, University of Amsterdam, and are for research use only.

    Args:
        folder: Holds flodat.mat.
        prepared: Keep 801 to 999 nm and apply SNV, as the paper does.
    """
    stored = _read_wulfert(Source(Path(folder), _WULFERT_URL))
    spectra = np.vstack([stored[f"spec{degrees}"].T for degrees in _TEMPERATURES])
    temperature = np.concatenate([stored[f"temper{degrees}"].ravel() for degrees in _TEMPERATURES])
    mixture = np.tile(np.arange(len(stored["conc"])), len(_TEMPERATURES))
    wavelengths = stored["wl"].ravel()
    if prepared:
        spectra, wavelengths = trim(spectra, wavelengths, low=801, high=999)
    return Dataset(
        spectra=snv(spectra) if prepared else spectra,
        weights=stored["conc"][mixture],
        wavelengths=wavelengths,
        components=("ethanol", "water", "2-propanol"),
        metadata=pd.DataFrame({"mixture": mixture, "temperature": temperature}),
    )


def load_oil_flow(folder: str | Path) -> Dataset:
    """Load 12 simulated gamma-ray readings across a pipe of water, oil and gas (Bishop and James, 1993).

    The training file's rows come first, then the validation file's, which `test` marks. The channels lie
    on no common axis, so `wavelengths` is None. `metadata` has the flow `regime`.

    Args:
        folder: Holds DataTrn.txt and DataVdn.txt, each with its Frctns and Lbls files.
    """
    source = Source(Path(folder), _OIL_FLOW_URL)
    training = _read_oil_flow(source, "DataTrn")
    validation = _read_oil_flow(source, "DataVdn")
    spectra, fractions, labels = (np.vstack(pair) for pair in zip(training, validation, strict=True))
    return Dataset(
        spectra=spectra,
        weights=np.column_stack([fractions, np.maximum(1 - fractions.sum(axis=1), 0)]),
        wavelengths=None,
        components=("water", "oil", "gas"),
        metadata=pd.DataFrame({"regime": np.array(_REGIMES)[labels.argmax(axis=1)]}),
        test=np.arange(len(spectra)) >= len(training[0]),
    )


def load_rock(folder: str | Path, *, prepared: bool = True) -> Dataset:
    """Load 70 reflectance spectra of four kinds of rock.

    The training file's rows come first, then the test file's, which `test` marks. The files give no
    wavelengths, so `wavelengths` counts the channels from 1. `metadata` has the `class`. The spectra are
    from the ASTER spectral library (Baldridge et al., 2009), edited by Yan Zhu for the UCR archive.

    Args:
        folder: Holds Rock_TRAIN and Rock_TEST, as .tsv or .txt files.
        prepared: Keep channels 1 to 2249 and apply SNV, as the paper does.
    """
    source = Source(Path(folder), _ROCK_URL)
    training = _read_rock(source, "Rock_TRAIN")
    table = np.vstack([training, _read_rock(source, "Rock_TEST")])
    classes = table[:, 0].astype(int) - 1
    spectra, channels = trim(table[:, 1:], np.arange(1, table.shape[1]), high=2249 if prepared else None)
    return Dataset(
        spectra=snv(spectra) if prepared else spectra,
        weights=np.eye(len(_ROCKS))[classes],
        wavelengths=channels,
        components=_ROCKS,
        metadata=pd.DataFrame({"class": np.array(_ROCKS)[classes]}),
        test=np.arange(len(table)) >= len(training),
    )


def _read_wulfert(source: Source) -> dict[str, NDArray[np.float64]]:
    """Read the wavelengths, the compositions, and the spectra and thermometer at each temperature."""
    path = source.find("flodat.mat")
    names = [f"{kind}{degrees}" for kind in ("spec", "temper") for degrees in _TEMPERATURES]
    stored = source.read_matlab(path, ["wl", "conc", *names])
    mixtures = len(stored["conc"])
    channels = stored["wl"].size
    shapes = {"conc": (mixtures, 3), "spec": (channels, mixtures), "temper": (mixtures, 1)}
    for name in ["conc", *names]:
        expected = shapes[name.rstrip("0123456789")]
        if stored[name].shape != expected:
            raise source.damaged(path, f"{name} has shape {stored[name].shape}, not {expected}")
    return stored


def _read_oil_flow(source: Source, stem: str) -> list[NDArray[np.float64]]:
    """Read one part's N x 12 readings, N x 2 fractions and N x 3 one-hot regimes."""
    paths = [source.find(f"{stem}{suffix}.txt") for suffix in ("", "Frctns", "Lbls")]
    tables = [source.read_text(path, columns=width) for path, width in zip(paths, (12, 2, 3), strict=True)]
    if len({len(table) for table in tables}) > 1:
        counts = ", ".join(f"{path.name} has {len(table)}" for path, table in zip(paths, tables, strict=True))
        raise source.damaged(source.folder, f"the files' numbers of rows differ ({counts})")
    _, fractions, labels = tables
    valid = (fractions >= 0).all(axis=1) & (fractions.sum(axis=1) <= 1 + 1e-6)
    _require(source, paths[1], valid, "two fractions of a whole")
    _require(source, paths[2], (np.sort(labels, axis=1) == [0, 0, 1]).all(axis=1), "one 1 and two 0s")
    return tables


def _read_rock(source: Source, stem: str) -> NDArray[np.float64]:
    """Read N rows of a class number followed by a spectrum."""
    path = source.find(f"{stem}.tsv", f"{stem}.txt")
    table = source.read_text(path, columns=1 + _ROCK_CHANNELS)
    _require(source, path, np.isin(table[:, 0], [1, 2, 3, 4]), "a class from 1 to 4 in its first column")
    return table


def _require(source: Source, path: Path, valid: NDArray[np.bool_], what: str) -> None:
    if not valid.all():
        raise source.damaged(path, f"row {np.argmin(valid) + 1} should have {what}")
