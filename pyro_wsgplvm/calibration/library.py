"""Calibrate a library of pure spectra, as far as pure spectra allow."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import stats

from pyro_wsgplvm.calibration.correlations import MOST_NEAR, assumed_correlations
from pyro_wsgplvm.calibration.errors import as_likelihood, interval_width
from pyro_wsgplvm.calibration.latent_models import cross_validate
from pyro_wsgplvm.calibration.limits import calibrated_range
from pyro_wsgplvm.calibration.results import Calibration, CrossValidation
from pyro_wsgplvm.calibration.screening import Screened
from pyro_wsgplvm.calibration.signals import FittedModel
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.calibration.whitenings import span_of
from pyro_wsgplvm.predict.ensemble import Member, Submodel
from pyro_wsgplvm.predict.errors import ErrorModel, WeightErrors
from pyro_wsgplvm.predict.gaussian import TINY, Gaussian
from pyro_wsgplvm.predict.library import Library, LibraryPredictor
from pyro_wsgplvm.predict.noise import Batch, ResidualCovariance, Whitening, squared_lengths
from pyro_wsgplvm.predict.row_space import RowSpace
from pyro_wsgplvm.predict.solver import Solver

# Pure spectra cannot tell how mixtures behave, so these are assumptions.
RIDGE = 0.1  # of the pure spectra's variance. Their own folds would choose less, which magnifies interactions
LEAST_VARIATION = 0.01  # of the spectra's size, where a component has no second spectrum
MIXING_SPREAD = 0.3  # liquids that interact strongly reach this; components that mix linearly stay far below
LEAST_ERROR = 0.02  # of a fraction; a pure spectrum's errors are mostly cut off at 0 and 1, and hide theirs
Q_HEADROOM = 10.0  # over the pure spectra's Q, since mixtures of components that interact fit worse
ASSUMED_SAMPLES = 100  # the errors' size is mostly assumed, so few spectra need not widen it again


def _library_of(training: Training, kept: np.ndarray) -> Library:
    """From the rows in this mask, which must have every component."""
    whitening = Whitening(training.noise_scale)
    subspace = span_of(training.spectra[kept], whitening)
    coordinates = subspace.project(whitening.apply(training.spectra[kept]))[0]
    components = training.weights[kept].argmax(1)
    count = training.weights.shape[1]
    means = np.stack([coordinates[components == number].mean(0) for number in range(count)])
    own = means[components]
    brightness = (coordinates * own).sum(1) / (squared_lengths(own) + TINY)
    residuals = coordinates - brightness[:, None] * own
    scatter = residuals.T @ residuals / max(len(residuals) - count, 1)
    assumed = LEAST_VARIATION**2 * squared_lengths(means).mean() / len(residuals) ** 2
    variance = scatter.trace() + assumed + 1e-200
    covariance = ResidualCovariance.of_scatter(subspace, scatter, RIDGE * variance)
    solver = Solver(RowSpace.linear(np.eye(count)), means, np.zeros(len(scatter)), covariance)
    least_misfit = LEAST_VARIATION**2 * squared_lengths(means).mean() / covariance.ridge
    return Library(solver, least_misfit / len(subspace.axes))


def calibrate_library(screened: Screened, models: list[FittedModel]) -> Calibration:
    """Return non-negative least squares on the pure spectra. The first of any ``models`` gives the latents.

    A cross-validated row is NaN if no other fold has its component.
    """
    training = screened.sound
    warnings.warn(
        "The labelled spectra are all pure, so no mixture was ever seen. Spectra are taken as sums of them "
        "at any brightness, and the intervals are widened by an assumed amount. Label some mixtures to "
        "measure it.",
        stacklevel=5,
    )
    count = training.weights.shape[1]
    library = _library_of(training, np.ones(len(training), dtype=bool))
    predicted = np.full(training.weights.shape, np.nan)
    misfits = np.full(len(training), np.nan)
    for fold in range(training.folds.max() + 1):
        held = training.folds == fold
        if len(np.unique(training.weights[~held].argmax(1))) == count:
            others = replace(_library_of(training, ~held), typical_misfit=1.0)
            predicted[held], misfits[held] = others.unmix(Batch(training.measured[held]))
            misfits[held] *= others.solver.covariance.ridge / library.solver.covariance.ridge

    read = ~np.isnan(misfits)
    variance = np.full(count, LEAST_ERROR**2)
    q_limit = Q_HEADROOM
    if read.any():
        library = replace(
            library, typical_misfit=max(library.typical_misfit, float(np.median(misfits[read])))
        )
        variance += np.square(predicted - training.weights)[read].mean(0)
        q_limit *= max(1, np.quantile(misfits[read], 0.9) / library.typical_misfit)
    nothing = np.zeros(count)
    normal_errors = stats.halfnorm.ppf(np.linspace(0, 0.999, 1000))
    sharing = assumed_correlations(training.support, training.weights.std(0), training.num_groups)
    errors = WeightErrors(
        support=training.support,
        size=ErrorModel(variance, nothing, nothing, nothing),
        width=interval_width(normal_errors, ASSUMED_SAMPLES, ASSUMED_SAMPLES),
        sharing=replace(sharing, near=MOST_NEAR),
        calibrated=calibrated_range(training.weights, training.groups),
        likelihood=as_likelihood(training.weights, np.eye(count)),
        bias=nothing,
    )
    member = cross_validate(models[0], screened.mapped).member if models else _linear_member(library, count)
    predictor = LibraryPredictor(training.seen, float(q_limit), 0.0, errors, library, MIXING_SPREAD, member)
    std = np.where(np.isnan(predicted), np.nan, np.sqrt(variance))
    q = misfits / library.typical_misfit
    table = CrossValidation(
        training.positions,
        training.groups,
        training.labels,
        predicted,
        std,
        screened.reasons,
        training.emphasis,
        q,
        0 * q,
    )
    return Calibration(predictor, [models[0] if models else None], table)


def _linear_member(library: Library, count: int) -> Member:
    """Return the library as a linear model of that many components, under a nearly flat prior."""
    everything = np.ones(count)
    prior = Gaussian(np.full((1, count), 1 / count), 10 * np.eye(count)[None])
    return Member(prior, [Submodel(library.solver, library.typical_misfit, everything)], everything)
