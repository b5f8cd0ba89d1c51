"""The library of ``wsgplvm unmix``, put on the wavelengths of the mixtures."""

from pathlib import Path

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli.alignment import TOLERANCE, covered, interpolated
from pyro_wsgplvm.cli.console import Console, Refusal
from pyro_wsgplvm.cli.reading import channel_range
from pyro_wsgplvm.tables import listed, read_table


def read_library(
    path: Path, wavelengths: np.ndarray, unit: str | None, resample: bool, console: Console
) -> pd.DataFrame:
    """Return a named row for each pure spectrum in a file or folder, at these M wavelengths."""
    table = read_table(path, resample=resample)
    for note in table.notes:
        console.note(note)
    names = table.spectra.index
    if not names.is_unique:
        raise Refusal(f"The library has {listed(names[names.duplicated()])} twice. Give each component once.")
    both_axes = (
        f"The library is on another axis: it has {channel_range(table.wavelengths, table.unit)}, "
        f"and the spectra need {channel_range(wavelengths, unit)}."
    )
    if unit and table.unit and unit != table.unit:
        raise Refusal(f"{both_axes} Give it in {unit}.")

    spectra = table.spectra.sort_index(axis=1)
    rising = spectra.columns.to_numpy(dtype=float)
    tolerance = TOLERANCE * np.ptp(wavelengths) / len(wavelengths)
    matches = pd.Index(rising).get_indexer(wavelengths, method="nearest", tolerance=tolerance)
    targets = np.where(matches >= 0, rising[matches], wavelengths)
    if (matches >= 0).all():
        values = spectra.to_numpy()[:, matches]
    elif not covered(rising, targets).all():
        raise Refusal(f"{both_axes} Give a --wavelength-range that both have, and check their units.")
    elif resample:
        values = interpolated(spectra.to_numpy(), rising, targets)
        console.note("The library was resampled to the wavelengths of the spectra.")
    else:
        raise Refusal(f"{both_axes} Add --resample to interpolate it.")

    for row, channel in np.argwhere(np.isnan(values))[:1]:
        raise Refusal(
            f"The library's {names[row]!r} has no value at {wavelengths[channel]:.7g}. "
            "Fill it in, or leave that channel out with --wavelength-range."
        )
    return pd.DataFrame(values, names)
