"""Gaussian process regression of the weights on preprocessed spectra.

This member of the ensemble is not the paper's model: it has no pure signals and no latents. It holds the
variety of hundreds of unlike samples, which a few latents cannot. Shapes: Z inducing spectra, B channels in
use, L leading principal components.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyro_wsgplvm.predict.gaussian import TINY
from pyro_wsgplvm.predict.noise import Batch, Whitening, squared_distances, squared_lengths


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """A filter, then perhaps a weighted range of channels, then perhaps normalisation to unit length."""

    whitening: Whitening
    first: int = 0  # the range's first channel
    channel_weights: np.ndarray | None = None  # B; None is all channels alike
    normalised: bool = False

    def apply(self, batch: Batch) -> np.ndarray:
        """Return the preprocessed spectra, n x B."""
        values = self._weighted(batch)
        if self.normalised:
            return values / np.sqrt(squared_lengths(values) + TINY)[:, None]
        return values

    def _weighted(self, batch: Batch) -> np.ndarray:
        if (
            self.channel_weights is None
        ):  # distances are the same in the cosine basis, which spares a transform
            return batch.mapped(self.whitening)
        channels = slice(self.first, self.first + len(self.channel_weights))
        return batch.filtered(self.whitening)[:, channels] * self.channel_weights

    def adjoint(self, coefficients: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """Turn slopes in the preprocessed channels (T x B) into the measured ones', at a spectrum."""
        if self.normalised:
            values = self._weighted(Batch(spectrum[None]))[0]
            length = np.sqrt(values @ values + TINY)
            coefficients = (coefficients - np.outer(coefficients @ values, values) / length**2) / length
        if self.channel_weights is None:
            return self.whitening.adjoint(coefficients)
        after = len(spectrum) - self.first - len(self.channel_weights)
        whole = np.pad(coefficients * self.channel_weights, ((0, 0), (self.first, after)))
        return self.whitening.filter_adjoint(whole)


@dataclass(frozen=True)
class Kernel:
    """An RBF kernel on spectra whose leading principal components are scaled down."""

    damping: np.ndarray  # L or none, the part of each component's squared distance that is taken away
    squared_lengthscale: float

    def exponent(self, distances: np.ndarray, scores: np.ndarray, inducing_scores: np.ndarray) -> np.ndarray:
        """From n x Z squared distances, and both sides' principal component scores."""
        if self.damping.any():
            root = np.sqrt(self.damping)
            distances = distances - squared_distances(scores * root, inducing_scores * root)
        return distances * (-0.5 / self.squared_lengthscale)

    def __call__(self, distances: np.ndarray, scores: np.ndarray, inducing_scores: np.ndarray) -> np.ndarray:
        """Return the kernel less 1, which keeps its digits at the long lengthscales where it is linear."""
        return np.expm1(self.exponent(distances, scores, inducing_scores))


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """weights = offset + kernel(spectrum, inducing spectra) @ coefficients."""

    kernel: Kernel
    coefficients: np.ndarray  # Z x C
    offset: np.ndarray  # C
    ensemble_weights: np.ndarray  # C; they sum to 1 over all the processes of a ``Regression``


@dataclass(frozen=True, eq=False)
class Processes:
    """The processes that share one preprocessing."""

    preprocessing: Preprocessing
    axes: np.ndarray  # B x L principal axes
    processes: list[GaussianProcess]


@dataclass(frozen=True, eq=False)
class Regression:
    """An average of Gaussian processes, which are the submodels of this member."""

    inducing: np.ndarray  # Z x M, labelled spectra
    groups: list[Processes]
    ensemble_weights: np.ndarray  # C, beside those of the other members

    @cached_property
    def submodel_weights(self) -> np.ndarray:
        """The processes' ensemble weights, E x C."""
        return np.array([own.ensemble_weights for group in self.groups for own in group.processes])

    @cached_property
    def _preprocessed(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each group, the inducing spectra's centre (B) and their offsets from it (Z x B)."""
        batch = Batch(self.inducing)
        spectra = (group.preprocessing.apply(batch) for group in self.groups)
        return [(own.mean(0), own - own.mean(0)) for own in spectra]

    @cached_property
    def _summaries(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each group, the inducing spectra's squared lengths (Z) and their scores (Z x L)."""
        pairs = zip(self.groups, self._preprocessed, strict=True)
        return [(squared_lengths(inducing), inducing @ group.axes) for group, (_, inducing) in pairs]

    def predict(self, batch: Batch) -> np.ndarray:
        """Return each process's weights for n complete spectra, E x n x C."""
        answers = []
        for number, group in enumerate(self.groups):
            centre, inducing = self._preprocessed[number]
            lengths, inducing_scores = self._summaries[number]
            spectra = group.preprocessing.apply(batch) - centre
            distances = squared_lengths(spectra)[:, None] + lengths - 2 * (spectra @ inducing.T)
            scores = spectra @ group.axes
            for own in group.processes:
                answers.append(own.offset + own.kernel(distances, scores, inducing_scores) @ own.coefficients)
        return np.array(answers)

    def average(self, answers: np.ndarray) -> np.ndarray:
        """Return the weighted mean (n x C) of the processes' E x n x C answers."""
        return (self.submodel_weights[:, None] * answers).sum(0)

    def responses(self) -> np.ndarray:
        """Return how each process's weights change with each channel, at the mean spectrum: E x C x M."""
        slopes = []
        for number, group in enumerate(self.groups):
            inducing = self._preprocessed[number][1]
            lengths, scores = self._summaries[number]
            for own in group.processes:
                kernel = own.kernel
                values = np.exp(kernel.exponent(lengths[None], 0 * scores[:1], scores))
                pull = (own.coefficients.T * values) @ inducing / kernel.squared_lengthscale
                if kernel.damping.any():
                    pull -= (pull @ group.axes * kernel.damping) @ group.axes.T
                slopes.append(group.preprocessing.adjoint(pull, self.inducing.mean(0)))
        return np.array(slopes)
