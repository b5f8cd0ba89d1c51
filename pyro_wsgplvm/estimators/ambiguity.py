"""How far the signals and fractions of a fit without labels could be from the true ones.

Any simplex that holds the spectra fits them, so long as its corners are possible signals (Lawton and
Sylvestre 1971). A face is known where many rows lie on it, which shows that a component is absent from them.
A random walk of the corners tries the other faces. With free brightness, the signals' sizes are in doubt too.
There are no labels to calibrate any of this against.

N is the number of rows, M of channels and C of components.
"""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from pyro_wsgplvm.model.start.blind import LIBRARY_ERRORS, BlindStart
from pyro_wsgplvm.model.start.blind_subspace import ROUND_OFF
from pyro_wsgplvm.signal_prior import SignalPrior

FEW_ROWS = 100  # up to here, the faces do not show how much of the misfit lies within the simplex
LEAST_ABSENCE = 0.05  # of the rows must lie on a face, for it to count as found
DISTINCT = 0.04  # in fractions; rows that differ less may be scans of one sample
FURTHEST = 1.5  # that a corner may lie beyond a fitted face, in fractions
BELOW_ZERO = 10.0  # standard errors of a fitted signal, whose noise grows as its corner moves out
ALTERNATIVES = 40
SWEEPS = 5  # over the corners, from one alternative to the next
INDEPENDENT_ROWS = 30  # the most that count for the sizes, since light and composition both come in patches
LEAST_GAIN = 0.1  # in log density for each dimension: about half that of evenly spread mixtures
UNKNOWN_SIZE_STD = 0.5  # of the logarithm of a signal's size, where the spectra say nothing of it
SAME_SIZE = 1e-5  # spectra whose sizes differ less have been normalised
MANY_ROWS = 500  # no designed set has more, so they count as distinct samples
NEARLY_PURE = 0.8
WIDE = 0.1  # in fractions; a larger doubt is warned of


@dataclass(frozen=True, eq=False)
class Ambiguity:
    """The doubt of a fit.

    Attributes:
        fraction_std: C, from noise, changes of shape and the library's error.
        size_std: C, the relative error in the size of each signal.
        alternatives: A x C x C, from the fractions to those under other signals that fit as well.
        signal_variance: C x M, of all of these.
        reasons: For each component, why the data do not pin it down, or "" if they do.
    """

    fraction_std: np.ndarray
    size_std: np.ndarray
    alternatives: np.ndarray
    signal_variance: np.ndarray
    reasons: list[str]

    @classmethod
    def of(
        cls,
        fit: BlindStart,
        spectra: np.ndarray,
        prior: SignalPrior,
        normalised: bool,
        rng: np.random.Generator,
    ) -> "Ambiguity":
        """Judge a fit to N x M spectra without gaps, which may have been ``normalised`` to one size."""
        count = len(fit.signals)
        amounts = fit.demixing.amounts(spectra)
        fractions = fit.demixing.fractions(spectra)
        residual = np.square(spectra - amounts @ fit.signals).mean(0)
        leverage = np.diag(np.linalg.pinv(amounts.T @ amounts))
        unseen = min(1, FEW_ROWS / len(spectra))
        variance = fit.demixing.noise**2 + unseen * fit.misfit**2
        size_variance = amounts.sum(1).var() * leverage * (1 + len(spectra) / INDEPENDENT_ROWS)
        size_variance *= not (fit.equal_peaks or normalised)

        samples = _distinct(fractions)
        has_faces = _has_faces(fit, len(samples))
        # Entry (c, f) is whether corner c may cross face f, or move away from it.
        movable = np.tile(~(has_faces & _found_faces(fit, len(samples))), (count, 1))
        np.fill_diagonal(movable, False)
        for own in np.flatnonzero(prior.in_library).tolist():
            if movable[own].any():  # only the library holds this corner
                of_pure = _library_variance(fit, own, np.asarray(prior.std)[own])
                variance += of_pure * np.square(fractions[:, own]).mean()
            movable[own] = False
        room = fit.signals.clip(0) + BELOW_ZERO * np.sqrt(residual * leverage[:, None])
        if _are_signed(spectra) and not prior.nonnegative:
            room = np.full_like(room, np.inf)
        corners = feasible_corners(samples, fit.signals, room, movable, rng)

        signal_variance = (
            np.einsum("j,cjm->cm", variance, np.square(fit.signals[:, None] - fit.signals))
            + (leverage[:, None] + unseen) * residual
            + size_variance[:, None] * fit.signals**2
            + np.square(corners @ fit.signals - fit.signals).mean(0)
        )
        std = np.sqrt(variance)
        purest = fractions.max(0)
        reasons = [_reason(std[own], purest[own], movable[own].any(), has_faces) for own in range(count)]
        alternatives = np.linalg.pinv(corners if movable.any() else corners[:0])
        # The bands are then those of the signals at the size that they were given.
        size_std = np.sqrt(size_variance + UNKNOWN_SIZE_STD**2 * (normalised or fit.equal_peaks))
        return cls(std, size_std, alternatives, signal_variance, reasons)


def are_normalised(spectra: np.ndarray) -> bool:
    """Whether N x M spectra, NaN where missing, all have one standard deviation, length, area or height."""
    sizes = [np.nanstd(spectra, 1), np.nansum(spectra**2, 1), np.nansum(spectra, 1), np.nanmax(spectra, 1)]
    return any(size.std() < SAME_SIZE * abs(size.mean()) for size in sizes)


def _are_signed(spectra: np.ndarray) -> bool:
    """Whether N x M spectra are of a kind that goes below zero, as derivatives do."""
    mean = spectra.mean(0)
    return bool(mean.min() < -0.02 * np.abs(mean).max())


def _library_variance(fit: BlindStart, own: int, std: float) -> np.ndarray:
    """Return the variance of a pure sample's C fractions, if its signal is off by ``std`` of the peak."""
    channels_alike = max(1, fit.signals.shape[1] / LIBRARY_ERRORS)
    gains = np.square(fit.demixing.matrix).sum(0)
    return (std * np.abs(fit.signals[own]).max()) ** 2 * channels_alike * gains


def _distinct(fractions: np.ndarray) -> np.ndarray:
    """Return the N x C fractions with one row for each set of replicates."""
    if len(fractions) > MANY_ROWS:
        return fractions
    groups = fcluster(linkage(fractions, "complete", "chebyshev"), DISTINCT, "distance")
    return fractions[np.unique(groups, return_index=True)[1]]


def _has_faces(fit: BlindStart, samples: int) -> bool:
    """Whether the samples look more like a simplex than like a round cloud, by Schwarz's criterion."""
    count = len(fit.signals)
    further_parameters = count * (count + 1) / 2 + 1
    return bool(fit.gain > LEAST_GAIN * (count - 1) + further_parameters * np.log(samples) / (2 * samples))


def _found_faces(fit: BlindStart, samples: int) -> np.ndarray:
    """Mark the components (C) that are absent from more samples than chance or noise would make it seem."""
    count = len(fit.absence)
    beyond_noise = fit.absence > np.maximum(LEAST_ABSENCE, (count - 1) * fit.demixing.noise)
    # The smallest simplex touches C - 1 samples with each face, whatever they hold.
    return beyond_noise & (fit.absence * samples > count + 1)


def feasible_corners(
    fractions: np.ndarray,
    signals: np.ndarray,
    room: np.ndarray,
    movable: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw simplexes that hold all the rows, by moving one corner at a time along a line (hit and run).

    Args:
        fractions: N x C, none negative.
        signals: C x M.
        room: C x M, how far each of their values may fall.
        movable: C x C, whether corner c may leave face f.
        rng: For the walk.

    Returns:
        A x C x C, each new corner as a mixture of the fitted ones.
    """
    corners = np.eye(len(signals))
    draws = []
    for _ in range(ALTERNATIVES):
        for own in np.tile(np.flatnonzero(movable.any(1)), SWEEPS):
            direction = rng.standard_normal(len(corners)) * movable[own]
            direction[own] = -direction.sum()
            inverse = np.linalg.inv(corners)
            current = fractions @ inverse
            turn = direction @ inverse
            # Each limit is a slack that changes in proportion to the step, and must not fall below zero.
            limits = [
                (current, current * turn[own] - np.outer(current[:, own], turn)),
                (room[own] + corners[own] @ signals - signals[own], direction @ signals),
                (corners[own] + FURTHEST, direction),
            ]
            slack = np.concatenate([part.ravel() for part, _ in limits]).clip(0)
            rate = np.concatenate([part.ravel() for _, part in limits])
            back = (slack[rate > ROUND_OFF] / rate[rate > ROUND_OFF]).min()
            forward = (slack[rate < -ROUND_OFF] / -rate[rate < -ROUND_OFF]).min()
            corners[own] += rng.uniform(-back, forward) * direction
        draws.append(corners.copy())
    return np.array(draws)


def _reason(std: float, purest: float, movable: bool, has_faces: bool) -> str:
    """Say why one component is in doubt. Its corner is ``movable`` unless faces or a library fix it."""
    if std > WIDE:
        return "its fraction is lost in what the model cannot explain"
    if movable and not has_faces:
        return "too few spectra have a fraction near zero, so its signal may still hold some of the others"
    if movable and purest < NEARLY_PURE:
        return f"no spectrum holds {NEARLY_PURE:.0%} of it, so its signal is extrapolated"
    return ""
