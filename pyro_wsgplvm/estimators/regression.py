"""What a fitted regressor does with new spectra. Only priors and the pure signals import torch."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pyro_wsgplvm.arrays import ArrayLike, aligned_columns, aligned_rows, probability
from pyro_wsgplvm.estimators import merit
from pyro_wsgplvm.estimators.fitted import FittedEstimator
from pyro_wsgplvm.estimators.state import Targets
from pyro_wsgplvm.folds import replicate_groups, shared_by_replicates
from pyro_wsgplvm.predict.errors import WeightErrors
from pyro_wsgplvm.predict.importance import wavelength_importance
from pyro_wsgplvm.predict.results import Estimate, MixturePrediction
from pyro_wsgplvm.predict.specifications import probability_within

if TYPE_CHECKING:
    from pyro_wsgplvm.inference.priors.likelihood import SpectraLikelihood
    from pyro_wsgplvm.model.wsgplvm import Prior


class Assessment(NamedTuple):
    """The results of ``predict``, ``predict_interval`` and ``diagnose``, from one reading of the spectra."""

    mean: np.ndarray
    std: np.ndarray
    low: np.ndarray
    high: np.ndarray
    diagnosis: pd.DataFrame


class FittedRegressor(FittedEstimator):
    """The methods of ``WSGPLVMRegressor`` that need no fitting."""

    @property
    def _targets(self) -> Targets:
        return self.state_.targets

    @property
    def _errors(self) -> WeightErrors:
        return self.state_.predictor.errors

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
        others it is how much the row's error counted in those choices, which is less for odd spectra.

        The same rows chose the ensemble weights, so these errors are smaller than new ones. ``c_std`` allows
        for that.
        """
        held_out = self._targets.cross_validation
        if held_out is None:
            raise AttributeError(
                "This model was stored without its cross-validation. Fit it again to get it."
            )
        return held_out.table(self.components_, self._targets.labels.nearest(held_out.predicted))

    def _estimate(
        self,
        X: ArrayLike,
        conditions: ArrayLike | None,
        weights: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        weight_prior: "Prior | None" = None,
        level: float | None = None,
    ) -> tuple[MixturePrediction, Estimate]:
        """Return the predictor's own result, and the estimate in y's units and shape."""
        source = self._source(X)
        labels = self._targets.labels
        known = source.per_row("weights", aligned_rows("weights", weights, X), self._targets.names)
        replicates = source.groups(aligned_rows("groups", groups, X))
        if weights is not None:
            known = shared_by_replicates(known, replicates)
            labels.check_known(known)
        # Under a prior, known weights enter with it, so that the errors are the ones that were measured.
        given = None if weights is None or weight_prior is not None else labels.encode(known)
        found = self._predict(X, source, conditions, given)
        if replicates is not None:
            found = self.state_.predictor.pooled(found, replicates)

        if weight_prior is None:
            estimate = self._in_units(found, known, level)
        else:
            from pyro_wsgplvm.estimators.priors import under_prior

            estimate = under_prior(self._errors, labels, found, known, weight_prior, level)
        shape = source.shape if self._targets.is_vector else (*source.shape, -1)
        return found, Estimate(*(values.reshape(shape) for values in estimate if values is not None))

    def _in_units(self, found: MixturePrediction, known: np.ndarray, level: float | None) -> Estimate:
        """Return the nearest possible values that keep the n x C ``known`` ones, with their errors."""
        labels = self._targets.labels
        mean = labels.decode(found.weights, known)
        std = np.where(np.isnan(known), labels.unit * found.std, 0)
        if labels.total is not None and self._errors.parts_bound_each_other:
            partly_known = ~np.isnan(known).all(1, keepdims=True)
            others = std.sum(1, keepdims=True) - std
            std = np.where(partly_known, np.minimum(std, others), std)
        if level is None:
            return Estimate(mean, std)
        half_width = self._errors.width.half(level) * std
        low = np.minimum(np.maximum(mean - half_width, labels.lowest), mean)
        high = np.maximum(np.minimum(mean + half_width, labels.highest), mean)
        return Estimate(mean, std, low, high)

    def predict(
        self,
        X: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        weight_prior: "Prior | None" = None,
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
        _, estimate = self._estimate(X, conditions, weights, groups, weight_prior)
        return (estimate.mean, estimate.std) if return_std else estimate.mean

    def predict_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        *,
        weights: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        weight_prior: "Prior | None" = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends, shaped like ``predict``'s result and cut to the possible values.

        The other arguments are those of ``predict``.
        """
        _, estimate = self._estimate(X, conditions, weights, groups, weight_prior, self._checked_level(level))
        return estimate.interval

    def _checked_level(self, level: float) -> float:
        width = self._errors.width
        if not width.supports(probability("level", level)):
            counted = "labelled rows" if width.num_errors == width.num_rows else "distinct labelled samples"
            warnings.warn(
                f"{width.num_errors} {counted} are too few to calibrate a {100 * level:g}% interval, "
                f"which needs {np.ceil(round(level / (1 - level), 6)):.0f}. Its width assumes normal errors.",
                stacklevel=3,
            )
        return level

    def probability_within(
        self,
        X: ArrayLike,
        low: Any = None,
        high: Any = None,
        *,
        weights: ArrayLike | None = None,
        conditions: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> np.ndarray:
        """Return the probability that each value lies within its limits, shaped like ``predict``'s result.

        It is the inverse of ``predict_interval``: the ends of a 95% interval give 0.95. What an interval
        loses by being cut to the possible values counts as lying at that bound. Check ``diagnose`` too, since
        an outlier's probability is no better than its interval.

        Args:
            X: The spectra.
            low: The lower limits, in y's units: one number, one for each component, a mapping from some of
                the components' names, or one for each prediction. None or NaN is no limit.
            high: The upper limits, likewise.
            weights: As for ``predict``.
            conditions: As for ``predict``.
            groups: As for ``predict``.
        """
        _, estimate = self._estimate(X, conditions, weights, groups)
        low = self._limits("low", low, estimate.mean.shape, -np.inf)
        high = self._limits("high", high, estimate.mean.shape, np.inf)
        if (reverse := low > high).any():
            raise ValueError(
                f"low is {low[reverse][0]:g}, which is above high, {high[reverse][0]:g}. Swap them."
            )
        labels = self._targets.labels
        impossible = (high < labels.lowest) | (low > labels.highest)
        low = np.where(low <= labels.lowest, -np.inf, low)
        high = np.where(high >= labels.highest, np.inf, high)
        within = probability_within(estimate.mean, estimate.std, self._errors.width, low, high)
        return within * ~impossible

    def _limits(self, name: str, limits: Any, shape: tuple[int, ...], default: float) -> np.ndarray:
        """Return a limit for each prediction, with the ``default`` where there is none."""
        names = self.components_
        if isinstance(limits, pd.Series) and not self._targets.is_vector:
            limits = limits.to_dict()
        if isinstance(limits, Mapping):
            if unknown := [key for key in limits if key not in names]:
                raise ValueError(f"{name} names {unknown[0]!r}, but the components are {names}.")
            limits = [limits.get(key) for key in names]
        values = np.asarray(aligned_columns(name, limits, names), dtype=float)
        try:
            return np.broadcast_to(np.where(np.isnan(values), default, values), shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {values.shape}. Give one number, one for each of the {len(names)} "
                f"components, or {shape}."
            ) from None

    def figures_of_merit(
        self,
        X: ArrayLike | None = None,
        y: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        *,
        conditions: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Return a line for each component, in y's units: from the cross-validation, or from new samples.

        - ``samples``: how many distinct ones were scored. Rows that the fit left out are not.
        - ``RMSECV`` and ``SECV``, or on new samples ``RMSEP`` and ``SEP``: the errors' root mean square and
          their standard deviation. An error is predicted minus known.
        - ``bias``, and the ``slope`` of predicted against known. ``bias_p`` and ``slope_p`` are the p-values
          of their t-tests against 0 and 1.
        - ``RPD``, the known values' standard deviation over SECV or SEP, and ``R2``.
        - ``expected_RMSEP``: the RMSECV, widened as the intervals are, since the same rows made the choices.
        - ``sensitivity``: the preprocessed signal for each unit, 1 over the regression vector's length.
        - ``decision_limit``: 5% of the blanks are predicted above it. ``LOD``: the amount that is predicted
          above it 95% of the time. ``LOQ``: the amount that moves a prediction by ten standard deviations of
          a blank. They are extrapolations unless some samples hold about that little.

        Args:
            X: n x M spectra that the model has not learned from.
            y: Their reference values, laid out like the fitted ones, NaN where unknown.
            groups: n labels that mark replicates. By default, rows of the same composition are replicates.
            conditions: Any logged conditions, NaN elsewhere.
        """
        state = self.state_
        labels = self._targets.labels
        if X is None and y is None and groups is None and conditions is None:
            scored = merit.of_cross_validation(state)
            names = {"rmse": "RMSECV", "sep": "SECV"}
        elif X is None or y is None:
            raise ValueError("Give both X and y of new samples, or nothing for the cross-validated figures.")
        else:
            source = self._source(X)
            known = source.per_row("y", aligned_rows("y", y, X), self._targets.names)
            replicates = source.groups(aligned_rows("groups", groups, X))
            predicted = labels.in_units(self._predict(X, source, conditions).weights)
            replicates = replicate_groups(known) if replicates is None else replicates
            scored = merit.Scored(predicted, known, replicates, np.ones(known.shape[1]))
            names = {"rmse": "RMSEP", "sep": "SEP"}
        table = merit.table(state, scored).rename(columns=names | {"rpd": "RPD", "r2": "R2"})
        return table if X is None else table.drop(columns="expected_RMSEP")

    def diagnose(self, X: ArrayLike, *, conditions: ArrayLike | None = None) -> pd.DataFrame:
        """Return a line for each spectrum, or for each pixel in reading order.

        ``q`` is the residual's size, 1 being typical, and ``t2`` says how unusual the conditions are. Each
        has a limit from held-out training rows. ``extrapolation`` is how far the composition lies outside
        the calibrated range, as a share of that range. ``outlier`` is true past either limit, past an
        extrapolation of 0.1, or if the spectrum is empty.
        """
        return self._outliers(X, self._predict(X, self._source(X), conditions))

    def _outliers(self, X: ArrayLike, found: MixturePrediction) -> pd.DataFrame:
        table = self._diagnosis(X, found, extrapolation=found.extrapolation)
        table["outlier"] |= found.extrapolation > self._errors.calibrated.limit
        return table

    def assess(
        self,
        X: ArrayLike,
        level: float = 0.95,
        *,
        conditions: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Assessment:
        """Return ``mean``, ``std``, ``low``, ``high`` and ``diagnosis`` in one pass over the spectra."""
        found, estimate = self._estimate(X, conditions, groups=groups, level=self._checked_level(level))
        return Assessment(estimate.mean, estimate.std, *estimate.interval, self._outliers(X, found))

    def likelihood(
        self, X: ArrayLike, groups: ArrayLike | None = None, *, conditions: ArrayLike | None = None
    ) -> "SpectraLikelihood":
        """Return new spectra as a likelihood of their values in y's units, to ``observe`` in a Pyro model.

        Args:
            X: n x M spectra.
            groups: n labels that mark scans of one sample, which share most of their error.
            conditions: Any logged conditions, NaN elsewhere.
        """
        from pyro_wsgplvm.inference.priors.evidence import Evidence
        from pyro_wsgplvm.inference.priors.likelihood import SpectraLikelihood

        source = self._source(X)
        labels = self._targets.labels
        replicates = source.groups(aligned_rows("groups", groups, X))
        found = self._predict(X, source, conditions)
        evidence = Evidence.of(self._errors, found.weights, found.std).with_total(exactly=False)
        in_units = evidence.in_units(labels.offset, labels.unit)
        return SpectraLikelihood(
            in_units, self._errors.sharing.in_units(labels.unit), replicates, labels.total
        )

    def wavelength_importance(self) -> np.ndarray:
        """Return how much each channel in range matters to each component, C x channels.

        It is the change in the prediction when the channel alone moves by its standard deviation over the
        training spectra, after preprocessing. As with PLS's VIP, each row's squares average 1, so a channel
        above 1 matters more than the typical one. A channel may matter by correcting for an interferent.
        """
        state = self.state_
        seen = state.predictor.seen
        importance = wavelength_importance(state.predictor, state.rows.spectra[:, seen])
        whole = np.zeros((len(self.components_), len(seen)))
        whole[:, seen] = importance[: len(whole)] / seen.mean() ** 0.5
        return whole

    def pure_signals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance (C x channels in range) of each signal, averaged over the conditions.

        For parts of a whole it is the spectrum of the pure component. For other amounts it is the change
        in the spectrum for each unit of that amount.
        """
        from pyro_wsgplvm.estimators import signals

        return signals.of_components(self.state_)
