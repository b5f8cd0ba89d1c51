"""The posterior covariance of a weight prior's sites, such as rates, in a fit without labels.

A factorised guide makes each site as narrow as it would be with all else held. But the other sites, the
latents and the weights can make up for a change in it. Linear response (Giordano, Broderick and Jordan,
"Covariances, Robustness, and Variational Bayes", 2018) gives the covariance with those free. The signals
are free too, since the bound integrates them out.

That covariance holds if the model is true. Real series have residuals that are correlated between channels
and between neighbouring rows, rows that are noisier than others, and latents that drift. What those add is
measured from the fit.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from pyro_wsgplvm.arrays import to_array
from pyro_wsgplvm.gp.inducing import conjugate_gradients
from pyro_wsgplvm.inference.optimisation.objective import Objective
from pyro_wsgplvm.inference.optimisation.sandwich import from_serial_correlation, from_unequal_variances
from pyro_wsgplvm.inference.optimisation.span import span_only
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.handlers.effects import seeded

MOST_ENTRIES = 50  # of all sites together, since each costs about as much as a tenth of a fit
STEP = 0.1  # of a difference, in posterior spreads: long enough for priors that compute in float32
SOLVER_STEPS = 100
SOLVER_TOLERANCE = 1e-5  # of the first squared residual
LEAST_PATTERN = 0.05  # of the leading pattern's size; a smaller one adds under a three-hundredth as much
LEAST_EIGENVALUE = 1e-6  # of the sites' correlation, which an unfinished solve can leave indefinite


def can_find_spreads(guide: WSGPLVMGuide) -> bool:
    """Whether the guide has sites, but not too many for the functions here."""
    return 0 < sum(guide.extras.sizes) <= MOST_ENTRIES


def hold_site_spreads(guide: WSGPLVMGuide) -> None:
    """Give each site the spread that maximises the bound: the one that it has with all else held."""
    with guide.extras.as_points():
        objective = Objective(guide, only=guide.extras.locs)
        curvatures = _Curvature(objective, guide).site_diagonal
    guide.extras.set_covariance(torch.diag(1 / curvatures))


def widen_site_spreads(guide: WSGPLVMGuide) -> None:
    """Give the sites of a fitted guide their joint covariance. Call it inside ``isolated``."""
    hyperparameters = guide.model.signals.hyperparameters.unconstrained
    free = [*guide.extras.locs, *guide.families.parameters()]
    if "brightness" in hyperparameters:
        free.append(hyperparameters["brightness"])
    with guide.extras.as_points(), span_only(guide), torch.enable_grad():
        curvature = _Curvature(Objective(guide, only=free), guide)
        responses = torch.stack([curvature.response(entry) for entry in curvature.sites.tolist()])
        slopes = torch.stack([curvature.slope_of(lambda: _errors(guide), own) for own in responses])
    # In units of the sites' spreads, so that none outweighs the others by its scale.
    modelled = to_array(responses[:, curvature.sites])
    spreads = np.sqrt(modelled.diagonal())
    scales = np.outer(spreads, spreads)
    values, vectors = np.linalg.eigh((modelled + modelled.T) / (2 * scales))
    covariance = (vectors * values.clip(LEAST_EIGENVALUE)) @ vectors.T
    covariance += _sandwich_covariance(guide, to_array(slopes) / spreads[:, None, None])
    guide.extras.set_covariance(responses.new_tensor(scales * covariance))


class _Curvature:
    """The Hessian H of an objective at its optimum, known through differences of the gradient.

    Attributes:
        sites: The positions of the sites' entries among the objective's parameters.
        site_diagonal: H's diagonal there.
    """

    def __init__(self, objective: Objective, guide: WSGPLVMGuide) -> None:
        self.objective = objective
        self.centre = objective.with_fixed_draws(objective.position())
        self.sites = objective.positions_of(guide.extras.locs)
        self.variances = self.centre.inverse_curvature.clone()  # of each parameter with the others held
        least = torch.cat([site.prior_spread.flatten() for site in guide.extras.sites]) ** -2
        log_scales = torch.cat([own.detach().flatten() for own in guide.extras.log_scales])
        self.variances[self.sites] = (2 * log_scales).exp()
        for _ in range(2):  # the first pass finds the length of the second's steps
            diagonal = [self.times(self._unit(entry))[entry] for entry in self.sites.tolist()]
            self.site_diagonal = torch.stack(diagonal).nan_to_num().maximum(least)
            self.variances[self.sites] = 1 / self.site_diagonal

    def _unit(self, entry: int) -> Tensor:
        unit = torch.zeros_like(self.variances)
        unit[entry] = 1
        return unit

    def _step_along(self, direction: Tensor) -> float:
        return STEP / float((direction.square() / self.variances).sum().sqrt())

    def times(self, direction: Tensor) -> Tensor:
        """Return H times a direction, or NaN if the loss is undefined there."""
        step = self._step_along(direction)
        moved = self.objective.with_fixed_draws(self.centre.position + step * direction)
        self.objective.move_to(self.centre.position)
        change = (moved.gradient - self.centre.gradient) / step
        return change if np.isfinite(moved.loss) else change * torch.nan

    def response(self, entry: int) -> Tensor:
        """Return a column of H's inverse: how all parameters follow a pull on one of them."""
        response = conjugate_gradients(
            self.times,
            lambda residual: self.variances * residual,
            self._unit(entry),
            tolerance=SOLVER_TOLERANCE,
            most_steps=SOLVER_STEPS,
        )
        # Freeing the others cannot narrow it, unless the fit stands at no optimum.
        return response if response[entry] > self.variances[entry] else self.variances * self._unit(entry)

    def slope_of(self, function: Callable[[], Tensor], direction: Tensor) -> Tensor:
        """Return the slope along a direction of any function of the parameters."""
        step = self._step_along(direction)
        ends = []
        for sign in (1, -1):
            self.objective.move_to(self.centre.position + sign * step * direction)
            with seeded(0):
                ends.append(function())
        self.objective.move_to(self.centre.position)
        return (ends[0] - ends[1]) / (2 * step)


@torch.no_grad()
def _errors(guide: WSGPLVMGuide) -> Tensor:
    """Return what the model takes for independent standard normals: the residuals, and then the latents.

    The result is N x (M + A), with 0 in the gaps and for a latent whose prior differs between rows.
    """
    model = guide.model
    process = guide.process()
    moments = guide.row_moments()
    loadings = process.loadings(guide.optimal_inducing(process).loc.reshape(process.inducing_shape))
    fitted = process.design(moments.weight_mean, moments.latent_mean) @ loadings
    residuals = ((model.spectra - fitted) / process.channel_noise).nan_to_num()
    units = model.start.latent_units
    latents = (moments.latent_mean[:, : model.latent_dim] - units.centre) / units.scale
    return torch.cat([residuals, latents * ~units.informative], 1)


def _sandwich_covariance(guide: WSGPLVMGuide, slopes: np.ndarray) -> np.ndarray:
    """Return what the actual errors add (P x P), given their ``slopes`` (P x N x (M + A)) along responses.

    Those slopes are also the sites' sensitivities to the errors, since the Hessian is symmetric.
    """
    errors = to_array(_errors(guide))
    channels = guide.model.spectra.shape[1]
    # A few patterns of channels are all that the sites respond to.
    patterns = np.linalg.svd(slopes[:, :, :channels].reshape(-1, channels), full_matrices=False)
    axes = patterns.Vh[LEAST_PATTERN * patterns.S[0] <= patterns.S].T
    uncorrelated = np.linalg.svd(errors[:, :channels] @ axes, full_matrices=False).Vh.T
    axes = linalg.block_diag(axes @ uncorrelated, np.eye(guide.model.latent_dim))
    arguments = (errors @ axes, slopes @ axes, to_array(guide.row_moments().weight_mean))
    return from_serial_correlation(*arguments) + from_unequal_variances(*arguments)
