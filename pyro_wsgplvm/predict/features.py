"""The features phi(h) of the latent kernel, in which the pure signals are linear.

Shapes: n rows, Q inputs of the kernel, Z inducing points, F features, X directions.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pyro_wsgplvm.predict.gaussian import transposed


class Features(Protocol):
    """What the solver needs of a kernel."""

    @property
    def num_inputs(self) -> int:
        """Q."""

    def __call__(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return phi, and then its derivative along each direction: n x (1 + X) x kernels x F.

        ``inputs`` is n x Q, and ``directions`` is (1 or n) x X x Q.
        """


@dataclass(frozen=True, eq=False)
class RBFFeatures:
    """One RBF kernel for all components, after a constant feature if the signals have a fixed part."""

    lengthscale: np.ndarray  # Q
    inducing: np.ndarray  # Z x Q
    whitener: np.ndarray  # Z x F; it turns the kernel's correlations with the inducing points into features
    constant: float  # the first feature, or 0 without a fixed part

    @classmethod
    def of(
        cls,
        lengthscale: np.ndarray,
        variance: float,
        inducing: np.ndarray,
        static_variance: float | None,
        jitter: float,
    ) -> "RBFFeatures":
        """From the kernel's parameters. ``jitter`` is relative to the ``variance``."""
        offsets = (inducing[:, None] - inducing) / lengthscale
        correlation = np.exp(-0.5 * np.square(offsets).sum(2)) + jitter * np.eye(len(inducing))
        whitener = variance**0.5 * np.linalg.inv(np.linalg.cholesky(correlation)).T
        if static_variance is None:
            return cls(lengthscale, inducing, whitener, 0.0)
        return cls(lengthscale, inducing, np.pad(whitener, ((0, 0), (1, 0))), static_variance**0.5)

    @classmethod
    def fixed(cls, constant: float = 1.0) -> "RBFFeatures":
        """The one feature of signals that never change."""
        return cls(np.ones(0), np.zeros((0, 0)), np.zeros((0, 1)), constant)

    @property
    def num_inputs(self) -> int:
        return len(self.lengthscale)

    @cached_property
    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        """The inducing points in lengthscales: their centre (Q), and their offsets from it (Q x Z)."""
        points = self.inducing / self.lengthscale
        centre = points.sum(0) / max(len(points), 1)  # keeps the expanded square from cancelling
        return centre, np.ascontiguousarray((points - centre).T)

    def __call__(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        centre, points = self._points
        inputs = inputs / self.lengthscale - centre
        directions = directions / self.lengthscale
        exponent = inputs @ points - 0.5 * np.square(points).sum(0)
        exponent -= 0.5 * np.square(inputs).sum(1, keepdims=True)

        both = np.empty((len(inputs), 1 + directions.shape[1], points.shape[1]))
        both[:, 0] = 1
        along = transposed(inputs[:, None] @ transposed(directions))
        np.subtract(directions @ points, along, out=both[:, 1:])
        both *= np.exp(np.maximum(exponent, -200))[:, None]  # denormal results would be slow

        features = both.reshape(both.shape[0] * both.shape[1], both.shape[2]) @ self.whitener
        features = features.reshape(*both.shape[:2], 1, self.whitener.shape[1])
        features[:, 0, 0, 0] += self.constant
        return features
