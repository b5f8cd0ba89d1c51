"""An estimator from a file of format version 1, as today's state with the settings that give its results.

There each member had one white nugget, one share for all components, and its weights among the conditions
of its model in place of interactions. The errors were in y's units.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pyro_wsgplvm.arrays import to_array
from pyro_wsgplvm.estimators.base import Classes, EstimatorState, Targets, Unmixer
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.model.frozen import FrozenModel
from pyro_wsgplvm.predict.ensemble import Ensemble, Expert, Member, Trust
from pyro_wsgplvm.predict.errors import ErrorModel
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.noise import NoiseShape, ResidualCovariance, Subspace
from pyro_wsgplvm.predict.outliers import CalibratedRange
from pyro_wsgplvm.predict.predictors import Calibration, WeightErrors
from pyro_wsgplvm.predict.sharing import SharedErrors
from pyro_wsgplvm.predict.solver import Solver
from pyro_wsgplvm.storage.estimators import blank_estimator
from pyro_wsgplvm.storage.trees import Tree
from pyro_wsgplvm.storage.version_1 import posteriors
from pyro_wsgplvm.storage.version_1.layout import check_estimator

TRUST = Trust(threshold=1e-6, power=1.0)  # a member counted as its share over the root of its Q
GOOD_MISFIT = 2.0  # times the typical one


def unpack(tree: Tree, **handwritten: Any) -> Unmixer:
    """Return the regressor or classifier of a version 1 tree."""
    check_estimator(tree)
    estimator = blank_estimator(tree, handwritten)
    estimator.adopt_state(_state_of(tree), tree["notes"])
    return estimator


def _state_of(tree: Tree) -> EstimatorState:
    """Rebuild an estimator's state from its checked tree, whose keys are the first release's field names."""
    ensemble = tree["ensemble"]["fields"]
    stored = ensemble["channels"]["fields"]
    channels = Channels(stored["names"], stored["wavelengths"], stored["kept"], None, stored["snv"])
    records = [member["fields"] for member in ensemble["members"]]
    fitted = [posteriors.unpack(record["posterior"]["fields"]) for record in records]
    logged = len(ensemble["condition_names"])
    members = [
        _member(record, posterior.state.frozen.with_logged_conditions(logged))
        for record, posterior in zip(records, fitted, strict=True)
    ]

    stored = tree["targets"]["fields"]
    errors = None
    targets: Targets | Classes
    if tree["type"] == "classifier":
        targets = Classes(tree["classes"], stored["log_prior"])
    else:
        units = stored["labels"]["fields"]
        labels = Labels(units["offset"], units["unit"], units["lowest"], units["total"])
        targets = Targets(stored["names"], stored["is_vector"], labels, None)
        errors = _errors(stored, labels, fitted[0])
    seen = fitted[0].state.frozen.seen
    calibration = Calibration(
        Ensemble(members, TRUST), seen, ensemble["q_limit"], ensemble["t2_limit"], errors
    )
    return EstimatorState(channels, ensemble["condition_names"], calibration, fitted, targets)


def _member(record: Tree, model: FrozenModel) -> Member:
    """A stored model had one residual covariance, so it becomes a member with a single white expert."""
    stored = record["covariance"]["fields"]
    factor = to_array(stored["factor"])[:, model.seen]
    loadings = model.loadings[:, model.seen]
    subspace = Subspace(NoiseShape(), np.linalg.qr(np.vstack([loadings, factor]).T)[0])
    # The nugget may be a millionth of the residuals' variance, so their factor is not squared.
    _, spreads, directions = np.linalg.svd(factor @ subspace.axes)
    variances = np.pad(spreads**2, (0, len(directions) - len(spreads)))
    covariance = ResidualCovariance(subspace, directions.T.copy(), variances, stored["floor"])
    solver = Solver(model.space, loadings @ subspace.axes, np.zeros(len(variances)), covariance)

    composition = None
    if record["composition"] is not None:
        stored = record["composition"]["fields"]
        composition = Gaussian(to_array(stored["mean"]), to_array(stored["factor"]))
        solver = replace(solver, good_misfit=GOOD_MISFIT * record["typical_misfit"])
    everything = np.ones(model.space.num_components)
    expert = Expert(solver, record["typical_misfit"], everything, record["sharpness"])
    return Member(model, composition, [expert], record["share"] * everything)


def _errors(record: Any, labels: Labels, posterior: Posterior) -> WeightErrors:
    """Errors were stored in y's units, and without correlations, which get their assumed values."""
    stored = record["errors"]["fields"]
    coefficients = stored["coefficients"] / labels.unit[:, None] ** 2
    size = ErrorModel(
        coefficients, stored["scores"], stored["num_rows"], stored["num_groups"], conformal=True
    )
    stored = record["calibrated"]["fields"]
    targets = posterior.weights[:, : len(labels.unit)]
    return WeightErrors(
        support=labels.support,
        size=size,
        sharing=SharedErrors.assumed(labels.support, targets.std(0), size.num_groups),
        calibrated=CalibratedRange(stored["low"], stored["high"], stored["unit"]),
        centre=targets.mean(0),
        expansion=np.eye(len(labels.unit)),
        bias=np.zeros(len(labels.unit)),
        as_stored_by_version_1=True,
    )
