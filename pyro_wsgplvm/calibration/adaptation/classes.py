"""Adapt a predictor of classes."""

from dataclasses import replace

import numpy as np

from pyro_wsgplvm.calibration.adaptation.residuals import (
    LIMIT_HEADROOM,
    unexplained,
    with_residuals,
    with_typical_q,
)
from pyro_wsgplvm.calibration.adaptation.standards import Standards
from pyro_wsgplvm.parallel import single_threaded
from pyro_wsgplvm.predict.classes import ClassMember, ClassPredictor
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.noise import Batch
from pyro_wsgplvm.predict.results import Known


def adapted_classes(
    predictor: ClassPredictor, spectra: np.ndarray, known: Known, groups: np.ndarray | None
) -> ClassPredictor:
    """Return the predictor for spectra like these (n x M), of which ``known`` has any one-hot classes."""
    standards = Standards.of(predictor, spectra, known, groups)
    with single_threaded():
        members, q, t2 = zip(*(_adapted(member, standards) for member in predictor.members), strict=True)
    ensemble_weights = [member.ensemble_weight for member in members]
    return replace(
        predictor,
        models=list(members),
        q_limit=max(predictor.q_limit, LIMIT_HEADROOM * float(np.dot(ensemble_weights, q).max())),
        t2_limit=max(predictor.t2_limit, LIMIT_HEADROOM * float(np.dot(ensemble_weights, t2).max())),
    )


def _adapted(member: ClassMember, standards: Standards) -> tuple[ClassMember, np.ndarray, np.ndarray]:
    """Return the member with the standards' residuals, and their cross-validated Q and T^2 (n)."""
    space = member.space
    count = space.num_components
    # A spectrum without a label may be any mixture of the classes. A wrong guess at its class would put the
    # difference between two classes into the residual covariance.
    any_mixture = Gaussian.of_moments(np.full(count, 1 / count), np.eye(count) - 1 / count)
    prior = space.prior(any_mixture).given(space.known(standards.known.weights, standards.known.conditions))
    residuals = unexplained(member.submodel.solver, prior, standards)

    q = np.empty(len(residuals))
    t2 = np.empty(len(residuals))
    folds = standards.folds
    for fold in range(folds.max() + 1):
        rows = np.flatnonzero(folds == fold)
        others = replace(member, submodel=with_residuals(member.submodel, residuals[folds != fold], {}))
        held_out = others.predict(Batch(standards.spectra[rows]), standards.spectra_alone.rows(rows))
        q[rows] = held_out.q
        t2[rows] = held_out.t2
    typical = max(float(np.median(q)), 1)
    submodel = with_typical_q(with_residuals(member.submodel, residuals, {}), typical)
    return replace(member, submodel=submodel), q / typical, t2
