"""From the held-out answers of the candidates to a calibrated average of them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyro_wsgplvm.calibration import optimism
from pyro_wsgplvm.calibration.linear import Candidate, shares_of
from pyro_wsgplvm.calibration.screening import Screened
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.predict.ensemble import TRUST, Ensemble, Reading
from pyro_wsgplvm.predict.errors import ErrorModel
from pyro_wsgplvm.predict.gaps import GapFiller
from pyro_wsgplvm.predict.outliers import Q_POWER, T2_POWER, CalibratedRange, limit_of
from pyro_wsgplvm.predict.predictors import Calibration, WeightErrors
from pyro_wsgplvm.predict.sharing import SharedErrors

MEMBER_POWER = TRUST.power / 2  # shares fall as the loss^-2; weights by least squares overfit small sets
SMALLEST_SHARE = 0.08  # a model with latents that has less for every target is not worth its time
MOST_SHRINKAGE = 0.8  # of an estimate toward the mean, that is undone for a likelihood


class CrossValidation(NamedTuple):
    """Each labelled row as predicted without it, suspect rows too."""

    positions: np.ndarray  # N, among the user's rows
    labels: np.ndarray  # N x T
    predicted: np.ndarray  # N x T
    std: np.ndarray  # N x T
    reasons: np.ndarray  # N: "", or why the row is suspect
    influence: (
        np.ndarray
    )  # N: 0 if the row was left out, else how much its error counted in choosing the noise

    def table(self, components: list[Any], samples: list[Any] | None = None) -> pd.DataFrame:
        """Lay the rows out for the user, indexed by ``samples`` (one for each of all rows) or by position."""
        columns: dict[str, Any] = {}
        taken = ("influence", "suspect", "reason")
        for number, name in enumerate(components):
            columns[f"{name}_reference" if name in taken else str(name)] = self.labels[:, number]
            columns[f"{name}_predicted"] = self.predicted[:, number]
            columns[f"{name}_std"] = self.std[:, number]
        suspect = self.reasons != ""
        columns |= dict(zip(taken, (self.influence, suspect, self.reasons.tolist()), strict=True))
        index = self.positions if samples is None else [samples[row] for row in self.positions]
        return pd.DataFrame(columns, index=pd.Index(index, name="row", tupleize_cols=False))


def losses_of(candidate: Candidate, training: Training) -> np.ndarray:
    """Return the squared errors (T) to expect of this member alone on new rows."""
    reading = Ensemble([candidate.member]).combine([candidate.held_out])
    return training.losses(reading.values) * optimism.of_latents(candidate.member, len(training)) ** 2


def calibrate(
    screened: Screened, candidates: list[Candidate], *, keep_first: bool = False
) -> tuple[Calibration, CrossValidation | None]:
    """Share the average out among the candidates, and measure its errors.

    Args:
        screened: The labelled rows.
        candidates: Validated on the sound rows. Those with a negligible share are left out.
        keep_first: Whether the first stays in any case, and stays first. Otherwise the largest share leads.
    """
    training = screened.sound
    count = training.weights.shape[1]
    if training.support is None:
        shares = shares_of(np.array([[own.log_loss] for own in candidates]), 1.0, count)
    else:
        shares = shares_of(np.array([losses_of(own, training) for own in candidates]), MEMBER_POWER, count)
    # The linear model is nearly free, and it is the one that a spectrum unlike the others falls back on.
    kept = (shares.max(1) >= SMALLEST_SHARE) | [own.member.model is None for own in candidates]
    kept[0 if keep_first else shares.mean(1).argmax()] = True
    order = [k for k in (range(len(kept)) if keep_first else np.argsort(-shares.mean(1))) if kept[k]]
    candidates = [candidates[k] for k in order]
    shares = shares[order] / shares[order].sum(0)
    ensemble = Ensemble(
        [replace(own.member, shares=row) for own, row in zip(candidates, shares, strict=True)]
    )

    held_out = ensemble.combine([own.held_out for own in candidates])
    q_limit = limit_of(held_out.q, Q_POWER, training.num_groups)
    t2_limit = limit_of(held_out.t2, T2_POWER, training.num_groups)
    if training.support is None:
        return Calibration(ensemble, training.seen, q_limit, t2_limit, None), None
    errors = _weight_errors(screened, ensemble, held_out)
    filler = GapFiller.validated(training.spectra, training.missing, training.folds)
    calibration = Calibration(ensemble, training.seen, q_limit, t2_limit, errors, filler)
    return calibration, _cross_validation(screened, calibration, held_out)


def _weight_errors(screened: Screened, ensemble: Ensemble, held_out: Reading) -> WeightErrors:
    """Fit the size and the correlations of the average's errors to those of the held-out rows.

    The errors are first enlarged by the two factors of ``optimism``, since those rows still shaped the
    models and chose their noise.
    """
    training = screened.sound
    assert training.support is not None
    size = len(training.support)
    targets = training.weights[:, :size]
    widening = sum(
        member.shares[:size] * optimism.of_latents(member, len(training)) for member in ensemble.members
    )
    misses = training.errors(held_out.values) * widening * optimism.of_choosing(screened.shaped)
    q = held_out.trusted_q[:, :size]
    disagreement = held_out.disagreement[:, :size]
    model = ErrorModel.of(misses, q, disagreement, training.groups)
    scores = misses / model.std(q, disagreement)
    sharing = SharedErrors.of(scores, targets, training.groups, training.support)
    return WeightErrors(
        support=training.support,
        size=model,
        sharing=sharing,
        calibrated=CalibratedRange.of(targets, training.groups),
        centre=targets.mean(0),
        expansion=_expansion(np.nan_to_num(training.errors(held_out.values)), targets, sharing.axes),
        bias=np.zeros(size),
    )


def _expansion(errors: np.ndarray, targets: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the T x T matrix that undoes the estimates' pull toward the mean of the labelled targets.

    An estimate that used the labelled compositions as a prior falls short by the share of their variance
    that its errors have. One factor, fitted to the N x T held-out errors, says how far that is so here.
    """
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov((targets @ axes).T, bias=True)))
    varied = variances > 1e-10 * variances.max()
    directions = axes @ directions[:, varied]
    spreads = np.sqrt(variances[varied])
    truth = (targets - targets.mean(0)) @ directions / spreads
    errors = errors @ directions / spreads
    error_shares, principal = np.linalg.eigh(errors.T @ errors / len(errors))
    pull = truth @ principal * error_shares
    strength = np.clip(-(errors @ principal * pull).sum() / (np.square(pull).sum() + 1e-100), 0, 1)
    excess = 1 / (1 - np.minimum(strength * error_shares, MOST_SHRINKAGE)) - 1
    correction = directions / spreads @ principal * excess @ principal.T * spreads @ directions.T
    return np.eye(len(correction)) + correction


def _cross_validation(screened: Screened, calibration: Calibration, held_out: Reading) -> CrossValidation:
    """Return each labelled row's prediction without it, and the standard deviation of that.

    The kept rows were read out of fold. The others were never fitted, so they are read as new rows.
    """
    assert calibration.errors is not None
    everything = screened.everything
    suspect = ~screened.kept
    predicted = np.empty_like(everything.labels)
    std = np.empty_like(everything.labels)
    predicted[~suspect] = held_out.values[:, : predicted.shape[1]]
    std[~suspect] = calibration.errors.std(held_out)
    if suspect.any():
        spectra = everything.with_all_channels(everything.measured[suspect])
        found = calibration.read(spectra, everything.known.rows(np.flatnonzero(suspect)))
        predicted[suspect] = found["weights"]
        std[suspect] = found["std"]
    influence = np.zeros(len(everything))
    influence[screened.kept] = screened.sound.emphasis
    predicted = calibration.errors.support.nearest(predicted)
    return CrossValidation(
        everything.positions, everything.labels, predicted, std, screened.reasons, influence
    )
