"""The shrinkage targets of the residual covariance, each as the map of the spectra that whitens it.

A chemometrician who takes a smoothed derivative assumes noise that is strongest in a slowly varying
baseline and in the finest detail. Here that is a target for the covariance, and the spectra stay as they are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d
from sklearn.utils.extmath import randomized_svd

from pyro_wsgplvm.arrays import thinned
from pyro_wsgplvm.calibration.svd import thin_svd
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.predict.noise import Subspace, Whitening

MAX_RANK = 400  # of a subspace; later directions of real spectra are noise, which the ridge describes
FEWEST_CHANNELS = 8  # with fewer, neighbouring channels say nothing about each other
LEVEL_SMOOTHING = 0.01  # of the axis, over which the logarithm of the channels' levels is averaged
REPLICATE_RIDGE = 1e-4  # of the replicates' whole scatter; directions with less are hardly damped
SMALLEST_GAIN = 1e-5  # of the largest, so that every filter can be inverted


class Derivative(NamedTuple):
    """A smoothed derivative. The 0th order is a Wiener filter, which smooths as much as the noise asks."""

    order: int
    width: float  # the standard deviation of a Gaussian window, in channels
    by_channel: bool  # whether each channel is first divided by its own noise level


# From fine to coarse detail. The sharp second derivative is seldom best on one instrument, but it hardly
# sees the broad differences between two.
DERIVATIVES = (
    Derivative(0, 0, True),
    Derivative(1, 2.5, False),
    Derivative(1, 1, True),
    Derivative(2, 2.5, True),
    Derivative(2, 6, False),
    Derivative(2, 1, False),
)


def unfiltered_whitenings(training: Training) -> list[Whitening]:
    """Return the plain spectra, and then any that are scaled by each channel's noise."""
    plain = Whitening(training.noise_scale)
    if training.spectra.shape[1] < FEWEST_CHANNELS:
        return [plain]
    return [plain, Whitening(_noise_levels(training))]


def whitenings_for(training: Training) -> list[Whitening]:
    """Return the plain spectra first, then the noise-scaled ones, then the derivatives."""
    if training.spectra.shape[1] < FEWEST_CHANNELS or not training.coloured:
        return unfiltered_whitenings(training)
    level = _noise_levels(training)
    whitenings = [Whitening(training.noise_scale)]
    for derivative in DERIVATIVES:
        gain = _gain(derivative, len(level)) if derivative.order else _wiener_gain(training.spectra / level)
        gain = np.maximum(gain / gain.max(), SMALLEST_GAIN)
        whitenings.append(Whitening(level if derivative.by_channel else training.noise_scale, gain))
    return whitenings


def with_replicates(whitening: Whitening, training: Training) -> Whitening:
    """Add the damping of the directions in which the unlabelled replicates differ, if there are any."""
    replicates = training.unlabelled
    if not len(replicates.positions):
        return whitening
    axes, damping = replicate_damping(replicates.differences(whitening.apply(replicates.spectra)))
    return replace(whitening, damped_axes=axes, damping=damping)


def replicate_damping(differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the principal axes of R x K differences between replicates, and a factor that whitens each.

    Chemometricians know this as generalised least squares weighting.
    """
    _, spreads, axes = thin_svd(differences)
    return axes, (1 + spreads**2 / (REPLICATE_RIDGE * spreads @ spreads + 1e-200)) ** -0.5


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
    level = _noise_levels(training)
    residuals, freedom = linear_residuals(training.spectra, training.weights)
    residuals = residuals / level
    fine_detail = np.square(fft.dct(residuals, norm="ortho")[:, count // 2 :]).sum(0).mean() / freedom
    smaller, larger = sorted((freedom, count))
    scatter = residuals @ residuals.T if len(residuals) < count else residuals.T @ residuals
    variances = np.linalg.eigvalsh(scatter)[-smaller:].clip(0) / larger
    marchenko_pastur_median = 1 - smaller / larger / 3  # of those variances under white noise, to 2%
    return level**2 * min(fine_detail, np.median(variances) / marchenko_pastur_median)


def linear_residuals(spectra: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, int]:
    """Return what least squares on N x C weights leave of some of N spectra, and its degrees of freedom."""
    spectra = thinned(spectra)
    design = thinned(np.column_stack([np.ones(len(weights)), weights]))
    signals, _, rank, _ = np.linalg.lstsq(design, spectra, rcond=1e-6)
    return spectra - design @ signals, max(len(spectra) - int(rank), 1)


def _noise_levels(training: Training) -> np.ndarray:
    """Return each channel's noise (M), as given or from the second differences of linear residuals."""
    if training.noise_scale is not None:
        return training.noise_scale
    residuals = linear_residuals(training.spectra, training.weights)[0]
    power = np.pad(np.square(np.diff(residuals, 2, axis=1)).mean(0), 1, mode="edge")
    # A constant channel is dead or clipped rather than precise, so a change there must not be magnified.
    constant = np.ptp(training.spectra, axis=0) == 0
    if not constant.all():
        power[constant] = np.median(power[~constant])
    floor = 1e-6 * power.mean() + 1e-24 * np.square(thinned(training.spectra)).mean() + 1e-300
    smooth = gaussian_filter1d(np.log(power + floor), max(1, LEVEL_SMOOTHING * len(power)), mode="nearest")
    return np.exp(0.5 * (smooth - smooth.mean()))


def _gain(derivative: Derivative, count: int) -> np.ndarray:
    """Return the filter's response at each of the ``count`` frequencies of the cosine basis."""
    frequency = np.pi * np.arange(count) / count
    return frequency**derivative.order * np.exp(-0.5 * (frequency * derivative.width) ** 2)


def _wiener_gain(spectra: np.ndarray) -> np.ndarray:
    """Return a response (M) that passes the frequencies at which N x M spectra vary beyond their noise."""
    sample = thinned(spectra)
    power = np.square(fft.dct(sample - sample.mean(0), norm="ortho")).mean(0) + 1e-200
    power = np.exp(gaussian_filter1d(np.log(power), max(1, LEVEL_SMOOTHING * len(power)), mode="nearest"))
    noise = np.quantile(power, 0.25)
    return power / (power + 10 * noise)
