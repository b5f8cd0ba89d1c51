"""Start the sample sites of a weight prior that follows the rows, such as a rate law's rates.

The method is variable projection: for given sites the signals are the least squares of the spectra on the
prior's mean weights, so only the sites are searched. The search has several starts, since rate laws often
fit as well with their rates swapped.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from pyro import poutine
from scipy import optimize
from torch import Tensor
from torch.distributions import Distribution, biject_to

from pyro_wsgplvm.arrays import to_array
from pyro_wsgplvm.model.handlers.effects import latent_sites, seeded
from pyro_wsgplvm.model.priors.latent_units import PRIOR_DRAWS, median_and_spread
from pyro_wsgplvm.signal_prior import SignalPrior

DRAWS = 40  # of the sites' priors
SEARCHES = 6  # from the best of those, and from their median
SEARCH_STEPS = 60
RIDGE = 1e-10  # of the weights' sum of squares: it only guards against dependent columns
LEAST_MISFIT = 1e-12  # of the spectra's sum of squares, whose logarithm an exact fit would make infinite
TIE = 2.0  # nats, within which two solutions fit about equally well
DISTINCT = 0.02  # of the largest weight, by which two solutions must differ somewhere
NOISE_DEVIATIONS = 3.0  # standard errors, by which noise alone may make a signal negative


class SiteStart(NamedTuple):
    """Where a weight prior's sites start."""

    values: dict[str, Tensor]
    weights: Tensor  # N x C, the prior's means at those values
    rival: dict[str, Tensor] | None = None  # other values that fit as well
    is_infeasible: bool = False  # whether their signals are negative beyond the noise, against the prior


def mean_weights(prior: Distribution) -> Tensor:
    """Return a prior's mean, or the mean of fixed draws if it has no formula."""
    try:
        if prior.mean.isfinite().all():
            return prior.mean
    except NotImplementedError:
        pass
    with seeded(0):
        return (prior.rsample if prior.has_rsample else prior.sample)((PRIOR_DRAWS,)).mean(0)


def search_sites(
    program: Callable[[], Distribution],
    spectra: Tensor,
    signal_prior: SignalPrior | None,
    first_start: dict[str, Tensor] | None = None,
) -> SiteStart:
    """Return the most probable sites of ``program``, whose prior has a batch of the N x M complete spectra.

    Call it inside ``isolated``.
    """
    search = _Search(program, spectra)
    if not search.transforms:
        return SiteStart({}, mean_weights(program()).detach())
    draws = torch.stack([search.draw() for _ in range(DRAWS)])
    with torch.no_grad():
        order = torch.stack([search.loss(draw) for draw in draws]).argsort()
    starts = [median_and_spread(draws)[0], *draws[order[: SEARCHES - 1]]]
    if first_start is not None:
        starts.insert(0, search.position_of(first_start))
    solutions = [search.descend(start, signal_prior) for start in starts]
    least = min(solution.loss for solution in solutions)
    if not np.isfinite(least):
        raise ValueError("weight_prior gives NaN or infinite weights, whatever values its sites take.")
    tied = [solution for solution in solutions if solution.loss <= least + TIE]
    best = min(tied, key=lambda solution: solution.loss + min(solution.negativity, TIE))
    size = DISTINCT * best.weights.abs().max()
    rivals = (other.values for other in tied if (other.weights - best.weights).abs().max() > size)
    is_infeasible = signal_prior is not None and signal_prior.nonnegative and best.negativity > TIE
    return SiteStart(best.values, best.weights, next(rivals, None), is_infeasible)


class _Solution(NamedTuple):
    """The end of one search."""

    values: dict[str, Tensor]
    weights: Tensor
    loss: float  # in nats, with the signal prior's part
    negativity: float  # of its signals, in nats


class _Search:
    """The sites as one vector in unconstrained space, and the loss there."""

    def __init__(self, program: Callable[[], Distribution], spectra: Tensor) -> None:
        self.program = program
        self.spectra = spectra
        sites = latent_sites(poutine.trace(program).get_trace())
        continuous = {name: site for name, site in sites.items() if not site["fn"].support.is_discrete}
        self.transforms = {name: biject_to(site["fn"].support) for name, site in continuous.items()}
        self.templates = {name: self.transforms[name].inv(site["value"]) for name, site in continuous.items()}

    def draw(self) -> Tensor:
        """Return a draw of the priors."""
        nodes = poutine.trace(self.program).get_trace().nodes
        return self.position_of({name: nodes[name]["value"] for name in self.transforms})

    def position_of(self, values: dict[str, Tensor]) -> Tensor:
        """Return the vector for these values of the sites."""
        parts = [transform.inv(values[name]).flatten() for name, transform in self.transforms.items()]
        return torch.cat(parts).detach().to(self.spectra)

    def _run(self, position: Tensor) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        """Return the sites' values, the mean weights, and the log prior in unconstrained space."""
        values = {}
        log_prior = position.new_zeros(())
        parts = position.split([template.numel() for template in self.templates.values()])
        for (name, template), part in zip(self.templates.items(), parts, strict=True):
            unconstrained = part.view_as(template).to(template)
            values[name] = self.transforms[name](unconstrained)
            jacobian = self.transforms[name].log_abs_det_jacobian(unconstrained, values[name])
            log_prior = log_prior + jacobian.sum()
        trace = poutine.trace(poutine.condition(self.program, values)).get_trace()
        return values, mean_weights(trace.nodes["_RETURN"]["value"]), log_prior + trace.log_prob_sum()

    def _regress(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the signals (C x M), the residuals (N x M), and the inverse of the weights' Gram matrix."""
        gram = weights.T @ weights
        inverse = torch.linalg.inv(gram + torch.diag(RIDGE * gram.trace().expand(len(gram))))
        signals = inverse @ (weights.T @ self.spectra)
        return signals, self.spectra - weights @ signals, inverse

    def loss(self, position: Tensor) -> Tensor:
        """Return the negative log posterior, with the signals and the noise at their best."""
        try:
            _, weights, log_prior = self._run(position)
            misfit = self._regress(weights)[1].square().sum() + LEAST_MISFIT * self.spectra.square().sum()
        except (ValueError, torch.linalg.LinAlgError):  # a long step can overflow a distribution's arguments
            return position.new_tensor(torch.inf)
        return (0.5 * self.spectra.numel() * misfit.log() - log_prior).nan_to_num(torch.inf, torch.inf)

    def _loss_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        position = self.spectra.new_tensor(point).requires_grad_()
        with torch.enable_grad():
            loss = self.loss(position)
        if not loss.isfinite():
            return np.inf, np.zeros_like(point)
        return loss.item(), torch.autograd.grad(loss, position)[0].cpu().numpy()

    def descend(self, start: Tensor, signal_prior: SignalPrior | None) -> _Solution:
        """Find the nearest optimum, and judge its signals."""
        found = optimize.minimize(
            self._loss_and_gradient,
            start.cpu().numpy(),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": SEARCH_STEPS},
        )
        if not np.isfinite(found.fun):
            return _Solution({}, self.spectra, np.inf, np.inf)
        with torch.no_grad():
            values, weights, _ = self._run(self.spectra.new_tensor(found.x))
            signals, residuals, inverse = self._regress(weights)
        noise = residuals.square().mean(0) + LEAST_MISFIT * self.spectra.square().mean()
        variances = inverse.diagonal()[:, None] * noise
        depths = (-signals / variances.sqrt() - NOISE_DEVIATIONS).clamp_min(0)
        negativity = 0.5 * float(depths.square().sum())
        loss = float(found.fun)
        if signal_prior is not None and signal_prior.nonnegative:
            loss += negativity
        if signal_prior is not None and signal_prior.mean is not None:
            loss += 0.5 * np.nansum(signal_prior.misfits(to_array(signals), to_array(variances)))
        return _Solution(values, weights, loss, negativity)
