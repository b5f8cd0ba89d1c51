"""The posterior of single rows under a frozen model's own white noise, without calibration.

This is the answer if the model is true. Continuous weights get Laplace's approximation, reweighted by the
priors, and discrete ones are enumerated. Shapes are as in ``solving.row_space``.
"""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch.distributions import Distribution

from pyro_wsgplvm.arrays import to_array
from pyro_wsgplvm.inference.priors.reweighting import Particles, Reweighting, matching_normal
from pyro_wsgplvm.model.bound.divergence import MAX_ENUMERATED_COMPONENTS, presence_patterns
from pyro_wsgplvm.model.frozen import FrozenModel
from pyro_wsgplvm.model.priors.known import RowPrior
from pyro_wsgplvm.predict.gaussian import Gaussian, diagonals
from pyro_wsgplvm.predict.least_squares import Whitened
from pyro_wsgplvm.predict.noise import Batch, squared_lengths
from pyro_wsgplvm.predict.solver import posterior_covariance, posterior_precision

PLAUSIBLE_SPREADS = 3  # of a chi-square variable; the noise could not have caused a larger misfit


class RowEstimate(NamedTuple):
    """Of the C + A + K weights, latents and standardised conditions of n rows."""

    mean: np.ndarray  # n x entries
    covariance: np.ndarray  # n x entries x entries
    curvature: np.ndarray  # n x entries, the likelihood's in each entry alone
    misfit: np.ndarray  # n, the residual's squared length in units of the noise


class _Laplace(NamedTuple):
    """Each row's mode, and the posterior's shape there."""

    x: np.ndarray  # n x X, in the prior's coordinates
    precision: np.ndarray  # n x X x X
    estimate: RowEstimate


def patterns_of(prior: RowPrior) -> np.ndarray | None:
    """Return every value (S x C) that discrete weights can take, or None if they are not to be enumerated."""
    count = prior.given.shape[1]
    if prior.kind == "one_hot":
        return np.eye(count)
    if prior.kind == "boolean" and count <= MAX_ENUMERATED_COMPONENTS:
        return to_array(presence_patterns(prior.given))
    return None


def pattern_log_priors(prior: RowPrior, patterns: np.ndarray) -> np.ndarray:
    """Return S x n log probabilities, -inf for a pattern that a row's known entries rule out."""
    values = prior.given.new_tensor(patterns)[:, None].expand(-1, *prior.given.shape)
    ruled_out = ((values != prior.given) & prior.known).any(-1)
    return to_array(prior.base_log_prob(values).masked_fill(ruled_out, -torch.inf))


class JointInference:
    """``priors`` has those of r, h and conditions that exist, each shared or with a batch of all rows."""

    def __init__(self, model: FrozenModel, priors: Mapping[str, Distribution]) -> None:
        self.model = model
        self.priors = [priors[site] for site in ("r", "h", "conditions") if site in priors]
        self.widths = [prior.event_shape[0] for prior in self.priors]
        self.normal = reduce(Gaussian.beside, map(matching_normal, self.priors))

    @torch.no_grad()
    def __call__(self, spectra: np.ndarray, given: np.ndarray, index: np.ndarray) -> RowEstimate:
        """For the rows ``index``, with their spectra (n x M) and known entries (NaN elsewhere)."""
        data = self.model.solver.whiten(Batch(spectra[:, self.model.seen]))
        like = self.model.inducing.loc
        parts = zip(self.priors, like.new_tensor(given).split(self.widths, 1), strict=True)
        priors = [RowPrior(prior, known, torch.tensor(index, device=like.device)) for prior, known in parts]
        patterns = patterns_of(priors[0])
        if patterns is not None:
            return self._enumerate(data, given, index, patterns, pattern_log_priors(priors[0], patterns))

        normal = self.normal.rows(index).given(given)
        x, precision, estimate = self._solve(data, normal)
        if (
            priors[0].kind == "boolean"
        ):  # too many patterns to try: the normal's mean stands for a probability
            mean = estimate.mean.copy()
            mean[:, : self.widths[0]] = mean[:, : self.widths[0]].clip(0, 1)
            covariance = estimate.covariance
        else:
            mean, covariance = Reweighting(priors, normal, x, precision).moments()
        return estimate._replace(mean=np.where(np.isnan(given), mean, given), covariance=covariance)

    def _solve(self, data: Whitened, normal: Gaussian, among: np.ndarray | None = None) -> _Laplace:
        solver = self.model.solver
        prior = solver.space.tied(normal)
        x = solver.search(data, prior, among).x
        values = prior.at(x)
        information, misfit = solver.information(data, values)
        widened = information / self.model.inflation(values)[:, None, None]
        free = slice(sum(self.widths))
        covariance = posterior_covariance(widened, prior)[:, free, free]
        estimate = RowEstimate(values[:, free], covariance, diagonals(information)[:, free], misfit)
        return _Laplace(x, posterior_precision(widened, prior), estimate)

    def _enumerate(
        self,
        data: Whitened,
        given: np.ndarray,
        index: np.ndarray,
        patterns: np.ndarray,
        log_priors: np.ndarray,
    ) -> RowEstimate:
        cases = []
        for pattern in patterns:
            known = given.copy()
            known[:, : len(pattern)] = pattern
            normal = self.normal.rows(index).given(known)
            cases.append(self._solve(data, normal, self.model.space.anchors_like(pattern)))
        masses = special.softmax(log_priors + [_log_evidence(case, data.observed) for case in cases], 0)
        values, *others = map(np.stack, zip(*(case.estimate for case in cases), strict=True))
        mean, between = Particles(values, masses).moments()
        within, curvature, misfit = (np.einsum("sn,sn...->n...", masses, part) for part in others)
        return RowEstimate(mean, within + between, curvature, misfit)


def _log_evidence(solved: _Laplace, observed: np.ndarray) -> np.ndarray:
    """Laplace's estimate at the model's noise, which is raised for a misfit that it could not have caused."""
    count = np.maximum(observed, 1)
    plausible = count + PLAUSIBLE_SPREADS * np.sqrt(2 * count)
    scale = np.maximum(solved.estimate.misfit / plausible, 1)
    fit = solved.estimate.misfit / scale + plausible * np.log(scale)
    return -0.5 * (fit + squared_lengths(solved.x) + np.linalg.slogdet(solved.precision)[1])
