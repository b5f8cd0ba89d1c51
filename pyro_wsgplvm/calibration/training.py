"""The labelled rows, as calibration sees them."""

import warnings
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np

from pyro_wsgplvm.calibration.gaps import filled
from pyro_wsgplvm.folds import assign_folds
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.results import Known
from pyro_wsgplvm.predict.support import Support
from pyro_wsgplvm.replicates import UnlabelledReplicates, refuse_one_spectrum, unlabelled_replicates
from pyro_wsgplvm.signal_prior import SignalPrior

NUM_FOLDS = 8
LEAVE_ONE_OUT = 12  # with no more groups than this, each is a fold: an eighth of them would be missed
FEWEST_GROUPS = 3  # that can be divided into folds
FLAT_SPREAD = 100.0  # of weights that are fractions, or span 1
PURE = 0.999  # the largest fraction of a sample that counts as one component alone


class Task(Enum):
    """What the labelled rows are."""

    MIXTURES = "mixtures"
    CLASSES = "classes"
    LIBRARY = "library"  # pure spectra alone, so that no mixture was ever seen


@dataclass(frozen=True, eq=False)
class Training:
    """The N labelled rows from which a calibration learns, with their replicates and their folds."""

    positions: np.ndarray  # N, among the user's rows
    spectra: np.ndarray  # N x M, of the seen channels, with their gaps filled
    missing: np.ndarray  # N x M, where the gaps were
    seen: np.ndarray  # for each of the model's channels, whether any row has it
    noise_scale: np.ndarray | None  # M, each channel's known noise
    weights: np.ndarray  # N x C, complete
    labels: np.ndarray  # N x T, the targets against which errors count, NaN where a weight was filled in
    conditions: np.ndarray  # N x K in their own units
    emphasis: np.ndarray  # N, how much each row's error counts in a loss
    groups: np.ndarray  # N, numbered from 0; replicates have the same number
    task: Task
    support: Support
    seed: int  # of the folds
    coloured: bool  # whether neighbouring channels may share their noise
    unlabelled: UnlabelledReplicates
    signal_prior: SignalPrior | None  # for models that are yet to be fitted, on all the channels

    @classmethod
    def of(
        cls,
        spectra: np.ndarray,
        weights: np.ndarray,
        conditions: np.ndarray,
        groups: np.ndarray,
        support: Support,
        *,
        classes: bool = False,
        seed: int,
        labels: np.ndarray | None = None,
        noise_scale: np.ndarray | None = None,
        coloured: bool = True,
        signal_prior: SignalPrior | None = None,
    ) -> "Training":
        """Take the rows that have all their weights and some channel. ``labels`` default to the weights."""
        positions = labelled_rows(spectra, weights)
        seen = ~np.isnan(spectra[positions]).all(0)
        labels = weights if labels is None else labels
        unlabelled = unlabelled_replicates(spectra[:, seen], labels, groups)
        spectra = spectra[np.ix_(positions, seen)]
        refuse_one_spectrum(spectra)
        task = Task.CLASSES if classes else Task.MIXTURES
        if not classes and support.sums_to_one and weights[positions].max(1).min() > PURE:
            task = Task.LIBRARY
        return cls(
            task=task,
            positions=positions,
            spectra=filled(spectra),
            missing=np.isnan(spectra),
            seen=seen,
            noise_scale=None if noise_scale is None else noise_scale[seen],
            weights=weights[positions],
            labels=labels[positions, : len(support)],
            conditions=conditions[positions],
            emphasis=np.ones(len(positions)),
            groups=_foldable(groups[positions]),
            support=support,
            seed=seed,
            coloured=coloured,
            unlabelled=unlabelled,
            signal_prior=signal_prior,
        )

    def __len__(self) -> int:
        return len(self.positions)

    def rows(self, kept: np.ndarray) -> "Training":
        """Keep the rows in this mask."""
        by_row = ("positions", "spectra", "missing", "weights", "labels", "conditions", "emphasis")
        groups = np.unique(self.groups[kept], return_inverse=True)[1]
        return replace(self, groups=groups, **{name: getattr(self, name)[kept] for name in by_row})

    @property
    def num_groups(self) -> int:
        """The number of distinct samples."""
        return int(self.groups.max()) + 1

    @property
    def known(self) -> Known:
        """What is known about these rows when they are held out."""
        return Known.only(self.conditions, self.weights.shape[1])

    @property
    def measured(self) -> np.ndarray:
        """The spectra with their gaps."""
        return np.where(self.missing, np.nan, self.spectra)

    def with_all_channels(self, spectra: np.ndarray) -> np.ndarray:
        """Put the channels that no row has back into spectra of the seen ones, as NaN."""
        whole = np.full((len(spectra), len(self.seen)), np.nan)
        whole[:, self.seen] = spectra
        return whole

    @cached_property
    def folds(self) -> np.ndarray:
        """The fold of each row. Classes are spread evenly over the folds."""
        strata = None if self.task is Task.MIXTURES else self.weights.argmax(1)
        count = self.num_groups if self.num_groups <= LEAVE_ONE_OUT else NUM_FOLDS
        return assign_folds(self.groups, count, np.random.default_rng(self.seed), strata)

    def errors(self, weights: np.ndarray) -> np.ndarray:
        """Return the errors (... x N x T) of estimates of these rows' weights, once made possible values."""
        return self.support.nearest(weights) - self.labels

    def losses(self, weights: np.ndarray) -> np.ndarray:
        """Return the mean squared errors (... x T) of estimates of these rows' weights (... x N x C)."""
        floor = 1e-16 * self.weights[:, : self.labels.shape[1]].var(0) + 1e-100
        emphasis = self.emphasis[:, None] * ~np.isnan(self.labels)
        return (emphasis * np.square(np.nan_to_num(self.errors(weights)))).sum(-2) / emphasis.sum(0) + floor

    def composition(self, kept: np.ndarray | slice = slice(None)) -> Gaussian:
        """Return a normal prior with the moments of these rows' weights."""
        weights = self.weights[kept]
        # Measured from the first row, a constant weight has a variance of exactly 0.
        covariance = np.atleast_2d(np.cov((weights - weights[0]).T, bias=True))
        if not self.support.sums_to_one and len(self.support) == len(covariance):
            # Amounts may have had a constant sum by chance, which new rows need not keep.
            spreads = np.sqrt(covariance.diagonal())
            variances, axes = np.linalg.eigh(covariance / (np.outer(spreads, spreads) + 1e-300))
            unexplored = spreads[:, None] * axes[:, variances < 1e-10]
            covariance = covariance + unexplored @ unexplored.T
        return Gaussian.of_moments(weights.mean(0), covariance)

    def flat_composition(self) -> Gaussian:
        """Return a normal prior that says nothing of the targets, but for any constant sum."""
        free = np.eye(self.weights.shape[1])[:, : len(self.support)]
        if self.support.sums_to_one:
            free = free - free.mean()
        return Gaussian.of_moments(self.weights.mean(0), FLAT_SPREAD**2 * free @ free.T)


def labelled_rows(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the positions of the rows that have all their weights and at least one channel."""
    return np.flatnonzero(~np.isnan(weights).any(1) & ~np.isnan(spectra).all(1))


def _foldable(groups: np.ndarray) -> np.ndarray:
    """Number the groups from 0. If there are too few for folds, each row becomes its own."""
    distinct, numbers = np.unique(groups, return_inverse=True)
    if len(distinct) >= min(FEWEST_GROUPS, len(groups)):
        return numbers
    warnings.warn(
        f"There are too few distinct samples to calibrate: {len(distinct)}. Replicates "
        "were split between folds, so the uncertainty is only that of measuring these again.",
        stacklevel=5,
    )
    return np.arange(len(groups))
