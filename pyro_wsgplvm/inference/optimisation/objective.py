"""The collapsed loss as a function of one flat vector, and the optimisers that run on it."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import cast

import torch
from pyro import poutine
from torch import Tensor

from pyro_wsgplvm.inference.optimisation.lbfgs import Point, descend
from pyro_wsgplvm.model.effects import seeded
from pyro_wsgplvm.model.elbo import CollapsedELBO
from pyro_wsgplvm.model.families import Family
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.row_moments import MONTE_CARLO

NOISY_REPEATS = 32


class FitError(RuntimeError):
    """A RuntimeError: no start gave a finite bound."""


def survey(guide: WSGPLVMGuide, rows: Tensor | None = None) -> tuple[list[Tensor], bool]:
    """Every parameter that the loss reads, those of users' priors too, and whether the loss is random."""
    with poutine.trace(param_only=True) as capture:
        methods = CollapsedELBO().methods(guide.model, guide, rows=rows)
    sites = [site["value"] for site in capture.trace.nodes.values() if site["type"] == "param"]
    leaves = (value.unconstrained() for value in sites)
    return [leaf for leaf in dict.fromkeys(leaves) if leaf.requires_grad], MONTE_CARLO in methods.values()


def bound_of(guide: WSGPLVMGuide, rows: Tensor | None = None) -> float:
    """The collapsed bound of the rows at these positions (None: all), averaged if it is random."""
    particles = NOISY_REPEATS if survey(guide, rows)[1] else 1
    return -CollapsedELBO(particles).loss(guide.model, guide, rows=rows)


class Objective:
    """The loss of some rows (None: all) in some parameters (None: all), less those in ``hold``."""

    def __init__(
        self,
        guide: WSGPLVMGuide,
        *,
        rows: Tensor | None = None,
        only: Iterable[Tensor] | None = None,
        hold: Iterable[Tensor] = (),
    ) -> None:
        self.guide, self.rows, self.elbo = guide, rows, CollapsedELBO()
        everything, self.noisy = survey(guide, rows)
        chosen = set(everything if only is None else only) - set(hold)
        self.parameters = [parameter for parameter in everything if parameter in chosen and parameter.numel()]
        self.sizes = [parameter.numel() for parameter in self.parameters]
        self.shared_guess = 1 / guide.model.spectra.numel() ** 0.5

    def _flat(self, parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([part.reshape(-1) for part in parts]).to(self.guide.model.spectra)

    @torch.no_grad()
    def position(self) -> Tensor:
        return self._flat(self.parameters)

    @torch.no_grad()
    def move_to(self, position: Tensor) -> None:
        for parameter, part in zip(self.parameters, position.split(self.sizes), strict=True):
            parameter.copy_(part.view_as(parameter))

    def evaluate(self, position: Tensor) -> Point:
        self.move_to(position)
        try:
            loss = self.elbo.differentiable_loss(self.guide.model, self.guide, rows=self.rows)
            gradients = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        except torch.linalg.LinAlgError:
            return Point(position, math.inf, position, position)
        except ValueError as error:
            # Users' distributions check their arguments, which a long trial step can overflow.
            if "constraint" not in str(error) and "support" not in str(error):
                raise
            return Point(position, math.inf, position, position)
        gradient = self._flat(gradients)
        value = loss.item() if math.isfinite(loss.item() + float(gradient.sum())) else math.inf
        return Point(position, value, gradient, self._inverse_curvature(gradients))

    @torch.no_grad()
    def _inverse_curvature(self, gradients: tuple[Tensor, ...]) -> Tensor:
        known = dict(zip(self.parameters, gradients, strict=True))
        guesses = {}
        for family in self.guide.families.values():
            guesses.update(cast(Family, family).inverse_curvatures(known))
        parts = (
            guesses[p] if p in guesses else torch.full_like(p, self.shared_guess) for p in self.parameters
        )
        return self._flat(parts).clamp(1e-300, 1e300)

    def _with_fixed_draws(self, position: Tensor) -> Point:
        with seeded(0):
            return self.evaluate(position)

    def _blocks(self, like: Tensor) -> Tensor:
        """A block for each tensor, but for each entry of a hyperparameter: lengthscales differ widely."""
        single = set(self.guide.model.signals.hyperparameters.parameters())
        lengths = [n for p in self.parameters for n in ([1] * p.numel() if p in single else [p.numel()])]
        return torch.repeat_interleave(torch.tensor(lengths, device=like.device))

    def _first_point(self) -> Point:
        point = self._with_fixed_draws(self.position())
        if math.isinf(point.loss):
            raise FitError("the bound or its gradient is not finite, or a factorisation failed")
        return point

    def lbfgs(self, steps: int) -> Iterator[float]:
        """Yield the bound at the start and after each step. A random loss keeps the same draws throughout."""
        if not self.parameters:
            return
        first = self._first_point()
        evaluate = self._with_fixed_draws if self.noisy else self.evaluate
        yield -first.loss
        point = first  # at each yield, the parameters stand at the point just found
        for point in islice(descend(evaluate, first, self._blocks(first.position)), steps):
            yield -point.loss
        self.move_to(point.position)

    def adam(self, rates: Iterable[float], *, scaled: bool) -> Iterator[float]:
        """A step at each learning rate, with fresh draws. ``scaled`` measures it in posterior spreads."""
        if not self.parameters:
            return
        point = self._first_point()
        origin, offset = point.position, torch.zeros_like(point.position)
        unit = point.inverse_curvature.sqrt() if scaled else torch.ones_like(origin)
        optimiser = torch.optim.Adam([offset], betas=(0.9, 0.99))
        for rate in rates:
            trial = self.evaluate(origin + unit * offset)
            if math.isinf(trial.loss):
                break
            point, offset.grad = trial, unit * trial.gradient
            optimiser.param_groups[0]["lr"] = rate
            optimiser.step()
            yield -point.loss
        self.move_to(point.position)
