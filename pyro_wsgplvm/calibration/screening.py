"""Find labelled rows that the others contradict: a wrong reference value, or a junk spectrum.

The linear model is the judge, since it can be refitted without any row at no cost. One bad row can hide
another, so the worst are set aside in turn and then tested against the rest, as in Rosner's test.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pyro_wsgplvm.calibration.leave_out import HeldOut, LinearPath
from pyro_wsgplvm.calibration.linear import MappedSpectra, mapped_spectra
from pyro_wsgplvm.calibration.training import Task, Training

# Real errors have heavier tails than Student's t. These limits spare the extreme but sound rows of the
# development sets, which a model needs most.
LEAST_T = 6.0  # studentised error of a wrong reference value
ENOUGH_GROUPS = 26  # with fewer samples the limit rises in proportion, as their own errors are a poor guide
SLIGHT_ERROR = 0.5  # of the labels' standard deviation
ORDINARY_Q = 5.0  # misfit over the median one, beyond which a row's error counts less in choosing the noise
SUSPECT_Q = 300.0  # beyond which the row is named
JUNK_Q = 3000.0  # beyond which it is left out. A real but extreme sample stays below, and helps with its like
LOOK_AHEAD = 3  # sound rows in succession after which the search ends
ROWS_PER_SUSPECT = 1500  # for each that is set aside in one step
LARGEST_PART = 0.2  # of the rows; if more disagree, then they are the data
FEWEST_GROUPS = 8  # with fewer there is no majority to judge by
NAMED_ROWS = 12  # in the warning


class SuspectRowsWarning(UserWarning):
    """Some labelled rows were left out or weighed down, because the others contradict them."""


class Screened(NamedTuple):
    """The training rows, with what is known against each."""

    everything: Training
    reasons: np.ndarray  # for each of those rows: "", or "reference" or "spectrum" if it is suspect
    kept: np.ndarray  # a mask of the rows that the models learn from
    mapped: list[MappedSpectra]  # of those

    @classmethod
    def trusting(cls, training: Training) -> "Screened":
        """Take every row as it is."""
        reasons = np.full(len(training), "")
        return cls(training, reasons, np.ones(len(training), dtype=bool), mapped_spectra(training))

    @property
    def sound(self) -> Training:
        """The rows that the models learn from."""
        return self.mapped[0].training

    def without(self, rows: np.ndarray, reason: str) -> "Screened":
        """Leave out the sound rows in this mask, if they can be spared."""
        if not rows.any() or not _can_spare(self.sound, rows):
            return self
        suspect = np.isin(np.arange(len(self.kept)), np.flatnonzero(self.kept)[rows])
        kept = self.kept & ~suspect
        reasons = np.where(suspect, reason, self.reasons)
        return Screened(self.everything, reasons, kept, mapped_spectra(self.everything.rows(kept)))

    def warn(self, names: list[Any], stacklevel: int) -> None:
        """Name the suspect rows, if there are any. ``names`` has a label for each of the user's rows."""
        suspects = np.flatnonzero(self.reasons != "")
        if not len(suspects):
            return
        listed = [f"{names[self.everything.positions[row]]} ({self.reasons[row]})" for row in suspects]
        more = f" and {len(listed) - NAMED_ROWS} more" if len(listed) > NAMED_ROWS else ""
        warnings.warn(
            f"The other rows contradict these suspect rows, which were left out or weighed down: "
            f"{', '.join(listed[:NAMED_ROWS])}{more}. Check their reference values and spectra. "
            "The cross-validation table has what the others predict for them.",
            SuspectRowsWarning,
            stacklevel=stacklevel + 1,
        )


def screen(training: Training) -> Screened:
    """Leave out junk spectra and wrong reference values, and weigh odd spectra down.

    Nothing is screened for classes, for pure spectra alone, or with fewer than ``FEWEST_GROUPS`` samples.
    """
    screened = Screened.trusting(training)
    if training.task is not Task.MIXTURES or training.num_groups < FEWEST_GROUPS:
        return screened
    screened = screened.without(_q_residuals(screened.mapped) > JUNK_Q, "spectrum")
    screened = screened.without(_wrong_references(screened.mapped), "reference")

    # An odd spectrum is poorly predicted whatever the noise, so its error must not choose the noise.
    q = _q_residuals(screened.mapped)
    sound = replace(screened.sound, emphasis=1 / np.maximum(q / ORDINARY_Q, 1))
    reasons = screened.reasons.astype("<U9")
    reasons[np.flatnonzero(screened.kept)[q > SUSPECT_Q]] = "spectrum"
    return screened._replace(
        reasons=reasons, mapped=[replace(own, training=sound) for own in screened.mapped]
    )


def _can_spare(training: Training, rows: np.ndarray) -> bool:
    """Whether the others are a clear majority, and still vary in every way that all the rows do.

    The others may keep a constant sum that these rows break, as a typo among parts of a whole does.
    """
    targets = training.weights[:, : training.labels.shape[1]]
    fixed, fixed_without = (
        linalg.null_space(np.atleast_2d(np.cov(own.T)), 1e-14) for own in (targets, targets[~rows])
    )
    is_sum = (
        fixed_without.shape[1] == 1
        and len(fixed_without) > 1
        and (fixed_without * fixed_without[0] > 1e-6).all()
    )
    labelled = (~np.isnan(training.labels[~rows])).sum(0).min() > 1
    return bool(rows.mean() <= LARGEST_PART and labelled and (is_sum or fixed.shape == fixed_without.shape))


def _q_residuals(mapped: list[MappedSpectra]) -> np.ndarray:
    """Return each row's held-out misfit in the plain spectra, over the median one. Gappy rows get 1."""
    misfits = mapped[0].misfits(mapped[0].common_choice)
    return np.where(_has_many_gaps(mapped[0].training), 1, misfits / np.median(misfits))


def _has_many_gaps(training: Training) -> np.ndarray:
    """Return a mask (N) of rows with unusually many gaps, whose poor predictions are no fault of theirs."""
    part = training.missing.mean(1)
    return part > 2 * np.median(part) + 0.02


def _wrong_references(mapped: list[MappedSpectra]) -> np.ndarray:
    """Return a mask of the rows whose labels the other rows contradict, under the best whitening."""
    best = min(mapped, key=lambda own: own.least_loss)
    training = best.training
    exempt = _has_many_gaps(training)
    limit = LEAST_T * max(1, ENOUGH_GROUPS / training.num_groups)

    aside = np.zeros(len(training), dtype=bool)
    suspect = aside.copy()
    scores = _studentised(training, best.held_out, aside)
    sound_in_succession = 0
    while sound_in_succession < LOOK_AHEAD:
        scores[aside | exempt] = 0
        worst = scores.argmax()
        # A wrong value usually comes with all the scans of its sample.
        latest = (training.groups == training.groups[worst]) & (scores > scores[worst] / 2)
        # Among thousands of rows several go at a time, so that the refits do not grow in number with them.
        latest[np.argsort(-scores)[: len(training) // ROWS_PER_SUSPECT]] = True
        if not latest.any() or not _can_spare(training, aside | latest):
            break
        aside |= latest
        scores = _studentised(training, _held_out_without(best, aside), aside)
        if (scores[latest] > limit).any():
            suspect = aside & (scores > limit)
            sound_in_succession = 0
        else:
            sound_in_succession += 1
    return suspect


def _held_out_without(mapped: MappedSpectra, aside: np.ndarray) -> HeldOut:
    """Predict every row from those that are not set aside. These are predicted without their own group."""
    training = mapped.training
    path = LinearPath(mapped.coordinates[~aside], training.weights[~aside])
    result = HeldOut(*(np.empty_like(part) for part in mapped.held_out))
    others = path.leave_out(np.unique(training.groups[~aside], return_inverse=True)[1])
    for whole, kept, apart in zip(result, others, path.predict(mapped.coordinates[aside]), strict=True):
        whole[:, ~aside] = kept
        whole[:, aside] = apart
    return result


def _studentised(training: Training, held_out: HeldOut, aside: np.ndarray) -> np.ndarray:
    """Return each row's largest error (N), in standard deviations of the rows that are not set aside."""
    errors = np.nan_to_num(training.errors(held_out.weights))
    count = (~np.isnan(training.labels[~aside])).sum(0)
    choices = np.square(errors[:, ~aside]).sum(1).argmin(0)
    targets = np.arange(len(choices))
    # A row that is far from the others may be predicted less well, but one in their midst is no safer.
    ratios = held_out.variance_ratio[choices].T
    scaled = errors[choices, :, targets].T / np.sqrt(np.maximum(ratios / np.median(ratios, 0), 1))
    spread = np.sqrt(np.square(scaled[~aside]).sum(0) / count)
    resolution = 1e-3 * training.weights[:, targets].std(0) + 1e-100  # no laboratory reports finer errors
    scores = np.abs(scaled) / np.maximum(spread, resolution)

    # Where signals bend, the linear model's own error grows with a row's squared distance from the others.
    # That can explain a slight error, though not one that is a good part of the labels' range.
    distances = (ratios - 1) / np.median(ratios - 1, 0)
    slight = np.abs(errors[choices, :, targets].T) < SLIGHT_ERROR * training.weights[:, targets].std(0)
    return np.where(slight, scores / np.maximum(distances, 1), scores).max(1)
