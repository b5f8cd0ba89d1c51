"""Put new spectra on a model's channels: by matching wavelengths, or if asked by interpolation."""

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli.console import Console, Refusal
from pyro_wsgplvm.cli.reading import channel_range
from pyro_wsgplvm.cli.saved import SavedModel
from pyro_wsgplvm.preprocessing import full_scale_of

TOLERANCE = 0.05  # of the spacing between channels: enough for headers that were rounded
WIDEST_STEP = 4  # times the steps around it: anything wider is a range left out, and is not interpolated
TO_NANOMETRES = {"nm": lambda x: x, "µm": lambda x: 1e3 * x, "cm-1": lambda x: 1e7 / x}
FROM_NANOMETRES = {"nm": lambda x: x, "µm": lambda x: x / 1e3, "cm-1": lambda x: 1e7 / x}


class Alignment:
    """The way from one axis of wavelengths to a model's. Making one refuses an axis that cannot serve.

    Args:
        model: The model that will be given the spectra.
        wavelengths: The K channels of the new spectra, in any order.
        unit: Their unit, if it is known.
        resample: Whether to interpolate where the wavelengths differ.
        console: For the notes on what is done.

    Attributes:
        interpolates: Whether the wavelengths differ.
    """

    def __init__(
        self, model: SavedModel, wavelengths: np.ndarray, unit: str | None, resample: bool, console: Console
    ) -> None:
        self.interpolates = False
        self._model = model
        self._console = console
        theirs = channel_range(wavelengths, unit)
        fitted = model.wavelengths
        if fitted is None:
            if len(wavelengths) != len(model.channels):
                raise Refusal(
                    f"The model needs {len(model.channels)} channels, whose wavelengths it does not know, "
                    f"but the spectra have {theirs}."
                )
            console.warn("The model has no wavelengths, so the channels were matched by position.")
            self._columns = np.arange(len(wavelengths))
            return

        resample = resample or bool(model.record.get("resample"))
        needed = fitted[model.used]
        both_axes = f"The model needs {channel_range(needed, model.unit)}, but the spectra have {theirs}."
        if unit and model.unit and unit != model.unit:
            wavelengths = _converted(wavelengths, unit, model.unit, resample, both_axes)
            console.note(f"The wavelengths were converted from {unit} to {model.unit}.")
        order = np.argsort(wavelengths)
        rising = wavelengths[order]
        tolerance = TOLERANCE * np.median(np.diff(np.sort(fitted))) if len(fitted) > 1 else 0
        matches = pd.Index(rising).get_indexer(needed, method="nearest", tolerance=tolerance)
        if (matches >= 0).all():
            self._columns = order[matches]
            if unused := len(order) - len(set(matches)):
                console.note(f"The model does not use {unused} of the {len(order)} channels.")
            return

        # A channel that lies just past the end, by the rounding of a header, takes the end's value.
        just_past = (matches >= 0) & ~covered(rising, needed)
        self._targets = np.where(just_past, rising[matches], needed)
        if (uncovered := ~covered(rising, self._targets)).any():
            raise Refusal(
                f"{both_axes} They do not reach {uncovered.sum()} of the model's, such as "
                f"{needed[uncovered][0]:.7g}, and --resample never extrapolates. "
                "Fit again with a --wavelength-range that both have."
            )
        if not resample:
            raise Refusal(
                f"{both_axes} They lack {(matches < 0).sum()} of the model's, such as "
                f"{needed[matches < 0][0]:.7g}. Add --resample to interpolate them."
            )
        self.interpolates = True
        self._columns = order
        self._sources = rising
        console.note(f"The spectra were resampled from {theirs} to the model's.")
        reached = rising[(rising >= needed.min()) & (rising <= needed.max())]
        if 2 * len(reached) < len(needed):
            console.warn("The spectra have under half as many channels as the model, so detail may be lost.")

    def __call__(self, spectra: np.ndarray) -> pd.DataFrame:
        """Return n x K spectra as the n x M that the estimator takes, NaN in the channels that it ignores."""
        values = spectra[:, self._columns]
        if self.interpolates:
            values = interpolated(values, self._sources, self._targets)
        full_scale = self._model.full_scale
        if full_scale and not np.isnan(values).all() and full_scale_of(values) != full_scale:
            kind = "in per cent" if full_scale == 100 else "as fractions"
            self._console.warn(f"The model takes reflectance or transmittance {kind}. These look otherwise.")
        aligned = np.full((len(values), len(self._model.channels)), np.nan)
        aligned[:, self._model.used] = values
        return pd.DataFrame(aligned, columns=self._model.channels, copy=False)


def _converted(wavelengths: np.ndarray, unit: str, wanted: str, resample: bool, both_axes: str) -> np.ndarray:
    if unit not in TO_NANOMETRES or wanted not in FROM_NANOMETRES or wavelengths.min() <= 0:
        raise Refusal(f"{both_axes} The units differ.")
    if not resample:
        raise Refusal(
            f"{both_axes} The units differ. Unless these are Raman shifts, --resample converts them."
        )
    return FROM_NANOMETRES[wanted](TO_NANOMETRES[unit](wavelengths))


def covered(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Mark the targets that lie on one of the rising sources, or between two that have no gap between."""
    steps = pd.Series(np.diff(sources))
    usual_steps = steps.rolling(5, center=True, min_periods=1).median()
    # Entry i is for targets just below source i. Below the first and above the last, nothing is covered.
    bridged = np.concatenate([[False], steps <= WIDEST_STEP * usual_steps, [False]])
    return bridged[np.searchsorted(sources, targets)] | np.isin(targets, sources)


def interpolated(spectra: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Evaluate n x K spectra at the targets, which become NaN where a neighbouring source is.

    Straight lines would blunt every peak, which the model would take for a fault, so this is a cubic spline.
    """
    from scipy.interpolate import CubicSpline  # late, because it is slow to load and seldom needed

    missing = np.isnan(spectra)
    filled = np.where(missing, 0.0, spectra)
    for row in np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1)):
        present = ~missing[row]
        filled[row] = np.interp(sources, sources[present], spectra[row, present])
    values = CubicSpline(sources, filled, axis=1, extrapolate=False)(targets)
    below = np.searchsorted(sources, targets, side="right") - 1
    above = np.searchsorted(sources, targets, side="left")
    values[missing[:, below] | missing[:, above]] = np.nan
    return values
