"""Read fractions from spectra with a linear map, as found without labels by ``model/start/blind.py``."""

from dataclasses import dataclass, replace

import numpy as np

LEAST_BRIGHTNESS = 1e-9  # of a usual spectrum's; a darker one is read as if it were this bright


@dataclass(frozen=True, eq=False)
class Demixing:
    """amounts = spectrum @ matrix + offset, for M channels and C components.

    Attributes:
        matrix: M x C. It ignores the changes of shape that the fit saw, unlike least squares.
        offset: C. It is zero if brightness is free, and otherwise makes the amounts sum to one.
        noise: C, the standard deviation of the error in each component's fraction.
    """

    matrix: np.ndarray
    offset: np.ndarray
    noise: np.ndarray

    def amounts(self, spectra: np.ndarray) -> np.ndarray:
        """Return n x C amounts, which noise may make negative. Their sum is the spectrum's brightness."""
        return spectra @ self.matrix + self.offset

    def fractions(self, spectra: np.ndarray) -> np.ndarray:
        """Return the nearest n x C fractions that are not negative and sum to one, weighing by ``noise``."""
        amounts = self.amounts(spectra)
        brightness = amounts.sum(1, keepdims=True).clip(LEAST_BRIGHTNESS)
        return nearest_on_simplex(amounts / brightness, self.noise**2)

    def with_corners(self, signals: np.ndarray) -> "Demixing":
        """Return the map under which these C x M signals are pure. Brightness is read as before."""
        corners = self.amounts(signals)
        change = np.linalg.inv(corners / corners.sum(1, keepdims=True))
        return replace(self, matrix=self.matrix @ change, offset=self.offset @ change)


def nearest_on_simplex(points: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Minimise sum((x - point)^2 / variances) over fractions x, for n x C points (Michelot 1986)."""
    present = np.ones(points.shape, dtype=bool)
    for _ in range(points.shape[1]):
        excess = (points * present).sum(1, keepdims=True) - 1
        nearest = points - variances * excess / (variances * present).sum(1, keepdims=True)
        present &= nearest > 0
    nearest = np.where(present, nearest, 0.0)
    return nearest / nearest.sum(1, keepdims=True)  # far points lose digits
