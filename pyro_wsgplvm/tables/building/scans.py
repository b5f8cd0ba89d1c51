"""Spectra as numbers, whichever kind of file they came from."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..messages import counted
from .columns import Column, find_name
from .samples import Samples, samples_from

# No measurement is this large. For a deleted number the USGS library writes -1.23e34, and other programs
# the largest float32.
LARGEST_MEASUREMENT = 1e30


@dataclass(frozen=True)
class Scans:
    """Spectra on one axis, and what their file or files say about them.

    Attributes:
        source: The name of the file, sheet or folder.
        spectra: Shape (N, M), NaN where missing.
        wavelengths: Shape (M,).
        unit: The unit of the wavelengths, if stated.
        quantity: The file's own words for what the spectra measure, such as "Reflect. %", if it has any.
        samples: The name of each spectrum.
        columns: Everything else that is known about each spectrum.
        has_gaps: Whether rows were skipped between the spectra, so that their order may not be the file's.
    """

    source: str
    spectra: np.ndarray
    wavelengths: np.ndarray
    unit: str | None
    quantity: str | None
    samples: Samples
    columns: list[Column]
    has_gaps: bool = False

    def __len__(self) -> int:
        return len(self.spectra)

    def named_by(self, wanted: str, notes: list[str]) -> "Scans":
        """Take the sample names from the column headed `wanted`."""
        columns = [*self.columns, *filter(None, [self.samples.column])]
        chosen = find_name(wanted, [column.name for column in columns], self.source)
        if chosen == len(self.columns):
            return self
        others = [column for index, column in enumerate(self.columns) if index != chosen]
        return replace(self, samples=samples_from(columns[chosen], notes), columns=others)


def tidied(scans: Scans, notes: list[str]) -> Scans:
    """Blank the numbers that stand for none, and average the channels that a stitched scan repeats."""
    deleted = np.abs(scans.spectra) > LARGEST_MEASUREMENT
    if deleted.any():
        notes.append(
            f"Read {counted(int(deleted.sum()), 'value')} of {scans.source} as missing, "
            f"since {scans.spectra[deleted][0]:g} is no measurement."
        )
        scans = replace(scans, spectra=np.where(deleted, np.nan, scans.spectra))
    steps = np.diff(scans.wavelengths)
    if (steps > 0).all() or (steps < 0).all():
        return scans
    scans = _with_repeats_averaged(scans, notes)
    steps = np.diff(scans.wavelengths)
    if (steps > 0).any() and (steps < 0).any():
        notes.append(
            f"The wavelengths of {scans.source} neither rise nor fall throughout; their order was kept."
        )
    return scans


def _with_repeats_averaged(scans: Scans, notes: list[str]) -> Scans:
    """Keep each repeated wavelength where it first occurs, with the mean of its known values."""
    wavelengths, firsts, counts = np.unique(scans.wavelengths, return_index=True, return_counts=True)
    repeated = counts > 1
    if not repeated.any():
        return scans
    means = pd.DataFrame(scans.spectra.T).groupby(scans.wavelengths, sort=False).mean()
    notes.append(
        f"{scans.source} repeats {counted(int(repeated.sum()), 'channel')}, such as "
        f"{wavelengths[repeated][0]:g}, as a stitched scan does; the values of each were averaged."
    )
    return replace(scans, spectra=means.to_numpy().T.copy(), wavelengths=scans.wavelengths[np.sort(firsts)])
