"""A predictor from the record that format version 2 called a calibration."""

from dataclasses import replace

import numpy as np

from pyro_wsgplvm.predict.classes import ClassMember, ClassPredictor, Inflation
from pyro_wsgplvm.predict.ensemble import Ensemble, Member, Submodel, Weighting, mean_response
from pyro_wsgplvm.predict.errors import AsLikelihood, ErrorModel, IntervalWidth, WeightErrors
from pyro_wsgplvm.predict.gaps import GapFiller
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.library import Library, LibraryPredictor
from pyro_wsgplvm.predict.noise import ResidualCovariance, Subspace, Whitening
from pyro_wsgplvm.predict.outliers import CalibratedRange
from pyro_wsgplvm.predict.predictors import MixturePredictor, Predictor
from pyro_wsgplvm.predict.row_space import RowSpace
from pyro_wsgplvm.predict.sharing import SharedErrors
from pyro_wsgplvm.predict.solver import Search, Solver
from pyro_wsgplvm.predict.support import Support
from pyro_wsgplvm.storage.trees import Tree


def translate_predictor(tree: Tree, models: list[tuple[RowSpace, Inflation]]) -> Predictor:
    """``models`` has one for each member, or only the first member's if the others are linear."""
    limits = tree["seen"], tree["q_limit"], tree["t2_limit"]
    if tree["errors"] is None:
        pairs = zip(tree["members"], models, strict=True)
        return ClassPredictor(*limits, [_class_member(member, *model) for member, model in pairs])

    errors = _errors(tree["errors"])
    members = [
        _member(member, models[number][0] if member["has_model"] else RowSpace.linear(member["anchors"]))
        for number, member in enumerate(tree["members"])
    ]
    if tree["library"] is not None:
        solver = _solver(tree["library"]["solver"], RowSpace.linear(np.eye(len(errors.bias))))
        library = Library(solver, tree["library"]["typical_misfit"])
        return LibraryPredictor(*limits, errors, library, mixing_spread=0.3, member=members[0])

    weighting = Weighting(
        loss_power=4.0,
        member_power=0.5,
        q_threshold=tree["trust_threshold"],
        q_power=tree["trust_power"],
        negligible=0.05,
    )
    stored = tree["filler"]
    filler = None
    if stored is not None:
        filler = GapFiller(stored["centre"], stored["factor"], stored["noise_variance"], stored["surprises"])
    return MixturePredictor(
        *limits,
        errors=errors,
        ensemble=Ensemble(members, weighting),
        filler=filler,
        response=mean_response(members, anchors=12, negligible=1e-3)[: len(errors.bias)],
        beyond_limit_power=0.0 if tree["errors"]["as_stored_by_version_1"] else 0.1,
    )


def _submodels(member: Tree, space: RowSpace) -> list[Submodel]:
    space = replace(space, anchors=member["anchors"], latent_ridge=0.05)
    return [
        Submodel(_solver(own["solver"], space), own["typical_misfit"], own["shares"])
        for own in member["experts"]
    ]


def _member(tree: Tree, space: RowSpace) -> Member:
    composition = Gaussian(tree["composition"]["mean"], tree["composition"]["factor"])
    return Member(composition, _submodels(tree, space), tree["shares"])


def _class_member(tree: Tree, space: RowSpace, inflation: Inflation) -> ClassMember:
    inverse_temperature = tree["experts"][0]["inverse_temperature"]
    return ClassMember(_submodels(tree, space)[0], float(tree["shares"][0]), inverse_temperature, inflation)


def _solver(tree: Tree, space: RowSpace) -> Solver:
    subspace = Subspace(Whitening(tree["level"], tree["gain"]), tree["axes"])
    covariance = ResidualCovariance(subspace, tree["directions"], tree["variances"], tree["nugget"])
    effort = Search(
        starts=5, trial_steps=2, steps=30, tolerance=tree["tolerance"], good_misfit=tree["good_misfit"]
    )
    return Solver(space, tree["loadings"], tree["offset"], covariance, effort)


def _errors(tree: Tree) -> WeightErrors:
    by_q, by_disagreement, constant = tree["size"]["coefficients"].T
    nothing = np.zeros_like(constant)
    size = ErrorModel(constant, nothing, by_q, by_disagreement)
    if tree["as_stored_by_version_1"]:
        size = ErrorModel(constant, by_q, nothing, by_disagreement)
    return WeightErrors(
        support=Support(**tree["support"]),
        size=size,
        width=_width(tree["size"]),
        sharing=SharedErrors(**tree["sharing"], near_lengthscale=1.5, same_lengthscale=3.0),
        calibrated=CalibratedRange(**tree["range"], limit=0.1, doubt=2.0, widening=1.0),
        likelihood=AsLikelihood(
            tree["centre"], tree["expansion"], matched_level=0.95, most_overshoot=3.0, near_bound=0.1
        ),
        bias=tree["bias"],
        parts_bound_each_other=not tree["as_stored_by_version_1"],
    )


def _width(size: Tree) -> IntervalWidth:
    """Version 1 took the split conformal quantile over the rows."""
    rows = size["num_rows"]
    groups = size["num_groups"]
    freedom = max(groups - 1, 1)
    if size["conformal"]:
        return IntervalWidth(size["scores"], 1.0, 1 + 1 / rows, freedom, rows, rows)
    return IntervalWidth(size["scores"], groups / (groups + 30), 1.0, freedom, groups, rows)
