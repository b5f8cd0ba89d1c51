"""One fitted model of an estimator's average."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_wsgplvm.estimators.readers import Reader, Reading, make_reader
from pyro_wsgplvm.inference.gaussian import Gaussian
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.inference.residuals import ResidualCovariance

GOOD_MISFIT = 2.0  # times the typical one
PRIOR_WIDENING = 4.0  # of the labelled compositions' covariance, to leave room for new ones


class Design(NamedTuple):
    """A model's size and form.

    A ``tied`` model's latent kernel also sees the weights, as known conditions. Components that
    interact are then described by the composition itself, which leaves the latents to the rest.
    """

    latent_dim: int
    tied: bool
    smooth: bool


def tied_columns(weights: np.ndarray) -> np.ndarray:
    """Of two fractions, the second says nothing more."""
    return weights[:, :1] if weights.shape[1] == 2 else weights


def composition_prior(weights: Tensor) -> Gaussian:
    """A normal around the labelled rows' n x C weights. It steadies what a spectrum hardly determines."""
    centred = weights - weights.mean(0)
    return Gaussian.of_moments(weights.mean(0), PRIOR_WIDENING * centred.T @ centred / len(weights))


@dataclass(frozen=True)
class Member:
    """A fitted model, with the covariance and the share of the average that cross-validation gave it."""

    design: Design
    posterior: Posterior
    covariance: ResidualCovariance
    composition: Gaussian | None
    share: float
    typical_misfit: float  # out of fold
    sharpness: float = 1.0  # turns a classifier's log evidence into calibrated logits

    @cached_property
    def _reader(self) -> Reader:
        model = self.posterior.model
        ties = tied_columns(np.empty((0, model.weights.shape[1]))).shape[1] * self.design.tied
        solver = self.posterior._solver.with_covariance(self.covariance, GOOD_MISFIT * self.typical_misfit)
        return make_reader(model, [solver], model.conditions.shape[1] - ties, self.composition)

    def read(self, spectra: np.ndarray, weights: np.ndarray, conditions: np.ndarray) -> Reading:
        return self._reader.read(torch.from_numpy(spectra).to(self.covariance.factor), weights, conditions)[0]
