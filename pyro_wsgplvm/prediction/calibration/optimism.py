"""How far the errors of new rows exceed those out of fold.

The held-out rows still shaped the kernels and the latents, and their own errors chose the noise. With a
few dozen samples both matter.
"""

import numpy as np

from pyro_wsgplvm.folds import assign_folds
from pyro_wsgplvm.prediction.calibration.leave_out import LinearPath
from pyro_wsgplvm.prediction.calibration.linear import ShapedSpectra, shares_of
from pyro_wsgplvm.prediction.ensemble import TRUST, Member

OPTIMISM_A_LATENT = 2.0  # over the rows; from nested cross-validation on small calibration sets
MOST_GROUPS = 20  # with more samples, choosing gained under a tenth on the development sets
OUTER_FOLDS = 12
MOST_OPTIMISM = 3.0  # of choosing; a larger ratio is one wild row


def of_latents(member: Member, num_rows: int) -> float:
    """Return the factor on a member's held-out errors for what its latents learned from the held-out rows."""
    return 1 + OPTIMISM_A_LATENT * member.space.latent_dim / num_rows


def of_choosing(shaped: list[ShapedSpectra]) -> float:
    """Return the factor on held-out errors for having chosen the shapes and nuggets by those same errors.

    Each outer fold is predicted by the linear model twice: with the choices that the other rows make, and
    with those that all the rows made. This is the ratio of the errors, at least 1.
    """
    training = shaped[0].training
    if not 3 < training.num_groups <= MOST_GROUPS:
        return 1.0
    folds = assign_folds(training.groups, OUTER_FOLDS, np.random.default_rng(training.seed))
    predicted = np.zeros((2, *training.labels.shape))
    for fold in range(folds.max() + 1):
        held = folds == fold
        if np.isnan(training.labels[~held]).all(0).any():
            return 1.0
        inner = [own.rows(~held) for own in shaped]
        paths = [LinearPath(own.coordinates[~held], training.weights[~held]) for own in shaped]
        weights = np.array(
            [path.predict(own.coordinates[held]).weights for path, own in zip(paths, shaped, strict=True)]
        )
        predicted[0, held] = _average(weights, inner)
        predicted[1, held] = _average(weights, shaped)
    honest, flattering = training.losses(predicted)
    return float(np.clip(np.exp(0.5 * np.log(honest / flattering).mean()), 1, MOST_OPTIMISM))


def _average(weights: np.ndarray, choosers: list[ShapedSpectra]) -> np.ndarray:
    """Average shapes x nuggets x n x C weights into n x T, as the losses of these shapes would have it."""
    targets = np.arange(choosers[0].losses.shape[1])
    chosen = np.array(
        [own[chooser.choices, :, targets].T for own, chooser in zip(weights, choosers, strict=True)]
    )
    losses = np.array([chooser.losses[chooser.choices, targets] for chooser in choosers])
    return (shares_of(losses, TRUST.power, len(targets))[:, None] * chosen).sum(0)
