"""N-FINDR and pyMCR, each under both assumptions about brightness."""

import contextlib
import logging

import numpy as np
from scipy.optimize import linear_sum_assignment, nnls


def matched(fractions, truth):
    """Return the order of the columns that brings them nearest to the truth."""
    return linear_sum_assignment(((truth[:, :, None] - fractions[:, None]) ** 2).mean(0))[1]


def error(fractions, truth):
    return float(np.sqrt(((fractions[:, matched(fractions, truth)] - truth) ** 2).mean()))


def n_findr(spectra, count, starts=5):
    """Return the rows that span the largest simplex (Winter 1999)."""
    centred = spectra - spectra.mean(0)
    scores = np.linalg.svd(centred, full_matrices=False)[0][:, : count - 1]
    points = np.column_stack([np.ones(len(scores)), scores])
    rng = np.random.default_rng(0)
    found = []
    for _ in range(starts):
        rows = rng.choice(len(points), count, replace=False)
        for corner in list(range(count)) * 5:
            rows[corner] = np.abs(points @ np.linalg.pinv(points[rows])[:, corner]).argmax()
        found.append(rows)
    return max(found, key=lambda rows: abs(np.linalg.det(points[rows])))


def closed(amounts):
    amounts = np.maximum(amounts, 0) + 1e-12
    return amounts / amounts.sum(1, keepdims=True)


def amounts_of(spectra, signals):
    return np.array([nnls(signals.T, spectrum)[0] for spectrum in spectra])


def fully_constrained(spectra, signals):
    """A heavy extra channel makes the fractions sum to one."""
    heavy = 1e3 * np.abs(signals).max()
    spectra, signals = (np.pad(x, ((0, 0), (0, 1)), constant_values=heavy) for x in (spectra, signals))
    return closed(amounts_of(spectra, signals))


def n_findr_variants(spectra, count):
    plain = spectra[n_findr(spectra, count)]
    scaled = spectra[n_findr(spectra / np.linalg.norm(spectra, axis=1, keepdims=True), count)]
    results = {"sum to one": fully_constrained(spectra, plain)}
    for name, signals in (("", plain), (", scaled search", scaled)):
        amounts = amounts_of(spectra, signals)
        results[f"any brightness{name}"] = closed(amounts)
        results[f"unit peak{name}"] = closed(amounts * np.abs(signals).max(1))
    return results


def mcr_variants(spectra, count):
    """From N-FINDR's signals, with and without closure. They stay non-negative if the spectra nearly are."""
    from pymcr.constraints import ConstraintNonneg, ConstraintNorm
    from pymcr.mcr import McrAR

    logging.getLogger("pymcr.mcr").disabled = True
    start = spectra[n_findr(spectra, count)]
    positive = spectra.mean(0).min() > -0.05 * spectra.max()
    results = {}
    for name, closure in (("closure", [ConstraintNorm()]), ("no closure", [])):
        for solver in ("OLS", "NNLS"):
            mcr = McrAR(
                c_regr=solver,
                st_regr=solver if positive else "OLS",
                c_constraints=[ConstraintNonneg(), *closure],
                st_constraints=[ConstraintNonneg()] if positive else [],
                tol_increase=1.0,
                max_iter=50 if solver == "OLS" else 15,
            )
            # Closure divides by zero if a row has no positive amount. That variant is then left out.
            with (
                contextlib.suppress(ValueError),
                np.errstate(all="ignore"),
            ):
                mcr.fit(spectra, ST=start)
                results[f"{name}, {solver}"] = closed(mcr.C_opt_)
                if not closure:
                    results[f"unit peak, {solver}"] = closed(mcr.C_opt_ * np.abs(mcr.ST_opt_).max(1))
    return results
