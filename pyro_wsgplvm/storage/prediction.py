"""Records of a calibration. Each key here is part of the file format, whatever the fields are called."""

import numpy as np

from pyro_wsgplvm.calibration.selection import CrossValidation
from pyro_wsgplvm.inference.priors.cut import CutRows
from pyro_wsgplvm.model.frozen import FrozenModel
from pyro_wsgplvm.predict.ensemble import Ensemble, Expert, Member, Trust
from pyro_wsgplvm.predict.errors import ErrorModel
from pyro_wsgplvm.predict.gaps import GapFiller
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.library import Library
from pyro_wsgplvm.predict.noise import NoiseShape, ResidualCovariance, Subspace
from pyro_wsgplvm.predict.outliers import CalibratedRange
from pyro_wsgplvm.predict.predictors import Calibration, WeightErrors
from pyro_wsgplvm.predict.row_space import RowSpace
from pyro_wsgplvm.predict.sharing import SharedErrors
from pyro_wsgplvm.predict.solver import Solver
from pyro_wsgplvm.predict.support import Support
from pyro_wsgplvm.storage.trees import Tree


def pack_calibration(calibration: Calibration) -> Tree:
    """The members' Pyro models are not in it: they are stored as posteriors, in the members' order."""
    ensemble = calibration.ensemble
    library = calibration.library
    return {
        "members": [_pack_member(member) for member in ensemble.members],
        "trust_threshold": ensemble.trust.threshold,
        "trust_power": ensemble.trust.power,
        "seen": calibration.seen,
        "q_limit": calibration.q_limit,
        "t2_limit": calibration.t2_limit,
        "errors": None if calibration.errors is None else _pack_errors(calibration.errors),
        "filler": None if calibration.filler is None else _pack_filler(calibration.filler),
        "library": None if library is None else _pack_library(library),
    }


def unpack_calibration(tree: Tree, models: list[FrozenModel]) -> Calibration:
    """``models`` has one for each member, or only the first member's if the others are linear."""
    members = [
        _unpack_member(member, models[number] if member["has_model"] else None)
        for number, member in enumerate(tree["members"])
    ]
    return Calibration(
        ensemble=Ensemble(members, Trust(tree["trust_threshold"], tree["trust_power"])),
        seen=tree["seen"],
        q_limit=tree["q_limit"],
        t2_limit=tree["t2_limit"],
        errors=None if tree["errors"] is None else _unpack_errors(tree["errors"]),
        filler=None if tree["filler"] is None else _unpack_filler(tree["filler"]),
        library=None if tree["library"] is None else _unpack_library(tree["library"]),
    )


def _pack_member(member: Member) -> Tree:
    composition = member.composition
    return {
        "has_model": member.model is not None,
        "anchors": member.space.anchors,
        "composition": None
        if composition is None
        else {"mean": composition.mean, "factor": composition.factor},
        "shares": member.shares,
        "experts": [
            {
                "solver": _pack_solver(expert.solver),
                "typical_misfit": expert.typical_misfit,
                "shares": expert.shares,
                "inverse_temperature": expert.inverse_temperature,
            }
            for expert in member.experts
        ],
    }


def _unpack_member(tree: Tree, model: FrozenModel | None) -> Member:
    space = RowSpace.linear(tree["anchors"]) if model is None else model.space.with_anchors(tree["anchors"])
    stored = tree["composition"]
    experts = [
        Expert(
            _unpack_solver(own["solver"], space),
            own["typical_misfit"],
            own["shares"],
            own["inverse_temperature"],
        )
        for own in tree["experts"]
    ]
    composition = None if stored is None else Gaussian(stored["mean"], stored["factor"])
    return Member(model, composition, experts, tree["shares"])


def _pack_solver(solver: Solver) -> Tree:
    covariance = solver.covariance
    return {
        "loadings": solver.loadings,
        "offset": solver.offset,
        "good_misfit": solver.good_misfit,
        "tolerance": solver.tolerance,
        "level": covariance.subspace.shape.level,
        "gain": covariance.subspace.shape.gain,
        "axes": covariance.subspace.axes,
        "directions": covariance.directions,
        "variances": covariance.variances,
        "nugget": covariance.nugget,
    }


def _unpack_solver(tree: Tree, space: RowSpace) -> Solver:
    subspace = Subspace(NoiseShape(tree["level"], tree["gain"]), tree["axes"])
    covariance = ResidualCovariance(subspace, tree["directions"], tree["variances"], tree["nugget"])
    return Solver(space, tree["loadings"], tree["offset"], covariance, tree["good_misfit"], tree["tolerance"])


def _pack_filler(filler: GapFiller) -> Tree:
    return {
        "centre": filler.centre,
        "factor": filler.factor,
        "noise_variance": filler.noise_variance,
        "surprises": filler.surprises,
    }


def _unpack_filler(tree: Tree) -> GapFiller:
    return GapFiller(tree["centre"], tree["factor"], tree["noise_variance"], tree["surprises"])


def _pack_library(library: Library) -> Tree:
    return {"solver": _pack_solver(library.solver), "typical_misfit": library.typical_misfit}


def _unpack_library(tree: Tree) -> Library:
    space = RowSpace.linear(np.eye(len(tree["solver"]["loadings"])))
    return Library(_unpack_solver(tree["solver"], space), tree["typical_misfit"])


def _pack_errors(errors: WeightErrors) -> Tree:
    support = errors.support
    size = errors.size
    sharing = errors.sharing
    calibrated = errors.calibrated
    return {
        "support": {"lower": support.lower, "upper": support.upper, "sums_to_one": support.sums_to_one},
        "size": {
            "coefficients": size.coefficients,
            "scores": size.scores,
            "num_rows": size.num_rows,
            "num_groups": size.num_groups,
            "conformal": size.conformal,
        },
        "sharing": {
            "axes": sharing.axes,
            "correlation": sharing.correlation,
            "composition_whitener": sharing.composition_whitener,
            "same_sample": sharing.same_sample,
            "near": sharing.near,
            "had_replicates": sharing.had_replicates,
        },
        "range": {
            "low": calibrated.low,
            "high": calibrated.high,
            "unit": calibrated.unit,
            "allowance": calibrated.allowance,
        },
        "centre": errors.centre,
        "expansion": errors.expansion,
        "bias": errors.bias,
        "as_stored_by_version_1": errors.as_stored_by_version_1,
    }


def _unpack_errors(tree: Tree) -> WeightErrors:
    support = tree["support"]
    size = tree["size"]
    sharing = tree["sharing"]
    calibrated = tree["range"]
    return WeightErrors(
        support=Support(support["lower"], support["upper"], support["sums_to_one"]),
        size=ErrorModel(
            size["coefficients"], size["scores"], size["num_rows"], size["num_groups"], size["conformal"]
        ),
        sharing=SharedErrors(
            axes=sharing["axes"],
            correlation=sharing["correlation"],
            composition_whitener=sharing["composition_whitener"],
            same_sample=sharing["same_sample"],
            near=sharing["near"],
            had_replicates=sharing["had_replicates"],
        ),
        calibrated=CalibratedRange(
            calibrated["low"], calibrated["high"], calibrated["unit"], calibrated["allowance"]
        ),
        centre=tree["centre"],
        expansion=tree["expansion"],
        bias=tree["bias"],
        as_stored_by_version_1=tree["as_stored_by_version_1"],
    )


def pack_cross_validation(held_out: CrossValidation | None) -> Tree | None:
    """None stays None."""
    if held_out is None:
        return None
    return {
        "positions": held_out.positions,
        "labels": held_out.labels,
        "predicted": held_out.predicted,
        "std": held_out.std,
        "reasons": held_out.reasons.astype(str),
        "influence": held_out.influence,
    }


def unpack_cross_validation(tree: Tree | None) -> CrossValidation | None:
    """The inverse of ``pack_cross_validation``."""
    if tree is None:
        return None
    return CrossValidation(
        tree["positions"], tree["labels"], tree["predicted"], tree["std"], tree["reasons"], tree["influence"]
    )


def pack_cut_rows(rows: CutRows | None) -> Tree | None:
    """None stays None."""
    if rows is None:
        return None
    return {
        "positions": rows.positions,
        "readings": rows.readings,
        "groups": rows.groups,
        "sites": rows.sites,
    }


def unpack_cut_rows(tree: Tree | None) -> CutRows | None:
    """The inverse of ``pack_cut_rows``."""
    if tree is None:
        return None
    return CutRows(tree["positions"], tree["readings"], tree["groups"], tree["sites"])
