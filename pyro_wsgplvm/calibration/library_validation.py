"""Calibrate a library of pure spectra, as far as pure spectra allow."""

import warnings
from dataclasses import replace

import numpy as np

from pyro_wsgplvm.calibration.selection import CrossValidation
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.predict.ensemble import Ensemble, Expert, Member
from pyro_wsgplvm.predict.errors import ErrorModel
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.library import Library
from pyro_wsgplvm.predict.noise import Batch
from pyro_wsgplvm.predict.outliers import CalibratedRange
from pyro_wsgplvm.predict.predictors import Calibration, WeightErrors
from pyro_wsgplvm.predict.sharing import MOST_NEAR, SharedErrors

LEAST_ERROR = 0.02  # of a fraction; a pure spectrum's errors are mostly cut off at 0 and 1, and hide theirs
Q_HEADROOM = 10.0  # over the pure spectra's Q, since mixtures of components that interact fit worse
ASSUMED_SAMPLES = 100  # the errors' size is mostly assumed, so few spectra need not widen it again


def calibrate_library(training: Training, first: Member | None = None) -> tuple[Calibration, CrossValidation]:
    """Return the calibration, and each row as predicted without its fold (NaN if no other has its component).

    ``first`` is the member that gives new rows their latents, if they are to have any.
    """
    assert training.support is not None
    warnings.warn(
        "The labelled spectra are all pure, so no mixture was ever seen. Spectra are taken as sums of them "
        "at any brightness, and the intervals are widened by an assumed amount. Label some mixtures to "
        "measure it.",
        stacklevel=5,
    )
    count = training.weights.shape[1]
    library = Library.of(training, np.ones(len(training), dtype=bool))
    predicted = np.full(training.weights.shape, np.nan)
    misfits = np.full(len(training), np.nan)
    for fold in range(training.folds.max() + 1):
        held = training.folds == fold
        if len(np.unique(training.weights[~held].argmax(1))) == count:
            others = replace(Library.of(training, ~held), typical_misfit=1.0)
            predicted[held], misfits[held] = others.unmix(Batch(training.measured[held]))
            misfits[held] *= others.solver.covariance.nugget / library.solver.covariance.nugget

    read = ~np.isnan(misfits)
    variance = np.full(count, LEAST_ERROR**2)
    q_limit = Q_HEADROOM
    if read.any():
        library = replace(
            library, typical_misfit=max(library.typical_misfit, float(np.median(misfits[read])))
        )
        variance += np.square(predicted - training.weights)[read].mean(0)
        q_limit *= max(1, np.quantile(misfits[read], 0.9) / library.typical_misfit)
    constant = variance[:, None] * [0, 0, 1]
    sharing = SharedErrors.assumed(training.support, training.weights.std(0), training.num_groups)
    errors = WeightErrors(
        support=training.support,
        size=ErrorModel(constant, ErrorModel.normal_scores(), ASSUMED_SAMPLES, ASSUMED_SAMPLES),
        sharing=replace(sharing, near=MOST_NEAR),
        calibrated=CalibratedRange.of(training.weights, training.groups),
        centre=training.weights.mean(0),
        expansion=np.eye(count),
        bias=np.zeros(count),
    )
    if first is None:
        everything = np.ones(count)
        expert = Expert(library.solver, library.typical_misfit, everything)
        first = Member(
            None, Gaussian(np.full((1, count), 1 / count), 10 * np.eye(count)[None]), [expert], everything
        )
    calibration = Calibration(Ensemble([first]), training.seen, float(q_limit), 0.0, errors, library=library)
    std = np.where(np.isnan(predicted), np.nan, np.sqrt(variance))
    return calibration, CrossValidation(
        training.positions, training.labels, predicted, std, np.full(len(std), ""), np.ones(len(std))
    )
