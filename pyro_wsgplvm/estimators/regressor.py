"""Predict the composition of spectra, with calibrated intervals."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from pyro_wsgplvm.arrays import ArrayLike, aligned_columns, aligned_rows, as_matrix, column_names, probability
from pyro_wsgplvm.estimators import averaging, folds, signals
from pyro_wsgplvm.estimators.base import Unmixer
from pyro_wsgplvm.estimators.calibration import ErrorModel
from pyro_wsgplvm.estimators.candidates import Kind
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.estimators.learning import Average, learn_with_gaps
from pyro_wsgplvm.estimators.members import Member
from pyro_wsgplvm.estimators.outliers import EXTRAPOLATION_LIMIT, CalibratedRange
from pyro_wsgplvm.estimators.readers import Reading
from pyro_wsgplvm.inference.streaming import Arrays


@dataclass(frozen=True)
class Targets:
    """The fitted state that concerns y."""

    names: list[Any]
    is_vector: bool
    labels: Labels
    errors: ErrorModel
    calibrated: CalibratedRange

    def combine(self, members: list[Member], readings: Reading, misfit: np.ndarray) -> Arrays:
        mean, disagreement = averaging.consensus(members, readings, len(self.names))
        std, labels = self.errors.std(misfit, disagreement), self.labels
        outside = self.calibrated.excess((labels.decode(mean) - labels.offset) / labels.unit)
        impossible = self.calibrated.excess(mean, doubt=2 * std / labels.unit)  # such as far below 0
        # Held-out rows hardly leave the calibrated range, so their errors understate those beyond it.
        std *= 1 + outside[:, None]
        return {"fractions": mean, "std": std, "extrapolation": np.maximum(outside, impossible)}


class WSGPLVMRegressor(MultiOutputMixin, RegressorMixin, Unmixer):
    """An average of WS-GPLVMs of several sizes, weighted and calibrated by cross-validation.

    Args:
        wavelengths: The M channels' positions. With them, one of the models has smooth signals.
        wavelength_range: (low, high) to use only those channels. Either may be None.
        snv: Whether to give each spectrum a mean of 0 and a variance of 1, after trimming.
        smooth: False treats the channels as independent in every model.
        latent_dims: The numbers of latents to average over. By default from 0 to 8, as the data allow.
        max_steps: L-BFGS steps for each model. The accuracy levels off long before the bound does.
        n_jobs: Models, or chunks of spectra, to work on at once, through joblib.
        random_state: Seeds the folds.
        progress: Whether to show bars on standard error.

    Attributes:
        members_: A table of the averaged models. A ``tied`` one has the weights among its conditions too.
        posteriors_: Their ``Posterior``s.
        notes_: An empty dict for your own text and numbers, such as units, which ``save`` keeps.
    """

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        conditions: ArrayLike | None = None,
    ) -> Self:
        """Learn from N x M spectra, NaN for a missing channel.

        Args:
            y: N x C or N reference values in any units, NaN where unknown. If the rows have a constant
                sum, up to rounding, they are parts of a whole, and so are the predictions. A row with no
                known value does not change the fit.
            groups: N labels that mark replicates. By default, rows of the same composition are replicates.
            conditions: N x K logged conditions, such as the temperature, NaN where not logged.
        """
        channels, spectra, logged = self._prepare(X, y, conditions)
        values = as_matrix("y", aligned_rows("y", y, X), rows=len(spectra), column_ok=True)
        values[np.isnan(spectra).all(1)] = np.nan
        names = column_names(y, values.shape[1])
        labels = Labels.of(values, names)
        fractions = labels.encode(values)
        if groups is None:
            replicates = folds.composition_groups(values, fractions)
        else:
            replicates = folds.user_groups(aligned_rows("groups", groups, X), len(spectra))
        kind: Kind = "amounts" if labels.total is None else "fractions"

        def learn(fractions: np.ndarray) -> Average:
            data, candidates = self._candidates(channels, spectra, fractions, logged, replicates, kind=kind)
            return Average.of(data, candidates, labels, values)

        calibrated = CalibratedRange.of(fractions[:, : len(names)])
        members, held_out, errors = learn_with_gaps(learn, spectra, values, logged, replicates, labels)
        self._targets = Targets(names, np.asarray(y).ndim == 1, labels, errors, calibrated)
        self._keep(channels, conditions, logged.shape[1], members, held_out)
        return self

    @property
    def components_(self) -> list[Any]:
        """The names of y's columns, or their positions, which are also the predictions' columns."""
        check_is_fitted(self)
        return list(self._targets.names)

    def _estimate(self, X: ArrayLike, weights: ArrayLike | None, conditions: ArrayLike | None) -> Arrays:
        source, targets = self._source(X), self._targets
        known = self._known("weights", weights, X, source, targets.names)
        if weights is not None:
            targets.labels.check_known(known)
        found = self._read(
            targets.combine, X, source, conditions, None if weights is None else targets.labels.encode(known)
        )
        shape = source.shape if targets.is_vector else (*source.shape, -1)
        mean, std = (
            targets.labels.decode(found["fractions"], known),
            np.where(np.isnan(known), found["std"], 0),
        )
        return found | {"mean": mean.reshape(shape), "std": std.reshape(shape)}

    def predict(
        self,
        X: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
        return_std: bool = False,
    ) -> Any:
        """The composition, in the units and columns of y. A spectrum that is all NaN gives NaN.

        Args:
            X: n x M spectra, or an image ... x M, which gives maps ... x C. It may be memory-mapped.
            weights: Any values that are already known, NaN elsewhere. They come back unchanged.
            conditions: Any logged conditions, NaN elsewhere.
            return_std: Whether to return calibrated standard deviations too.
        """
        found = self._estimate(X, weights, conditions)
        return (found["mean"], found["std"]) if return_std else found["mean"]

    def predict_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        *,
        weights: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends, shaped like ``predict``'s result, and cut to the possible values."""
        check_is_fitted(self)
        errors, labels = self._targets.errors, self._targets.labels
        if not errors.supports(probability("level", level)):
            warnings.warn(
                f"{errors.num_rows} labelled rows are too few to calibrate a {100 * level:g}% interval, "
                f"which needs {np.ceil(round(level / (1 - level), 6)):.0f}. Its width assumes normal errors.",
                stacklevel=2,
            )
        found = self._estimate(X, weights, conditions)
        mean, reach = found["mean"], errors.reach(level) * found["std"]
        low, high = np.maximum(mean - reach, labels.lowest), np.minimum(mean + reach, labels.highest)
        return np.minimum(low, mean), np.maximum(high, mean)

    def diagnose(self, X: ArrayLike, *, conditions: ArrayLike | None = None) -> pd.DataFrame:
        """A row for each spectrum, or for each pixel in reading order.

        ``q`` is the residual's size, 1 being typical, and ``t2`` says how unusual the conditions are. Each
        has a limit from held-out training rows. ``extrapolation`` is how far the composition lies outside
        the calibrated range, as a share of that range. ``outlier`` is true past either limit, past an
        extrapolation of 0.1, or if the spectrum is empty.
        """
        found = self._estimate(X, None, conditions)
        table = self._diagnosis(X, found, extrapolation=found["extrapolation"])
        return table.assign(outlier=table["outlier"] | (table["extrapolation"] > EXTRAPOLATION_LIMIT))

    def pure_signals(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (C x channels in range) of each signal, averaged over the conditions.

        For parts of a whole it is the spectrum of the pure component. For other amounts it is the change
        in the spectrum for each unit of that amount.
        """
        check_is_fitted(self)
        return signals.of_components(self._ensemble.members, self._targets.labels)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R^2 averaged over the components, each on the rows where it is known."""
        predicted = self.predict(X).reshape(-1, len(self.components_))
        truth = as_matrix("y", aligned_columns("y", y, self.components_), rows=len(predicted), column_ok=True)
        importance = np.ones(len(truth)) if sample_weight is None else np.asarray(sample_weight)
        columns = zip(truth.T, predicted.T, ~np.isnan(truth + predicted).T, strict=True)
        return float(
            np.mean([r2_score(y[at], guess[at], sample_weight=importance[at]) for y, guess, at in columns])
        )
