"""New spectra under a fitted model: checks on the way in, and the user's terms on the way out."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.arrays import ArrayLike, aligned_columns, aligned_rows
from pyro_wsgplvm.inference import summaries
from pyro_wsgplvm.inference.frozen import at_medians
from pyro_wsgplvm.inference.row_inference import RowInference
from pyro_wsgplvm.inference.row_solver import RowSolver
from pyro_wsgplvm.inference.streaming import Arrays, SpectraSource, per_row, stream
from pyro_wsgplvm.model.data import check_weights
from pyro_wsgplvm.model.effects import seeded
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.supports import as_row_prior, kind_of
from pyro_wsgplvm.model.wsgplvm import WSGPLVM, Prior
from pyro_wsgplvm.parallel import exclusive

CHUNK_ROWS = 256  # each row holds some hundreds of draws


@dataclass(frozen=True, eq=False)
class NewRows:
    """What ``Posterior.predict`` returns. Arrays lead with the shape of the rows or image.

    A spectrum with no observed channel has NaN throughout, apart from what was given.

    Attributes:
        weights: ... x C means, or class probabilities. ``weights_std`` holds their standard deviations.
        latents: ... x A, with ``latents_std``.
        conditions: ... x K in their own units, with ``conditions_std``.
        residual: The root mean square misfit of each spectrum, in units of the fitted noise.
    """

    weights: np.ndarray
    weights_std: np.ndarray
    latents: np.ndarray
    latents_std: np.ndarray
    conditions: np.ndarray
    conditions_std: np.ndarray
    residual: np.ndarray
    _inputs: np.ndarray = field(repr=False)
    _solver: RowSolver = field(repr=False)

    def pure_signals(self, wavelengths: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (... x C x M) of the pure signals under each row's own conditions."""
        return summaries.pure_signals(
            self._solver, self._solver.anchors.new_tensor(self._inputs), wavelengths
        )


@dataclass(frozen=True)
class Problem:
    model: WSGPLVM
    source: SpectraSource
    weights: np.ndarray
    conditions: np.ndarray
    infer: RowInference

    @classmethod
    def of(
        cls,
        guide: WSGPLVMGuide,
        solver: RowSolver,
        spectra: ArrayLike,
        weights: ArrayLike | None,
        conditions: ArrayLike | None,
        weight_prior: Prior | None,
        latent_prior: Prior | None,
    ) -> "Problem":
        model, names = guide.model, guide.model.names
        source = SpectraSource.of(
            "spectra", aligned_columns("spectra", spectra, names.channels), len(names.channels)
        )
        known, logged = (
            per_row(
                name,
                aligned_columns(name, aligned_rows(name, values, spectra), columns),
                source,
                len(columns),
            )
            for name, values, columns in (
                ("weights", weights, names.components),
                ("conditions", conditions, names.conditions),
            )
        )
        priors = _priors(guide, len(source), {"r": weight_prior, "h": latent_prior})
        if weights is not None:
            known = check_weights(model.spectra.new_tensor(known), priors["r"]).cpu().numpy()
        if conditions is not None:
            logged = (logged - model.condition_centre) / model.condition_spread
        return cls(model, source, known, logged, RowInference(solver, priors))

    def solve(self, n_jobs: int | None, progress: bool) -> NewRows:
        model, index = self.model, np.arange(len(self.source))
        found = stream(
            _Work(self.infer, model.latent_dim, unseen_channels(model)),
            self.source, self.weights, self.conditions, index,
            n_jobs=n_jobs, progress=progress, chunk_rows=CHUNK_ROWS,
        )  # fmt: skip
        found = {name: values.reshape(self.source.shape + values.shape[1:]) for name, values in found.items()}
        edges = np.cumsum([model.weights.shape[1], model.latent_dim])
        (r, h, logged), (r_std, h_std, logged_std) = (
            np.split(found[name], edges, -1) for name in ("mean", "std")
        )
        return NewRows(
            r, r_std, h, h_std,
            model.condition_centre + model.condition_spread * logged, model.condition_spread * logged_std,
            found["residual"], found["mean"][..., edges[0] :], self.infer.solver,
        )  # fmt: skip


def unseen_channels(model: WSGPLVM) -> np.ndarray:
    """Which of the M channels no fitted row has. They cannot be read in a new spectrum either."""
    return model.spectra.isnan().all(0).cpu().numpy()


@dataclass(frozen=True)
class _Work:
    infer: RowInference
    latent_dim: int
    unseen: np.ndarray

    @torch.no_grad()
    def __call__(
        self, spectra: np.ndarray, weights: np.ndarray, conditions: np.ndarray, index: np.ndarray
    ) -> Arrays:
        like, spectra = self.infer.solver.anchors, np.where(self.unseen, np.nan, spectra)
        given = np.hstack([weights, np.full((len(index), self.latent_dim), np.nan), conditions])
        with exclusive(0), seeded(0):
            found = self.infer(
                like.new_tensor(spectra), like.new_tensor(given), torch.tensor(index, device=like.device)
            )
        observed = (~np.isnan(spectra)).sum(1)
        std = found.covariance.diagonal(dim1=1, dim2=2).clamp_min(0).sqrt().cpu().numpy() * np.isnan(given)
        return {
            "mean": np.where(observed[:, None], found.mean.cpu().numpy(), given),
            "std": np.where(observed[:, None], std, 0 * given),
            "residual": np.sqrt(found.misfit.cpu().numpy() / np.where(observed, observed, np.nan)),
        }


def _priors(guide: WSGPLVMGuide, rows: int, replacements: dict[str, Prior | None]) -> dict[str, Distribution]:
    model = guide.model
    priors = dict(at_medians(guide, model.priors))
    for site, name in (("r", "weight_prior"), ("h", "latent_prior")):
        prior, width = replacements[site], model.given(site).shape[1]
        if prior is not None and not width:
            raise ValueError("latent_prior would have no effect, because latent_dim is 0. Leave it out.")
        if prior is not None:
            priors |= at_medians(
                guide, _Replacement(site, name, prior, model.spectra[:1, :1].expand(rows, width))
            )
        elif site in priors and priors[site].batch_shape.numel() > 1:
            raise ValueError(
                f"The model's {name} differs between its rows. Pass {name} for the new rows too."
            )
    if "h" in priors and kind_of(priors["h"]) != "real":
        raise ValueError("latent_prior must allow every real value, as it must at fitting.")
    return priors


@dataclass(frozen=True)
class _Replacement:
    site: str
    name: str
    prior: Prior
    like: Tensor

    def __call__(self) -> dict[str, Distribution]:
        prior = (
            self.prior if isinstance(self.prior, Distribution) or not callable(self.prior) else self.prior()
        )
        return {self.site: as_row_prior(self.name, prior, self.like)}
