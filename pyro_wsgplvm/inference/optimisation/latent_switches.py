"""Switch single latents on and off, which no small step can do.

A latent that explains nothing gets an endless lengthscale and q(h) equal to its prior. The bound is flat
there, so the latent stays off even once there is something for it to explain. A latent that is in use is
as firmly held, even if the others could do its work and save its KL term.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_wsgplvm.arrays import thinned
from pyro_wsgplvm.model.guide import START_LATENT_SPREAD, WSGPLVMGuide
from pyro_wsgplvm.model.start.linear import BLOCK_ROWS, INDUCING_SHRINKAGE, LARGEST_SCORE

LEAST_EXPLAINED = 0.05  # of a latent's variance lies between the rows' means if it is on; if off, about none
PATTERN_MARGIN = 2.0  # times the largest eigenvalue that white noise would give
LEAST_RESIDUAL = 0.5  # of the fitted noise. Residuals far below it are the rounding of an exact fit.
LENGTHSCALE_RANGE = (2.0, 1e3)  # of a new latent, in its prior's spreads: nearly linear, and within limits
FADED_LENGTHSCALE = 10.0  # times the present one, for a latent that is switched off
FADED_MEANS = 0.1  # of their present size, from which the latent can still return


class Pattern(NamedTuple):
    """The leading principal component of a fit's residuals."""

    scores: Tensor  # one for each row, of unit variance
    variance: float  # that it explains of an entry of the spectra


def learned_parameters(guide: WSGPLVMGuide, axis: str, ending: str) -> list[str]:
    """Return the names of the optimised hyperparameters that begin and end so, in users' kernels too."""
    parameters = guide.model.signals.hyperparameters.unconstrained
    names = [name for name in parameters if name.startswith(axis) and name.endswith(ending)]
    return [name for name in names if parameters[name].requires_grad]


class LatentSwitches:
    """The latents of the rows at some positions (None: all). The model must have at least one."""

    def __init__(self, guide: WSGPLVMGuide, rows: Tensor | None) -> None:
        self.guide = guide
        self.rows = rows
        self.index = slice(None) if rows is None else rows
        self.loc = guide.families["h"].get_parameter("loc")
        self.log_scale = guide.families["h"].get_parameter("log_scale")
        self.units = guide.model.start.latent_units
        self.hyperparameters = guide.model.signals.hyperparameters

    def switched_off(self) -> list[int]:
        """Return the latents that the fit does not use."""
        return (self._explained() < LEAST_EXPLAINED).nonzero()[:, 0].tolist()

    def dispensable(self) -> list[int]:
        """Return the latents in use that could be switched off singly, the weakest first."""
        explained = self._explained()
        in_use = [latent for latent in explained.argsort().tolist() if explained[latent] >= LEAST_EXPLAINED]
        if len(in_use) < 2 or not self._lengthscales():
            return []
        return [latent for latent in in_use if not self.units.informative[latent]]

    def has_collapsed(self) -> bool:
        """Whether every latent is off although the residuals are plainly not noise."""
        return len(self.switched_off()) == self.loc.shape[1] and self.unexplained_pattern() is not None

    @torch.no_grad()
    def unexplained_pattern(self) -> Pattern | None:
        """Return the residuals' leading component, unless white noise could have given it."""
        process = self.guide.process()
        u = self.guide.optimal_inducing(process, self.rows).loc
        loadings = process.loadings(u.reshape(process.inducing_shape))
        moments = self.guide.row_moments(self.rows)
        spectra = self.guide.model.spectra
        positions = torch.arange(len(spectra), device=spectra.device)[self.index]
        noise = process.noise * self.guide.model.signals.noise_unit
        relative_noise = process.channel_noise / noise

        def residuals_of(block: Tensor) -> Tensor:
            fitted = process.design(moments.weight_mean[block], moments.latent_mean[block]) @ loadings
            return (spectra[positions[block]] - fitted) / relative_noise

        every_row = torch.arange(len(positions), device=spectra.device)
        sample = residuals_of(thinned(every_row))
        mean = sample.nanmean(0)
        sample = (sample - mean).nan_to_num()
        _, values, axes = torch.linalg.svd(sample, full_matrices=False)
        # Marchenko and Pastur: white noise has no singular value beyond this.
        rows, channels = sample.shape
        size = sample.square().mean().sqrt().maximum(LEAST_RESIDUAL * noise)
        edge = size * (rows**0.5 + channels**0.5)
        if not values[0] ** 2 > PATTERN_MARGIN * edge**2:
            return None
        blocks = every_row.split(BLOCK_ROWS)
        scores = torch.cat([(residuals_of(block) - mean).nan_to_num() @ axes[0] for block in blocks])
        scores = (scores / scores.std()).clamp(-LARGEST_SCORE, LARGEST_SCORE)
        return Pattern(scores, float(values[0] ** 2) / sample.numel())

    @torch.no_grad()
    def switch_on(self, latent: int, pattern: Pattern) -> None:
        """Start a latent at the pattern, with a kernel under which a unit step makes a change of its size."""
        centre = self.units.centre[latent]
        scale = self.units.scale[latent]
        self.loc[self.index, latent] = centre + scale * pattern.scores
        self.log_scale[self.index, latent] = (START_LATENT_SPREAD * scale).log()
        inducing = self.guide.model.signals.latent_inducing
        inducing[:, latent] = centre + INDUCING_SHRINKAGE * scale * torch.randn_like(inducing[:, latent])

        shortest, longest = LENGTHSCALE_RANGE
        change = pattern.variance / float(self.guide.model.start.weights.square().sum(1).mean())
        variance = shortest**2 * change
        for name in learned_parameters(self.guide, "latent", "variance"):
            self.hyperparameters.set(name, self.hyperparameters.point(name).clamp_min(variance))
            variance = float(self.hyperparameters.point(name).max())
        lengthscale = scale * min((variance / change) ** 0.5, longest)
        for name in learned_parameters(self.guide, "latent", "lengthscale"):
            values = self.hyperparameters.point(name).clone()
            entry = latent if name in self._lengthscales() else ...  # all inputs may share one
            values[entry] = lengthscale
            self.hyperparameters.set(name, values)

    @torch.no_grad()
    def switch_off(self, latent: int) -> None:
        """Fade a latent, so that the others may take over its work."""
        centre = self.units.centre[latent]
        self.loc[self.index, latent] = centre + FADED_MEANS * (self.loc[self.index, latent] - centre)
        self.log_scale[self.index, latent] = self.units.spread[latent].log()
        for name in self._lengthscales():
            values = self.hyperparameters.point(name).clone()
            values[latent] *= FADED_LENGTHSCALE
            self.hyperparameters.set(name, values)

    @torch.no_grad()
    def _explained(self) -> Tensor:
        """Return the fraction of each latent's variance that lies between the rows' means."""
        between = self.loc[self.index].var(0, correction=0)
        within = (2 * self.log_scale[self.index]).exp().mean(0)
        return between / (between + within)

    def _lengthscales(self) -> list[str]:
        """Return the names of the lengthscales that have an entry for each of the kernel's inputs."""
        shape = self.guide.model.signals.latent_inducing.shape[1:]
        names = learned_parameters(self.guide, "latent", "lengthscale")
        return [name for name in names if self.hyperparameters.unconstrained[name].shape == shape]
