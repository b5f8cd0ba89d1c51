"""The ELBO with q(u) at its optimum, and the likelihood's expectation in closed form."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from pyro.distributions.util import scale_and_mask
from pyro.infer import ELBO
from pyro.ops.provenance import detach_provenance
from pyro.util import warn_if_nan
from torch import Tensor

from pyro_wsgplvm.arrays import whole_number
from pyro_wsgplvm.gp.bound import data_term
from pyro_wsgplvm.gp.statistics import summarise
from pyro_wsgplvm.model import traces
from pyro_wsgplvm.model.divergence import analytic_divergence
from pyro_wsgplvm.model.known import RowPrior
from pyro_wsgplvm.model.pinned import Pinned
from pyro_wsgplvm.model.row_moments import ANALYTIC, MONTE_CARLO, row_moments


@dataclass(frozen=True)
class _Estimate:
    bound: Tensor
    methods: dict[str, str]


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

    def _get_trace(self, model: Any, guide: Any, args: Any, kwargs: Any) -> tuple[Any, Any]:
        return traces.trace_both(model, guide, args, kwargs)

    def _estimates(self, model: Any, guide: Any, args: Any, kwargs: Any) -> Iterator[_Estimate]:
        for model_trace, guide_trace in self._get_traces(model, guide, args, kwargs):
            yield self._estimate(traces.sample_sites(model_trace), traces.sample_sites(guide_trace))

    def differentiable_loss(self, model: Any, guide: Any, *args: Any, **kwargs: Any) -> Tensor:
        """The negative bound."""
        return -torch.stack(
            [estimate.bound for estimate in self._estimates(model, guide, args, kwargs)]
        ).mean()

    def loss(self, model: Any, guide: Any, *args: Any, **kwargs: Any) -> float:
        """The same as a number, for ``SVI.evaluate_loss``."""
        with torch.no_grad():
            return warn_if_nan(self.differentiable_loss(model, guide, *args, **kwargs).item(), "loss")

    def loss_and_grads(self, model: Any, guide: Any, *args: Any, **kwargs: Any) -> float:
        """The same, with its gradients accumulated, for ``SVI.step``."""
        loss = self.differentiable_loss(model, guide, *args, **kwargs)
        if loss.requires_grad:
            loss.backward()
        return warn_if_nan(loss.item(), "loss")

    def methods(self, model: Any, guide: Any, *args: Any, **kwargs: Any) -> dict[str, str]:
        """Whether each term is "analytic" or "monte carlo", such as ``{"r moments": ..., "r kl": ...}``."""
        with torch.no_grad():
            return next(self._estimates(model, guide, args, kwargs)).methods

    def _estimate(self, model: traces.Sites, guide: traces.Sites) -> _Estimate:
        traces.check_sites(model, guide)
        rows = traces.row_sites(model, guide)
        owner = model["y"]["fn"].model
        if owner.interactions and isinstance(rows["r"], Pinned) and not rows["r"].known.all():
            raise traces.refuse("interactions=True needs the weights of every row in use to be known")
        moments, method = row_moments(owner, rows, self.num_draws)
        for moment in moments:
            traces.require_independent(moment, set(traces.CORE_SITES), "a row's variational distribution")
        likelihood, spectra = model["y"]["fn"], model["y"]["value"].to(moments.weight_mean)
        if spectra is not likelihood.spectra:
            _check_replacement(spectra, likelihood.spectra)
        bound = data_term(
            likelihood.process, summarise(likelihood.process, moments, spectra, likelihood.imputed)
        )
        methods = {"r moments": method}
        for name, q in rows.items():
            divergence, methods[f"{name} kl"] = self._divergence(q, model[name]["fn"])
            bound = bound - divergence.sum()
        traces.require_independent(bound, set(traces.CORE_SITES), "a prior or a hyperparameter")

        undrawn = {"u"} | {name for name, q in rows.items() if isinstance(q, Pinned) and not q.has_rsample}
        for sign, name, site in traces.further_sites(model, guide):
            log_prob = scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])
            traces.require_independent(log_prob, undrawn, f"the site {name!r}")
            bound = bound + sign * detach_provenance(log_prob).sum()
            random = not site["is_observed"] or traces.get_provenance(log_prob)
            methods.setdefault(name, MONTE_CARLO if random else ANALYTIC)
        return _Estimate(bound, methods)

    def _divergence(self, q: Pinned | Tensor, prior: RowPrior) -> tuple[Tensor, str]:
        if isinstance(q, Tensor):
            return -prior.log_prob(q), ANALYTIC
        try:
            return analytic_divergence(q, prior), ANALYTIC
        except NotImplementedError:
            if not q.has_rsample:
                raise traces.refuse(
                    f"KL({type(q.base).__name__} || {type(prior.base).__name__}) is unknown"
                ) from None
        draws = q.rsample((self.num_draws,))
        try:
            negative_entropy = -q.entropy()
        except NotImplementedError:
            negative_entropy = q.log_prob(draws).mean(0)
        return negative_entropy - prior.log_prob(draws).mean(0), MONTE_CARLO


def _check_replacement(spectra: Tensor, original: Tensor) -> None:
    if spectra.shape != original.shape or not torch.equal(spectra.isnan(), original.isnan()):
        raise traces.refuse(
            "y is conditioned on spectra with another shape or other missing channels than the model's",
            "Make a new WSGPLVM for them.",
        )
