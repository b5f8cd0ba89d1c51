"""Small mixtures, and quick fits to them, for the tests of inference and storage."""

import warnings

import numpy as np

import pyro_wsgplvm as ws

GRID = np.linspace(0, 1, 12)


def peaks(components, shift=0.0):
    """... x C x M pure signals, which move with ``shift``."""
    centres = np.linspace(0.2, 0.8, components)[:, None] + 0.03 * np.asarray(shift)[..., None, None]
    return np.exp(-0.5 * ((GRID - centres) / 0.15) ** 2)


def mix(weights, shift=0.0, noise=0.01, seed=0):
    weights = np.asarray(weights, dtype=float)
    clean = (weights[:, :, None] * peaks(weights.shape[1], shift)).sum(1)
    return clean + noise * np.random.default_rng(seed).standard_normal(clean.shape)


def hide(weights, known):
    hidden = np.array(weights, dtype=float)
    hidden[known:] = np.nan
    return hidden


def fractions(rows=30, components=3, seed=0):
    return np.random.default_rng(seed).dirichlet(np.ones(components), rows)


def shifts(rows=30):
    return np.random.default_rng(1).standard_normal(rows)


def quick_fit(model, **options):
    """One short restart of the joint fit, which need not converge."""
    defaults = {"procedure": "staged", "restarts": 1, "max_steps": 40, "progress": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit did not converge")
        return ws.fit(model, **defaults | options)


def rmse(estimate, truth):
    return float(np.sqrt(np.mean(np.square(estimate - np.asarray(truth)))))
