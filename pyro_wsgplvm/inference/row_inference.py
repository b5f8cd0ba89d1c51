"""The posterior of single rows under a frozen model and any prior.

The search uses a normal with the prior's moments. Importance weights on fixed draws then bring in
the prior itself, and discrete weights are enumerated. Shapes are as in ``row_solver``.
"""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.inference.gaussian import Gaussian, truncate
from pyro_wsgplvm.inference.least_squares import Reduced
from pyro_wsgplvm.inference.row_solver import RowSolver, Solution
from pyro_wsgplvm.model.divergence import MAX_ENUMERATED_COMPONENTS, presence_patterns
from pyro_wsgplvm.model.known import RowPrior
from pyro_wsgplvm.model.moments import analytic_moments, sample_moments
from pyro_wsgplvm.model.supports import entry_support, kind_of

DRAW_PAIRS = 256
PROPOSAL_WIDTH = 1.2
MOMENT_NUMBERS = 2**16
PLAUSIBLE_SPREADS = 3  # of a chi-square variable


class RowEstimate(NamedTuple):
    mean: Tensor  # n x P
    covariance: Tensor  # n x P x P
    curvature: Tensor  # n x P, the likelihood's in each entry alone
    misfit: Tensor  # n


def _matching_normal(prior: Distribution) -> Gaussian:
    moments = analytic_moments(prior)
    if moments is None or not all(moment.isfinite().all() for moment in moments):
        draws = prior.sample((max(64, MOMENT_NUMBERS // prior.batch_shape.numel()),))
        moments = sample_moments(draws.reshape(len(draws), -1, draws.shape[-1]))
    return Gaussian.of_moments(*moments)


class RowInference:
    """``priors`` has those of r, h and conditions that exist, each shared or with a batch of all rows."""

    def __init__(self, solver: RowSolver, priors: Mapping[str, Distribution]) -> None:
        self.solver = solver
        self.priors = [priors[site] for site in ("r", "h", "conditions") if site in priors]
        self.widths = [prior.event_shape[0] for prior in self.priors]
        self.normal = reduce(Gaussian.beside, map(_matching_normal, self.priors))
        self.kind = kind_of(self.priors[0])

    def __call__(self, spectra: Tensor, given: Tensor, index: Tensor) -> RowEstimate:
        """For the rows ``index``, with their spectra (n x M) and known entries (n x P, NaN elsewhere)."""
        data = self.solver.reduce(spectra)
        parts = zip(self.priors, given.split(self.widths, 1), strict=True)
        priors = [RowPrior(prior, known, index) for prior, known in parts]
        if self.kind == "one_hot" or (self.kind == "boolean" and self.widths[0] <= MAX_ENUMERATED_COMPONENTS):
            return self._enumerate(data, given, index, priors[0])
        normal = self.normal.rows(index).given(given)
        solution = self.solver.solve(data, normal)
        if self.kind == "boolean":  # too many patterns to try: the normal's mean stands for the probability
            mean, covariance = solution.value.clone(), solution.covariance(normal)
            mean[:, : self.widths[0]].clamp_(0, 1)
        else:
            mean, covariance = self._reweight(solution, normal, priors)
        mean = torch.where(given.isnan(), mean, given)
        return RowEstimate(mean, covariance, solution.information.diagonal(dim1=1, dim2=2), solution.misfit)

    def _enumerate(self, data: Reduced, given: Tensor, index: Tensor, prior: RowPrior) -> RowEstimate:
        width, known = self.widths[0], prior.given
        patterns = presence_patterns(known) if self.kind == "boolean" else torch.eye(width).to(known)
        scores, cases = [], []
        for pattern in patterns:
            weights = pattern.expand_as(known)
            normal = self.normal.rows(index).given(torch.cat([weights, given[:, width:]], 1))
            solution = self.solver.solve(data, normal, self.solver.anchors_like(pattern))
            ruled_out = ((weights != known) & ~known.isnan()).any(1)
            score = _log_evidence(solution, normal) + prior.base_log_prob(weights)
            scores.append(score.masked_fill(ruled_out, -torch.inf))
            curvature = solution.information.diagonal(dim1=1, dim2=2)
            cases.append((solution.value, solution.covariance(normal), curvature, solution.misfit))
        shares = torch.stack(scores).softmax(0)
        values, *others = (torch.stack(part) for part in zip(*cases, strict=True))
        mean, between = _weighted_moments(values, shares)
        within, curvature, misfit = (torch.einsum("sn,sn...->n...", shares, part) for part in others)
        return RowEstimate(mean, within + between, curvature, misfit)

    def _reweight(
        self, solution: Solution, normal: Gaussian, priors: list[RowPrior]
    ) -> tuple[Tensor, Tensor]:
        precision = solution.precision(normal)
        loadings, bounds = self._constraints(normal, len(precision))
        centre, spread = truncate(solution.x, torch.linalg.inv(precision), loadings, bounds)
        root = PROPOSAL_WIDTH * torch.linalg.cholesky_ex(spread)[0]
        noise = _fixed_draws(centre.shape[1]).to(centre)
        x = centre[:, None] + noise @ root.mT  # n x S x X
        offsets = x - solution.x[:, None]
        deviations = x @ normal.factor.mT
        inside = (x @ loadings.mT > bounds[:, None]).all(-1).T
        draws = (normal.mean[:, None] + deviations).transpose(0, 1)
        log_ratios = (
            0.5
            * (
                noise.square().sum(1)
                - ((offsets @ precision) * offsets).sum(-1)
                + (deviations @ normal.inverse.mT).square().sum(-1)  # takes the stand-in prior out again
            ).T
        )
        for prior, part in zip(priors, draws.split(self.widths, -1), strict=True):
            log_ratios += prior.log_prob(torch.where(inside[..., None], part, prior.sample()))
        shares = log_ratios.masked_fill(~inside, -torch.inf).softmax(0)
        mean, covariance = _weighted_moments(draws, shares)
        usable = shares.amax(0) < 0.5  # NaN if no draw is inside
        fallback = normal.factor @ spread @ normal.factor.mT
        return mean.where(usable[:, None], normal.at(centre)), covariance.where(
            usable[:, None, None], fallback
        )

    def _constraints(self, normal: Gaussian, rows: int) -> tuple[Tensor, Tensor]:
        """The weights' support, as loadings x > bounds. Known entries are not constrained."""
        width, support = self.widths[0], entry_support(self.priors[0])
        factor, mean = normal.factor[:, :width].expand(rows, -1, -1), normal.mean[:, :width].expand(rows, -1)
        ends = {1: 0.0 if self.kind == "simplex" else getattr(support, "lower_bound", None)}
        ends[-1] = getattr(support, "upper_bound", None)
        loadings, bounds = [factor[:, :0]], [mean[:, :0]]
        for sign, end in ends.items():
            if end is not None:
                loadings.append(sign * factor)
                bounds.append((sign * (end - mean)).where(factor.any(-1), -1.0))
        return torch.cat(loadings, 1), torch.cat(bounds, 1)


def _log_evidence(solution: Solution, normal: Gaussian) -> Tensor:
    """Laplace's estimate at the model's noise, which is raised for a misfit that it could not have caused."""
    count = solution.observed.clamp_min(1)
    plausible = count + PLAUSIBLE_SPREADS * (2 * count).sqrt()
    scale = (solution.misfit / plausible).clamp_min(1)
    fit = solution.misfit / scale + plausible * scale.log()
    return -0.5 * (fit + solution.x.square().sum(1) + solution.precision(normal).logdet())


def _fixed_draws(size: int) -> Tensor:
    """The same standard normal draws for every row, so that its result does not depend on its batch."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(max(size, 1), scramble=True, seed=0)
        half = torch.special.ndtri(engine.draw(DRAW_PAIRS, dtype=torch.float64).clamp(1e-6, 1 - 1e-6))[
            :, :size
        ]
    return torch.cat([half, -half])


def _weighted_moments(values: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Of S x n x P values with S x n shares."""
    mean = (shares[..., None] * values).sum(0)
    centred = (values - mean).transpose(0, 1)
    return mean, centred.mT @ (shares.T[..., None] * centred)
