"""The spectra and reference values that a model is adapted by, and the checks on them."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pyro_wsgplvm.calibration.screening import LEAST_T, SuspectRowsWarning
from pyro_wsgplvm.calibration.training import NUM_FOLDS
from pyro_wsgplvm.folds import assign_folds, replicate_groups
from pyro_wsgplvm.predict.gaps import GapFiller
from pyro_wsgplvm.predict.predictors import Predictor
from pyro_wsgplvm.predict.results import Known
from pyro_wsgplvm.replicates import merged

FEWEST_TO_JUDGE = 3  # values of one component; of two, neither is the odd one
SLIGHT_ERROR = 0.15  # of the calibrated range, which a change of instrument may well explain
UNIT_FACTORS = (100.0, 0.01, 1000.0, 0.001, 10.0, 0.1)  # between per cent, fractions, g/kg and the like


class Standards(NamedTuple):
    """n usable spectra from the new circumstances."""

    positions: np.ndarray  # n, among the user's rows
    measured: np.ndarray  # n x all the model's channels, with their gaps
    spectra: np.ndarray  # n x M seen channels, without gaps
    known: Known
    groups: np.ndarray  # n

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        spectra: np.ndarray,
        known: Known,
        groups: np.ndarray | None,
        filler: GapFiller | None = None,
    ) -> "Standards":
        """Leave out empty spectra, and refuse too few samples. Identical spectra are one sample."""
        usable = np.flatnonzero(~np.isnan(spectra[:, predictor.seen]).all(1))
        if not len(usable):
            raise ValueError(
                "Every spectrum given to adapt is empty. Check that the right columns were read."
            )
        groups = np.arange(len(spectra)) if groups is None else groups
        groups = merged(groups[usable], replicate_groups(spectra[usable]))
        if groups.max() < 1:
            raise ValueError("adapt needs the spectra of at least 2 different samples, and better 5 or more.")
        filled = _without_gaps(spectra[np.ix_(usable, predictor.seen)], filler)
        return cls(usable, spectra[usable], filled, known.rows(usable), groups)

    @property
    def spectra_alone(self) -> Known:
        """What is known about the standards when they are held out."""
        return Known.only(self.known.conditions, self.known.weights.shape[1])

    @property
    def folds(self) -> np.ndarray:
        """The fold of each standard."""
        return assign_folds(self.groups, NUM_FOLDS, np.random.default_rng(0))


def _without_gaps(spectra: np.ndarray, filler: GapFiller | None) -> np.ndarray:
    """Interpolate how each spectrum differs from the usual one. The filler does not know the shift yet."""
    usual = 0.0 if filler is None else filler.centre
    channels = np.arange(spectra.shape[1])
    rows = [np.interp(channels, channels[~np.isnan(row)], row[~np.isnan(row)]) for row in spectra - usual]
    return usual + np.array(rows)


class Calibrated(NamedTuple):
    """What the model knew of its T components before, in the user's units."""

    names: list[Any]
    low: np.ndarray  # T, the calibrated range
    high: np.ndarray
    std: np.ndarray  # T, the usual error


def checked_values(
    values: np.ndarray, predicted: np.ndarray, calibrated: Calibrated, samples: list[Any]
) -> np.ndarray:
    """Return the standards' n x T values, with NaN for any that the others contradict. Refuse wrong units.

    ``predicted`` (n x T) is what the model says before it is adapted, and ``samples`` names the rows.
    """
    values = values.copy()
    suspects = []
    for column, name in enumerate(calibrated.names):
        rows = np.flatnonzero(~np.isnan(values[:, column] + predicted[:, column]))
        low = calibrated.low[column]
        high = calibrated.high[column]
        if len(rows):
            _check_units(name, values[rows, column], predicted[rows, column], low, high)
        odd = _odd(values[rows, column] - predicted[rows, column], calibrated.std[column], high - low)
        suspects += [f"{samples[row]} ({name} = {values[row, column]:g})" for row in rows[odd]]
        values[rows[odd], column] = np.nan
    if suspects:
        warnings.warn(
            "The other standards contradict these reference values, which were left out: "
            f"{', '.join(suspects)}. Check them.",
            SuspectRowsWarning,
            stacklevel=3,
        )
    return values


def _odd(misses: np.ndarray, usual_error: float, span: float) -> np.ndarray:
    """Return a mask of the misses that lie far from the others. What they all share is the bias."""
    if len(misses) < FEWEST_TO_JUDGE:
        return np.zeros(len(misses), dtype=bool)
    spread = max(stats.median_abs_deviation(misses, scale="normal"), usual_error)
    return np.abs(misses - np.median(misses)) > max(LEAST_T * spread, SLIGHT_ERROR * span)


def unit_factor(values: np.ndarray, predicted: np.ndarray) -> float:
    """Return the factor between units with which n values follow their predictions far better, or else 1."""
    misses = np.array([1, *UNIT_FACTORS])[:, None] * values - predicted
    sizes = np.median(np.abs(misses), 1)
    best = sizes.argmin()
    is_better = sizes[best] < sizes[0] / 2 and misses[best].std() < misses[0].std() / 2
    return UNIT_FACTORS[best - 1] if is_better else 1.0


def _check_units(name: Any, values: np.ndarray, predicted: np.ndarray, low: float, high: float) -> None:
    """Refuse values that follow the predictions far better in another unit, and doubt any others far off."""
    if (factor := unit_factor(values, predicted)) != 1:
        raise ValueError(
            f"The values of {name} run from {values.min():.3g} to {values.max():.3g}, but "
            f"{factor:g} times those match the spectra. The model was fitted on {low:.3g} to "
            f"{high:.3g}. Use the same units."
        )
    if ((values < low) | (values > high)).all():
        warnings.warn(
            f"All values of {name} lie outside the calibrated range of {low:.3g} to {high:.3g}. Check their "
            "units. If they are right, the adapted model holds only near them.",
            stacklevel=4,
        )
