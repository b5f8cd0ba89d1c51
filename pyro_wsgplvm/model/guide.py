"""The variational posterior."""

from collections.abc import Callable

import pyro
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from pyro_wsgplvm.gp.bound import InducingPosterior, optimal_inducing
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.gp.statistics import RowMoments, Statistics, summarise
from pyro_wsgplvm.model import families
from pyro_wsgplvm.model.effects import announce, integrating, isolated
from pyro_wsgplvm.model.extras import ExtraSites
from pyro_wsgplvm.model.inducing import InducingNormal, LearnedInducing
from pyro_wsgplvm.model.pinned import Pinned, pin
from pyro_wsgplvm.model.row_moments import row_moments
from pyro_wsgplvm.model.supports import cast, kind_of, require_same_space
from pyro_wsgplvm.model.wsgplvm import WSGPLVM

START_LATENT_SPREAD = 0.1**0.5
SUMMARY_DRAWS = 512


class WSGPLVMGuide(nn.Module):
    """q(h) q(r) q(u), and a normal in unconstrained space for each further site of the priors.

    q(h) is a diagonal normal. q(r) follows the prior's support: Dirichlet, categorical, Bernoulli,
    multivariate normal, or gamma or log-normal for amounts. All start from a linear fit to the data.

    Args:
        model: The model to be guided.
        collapsed: If true, q(u) is the analytic optimum, and the guide is for ``CollapsedELBO``. If false,
            q(u) is learned, under Pyro's own ELBOs. ``Posterior.resume`` starts either from a fit.
        weight_guide: Another q(r): a Pyro callable or module without arguments that returns a distribution
            with batch shape (N,). Its values for known rows are not used.
    """

    def __init__(
        self,
        model: WSGPLVM,
        *,
        collapsed: bool = True,
        weight_guide: Callable[[], Distribution] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, WSGPLVM):
            raise TypeError(
                f"model must be a WSGPLVM, not {type(model).__name__}. Wrap it after making its guide."
            )
        self._model = (model,)  # in a tuple, so that its parameters do not count as the guide's
        self.weight_guide = weight_guide
        self.extras = ExtraSites(model)
        self.families = nn.ModuleDict()
        with isolated(), torch.no_grad():
            for site, prior in model.priors().items():
                if site != "r":
                    self.families[site] = families.Normal(model.given(site))
                elif weight_guide is None:
                    self.families[site] = families.family_for(prior, model.weights)
                else:
                    require_same_space(site, self._own_weights(weight_guide).base, prior)
            self._start_rows(discrete=kind_of(prior) in ("one_hot", "boolean"))
        self.inducing: LearnedInducing | None = None
        if not collapsed:
            with isolated():
                self.learn_inducing()

    @property
    def model(self) -> WSGPLVM:
        """The model that this guides."""
        return self._model[0]

    @property
    def collapsed(self) -> bool:
        """Whether q(u) is the analytic optimum, and not learned."""
        return self.inducing is None

    def _start_rows(self, discrete: bool) -> None:
        start = self.model.start
        weights = start.weights.to(self.model.spectra)
        means = {
            "h": start.latents.to(weights),
            "conditions": self.model.conditions.nan_to_num(),
            "r": weights,
        }
        if discrete:
            means["r"] = weights.clamp(0.05, 0.95)
        spread = 0.1 * weights.std(0, correction=0) + 0.01 * weights.abs().mean(0) + 1e-12
        for site, family in self.families.items():
            mean = means[site]
            assert isinstance(family, families.Family)
            family.start(
                slice(None), mean, spread.expand_as(mean) if site == "r" else 0 * mean + START_LATENT_SPREAD
            )

    def learn_inducing(self) -> None:
        """Give q(u) parameters of its own, starting at its optimum."""
        self.inducing = LearnedInducing(self.optimal_inducing(self.process()))

    def distributions(self, index: Tensor | None = None) -> dict[str, Pinned]:
        """q for each site that has a value per row."""
        keep = slice(None) if index is None else index
        result = {
            site: pin(family(keep), self.model.given(site)[keep]) for site, family in self.families.items()
        }
        if self.weight_guide is not None:
            if index is not None:
                raise ValueError(
                    "A weight_guide covers all rows, so it cannot be used with rows or subsample_size."
                )
            result["r"] = self._own_weights(self.weight_guide)
        return result

    def _own_weights(self, weight_guide: Callable[[], Distribution]) -> Pinned:
        q = weight_guide() if callable(weight_guide) else None
        if not isinstance(q, Distribution):
            raise TypeError("weight_guide must be a callable without arguments that returns a distribution.")
        return pin(cast(q, self.model.weights), self.model.weights)

    def hyperparameters(self, extras: dict[str, Tensor] | None = None) -> dict[str, Tensor]:
        """Their values, given those of the extra sites, which default to their medians."""
        extras, own = self.extras.medians() if extras is None else extras, self.model.signals.hyperparameters
        for name in own.priors:
            own.require_single(name, extras[name])
        return {
            name: extras[name].reshape(own.point(name).shape) if name in own.priors else own.point(name)
            for name in own.supports
        }

    def process(self, extras: dict[str, Tensor] | None = None) -> Process:
        return self.model.signals.process(self.hyperparameters(extras))

    @torch.no_grad()
    def row_moments(self, index: Tensor | None = None) -> RowMoments:
        """Return the moments of these rows' weights and kernel inputs. None is all rows."""
        return row_moments(self.model, self.distributions(index), SUMMARY_DRAWS)[0]

    @torch.no_grad()
    def statistics(self, process: Process, index: Tensor | None = None) -> Statistics:
        moments = self.row_moments(index)
        spectra = self.model.spectra if index is None else self.model.spectra[index]
        return summarise(process, moments, spectra, self.model.imputed_channels(index))

    def optimal_inducing(self, process: Process, index: Tensor | None = None) -> InducingPosterior:
        with torch.no_grad():
            return optimal_inducing(process, self.statistics(process, index))

    def forward(
        self, *, subsample_size: int | None = None, rows: Tensor | None = None, observe: bool = True
    ) -> None:
        """Takes the model's arguments."""
        announce("wsgplvm_guide", self)
        extras = self.extras()
        if self.inducing is not None or not integrating():
            process = self.process(extras)
            q = self.optimal_inducing(process, rows) if self.inducing is None else self.inducing()
            pyro.sample("u", InducingNormal(q, process.inducing_shape))
        plate, index = self.model.plate(rows, subsample_size)
        distributions = self.distributions(index)
        with plate:
            for site, distribution in distributions.items():
                pyro.sample(site, distribution)
