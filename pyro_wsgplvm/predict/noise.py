"""The covariance of what a model leaves unexplained in a spectrum.

It is the covariance of the training residuals plus a ridge times a shrinkage target. The target is white,
has a level for each channel, or is coloured, so it is white after a linear map of the spectra. The training
spectra span at most K dimensions of the mapped M channels, and the work is done in those coordinates.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft


@dataclass(frozen=True, eq=False)
class Whitening:
    """Whitens a shrinkage target: divide by each channel's level, then filter in the cosine basis."""

    level: np.ndarray | None = None  # M; None is the same everywhere
    gain: np.ndarray | None = None  # M, by frequency; None is no filter
    damped_axes: np.ndarray | None = None  # R x M, orthonormal: after both, where replicates differ
    damping: np.ndarray | None = None  # R, the factor along each of those

    @cached_property
    def transform_key(self) -> tuple[bytes | None, bool]:
        """Maps with the same key have the same ``transform``."""
        return None if self.level is None else self.level.tobytes(), self.gain is None

    @cached_property
    def key(self) -> tuple[bytes, ...]:
        """Equal for copies, such as those that come back from workers or from a file."""
        return tuple(
            b"" if part is None else part.tobytes() for part in (self.level, self.gain, self.damping)
        )

    def transform(self, spectra: np.ndarray) -> np.ndarray:
        """Apply the part of the map that several may share to n x M spectra."""
        scaled = spectra if self.level is None else spectra / self.level
        return scaled if self.gain is None else fft.dct(scaled, norm="ortho")

    def finish(self, transformed: np.ndarray) -> np.ndarray:
        """Finish what ``transform`` began."""
        return self._damped(transformed if self.gain is None else transformed * self.gain)

    def _damped(self, mapped: np.ndarray, power: float = 1) -> np.ndarray:
        if self.damped_axes is None or self.damping is None:
            return mapped
        return mapped + mapped @ self.damped_axes.T * (self.damping**power - 1) @ self.damped_axes

    def apply(self, spectra: np.ndarray) -> np.ndarray:
        """Map n x M spectra."""
        return self.finish(self.transform(spectra))

    def filter_adjoint(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn coefficients on the filtered channels (n x M) into coefficients on the measured ones."""
        return self.adjoint(coefficients if self.gain is None else fft.dct(coefficients, norm="ortho"))

    def invert(self, mapped: np.ndarray) -> np.ndarray:
        """Return the spectra (n x M) that ``apply`` maps to these."""
        mapped = self._damped(mapped, -1)
        filtered = mapped if self.gain is None else fft.idct(mapped / self.gain, norm="ortho")
        return filtered if self.level is None else filtered * self.level

    def adjoint(self, mapped: np.ndarray) -> np.ndarray:
        """Turn coefficients on the mapped channels (n x M) into coefficients on the measured ones."""
        mapped = self._damped(mapped)
        filtered = mapped if self.gain is None else fft.idct(mapped * self.gain, norm="ortho")
        return filtered if self.level is None else filtered / self.level


@dataclass(frozen=True, eq=False)
class Subspace:
    """Orthonormal axes among the mapped channels, which hold all signals and all residual directions."""

    whitening: Whitening
    axes: np.ndarray  # M x K

    def extended(self, mapped: np.ndarray) -> "Subspace":
        """Return the subspace with further axes, after its own, that hold these mapped spectra too."""
        further = np.linalg.qr(np.hstack([self.axes, mapped.T]))[0][:, self.axes.shape[1] :]
        return Subspace(self.whitening, np.hstack([self.axes, further]))

    @cached_property
    def key(self) -> tuple[bytes, ...]:
        """Equal for copies."""
        return *self.whitening.key, self.axes[:, -1].tobytes(), self.axes[0].tobytes()

    def project(self, mapped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates (n x K) of mapped spectra, and their squared length outside (n)."""
        coordinates = mapped @ self.axes
        if self.axes.shape[0] == self.axes.shape[1]:
            return coordinates, np.zeros(len(mapped))
        return coordinates, np.maximum(squared_lengths(mapped) - squared_lengths(coordinates), 0)


def squared_lengths(vectors: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    return np.einsum("...k,...k->...", vectors, vectors)


def squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Between each of n and each of m points: n x m."""
    centre = others.mean(0)  # keeps the expanded square from cancelling
    points = points - centre
    others = others - centre
    return np.maximum(squared_lengths(points)[:, None] + squared_lengths(others) - 2 * points @ others.T, 0)


@dataclass(frozen=True, eq=False)
class ResidualCovariance:
    """Among the mapped channels: a variance along each of K directions of a subspace, plus ridge I."""

    subspace: Subspace
    directions: np.ndarray  # K x K, orthonormal columns in the subspace's coordinates
    variances: np.ndarray  # K
    ridge: float

    @classmethod
    def of_scatter(cls, subspace: Subspace, scatter: np.ndarray, ridge: float) -> "ResidualCovariance":
        """From the mean outer product (K x K) of residuals, in the subspace's coordinates."""
        variances, directions = np.linalg.eigh(scatter)
        return cls(subspace, directions, variances.clip(0), ridge)

    @property
    def scatter(self) -> np.ndarray:
        """The covariance without its ridge, K x K."""
        return (self.directions * self.variances) @ self.directions.T

    def with_ridge(self, ridge: float) -> "ResidualCovariance":
        """Return a copy that shares the decomposition."""
        return replace(self, ridge=ridge)

    @cached_property
    def whitener(self) -> np.ndarray:
        """K x K. Coordinates times this have standard normal noise."""
        return self.directions / np.sqrt(self.variances + self.ridge)

    def whiten(self, spectra: np.ndarray) -> np.ndarray:
        """Whiten n x M spectra into K + M numbers each: those inside the subspace, then those outside."""
        mapped = self.subspace.whitening.apply(spectra)
        coordinates = mapped @ self.subspace.axes
        outside = mapped - coordinates @ self.subspace.axes.T
        return np.hstack([coordinates @ self.whitener, outside / np.sqrt(self.ridge)])


class Batch:
    """n x M spectra, NaN where a channel is missing. It keeps the maps that several solvers share."""

    def __init__(self, spectra: np.ndarray) -> None:
        self.missing = np.isnan(spectra)
        self.has_gaps = self.missing.any(1)
        self.values = np.where(self.missing, 0, spectra) if self.has_gaps.any() else spectra
        self._transformed: dict[tuple[bytes | None, bool], np.ndarray] = {}
        self._filtered: dict[tuple[bytes, ...], np.ndarray] = {}
        self._projected: dict[tuple[bytes, ...], tuple[np.ndarray, np.ndarray]] = {}

    def __len__(self) -> int:
        return len(self.values)

    def project(self, subspace: Subspace, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``Subspace.project`` of the spectra at these ascending positions. Gaps count as 0."""
        whitening = subspace.whitening
        if subspace.key not in self._projected:
            if 2 * len(rows) < len(self):
                return subspace.project(whitening.apply(self.values[rows]))
            self._projected[subspace.key] = subspace.project(self.mapped(whitening))
        coordinates, outside = self._projected[subspace.key]
        return (coordinates, outside) if len(rows) == len(self) else (coordinates[rows], outside[rows])

    def filtered(self, whitening: Whitening) -> np.ndarray:
        """Return the mapped spectra, brought back from the cosine basis to the channels."""
        if whitening.key not in self._filtered:
            mapped = self.mapped(whitening)
            self._filtered[whitening.key] = (
                mapped if whitening.gain is None else fft.idct(mapped, norm="ortho")
            )
        return self._filtered[whitening.key]

    def mapped(self, whitening: Whitening) -> np.ndarray:
        """Return ``Whitening.apply`` of the spectra. Gaps count as 0."""
        if whitening.transform_key not in self._transformed:
            self._transformed[whitening.transform_key] = whitening.transform(self.values)
        return whitening.finish(self._transformed[whitening.transform_key])
