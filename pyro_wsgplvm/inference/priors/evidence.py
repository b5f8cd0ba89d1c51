"""What calibrated spectra say about their weights, with the latents integrated out, and without a prior.

Shapes: n rows, T targets, d dimensions in which they can err, S values of a row.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import linalg, special, stats
from torch.distributions import Distribution

from pyro_wsgplvm.arrays import to_array
from pyro_wsgplvm.inference.priors.joint import pattern_log_priors, patterns_of
from pyro_wsgplvm.inference.priors.reweighting import DRAW_PAIRS, Particles, Reweighting, matching_normal
from pyro_wsgplvm.model.priors.known import RowPrior
from pyro_wsgplvm.model.priors.supports import kind_of
from pyro_wsgplvm.predict.errors import WeightErrors
from pyro_wsgplvm.predict.gaussian import Gaussian, Index, diagonals, transposed
from pyro_wsgplvm.predict.noise import squared_lengths
from pyro_wsgplvm.predict.predictors import Predictor, WeightPredictor
from pyro_wsgplvm.predict.results import ClassPrediction, Estimate, MixturePrediction, Prediction
from pyro_wsgplvm.predict.sharing import SharedErrors
from pyro_wsgplvm.predict.support import Support

CHUNK_ROWS = 256  # each row holds some hundreds of draws
KNOWN_PRECISION = 1e6  # of a known weight, relative to that from the spectrum


@dataclass(frozen=True)
class Evidence:
    """A normal likelihood of each row's weights: ``whitener @ weights - target`` is standard normal."""

    whitener: np.ndarray  # n x d x T, zero for an empty spectrum
    target: np.ndarray  # n x d
    estimate: np.ndarray  # n x T, the most likely weights
    std: np.ndarray  # n x T

    @classmethod
    def of(cls, errors: WeightErrors, weights: np.ndarray, std: np.ndarray) -> "Evidence":
        """Turn the ``weights`` and ``std`` (n x T) of a prediction into a likelihood.

        The normal is scaled to have the calibrated interval at one level, so other levels follow its
        tails and not those of the held-out errors. The estimates' pull toward the labelled mean is undone,
        since the caller brings a prior of its own.
        """
        rules = errors.likelihood
        empty = np.isnan(weights).any(1)
        weights = np.where(empty[:, None], rules.centre, weights)
        std = np.where(empty[:, None], 1, std) + 1e-6 * errors.calibrated.unit[: std.shape[1]]
        std = std * errors.width.half(rules.matched_level) / stats.norm.ppf((1 + rules.matched_level) / 2)
        # Dividing a prior out of a posterior widens the variance by the factor that moves the mean.
        stretch = linalg.sqrtm(rules.expansion).real
        whitener = errors.sharing.whiteners(std) @ np.linalg.inv(stretch).T
        expanded = rules.centre + (weights - rules.centre) @ rules.expansion

        possible = errors.support.nearest(expanded)
        overshoot = (expanded - possible) @ errors.sharing.axes @ errors.sharing.axes.T
        distance = np.sqrt(squared_lengths((whitener @ overshoot[:, :, None])[:, :, 0]))
        estimate = (
            possible
            + overshoot * (rules.most_overshoot / np.maximum(distance, rules.most_overshoot))[:, None]
        )
        whitener[empty] = 0
        return cls(whitener, (whitener @ estimate[:, :, None])[:, :, 0], estimate, std * stretch.diagonal())

    def __len__(self) -> int:
        return len(self.target)

    @property
    def informative(self) -> np.ndarray:
        """A mask (n) of the rows whose spectra are not empty."""
        return np.asarray(self.whitener.any((1, 2)))

    def rows(self, index: Index) -> "Evidence":
        """Select some of the rows."""
        return Evidence(self.whitener[index], self.target[index], self.estimate[index], self.std[index])

    def with_total(self, *, exactly: bool = True) -> "Evidence":
        """For fractions under a prior that does not keep their sum: add that it is 1.

        Not ``exactly`` is within the error of a weight, which spares a user's sampler a narrow ridge.
        """
        if self.whitener.shape[1] == self.whitener.shape[2]:
            return self
        precision = self.informative / self.std.min(1) * (KNOWN_PRECISION**0.5 if exactly else 1)
        row = np.broadcast_to(precision[:, None, None], (len(self), 1, self.std.shape[1]))
        whitener = np.concatenate([self.whitener, row], 1)
        return replace(self, whitener=whitener, target=np.column_stack([self.target, precision]))

    def in_units(self, offset: np.ndarray, unit: np.ndarray) -> "Evidence":
        """Return the same evidence about offset + unit weights."""
        whitener = self.whitener / unit
        return Evidence(
            whitener, self.target + whitener @ offset, offset + unit * self.estimate, unit * self.std
        )

    def given(self, known: np.ndarray) -> "Evidence":
        """Append the entries of n x T weights that are not NaN, as further and very precise measurements."""
        columns = ~np.isnan(known).all(0)
        precision = ~np.isnan(known) * KNOWN_PRECISION**0.5 / np.median(self.std, 0)
        further = (precision[:, :, None] * np.eye(known.shape[1]))[:, columns]
        target = np.hstack([self.target, (precision * np.nan_to_num(known))[:, columns]])
        return replace(self, whitener=np.concatenate([self.whitener, further], 1), target=target)

    def narrowed(self, mean: np.ndarray, covariance: np.ndarray) -> "Evidence":
        """Return the evidence if the whitened errors have this mean (n x d) and covariance (n x d x d)."""
        root = inverse_root(covariance)
        target = (root @ (self.target + mean)[:, :, None])[:, :, 0]
        return replace(self, whitener=root @ self.whitener, target=target)

    def log_likelihood(self, weights: np.ndarray) -> np.ndarray:
        """Score S x (1 or n) x T weights, up to a constant for each row: S x n."""
        return -0.5 * squared_lengths((self.whitener @ weights[..., None])[..., 0] - self.target)

    def reweighting(
        self, prior: RowPrior, normal: Gaussian, pairs: int = DRAW_PAIRS, seed: int = 0
    ) -> Reweighting:
        """Join a prior over continuous weights. ``normal`` has its moments for these rows."""
        normal = normal.given(to_array(prior.given))
        slopes = self.whitener @ normal.factor
        precision = transposed(slopes) @ slopes + np.eye(slopes.shape[2])
        gap = self.target[:, :, None] - self.whitener @ normal.mean[:, :, None]
        mode = np.linalg.solve(precision, transposed(slopes) @ gap)[:, :, 0]
        return Reweighting([prior], normal, mode, precision, pairs, seed)

    def particles(
        self, prior: RowPrior, normal: Gaussian, pairs: int = DRAW_PAIRS, seed: int = 0
    ) -> Particles:
        """Return each row's posterior under any prior. ``normal`` has its moments for these rows."""
        patterns = patterns_of(prior)
        if patterns is not None:
            return _enumerated(self, prior, patterns)
        if prior.kind == "boolean":  # too many patterns to try, so each component is judged alone
            present = special.expit((self.estimate - 0.5) / self.std**2 + special.logit(normal.mean))
            present = np.where(prior.known.cpu().numpy(), to_array(prior.given), present)
            thresholds = np.random.default_rng(seed).random((2 * pairs, 1, present.shape[1]))
            return Particles(1.0 * (thresholds < present), np.full((2 * pairs, len(self)), 0.5 / pairs))
        return self.reweighting(prior, normal, pairs, seed).particles()

    def draw(
        self, prior: RowPrior, normal: Gaussian, errors: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return count x n x T draws, correlated between rows as the count x n x d ``errors`` are."""
        if prior.kind in ("one_hot", "boolean"):
            return self.particles(prior, normal).resample(len(errors), rng)
        pairs = DRAW_PAIRS if len(errors) > 1 else DRAW_PAIRS // 8
        posterior = self.reweighting(prior, normal, pairs, int(rng.integers(2**31)))
        # The rotation that lines the proposal's noise up with the errors.
        left, _, right = np.linalg.svd(self.whitener @ posterior.root, full_matrices=False)
        noise = rng.standard_normal((len(self), len(errors), right.shape[2]))
        noise += (errors.swapaxes(0, 1) @ left - noise @ transposed(right)) @ right
        return posterior.draw(noise, rng)

    def shared(self, sharing: SharedErrors, groups: np.ndarray | None) -> tuple["Evidence", np.ndarray]:
        """Return the evidence of the rows together, and the correlation (n x n) of its whitened errors.

        What scans of one sample share gets one size for all of them. If it scaled with each scan's own
        spread, the differences between the scans would seem to reveal it.
        """
        informative = self.informative
        if not informative.any():
            return self, np.eye(len(self))
        both = informative[:, None] & informative
        same = sharing.sameness(self.estimate, self.std[informative], groups)
        same = np.where(both, same, np.eye(len(self)))
        averaging = same / same.sum(1, keepdims=True)
        size = np.exp(np.log(self.std).mean(1))
        common_size = (averaging @ size**-2) ** -0.5
        shared_variance = sharing.same_sample * common_size**2
        new_size = np.sqrt(np.maximum(size**2, shared_variance + (1 - sharing.same_sample) * size**2))
        whitener = np.tensordot(averaging, self.whitener * size[:, None, None], 1) / new_size[:, None, None]

        loading = informative * common_size / new_size
        kernel = sharing.near * sharing.closeness(self.estimate) + (sharing.same_sample - sharing.near) * same
        correlation = np.outer(loading, loading) * kernel
        np.fill_diagonal(correlation, 1)
        target = (whitener @ self.estimate[:, :, None])[:, :, 0]
        return replace(self, whitener=whitener, target=target), correlation

    def blocks(self, groups: np.ndarray | None, size: int) -> list[np.ndarray]:
        """Divide the rows into blocks of about this size, between which errors are taken as independent.

        Groups stay whole unless one is larger than a block, and like compositions stay together.
        """
        if len(self) <= size:
            return [np.arange(len(self))]
        groups = np.arange(len(self)) if groups is None else np.unique(groups, return_inverse=True)[1]
        sizes = np.bincount(groups)
        order = np.lexsort((groups, (np.bincount(groups, self.estimate[:, 0]) / sizes)[groups]))
        edges = np.flatnonzero((np.diff(groups[order]) != 0) | (sizes[groups[order[1:]]] > size)) + 1
        wanted = np.searchsorted(edges, np.arange(size, len(self), size)).clip(max=len(edges) - 1)
        return np.split(order, np.unique(edges[wanted]))


@dataclass(frozen=True)
class ClassEvidence:
    """The calibrated log likelihood of each class, independent between rows."""

    logits: np.ndarray  # n x C, zero for an empty spectrum

    def __len__(self) -> int:
        return len(self.logits)

    @property
    def informative(self) -> np.ndarray:
        """A mask (n) of the rows whose spectra are not empty."""
        return np.asarray(self.logits.any(1))

    def rows(self, index: Index) -> "ClassEvidence":
        """Select some of the rows."""
        return ClassEvidence(self.logits[index])

    def log_likelihood(self, weights: np.ndarray) -> np.ndarray:
        """Score S x (1 or n) x C one-hot weights: S x n."""
        return (weights * special.log_softmax(self.logits, 1)).sum(-1)

    def with_total(self, *, exactly: bool = True) -> "ClassEvidence":
        """One-hot weights need no word on their sum."""
        return self

    def particles(self, prior: RowPrior, *_: object) -> Particles:
        """Return each row's class probabilities, as the masses of the C one-hot values."""
        return _enumerated(self, prior, np.eye(self.logits.shape[1]))


def evidence_of(predictor: Predictor, prediction: Prediction) -> Evidence | ClassEvidence:
    """Return what one of this predictor's predictions says."""
    if isinstance(prediction, ClassPrediction):
        return ClassEvidence(np.nan_to_num(prediction.logits))
    assert isinstance(predictor, WeightPredictor) and isinstance(prediction, MixturePrediction)
    return Evidence.of(predictor.errors, prediction.weights, prediction.std)


def _enumerated(evidence: Evidence | ClassEvidence, prior: RowPrior, patterns: np.ndarray) -> Particles:
    scores = evidence.log_likelihood(patterns[:, None]) + pattern_log_priors(prior, patterns)
    values = np.broadcast_to(patterns[:, None], (*scores.shape, patterns.shape[1]))
    return Particles(values, special.softmax(scores, 0))


@torch.no_grad()
def posterior_summary(
    evidence: Evidence | ClassEvidence,
    prior: Distribution,
    known: np.ndarray,
    ends: Callable[[Particles], np.ndarray] | None = None,
) -> Estimate:
    """Return the posterior (n x T) of independent rows, with an interval if ``ends`` is there to give one.

    ``prior`` is shared or has a batch of all n rows, and ``known`` (n x T) is NaN where nothing is known.
    """
    if kind_of(prior) not in ("simplex", "one_hot"):
        evidence = evidence.with_total()
    normal = matching_normal(prior)
    like = prior.sample()
    parts = []
    for first in range(0, len(evidence), CHUNK_ROWS):
        rows = np.arange(first, min(first + CHUNK_ROWS, len(evidence)))
        row_prior = RowPrior(prior, like.new_tensor(known[rows]), torch.tensor(rows, device=like.device))
        particles = evidence.rows(rows).particles(row_prior, normal.rows(rows))
        mean, covariance = particles.moments()
        parts.append(
            [mean, np.sqrt(diagonals(covariance).clip(0)), *([] if ends is None else ends(particles))]
        )
    mean, std, *low_and_high = np.concatenate(parts, 1)
    unknown = np.isnan(known)
    return Estimate(
        np.where(unknown, mean, known),
        np.where(unknown, std, 0),
        *(np.where(unknown, end, known) for end in low_and_high),
    )


def inverse_root(covariance: np.ndarray) -> np.ndarray:
    """Return the symmetric inverse square roots of n x d x d covariances, which turn no axis."""
    variances, axes = np.linalg.eigh(covariance)
    return axes / np.sqrt(variances.clip(1e-14))[:, None] @ transposed(axes)


def interval(particles: Particles, level: float, support: Support, near_bound: float) -> np.ndarray:
    """Return the ends (2 x n x T) of equal-tailed intervals, extended to any bound that they nearly reach.

    A continuous prior gives a bound no probability, yet real samples are often exactly without a component,
    and fractions exactly pure. ``near_bound`` is a part of the interval's width.
    """
    low, high = particles.quantiles(np.array([1 - level, 1 + level]) / 2)
    near = near_bound * (high - low)
    absent = low - support.lower <= near
    pure = support.upper - high <= near
    if support.sums_to_one:
        pure |= (absent.sum(1, keepdims=True) == absent.shape[1] - 1) & ~absent
    return np.stack([np.where(absent, support.lower, low), np.where(pure, support.upper, high)])
