"""Small simulated mixtures of three overlapping signals, for unmixing without labels."""

import numpy as np
from scipy.optimize import linear_sum_assignment

AXIS = np.linspace(0, 1, 40)


def mixtures(rows=150, *, alpha=0.4, bright=0.0, wander=0.0, baseline=0.0, seed=0):
    """Return N x 40 spectra, their N x 3 Dirichlet fractions, and the 3 x 40 mean signals."""
    rng = np.random.default_rng(seed)
    fractions = rng.dirichlet(np.full(3, alpha), rows)
    centres = np.array([[0.3], [0.5], [0.7]]) + wander * rng.normal(size=(rows, 1, 1))
    signals = np.array([[1.0], [0.6], [1.4]]) * np.exp(-0.5 * ((AXIS - centres) / 0.1) ** 2) + baseline
    spectra = np.einsum("nc,ncm->nm", fractions, signals) * rng.lognormal(0, bright, (rows, 1))
    return spectra + rng.normal(0, 0.005, spectra.shape), fractions, signals.mean(0)


def order_of(fractions, truth):
    return linear_sum_assignment(((truth[:, :, None] - fractions[:, None]) ** 2).mean(0))[1]


def error(fractions, truth):
    return np.sqrt(((fractions[:, order_of(fractions, truth)] - truth) ** 2).mean())
