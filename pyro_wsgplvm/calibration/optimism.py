"""How far the errors of new rows exceed those out of fold.

The held-out rows still mapped the kernels and the latents, and their own errors chose the noise. With a
few dozen samples both matter.
"""

import numpy as np

from pyro_wsgplvm.calibration.leave_out import LinearPath
from pyro_wsgplvm.calibration.linear import WEIGHTING, MappedSpectra, shares_of
from pyro_wsgplvm.folds import assign_folds
from pyro_wsgplvm.predict.ensemble import Member

OPTIMISM_A_LATENT = 2.0  # over the rows; from nested cross-validation on small calibration sets
MOST_GROUPS = 50  # at 40 samples of the development sets, nested folds still added 1.6 points of coverage
OUTER_FOLDS = 12
MOST_OPTIMISM = 3.0  # of choosing; a larger ratio is one wild row


def of_latents(member: Member, num_rows: int) -> float:
    """Return the factor on a member's held-out errors for what its latents learned from the held-out rows.

    It is 1 + 2 A / N for A latents and N rows: an empirical rule, not a derived one.
    """
    return 1 + OPTIMISM_A_LATENT * member.space.latent_dim / num_rows


def of_choosing(mapped: list[MappedSpectra]) -> np.ndarray:
    """Return the factors (T) on held-out errors for having chosen the shapes and ridges by those errors.

    Each is at least what nested folds find, and at least what the channels' own noise implies.
    """
    luck = np.array([own.luck[own.choices, np.arange(len(own.choices))] for own in mapped])
    return np.maximum(_by_nested_folds(mapped), np.sqrt((_shares(mapped) * luck).sum(0)))


def _by_nested_folds(mapped: list[MappedSpectra]) -> float:
    """Return the ratio of two errors of the linear model, at least 1.

    Each outer fold is predicted with the choices that the other rows make, and with those of all the rows.
    """
    training = mapped[0].training
    if not 3 < training.num_groups <= MOST_GROUPS:
        return 1.0
    folds = assign_folds(training.groups, OUTER_FOLDS, np.random.default_rng(training.seed))
    predicted = np.zeros((2, *training.labels.shape))
    for fold in range(folds.max() + 1):
        held = folds == fold
        if np.isnan(training.labels[~held]).all(0).any():
            return 1.0
        inner = [own.rows(~held) for own in mapped]
        paths = [LinearPath(own.coordinates[~held], training.weights[~held]) for own in mapped]
        weights = np.array(
            [path.predict(own.coordinates[held]).weights for path, own in zip(paths, mapped, strict=True)]
        )
        predicted[0, held] = _average(weights, inner)
        predicted[1, held] = _average(weights, mapped)
    honest, flattering = training.losses(predicted)
    return float(np.clip(np.exp(0.5 * np.log(honest / flattering).mean()), 1, MOST_OPTIMISM))


def _average(weights: np.ndarray, choosers: list[MappedSpectra]) -> np.ndarray:
    """Average shapes x ridges x n x C weights into n x T, as the losses of these shapes would have it."""
    targets = np.arange(choosers[0].losses.shape[1])
    chosen = np.array(
        [own[chooser.choices, :, targets].T for own, chooser in zip(weights, choosers, strict=True)]
    )
    return (_shares(choosers)[:, None] * chosen).sum(0)


def _shares(mapped: list[MappedSpectra]) -> np.ndarray:
    """Return each shape's share of each target (shapes x T), at that target's ridge."""
    targets = np.arange(mapped[0].losses.shape[1])
    losses = np.array([own.losses[own.choices, targets] for own in mapped])
    return shares_of(losses, WEIGHTING.loss_power, len(targets))
