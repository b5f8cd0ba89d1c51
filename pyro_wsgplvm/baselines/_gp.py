"""Gaussian process regression from spectra to weights."""

import warnings

from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from ._base import Array, InverseRegressor, Seed, overall_spread, random_generator, require_at_least


class GPRegression(InverseRegressor):
    """An exact GP on whole spectra, with a scaled RBF kernel plus white noise that all weights share.

    Args:
        restarts: The number of starts. The one with the highest marginal likelihood is kept.
        random_state: Seeds the starts after the first: a number, a `RandomState` or None.

    Attributes:
        kernel_: The fitted kernel, for spectra and weights scaled to unit spread.
        total_: What every training row adds up to, or None. Predictions add up to it too.
    """

    def __init__(self, *, restarts: int = 3, random_state: Seed = 0) -> None:
        self.restarts = restarts
        self.random_state = random_state

    def _fit(self, spectra: Array, weights: Array, groups: NDArray | None) -> None:
        require_at_least(1, restarts=self.restarts)
        self._unit = overall_spread(spectra)
        self._model = GaussianProcessRegressor(
            ConstantKernel(1.0, (1e-2, 1e6)) * RBF(2.0, (1e-2, 1e4)) + WhiteKernel(1e-2, (1e-8, 1e1)),
            normalize_y=True,
            n_restarts_optimizer=self.restarts - 1,
            random_state=random_generator(self.random_state),
        )
        with warnings.catch_warnings():
            # A nearly linear relation drives the variance and the lengthscale to their bounds, harmlessly.
            warnings.simplefilter("ignore", ConvergenceWarning)
            self._model.fit(spectra / self._unit, weights)
        self.kernel_ = self._model.kernel_

    def _moments(self, spectra: Array) -> tuple[Array, Array]:
        mean, std = self._model.predict(spectra / self._unit, return_std=True)
        return mean.reshape(len(spectra), -1), std.reshape(len(spectra), -1)
