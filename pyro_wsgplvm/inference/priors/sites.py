"""A normal posterior for the sample sites of a prior, by stochastic variational inference.

Shared errors correlate the sites strongly, and a few hundred noisy gradients cannot learn a full
covariance. So independent normals are fitted first. The curvature around them then gives the posterior's
principal axes, along which independent normals are fitted again.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Distribution, biject_to

from pyro_wsgplvm.model.priors.latent_units import PRIOR_DRAWS, median_and_spread
from pyro_wsgplvm.model.variational.extras import latent_sites

# Under these schedules the tests' hierarchies settle to about a tenth of their posterior spread.
FIRST_RATES = np.geomspace(0.15, 2e-3, 250)  # of Adam for the means, in prior standard deviations
SECOND_RATES = np.geomspace(0.3, 0.02, 150)  # in posterior standard deviations
SPREAD_RATE = 0.1  # for the logarithms of the spreads, at the first step. It falls to 0
START_SPREAD = 0.05  # in prior standard deviations
LEAST_CURVATURE = 1e-3  # along an axis, relative to that along each site alone
SITE_DRAWS = 2000  # that are kept

LogDensity = Callable[[Tensor], Tensor]


class _Sites:
    """The unconstrained values of a program's sites, as one vector in units of their prior spreads."""

    def __init__(self, program: Callable[[], Distribution], medians: dict[str, Tensor]) -> None:
        with torch.no_grad():
            self.sites = latent_sites(poutine.trace(program).get_trace())
            conditioned = poutine.trace(poutine.condition(program, medians)).get_trace().nodes
        self.transforms = {name: biject_to(conditioned[name]["fn"].support) for name in self.sites}
        self.starts = {name: to_site.inv(medians[name]).detach() for name, to_site in self.transforms.items()}
        self.units = {}
        for name, to_site in self.transforms.items():
            draws = to_site.inv(conditioned[name]["fn"].sample((PRIOR_DRAWS,)))
            self.units[name] = median_and_spread(draws)[1].nan_to_num(1.0, 1.0).clamp_min(1e-6)
        self.sizes = [start.numel() for start in self.starts.values()]

    def values(self, position: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """From ... x size, the sites' values and the log determinant of that map, summed."""
        values = {}
        log_determinant = position.new_zeros(())
        for (name, start), part in zip(self.starts.items(), position.split(self.sizes, -1), strict=True):
            free = start + self.units[name] * part.reshape(part.shape[:-1] + start.shape).to(start)
            values[name] = self.transforms[name](free)
            log_determinant = (
                log_determinant + self.transforms[name].log_abs_det_jacobian(free, values[name]).sum()
            )
        return values, log_determinant


@torch.enable_grad()
def fit_sites(
    program: Callable[[], Distribution],
    medians: dict[str, Tensor],
    log_likelihood: Callable[[Distribution], Tensor],
    parameters: list[Tensor],
) -> dict[str, Tensor]:
    """Return ``SITE_DRAWS`` posterior draws of each sample site of a prior, in antithetic pairs.

    Args:
        program: Runs the prior's sample statements, and returns the distribution of the weights.
        medians: Where the sites start.
        log_likelihood: Of the data, given that distribution.
        parameters: The prior's ``pyro.param`` leaves, which are optimised in place.
    """
    sites = _Sites(program, medians)

    def log_density(position: Tensor) -> Tensor:
        values, log_determinant = sites.values(position)
        trace = poutine.trace(poutine.condition(program, values)).get_trace()
        try:
            return trace.log_prob_sum() + log_determinant + log_likelihood(trace.nodes["_RETURN"]["value"])
        except torch.linalg.LinAlgError:  # a wild draw has overflowed, and its step is skipped
            return (position.sum() + sum(own.sum() for own in parameters)) * math.nan

    size = sum(sites.sizes)
    origin = torch.zeros(size, dtype=torch.float64)
    centre, root = _fit_along(
        log_density, origin, torch.eye(size).to(origin), START_SPREAD, FIRST_RATES, parameters
    )
    if not size:
        return {}
    root = _principal_axes(log_density, centre, root)
    centre, root = _fit_along(log_density, centre, root, 1.0, SECOND_RATES, [])
    noise = torch.randn(SITE_DRAWS // 2, size, dtype=centre.dtype)
    return sites.values(centre + torch.stack([noise, -noise], 1).flatten(0, 1) @ root.T)[0]


def _fit_along(
    log_density: LogDensity,
    origin: Tensor,
    axes: Tensor,
    spread: float,
    rates: np.ndarray,
    parameters: list[Tensor],
) -> tuple[Tensor, Tensor]:
    """Fit independent normals along the columns of ``axes``. Return their mean and their scaled axes."""
    loc = torch.zeros_like(origin, requires_grad=True)
    log_scale = torch.full_like(origin, math.log(spread), requires_grad=True)
    everything = [loc, log_scale, *parameters]
    optimiser = torch.optim.Adam([{"params": [loc, *parameters]}, {"params": [log_scale]}], betas=(0.8, 0.95))
    for step, rate in enumerate(rates):
        optimiser.param_groups[0]["lr"] = rate
        optimiser.param_groups[1]["lr"] = SPREAD_RATE * (1 - step / len(rates))
        draw = loc + log_scale.exp() * torch.randn_like(loc)
        # With q's own parameters held, the gradient's noise vanishes at the optimum (Roeder et al., 2017).
        log_q = -0.5 * ((draw - loc.detach()) / log_scale.detach().exp()).square().sum()
        gradients = _finite_gradients(log_q - log_density(origin + axes @ draw), everything)
        if gradients is not None:
            for parameter, gradient in zip(everything, gradients, strict=True):
                parameter.grad = gradient
            optimiser.step()
    return origin + axes @ loc.detach(), axes * log_scale.detach().exp()


def _finite_gradients(loss: Tensor, parameters: list[Tensor]) -> tuple[Tensor, ...] | None:
    gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
    return gradients if all(gradient.isfinite().all() for gradient in gradients) else None


def _principal_axes(log_density: LogDensity, centre: Tensor, root: Tensor) -> Tensor:
    """Return axes of about a standard deviation, from the gradients a column of ``root`` either side."""
    curvature = torch.eye(len(centre)).to(centre)
    for number, step in enumerate(root.T):
        position = centre.clone().requires_grad_()
        change = _finite_gradients(log_density(position - step) - log_density(position + step), [position])
        if change is not None:
            curvature[number] = change[0] @ root / 2
    sizes, axes = torch.linalg.eigh((curvature + curvature.T) / 2)
    return root @ axes / sizes.abs().clamp_min(LEAST_CURVATURE).sqrt()
