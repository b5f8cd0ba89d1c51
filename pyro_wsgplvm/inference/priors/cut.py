"""The cut posterior of a model's unknown rows: they learn from the signals, and never act back on them.

Their spectra enter as calibrated evidence, and the model's own weight prior does the rest. If that prior
has sample sites, they are inferred from the labelled and the unknown rows together. All of this runs the
user's Pyro code, so the caller isolates it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.arrays import to_array
from pyro_wsgplvm.inference.priors import hierarchy
from pyro_wsgplvm.inference.priors.evidence import ClassEvidence, Evidence, evidence_of, interval
from pyro_wsgplvm.inference.priors.reweighting import Particles, matching_normal
from pyro_wsgplvm.inference.priors.sites import fit_sites
from pyro_wsgplvm.model.frozen import at_medians
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.priors.known import RowPrior
from pyro_wsgplvm.model.priors.supports import as_row_prior, kind_of, map_tensors
from pyro_wsgplvm.model.variational.extras import latent_sites
from pyro_wsgplvm.predict.gaussian import Gaussian, diagonals
from pyro_wsgplvm.predict.predictors import Predictor, WeightPredictor
from pyro_wsgplvm.predict.results import Prediction
from pyro_wsgplvm.predict.support import Support

BLOCK_ROWS = 256  # that share errors in a hierarchy or a draw; the work grows with the cube of this
SUMMARY_SITE_DRAWS = 64  # of a hierarchy's sites, over which means and intervals are averaged
SUMMARY_PAIRS = 32  # of a row's draws for each of those


@dataclass(frozen=True)
class CutRows:
    """What is kept about a model's n unknown rows."""

    positions: np.ndarray  # n
    prediction: Prediction  # from their spectra alone
    groups: np.ndarray | None  # n
    sites: dict[str, Tensor]  # draws of the weight prior's sample sites, if it has any


@dataclass(frozen=True, eq=False)
class CutPosterior:
    """The weights of the unknown rows, under the weight prior of the guide's model."""

    guide: WSGPLVMGuide
    predictor: Predictor
    rows: CutRows

    @cached_property
    def _usual_prior(self) -> Distribution:
        return at_medians(self.guide, self.guide.model.priors)["r"]

    @cached_property
    def _given(self) -> Tensor:
        return self.guide.model.weights[self.rows.positions]

    @cached_property
    def _evidence(self) -> Evidence | ClassEvidence:
        evidence = evidence_of(self.predictor, self.rows.prediction)
        if isinstance(evidence, Evidence) and kind_of(self._usual_prior) not in ("simplex", "one_hot"):
            return evidence.with_total()
        return evidence

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        if isinstance(self._evidence, Evidence):
            return self._evidence.blocks(self.rows.groups, BLOCK_ROWS)
        return np.array_split(np.arange(len(self._given)), -(-len(self._given) // BLOCK_ROWS))

    def _shared(self, block: np.ndarray) -> hierarchy.SharedBlock:
        assert isinstance(self._evidence, Evidence) and isinstance(self.predictor, WeightPredictor)
        groups = None if self.rows.groups is None else self.rows.groups[block]
        evidence, correlation = self._evidence.rows(block).shared(self.predictor.errors.sharing, groups)
        known = to_array(self._given[block])
        return hierarchy.SharedBlock(evidence, correlation, self.rows.positions[block], known)

    @cached_property
    def _shares_errors(self) -> bool:
        """Whether a hierarchy can allow for shared errors. Classes and mixture priors cannot."""
        continuous = kind_of(self._usual_prior) not in ("one_hot", "boolean")
        return continuous and hierarchy.differentiable_moments(self._usual_prior) is not None

    def _row_prior(self, prior: Distribution, block: np.ndarray) -> RowPrior:
        index = torch.as_tensor(self.rows.positions[block], device=self._given.device)
        return RowPrior(prior, self._given[block], index, all_given=self.guide.model.weights)

    def _program(self) -> Distribution:
        model = self.guide.model
        assert callable(model.weight_prior)
        return as_row_prior("weight_prior", model.weight_prior(), model.weights)

    def with_fitted_sites(self, labelled: np.ndarray, weights: Tensor) -> "CutPosterior":
        """Infer the weight prior's own sites, and optimise its ``pyro.param``s in Pyro's present store.

        Args:
            labelled: The positions of the rows that the signals were fitted to.
            weights: Theirs.
        """
        prior = self.guide.model.weight_prior
        if isinstance(prior, Distribution) or not callable(prior):
            return self
        trace = poutine.trace(self._program).get_trace()
        # A pyro.module's parameters are the user's own tensors. They stay as the labelled rows left them.
        stored = [site for name, site in trace.nodes.items() if site["type"] == "param" and "$$$" not in name]
        parameters = [site["value"].unconstrained() for site in stored]
        if not parameters and not latent_sites(trace):
            return self
        index = torch.as_tensor(labelled, device=weights.device)
        of_unknown_rows = self._log_marginal()

        def log_likelihood(prior: Distribution) -> Tensor:
            known = RowPrior(prior, weights, index, all_given=self.guide.model.weights)
            return known.log_prob(weights).sum() + of_unknown_rows(prior)

        medians = {
            name: value.detach() for name, value in self.guide.extras.medians().items() if name in trace
        }
        sites = fit_sites(self._program, medians, log_likelihood, parameters)
        return replace(self, rows=replace(self.rows, sites=sites))

    def _log_marginal(self) -> Callable[[Distribution], Tensor]:
        """Return the log likelihood of the unknown rows' spectra, as a function of their prior."""
        if self._shares_errors:
            blocks = [(block, self._shared(block)) for block in self._blocks]

            def by_moments(prior: Distribution) -> Tensor:
                moments = hierarchy.differentiable_moments(prior)
                if moments is None:  # overflow at a wild draw, whose step is then skipped
                    raise torch.linalg.LinAlgError("the prior's moments are not finite")
                parts = [own.log_marginal(self._row_prior(prior, block), *moments) for block, own in blocks]
                return torch.stack(parts).sum()

            return by_moments

        # Importance sampling from the posterior under the present prior, whose density is taken out again.
        weighed = []
        normal = matching_normal(self._usual_prior)
        for block in self._blocks:
            usual = self._row_prior(self._usual_prior, block)
            evidence = self._evidence.rows(block)
            values, masses = evidence.particles(usual, normal.rows(self.rows.positions[block]), SUMMARY_PAIRS)
            values = np.where(masses[:, :, None] > 0, values, values[masses.argmax(0), np.arange(len(block))])
            density = to_array(usual.log_prob(usual.given.new_tensor(values)))
            weighed.append((block, Particles(values, masses * np.exp(-density.clip(-600)))))

        def by_particles(prior: Distribution) -> Tensor:
            parts = [
                hierarchy.log_marginal_by_particles(self._row_prior(prior, b), own) for b, own in weighed
            ]
            return torch.stack(parts).sum()

        return by_particles

    def site_draws(self, count: int) -> dict[str, Tensor]:
        """Return the draws of the weight prior's sites that go with ``draw(count)``."""
        return {name: draws[torch.arange(count) % len(draws)] for name, draws in self.rows.sites.items()}

    def _priors(self, count: int) -> Iterator[tuple[Distribution, Gaussian]]:
        """Yield the prior under each of that many draws of its sites, with the normal of its moments."""
        draws = self.site_draws(count)
        for number in range(count):
            values = {name: own[number] for name, own in draws.items()}
            prior = map_tensors(poutine.condition(self._program, values)(), Tensor.detach)
            yield prior, matching_normal(prior)

    @torch.no_grad()
    def _particles(self) -> Iterator[tuple[np.ndarray, Particles]]:
        """Yield each block of rows with its posterior."""
        rng = np.random.default_rng(0)
        priors = list(self._priors(SUMMARY_SITE_DRAWS)) if self.rows.sites else []
        normal = matching_normal(self._usual_prior)
        for block in self._blocks:
            index = self.rows.positions[block]
            evidence = self._evidence.rows(block)
            if not priors:
                yield block, evidence.particles(self._row_prior(self._usual_prior, block), normal.rows(index))
                continue
            shared = self._shared(block) if self._shares_errors else None
            parts = []
            for seed, (prior, own_normal) in enumerate(priors):
                evidence = evidence if shared is None else shared.given_others(own_normal, rng)[0]
                row_prior = self._row_prior(prior, block)
                parts.append(evidence.particles(row_prior, own_normal.rows(index), SUMMARY_PAIRS, seed))
            values, masses = map(np.concatenate, zip(*parts, strict=True))
            yield block, Particles(values, masses / len(priors))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights' means (n x C) and covariances (n x C x C)."""
        given = to_array(self._given)
        mean = np.empty(given.shape)
        covariance = np.empty((*given.shape, given.shape[1]))
        for block, particles in self._particles():
            mean[block], covariance[block] = particles.moments()
        diagonals(covariance)[~np.isnan(given)] = 0
        return np.where(np.isnan(given), mean, given), covariance

    def interval(self, level: float) -> np.ndarray:
        """Return the ends of the weights' intervals, 2 x n x C."""
        given = to_array(self._given)
        ends = np.empty((2, *given.shape))
        support = Support.simplex(given.shape[1])
        near = 0.0  # classes lie on their bounds
        if isinstance(self.predictor, WeightPredictor):
            support = self.predictor.errors.support
            near = self.predictor.errors.likelihood.near_bound
        for block, particles in self._particles():
            ends[:, block] = interval(particles, level, support, near)
        return np.where(np.isnan(given), ends, given)

    @torch.no_grad()
    def log_ratios(self) -> np.ndarray:
        """Return the importance ratios (S x n) by which the prior entered, NaN for discrete weights."""
        if kind_of(self._usual_prior) in ("one_hot", "boolean"):
            return np.full((1, len(self._given)), np.nan)
        assert isinstance(self._evidence, Evidence)
        normal = matching_normal(self._usual_prior)
        parts = []
        for block in self._blocks:
            prior = self._row_prior(self._usual_prior, block)
            own = self._evidence.rows(block).reweighting(prior, normal.rows(self.rows.positions[block]))
            parts.append(own.log_ratios)
        return np.hstack(parts)[:, np.concatenate(self._blocks).argsort()]

    @torch.no_grad()
    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return count x n x C joint draws of the weights, in which the rows share their errors."""
        draws = np.empty((count, *self._given.shape))
        if self.rows.sites:
            priors = [(slice(k, k + 1), *pair) for k, pair in enumerate(self._priors(count))]
        else:
            priors = [(slice(0, count), self._usual_prior, matching_normal(self._usual_prior))]
        for block in self._blocks:
            shared = self._shared(block) if isinstance(self._evidence, Evidence) else None
            for some, prior, normal in priors:
                evidence = self._evidence.rows(block)
                row_prior = self._row_prior(prior, block)
                own_normal = normal.rows(self.rows.positions[block])
                if shared is None or isinstance(evidence, ClassEvidence):
                    draws[some, block] = evidence.particles(row_prior, own_normal).resample(
                        len(draws[some]), rng
                    )
                    continue
                if self.rows.sites and self._shares_errors:
                    evidence, remaining = shared.given_others(normal, rng)
                    errors = remaining[None]
                else:
                    noise = rng.standard_normal((len(draws[some]), *evidence.target.shape))
                    errors = np.linalg.cholesky(shared.correlation) @ noise
                draws[some, block] = evidence.draw(row_prior, own_normal, errors, rng)
        given = to_array(self._given)
        return np.where(np.isnan(given), draws, given)
