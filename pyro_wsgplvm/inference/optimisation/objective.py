"""The collapsed loss as a function of one flat vector, and the optimisers that run on it."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, cast

import torch
from pyro import poutine
from torch import Tensor

from pyro_wsgplvm.inference.optimisation.lbfgs import Point, descend
from pyro_wsgplvm.model.bound.row_moments import MONTE_CARLO
from pyro_wsgplvm.model.elbo import CollapsedELBO
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.handlers.effects import seeded
from pyro_wsgplvm.model.losses import collapsed_loss
from pyro_wsgplvm.model.variational.families import Family

NOISY_REPEATS = 32  # evaluations of a random bound, which cut its error to a sixth
ADAM_BETAS = (0.9, 0.99)  # a short memory of the gradients' size, since that falls fast
LOG_SCALE_UNIT = 2.0  # of a site's spread under Adam. 300 steps can then change it by a factor of 1e10.


class FitError(RuntimeError):
    """A RuntimeError: no start gave a finite bound."""


class Survey(NamedTuple):
    """What one run of the model and guide shows of the loss."""

    parameters: list[Tensor]  # all that it reads and can train, those of users' priors too
    noisy: bool  # whether it is random


def survey(guide: WSGPLVMGuide, rows: Tensor | None = None) -> Survey:
    """Evaluate the loss of the rows at these positions (None: all) once, to see what it depends on."""
    with poutine.trace(param_only=True) as capture:
        methods = CollapsedELBO().methods(guide.model, guide, rows=rows)
    sites = [site for site in capture.trace.nodes.values() if site["type"] == "param"]
    leaves = dict.fromkeys(site["value"].unconstrained() for site in sites)
    return Survey([leaf for leaf in leaves if leaf.requires_grad], MONTE_CARLO in methods.values())


def bound_of(guide: WSGPLVMGuide, rows: Tensor | None = None) -> float:
    """Return the collapsed bound of the rows at these positions (None: all), averaged if it is random."""
    particles = NOISY_REPEATS if survey(guide, rows).noisy else 1
    return -CollapsedELBO(particles).loss(guide.model, guide, rows=rows)


class Objective:
    """The loss of some rows (None: all) in ``only`` some parameters (None: all), less those in ``hold``.

    Attributes:
        noisy: Whether the loss is random.
        point: Where the latest optimiser stands.
    """

    point: Point

    def __init__(
        self,
        guide: WSGPLVMGuide,
        *,
        rows: Tensor | None = None,
        only: Iterable[Tensor] | None = None,
        hold: Iterable[Tensor] = (),
    ) -> None:
        self.guide = guide
        self.rows = rows
        self.loss = collapsed_loss(guide, rows)
        everything, self.noisy = survey(guide, rows)
        chosen = set(everything if only is None else only) - set(hold)
        self.families: list[Family] = []  # of the sites that have an unknown entry in these rows
        for site, family in guide.families.items():
            if guide.model.given(site)[slice(None) if rows is None else rows].isnan().any():
                self.families.append(cast(Family, family))
            else:
                chosen -= set(family.parameters())
        self.parameters = [parameter for parameter in everything if parameter in chosen and parameter.numel()]
        self.sizes = [parameter.numel() for parameter in self.parameters]

    @torch.no_grad()
    def position(self) -> Tensor:
        """Return a copy of the parameters, as one vector."""
        return self._flat(self.parameters)

    @torch.no_grad()
    def move_to(self, position: Tensor) -> None:
        """Set the parameters from such a vector."""
        for parameter, part in zip(self.parameters, position.split(self.sizes), strict=True):
            parameter.copy_(part.view_as(parameter))

    def evaluate(self, position: Tensor) -> Point:
        """Move there, and return the loss with its gradient. The loss is infinite if either is undefined."""
        self.move_to(position)
        undefined = Point(position, math.inf, position, position)
        try:
            loss = self.loss()
            gradients = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        except torch.linalg.LinAlgError:
            return undefined
        except ValueError as error:
            # Users' distributions check their arguments, which a long trial step can overflow.
            if "constraint" not in str(error) and "support" not in str(error):
                raise
            return undefined
        gradient = self._flat(gradients)
        if not math.isfinite(loss.item() + float(gradient.sum())):
            return undefined
        return Point(position, loss.item(), gradient, self._inverse_curvature(gradients))

    def with_fixed_draws(self, position: Tensor) -> Point:
        """Return ``evaluate``, with the same random draws at every call."""
        with seeded(0):
            return self.evaluate(position)

    def positions_of(self, parameters: Iterable[Tensor]) -> Tensor:
        """Return where the entries of these parameters stand in the vector."""
        entries = torch.arange(sum(self.sizes), device=self.guide.model.spectra.device)
        by_parameter = dict(zip(self.parameters, entries.split(self.sizes), strict=True))
        return torch.cat([by_parameter[parameter] for parameter in parameters])

    def lbfgs(self, steps: int) -> Iterator[float]:
        """Yield the bound at the start and after each step. A random loss keeps the same draws throughout.

        At each yield, the parameters stand at the point just found.
        """
        if not self.parameters:
            return
        self.point = self._first_point()
        yield -self.point.loss
        evaluate = self.with_fixed_draws if self.noisy else self.evaluate
        for point in islice(descend(evaluate, self.point, self._blocks(), self._units()), steps):
            self.point = point
            yield -point.loss
        self.move_to(self.point.position)

    def adam(self, rates: Iterable[float], *, scaled: bool) -> Iterator[float]:
        """Take a step at each learning rate, with fresh draws, and yield the bound before it.

        ``scaled`` measures the steps in posterior spreads.
        """
        if not self.parameters:
            return
        self.point = self._first_point()
        position = self.point.position
        spreads = self.point.inverse_curvature.sqrt()
        step = torch.zeros_like(position)
        optimiser = torch.optim.Adam([step], betas=ADAM_BETAS)
        for rate in rates:
            trial = self.evaluate(position)
            if math.isinf(trial.loss):
                break
            self.point = trial
            unit = self._with_site_spreads(spreads) if scaled else 1.0
            step.zero_()
            step.grad = unit * trial.gradient
            optimiser.param_groups[0]["lr"] = rate
            optimiser.step()
            position = position + unit * step
            yield -trial.loss
        self.move_to(self.point.position)

    def _flat(self, parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([part.reshape(-1) for part in parts]).to(self.guide.model.spectra)

    def _by_entry(self, values: dict[Any, Tensor], default: Tensor) -> Tensor:
        """Return a vector like ``default``, in which the parameters in ``values`` have those instead."""
        parts = zip(self.parameters, default.split(self.sizes), strict=True)
        return self._flat(values[key].expand_as(key) if key in values else part for key, part in parts)

    def _first_point(self) -> Point:
        point = self.with_fixed_draws(self.position())
        if math.isinf(point.loss):
            raise FitError("the bound or its gradient is not finite, or a factorisation failed")
        return point

    @cached_property
    def _input_scales(self) -> Tensor:
        """The spread of each of the latent kernel's inputs."""
        model = self.guide.model
        return model.start.latent_units.of_inputs(model.signals.latent_inducing.shape[1])[1]

    @cached_property
    def _shared_guess(self) -> Tensor:
        """An inverse curvature for the parameters that rows share. L-BFGS rescales it as it goes."""
        model = self.guide.model
        guess = 1 / model.spectra.numel() ** 0.5
        inducing = {model.signals.latent_inducing: guess * self._input_scales.square()}
        return self._by_entry(inducing, torch.full_like(self.position(), guess))

    @torch.no_grad()
    def _inverse_curvature(self, gradients: tuple[Tensor, ...]) -> Tensor:
        by_parameter = dict(zip(self.parameters, gradients, strict=True))
        guesses = {}
        for family in self.families:
            guesses.update(family.inverse_curvatures(by_parameter))
        flat = self._by_entry(guesses, self._shared_guess)
        limits = torch.finfo(flat.dtype)
        return flat.clamp(limits.tiny, limits.max)

    def _units(self) -> Tensor:
        """Return the size of a large move: 1 for a logarithm, or else the spread of the value."""
        model = self.guide.model
        extras = self.guide.extras
        units = {model.signals.latent_inducing: self._input_scales}
        for site, loc in zip(extras.sites, extras.locs, strict=True):
            units[loc] = site.prior_spread.clamp_min(1)
        spreads = {
            "h": model.start.latent_units.scale,
            "r": model.start.weights.std(0, correction=0).clamp_min(1),
        }
        for name, family in self.guide.families.items():
            if name in spreads and cast(Family, family).is_linear:
                units[family.get_parameter("loc")] = spreads[name]
        return self._by_entry(units, torch.ones_like(self.point.position))

    @torch.no_grad()
    def _with_site_spreads(self, spreads: Tensor) -> Tensor:
        """The extra sites' spreads are still being found, and their means must move on the present ones."""
        extras = self.guide.extras
        units = {}
        for loc, log_scale in zip(extras.locs, extras.log_scales, strict=True):
            units[loc] = log_scale.exp()
            units[log_scale] = log_scale.new_tensor(LOG_SCALE_UNIT)
        return self._by_entry(units, spreads)

    def _blocks(self) -> Tensor:
        """Number a block for each tensor, but for each entry of a hyperparameter: those differ widely."""
        hyperparameters = set(self.guide.model.signals.hyperparameters.parameters())
        lengths = []
        for parameter, size in zip(self.parameters, self.sizes, strict=True):
            lengths += [1] * size if parameter in hyperparameters else [size]
        return torch.repeat_interleave(torch.tensor(lengths, device=self.point.position.device))
