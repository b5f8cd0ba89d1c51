"""A row's unknowns v, and the features z(v) = r (x) phi(h) in which its spectrum is linear.

v holds the C weights and then the latent kernel's inputs: A latents, K standardised conditions and, in a
model with interactions, the first T weights again, standardised. It has P entries, and z has D = C F.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyro_wsgplvm.predict.features import Features, RBFFeatures
from pyro_wsgplvm.predict.gaussian import Gaussian


@dataclass(frozen=True)
class Scale:
    """The centres and spreads by which some inputs of the kernel are standardised."""

    centre: np.ndarray
    spread: np.ndarray

    def __len__(self) -> int:
        return len(self.centre)

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """Standardise the leading columns of ``values``, one for each centre."""
        return (values[..., : len(self)] - self.centre) / self.spread


NO_INPUTS = Scale(np.zeros(0), np.ones(0))


@dataclass(frozen=True, eq=False)
class RowSpace:
    """The unknowns of a row under one fitted model."""

    features: Features
    anchors: np.ndarray  # v of fitted rows, from which searches start
    conditions: Scale
    interactions: Scale
    latent_ridge: float = (
        0.05  # of the prior's variance; keeps T^2 finite along latents that are switched off
    )

    @classmethod
    def linear(cls, weights: np.ndarray) -> "RowSpace":
        """The space of a model without latents, in which z is the weights. ``weights`` is N x C."""
        return cls(RBFFeatures.fixed(), weights, NO_INPUTS, NO_INPUTS)

    def with_anchors(self, anchors: np.ndarray) -> "RowSpace":
        """Return the same space with other starts."""
        return replace(self, anchors=anchors)

    @property
    def is_linear(self) -> bool:
        """Whether the spectrum is linear in v, so that one step solves a row."""
        return not self.features.num_inputs

    @cached_property
    def num_components(self) -> int:
        """C."""
        return self.anchors.shape[1] - self.features.num_inputs

    @cached_property
    def latent_dim(self) -> int:
        """A."""
        return self.features.num_inputs - len(self.conditions) - len(self.interactions)

    @property
    def num_free_inputs(self) -> int:
        """A + K: the kernel's inputs that the weights do not determine."""
        return self.latent_dim + len(self.conditions)

    def with_interactions(self, values: np.ndarray) -> np.ndarray:
        """Complete ... x (C + A + K) values to v."""
        return np.concatenate([values, self.interactions.standardise(values)], -1)

    def prior(self, weights: Gaussian, latents: Gaussian | None = None) -> Gaussian:
        """Return the prior of v, from those of the weights and the latents (None: standard normal)."""
        latents = Gaussian.standard(self.latent_dim) if latents is None else latents
        return self.tied(weights.beside(latents).beside(Gaussian.standard(len(self.conditions))))

    def tied(self, free: Gaussian) -> Gaussian:
        """Complete a distribution over the first C + A + K entries to one over v."""
        copies = free.factor[:, : len(self.interactions)] / self.interactions.spread[:, None]
        return Gaussian(self.with_interactions(free.mean), np.concatenate([free.factor, copies], 1))

    def known(self, weights: np.ndarray, conditions: np.ndarray) -> np.ndarray:
        """Lay out known weights (n x C) and conditions (in their own units) as n x P, NaN elsewhere."""
        values = np.full((len(weights), self.anchors.shape[1]), np.nan)
        first = self.num_components + self.latent_dim
        values[:, : self.num_components] = weights
        values[:, first : first + len(self.conditions)] = self.conditions.standardise(conditions)
        return values

    def design(self, values: np.ndarray) -> np.ndarray:
        """Map v (n x P) to z (n x D)."""
        weights, inputs = np.hsplit(values, [self.num_components])
        features = self.features(inputs, np.zeros((1, 0, inputs.shape[1])))[:, 0]
        return (weights[:, :, None] * features).reshape(len(values), -1)

    @cached_property
    def anchor_designs(self) -> np.ndarray:
        """z of each anchor."""
        return self.design(self.anchors)

    def anchors_like(self, weights: np.ndarray) -> np.ndarray | None:
        """Return the positions of the anchors of one class or pattern of presence, if there are any."""
        alike = (np.abs(self.anchors[:, : self.num_components] - weights) < 0.5).all(1)
        return np.flatnonzero(alike) if alike.any() else None

    def hotelling(self, values: np.ndarray) -> np.ndarray:
        """Return T^2 (n): the squared Mahalanobis distance of v's free inputs from the anchors'."""
        centre, precision = self._input_moments
        offsets = values[:, self.num_components : self.num_components + len(centre)] - centre
        return ((offsets @ precision) * offsets).sum(1)

    @cached_property
    def _input_moments(self) -> tuple[np.ndarray, np.ndarray]:
        inputs = self.anchors[:, self.num_components :][:, : self.num_free_inputs]
        centred = inputs - inputs.mean(0)
        covariance = centred.T @ centred / len(inputs) + self.latent_ridge * np.eye(inputs.shape[1])
        return inputs.mean(0), np.linalg.inv(covariance)
