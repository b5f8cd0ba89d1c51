"""Fit and cross-validate the ensemble's Gaussian process regressions.

Every preprocessing is tried with one kernel. The most promising then get all the kernels, and each process is
weighed by its leave-one-group-out error, which one eigendecomposition gives for all ridges.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from pyro_wsgplvm.calibration.leave_out import RidgePath
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.calibration.weighting import ensemble_weights, for_all_weights, with_evidence
from pyro_wsgplvm.calibration.whitenings import (
    FEWEST_CHANNELS,
    LEVEL_SMOOTHING,
    linear_residuals,
    replicate_damping,
    whitenings_for,
)
from pyro_wsgplvm.predict.gaussian import TINY
from pyro_wsgplvm.predict.noise import Batch, squared_lengths
from pyro_wsgplvm.predict.regression import GaussianProcess, Kernel, Preprocessing, Processes, Regression

LINEAR = 1e4  # a lengthscale at which the kernel is linear
LENGTHSCALES = (3.0, 15.0, LINEAR)  # in root mean square distances between the spectra
DAMPED_COMPONENTS = (0, 4, 12)  # numbers of leading principal components, scaled down to the next one's size
RIDGES = 10.0 ** np.arange(0, -10.1, -1)  # over the trace of the kernel matrix
RANGES = ((0.0, 0.5), (0.25, 0.75), (0.5, 1.0))  # parts of the axis that are tried by themselves
FINALISTS = 5  # preprocessings that get all the kernels
MOST_PROCESSES = 12  # that are kept, each of which costs time in every prediction
TRIAL_ROWS = 200  # on which all preprocessings are tried
FINAL_ROWS = 400  # on which the finalists' kernels are tried
MOST_INDUCING = 600  # spectra; with more rows the process is sparse, so its cost grows only with their number


class FittedRegression(NamedTuple):
    """The member, which has no ensemble weight yet, and what cross-validation found."""

    member: Regression
    held_out: np.ndarray  # E x N x C


class _Process(NamedTuple):
    """One cross-validated process, averaged over its ridges."""

    spectra: "_Preprocessed"
    lengthscale: float
    damped: int  # leading principal components
    fitted: GaussianProcess
    held_out: np.ndarray  # N x C
    losses: np.ndarray  # T


@dataclass(frozen=True, eq=False)
class _Preprocessed:
    """The N labelled spectra and then R unlabelled replicates, under one preprocessing. Z are inducing."""

    training: Training
    preprocessing: Preprocessing
    values: np.ndarray  # (N + R) x B, less the inducing spectra's mean
    inducing: np.ndarray  # Z positions

    @classmethod
    def of(cls, training: Training, batch: Batch, preprocessing: Preprocessing) -> "_Preprocessed":
        inducing = _spread_over(len(batch), MOST_INDUCING)
        values = preprocessing.apply(batch)
        return cls(training, preprocessing, values - values[inducing].mean(0), inducing)

    @cached_property
    def _products(self) -> np.ndarray:
        return self.values @ self.values[self.inducing].T

    @cached_property
    def distances(self) -> np.ndarray:
        """Squared, from each row to each inducing spectrum."""
        lengths = squared_lengths(self.values)
        return lengths[:, None] + lengths[self.inducing] - 2 * self._products

    @cached_property
    def components(self) -> tuple[np.ndarray, np.ndarray]:
        """The variances (Z, falling) and the leading axes (B x L) of the inducing spectra."""
        variances, scores = np.linalg.eigh(self._products[self.inducing])
        variances = variances[::-1].clip(TINY)
        count = max(self.damped_counts(variances))
        axes = self.values[self.inducing].T @ scores[:, ::-1][:, :count]
        return variances, axes / np.sqrt(variances[:count])

    def damped_counts(self, variances: np.ndarray) -> list[int]:
        """Return those of ``DAMPED_COMPONENTS`` that leave most of the components as they are."""
        rank = (variances > 1e-12 * variances[0]).sum()
        return [
            count
            for count in DAMPED_COMPONENTS
            if count <= min((len(variances) + 1) / 3, rank - 1) or not count
        ]

    def all_processes(self) -> Iterator[_Process]:
        """Yield the process of each kernel. Damping changes a linear one little, so that is tried once."""
        for damped in self.damped_counts(self.components[0]):
            for lengthscale in LENGTHSCALES:
                if lengthscale < LINEAR or not damped:
                    yield self.process(lengthscale, damped)

    def _damping(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return what scales that many leading components down (L), and all rows' scores on the L axes."""
        if not count:  # which spares the decomposition
            return np.zeros(0), self.values[:, :0]
        variances, axes = self.components
        ratios = variances[count] / variances[: axes.shape[1]]
        return np.maximum(1 - ratios, 0), self.values @ axes

    def process(self, lengthscale: float, damped: int = 0) -> _Process:
        """Cross-validate one kernel, with that many leading principal components scaled down."""
        training = self.training
        damping, scores = self._damping(damped)
        exponent = Kernel(damping, 1.0).exponent(self.distances, scores, scores[self.inducing])
        kernel = Kernel(damping, float(lengthscale**2 * -2 * exponent.mean() + 1e-200))
        values = np.expm1(exponent / kernel.squared_lengthscale)
        features, to_features = _orthogonal_features(values, self.inducing, training)
        spreads = np.sqrt(squared_lengths(features.T))
        path = RidgePath(features / spreads, spreads, RIDGES * (spreads @ spreads + 1e-200), training.weights)
        held_out = path.leave_out(training.groups).weights
        losses = with_evidence(training, training.losses(held_out), path.evidence_losses())
        by_ridge = ensemble_weights(losses, 8.0)
        mixing = for_all_weights(by_ridge, training.weights.shape[1])[:, None]
        coefficients = to_features @ (mixing * path.coefficients).sum(0)
        offset = training.weights.mean(0) - values[: len(training)].mean(0) @ coefficients
        fitted = GaussianProcess(kernel, coefficients, offset, np.ones_like(offset))
        loss = np.exp((by_ridge * np.log(losses)).sum(0))
        return _Process(self, lengthscale, damped, fitted, (mixing * held_out).sum(0), loss)


def _spread_over(count: int, most: int) -> np.ndarray:
    """Return up to ``most`` evenly spaced positions among that many."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _orthogonal_features(
    kernel: np.ndarray, inducing: np.ndarray, training: Training
) -> tuple[np.ndarray, np.ndarray]:
    """Return the labelled rows' centred, orthogonal features (N x K), and the Z x K map from ``kernel``.

    Their inner products are the centred kernel: exactly if all rows are inducing, else by Nystrom's method.
    Features in which unlabelled replicates differ are damped.
    """
    block = kernel[inducing] - kernel[inducing].mean(0)
    variances, axes = _principal(block - block.mean(1, keepdims=True))
    axes = axes - axes.mean(0)
    to_features = axes / np.sqrt(variances)
    labelled, replicates = np.split(kernel, [len(training)])
    if len(inducing) == len(kernel) == len(labelled):
        return axes * np.sqrt(variances), to_features
    if len(replicates):
        damped, damping = replicate_damping(training.unlabelled.differences(replicates @ to_features))
        to_features = to_features + to_features @ damped.T * (damping - 1) @ damped
    features = (labelled - labelled.mean(0)) @ to_features
    rotation = _principal(features.T @ features)[1]
    return features @ rotation, to_features @ rotation


def _principal(scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues that are more than rounding, and their vectors."""
    variances, axes = np.linalg.eigh(scatter)
    in_use = variances > 1e-13 * variances[-1] + TINY
    return variances[in_use], axes[:, in_use]


def _batch(training: Training) -> Batch:
    return Batch(np.vstack([training.spectra, training.unlabelled.spectra]))


def _preprocessings(training: Training, batch: Batch) -> Iterator[Preprocessing]:
    """Yield each filter as it is, at unit length, weighted by its residuals, and on each of the ranges."""
    count = training.spectra.shape[1]
    for whitening in whitenings_for(training):
        yield Preprocessing(whitening)
        yield Preprocessing(whitening, normalised=True)
        if count < FEWEST_CHANNELS or not training.coloured:
            continue
        weights = _residual_weights(batch.filtered(whitening)[: len(training)], training.weights)
        yield Preprocessing(whitening, 0, weights)
        for start, stop in RANGES:
            first = int(start * count)
            yield Preprocessing(whitening, first, np.ones(int(stop * count) - first))


def _residual_weights(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a weight for each channel (M), which falls with what a linear fit leaves there."""
    power = np.square(linear_residuals(spectra, weights)[0]).mean(0)
    power = gaussian_filter1d(power, max(1, LEVEL_SMOOTHING * len(power)))
    typical = np.median(power) + 1e-6 * power.mean() + TINY
    return (0.1 + power / typical) ** -0.5


def fit_regression(training: Training) -> FittedRegression:
    """Return the average of the best processes."""
    batch = _batch(training)
    processes = _best_processes(_thinned(training, FINAL_ROWS), _finalists(training, batch))
    if len(training) > FINAL_ROWS:
        chosen = dict.fromkeys(own.spectra for own in processes)
        whole = {part: _Preprocessed.of(training, batch, part.preprocessing) for part in chosen}
        processes = [whole[own.spectra].process(own.lengthscale, own.damped) for own in processes]

    weights = for_all_weights(_weights_of(processes), training.weights.shape[1])
    groups: dict[_Preprocessed, list[GaussianProcess]] = {}
    for process, own in zip(processes, weights, strict=True):
        groups.setdefault(process.spectra, []).append(replace(process.fitted, ensemble_weights=own))
    regression = Regression(
        inducing=batch.values[processes[0].spectra.inducing],
        groups=[
            Processes(spectra.preprocessing, spectra.components[1], own) for spectra, own in groups.items()
        ],
        ensemble_weights=np.ones(weights.shape[1]),
    )
    return FittedRegression(regression, np.array([own.held_out for own in processes]))


def _finalists(training: Training, batch: Batch) -> list[Preprocessing]:
    """Return the preprocessings that do best under one kernel."""
    trial = _thinned(training, TRIAL_ROWS)
    spectra = batch if trial is training else _batch(trial)
    trials = [
        _Preprocessed.of(trial, spectra, own).process(LENGTHSCALES[1])
        for own in _preprocessings(training, batch)
    ]
    return [own.spectra.preprocessing for own in _weightiest(trials, FINALISTS)]


def _best_processes(training: Training, preprocessings: list[Preprocessing]) -> list[_Process]:
    batch = _batch(training)
    spectra = [_Preprocessed.of(training, batch, own) for own in preprocessings]
    return _weightiest([process for own in spectra for process in own.all_processes()], MOST_PROCESSES)


def _thinned(training: Training, most: int) -> Training:
    if len(training) <= most:
        return training
    return training.rows(np.isin(np.arange(len(training)), _spread_over(len(training), most)))


def _weights_of(processes: list[_Process]) -> np.ndarray:
    """Return their ensemble weights, E x T."""
    return ensemble_weights(np.array([own.losses for own in processes]))


def _weightiest(processes: list[_Process], count: int) -> list[_Process]:
    """Return that many, in their order, with the largest ensemble weights for any target."""
    best = np.argsort(-_weights_of(processes).max(1), kind="stable")[:count]
    return [processes[number] for number in np.sort(best)]
