"""The inverse linear model of coregionalisation: a multi-output GP on the spectra's principal components."""

from collections.abc import Callable, Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.decomposition import PCA

from ._base import (
    Array,
    InverseClassifier,
    InverseRegressor,
    Seed,
    overall_spread,
    random_generator,
    require_at_least,
)


class _ILMC:
    """The options, and the search over PCA sizes, that the regressor and the classifier share."""

    def __init__(
        self,
        *,
        pca_sizes: Sequence[int] = (1, 2, 4, 6, 8, 12, 16),
        num_inducing: int = 100,
        max_steps: int = 100,
        random_state: Seed = 0,
    ) -> None:
        self.pca_sizes = pca_sizes
        self.num_inducing = num_inducing
        self.max_steps = max_steps
        self.random_state = random_state

    def _search(self, fit: Callable[..., Any], spectra: Array, targets: NDArray) -> None:
        """Fit a model for each PCA size, and keep the one with the highest ELBO."""
        require_at_least(1, num_inducing=self.num_inducing, max_steps=self.max_steps)
        sizes = self._usable_sizes(spectra)
        self._unit = overall_spread(spectra)
        self._pca = PCA(sizes[-1], svd_solver="full").fit(spectra / self._unit)
        scores = self._pca.transform(spectra / self._unit)
        rng = self._generator()
        inducing_rows = rng.permutation(len(spectra))[: self.num_inducing]
        seed = int(rng.integers(2**31))
        models = {
            size: fit(scores[:, :size], targets, inducing_rows, max_steps=self.max_steps, seed=seed)
            for size in sizes
        }
        self.elbos_ = {size: model.elbo for size, model in models.items()}
        self.pca_size_ = sizes[int(np.nanargmax(list(self.elbos_.values())))]
        self._model = models[self.pca_size_]

    def _generator(self) -> np.random.Generator:
        seed: Any = self.random_state
        if seed is np.random or isinstance(seed, np.random.RandomState):
            seed = random_generator(seed).randint(2**31 - 1)
        return np.random.default_rng(seed)

    def _usable_sizes(self, spectra: Array) -> list[int]:
        if len(self.pca_sizes) == 0 or min(self.pca_sizes) < 1:
            raise ValueError(f"pca_sizes is {self.pca_sizes!r}. Give one or more positive whole numbers.")
        return sorted({min(size, spectra.shape[1], len(spectra) - 1) for size in self.pca_sizes})

    def _scores(self, spectra: Array) -> Array:
        return self._pca.transform(spectra / self._unit)[:, : self.pca_size_]


class ILMCRegressor(_ILMC, InverseRegressor):
    """ILMC for mixtures: the weights are linear mixes of sparse GPs. Needs the `ilmc` extra.

    Args:
        pca_sizes: The numbers of principal components to try.
        num_inducing: The most inducing points. With no more rows than this, the GPs are exact.
        max_steps: The most L-BFGS iterations for each size.
        random_state: Seeds the choice of inducing points: a number, a `RandomState` or None.

    Attributes:
        elbos_: The ELBO of each size that was tried.
        pca_size_: The size with the highest ELBO.
        total_: What every training row adds up to, or None. Predictions add up to it too.
    """

    def _fit(self, spectra: Array, weights: Array, groups: NDArray | None) -> None:
        self._search(_models().GaussianLMC.fit, spectra, weights)

    def _moments(self, spectra: Array) -> tuple[Array, Array]:
        return self._model.moments(self._scores(spectra))


class ILMCClassifier(_ILMC, InverseClassifier):
    """ILMC for classes: a softmax of linear mixes of sparse GPs. Needs the `ilmc` extra.

    Args:
        pca_sizes: The numbers of principal components to try.
        num_inducing: The most inducing points.
        max_steps: The number of gradient steps for each size.
        random_state: Seeds the choice of inducing points and the Monte Carlo draws.

    Attributes:
        elbos_: The ELBO of each size that was tried.
        pca_size_: The size with the highest ELBO.
    """

    def _fit(self, spectra: Array, labels: NDArray[np.intp], groups: NDArray | None) -> None:
        self._search(_models().SoftmaxLMC.fit, spectra, labels)

    def _probabilities(self, spectra: Array) -> Array:
        return self._model.probabilities(self._scores(spectra))


def _models() -> ModuleType:
    """Import the GPyTorch models late: GPyTorch is optional, and torch is slow to load."""
    try:
        import_module("gpytorch")
    except ImportError as error:
        raise ImportError(
            "ILMC needs GPyTorch, which comes with the `ilmc` extra: pip install 'pyro-wsgplvm[ilmc]'"
        ) from error
    return import_module("._lmc", __package__)
