"""PLS and GP regression, tuned as a chemometrician would: each target may choose a derivative."""

from typing import NamedTuple

import numpy as np
from scipy.signal import savgol_filter
from scipy.spatial.distance import cdist

from pyro_wsgplvm.folds import assign_folds

WINDOW = 11  # channels of the Savitzky-Golay filter
MOST_COMPONENTS = 25
NUM_FOLDS = 8
SQUARED_LENGTHSCALES = np.logspace(-1, 5, 19)  # times the median squared distance
NOISE_RATIOS = np.logspace(-11, 1, 37)


class Prediction(NamedTuple):
    mean: np.ndarray  # n x C
    rmsecv: np.ndarray  # C


def _derivatives(spectra):
    window = min(WINDOW, spectra.shape[1] - 1 + spectra.shape[1] % 2)
    return [spectra, *(savgol_filter(spectra, window, 2, deriv=order) for order in (1, 2))]


def _pls_path(spectra, target, new, size):
    """Predictions (size x n) by PLS1 with 1 to ``size`` components."""
    new = new - spectra.mean(0)
    spectra = spectra - spectra.mean(0)
    path = [np.full(len(new), target.mean())]
    target = target - target.mean()
    for _ in range(size):
        direction = spectra.T @ target
        direction /= np.linalg.norm(direction) + 1e-300
        scores = spectra @ direction
        new_scores = new @ direction
        length = scores @ scores + 1e-300
        loading = spectra.T @ scores / length
        slope = target @ scores / length
        path.append(path[-1] + slope * new_scores)
        spectra = spectra - np.outer(scores, loading)
        new = new - np.outer(new_scores, loading)
        target = target - slope * scores
    return np.array(path[1:])


def tuned_pls(spectra, values, new, groups):
    """The derivative and the size of each target come from grouped folds."""
    folds = assign_folds(groups, NUM_FOLDS, np.random.default_rng(0))
    size = min(MOST_COMPONENTS, len(spectra) - np.bincount(folds).max() - 1, spectra.shape[1])
    forms = list(zip(_derivatives(spectra), _derivatives(new), strict=True))
    means = []
    rmsecvs = []
    for target in values.T:
        errors = np.zeros((len(forms), size))
        for number, (form, _) in enumerate(forms):
            for fold in np.unique(folds):
                held = folds == fold
                path = _pls_path(form[~held], target[~held], form[held], size)
                errors[number] += ((path - target[held]) ** 2).sum(1) / len(target)
        number, last = np.unravel_index(errors.argmin(), errors.shape)
        form, new_form = forms[number]
        means.append(_pls_path(form, target, new_form, last + 1)[-1])
        rmsecvs.append(errors.min() ** 0.5)
    return Prediction(np.column_stack(means), np.array(rmsecvs))


def tuned_gp(spectra, values, new):
    """An RBF kernel. Each target's derivative, lengthscale and noise maximise its evidence."""
    centred = values - values.mean(0)
    best = np.full(values.shape[1], -np.inf)
    means = np.zeros((len(new), values.shape[1]))
    for form, new_form in zip(_derivatives(spectra), _derivatives(new), strict=True):
        distances = cdist(form, form, "sqeuclidean")
        new_distances = cdist(new_form, form, "sqeuclidean")
        for width in SQUARED_LENGTHSCALES * np.median(distances):
            spread, axes = np.linalg.eigh(np.exp(-0.5 * distances / width))
            variances = spread.clip(0) + NOISE_RATIOS[:, None]
            rotated = axes.T @ centred
            fit = len(values) * np.log(1 / variances @ rotated**2)
            evidence = -fit - np.log(variances).sum(1, keepdims=True)
            for column in np.flatnonzero(evidence.max(0) > best):
                best[column] = evidence[:, column].max()
                duals = axes @ (rotated[:, column] / variances[evidence[:, column].argmax()])
                means[:, column] = np.exp(-0.5 * new_distances / width) @ duals
    return means + values.mean(0)
