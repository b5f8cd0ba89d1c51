"""Turn a fit into a cut posterior: signals from the labelled rows alone, with cross-validated errors."""

import copy
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Distribution, biject_to

from pyro_wsgplvm.arrays import ArrayLike, in_row_order, to_array
from pyro_wsgplvm.calibration.pipeline import Pipeline
from pyro_wsgplvm.calibration.training import Task, Training, labelled_rows
from pyro_wsgplvm.folds import user_groups
from pyro_wsgplvm.gp.statistics import RowMoments
from pyro_wsgplvm.inference.latents import solve_latents
from pyro_wsgplvm.inference.priors.cut import CutPosterior, CutRows
from pyro_wsgplvm.inference.priors.reweighting import matching_normal
from pyro_wsgplvm.inference.priors.unseen import Mixture
from pyro_wsgplvm.inference.state import FitState, marginal_moments
from pyro_wsgplvm.model.frozen import as_arrays
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.handlers.effects import isolated, stored_parameters
from pyro_wsgplvm.model.priors.supports import entry_support, kind_of
from pyro_wsgplvm.model.variational.families import Family
from pyro_wsgplvm.model.wsgplvm import WSGPLVM
from pyro_wsgplvm.parallel import single_threaded
from pyro_wsgplvm.predict.gaussian import Gaussian, diagonals
from pyro_wsgplvm.predict.predictors import Predictor
from pyro_wsgplvm.predict.results import Known, Prediction
from pyro_wsgplvm.predict.streaming import CHUNK_ROWS, SpectraSource, stream
from pyro_wsgplvm.predict.support import Support
from pyro_wsgplvm.replicates import sample_groups

FEWEST_ROWS = 6  # labelled, and three more than the components: a fold must leave residuals to learn from
LATENT_PRIOR_DRAWS = 32  # of the sites of a hierarchical latent prior, over which its moments are averaged


class CannotCalibrate(ValueError):
    """The labelled rows do not allow folds."""


class Plan(NamedTuple):
    """The rows of a model that calibration will use."""

    pipeline: Pipeline
    groups: np.ndarray | None  # of all N rows, if the user gave any

    @property
    def rows(self) -> Tensor:
        """The positions of the sound labelled rows."""
        return torch.as_tensor(self.pipeline.sound.positions)


def plan_calibration(model: WSGPLVM, groups: ArrayLike | None) -> Plan:
    """Divide the labelled rows into groups and screen them, or raise ``CannotCalibrate``."""
    if not model.has_labels:
        raise CannotCalibrate("some component has no label that says more than the weight prior does")
    spectra = to_array(model.spectra)
    weights = to_array(model.weights)
    with isolated():
        prior = model.priors()["r"]
    support = _support(prior)
    classes = kind_of(prior) == "one_hot"
    if support.sums_to_one:
        weights = weights / weights.sum(1, keepdims=True)  # they may have been rounded
    given = None
    if groups is not None:
        given = user_groups(in_row_order("groups", groups, model.names.samples), len(spectra))

    labelled = labelled_rows(spectra, weights)
    _require_folds(weights[labelled], classes)
    complete = np.where(np.isnan(weights).any(1, keepdims=True), np.nan, weights)
    replicates = sample_groups(spectra, complete, given, classes=classes)
    noise_scale = None if model.noise_scale is None else to_array(model.noise_scale)
    conditions = logged_conditions(model)
    training = Training.of(
        spectra, weights, conditions, replicates, support, classes=classes, seed=0, noise_scale=noise_scale
    )
    return Plan(Pipeline(training), given)


def _support(prior: Distribution) -> Support:
    """Return the bounds that the prior puts on any row's weights."""
    count = prior.event_shape[0]
    kind = kind_of(prior)
    if kind in ("one_hot", "simplex"):
        return Support.simplex(count)
    if kind == "boolean":
        return Support(np.zeros(count), np.ones(count), False)
    support = entry_support(prior)
    lower = to_array(torch.as_tensor(getattr(support, "lower_bound", -np.inf))) + np.zeros((1, count))
    upper = to_array(torch.as_tensor(getattr(support, "upper_bound", np.inf))) + np.zeros((1, count))
    return Support(lower.min(0), upper.max(0), False)


def _require_folds(weights: np.ndarray, classes: bool) -> None:
    rows, count = weights.shape
    needed = max(FEWEST_ROWS, count + 3)
    if rows < needed:
        raise CannotCalibrate(f"{rows} labelled rows are too few for folds, which need {needed}")
    if classes and weights.sum(0).min() < 2:
        raise CannotCalibrate("a class has too few labelled rows for folds, which need 2 of each")
    if np.linalg.matrix_rank(weights) < count or not np.ptp(weights, axis=0).any():
        raise CannotCalibrate("the labelled rows have too few different compositions for folds")


def logged_conditions(model: WSGPLVM) -> np.ndarray:
    """Return the model's N x K conditions in their own units."""
    return model.condition_centre + model.condition_spread * to_array(model.conditions)


def calibrated_state(state: FitState, plan: Plan) -> FitState:
    """Return the calibrated state of a fit, which stays as it was."""
    guide = copy.deepcopy(state.guide)
    rows = plan.rows.to(guide.model.spectra.device)
    with state.running(), single_threaded(), torch.no_grad():
        labelled = FitState.of(guide, rows)
        latents = _latent_normal(guide)
        training = plan.pipeline.sound
        models = []
        is_plain = labelled.frozen.space.is_linear and guide.model.signal_prior is None
        if training.task is Task.CLASSES or not is_plain:
            arrays = as_arrays(
                labelled.frozen, RowMoments(*(part[rows] for part in labelled.moments)), training
            )
            models.append(
                replace(arrays, latents=None if latents is None else latents.rows(training.positions))
            )
        predictor, _, cross_validation = plan.pipeline.calibrate(models, keep_first=True)
        result = replace(
            labelled,
            restart_distance=state.restart_distance,
            predictor=predictor,
            cross_validation=cross_validation,
        )
        cut_rows = _predict_other_rows(result, predictor, latents, plan.groups)
        if cut_rows is None:
            return replace(result, moments=_moments(result))

        cut = CutPosterior(guide, predictor, cut_rows)
        cut = cut.with_fitted_sites(plan.pipeline.sound.positions, labelled.moments.weight_mean[rows])
        _place_sites(guide, cut.rows.sites)
        moments = _place_weights(result, cut)
        fitted = stored_parameters()["params"]
        store = labelled.store | {"params": {name: fitted[name] for name in labelled.store["params"]}}
    return replace(result, moments=moments, store=store, cut_rows=cut.rows)


def _latent_normal(guide: WSGPLVMGuide) -> Gaussian | None:
    """Return the moments of every row's latent prior, averaged over the posterior of any sites of its own."""
    model = guide.model
    if model.latent_prior is None:
        return None
    draws = LATENT_PRIOR_DRAWS if guide.extras.sites else 1
    priors = [poutine.condition(model.priors, guide.extras())()["h"] for _ in range(draws)]
    return matching_normal(priors[0] if draws == 1 else Mixture(priors))


def _predict_other_rows(
    state: FitState, predictor: Predictor, latents: Gaussian | None, groups: np.ndarray | None
) -> CutRows | None:
    """Set the latents of the rows that were not fitted, and return what the unknown ones' spectra say."""
    guide = state.guide
    model = guide.model
    spectra = to_array(model.spectra)
    known = Known(to_array(model.weights), logged_conditions(model), latents)
    assert state.fitted_rows is not None
    others = np.setdiff1d(np.arange(len(spectra)), state.fitted_rows.cpu().numpy())
    for chunk in _chunks(others):
        mean, covariance = solve_latents(predictor, state.frozen, spectra[chunk], known.rows(chunk))
        spread = np.sqrt(diagonals(covariance).clip(1e-16))
        first = model.weights.shape[1]
        for site in ("h", "conditions"):
            own = slice(first, first + model.given(site).shape[1])
            _start(guide, site, chunk, mean[:, own], spread[:, own])
            first = own.stop

    unknown = np.flatnonzero(np.isnan(known.weights).any(1))
    if not len(unknown):
        return None
    spectra_alone = known._replace(weights=np.full_like(known.weights, np.nan))

    def predict(chunk: np.ndarray, positions: np.ndarray) -> Prediction:
        return predictor.predict(chunk, spectra_alone.rows(positions))

    prediction = stream(predict, SpectraSource(spectra[unknown], "spectra"), unknown)
    return CutRows(unknown, prediction, None if groups is None else groups[unknown], {})


def _chunks(positions: np.ndarray) -> list[np.ndarray]:
    return [positions[first : first + CHUNK_ROWS] for first in range(0, len(positions), CHUNK_ROWS)]


def _start(
    guide: WSGPLVMGuide, site: str, positions: np.ndarray, mean: np.ndarray, spread: np.ndarray
) -> None:
    """Give some rows of a site's q these moments, if the site has one of the standard families."""
    if site in guide.families:
        like = guide.model.spectra
        index = torch.as_tensor(positions, device=like.device)
        cast(Family, guide.families[site]).start(index, like.new_tensor(mean), like.new_tensor(spread))


def _place_sites(guide: WSGPLVMGuide, draws: dict[str, Tensor]) -> None:
    """Match the guide's normals to these draws, so that ``parameters``, ``predict`` and ``resume`` follow."""
    extras = guide.extras
    for site, loc, log_scale in zip(extras.sites, extras.locs, extras.log_scales, strict=True):
        if site.name in draws:
            unconstrained = biject_to(site.support).inv(draws[site.name])
            loc.copy_(unconstrained.mean(0))
            log_scale.copy_(unconstrained.std(0).clamp_min(1e-12).log())


def _moments(state: FitState) -> RowMoments:
    return marginal_moments(state.guide, state.frozen.process, state.frozen.inducing)


def _place_weights(state: FitState, cut: CutPosterior) -> RowMoments:
    """Move q(r) of the unknown rows to the cut posterior, and return all rows' exact moments."""
    guide = state.guide
    mean, covariance = cut.moments()
    positions = cut.rows.positions
    _start(guide, "r", positions, mean, np.sqrt(diagonals(covariance).clip(1e-16)))
    moments = _moments(state)
    like = moments.weight_mean
    moments.weight_mean[positions] = like.new_tensor(mean)
    moments.weight_second[positions] = like.new_tensor(covariance + mean[:, :, None] * mean[:, None])
    interactions = guide.model.interaction_inputs(moments.weight_mean)
    moments.latent_mean[:, moments.latent_mean.shape[1] - interactions.shape[1] :] = interactions
    return moments
