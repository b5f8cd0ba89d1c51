"""Partial least squares, sized by cross-validation."""

import warnings
from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.signal import savgol_filter
from scipy.special import softmax
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GroupKFold, KFold

from pyro_wsgplvm.folds import replicate_groups
from pyro_wsgplvm.replicates import merged
from pyro_wsgplvm.temperature import fit_inverse_temperature

from ._base import (
    Array,
    InverseClassifier,
    InverseRegressor,
    Seed,
    overall_spread,
    project,
    random_generator,
    require_at_least,
)

Folds = list[tuple[NDArray, NDArray]]  # the training rows and the test rows of each fold

DERIVATIVE_WINDOW = 11  # channels to which a Savitzky-Golay filter fits its parabola: a usual choice in NIR
ROUNDING_SHARE = 1e-12  # of the spectra's norm: variation below it is rounding error, with room to spare


class _CrossValidated:
    """The folds and the derivatives that PLS and PLS-DA both search."""

    max_components: int
    num_folds: int
    random_state: Seed
    # Defaults for a model that was pickled before these existed.
    derivatives: Sequence[int] = (0,)
    derivative_: int = 0

    def _folds(self, spectra: Array, groups: NDArray | None) -> Folds:
        require_at_least(2, num_folds=self.num_folds)
        identical = replicate_groups(spectra)
        if identical.max() + 1 < len(spectra):
            groups = identical if groups is None else merged(identical, groups)
        available = len(spectra) if groups is None else len(np.unique(groups))
        if available < 2:
            raise ValueError("groups has one label, so nothing can be held out. Give two or more, or None.")
        splitter = KFold if groups is None else GroupKFold
        count = min(self.num_folds, available)
        folds = splitter(count, shuffle=True, random_state=random_generator(self.random_state))
        return list(folds.split(spectra, groups=groups))

    def _usable_derivatives(self, spectra: Array) -> list[int]:
        """Return the orders to try. A parabola needs three channels."""
        orders = np.unique(self.derivatives).tolist()
        if not orders or not set(orders) <= {0, 1, 2}:
            raise ValueError(f"derivatives is {self.derivatives!r}. Give one or more of 0, 1 and 2.")
        if spectra.shape[1] >= 3:
            return orders
        if 0 not in orders:
            raise ValueError(f"X has {spectra.shape[1]} channels, too few for a derivative. Allow 0 too.")
        return [0]

    def _out_of_fold(self, spectra: Array, targets: Array, folds: Folds, *, scale: bool = False) -> Array:
        """Return K x N x C out-of-fold predictions, by the models of 1 to K components."""
        require_at_least(1, max_components=self.max_components)
        size = min(self.max_components, spectra.shape[1], len(spectra) - 1)
        held_out = np.empty((size, *targets.shape))
        for train, test in folds:
            path = _Path(spectra[train], targets[train], size, scale=scale)
            held_out[:, test] = path.predict(spectra[test])
        return held_out


class PLS(_CrossValidated, InverseRegressor):
    """PLS regression with the number of components that has the least cross-validated squared error.

    Each weight's predictive standard deviation is its cross-validated root mean square error. One model
    serves all the weights; fit one for each if they should choose their own sizes.

    Args:
        max_components: The most components to try.
        num_folds: The number of folds; fewer are used if there are fewer rows or groups.
        scale: Whether each channel is scaled to unit variance. None lets cross-validation decide.
        derivatives: The orders that cross-validation chooses among. 0 is the spectrum itself, and 1 and 2
            are Savitzky-Golay derivatives over 11 channels, which must be in the order of their wavelengths.
        random_state: Seeds the shuffling of rows into folds: a number, a `RandomState` or None.

    Attributes:
        num_components_: The chosen size.
        scale_: Whether the channels were scaled.
        derivative_: The chosen order of derivative.
        held_out_: The N x C cross-validated predictions of the training rows, under those choices.
        total_: What every training row adds up to, or None. Predictions add up to it too.

    Example:
        `PLS(derivatives=(0, 1, 2)).fit(spectra, fat)` is tuned as a chemometrician would tune it.
    """

    def __init__(
        self,
        *,
        max_components: int = 20,
        num_folds: int = 5,
        scale: bool | None = None,
        derivatives: Sequence[int] = (0,),
        random_state: Seed = 0,
    ) -> None:
        self.max_components = max_components
        self.num_folds = num_folds
        self.scale = scale
        self.derivatives = derivatives
        self.random_state = random_state

    def _fit(self, spectra: Array, weights: Array, groups: NDArray | None) -> None:
        folds = self._folds(spectra, groups)
        scales = (False, True) if self.scale is None else (bool(self.scale),)
        held_out = {}  # K x N x C for each choice
        for order, scale in product(self._usable_derivatives(spectra), scales):
            predicted = self._out_of_fold(_derivative(spectra, order), weights, folds, scale=scale)
            held_out[order, scale] = project(predicted, self.total_)
        errors = {choice: np.mean((own - weights) ** 2, axis=1) for choice, own in held_out.items()}
        best = min(errors, key=lambda choice: errors[choice].mean(axis=1).min())
        self.derivative_, self.scale_ = best
        self.num_components_ = int(errors[best].mean(axis=1).argmin()) + 1
        self.held_out_ = held_out[best][self.num_components_ - 1]
        self._std = np.sqrt(errors[best][self.num_components_ - 1])
        chosen = _derivative(spectra, self.derivative_)
        self._path = _Path(chosen, weights, self.num_components_, scale=self.scale_)

    def _moments(self, spectra: Array) -> tuple[Array, Array]:
        mean = self._path.predict(_derivative(spectra, self.derivative_))[-1]
        return mean, np.tile(self._std, (len(spectra), 1))


class PLSDA(_CrossValidated, InverseClassifier):
    """PLS discriminant analysis: PLS on one-hot classes, where the highest score wins.

    The size has the best cross-validated accuracy, with ties settled by squared error. Probabilities are
    a softmax of the scores, at a temperature that is fitted to the cross-validated ones.

    Args:
        max_components: The most components to try.
        num_folds: The number of folds; fewer are used if there are fewer rows or groups.
        derivatives: The orders of derivative that cross-validation chooses among, as for `PLS`.
        random_state: Seeds the shuffling of rows into folds: a number, a `RandomState` or None.

    Attributes:
        num_components_: The chosen size.
        derivative_: The chosen order of derivative.
        held_out_: The N x C cross-validated probabilities of the training rows, under those choices.
    """

    def __init__(
        self,
        *,
        max_components: int = 20,
        num_folds: int = 5,
        derivatives: Sequence[int] = (0,),
        random_state: Seed = 0,
    ) -> None:
        self.max_components = max_components
        self.num_folds = num_folds
        self.derivatives = derivatives
        self.random_state = random_state

    def _fit(self, spectra: Array, labels: NDArray[np.intp], groups: NDArray | None) -> None:
        one_hot = np.eye(len(self.classes_))[labels]
        folds = self._folds(spectra, groups)
        scores: dict[tuple[int, int], Array] = {}  # N x C cross-validated, for each order and size
        for order in self._usable_derivatives(spectra):
            held_out = self._out_of_fold(_derivative(spectra, order), one_hot, folds)
            scores |= {(order, size): values for size, values in enumerate(held_out, start=1)}

        def badness(choice: tuple[int, int]) -> tuple[int, float]:
            mistakes = np.sum(scores[choice].argmax(axis=1) != labels)
            return mistakes, float(np.mean((project(scores[choice], 1.0) - one_hot) ** 2))

        best = min(scores, key=badness)
        self.derivative_, self.num_components_ = best
        self._sharpness = fit_inverse_temperature(scores[best], one_hot)[0]
        self.held_out_ = softmax(self._sharpness * scores[best], axis=1)
        self._path = _Path(_derivative(spectra, self.derivative_), one_hot, self.num_components_)

    def _probabilities(self, spectra: Array) -> Array:
        scores = self._path.predict(_derivative(spectra, self.derivative_))[-1]
        return softmax(self._sharpness * scores, axis=1)


class _Path:
    """PLS models of every size up to K. Components are nested, so one fit serves them all."""

    def __init__(self, spectra: Array, targets: Array, size: int, *, scale: bool = False) -> None:
        self.origin = spectra.mean(axis=0)
        self.offset = targets.mean(axis=0)
        self.rotations = np.zeros((spectra.shape[1], size))
        self.loadings = np.zeros((size, targets.shape[1]))
        # Components beyond the rank would fit rounding error, so they stay zero.
        usable = _rank_up_to(size, spectra - self.origin, _rounding(spectra))
        if usable and np.ptp(targets, axis=0).any():
            # scikit-learn's tolerances are absolute, so it gets data of unit size.
            channel_units = _channel_units(spectra, scale)
            target_unit = overall_spread(targets)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "[yY] residual is constant")
                model = PLSRegression(usable, scale=False).fit(spectra / channel_units, targets / target_unit)
            self.rotations[:, :usable] = model.x_rotations_ / channel_units[:, None]
            self.loadings[:usable] = model.y_loadings_.T * target_unit

    def predict(self, spectra: Array) -> Array:
        """Return K x N x C predictions for N x M spectra, by the models of 1 to K components."""
        scores = (spectra - self.origin) @ self.rotations
        return self.offset + np.einsum("nk,kc->knc", scores, self.loadings).cumsum(axis=0)


def _derivative(spectra: Array, order: int) -> Array:
    """Return a Savitzky-Golay derivative of N x M spectra. Order 0 leaves them unsmoothed."""
    if order == 0:
        return spectra
    widest_odd_window = spectra.shape[1] - 1 + spectra.shape[1] % 2
    return savgol_filter(spectra, min(DERIVATIVE_WINDOW, widest_odd_window), polyorder=2, deriv=order)


def _channel_units(spectra: Array, scale: bool) -> Array:
    """Return M divisors for the channels. A constant one is not scaled up, which would magnify rounding."""
    spreads = spectra.std(axis=0)
    return np.where(scale & (spreads > _rounding(spectra)), spreads, overall_spread(spectra))


def _rank_up_to(limit: int, centred: Array, tolerance: float) -> int:
    """Return the rank of N x M centred spectra, or `limit` if that is lower."""
    # A selection of rows has no higher rank than all of them, and nearly always settles it at less cost.
    selection = centred[:: max(1, len(centred) // (2 * limit))]
    if np.linalg.matrix_rank(selection, tol=tolerance) >= limit:
        return limit
    return min(limit, int(np.linalg.matrix_rank(centred, tol=tolerance)))


def _rounding(spectra: Array) -> float:
    return ROUNDING_SHARE * float(np.linalg.norm(spectra))
