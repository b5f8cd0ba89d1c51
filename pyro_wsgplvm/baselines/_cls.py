"""Classical least squares, Bayesian as in the paper: the WS-GPLVM without latents."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyro_wsgplvm.estimators.labels import Labels

from ._base import Array, InverseClassifier, InverseRegressor

if TYPE_CHECKING:
    from pyro_wsgplvm.inference.posterior import Posterior


class _WithoutLatents:
    """The option and the fit that the regressor and the classifier share."""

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
        return fit(model, procedure="staged", restarts=1, progress=False)


class CLS(_WithoutLatents, InverseRegressor):
    """Bayesian classical least squares: fixed pure signals, uniform Dirichlet weights and white noise.

    Args:
        wavelengths: The M channels' positions. With them the signals are smooth: the paper's CLS-GP.

    Attributes:
        posterior_: The fitted model's `Posterior`.
        total_: What every training row adds up to, or None. Predictions add up to it too.
    """

    def _fit(self, spectra: Array, weights: Array, groups: NDArray | None) -> None:
        self._labels = Labels.of(weights, list(range(weights.shape[1])))
        self.posterior_ = self._posterior(spectra, self._labels.encode(weights), classes=False)

    def _moments(self, spectra: Array) -> tuple[Array, Array]:
        rows = self.posterior_.predict(spectra)
        unit = self._labels.unit
        return self._labels.decode(rows.weights), unit * rows.weights_std[:, : len(unit)]


class CLSClassifier(_WithoutLatents, InverseClassifier):
    """Classical least squares for classes: each class has one fixed signal, plus white noise.

    Args:
        wavelengths: The M channels' positions. With them the signals are smooth.

    Attributes:
        posterior_: The fitted model's `Posterior`.
    """

    def _fit(self, spectra: Array, labels: NDArray[np.intp], groups: NDArray | None) -> None:
        self.posterior_ = self._posterior(spectra, np.eye(len(self.classes_))[labels], classes=True)

    def _probabilities(self, spectra: Array) -> Array:
        return self.posterior_.predict(spectra).weights
