"""Draws from a fit and from its prior, with the user's labels, for ArviZ."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from pyro_wsgplvm.inference import arviz_bridge
from pyro_wsgplvm.inference.row_solver import RowSolver
from pyro_wsgplvm.memory import require_memory
from pyro_wsgplvm.model.extras import latent_sites
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.inducing import InducingNormal
from pyro_wsgplvm.model.likelihood import Spectra

Draws = dict[str, Tensor]  # by site, each leading with the draws
LAST_DIMENSION = {"r": "component", "h": "latent", "conditions": "condition", "y": "wavelength"}
COPIES = 2  # of the draws, while they are stacked and written


def latent_inputs(draws: Draws) -> Tensor:
    """... x N x (A + K), from the draws of the sites over rows."""
    return torch.cat(
        [draws["r"][..., :0], *(draws[site] for site in ("h", "conditions") if site in draws)], -1
    )


@dataclass(frozen=True)
class Export:
    guide: WSGPLVMGuide
    solver: RowSolver
    count: int

    @torch.no_grad()
    def build(
        self,
        prior: bool,
        predictive: bool,
        likelihood: bool,
        coords: Mapping[str, Any],
        dims: Mapping[str, Sequence[str]],
    ) -> Any:
        self._require_room(prior, predictive)
        unknown = sorted(set(dims) - set(self._sites))
        if unknown:
            raise ValueError(f"dims names {unknown[0]!r}, but the priors' sites are {sorted(self._sites)}.")
        posterior = self._posterior()
        groups = {"posterior": posterior, **self._spectra(posterior, predictive, likelihood)}
        if prior:
            groups["prior"] = self._prior()
        groups["observed_data"] = {"y": self.guide.model.spectra.clone()}
        arrays = {group: self._in_users_units(draws) for group, draws in groups.items()}
        labels = self._labels() | dict(coords)
        own = {site: ["sample_id", last] for site, last in LAST_DIMENSION.items()}
        own |= {name: _dimensions(site, labels) for name, site in self._sites.items()}
        return arviz_bridge.from_draws(arrays, labels, own | dict(dims))

    def _require_room(self, prior: bool, predictive: bool) -> None:
        rows, channels = self.guide.model.spectra.shape
        unknowns = rows * self.solver.anchors.shape[1] + sum(s["value"].numel() for s in self._sites.values())
        require_memory(
            COPIES * self.count * ((1 + prior) * unknowns + rows + predictive * rows * channels),
            f"An export of {self.count:,} draws of {rows:,} rows",
            "Ask for fewer draws" + (", or pass posterior_predictive=False." if predictive else "."),
        )

    def _run_priors(self) -> dict[str, Any]:
        self.guide.model.signals.hyperparameters()
        return self.guide.model.priors()

    @cached_property
    def _sites(self) -> dict[str, Any]:
        """The priors' own, with those that record a ``pyro.deterministic``."""
        trace = poutine.trace(self._run_priors).get_trace()
        recorded = {n: site for n, site in trace.nodes.items() if site.get("infer", {}).get("_deterministic")}
        return latent_sites(trace) | recorded

    def _posterior(self) -> Draws:
        rows = {site: q.sample((self.count,)) for site, q in self.guide.distributions().items()}
        conditioned = (
            poutine.condition(self._run_priors, data=self.guide.extras())
            for _ in range(self.count if self._sites else 0)
        )
        return rows | _stacked([self._site_values(poutine.trace(run).get_trace()) for run in conditioned])

    def _prior(self) -> Draws:
        def rows(priors: dict[str, Any], *shape: int) -> Draws:
            return {s: p.expand((len(self.guide.model.spectra),)).sample(shape) for s, p in priors.items()}

        if not self._sites:
            return rows(self._run_priors(), self.count)
        traces = (poutine.trace(self._run_priors).get_trace() for _ in range(self.count))
        return _stacked(
            [rows(trace.nodes["_RETURN"]["value"]) | self._site_values(trace) for trace in traces]
        )

    def _site_values(self, trace: Any) -> Draws:
        return {name: trace.nodes[name]["value"] for name in self._sites}

    def _spectra(self, draws: Draws, predictive: bool, likelihood: bool) -> dict[str, Draws]:
        guide, observed = self.guide, self.guide.model.spectra
        process, q, inputs = self.solver.process, self.solver.inducing, latent_inputs(draws)
        replicas = observed.new_empty(self.count * predictive, *observed.shape)
        scores = observed.new_empty(self.count, len(observed))
        for number in range(self.count if predictive or likelihood else 0):
            if guide.model.signals.hyperparameters.priors:
                process = guide.process({site.name: draws[site.name][number] for site in guide.extras.sites})
                q = guide.optimal_inducing(process) if guide.collapsed else q
            u = InducingNormal(q, process.inducing_shape).sample()
            spectra = Spectra(process, u, draws["r"][number], inputs[number], observed.shape[:1])
            scores[number] = spectra.log_prob(observed)
            if predictive:
                replicas[number] = spectra.sample()
        groups = {"posterior_predictive": {"y": replicas}} if predictive else {}
        return groups | ({"log_likelihood": {"y": scores}} if likelihood else {})

    def _in_users_units(self, draws: Draws) -> dict[str, np.ndarray]:
        model, arrays = self.guide.model, {name: value.cpu().numpy() for name, value in draws.items()}
        if "conditions" in arrays:
            arrays["conditions"] = model.condition_centre + model.condition_spread * arrays["conditions"]
        return arrays

    def _labels(self) -> dict[str, Any]:
        model, locations = self.guide.model, self.guide.model.signals.locations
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
