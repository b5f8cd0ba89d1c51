"""Classical least squares, Bayesian as in the paper: the WS-GPLVM without latents."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyro_wsgplvm.estimators.labels import Labels

from ._base import Array, InverseClassifier, InverseRegressor

if TYPE_CHECKING:
    from pyro_wsgplvm.inference.posterior import Posterior


class _WithoutLatents:
    def __init__(self, *, wavelengths: ArrayLike | None = None) -> None:
        self.wavelengths = wavelengths

    def _posterior(self, spectra: Array, weights: Array, *, classes: bool) -> "Posterior":
        # Imported here, so that the other baselines load without torch.
        import pyro.distributions as dist
        import torch

        from pyro_wsgplvm.inference.fitting import fit
        from pyro_wsgplvm.model.wsgplvm import WSGPLVM

        prior = dist.OneHotCategorical(torch.from_numpy(weights.mean(0))) if classes else None
        model = WSGPLVM(spectra, weights, wavelengths=self.wavelengths, latent_dim=0, weight_prior=prior)
        return fit(model, restarts=1, progress=False)


class CLS(_WithoutLatents, InverseRegressor):
    """Fixed pure signals, uniform Dirichlet weights and white noise.

    Args:
        wavelengths: The channels' positions. With them the signals are smooth, which is the paper's CLS-GP.
    """

    def _fit(self, spectra: Array, weights: Array, groups: NDArray | None) -> None:
        self._labels = Labels.of(weights, list(range(weights.shape[1])))
        self.posterior_ = self._posterior(spectra, self._labels.encode(weights), classes=False)

    def _moments(self, spectra: Array) -> tuple[Array, Array]:
        rows, unit = self.posterior_.predict(spectra), self._labels.unit
        return self._labels.decode(rows.weights), unit * rows.weights_std[:, : len(unit)]


class CLSClassifier(_WithoutLatents, InverseClassifier):
    """``CLS`` with one class for each row. It takes the same argument."""

    def _fit(self, spectra: Array, labels: NDArray[np.intp], groups: NDArray | None) -> None:
        self.posterior_ = self._posterior(spectra, np.eye(len(self.classes_))[labels], classes=True)

    def _probabilities(self, spectra: Array) -> Array:
        return self.posterior_.predict(spectra).weights
