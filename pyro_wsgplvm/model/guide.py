"""The variational posterior. ``WSGPLVMGuide.forward`` mirrors ``WSGPLVM.forward``."""

from collections.abc import Callable

import pyro
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from pyro_wsgplvm.gp.inducing import InducingPosterior, optimal_inducing
from pyro_wsgplvm.gp.nonnegative import constrained
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.gp.statistics import RowMoments, Statistics
from pyro_wsgplvm.model.bound.row_moments import row_moments, row_statistics
from pyro_wsgplvm.model.handlers.effects import integrating, isolated, uninterrupted
from pyro_wsgplvm.model.handlers.parameters import AnnouncedModule
from pyro_wsgplvm.model.inputs.arguments import refuse_unused
from pyro_wsgplvm.model.priors.default_priors import standard_normal
from pyro_wsgplvm.model.priors.supports import cast, kind_of, require_same_space
from pyro_wsgplvm.model.variational import families
from pyro_wsgplvm.model.variational.extras import ExtraSites
from pyro_wsgplvm.model.variational.inducing import InducingNormal, LearnedInducing
from pyro_wsgplvm.model.variational.pinned import Pinned, pin
from pyro_wsgplvm.model.wsgplvm import WSGPLVM

START_LATENT_SPREAD = 0.1**0.5  # narrow enough that the latents explain something from the first step
START_PROBABILITIES = (0.05, 0.95)  # a class that starts as certain gets no gradient
SUMMARY_DRAWS = 512  # for moments without a closed form, to a twentieth of their spread
INTERACTION_DRAWS = 32  # of each uncertain row, which costs as much as that many rows


class WSGPLVMGuide(AnnouncedModule):
    """q(h) q(r) q(u), and a normal in unconstrained space for each further site of the priors.

    q(h) is a diagonal normal. q(r) follows the prior's support: Dirichlet, categorical, Bernoulli,
    multivariate normal, or gamma or log-normal for amounts. All start from a linear fit to the data.
    If the model has a ``name``, the parameters are in Pyro's store under ``name + ".guide"``.

    Args:
        model: The model to be guided.
        collapsed: If true, q(u) is the analytic optimum, and the guide is for ``CollapsedELBO``. If false,
            q(u) is learned, under Pyro's own ELBOs. ``Posterior.resume`` starts either from a fit.
        weight_guide: Another q(r): a Pyro callable or module without arguments that returns a distribution
            with batch shape (N,). Its values for known rows are not used.
    """

    default_prefix = "wsgplvm_guide"

    @uninterrupted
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
        self.inducing: LearnedInducing | None = None
        with isolated(), torch.no_grad():
            self._add_families(model.priors())
        self.synchronise(starting=True)
        if not collapsed:
            with isolated():
                self.learn_inducing()
            self.synchronise(starting=True)

    def forward(
        self, *, subsample_size: int | None = None, rows: Tensor | None = None, observe: bool = True
    ) -> None:
        """Draw every unknown of the model. This takes the model's arguments."""
        self.model.synchronise()  # q(u) depends on the model's parameters, and the guide runs first
        self.announce()
        # The sites of the user's priors, and the hyperparameters that have priors.
        extras = self.extras()
        # The pure signals. CollapsedELBO integrates them out, and needs no draw.
        closed_form = integrating()
        if self.inducing is not None or not closed_form:
            process = self.process(extras, precise=True)
            q = self.optimal_inducing(process, rows, extras) if self.inducing is None else self.inducing()
            pyro.sample("u", InducingNormal(q.to(self.model.spectra), process.inducing_shape))
        # Each row's latents, conditions and weights, independently. Known entries keep their values.
        plate, index = self.model.plate(rows, subsample_size)
        distributions = self.sampled_distributions(index, skip_known=closed_form)
        with plate:
            for site, distribution in distributions.items():
                pyro.sample(site, distribution)

    @property
    def model(self) -> WSGPLVM:
        """The model that this guides."""
        return self._model[0]

    @property
    def collapsed(self) -> bool:
        """Whether q(u) is the analytic optimum, and not learned."""
        return self.inducing is None

    @property
    def store_prefix(self) -> str | None:
        return None if self.model.name is None else f"{self.model.name}.guide"

    def learn_inducing(self) -> None:
        """Give q(u) parameters of its own, starting at its optimum."""
        optimum = self.optimal_inducing(self.process(precise=True))
        self.inducing = LearnedInducing(optimum.to(self.model.spectra))
        self.forget_published()

    def distributions(
        self, index: Tensor | None = None, extras: dict[str, Tensor] | None = None
    ) -> dict[str, Pinned]:
        """Return q of ``h``, ``conditions`` and ``r`` for the rows ``index``, or for all if that is None.

        Weights that follow an exact law are known, at the sites' values in ``extras`` or at their medians.
        """
        result = self.sampled_distributions(index, skip_known=False)
        if self.model.has_exact_weights:
            weights = self.lawful_weights(self.extras.medians() if extras is None else extras)
            given = weights if index is None else weights[index]
            result["r"] = pin(standard_normal(given.shape[1:], given), given)
        return result

    def lawful_weights(self, extras: dict[str, Tensor]) -> Tensor:
        """Return the N x C weights that an exact weight prior gives at these values of its sites."""
        with pyro.poutine.block(hide_fn=lambda message: message["type"] == "sample"):
            prior = pyro.poutine.condition(self.model.priors, extras)()["r"]
        return prior.mean.expand_as(self.model.weights)

    def sampled_distributions(self, index: Tensor | None, *, skip_known: bool) -> dict[str, Pinned]:
        """Return q of the sites over rows that the guide samples.

        With ``skip_known``, a site without unknown entries gets a stand-in, which is quicker to build.
        """
        result = {}
        for site, family in self.families.items():
            given = self.model.given(site) if index is None else self.model.given(site)[index]
            if skip_known and site != "h" and not given.sum().isnan():
                result[site] = Pinned(standard_normal(given.shape[1:], given), given)
            else:
                result[site] = pin(family(slice(None) if index is None else index), given)
        if self.weight_guide is not None:
            if index is not None:
                raise ValueError(
                    "A weight_guide covers all rows, so it cannot be used with rows or subsample_size."
                )
            result["r"] = self._own_weights(self.weight_guide)
        return result

    def hyperparameters(self, extras: dict[str, Tensor] | None = None) -> dict[str, Tensor]:
        """Return the noise and the kernels' parameters. Sampled ones are ``extras``, or their medians."""
        return self.model.signals.hyperparameters.values(self.extras.medians() if extras is None else extras)

    def process(self, extras: dict[str, Tensor] | None = None, *, precise: bool = False) -> Process:
        """Return the signals' prior at those hyperparameters. ``precise`` is float64 in any model."""
        return self.model.signals.process(self.hyperparameters(extras), precise=precise)

    @torch.no_grad()
    def row_moments(self, index: Tensor | None = None) -> RowMoments:
        """Return the moments of these rows' weights and kernel inputs. None is all rows."""
        return row_moments(self.model, self.distributions(index), SUMMARY_DRAWS)[0]

    @torch.no_grad()
    def statistics(
        self, process: Process, index: Tensor | None = None, extras: dict[str, Tensor] | None = None
    ) -> Statistics:
        """Return the sums through which these rows inform q(u). None is all rows."""
        model = self.model
        sites = self.distributions(index, extras)
        moments, _ = row_moments(model, sites, SUMMARY_DRAWS, process.noise.dtype)
        spectra = model.prepared.whole(process.wavelength, model.spectra, index)
        return row_statistics(model, process, sites["r"], moments, spectra, INTERACTION_DRAWS)

    def optimal_inducing(
        self, process: Process, index: Tensor | None = None, extras: dict[str, Tensor] | None = None
    ) -> InducingPosterior:
        """Return the best q(u) for these rows (None: all), without gradients.

        Under an exact weight prior it depends on the sites' values, which are ``extras`` or their medians.
        """
        return optimal_inducing(process, constrained(process, self.statistics(process, index, extras)))

    def _add_families(self, priors: dict[str, Distribution]) -> None:
        """Choose q for each site over rows, and start it from the model's linear fit."""
        model = self.model
        means = {"h": model.start.latents.to(model.spectra), "conditions": model.conditions.nan_to_num()}
        units = model.start.latent_units
        spreads: dict[str, Tensor | float] = {
            "h": units.spread.minimum(START_LATENT_SPREAD * units.scale),
            "conditions": START_LATENT_SPREAD,
        }
        for site, mean in means.items():
            if site in priors:
                normal = families.Normal(model.given(site))
                normal.start(slice(None), mean, spreads[site] * torch.ones_like(mean))
                self.families[site] = normal
        if model.has_exact_weights:
            refuse_unused(False, "weight_prior is a Delta", weight_guide=self.weight_guide)
            return
        if self.weight_guide is not None:
            require_same_space("r", self._own_weights(self.weight_guide).base, priors["r"])
            return
        family = families.family_for(priors["r"], model.given("r"))
        family.start(slice(None), *self._starting_weights(priors["r"]))
        self.families["r"] = family

    def _starting_weights(self, prior: Distribution) -> tuple[Tensor, Tensor]:
        """Return N x C means, and spreads of a tenth of each weight's, or a little more if it is constant."""
        weights = self.model.start.weights.to(self.model.spectra)
        spread = 0.1 * weights.std(0, correction=0) + 0.01 * weights.abs().mean(0) + 1e-12
        if kind_of(prior) in ("one_hot", "boolean"):
            weights = weights.clamp(*START_PROBABILITIES)
        return weights, spread.expand_as(weights)

    def _own_weights(self, weight_guide: Callable[[], Distribution]) -> Pinned:
        q = weight_guide() if callable(weight_guide) else None
        if not isinstance(q, Distribution):
            raise TypeError("weight_guide must be a callable without arguments that returns a distribution.")
        return pin(cast(q, self.model.weights), self.model.given("r"))
