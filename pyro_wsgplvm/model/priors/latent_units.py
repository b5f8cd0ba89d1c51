"""The units of the latents, read from their prior, so that a prior in kelvin fits as a standard one does."""

from collections.abc import Callable
from dataclasses import dataclass

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.model.handlers.effects import isolated

PRIOR_DRAWS = 101  # give a median and a spread to about a tenth of the spread
QUARTILES_A_DEVIATION = 1.349  # the distance between a normal's quartiles, in standard deviations
INFORMATIVE = 0.1  # of a latent's variance lies between the rows' means; the draws' error gives 0.02


@dataclass(frozen=True)
class LatentUnits:
    """Where the prior puts each of the A latents.

    Attributes:
        centre: The mean over all rows.
        scale: The standard deviation over all rows.
        spread: The typical standard deviation within a row. It is ``scale`` if the rows share their prior.
    """

    centre: Tensor
    scale: Tensor
    spread: Tensor

    @classmethod
    def of(cls, mean: Tensor, std: Tensor) -> "LatentUnits":
        """From the prior's means and standard deviations, each 1 x A or N x A."""
        within = std.square().mean(0)
        between = (mean - mean.mean(0)).square().mean(0)
        return cls(mean.mean(0), (within + between).sqrt(), within.sqrt())

    @classmethod
    def standard(cls, latent_dim: int) -> "LatentUnits":
        """Those of the standard normal."""
        zeros = torch.zeros(1, latent_dim, dtype=torch.float64)
        return cls.of(zeros, zeros + 1)

    @property
    def informative(self) -> Tensor:
        """Whether the prior itself tells the rows apart, for each latent."""
        return 1 - (self.spread / self.scale).square() > INFORMATIVE

    def of_inputs(self, inputs: int) -> tuple[Tensor, Tensor]:
        """Return the centre and scale of this many kernel inputs. Those after the latents are standard."""
        padding = (0, inputs - len(self.centre))
        centre = torch.nn.functional.pad(self.centre, padding)
        return centre, torch.nn.functional.pad(self.scale, padding, value=1.0)

    def place(self, scores: Tensor, mean: Tensor, std: Tensor) -> Tensor:
        """Turn N x A standard scores into latents under a prior with these means and deviations."""
        if self.informative.any():
            # Procrustes: scores have no order or sign of their own, so turn them to agree with the prior.
            pattern = self.informative * (mean - self.centre) / self.scale
            left, _, right = torch.linalg.svd(scores.T @ pattern)
            scores = scores @ left @ right
        return mean + std * scores


def median_and_spread(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Return estimates of a mean and a deviation over the first dimension, which heavy tails do not upset."""
    ordered = draws.sort(0).values
    quarter = len(draws) // 4
    return ordered[len(draws) // 2], (ordered[-1 - quarter] - ordered[quarter]) / QUARTILES_A_DEVIATION


def prior_moments(program: Callable[[], Distribution]) -> tuple[Tensor, Tensor]:
    """Return the means and deviations (1 x A or N x A) of the prior that ``program`` returns.

    Any sample sites of its own are averaged over.
    """
    with isolated(), torch.no_grad():
        with pyro.poutine.trace() as capture:
            prior = program()
        if capture.trace.stochastic_nodes:
            mean, std = median_and_spread(torch.stack([program().sample() for _ in range(PRIOR_DRAWS)]))
        else:
            mean, std = _closed_form(prior) or median_and_spread(prior.sample((PRIOR_DRAWS,)))
    return torch.atleast_2d(mean), torch.atleast_2d(std)


def _closed_form(prior: Distribution) -> tuple[Tensor, Tensor] | None:
    try:
        mean = prior.mean
        std = prior.stddev
    except NotImplementedError:
        return None
    return (mean, std) if (mean + std).isfinite().all() else None
