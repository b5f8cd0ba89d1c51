"""Spectra as a likelihood of their weights, for the user's own Pyro model."""

import math
from typing import Any

import numpy as np
import pyro
import torch
from pyro.distributions import TorchDistribution
from pyro.poutine.runtime import get_plates
from scipy import linalg, special
from torch import Tensor
from torch.distributions import constraints

from pyro_wsgplvm.inference.priors.evidence import ClassEvidence, Evidence
from pyro_wsgplvm.predict.sharing import SharedErrors

BLOCK_ROWS = 2000  # that share errors; each block keeps a square matrix
USUAL_TOTALS = (1, 100)  # of fractions and of per cent
REPLICATING_PLATES = ("_num_predictive_samples", "num_particles_vectorized")  # of Predictive and the ELBOs


class SpectraLikelihood:
    """The calibrated likelihood of n new spectra, as a function of their weights alone.

    ``Posterior.likelihood`` and ``WSGPLVMRegressor.likelihood`` make one. The latents are integrated out.
    The errors are normal, of the size that held-out rows had, and correlated between the components,
    between scans of one sample and between like samples. For classes, rows are independent.

    Attributes:
        estimates: n x C, the most likely weights, which may lie a little outside the possible values.
            For classes, their probabilities under an even prior. NaN for an empty spectrum.
        std: n x C, the standard deviations of their errors.

    Example:
        >>> def kinetics():
        ...     rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        ...     left = torch.exp(-rate[..., None] * times)
        ...     likelihood.observe("spectra", torch.stack([left, 1 - left], -1))
    """

    def __init__(
        self,
        evidence: Evidence | ClassEvidence,
        sharing: SharedErrors | None,
        groups: np.ndarray | None,
        total: float | None = None,
    ) -> None:
        self._groups = groups
        self._total = total
        empty = ~evidence.informative[:, None]
        if isinstance(evidence, ClassEvidence):
            self.estimates = np.where(empty, np.nan, special.softmax(evidence.logits, 1))
            self.std = np.sqrt(self.estimates * (1 - self.estimates))
            self._terms: _ClassTerms | _NormalTerms = _ClassTerms(evidence, groups)
        else:
            assert sharing is not None
            self.estimates = np.where(empty, np.nan, evidence.estimate)
            self.std = np.where(empty, np.nan, evidence.std)
            self._terms = _NormalTerms(evidence, sharing, groups)

    def __repr__(self) -> str:
        return "SpectraLikelihood({} spectra, {} components)".format(*self.estimates.shape)

    def log_prob(self, weights: Tensor) -> Tensor:
        """Return the log likelihood (...) of ``weights``, which are as in ``observe``, differentiably."""
        return self._terms(self._by_row(weights), self._terms.observed).sum(-1)

    def observe(self, name: str, weights: Tensor) -> None:
        """Add the spectra to the running Pyro model, as an observed site of this name.

        Args:
            name: Of the site.
            weights: n x C, in the units of the fitted weights. With ``groups``, a line for each group will
                do, in order of first appearance. One line serves all rows. With one component, the last
                dimension may be left out. Leading dimensions are those of Pyro's vectorised particles.

        Call it outside any plate, or inside one plate over all the rows.
        """
        weights = self._by_row(weights)
        plates = [frame for frame in get_plates() if frame.vectorized]
        own = [frame for frame in plates if frame.name not in REPLICATING_PLATES]
        counts = (len(self.estimates), None if self._groups is None else self._groups.max() + 1)
        if own and not (len(own) == 1 and own[0].dim == -1 and own[0].size == own[0].full_size in counts):
            raise ValueError(
                f"observe({name!r}) is inside the plate {own[-1].name!r}, which would count every spectrum "
                "several times or only some of them. Call it after that plate, with the weights of all rows."
            )
        # Without a plate of their own, the rows may have taken the place of a dimension of size 1.
        depth = max((-frame.dim for frame in plates), default=0)
        while not own and 2 < weights.dim() < depth + 2:
            weights = weights.unsqueeze(-3)
        plate_rows = None
        observed = self._terms.observed
        if own:
            plate_rows = np.arange(counts[0]) if own[0].size == counts[0] else self._groups
            observed = observed[None]
        pyro.sample(name, _Estimates(self._terms, weights, plate_rows), obs=observed)

    def _by_row(self, weights: Tensor) -> Tensor:
        """Return ... x n x C in float64."""
        rows, count = self.estimates.shape
        weights = torch.as_tensor(weights).double()
        given = tuple(weights.shape)
        if count == 1 and weights.shape[-1:] != (1,):
            weights = weights[..., None]
        weights = weights[None] if weights.dim() == 1 else weights
        lines = weights.shape[-2] if weights.dim() else 0
        if self._groups is not None and lines != rows and lines == self._groups.max() + 1:
            weights = weights[..., self._groups, :]
        elif lines not in (1, rows) or weights.shape[-1] != count:
            by_group = "" if self._groups is None else f", or {self._groups.max() + 1} x {count} by group"
            raise ValueError(f"weights has shape {given}. It needs {rows} x {count}{by_group}.")
        self._check_unit(weights.detach().sum(-1))
        return weights.expand(*weights.shape[:-2], rows, count)

    def _check_unit(self, sums: Tensor) -> None:
        """Refuse fractions for per cent, and the reverse. Other sums may be a sampler's own proposals."""
        if self._total is None:
            return
        for usual in USUAL_TOTALS:
            is_mistaken = not math.isclose(usual, self._total, rel_tol=0.1)
            if is_mistaken and (sums / usual - 1).abs().max() < 1e-5:
                raise ValueError(
                    f"weights sum to {usual:g}, but those that were fitted sum to {self._total:g}. "
                    "Scale them."
                )


class _NormalTerms:
    """The log density of the estimates, as a term for each row given the rows before it."""

    def __init__(self, evidence: Evidence, sharing: SharedErrors, groups: np.ndarray | None) -> None:
        self.observed = torch.tensor(evidence.estimate)
        self.blocks = []
        whitener = np.empty_like(evidence.whitener)
        constant = np.empty(len(evidence))
        for rows in evidence.blocks(groups, BLOCK_ROWS):
            own, correlation = evidence.rows(rows).shared(sharing, None if groups is None else groups[rows])
            factor = np.linalg.cholesky(correlation)
            inverse = linalg.solve_triangular(factor, np.eye(len(rows)), lower=True)
            self.blocks.append((torch.tensor(rows), torch.tensor(factor), torch.tensor(inverse)))
            whitener[rows] = own.whitener
            constant[rows] = -whitener.shape[1] * np.log(factor.diagonal() * math.sqrt(2 * math.pi))
        informative = evidence.informative
        constant[informative] += np.linalg.slogdet(whitener[informative])[1]
        self.whitener = torch.tensor(whitener)
        self.constant = torch.tensor(constant * informative)
        self.order = torch.cat([rows for rows, _, _ in self.blocks]).argsort()

    def __call__(self, weights: Tensor, estimates: Tensor) -> Tensor:
        """From ... x n x C, the terms ... x n."""
        errors = (self.whitener.to(weights) * (estimates.to(weights) - weights)[..., None, :]).sum(-1)
        white = torch.cat([inverse.to(errors) @ errors[..., rows, :] for rows, _, inverse in self.blocks], -2)
        return self.constant.to(errors) - 0.5 * white.square().sum(-1)[..., self.order]

    def simulate(self, weights: Tensor) -> Tensor:
        """Return estimates that spectra of these weights (... x n x C) might have given."""
        noise = torch.randn_like(weights)
        errors = torch.cat([factor.to(noise) @ noise[..., rows, :] for rows, factor, _ in self.blocks], -2)
        colour = torch.linalg.pinv(self.whitener).to(noise)
        return weights + (colour * errors[..., self.order, None, :]).sum(-1)


class _ClassTerms:
    """The log likelihood of each row's class. The scans of a sample count as one, by their mean."""

    def __init__(self, evidence: ClassEvidence, groups: np.ndarray | None) -> None:
        self.observed = torch.tensor(special.softmax(evidence.logits, 1))
        scans = 1.0 if groups is None else np.bincount(groups, evidence.informative)[groups].clip(1)
        self.exponents = torch.tensor(evidence.informative / scans)

    def __call__(self, weights: Tensor, estimates: Tensor) -> Tensor:
        """From ... x n x C, one-hot or class probabilities, the terms ... x n."""
        return self.exponents.to(weights) * (weights * estimates.to(weights)).sum(-1).clamp_min(1e-300).log()

    def simulate(self, weights: Tensor) -> Tensor:
        raise NotImplementedError("The class probabilities of spectra cannot be simulated.")


class _Estimates(TorchDistribution):
    """The distribution of all n x C estimates. In a plate, each of its entries has the terms of its rows."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(
        self, terms: _NormalTerms | _ClassTerms, weights: Tensor, plate_rows: np.ndarray | None
    ) -> None:
        self.terms = terms
        self.weights = weights
        self.plate_rows = plate_rows
        plate = () if plate_rows is None else (int(plate_rows.max()) + 1,)
        super().__init__(weights.shape[:-2] + plate, weights.shape[-2:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Estimates":
        leading = batch_shape if self.plate_rows is None else batch_shape[:-1]
        return _Estimates(self.terms, self.weights.expand(*leading, -1, -1), self.plate_rows)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        estimates = self.terms.simulate(self.weights.expand(*sample_shape, *self.weights.shape))
        return estimates if self.plate_rows is None else estimates.unsqueeze(-3)

    def log_prob(self, value: Tensor) -> Tensor:
        if self.plate_rows is None:
            return self.terms(self.weights, value).sum(-1)
        terms = self.terms(self.weights, value[..., 0, :, :])
        entries = torch.as_tensor(self.plate_rows, device=terms.device)
        return terms.new_zeros(*terms.shape[:-1], self.batch_shape[-1]).index_add(-1, entries, terms)
