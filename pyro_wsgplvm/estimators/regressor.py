"""Predict the composition of spectra, with calibrated intervals."""

import copy
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score

from pyro_wsgplvm.arrays import ArrayLike, aligned_columns, aligned_rows, as_matrix, column_names, probability
from pyro_wsgplvm.calibration.adaptation import adapted
from pyro_wsgplvm.calibration.training import composition_groups
from pyro_wsgplvm.estimators import signals
from pyro_wsgplvm.estimators.base import EstimatorState, Targets, Unmixer
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.estimators.learning import learn_with_gaps
from pyro_wsgplvm.estimators.priors import under_prior
from pyro_wsgplvm.folds import shared_by_replicates, user_groups
from pyro_wsgplvm.inference.priors.evidence import Evidence
from pyro_wsgplvm.inference.priors.likelihood import SpectraLikelihood
from pyro_wsgplvm.model.wsgplvm import Prior
from pyro_wsgplvm.predict.ensemble import Known
from pyro_wsgplvm.predict.importance import wavelength_importance
from pyro_wsgplvm.predict.outliers import EXTRAPOLATION_LIMIT
from pyro_wsgplvm.predict.predictors import WeightErrors
from pyro_wsgplvm.predict.streaming import Arrays


class Assessment(NamedTuple):
    """The results of ``predict``, ``predict_interval`` and ``diagnose``, from one reading of the spectra."""

    mean: np.ndarray
    std: np.ndarray
    low: np.ndarray
    high: np.ndarray
    diagnosis: pd.DataFrame


class WSGPLVMRegressor(MultiOutputMixin, RegressorMixin, Unmixer):
    """An average of WS-GPLVMs of several sizes and noise shapes, weighed and calibrated by cross-validation.

    Shapes: N training rows, n new ones, M channels, C components, K logged conditions.

    Args:
        wavelengths: The M channels' positions, against which ranges and a DataFrame's headers are read.
        wavelength_range: (low, high), or a list of such pairs, of the channels to use. An end may be None.
        absorbance: Whether the spectra are reflectance or transmittance, to be turned into absorbance.
        snv: Whether to give each spectrum a mean of 0 and a variance of 1, after the two steps above.
        smooth: False treats the channels as unordered: no noise is then shared between neighbours.
        latent_dims: The numbers of latents to average over. By default from 0 to 8, as the data allow.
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
        values = labels.with_remainders(values)
        weights = labels.encode(values)
        if groups is None:
            replicates = composition_groups(values, weights)
        else:
            replicates = user_groups(aligned_rows("groups", groups, X), len(spectra))

        training_of = partial(
            self._training,
            spectra,
            conditions=logged,
            groups=replicates,
            support=labels.support,
            seed=self._seed(),
            labels=weights,
        )
        learned = learn_with_gaps(training_of, self._learn, spectra, values, logged, replicates, labels)
        learned.screened.warn(list(X.index if isinstance(X, pd.DataFrame) else range(len(spectra))), 2)

        held_out = learned.cross_validation
        assert held_out is not None
        held_out = held_out._replace(
            labels=values[held_out.positions],
            predicted=labels.decode(held_out.predicted),
            std=labels.unit * held_out.std,
        )
        targets = Targets(names, np.asarray(y).ndim == 1, labels, held_out)
        condition_names = column_names(conditions, logged.shape[1])
        state = EstimatorState(channels, condition_names, learned.calibration, learned.posteriors, targets)
        self.adopt_state(state, notes={})
        return self

    @property
    def _targets(self) -> Targets:
        targets = self.state_.targets
        assert isinstance(targets, Targets)
        return targets

    @property
    def _errors(self) -> WeightErrors:
        errors = self.state_.calibration.errors
        assert errors is not None
        return errors

    @property
    def components_(self) -> list[Any]:
        """The names of y's columns, or their positions, which are also the predictions' columns."""
        return list(self._targets.names)

    @property
    def total_(self) -> float | None:
        """What the components add up to, or None if they are not parts of a whole."""
        return self._targets.labels.total

    @property
    def cross_validation_(self) -> pd.DataFrame:
        """Each labelled training row as predicted without it and its replicates, indexed by position in X.

        For each component ``c`` there are the columns ``c`` (the reference value), ``c_predicted`` and
        ``c_std``. ``suspect`` marks the rows that the others contradict, ``reason`` says whether in their
        "reference" or their "spectrum". ``influence`` is 0 for a row that was left out of the fit. For the
        others it is how much the row's error counted in choosing the noise, which is less for odd spectra.

        The same folds chose the noise and the shares, so these errors are a little smaller than new ones.
        """
        held_out = self._targets.cross_validation
        if held_out is None:
            raise AttributeError(
                "This model was stored without its cross-validation. Fit it again to get it."
            )
        return held_out.table(self.components_)

    def _estimate(
        self,
        X: ArrayLike,
        conditions: ArrayLike | None,
        weights: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        weight_prior: Prior | None = None,
        level: float | None = None,
    ) -> Arrays:
        """Return ``Calibration.read``, with ``mean``, ``std`` and at a ``level`` its ends, in y's units."""
        source = self._source(X)
        labels = self._targets.labels
        known = source.per_row("weights", aligned_rows("weights", weights, X), self._targets.names)
        replicates = source.groups(aligned_rows("groups", groups, X))
        if weights is not None:
            known = shared_by_replicates(known, replicates)
            labels.check_known(known)
        # Under a prior, known weights enter with it, so that the errors are the ones that were measured.
        given = None if weights is None or weight_prior is not None else labels.encode(known)
        found = self.state_.calibration.pooled(self._read(X, source, conditions, given), replicates)

        if weight_prior is not None:
            results = under_prior(self._errors, labels, found, known, weight_prior, level)
        else:
            mean = labels.decode(found["weights"], known)
            std = np.where(np.isnan(known), labels.unit * found["std"], 0)
            if weights is not None and labels.total is not None and not self._errors.as_stored_by_version_1:
                # An unknown part of a whole errs by no more than the other unknown ones together.
                partly_known = ~np.isnan(known).all(1, keepdims=True)
                others = std.sum(1, keepdims=True) - std
                std = np.where(partly_known, np.minimum(std, others), std)
            results = {"mean": mean, "std": std}
            if level is not None:
                half_width = self._errors.size.half_width(level) * results["std"]
                results["low"] = np.minimum(np.maximum(mean - half_width, labels.lowest), mean)
                results["high"] = np.maximum(np.minimum(mean + half_width, labels.highest), mean)
        shape = source.shape if self._targets.is_vector else (*source.shape, -1)
        return found | {name: values.reshape(shape) for name, values in results.items()}

    def predict(
        self,
        X: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        weight_prior: Prior | None = None,
        return_std: bool = False,
    ) -> Any:
        """Return the composition, in the units and columns of y. A spectrum that is all NaN gives NaN.

        Args:
            X: n x M spectra, or an image ... x M, which gives maps ... x C. It may be memory-mapped.
            weights: Any values that are already known, NaN elsewhere. They come back unchanged.
            conditions: Any logged conditions, NaN elsewhere.
            groups: n labels. Rows of one group are scans of one sample, and each gets their pooled result.
            weight_prior: What you know besides the spectrum: a torch or Pyro distribution over a row of y,
                in its units, for all rows or with a batch of n. One on the simplex, such as a Dirichlet, is
                over the parts of a whole as fractions. The result is then the posterior mean.
            return_std: Whether to return calibrated standard deviations too.
        """
        found = self._estimate(X, conditions, weights, groups, weight_prior)
        return (found["mean"], found["std"]) if return_std else found["mean"]

    def predict_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        *,
        weights: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        weight_prior: Prior | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends, shaped like ``predict``'s result and cut to the possible values.

        The other arguments are those of ``predict``.
        """
        found = self._estimate(X, conditions, weights, groups, weight_prior, self._checked_level(level))
        return found["low"], found["high"]

    def _checked_level(self, level: float) -> float:
        size = self._errors.size
        if not size.supports(probability("level", level)):
            counted = "labelled rows" if size.count == size.num_rows else "distinct labelled samples"
            warnings.warn(
                f"{size.count} {counted} are too few to calibrate a {100 * level:g}% interval, "
                f"which needs {np.ceil(round(level / (1 - level), 6)):.0f}. Its width assumes normal errors.",
                stacklevel=3,
            )
        return level

    def diagnose(self, X: ArrayLike, *, conditions: ArrayLike | None = None) -> pd.DataFrame:
        """Return a line for each spectrum, or for each pixel in reading order.

        ``q`` is the residual's size, 1 being typical, and ``t2`` says how unusual the conditions are. Each
        has a limit from held-out training rows. ``extrapolation`` is how far the composition lies outside
        the calibrated range, as a share of that range. ``outlier`` is true past either limit, past an
        extrapolation of 0.1, or if the spectrum is empty.
        """
        return self._outliers(X, self._estimate(X, conditions))

    def _outliers(self, X: ArrayLike, found: Arrays) -> pd.DataFrame:
        table = self._diagnosis(X, found, extrapolation=found["extrapolation"])
        return table.assign(outlier=table["outlier"] | (table["extrapolation"] > EXTRAPOLATION_LIMIT))

    def assess(
        self,
        X: ArrayLike,
        level: float = 0.95,
        *,
        conditions: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Assessment:
        """Return ``mean``, ``std``, ``low``, ``high`` and ``diagnosis`` in one pass over the spectra."""
        found = self._estimate(X, conditions, groups=groups, level=self._checked_level(level))
        return Assessment(found["mean"], found["std"], found["low"], found["high"], self._outliers(X, found))

    def likelihood(
        self, X: ArrayLike, groups: ArrayLike | None = None, *, conditions: ArrayLike | None = None
    ) -> SpectraLikelihood:
        """Return new spectra as a likelihood of their values in y's units, to ``observe`` in a Pyro model.

        Args:
            X: n x M spectra.
            groups: n labels that mark scans of one sample, which share most of their error.
            conditions: Any logged conditions, NaN elsewhere.
        """
        source = self._source(X)
        labels = self._targets.labels
        replicates = source.groups(aligned_rows("groups", groups, X))
        found = self._read(X, source, conditions)
        evidence = Evidence.of(self._errors, found["weights"], found["std"]).with_total(exactly=False)
        in_units = evidence.in_units(labels.offset, labels.unit)
        return SpectraLikelihood(
            in_units, self._errors.sharing.in_units(labels.unit), replicates, labels.total
        )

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
        cannot be known, so the intervals stay as wide as the shift had made them.

        Args:
            spectra: n x M, a handful of varied samples measured under the new circumstances. At least 2.
            values: Their reference values, laid out like y, NaN where unknown. Five samples are a good start.
            groups: n labels that mark replicates. By default, rows of the same composition are replicates.
            conditions: Any logged conditions, NaN elsewhere.
        """
        state = self.state_
        labels = self._targets.labels
        source = self._source(spectra)
        known = source.per_row("values", aligned_rows("values", values, spectra), self._targets.names)
        labels.check_known(known, "values")
        prepared = state.channels.prepare(source.read(slice(0, len(source))), state.calibration.seen)
        weights = labels.encode(labels.with_remainders(known))
        replicates = source.groups(aligned_rows("groups", groups, spectra))
        logged = self._logged(spectra, source, conditions)
        calibration = adapted(state.calibration, prepared, Known(weights, logged), replicates)
        moved = copy.copy(self)
        moved.adopt_state(replace(state, calibration=calibration), copy.deepcopy(self.notes_))
        return moved

    def wavelength_importance(self) -> np.ndarray:
        """Return how much each channel in range matters to each component, C x channels.

        It is the change in the prediction when the channel alone moves by its standard deviation over the
        training spectra, after preprocessing. As with PLS's VIP, each row's squares average 1, so a channel
        above 1 matters more than the typical one. A channel may matter by correcting for an interferent.
        """
        state = self.state_
        return wavelength_importance(state.calibration, state.posteriors[0].model.spectra.cpu().numpy())

    def pure_signals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance (C x channels in range) of each signal, averaged over the conditions.

        For parts of a whole it is the spectrum of the pure component. For other amounts it is the change
        in the spectrum for each unit of that amount.
        """
        return signals.of_components(self.state_)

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
