"""Where to draw from, when a row's posterior is not where its first normal approximation says.

That approximation stands on a normal with the prior's moments, so it is wrong for a sample in the tail of a
skewed or heavy-tailed prior. Adaptive multiple importance sampling (Cornuet et al., 2012) then finds the
posterior. All is in coordinates in which the first approximation is standard normal.

Shapes: n rows, S draws, X coordinates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from pyro_wsgplvm.predict.gaussian import diagonals, transposed
from pyro_wsgplvm.predict.noise import squared_lengths

PROPOSAL_WIDTH = 1.2  # over an approximation's, so that the importance weights stay bounded in its tails
ROUNDS = 12  # at most; each can move about three standard deviations
# An approximation is kept if the posterior's moments are this near to its own. Plain importance weights
# correct that much to a few hundredths of a standard deviation.
NEAR_SHIFT = 0.7
NEAR_VARIANCES = (0.15, 1.8)

LogDensity = Callable[[np.ndarray], np.ndarray]  # from n x S x X to n x S


class Normals(NamedTuple):
    """A normal distribution for each row."""

    centre: np.ndarray  # n x X
    root: np.ndarray  # n x X x X, lower triangular

    @classmethod
    def of_moments(cls, mean: np.ndarray, covariance: np.ndarray) -> "Normals":
        """From n x X means and n x X x X covariances."""
        return cls(mean, torch.linalg.cholesky_ex(torch.from_numpy(covariance))[0].numpy())

    @classmethod
    def standard(cls, rows: int, size: int) -> "Normals":
        """Independent standard normal coordinates."""
        return cls(np.zeros((rows, size)), np.tile(np.eye(size), (rows, 1, 1)))

    def at(self, noise: np.ndarray) -> np.ndarray:
        """Map standard normal noise (S x X, or n x S x X) to n x S x X points."""
        return self.centre[:, None] + noise @ transposed(self.root)

    def standardised(self, offsets: np.ndarray) -> np.ndarray:
        """Divide n x X x any columns by the root. A singular one gives infinities."""
        root = torch.tensor(self.root)
        return torch.linalg.solve_triangular(root, torch.tensor(offsets), upper=False).numpy()

    def relative_to(self, other: "Normals") -> "Normals":
        """Return this distribution in the coordinates in which ``other`` is standard normal."""
        centre = other.standardised((self.centre - other.centre)[:, :, None])[:, :, 0]
        return Normals(centre, other.standardised(self.root))

    def log_density(self, points: np.ndarray, width: float = 1.0) -> np.ndarray:
        """Score n x S x X points under this distribution made ``width`` times wider, less X log(2 pi) / 2."""
        noise = transposed(self.standardised(transposed(points - self.centre[:, None]))) / width
        return -0.5 * squared_lengths(noise) - np.log(width * diagonals(self.root)).sum(1, keepdims=True)

    def where(self, rows: np.ndarray, other: "Normals") -> "Normals":
        """Keep the rows in this mask, and take the others from ``other``."""
        centre = np.where(rows[:, None], self.centre, other.centre)
        return Normals(centre, np.where(rows[:, None, None], self.root, other.root))

    @property
    def is_proper(self) -> np.ndarray:
        """A mask of the rows whose distribution has a density."""
        finite = np.isfinite(self.centre).all(1) & np.isfinite(self.root).all((1, 2))
        return finite & (diagonals(self.root) > 0).all(1)


class Proposal(NamedTuple):
    """Fixed draws from a mixture that covers each row's posterior."""

    approximation: Normals  # the normal that is nearest to the posterior
    points: np.ndarray  # n x S x X
    log_density: np.ndarray  # n x S, of the mixture at those points


def propose(
    log_posterior: LogDensity, scout: Normals, noise: np.ndarray, trial_noise: np.ndarray
) -> Proposal:
    """Return a proposal for each row. It does not depend on the other rows.

    Args:
        log_posterior: Up to a constant for each row.
        scout: Where the posterior would be under a far vaguer prior.
        noise: S x X standard normal draws, in antithetic halves, which become the proposal's.
        trial_noise: Fewer such draws, with which to search.
    """
    first = Normals.standard(*scout.centre.shape)
    scout = scout.where(scout.is_proper, first)
    found, moved = _search(log_posterior, first, scout, trial_noise)
    if not moved.any():
        points = first.at(PROPOSAL_WIDTH * noise)
        return Proposal(first, points, first.log_density(points, PROPOSAL_WIDTH))
    # A prior in conflict with a spectrum can leave a mode near each, so both keep a quarter of the draws.
    parts = [found, found, first, scout.where(moved, first)]
    pairs = len(noise) // 2
    part_of_draw = np.arange(len(noise)) % pairs * len(parts) // pairs
    points = np.empty((len(moved), *noise.shape))
    for number, part in enumerate(parts):
        points[:, part_of_draw == number] = part.at(PROPOSAL_WIDTH * noise[part_of_draw == number])
    return Proposal(found, points, _log_mixture(parts, points))


def _log_mixture(parts: list[Normals], points: np.ndarray) -> np.ndarray:
    densities = [part.log_density(points, PROPOSAL_WIDTH) for part in parts]
    return np.logaddexp.reduce(densities, 0) - np.log(len(parts))


def _search(
    log_posterior: LogDensity, first: Normals, scout: Normals, noise: np.ndarray
) -> tuple[Normals, np.ndarray]:
    """Match normals to the posterior's moments until they settle. Also return a mask of those that moved."""
    tried = [first, scout]
    points = np.concatenate([own.at(PROPOSAL_WIDTH * noise) for own in tried], 1)
    scores = log_posterior(points)
    found = first
    moved = np.zeros(len(points), dtype=bool)
    unsettled = ~moved
    for _ in range(ROUNDS):
        matched = _matched(points, scores - _log_mixture(tried, points), found)
        unsettled &= matched.is_proper & ~_are_near(matched, found)
        if not unsettled.any():
            break
        moved |= unsettled
        found = matched.where(unsettled, found)
        tried.append(found)
        further = found.at(PROPOSAL_WIDTH * noise)
        points = np.concatenate([points, further], 1)
        scores = np.concatenate([scores, log_posterior(further)], 1)
    return found, moved


def _matched(points: np.ndarray, log_ratios: np.ndarray, latest: Normals) -> Normals:
    """Return the weighted points' moments. A covariance that few points carry leans on the ``latest`` one."""
    reached = np.isfinite(log_ratios.max(1))
    masses = special.softmax(np.where(reached[:, None], log_ratios, 0), 1)[:, :, None]
    mean = (masses * points).sum(1)
    offsets = points - mean[:, None]
    effective_draws = 1 / np.square(masses).sum(1, keepdims=True)
    trust = effective_draws / (effective_draws + 2 * points.shape[2])
    covariance = trust * transposed(offsets) @ (masses * offsets)
    covariance += (1 - trust) * latest.root @ transposed(latest.root)
    return Normals.of_moments(mean, covariance).where(reached, latest)


def _are_near(new: Normals, old: Normals) -> np.ndarray:
    change = new.relative_to(old)
    variances = squared_lengths(change.root)
    least, most = NEAR_VARIANCES
    near = (np.abs(change.centre) < NEAR_SHIFT) & (least < variances) & (variances < most)
    return np.asarray(near.all(1))
