"""The ELBO with q(u) at its optimum, and the likelihood's expectation in closed form.

``collapsed_bound`` assembles the paper's bound. ``gp/bound.py`` has the terms in xi_0, xi_1
and xi_2, and ``row_divergence`` the two KL terms and log p(R).
"""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from pyro.distributions import Delta
from pyro.distributions.util import scale_and_mask
from pyro.infer import ELBO
from pyro.ops.provenance import detach_provenance, get_provenance
from pyro.util import warn_if_nan
from torch import Tensor

from pyro_wsgplvm.arrays import whole_number
from pyro_wsgplvm.gp.bound import data_term
from pyro_wsgplvm.gp.gaps import ChannelBlocks
from pyro_wsgplvm.gp.nonnegative import constrained
from pyro_wsgplvm.gp.observations import Observations
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.gp.statistics import RowMoments
from pyro_wsgplvm.model.bound import traces
from pyro_wsgplvm.model.bound.divergence import analytic_divergence
from pyro_wsgplvm.model.bound.row_moments import (
    ANALYTIC,
    MONTE_CARLO,
    needs_weight_draws,
    row_moments,
    row_statistics,
)
from pyro_wsgplvm.model.priors.known import RowPrior
from pyro_wsgplvm.model.variational.pinned import Pinned
from pyro_wsgplvm.model.wsgplvm import WSGPLVM


class CollapsedELBO(ELBO):
    """The collapsed bound, for ``SVI`` or, as ``elbo(model, guide)``, for any torch optimiser.

    It reads the priors and variational distributions from the traces. Moments and KL terms are analytic
    where possible. Further sites, ``pyro.factor`` among them, count as in ``Trace_ELBO``. What it
    cannot treat rightly, such as a minibatch, raises a ValueError.

    Args:
        num_particles: Runs of the model and guide to average. Only further sites need more than one.
        num_draws: Draws of each row for moments and KL terms that have no closed form.
    """

    def __init__(self, num_particles: int = 1, *, num_draws: int = 32) -> None:
        super().__init__(num_particles=whole_number("num_particles", num_particles, 1), max_plate_nesting=1)
        self.num_draws = whole_number("num_draws", num_draws, 2)

    def differentiable_loss(self, model: Any, guide: Any, *args: Any, **kwargs: Any) -> Tensor:
        """Return the negative bound, in nats. Further arguments go to the model and the guide."""
        bounds = [estimate.bound for estimate in self._estimates(model, guide, args, kwargs)]
        return -bounds[0] if len(bounds) == 1 else -torch.stack(bounds).mean()

    def loss(self, model: Any, guide: Any, *args: Any, **kwargs: Any) -> float:
        """Return the negative bound as a number, for ``SVI.evaluate_loss``."""
        with torch.no_grad():
            return warn_if_nan(self.differentiable_loss(model, guide, *args, **kwargs).item(), "loss")

    def loss_and_grads(self, model: Any, guide: Any, *args: Any, **kwargs: Any) -> float:
        """Return the negative bound as a number and accumulate its gradients, for ``SVI.step``."""
        loss = self.differentiable_loss(model, guide, *args, **kwargs)
        if loss.requires_grad:
            loss.backward()
        return warn_if_nan(loss.item(), "loss")

    def methods(self, model: Any, guide: Any, *args: Any, **kwargs: Any) -> dict[str, str]:
        """Say whether each term is "analytic" or "monte carlo", as ``{"r moments": ..., "r kl": ...}``."""
        with torch.no_grad():
            return next(self._estimates(model, guide, args, kwargs)).methods

    def _get_trace(self, model: Any, guide: Any, args: Any, kwargs: Any) -> tuple[Any, Any]:
        return traces.trace_both(model, guide, args, kwargs)

    def _estimates(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Iterator["_Estimate"]:
        """Run the model and the guide once for each particle, and yield the bound of each run."""
        for model_trace, guide_trace in self._get_traces(model, guide, args, kwargs):
            yield _Estimate(traces.Program(model_trace, guide_trace), self.num_draws)


class _Estimate:
    """The bound from one run of a model and guide, and the method by which each term was found."""

    def __init__(self, program: traces.Program, num_draws: int) -> None:
        self.program = program
        self.num_draws = num_draws
        self.methods: dict[str, str] = {}
        self.undrawn: set[str] = set()  # sites whose draws carry no gradient, so that no factor may read them
        terms = [self._own_bound(unmixing) for unmixing in program.unmixings]
        terms += [sign * self._log_density(site) for sign, site in program.further_sites()]
        self.bound = sum(terms[1:], terms[0])

    def _own_bound(self, unmixing: traces.Unmixing) -> Tensor:
        """Return the collapsed bound of one WSGPLVM, without the sites that a user added."""
        likelihood = unmixing.likelihood
        rows = unmixing.rows()
        moments, method = row_moments(likelihood.model, rows, self.num_draws, torch.float64)
        drawn = needs_weight_draws(likelihood.model, rows["r"])
        self.methods[f"{unmixing.prefix}r moments"] = MONTE_CARLO if drawn else method
        self._check_draws(unmixing, rows, moments)

        priors = {name: unmixing.model[name]["fn"] for name in rows}
        spectra = _observations(unmixing)
        bound, methods = collapsed_bound(
            likelihood.model, likelihood.process, spectra, rows, priors, moments, self.num_draws
        )
        self.methods |= {f"{unmixing.prefix}{name} kl": method for name, method in methods.items()}

        # E[log p(labels | r)], if the labels have errors.
        if "labels" in unmixing.model:
            site = unmixing.model["labels"]
            variance = moments.weight_second.diagonal(dim1=1, dim2=2) - moments.weight_mean.square()
            bound = bound + site["fn"].expected_log_prob(site["value"], moments.weight_mean, variance).sum()

        traces.require_independent(bound, self.program.core, "a prior or a hyperparameter")
        return bound

    def _check_draws(
        self, unmixing: traces.Unmixing, rows: dict[str, Pinned | Tensor], moments: tuple[Tensor, ...]
    ) -> None:
        """Refuse inputs of the closed forms that hang on a draw, and note the draws without gradients."""
        program = self.program
        model = unmixing.likelihood.model
        for moment in moments:
            traces.require_independent(moment, program.core, "a row's variational distribution")
        for name in model.signals.hyperparameters.priors:
            site = program.model.get(unmixing.prefix + name)
            if site is not None:
                traces.require_independent(site["value"], program.core, f"the hyperparameter {name!r}")
        self.undrawn.add(f"{unmixing.prefix}u")
        for name, q in rows.items():
            if isinstance(q, Pinned) and not q.has_rsample:
                self.undrawn.add(unmixing.prefix + name)
        if needs_weight_draws(model, rows["r"]) and f"{unmixing.prefix}r" in self.undrawn:
            raise traces.refuse("with interactions=True, unknown weights need reparameterised draws")

    def _log_density(self, site: Any) -> Tensor:
        """Return the log density of any other site at its draw, as ``Trace_ELBO`` would."""
        name = site["name"]
        log_prob = scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])
        traces.require_independent(log_prob, self.undrawn, f"the site {name!r}")
        is_point = name in self.program.guide and isinstance(self.program.guide[name]["fn"], Delta)
        is_random = not (site["is_observed"] or is_point) or get_provenance(log_prob)
        self.methods.setdefault(name, MONTE_CARLO if is_random else ANALYTIC)
        return detach_provenance(log_prob).sum()


def collapsed_bound(
    model: WSGPLVM,
    process: Process,
    spectra: Observations,
    rows: Mapping[str, Pinned | Tensor],
    priors: Mapping[str, RowPrior],
    moments: RowMoments,
    num_draws: int,
) -> tuple[Tensor, dict[str, str]]:
    """Return the paper's bound, and how the KL term of each site over rows was found.

    ``rows`` and ``priors`` hold q and p of those sites by name, and ``moments`` are q's.
    """
    # E[log p(y | r, h, u)] - KL(q(u) || p(u)), at the best q(u).
    statistics = row_statistics(model, process, rows["r"], moments, spectra, num_draws)
    bound = data_term(process, constrained(process, statistics))

    # KL(q || p) for each row's latents, conditions and weights. Known entries give their log prior.
    methods = {}
    for name, q in rows.items():
        divergence, methods[name] = row_divergence(q, priors[name], num_draws)
        bound = bound - divergence.sum()
    return bound, methods


def row_divergence(q: Pinned | Tensor, prior: RowPrior, num_draws: int) -> tuple[Tensor, str]:
    """Return E_q[log q - log p] for each of n rows, and whether it is analytic or a Monte Carlo mean.

    For an unknown row that is KL(q || p). For a known one it is -log p(value), so the weights' site gives
    both the paper's KL(q(R*) || p(R*)) and its -log p(R). ``q`` is a tensor if the site is observed.
    """
    if isinstance(q, Tensor):
        return -prior.log_prob(q), ANALYTIC
    try:
        return analytic_divergence(q, prior), ANALYTIC
    except NotImplementedError:
        if not q.has_rsample:
            pair = f"KL({type(q.base).__name__} || {type(prior.base).__name__})"
            raise traces.refuse(f"{pair} is unknown") from None
    draws = q.rsample((num_draws,))
    try:
        negative_entropy = -q.entropy()
    except NotImplementedError:
        negative_entropy = q.log_prob(draws).mean(0)
    return negative_entropy - prior.log_prob(draws).mean(0), MONTE_CARLO


def _observations(unmixing: traces.Unmixing) -> Observations:
    """Prepare the spectra at the site y: the model's own, or those that it was conditioned on."""
    likelihood = unmixing.likelihood
    model = likelihood.model
    basis = likelihood.process.wavelength
    spectra = unmixing.model["y"]["value"]
    if spectra is likelihood.spectra:
        return model.prepared.for_bound(likelihood.process, model.spectra, likelihood.index)
    if spectra.shape != likelihood.spectra.shape:
        raise traces.refuse(
            "y is conditioned on spectra with another shape than the model's", "Make a new WSGPLVM for them."
        )
    return Observations.of(basis, spectra, ChannelBlocks.of(spectra))
