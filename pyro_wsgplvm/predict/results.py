"""What is known about new rows besides their spectra, and what a predictor says about them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyro_wsgplvm.predict.gaussian import Gaussian


class Known(NamedTuple):
    """What is known about n rows besides their spectra."""

    weights: np.ndarray  # n x C, NaN where unknown
    conditions: np.ndarray  # n x K in their own units, NaN where not logged
    latents: Gaussian | None = None  # their prior; None is standard normal

    @classmethod
    def only(cls, conditions: np.ndarray, num_components: int) -> "Known":
        """Of rows whose weights are all unknown."""
        return cls(np.full((len(conditions), num_components), np.nan), conditions)

    @property
    def is_nothing(self) -> bool:
        """Whether the spectra are all that there is."""
        return bool(self.latents is None and np.isnan(self.weights).all() and np.isnan(self.conditions).all())

    def rows(self, index: np.ndarray) -> "Known":
        """Select some of the rows."""
        latents = None if self.latents is None else self.latents.rows(index)
        return Known(self.weights[index], self.conditions[index], latents)


@dataclass(frozen=True)
class Prediction:
    """How usual n spectra are. Every field of a prediction is NaN for a spectrum that has no channel."""

    q: np.ndarray  # n, the Q residual, which is 1 for a typical cross-validated spectrum
    t2: np.ndarray  # n, Hotelling's T^2 of the latents


@dataclass(frozen=True)
class MixturePrediction(Prediction):
    """The composition of n spectra, in the units of the models' own weights."""

    weights: np.ndarray  # n x T, not cut to the possible values
    std: np.ndarray  # n x T
    extrapolation: np.ndarray  # n, how far the composition lies outside the calibrated range, as a part of it


@dataclass(frozen=True)
class ClassPrediction(Prediction):
    """The classes of n spectra."""

    logits: np.ndarray  # n x C calibrated log likelihoods, without the classes' prior


class Estimate(NamedTuple):
    """Values with their standard deviations, and the ends of their intervals if a level was asked for."""

    mean: np.ndarray
    std: np.ndarray
    low: np.ndarray | None = None
    high: np.ndarray | None = None

    @property
    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """``low`` and ``high``, which must be there."""
        assert self.low is not None and self.high is not None
        return self.low, self.high
