"""Bring a row's true prior into a normal approximation of its posterior, by importance weights.

The approximation was found under a stand-in: a normal with the prior's moments. It is first cut to the
prior's support. It then serves as the proposal, or as the start from which ``proposals`` finds a better one.

Shapes: S draws, n rows, P entries, X free coordinates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch.distributions import Distribution

from pyro_wsgplvm.arrays import to_array
from pyro_wsgplvm.inference.priors.proposals import Normals, Proposal, propose
from pyro_wsgplvm.inference.priors.truncation import truncate
from pyro_wsgplvm.model.moments import analytic_moments, sample_moments
from pyro_wsgplvm.model.priors.known import RowPrior
from pyro_wsgplvm.model.priors.supports import entry_support
from pyro_wsgplvm.predict.gaussian import TINY, Gaussian, transposed
from pyro_wsgplvm.predict.noise import squared_lengths

DRAW_PAIRS = 256  # antithetic; they give a mean to a few hundredths of a standard deviation
TRIAL_PAIRS = 32  # with which a proposal is tried; enough to tell a poor one from a good one
SCOUT_PRECISION = 0.01  # of the stand-in's, so that the spectrum all but decides alone
MOMENT_NUMBERS = 2**16  # draws times rows, for a prior whose moments have no closed form


def matching_normal(prior: Distribution) -> Gaussian:
    """Return the normal with the mean and covariance of a prior over rows."""
    moments = analytic_moments(prior)
    if moments is None or not all(moment.isfinite().all() for moment in moments):
        draws = prior.sample((max(64, MOMENT_NUMBERS // prior.batch_shape.numel()),))
        moments = sample_moments(draws.reshape(len(draws), -1, draws.shape[-1]))
    return Gaussian.of_moments(to_array(moments[0]), to_array(moments[1]), _torch_eigh)


def _torch_eigh(matrices: np.ndarray) -> list[np.ndarray]:
    """Equal eigenvalues leave the axes to the library, and stored models' importance draws follow torch's."""
    return [part.numpy() for part in torch.linalg.eigh(torch.from_numpy(matrices))]


class Particles(NamedTuple):
    """Weighted values that stand for each row's posterior."""

    values: np.ndarray  # S x n x P
    masses: np.ndarray  # S x n, summing to 1 over S

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean (n x P) and the covariance (n x P x P)."""
        mean = (self.masses[:, :, None] * self.values).sum(0)
        centred = (self.values - mean).swapaxes(0, 1)
        return mean, transposed(centred) @ (self.masses.T[:, :, None] * centred)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return levels x n x P. Each is one of the values."""
        order = self.values.argsort(0)
        cumulative = np.take_along_axis(self.masses[:, :, None], order, 0).cumsum(0)
        positions = np.stack([(cumulative < level).sum(0) for level in levels]).clip(max=len(order) - 1)
        return np.take_along_axis(self.values, np.take_along_axis(order, positions, 0), 0)

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return count x n x P independent draws."""
        rows = np.arange(self.masses.shape[1])
        # Row i's cumulative masses run from i to i + 1, so one search serves all the rows.
        cumulative = (self.masses.cumsum(0) + rows).T.ravel()
        found = np.searchsorted(cumulative, rows + rng.uniform(1e-9, 1 - 1e-9, (count, len(rows))))
        return self.values[(found - rows * len(self.masses)).clip(0, len(self.masses) - 1), rows]


@dataclass(frozen=True, eq=False)
class Reweighting:
    """The posterior of n rows whose entries are those of ``priors``, side by side, the weights first."""

    priors: list[RowPrior]
    normal: Gaussian  # the stand-in, given the known entries
    mode: np.ndarray  # n x X, in its coordinates
    precision: np.ndarray  # n x X x X
    pairs: int = DRAW_PAIRS
    seed: int = 0

    @cached_property
    def _constraints(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights' support, as loadings x > bounds. Known entries are not constrained."""
        prior = self.priors[0]
        rows, width = prior.given.shape
        support = entry_support(prior.base)
        factor = np.broadcast_to(self.normal.factor[:, :width], (rows, width, self.mode.shape[1]))
        mean = np.broadcast_to(self.normal.mean[:, :width], (rows, width))
        lower = 0.0 if prior.kind == "simplex" else getattr(support, "lower_bound", None)
        loadings = [factor[:, :0]]
        bounds = [mean[:, :0]]
        for sign, end in ((1, lower), (-1, getattr(support, "upper_bound", None))):
            if end is not None:
                end = to_array(torch.as_tensor(end))
                end = end[prior.index.cpu().numpy()] if end.ndim == 2 and prior.index is not None else end
                loadings.append(sign * factor)
                bounds.append(np.where(factor.any(-1), sign * (end - mean), -1.0))
        return np.concatenate(loadings, 1), np.concatenate(bounds, 1)

    def _within_support(self, mode: np.ndarray, precision: np.ndarray) -> Normals:
        return Normals.of_moments(*truncate(mode, np.linalg.inv(precision), *self._constraints))

    @cached_property
    def _first(self) -> Normals:
        """The approximation within the support. "Points" are in its standard normal coordinates."""
        return self._within_support(self.mode, self.precision)

    @cached_property
    def _proposal(self) -> Proposal:
        stand_in = self.normal.inverse @ self.normal.factor  # its precision, in the coordinates that matter
        precision = self.precision - (1 - SCOUT_PRECISION) * stand_in
        mode = np.linalg.solve(precision, self.precision @ self.mode[:, :, None])[:, :, 0]
        scout = self._within_support(mode, precision).relative_to(self._first)
        size = self.mode.shape[1]
        return propose(
            lambda points: self._values_and_log_densities(points)[1].T,
            scout,
            _fixed_draws(size, self.pairs, self.seed),
            _fixed_draws(size, TRIAL_PAIRS, self.seed),
        )

    @property
    def root(self) -> np.ndarray:
        """n x P x X: how the approximation's values move with its standard normal noise."""
        return self.normal.factor @ self._first.root @ self._proposal.approximation.root

    def _values_and_log_densities(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From n x S x X points: values (S x n x P) and the unnormalised log posterior (S x n)."""
        loadings, bounds = self._constraints
        x = self._first.at(points)
        offsets = x - self.mode[:, None]
        deviations = x @ transposed(self.normal.factor)
        values = (self.normal.mean[:, None] + deviations).swapaxes(0, 1)
        inside = (x @ transposed(loadings) > bounds[:, None]).all(-1).T

        stand_in = squared_lengths(deviations @ transposed(self.normal.inverse))
        log_density = 0.5 * (stand_in - ((offsets @ self.precision) * offsets).sum(-1)).T
        first = 0
        for prior in self.priors:
            last = first + prior.given.shape[1]
            scorable = np.where(inside[:, :, None], values[:, :, first:last], to_array(prior.sample()))
            log_density += to_array(prior.log_prob(prior.given.new_tensor(scorable)))
            first = last
        return values, np.where(inside & ~np.isnan(log_density), log_density, -np.inf)

    @cached_property
    def _draws(self) -> tuple[np.ndarray, np.ndarray]:
        """The values at the proposal's points, and the log posterior there."""
        return self._values_and_log_densities(self._proposal.points)

    @property
    def log_ratios(self) -> np.ndarray:
        """S x n: of the posterior to the proposal, less a constant."""
        return self._draws[1] - self._proposal.log_density.T

    @cached_property
    def _masses(self) -> tuple[np.ndarray, np.ndarray]:
        """The importance weights (S x n), and a mask of the rows in which no single draw has most of them."""
        ratios = self.log_ratios
        masses = special.softmax(np.where(np.isfinite(ratios.max(0)), ratios, 0), 0)
        return masses, np.isfinite(ratios.max(0)) & (masses.max(0) < 0.5)

    def particles(self) -> Particles:
        """Where the weights degenerate, the particles are those of the approximation itself."""
        values, log_densities = self._draws
        masses, usable = self._masses
        if usable.all():
            return Particles(values, masses)
        approximation, points, log_proposal = self._proposal
        plain = np.exp(approximation.log_density(points) - log_proposal).T + TINY
        plain = plain * (np.isfinite(log_densities) | ~np.isfinite(log_densities).any(0))
        return Particles(values, np.where(usable, masses, plain / plain.sum(0)))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean (n x P) and the covariance (n x P x P)."""
        masses, usable = self._masses
        mean, covariance = Particles(self._draws[0], masses).moments()
        centre = self._first.at(self._proposal.approximation.centre[:, None])[:, 0]
        mean = np.where(usable[:, None], mean, self.normal.at(centre))
        return mean, np.where(usable[:, None, None], covariance, self.root @ transposed(self.root))

    def draw(self, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Turn standard normal noise (n x count x X) into draws (count x n x P), keeping its correlations.

        This is the maximal coupling with the approximation: a draw of that is kept as often as the
        posterior allows, and the others come from where the posterior exceeds it.
        """
        approximation, fixed, _ = self._proposal
        particles = self.particles()
        points = approximation.at(noise)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            log_total = special.logsumexp(self.log_ratios, 0) - np.log(fixed.shape[1])
            at_particles = self._draws[1] - log_total - approximation.log_density(fixed).T
            values, log_densities = self._values_and_log_densities(points)
            at_draws = log_densities - log_total - approximation.log_density(points).T
            surplus = particles.masses * (np.nan_to_num(1 - np.exp(-at_particles)).clip(0) + 1e-12)
            kept = np.log(rng.random(at_draws.shape)) < at_draws
        usable = self._masses[1]
        others = Particles(particles.values, np.where(usable, surplus / surplus.sum(0), particles.masses))
        return np.where((kept & usable)[:, :, None], values, others.resample(len(values), rng))


def _fixed_draws(size: int, pairs: int, seed: int) -> np.ndarray:
    """The same standard normal draws for every row, so that its result does not depend on its batch."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(max(size, 1), scramble=True, seed=seed)
        uniform = engine.draw(pairs, dtype=torch.float64).numpy()
    half = special.ndtri(uniform.clip(1e-6, 1 - 1e-6))[:, :size]
    return np.vstack([half, -half])
