"""Predict the composition of spectra, with calibrated intervals."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score

from pyro_wsgplvm.arrays import ArrayLike, aligned_columns, aligned_rows, as_matrix, column_names
from pyro_wsgplvm.calibration.adaptation.mixtures import adapted_mixtures
from pyro_wsgplvm.calibration.adaptation.standards import Calibrated, checked_values
from pyro_wsgplvm.estimators.base import CalibratedEstimator
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.estimators.learning import Learned, learn_values
from pyro_wsgplvm.estimators.regression import FittedRegressor
from pyro_wsgplvm.estimators.state import ReferenceRows, Targets
from pyro_wsgplvm.estimators.updating import joined, row_names, warn_of_units
from pyro_wsgplvm.predict.predictors import MixturePredictor
from pyro_wsgplvm.predict.results import Known


class WSGPLVMRegressor(FittedRegressor, MultiOutputMixin, RegressorMixin, CalibratedEstimator):
    """An average of a WS-GPLVM, a linear model and a GP regression, with cross-validated intervals.

    Shapes: N training rows, n new ones, M channels, C components, K logged conditions.

    Args:
        wavelengths: The M channels' positions, against which ranges and a DataFrame's headers are read.
        wavelength_range: (low, high), or a list of such pairs, of the channels to use. An end may be None.
        absorbance: Whether the spectra are reflectance or transmittance, to be turned into absorbance.
        snv: Whether to give each spectrum a mean of 0 and a variance of 1, after the two steps above.
        smooth: False treats the channels as unordered: no noise is then shared between neighbours.
        signal_prior: A ``SignalPrior``. Its library has the channels and the kind of values of X, and a row
            for each column of y.
        latent_dims: The numbers of latents of the WS-GPLVMs to average. By default the average has the
            linear model, a GP regression and, where the spectra bend, a WS-GPLVM with up to 4 latents.
        max_steps: The most L-BFGS steps for each model. The accuracy levels off long before the bound does.
        n_jobs: Models, or chunks of spectra, to work on at once, through joblib.
        random_state: Seeds the folds.
        progress: Whether to show bars on standard error.

    Attributes:
        notes_: An empty dict for your own text and numbers, such as units, which ``save`` keeps.

    Example:
        >>> estimator = WSGPLVMRegressor(random_state=0).fit(spectra, values)
        >>> low, high = estimator.predict_interval(new_spectra)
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

        Rows that the others contradict are weighed down. A warning and ``cross_validation_`` name them.

        Args:
            X: The spectra.
            y: N x C or N reference values in any units, NaN where unknown. If the rows have a constant
                sum, up to rounding, they are parts of a whole, and so are the predictions. Rows with no
                known value count only if they share a group: their differences show what to ignore.
            groups: N labels that mark replicates. By default, these are rows of the same composition, and
                near-identical spectra with near-identical values. Identical spectra always are.
            conditions: N x K logged conditions, such as the temperature, NaN where not logged.
        """
        channels, spectra, logged = self._prepare(X, y, conditions)
        values = as_matrix("y", aligned_rows("y", y, X), rows=len(spectra), column_ok=True)
        values[np.isnan(spectra).all(1)] = np.nan
        rows = ReferenceRows(spectra, values, logged, self._groups(X, groups, len(spectra)))
        names = column_names(y, values.shape[1])
        learned, targets, rows = self._learn(channels, rows, names, np.asarray(y).ndim == 1, row_names(X))
        return self._fitted(channels, conditions, learned, targets, rows)

    def update(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        conditions: ArrayLike | None = None,
    ) -> Self:
        """Return a new estimator, fitted with these settings to the old rows and to new ones. This one stays.

        All rows are screened again, as by ``fit``. In ``cross_validation_`` the new ones follow the old. An
        adaptation is not carried over, and a warning says so: give its samples here too, or adapt the result.

        Args:
            X: n x M new spectra, in the form that ``predict`` takes.
            y: Their reference values, in the units and columns of the first y, NaN where unknown.
            groups: n labels that mark replicates among the new rows.
            conditions: Any logged conditions, NaN elsewhere.
        """
        old = self._targets
        source = self._source(X)
        values = source.per_row("y", aligned_rows("y", y, X), old.names).copy()
        old.labels.check_known(values, "y")
        new = self._new_rows(X, old.labels.with_remainders(values), groups, conditions)
        earlier = self.state_.rows
        rows = joined(earlier, new)
        warn_of_units(old.names, values, self.predict(X, conditions=conditions).reshape(values.shape))
        samples = row_names(X, len(earlier.spectra))
        return self._updated(*self._learn(self.state_.channels, rows, old.names, old.is_vector, samples))

    def _learn(
        self, channels: Channels, rows: ReferenceRows, names: list[Any], is_vector: bool, samples: list[Any]
    ) -> tuple[Learned, Targets, ReferenceRows]:
        """Learn the components of these names from prepared rows. ``samples`` names the rows in a warning."""
        labels = Labels.of(rows.values, names)
        rows = replace(rows, values=labels.with_remainders(rows.values))
        learned = learn_values(rows, labels, self._settings(channels, names))
        learned.screened.warn(samples, 3)
        return learned, Targets(names, is_vector, labels, learned.cross_validation), rows

    def adapt(
        self,
        spectra: ArrayLike,
        values: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
    ) -> Self:
        """Return a copy that is moved to another instrument, season or plant. This one stays as it is.

        What the models cannot explain in these spectra joins their residual covariances. Reference values
        also correct the bias, weigh the models anew, and recalibrate the intervals. Without any, the bias
        cannot be known, so the intervals stay as wide as the shift had made them. A value that the other
        standards contradict is named and left out, and values in the wrong unit are refused.

        Args:
            spectra: n x M, a handful of varied samples measured under the new circumstances. At least 2.
            values: Their reference values, laid out like y, NaN where unknown. Five samples are a good start.
            groups: n labels that mark replicates. By default, rows of the same composition are replicates.
            conditions: Any logged conditions, NaN elsewhere.
        """
        state = self.state_
        if not isinstance(state.predictor, MixturePredictor):
            raise ValueError(
                "This model knows pure spectra only. Fit a new one to them and these samples together."
            )
        labels = self._targets.labels
        source = self._source(spectra)
        known = source.per_row("values", aligned_rows("values", values, spectra), self._targets.names)
        labels.check_known(known, "values")
        new = self._new_rows(spectra, known, groups, conditions)
        predictor = state.predictor
        size = len(labels.unit)
        nothing = Known.only(new.conditions, predictor.members[0].space.num_components)
        calibrated = Calibrated(
            self._targets.names,
            low=labels.in_units(predictor.errors.calibrated.low[:size]),
            high=labels.in_units(predictor.errors.calibrated.high[:size]),
            std=labels.unit * predictor.errors.size.usual_std,
        )
        predicted = labels.in_units(predictor.predict(new.spectra, nothing).weights)
        known = checked_values(new.values, predicted, calibrated, row_names(spectra))
        weights = labels.encode(labels.with_remainders(known))
        return self._adapted(
            adapted_mixtures(predictor, new.spectra, Known(weights, new.conditions), new.groups)
        )

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        conditions: ArrayLike | None = None,
    ) -> float:
        """Return R^2 averaged over the components, each on the rows where it is known.

        A component with fewer than two known values is left out. If all are, the score is NaN.
        """
        predicted = self.predict(X, conditions=conditions).reshape(-1, len(self.components_))
        y = aligned_columns("y", aligned_rows("y", y, X), self.components_)
        truth = as_matrix("y", y, rows=len(predicted), column_ok=True)
        if truth.shape != predicted.shape:
            raise ValueError(
                f"y has {truth.shape[1]} columns, but the model was fitted on {predicted.shape[1]}."
            )
        importance = np.ones(len(truth))
        if sample_weight is not None:
            importance = np.asarray(aligned_rows("sample_weight", sample_weight, X))
        scores = []
        for known, guess in zip(truth.T, predicted.T, strict=True):
            rows = ~np.isnan(known + guess)
            if rows.sum() > 1:
                scores.append(r2_score(known[rows], guess[rows], sample_weight=importance[rows]))
        if not scores:
            warnings.warn(
                "No component has two known values among these rows, so R^2 is undefined.", stacklevel=2
            )
        return float(np.mean(scores)) if scores else np.nan
