"""New spectra under a fitted model: checks on the way in, and the user's terms on the way out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from torch.distributions import Distribution

from pyro_wsgplvm.arrays import ArrayLike, aligned_rows, to_array
from pyro_wsgplvm.axes import aligned_channels
from pyro_wsgplvm.folds import shared_by_replicates
from pyro_wsgplvm.inference import summaries
from pyro_wsgplvm.inference.latents import solve_latents
from pyro_wsgplvm.inference.priors.evidence import evidence_of, posterior_summary
from pyro_wsgplvm.inference.priors.joint import JointInference
from pyro_wsgplvm.inference.priors.likelihood import SpectraLikelihood
from pyro_wsgplvm.inference.priors.reweighting import matching_normal
from pyro_wsgplvm.inference.priors.unseen import prior_of_new_rows
from pyro_wsgplvm.inference.state import FitState
from pyro_wsgplvm.memory import require_memory
from pyro_wsgplvm.model.frozen import FrozenModel, at_medians
from pyro_wsgplvm.model.handlers.effects import seeded
from pyro_wsgplvm.model.inputs.data import check_weights
from pyro_wsgplvm.model.priors.supports import kind_of
from pyro_wsgplvm.model.wsgplvm import Prior
from pyro_wsgplvm.parallel import single_threaded
from pyro_wsgplvm.predict.classes import ClassPredictor
from pyro_wsgplvm.predict.gaussian import Gaussian, diagonals
from pyro_wsgplvm.predict.predictors import Predictor, WeightPredictor
from pyro_wsgplvm.predict.results import Known, Prediction
from pyro_wsgplvm.predict.streaming import Result, SpectraSource, stream

CHUNK_ROWS = 256  # each row holds some hundreds of draws
RowSolution = tuple[np.ndarray, np.ndarray, np.ndarray]
UNCALIBRATED = (
    "needs calibrated errors. Fit with procedure='calibrated', or call posterior.calibrate() first."
)


@dataclass(frozen=True, eq=False)
class NewRows:
    """What ``Posterior.predict`` returns. Arrays lead with the shape of the rows or image.

    A spectrum with no observed channel has NaN throughout, apart from what was given.

    Attributes:
        weights: ... x C means, or class probabilities.
        weights_std: Their standard deviations.
        latents: ... x A means.
        latents_std: Their standard deviations.
        conditions: ... x K in their own units.
        conditions_std: Their standard deviations, 0 where they were logged.
        residual: The root mean square misfit of each spectrum, in units of the fitted noise.
    """

    weights: np.ndarray
    weights_std: np.ndarray
    latents: np.ndarray
    latents_std: np.ndarray
    conditions: np.ndarray
    conditions_std: np.ndarray
    residual: np.ndarray
    _problem: "Problem" = field(repr=False)

    def pure_signals(self, wavelengths: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance (... x C x M) of the pure signals under each row's own conditions."""
        frozen = self._problem.state.frozen
        inputs = np.concatenate([self.latents, frozen.space.conditions.standardise(self.conditions)], -1)
        return summaries.pure_signals(frozen, inputs, wavelengths)

    def reconstruct(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance (... x M) of the fitted spectra, in the missing channels too.

        The variance is that of a measurement: it has the doubt in the weights, the latents and the signals,
        and the noise. A band is ``mean +- 1.96 * variance**0.5``. The spectra are read again for this, so
        they must not have been changed since ``predict``.
        """
        return self._problem.reconstruct()


@dataclass(frozen=True, eq=False)
class Problem:
    """Checked new rows, with the priors that apply to them."""

    state: FitState
    source: SpectraSource
    weights: np.ndarray  # n x C, NaN where unknown
    conditions: np.ndarray  # n x K in their own units
    groups: np.ndarray | None
    priors: dict[str, Distribution]

    @classmethod
    def of(
        cls,
        state: FitState,
        spectra: ArrayLike,
        weights: ArrayLike | None,
        conditions: ArrayLike | None,
        groups: ArrayLike | None,
        replacements: dict[str, Prior | None],
    ) -> "Problem":
        """``replacements`` has the user's priors for the sites that need one, None for the model's own."""
        model = state.guide.model
        names = model.names
        aligned = aligned_channels("spectra", spectra, names.channels, to_array(model.signals.locations))
        source = SpectraSource.of("spectra", aligned, len(names.channels))
        known = source.per_row("weights", aligned_rows("weights", weights, spectra), names.components)
        logged = source.per_row(
            "conditions", aligned_rows("conditions", conditions, spectra), names.conditions
        )
        if groups is not None and state.predictor is None:
            raise ValueError(f"groups {UNCALIBRATED}")
        with state.running():
            priors = _priors(state, len(source), replacements)
        replicates = source.groups(aligned_rows("groups", groups, spectra))
        if weights is not None:
            known = shared_by_replicates(known, replicates)
            known = to_array(check_weights(model.spectra.new_tensor(known), priors["r"]))
        return cls(state, source, known, logged, replicates, priors)

    @property
    def _predictor(self) -> Predictor | None:
        """Classes were calibrated as such, which says nothing about mixtures of them."""
        predictor = self.state.predictor
        if isinstance(predictor, ClassPredictor) and kind_of(self.priors["r"]) != "one_hot":
            return None
        return predictor

    def _stream(self, task: Callable[..., Result], **options: Any) -> Result:
        with self.state.running():
            predictor = self._predictor
            solver: _Solver
            if predictor is None:
                solver = _JointSolver(self.state.frozen, JointInference(self.state.frozen, self.priors))
            else:
                latents = matching_normal(self.priors["h"]) if "h" in self.priors else None
                solver = _CalibratedSolver(self.state.frozen, predictor, latents)
        per_row = self.weights, self.conditions, np.arange(len(self.source))
        return stream(partial(task, solver), self.source, *per_row, chunk_rows=CHUNK_ROWS, **options)

    def solve(self, n_jobs: int | None, progress: bool) -> NewRows:
        """Infer the rows."""
        found = self._stream(_summarise, n_jobs=n_jobs, progress=progress)
        space = self.state.frozen.space
        edges = np.cumsum([space.num_components, space.latent_dim])
        weights, latents, conditions = np.split(found.mean, edges, 1)
        weights_std, latents_std, conditions_std = np.split(found.std, edges, 1)
        predictor = self._predictor
        prediction = found.prediction
        if predictor is not None and prediction is not None:
            if self.groups is not None:
                prediction = predictor.pooled(prediction, self.groups)
            evidence = evidence_of(predictor, prediction)
            with self.state.running():
                posterior = posterior_summary(evidence, self.priors["r"], self.weights)
            informative = evidence.informative[:, None]
            weights = np.where(informative, posterior.mean, self.weights)
            weights_std = np.where(informative, posterior.std, 0 * self.weights)

        def shaped(values: np.ndarray) -> np.ndarray:
            return values.reshape(self.source.shape + values.shape[1:])

        return NewRows(
            weights=shaped(weights),
            weights_std=shaped(weights_std),
            latents=shaped(latents),
            latents_std=shaped(latents_std),
            conditions=shaped(space.conditions.centre + space.conditions.spread * conditions),
            conditions_std=shaped(space.conditions.spread * conditions_std),
            residual=shaped(found.residual),
            _problem=self,
        )

    def reconstruct(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of the fitted spectra, shaped like the measured ones."""
        shape = self.source.values.shape
        require_memory(
            2 * self.source.values.size, f"Reconstructing {len(self.source):,} spectra", "Predict fewer."
        )
        found = self._stream(_reconstruct)
        return found[:, 0].reshape(shape), found[:, 1].reshape(shape)

    def likelihood(self) -> SpectraLikelihood:
        """Return the spectra's likelihood of their weights."""
        predictor = self.state.predictor
        if predictor is None:
            raise ValueError(f"likelihood {UNCALIBRATED}")
        prediction = self._stream(_predict)
        assert prediction is not None
        evidence = evidence_of(predictor, prediction)
        if not isinstance(predictor, WeightPredictor):
            return SpectraLikelihood(evidence, None, self.groups)
        total = 1.0 if predictor.errors.support.sums_to_one else None
        evidence = evidence.with_total(exactly=False)
        return SpectraLikelihood(evidence, predictor.errors.sharing, self.groups, total)


@dataclass(frozen=True)
class _JointSolver:
    """Solves rows under the model's own noise."""

    frozen: FrozenModel
    infer: JointInference

    def solve(self, spectra: np.ndarray, known: Known, index: np.ndarray) -> RowSolution:
        """Return the mean and covariance of the C + A + K free entries, and the misfit (n)."""
        space = self.frozen.space
        given = space.known(known.weights, known.conditions)[
            :, : space.num_components + space.num_free_inputs
        ]
        with seeded(0):
            found = self.infer(spectra, given, index)
        return found.mean, found.covariance, found.misfit

    def predict(self, spectra: np.ndarray, known: Known, index: np.ndarray) -> Prediction | None:
        """There is nothing besides the solution."""
        return None


@dataclass(frozen=True)
class _CalibratedSolver:
    """Solves rows under the residual covariance, and predicts their weights with the whole ensemble."""

    frozen: FrozenModel
    predictor: Predictor
    latents: Gaussian | None  # the prior of all the rows

    def _with_latents(self, known: Known, index: np.ndarray) -> Known:
        return known._replace(latents=None if self.latents is None else self.latents.rows(index))

    def solve(self, spectra: np.ndarray, known: Known, index: np.ndarray) -> RowSolution:
        """Return the mean and covariance of the C + A + K free entries, and the misfit (n)."""
        mean, covariance = solve_latents(
            self.predictor, self.frozen, spectra, self._with_latents(known, index)
        )
        fitted = self.frozen.reconstruct(self.frozen.space.with_interactions(mean))
        residuals = ((spectra - fitted) / self.frozen.channel_noise)[:, self.frozen.seen]
        return mean, covariance, np.nansum(np.square(residuals), 1)

    def predict(self, spectra: np.ndarray, known: Known, index: np.ndarray) -> Prediction | None:
        """Known weights are left to the prior, so that the errors are the ones that were measured."""
        spectra_alone = Known.only(known.conditions, known.weights.shape[1])
        return self.predictor.predict(spectra, self._with_latents(spectra_alone, index))


_Solver = _JointSolver | _CalibratedSolver


def _predict(
    solver: _Solver, spectra: np.ndarray, weights: np.ndarray, conditions: np.ndarray, index: Any
) -> Prediction | None:
    return solver.predict(spectra, Known(weights, conditions), index)


def _observed(frozen: FrozenModel, spectra: np.ndarray) -> np.ndarray:
    """Count each spectrum's usable channels (n), NaN if there are none."""
    count = (~np.isnan(spectra[:, frozen.seen])).sum(1)
    return np.where(count, count, np.nan)


@dataclass(frozen=True)
class _Solved:
    """n rows under the fitted model."""

    mean: np.ndarray  # n x (C + A + K), of the free entries of v
    std: np.ndarray  # the same
    residual: np.ndarray  # n, in units of the noise
    prediction: Prediction | None  # if the posterior is calibrated


def _summarise(
    solver: _Solver, spectra: np.ndarray, weights: np.ndarray, conditions: np.ndarray, index: np.ndarray
) -> _Solved:
    """Solve a chunk of rows."""
    known = Known(weights, conditions)
    with single_threaded():
        mean, covariance, misfit = solver.solve(spectra, known, index)
    given = solver.frozen.space.known(weights, conditions)[:, : mean.shape[1]]
    std = np.sqrt(diagonals(covariance).clip(0)) * np.isnan(given)
    observed = _observed(solver.frozen, spectra)
    empty = np.isnan(observed)[:, None]
    return _Solved(
        mean=np.where(empty, given, mean),
        std=np.where(empty, 0 * given, std),
        residual=np.sqrt(misfit / observed),
        prediction=solver.predict(spectra, known, index),
    )


def _reconstruct(
    solver: _Solver, spectra: np.ndarray, weights: np.ndarray, conditions: np.ndarray, index: np.ndarray
) -> np.ndarray:
    """Return the mean and the variance (n x 2 x M) of a chunk's fitted spectra, the noise included."""
    frozen = solver.frozen
    with single_threaded():
        mean, covariance, misfit = solver.solve(spectra, Known(weights, conditions), index)
        fitted, variance = frozen.predictive(Gaussian.of_moments(mean, covariance))
    observed = _observed(frozen, spectra)
    # A spectrum that fits worse than the noise allows will miss as badly in its gaps.
    excess = np.maximum(misfit / observed, 1)[:, None]
    noise = excess * frozen.channel_noise**2
    return np.stack([np.where(np.isnan(noise), np.nan, fitted), variance + noise], 1)


def _priors(state: FitState, rows: int, replacements: dict[str, Prior | None]) -> dict[str, Distribution]:
    """Return the new rows' prior for each site: the user's replacement, or else the fitted one."""
    guide = state.guide
    model = guide.model
    priors = dict(at_medians(guide, model.priors))
    for site, prior in replacements.items():
        name = "weight_prior" if site == "r" else "latent_prior"
        width = model.given(site).shape[1]
        if prior is not None and not width:
            raise ValueError("latent_prior would have no effect, because latent_dim is 0. Leave it out.")
        if prior is not None:
            like = model.spectra[:1, :1].expand(rows, width)
            priors[site] = prior_of_new_rows(name, prior, like, guide.extras.medians())
        elif site in priors and priors[site].batch_shape.numel() > 1:
            raise ValueError(
                f"The model's {name} differs between its rows. Pass {name} for the new rows too."
            )
    if "h" in priors and kind_of(priors["h"]) != "real":
        raise ValueError("latent_prior must allow every real value, as it must at fitting.")
    return priors
