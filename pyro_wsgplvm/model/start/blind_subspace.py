"""The few directions in which unlabelled spectra vary, and whether brightness is one of them.

N is the number of rows, M of channels and C of components.
"""

from dataclasses import dataclass

import numpy as np

ROUND_OFF = 1e-13  # of the largest eigenvalue; smaller ones cannot be told from zero
SPARE_AXES = 4  # beyond C, that count as signal when the noise or the outliers are measured
NEGLIGIBLE_NOISE = 1e-3  # of a usual channel's variance; less noise than this does not weigh a channel down
ROWS_FOR_SCREENING = 200  # with fewer, a row that stands alone may be a component's only pure sample
LEVERAGE_LIMIT = 0.5  # above it a row makes a principal axis by itself
LEAST_BRIGHTNESS_SPREAD = 0.01
DARKEST = 0.05  # of the usual brightness; the direction of a darker spectrum is mostly noise
EDGE_MARGIN = 1.2  # the largest eigenvalue of noise scatters around its edge
MINOR_VARIANCE = 0.003  # of the largest eigenvalue; a drop below it does not suggest a number of components


def principal_axes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean squares (K) along the axes (K x M) of N x M rows, largest first. K is min(N, M)."""
    if len(rows) > rows.shape[1]:
        squares, vectors = np.linalg.eigh(rows.T @ rows)
        squares = squares[::-1]
        axes = vectors.T[::-1]
    else:
        _, lengths, axes = np.linalg.svd(rows, full_matrices=False)
        squares = lengths**2
    return squares.clip(ROUND_OFF * squares[0] + 1e-300) / len(rows), axes


def noise_scale(spectra: np.ndarray, count: int) -> np.ndarray:
    """Return a divisor for each channel (M), so that the noisiest do not take the principal axes."""
    scale = np.ones(spectra.shape[1])
    rank = min(count + SPARE_AXES, min(spectra.shape) // 3)
    if rank < count:
        return scale
    least = NEGLIGIBLE_NOISE * np.median(spectra.var(0)) + ROUND_OFF * np.square(spectra).mean()
    for _ in range(3):
        scaled = spectra / scale
        squares, axes = principal_axes(scaled)
        # Each channel is predicted from the others, under probabilistic PCA. A plain residual would be zero
        # in a channel so noisy that it makes an axis by itself.
        rest = squares[rank:].sum() / (len(scale) - rank)
        shrunk = (1 - rest / squares[:rank, None]) * axes[:rank]
        errors = (scaled - scaled @ axes[:rank].T @ shrunk) / (1 - (shrunk * axes[:rank]).sum(0))
        noise = np.square(errors * scale).mean(0)
        scale = np.sqrt(noise + np.median(noise) + least)
    return scale


def ordinary_rows(spectra: np.ndarray, count: int) -> np.ndarray:
    """Return the rows of N x M spectra, less those of a large set that make a principal axis alone."""
    rows = np.arange(len(spectra))
    for _ in range(5 if len(rows) >= ROWS_FOR_SCREENING else 0):
        squares, axes = principal_axes(spectra[rows])
        leading = slice(count + SPARE_AXES)
        leverage = (np.square(spectra[rows] @ axes[leading].T) / squares[leading]).sum(1) / len(rows)
        if leverage.max() <= LEVERAGE_LIMIT:
            break
        rows = rows[leverage <= LEVERAGE_LIMIT]
    return rows


def brightness_map(spectra: np.ndarray, count: int) -> np.ndarray:
    """Return the M coefficients that give a spectrum's brightness, which is about 1.

    Mixtures of one brightness lie in a plane. This is the plane that fits best, so it sets the sizes of
    the signals to those under which brightness does not depend on the composition.
    """
    axes = principal_axes(spectra)[1][:count]
    return np.linalg.lstsq(spectra @ axes.T, np.ones(len(spectra)))[0] @ axes


def brightness_varies(spectra: np.ndarray, count: int) -> bool:
    """Whether a factor on each spectrum explains more than noise would, and much of what a plane leaves."""
    through_zero = principal_axes(spectra)[0][count:]
    if not len(through_zero):  # the factor would fit anything
        return False
    in_plane = principal_axes(spectra - spectra.mean(0))[0][count - 1 :]
    gain = in_plane.sum() - through_zero.sum()
    spread = (spectra @ brightness_map(spectra, count)).std()
    return bool(gain > max(through_zero[0] / 2, 2 * through_zero.mean()) and spread > LEAST_BRIGHTNESS_SPREAD)


@dataclass(frozen=True, eq=False)
class Subspace:
    """The principal components of spectra that have been divided by their brightness.

    Attributes:
        brightness: M coefficients that give it, or None if it is 1 in every row.
        centre: M.
        axes: K x M, orthonormal.
        variances: K, along them.
        scores: n x K with unit variance, for the rows that are bright enough.
    """

    brightness: np.ndarray | None
    centre: np.ndarray
    axes: np.ndarray
    variances: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(cls, spectra: np.ndarray, count: int, coefficients: np.ndarray | None) -> "Subspace":
        """From N x M spectra of ``count`` components, and any M coefficients of their brightness."""
        brightness = np.ones(len(spectra)) if coefficients is None else spectra @ coefficients
        bright = brightness > DARKEST
        if bright.sum() < count:
            raise ValueError(
                "Brightness cannot be free, because the spectra have no sign in common, as after centring. "
                "Give them uncentred, or leave the brightness fixed."
            )
        spectra = spectra[bright]
        brightness = brightness[bright, None]
        # Bright rows count more, since dividing a dark one magnifies its noise.
        centre = (brightness * spectra).sum(0) / np.square(brightness).sum()
        deviations = spectra - brightness * centre
        variances, axes = principal_axes(deviations / np.sqrt(np.square(brightness).mean()))
        return cls(
            coefficients, centre, axes, variances, deviations / brightness @ axes.T / np.sqrt(variances)
        )

    def on_spectra(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn (1 + k) x C coefficients of [1, scores] into a matrix (M x C) and an offset (C)."""
        used = slice(len(coefficients) - 1)
        matrix = self.axes[used].T / np.sqrt(self.variances[used]) @ coefficients[1:]
        offset = coefficients[0] - self.centre @ matrix
        if self.brightness is None:
            return matrix, offset
        return matrix + np.outer(self.brightness, offset), np.zeros_like(offset)


def axes_above_noise(variances: np.ndarray, shape: tuple[int, ...]) -> int:
    """Count the eigenvalues of a centred N x M table that white noise cannot explain.

    Each is compared with the edge of the Marchenko-Pastur law, for noise of the size of the later ones.
    """
    most = min(shape[0] - 1, shape[1])
    exact = int((variances > 10 * ROUND_OFF * variances[0]).sum())
    for count in range(min(most - 1, exact)):
        rows = shape[0] - 1 - count
        channels = shape[1] - count
        noise = variances[count:].sum() / (rows * channels)
        edge = EDGE_MARGIN * noise * (np.sqrt(rows) + np.sqrt(channels)) ** 2
        # With few rows or channels, signals of one size are below that edge too, but far above the middle.
        if variances[count] < min(edge, 10 * variances[(count + most) // 2]):
            return count
    return min(most, exact)


def suggested_count(spectra: np.ndarray) -> int:
    """Return the number of components after which the eigenvalues of N x M spectra drop the most.

    Changes of shape also rise above the noise, but seldom as far as a component does.
    """
    spectra = spectra[ordinary_rows(spectra, SPARE_AXES)]
    spectra = spectra / noise_scale(spectra, SPARE_AXES)
    # Without centring, C components fill C axes whether brightness is free or not. The first is their mean.
    squares = principal_axes(spectra)[0]
    if len(squares) < 3 or squares[1] <= 10 * ROUND_OFF * squares[0]:
        return min(len(squares), 1 + int(squares[-1] > 10 * ROUND_OFF * squares[0]))
    above = axes_above_noise(squares[1:], (len(spectra), spectra.shape[1] - 1))
    if not above:
        return 1
    # At one length, a dark component shows as clearly as a bright one.
    lengths = np.linalg.norm(spectra, axis=1, keepdims=True)
    varying = principal_axes(spectra / lengths.clip(DARKEST * lengths.mean()))[0][1 : above + 2]
    drops = np.log(varying[:-1] / (varying[1:] + MINOR_VARIANCE * varying[0]))
    drops[0] /= 2  # one contrast between the components is often far larger than the others
    return int(drops.argmax()) + 2
