"""The covariance of what a model leaves unexplained in a spectrum.

It is the covariance of the training residuals plus a nugget, and the nugget has a shape: white, with a
level for each channel, or coloured. All three are white after a linear map of the spectra. The training
spectra span at most K dimensions of the mapped M channels, so the work is done in those coordinates.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft
from sklearn.utils.extmath import randomized_svd

MAX_RANK = 400  # of a subspace; later directions of real spectra are noise, which the nugget describes


@dataclass(frozen=True, eq=False)
class NoiseShape:
    """The map that whitens a nugget: divide by each channel's level, then filter in the cosine basis."""

    level: np.ndarray | None = None  # M; None is the same everywhere
    gain: np.ndarray | None = None  # M, by frequency; None is no filter

    @cached_property
    def transform_key(self) -> tuple[bytes | None, bool]:
        """Shapes with the same key have the same ``transform``."""
        return None if self.level is None else self.level.tobytes(), self.gain is None

    def transform(self, spectra: np.ndarray) -> np.ndarray:
        """Apply all of the map but the gain to n x M spectra."""
        levelled = spectra if self.level is None else spectra / self.level
        return levelled if self.gain is None else fft.dct(levelled, norm="ortho")

    def with_gain(self, transformed: np.ndarray) -> np.ndarray:
        """Finish what ``transform`` began."""
        return transformed if self.gain is None else transformed * self.gain

    def apply(self, spectra: np.ndarray) -> np.ndarray:
        """Map n x M spectra."""
        return self.with_gain(self.transform(spectra))

    def invert(self, shaped: np.ndarray) -> np.ndarray:
        """Return the spectra (n x M) that ``apply`` maps to these."""
        filtered = shaped if self.gain is None else fft.idct(shaped / self.gain, norm="ortho")
        return filtered if self.level is None else filtered * self.level

    def adjoint(self, shaped: np.ndarray) -> np.ndarray:
        """Turn coefficients on the mapped channels (n x M) into coefficients on the measured ones."""
        filtered = shaped if self.gain is None else fft.idct(shaped * self.gain, norm="ortho")
        return filtered if self.level is None else filtered / self.level


@dataclass(frozen=True, eq=False)
class Subspace:
    """Orthonormal axes among the mapped channels, which hold all signals and all residual directions."""

    shape: NoiseShape
    axes: np.ndarray  # M x K

    @classmethod
    def spanned_by(cls, spectra: np.ndarray, shape: NoiseShape) -> "Subspace":
        """The span of N x M spectra, or its leading ``MAX_RANK`` directions."""
        shaped = shape.apply(spectra)
        if min(shaped.shape) > MAX_RANK:
            return cls(shape, randomized_svd(shaped, MAX_RANK, n_iter=1, random_state=0)[2].T.copy())
        if len(shaped) >= shaped.shape[1]:
            return cls(shape, np.eye(shaped.shape[1]))
        return cls(shape, np.linalg.qr(shaped.T)[0])

    def extended(self, shaped: np.ndarray) -> "Subspace":
        """Return the subspace with further axes, after its own, that hold these mapped spectra too."""
        further = np.linalg.qr(np.hstack([self.axes, shaped.T]))[0][:, self.axes.shape[1] :]
        return Subspace(self.shape, np.hstack([self.axes, further]))

    @cached_property
    def key(self) -> tuple[bytes, ...]:
        """Equal for copies, such as those that come back from workers or from a file."""
        parts = self.shape.level, self.shape.gain, self.axes[:, -1], self.axes[0]
        return tuple(b"" if part is None else part.tobytes() for part in parts)

    def project(self, shaped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates (n x K) of mapped spectra, and their squared length outside (n)."""
        coordinates = shaped @ self.axes
        if self.axes.shape[0] == self.axes.shape[1]:
            return coordinates, np.zeros(len(shaped))
        return coordinates, np.maximum(squared_lengths(shaped) - squared_lengths(coordinates), 0)


def squared_lengths(vectors: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    return np.einsum("...k,...k->...", vectors, vectors)


@dataclass(frozen=True, eq=False)
class ResidualCovariance:
    """Among the mapped channels: a variance along each of K directions of a subspace, plus nugget I."""

    subspace: Subspace
    directions: np.ndarray  # K x K, orthonormal columns in the subspace's coordinates
    variances: np.ndarray  # K
    nugget: float

    @classmethod
    def of_scatter(cls, subspace: Subspace, scatter: np.ndarray, nugget: float) -> "ResidualCovariance":
        """From the mean outer product (K x K) of residuals, in the subspace's coordinates."""
        variances, directions = np.linalg.eigh(scatter)
        return cls(subspace, directions, variances.clip(0), nugget)

    @property
    def scatter(self) -> np.ndarray:
        """The covariance without its nugget, K x K."""
        return (self.directions * self.variances) @ self.directions.T

    def with_nugget(self, nugget: float) -> "ResidualCovariance":
        """Return a copy that shares the decomposition."""
        return replace(self, nugget=nugget)

    @cached_property
    def whitener(self) -> np.ndarray:
        """K x K. Coordinates times this have standard normal noise."""
        return self.directions / np.sqrt(self.variances + self.nugget)

    def whiten(self, spectra: np.ndarray) -> np.ndarray:
        """Whiten n x M spectra into K + M numbers each: those inside the subspace, then those outside."""
        shaped = self.subspace.shape.apply(spectra)
        coordinates = shaped @ self.subspace.axes
        outside = shaped - coordinates @ self.subspace.axes.T
        return np.hstack([coordinates @ self.whitener, outside / np.sqrt(self.nugget)])


class Batch:
    """n x M spectra, NaN where a channel is missing. It keeps the maps that several solvers share."""

    def __init__(self, spectra: np.ndarray) -> None:
        self.missing = np.isnan(spectra)
        self.has_gaps = self.missing.any(1)
        self.values = np.where(self.missing, 0, spectra) if self.has_gaps.any() else spectra
        self._transformed: dict[tuple[bytes | None, bool], np.ndarray] = {}
        self._projected: dict[tuple[bytes, ...], tuple[np.ndarray, np.ndarray]] = {}

    def __len__(self) -> int:
        return len(self.values)

    def project(self, subspace: Subspace, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``Subspace.project`` of the spectra at these ascending positions. Gaps count as 0."""
        shape = subspace.shape
        if subspace.key not in self._projected:
            if 2 * len(rows) < len(self):
                return subspace.project(shape.apply(self.values[rows]))
            if shape.transform_key not in self._transformed:
                self._transformed[shape.transform_key] = shape.transform(self.values)
            shaped = shape.with_gain(self._transformed[shape.transform_key])
            self._projected[subspace.key] = subspace.project(shaped)
        coordinates, outside = self._projected[subspace.key]
        return (coordinates, outside) if len(rows) == len(self) else (coordinates[rows], outside[rows])
