"""Add what a model leaves unexplained in the standards to its residual covariance."""

from dataclasses import replace

import numpy as np

from pyro_wsgplvm.calibration.adaptation.standards import Standards
from pyro_wsgplvm.predict.ensemble import Submodel
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.noise import Batch, ResidualCovariance, Subspace
from pyro_wsgplvm.predict.solver import Solver

LIMIT_HEADROOM = 2.0  # of the limits of Q and T^2, over the standards' largest


def unexplained(solver: Solver, prior: Gaussian, standards: Standards) -> np.ndarray:
    """Return the standards' residuals (n x M). ``prior`` is that of v, given their known values."""
    spectra = standards.spectra
    labelled = ~np.isnan(standards.known.weights).any(1, keepdims=True)
    # The latents would stretch to explain the shift itself, so the labelled rows are solved without it.
    central = spectra - _fitted(solver, prior, np.zeros((len(spectra), prior.factor.shape[2])))
    shift = (central * labelled).sum(0) / max(labelled.sum(), 1)
    mode = solver.search(solver.whiten(Batch(spectra - shift * labelled)), prior)
    return spectra - _fitted(solver, prior, mode.x)


def _fitted(solver: Solver, prior: Gaussian, x: np.ndarray) -> np.ndarray:
    subspace = solver.covariance.subspace
    coordinates = solver.offset + solver.space.design(prior.at(x)) @ solver.loadings
    return subspace.whitening.invert(coordinates @ subspace.axes.T)


def with_residuals(
    submodel: Submodel, residuals: np.ndarray, extended: dict[tuple[bytes, ...], Subspace]
) -> Submodel:
    """Add n x M residuals to a submodel's covariance.

    The same spectra's residuals differ between submodels only within the old subspace, so ``extended`` keeps
    each subspace's extension for the next submodel.
    """
    solver = submodel.solver
    old = solver.covariance
    mapped = old.subspace.whitening.apply(residuals)
    if old.subspace.key not in extended:
        extended[old.subspace.key] = old.subspace.extended(mapped)
    subspace = extended[old.subspace.key]
    added = subspace.axes.shape[1] - len(solver.offset)
    coordinates = mapped @ subspace.axes
    scatter = np.pad(old.scatter, (0, added)) + coordinates.T @ coordinates / len(coordinates)
    solver = replace(
        solver,
        loadings=np.pad(solver.loadings, ((0, 0), (0, added))),
        offset=np.pad(solver.offset, (0, added)),
        covariance=ResidualCovariance.of_scatter(subspace, scatter, old.ridge),
    )
    return replace(submodel, solver=solver)


def with_typical_q(submodel: Submodel, q: float) -> Submodel:
    """Return a copy in which spectra of this Q residual count as typical."""
    effort = replace(submodel.solver.effort, good_misfit=submodel.solver.effort.good_misfit * q)
    solver = replace(submodel.solver, effort=effort)
    return replace(submodel, solver=solver, typical_misfit=float(submodel.typical_misfit * q))
