"""Draws from a fit and from its prior, with the user's labels, for ArviZ."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_wsgplvm.inference import arviz_bridge
from pyro_wsgplvm.inference.signals import AverageSignals
from pyro_wsgplvm.inference.state import Draws, FitState
from pyro_wsgplvm.memory import require_memory
from pyro_wsgplvm.model.handlers.effects import latent_sites, seeded
from pyro_wsgplvm.model.likelihood import Spectra
from pyro_wsgplvm.model.variational.extras import trace_further_sites
from pyro_wsgplvm.model.variational.inducing import InducingNormal
from pyro_wsgplvm.model.wsgplvm import WSGPLVM

LAST_DIMENSION = {"r": "component", "h": "latent", "conditions": "condition", "y": "wavelength"}
COPIES = 2  # of the draws, while they are stacked and written


def kernel_inputs(model: WSGPLVM, draws: Draws) -> Tensor:
    """Return the latent kernel's inputs (... x N x any), from draws of the sites over rows."""
    nothing = draws["r"][..., :0]
    return model.kernel_inputs(draws.get("h", nothing), draws.get("conditions", nothing), draws["r"])


class Groups(NamedTuple):
    """Which of ArviZ's optional groups to make."""

    prior: bool
    prior_predictive: bool
    posterior_predictive: bool
    log_likelihood: bool


@dataclass(frozen=True)
class Export:
    """``count`` draws from a fit."""

    state: FitState
    count: int
    seed: int

    @property
    def _model(self) -> WSGPLVM:
        return self.state.guide.model

    @torch.no_grad()
    def build(self, wanted: Groups, coords: Mapping[str, Any], dims: Mapping[str, Sequence[str]]) -> Any:
        """Return ArviZ's container. ``coords`` and ``dims`` are as in ``Posterior.to_arviz``."""
        with self.state.running(self.seed + 1):  # the rows are drawn with the seed itself
            self._require_room(wanted)
            unknown = sorted(set(dims) - set(self._sites))
            if unknown:
                raise ValueError(
                    f"dims names {unknown[0]!r}, but the priors' sites are {sorted(self._sites)}."
                )
            posterior = self._posterior()
            groups = {"posterior": posterior, **self._fitted_spectra(posterior, wanted)}
            if "pure_signals" not in self._sites:  # a user's site keeps its name
                posterior["pure_signals"] = self._pure_signals(posterior)
            prior = self._prior() if wanted.prior or wanted.prior_predictive else {}
            if wanted.prior:
                groups["prior"] = prior
            if wanted.prior_predictive:
                groups["prior_predictive"] = {"y": self._prior_spectra(prior)}
        groups["observed_data"] = {"y": self._model.spectra.clone()}
        arrays = {group: self._in_users_units(draws) for group, draws in groups.items()}
        labels = self._labels() | dict(coords)
        own = {site: ["sample_id", last] for site, last in LAST_DIMENSION.items()}
        own["pure_signals"] = ["component", "wavelength"]
        own |= {name: _dimensions(site, labels) for name, site in self._sites.items()}
        return arviz_bridge.from_draws(arrays, labels, own | dict(dims))

    def _require_room(self, wanted: Groups) -> None:
        rows, channels = self._model.spectra.shape
        unknowns = self.state.values.size + sum(site["value"].numel() for site in self._sites.values())
        unknowns += self._model.weights.shape[1] * channels
        spectra = wanted.prior_predictive + wanted.posterior_predictive
        require_memory(
            COPIES * self.count * ((1 + wanted.prior) * unknowns + rows + spectra * rows * channels),
            f"An export of {self.count:,} draws of {rows:,} rows",
            "Ask for fewer draws" + (", or pass posterior_predictive=False." if spectra else "."),
        )

    @cached_property
    def _sites(self) -> dict[str, Any]:
        """Those that the user added, with those that record a ``pyro.deterministic``."""
        trace = trace_further_sites(self._model)
        recorded = {n: site for n, site in trace.nodes.items() if site.get("infer", {}).get("_deterministic")}
        return latent_sites(trace) | recorded

    def _posterior(self) -> Draws:
        cut = self.state.cut
        hierarchy = {} if cut is None else cut.site_draws(self.count)
        guide = self.state.guide
        rows = self.state.draw_rows(self.count, self.seed)
        draws = []
        for number in range(self.count if self._sites else 0):
            values = guide.extras.draw() | {name: own[number] for name, own in hierarchy.items()}
            if self._model.has_exact_weights:
                rows["r"][number] = guide.lawful_weights(values)
            values |= {site: own[number] for site, own in rows.items()}
            draws.append(self._site_values(trace_further_sites(self._model, values)))
        return rows | _stacked(draws)

    def _pure_signals(self, posterior: Draws) -> Tensor:
        signals = AverageSignals(self.state, np.eye(self._model.weights.shape[1]))
        with seeded(self.seed + 2):  # so that they do not depend on which other groups are drawn
            return torch.from_numpy(signals.draw(self.count, posterior))

    def _prior(self) -> Draws:
        def rows(priors: dict[str, Any], *shape: int) -> Draws:
            return {
                site: own.expand((len(self._model.spectra),)).sample(shape) for site, own in priors.items()
            }

        if not self._sites:
            return rows(self._model.priors(), self.count)
        traces = (trace_further_sites(self._model) for _ in range(self.count))
        return _stacked(
            [rows(trace.nodes["_RETURN"]["value"]) | self._site_values(trace) for trace in traces]
        )

    def _site_values(self, trace: Any) -> Draws:
        return {name: trace.nodes[name]["value"] for name in self._sites}

    def _process(self, draws: Draws, number: int) -> Any:
        """Return the process of one draw, which is the fitted one unless hyperparameters are sampled."""
        guide = self.state.guide
        if not self._model.signals.hyperparameters.priors:
            return self.state.frozen.process
        return guide.process({site.name: draws[site.name][number] for site in guide.extras.sites})

    def _fitted_spectra(self, draws: Draws, wanted: Groups) -> dict[str, Draws]:
        """Draw the signals for each draw of the rows, and give replicated spectra and log likelihoods."""
        guide = self.state.guide
        observed = self._model.spectra
        inputs = kernel_inputs(self._model, draws)
        replicas = observed.new_empty(self.count * wanted.posterior_predictive, *observed.shape)
        scores = observed.new_empty(self.count, len(observed))
        for number in range(self.count if wanted.posterior_predictive or wanted.log_likelihood else 0):
            process = self._process(draws, number)
            q = self.state.frozen.inducing
            if guide.collapsed and (
                process is not self.state.frozen.process or self._model.has_exact_weights
            ):
                sites = {site.name: draws[site.name][number] for site in guide.extras.sites}
                q = guide.optimal_inducing(process, self.state.fitted_rows, sites)
            u = InducingNormal(q, process.inducing_shape).sample()
            spectra = Spectra(process, u, draws["r"][number], inputs[number], observed.shape[:1])
            scores[number] = spectra.log_prob(observed)
            if wanted.posterior_predictive:
                replicas[number] = spectra.sample()
        groups = {"posterior_predictive": {"y": replicas}} if wanted.posterior_predictive else {}
        return groups | ({"log_likelihood": {"y": scores}} if wanted.log_likelihood else {})

    def _prior_spectra(self, draws: Draws) -> Tensor:
        observed = self._model.spectra
        inputs = kernel_inputs(self._model, draws)
        spectra = observed.new_empty(self.count, *observed.shape)
        for number in range(self.count):
            process = self._process(draws, number)
            u = observed.new_empty(process.inducing_shape).normal_()
            spectra[number] = Spectra(
                process, u, draws["r"][number], inputs[number], observed.shape[:1]
            ).sample()
        return spectra

    def _in_users_units(self, draws: Draws) -> dict[str, np.ndarray]:
        model = self._model
        arrays = {name: value.cpu().numpy() for name, value in draws.items()}
        if "conditions" in arrays:
            arrays["conditions"] = model.condition_centre + model.condition_spread * arrays["conditions"]
        return arrays

    def _labels(self) -> dict[str, Any]:
        model = self._model
        locations = model.signals.locations
        return {
            "sample_id": model.names.samples,
            "component": model.names.components,
            "latent": range(model.latent_dim),
            "condition": model.names.conditions,
            "wavelength": locations[:, 0].tolist() if locations.shape[1] == 1 else model.names.channels,
        }


def _stacked(draws: list[Draws]) -> Draws:
    by_site = defaultdict(list)
    for draw in draws:
        for name, value in draw.items():
            by_site[name].append(value)
    return {name: torch.stack(values) for name, values in by_site.items()}


def _dimensions(site: Any, labels: Mapping[str, Any]) -> list[str]:
    """A plate lends its name to its dimension, unless that name has labels of another number."""
    shape = site["value"].shape
    names = [f"{site['name'].replace('/', '_')}_dim_{axis}" for axis in range(len(shape))]
    for frame in site["cond_indep_stack"]:
        axis = len(shape) - site["fn"].event_dim + frame.dim if frame.vectorized else -1
        if axis >= 0 and shape[axis] == frame.size == len(labels.get(frame.name, range(frame.size))):
            names[axis] = frame.name
    return names
