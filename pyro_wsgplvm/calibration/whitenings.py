"""The shapes of ridge among which cross-validation weighs.

A chemometrician who takes a smoothed derivative assumes noise that is strongest in a slowly varying
baseline and in the finest detail. Here that is a shape of the noise, and the spectra stay as they are.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d
from sklearn.utils.extmath import randomized_svd

from pyro_wsgplvm.arrays import thinned
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.predict.noise import Subspace, Whitening

MAX_RANK = 400  # of a subspace; later directions of real spectra are noise, which the ridge describes
FEWEST_CHANNELS = 8  # with fewer, neighbouring channels say nothing about each other
LEVEL_SMOOTHING = 0.01  # of the axis, over which the logarithm of the channels' levels is averaged
SMALLEST_GAIN = 1e-5  # of the largest, so that every filter can be inverted


class Colour(NamedTuple):
    """A ridge that is white after a derivative of this order, smoothed over this many channels."""

    order: int
    width: float  # the standard deviation of a Gaussian window
    by_channel: bool  # whether each channel is first divided by its own level


# From fine to coarse detail. The sharp second derivative is seldom best on one instrument, but it hardly
# sees the broad differences between two. Further shapes gained nothing on the development sets.
COLOURS = (
    Colour(1, 2.5, False),
    Colour(1, 1, True),
    Colour(2, 2.5, True),
    Colour(2, 6, False),
    Colour(2, 1, False),
)


def whitenings_for(training: Training) -> list[Whitening]:
    """Return the white shape first, then one with a level for each channel, then the coloured ones."""
    white = Whitening(training.noise_scale)
    count = training.spectra.shape[1]
    if count < FEWEST_CHANNELS:
        return [white]
    level = _channel_levels(training) if training.noise_scale is None else training.noise_scale
    shapes = [white, Whitening(level)] if training.noise_scale is None else [white]
    for colour in COLOURS if training.coloured else ():
        shapes.append(Whitening(level if colour.by_channel else training.noise_scale, _gain(colour, count)))
    return shapes


def span_of(spectra: np.ndarray, whitening: Whitening) -> Subspace:
    """Return the span of N x M spectra once they are mapped, or its leading ``MAX_RANK`` directions."""
    mapped = whitening.apply(spectra)
    if min(mapped.shape) > MAX_RANK:
        return Subspace(whitening, randomized_svd(mapped, MAX_RANK, n_iter=1, random_state=0)[2].T.copy())
    if len(mapped) >= mapped.shape[1]:
        return Subspace(whitening, np.eye(mapped.shape[1]))
    return Subspace(whitening, np.linalg.qr(mapped.T)[0])


def white_noise(training: Training) -> np.ndarray:
    """Return a cautious estimate of each channel's noise variance (M), apart from what channels share.

    It is the smaller of two that structure in the residuals can only raise: their power in the upper half of
    the frequencies, and their median principal variance.
    """
    count = training.spectra.shape[1]
    if count < FEWEST_CHANNELS:
        return np.zeros(count)
    level = _channel_levels(training) if training.noise_scale is None else training.noise_scale
    residuals, freedom = _linear_residuals(training)
    residuals = residuals / level
    fine_detail = np.square(fft.dct(residuals, norm="ortho")[:, count // 2 :]).sum(0).mean() / freedom
    smaller, larger = sorted((freedom, count))
    scatter = residuals @ residuals.T if len(residuals) < count else residuals.T @ residuals
    variances = np.linalg.eigvalsh(scatter)[-smaller:].clip(0) / larger
    marchenko_pastur_median = 1 - smaller / larger / 3  # of those variances under white noise, to 2%
    return level**2 * min(fine_detail, np.median(variances) / marchenko_pastur_median)


def _linear_residuals(training: Training) -> tuple[np.ndarray, int]:
    """Return what least squares leave of some of the spectra (n x M), and its degrees of freedom."""
    spectra = thinned(training.spectra)
    design = thinned(np.column_stack([np.ones(len(training)), training.weights]))
    signals, _, rank, _ = np.linalg.lstsq(design, spectra, rcond=1e-6)
    return spectra - design @ signals, max(len(spectra) - int(rank), 1)


def _channel_levels(training: Training) -> np.ndarray:
    """Estimate each channel's noise (M) from the second differences of a linear fit's residuals."""
    residuals = _linear_residuals(training)[0]
    power = np.pad(np.square(np.diff(residuals, 2, axis=1)).mean(0), 1, mode="edge")
    floor = 1e-6 * power.mean() + 1e-24 * np.square(thinned(training.spectra)).mean() + 1e-300
    smooth = gaussian_filter1d(np.log(power + floor), max(1, LEVEL_SMOOTHING * len(power)), mode="nearest")
    return np.exp(0.5 * (smooth - smooth.mean()))


def _gain(colour: Colour, count: int) -> np.ndarray:
    """Return the filter's response at each of the ``count`` frequencies of the cosine basis."""
    frequency = np.pi * np.arange(count) / count
    gain = frequency**colour.order * np.exp(-0.5 * (frequency * colour.width) ** 2)
    return np.maximum(gain / gain.max(), SMALLEST_GAIN)
