"""Partial least squares, sized by cross-validation."""

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, softmax
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GroupKFold, KFold

from ._base import Array, InverseClassifier, InverseRegressor, overall_spread, project, require_at_least

Folds = list[tuple[NDArray, NDArray]]


class PLS(InverseRegressor):
    """PLS regression with the number of components that has the least cross-validated squared error.

    Each weight's predictive standard deviation is its cross-validated root mean square error.

    Args:
        max_components: The most components to try.
        num_folds: The number of folds; fewer are used if there are fewer rows or groups.
        scale: Whether each channel is scaled to unit variance. None lets cross-validation decide.
        random_state: Seeds the shuffling of rows into folds.

    Attributes:
        num_components_: The chosen size.
        scale_: Whether the channels were scaled.
        total_: What every training row adds up to, or None. Predictions add up to it too.
    """

    def __init__(
        self,
        *,
        max_components: int = 20,
        num_folds: int = 5,
        scale: bool | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.max_components = max_components
        self.num_folds = num_folds
        self.scale = scale
        self.random_state = random_state

    def _fit(self, spectra: Array, weights: Array, groups: NDArray | None) -> None:
        folds = _folds(self, spectra, groups)
        trials = {}
        for scale in (False, True) if self.scale is None else (bool(self.scale),):
            held_out = _cross_validate(spectra, weights, folds, self.max_components, scale=scale)
            trials[scale] = np.mean((project(held_out, self.total_) - weights) ** 2, axis=1)
        self.scale_, errors = min(trials.items(), key=lambda trial: trial[1].mean(axis=1).min())
        self.num_components_ = int(errors.mean(axis=1).argmin()) + 1
        self._std = np.sqrt(errors[self.num_components_ - 1])
        self._path = _Path(spectra, weights, self.num_components_, scale=self.scale_)

    def _moments(self, spectra: Array) -> tuple[Array, Array]:
        return self._path.predict(spectra)[-1], np.tile(self._std, (len(spectra), 1))


class PLSDA(InverseClassifier):
    """PLS discriminant analysis: PLS on one-hot classes, where the highest score wins.

    The size has the best cross-validated accuracy, with ties settled by squared error. Probabilities are
    a softmax of the scores, whose sharpness is fitted to the cross-validated ones.

    Args:
        max_components: The most components to try.
        num_folds: The number of folds; fewer are used if there are fewer rows or groups.
        random_state: Seeds the shuffling of rows into folds.

    Attributes:
        num_components_: The chosen size.
    """

    def __init__(self, *, max_components: int = 20, num_folds: int = 5, random_state: int | None = 0) -> None:
        self.max_components = max_components
        self.num_folds = num_folds
        self.random_state = random_state

    def _fit(self, spectra: Array, labels: NDArray[np.intp], groups: NDArray | None) -> None:
        one_hot = np.eye(len(self.classes_))[labels]
        held_out = _cross_validate(spectra, one_hot, _folds(self, spectra, groups), self.max_components)
        mistakes = (held_out.argmax(axis=2) != labels).sum(axis=1)
        errors = np.mean((project(held_out, 1.0) - one_hot) ** 2, axis=(1, 2))
        best = int(np.lexsort((errors, mistakes))[0])
        self.num_components_ = best + 1
        self._sharpness = _fit_sharpness(held_out[best], one_hot)
        self._path = _Path(spectra, one_hot, self.num_components_)

    def _probabilities(self, spectra: Array) -> Array:
        return softmax(self._sharpness * self._path.predict(spectra)[-1], axis=1)


class _Path:
    """PLS models of every size up to K. Components are nested, so one fit serves them all."""

    def __init__(self, spectra: Array, targets: Array, size: int, *, scale: bool = False) -> None:
        self.origin, self.offset = spectra.mean(axis=0), targets.mean(axis=0)
        self.rotations = np.zeros((spectra.shape[1], size))
        self.loadings = np.zeros((size, targets.shape[1]))
        # Components beyond the rank would fit rounding error, so they stay zero.
        usable = min(size, int(np.linalg.matrix_rank(spectra - self.origin, tol=_rounding(spectra))))
        if usable and np.ptp(targets, axis=0).any():
            # scikit-learn's tolerances are absolute, so it gets data of unit size.
            x_unit, y_unit = _channel_units(spectra, scale), overall_spread(targets)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "[yY] residual is constant")
                model = PLSRegression(usable, scale=False).fit(spectra / x_unit, targets / y_unit)
            self.rotations[:, :usable] = model.x_rotations_ / x_unit[:, None]
            self.loadings[:usable] = model.y_loadings_.T * y_unit

    def predict(self, spectra: Array) -> Array:
        """Return K x N x C predictions for N x M spectra, by the models of 1 to K components."""
        scores = (spectra - self.origin) @ self.rotations
        return self.offset + np.einsum("nk,kc->knc", scores, self.loadings).cumsum(axis=0)


def _channel_units(spectra: Array, scale: bool) -> Array:
    """Return M divisors for the channels. A flat channel is not scaled up, which would magnify rounding."""
    spreads = spectra.std(axis=0)
    return np.where(scale & (spreads > _rounding(spectra)), spreads, overall_spread(spectra))


def _rounding(spectra: Array) -> float:
    return 1e-12 * float(np.linalg.norm(spectra))


def _cross_validate(
    spectra: Array, targets: Array, folds: Folds, max_components: int, *, scale: bool = False
) -> Array:
    """Return K x N x C out-of-fold predictions, by the models of 1 to K components."""
    require_at_least(1, max_components=max_components)
    size = min(max_components, spectra.shape[1], len(spectra) - 1)
    held_out = np.empty((size, *targets.shape))
    for train, test in folds:
        held_out[:, test] = _Path(spectra[train], targets[train], size, scale=scale).predict(spectra[test])
    return held_out


def _folds(options: PLS | PLSDA, spectra: Array, groups: NDArray | None) -> Folds:
    require_at_least(2, num_folds=options.num_folds)
    available = len(spectra) if groups is None else len(np.unique(groups))
    if available < 2:
        raise ValueError("groups has one label, so nothing can be held out. Give two or more, or None.")
    splitter = KFold if groups is None else GroupKFold
    # A generator of its own, so that random_state=None leaves NumPy's global one alone.
    shuffler = np.random.RandomState(options.random_state)
    folds = splitter(min(options.num_folds, available), shuffle=True, random_state=shuffler)
    return list(folds.split(spectra, groups=groups))


def _fit_sharpness(scores: Array, one_hot: Array) -> float:
    """Find the factor on N x C scores under which their softmax predicts the classes best."""
    # One row's worth of doubt keeps the factor finite when no row was misclassified.
    targets = (len(one_hot) * one_hot + 1 / one_hot.shape[1]) / (len(one_hot) + 1)

    def loss(sharpness: float) -> float:
        return -float(np.sum(targets * log_softmax(sharpness * scores, axis=1)))

    return float(minimize_scalar(loss, bounds=(0.01, 100), method="bounded").x)
