"""Intervals and probabilities that match out-of-fold errors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special, stats

FIRST_GUESS = np.log([1.0, 0.15, 0.15])  # of the misfit's, the disagreement's and the constant's parts
GUESS_SPREAD = 1.5
TAIL_FREEDOM = 4  # of the Student's t that keeps a few wild errors from deciding the fit


def _features(misfit: np.ndarray, disagreement: np.ndarray) -> np.ndarray:
    """n x C x 3."""
    return np.stack(np.broadcast_arrays(misfit[:, None], disagreement, 1.0), -1)


@dataclass(frozen=True)
class ErrorModel:
    """An error's variance: a constant, plus parts that grow with misfit and with members' disagreement."""

    coefficients: np.ndarray  # C x 3
    scores: np.ndarray  # the out-of-fold errors in standard deviations, sorted by size
    num_rows: int
    num_groups: int

    @classmethod
    def of(
        cls, errors: np.ndarray, misfit: np.ndarray, disagreement: np.ndarray, num_groups: int
    ) -> "ErrorModel":
        """From n x C errors, NaN where the true value is unknown."""
        features = _features(misfit, disagreement)
        sizes = features.mean(0)
        sizes = np.where(sizes > 0, sizes, 1.0)
        squares = errors**2 / np.maximum(np.nanmean(errors**2, 0), 1e-300)

        def loss(logs: np.ndarray) -> float:
            variance = (features / sizes) @ np.exp(logs)
            fit = np.log(variance) + (TAIL_FREEDOM + 1) * np.log1p(squares / variance / TAIL_FREEDOM)
            departure = logs - FIRST_GUESS
            return (
                num_groups * np.nanmean(fit) + np.sum((departure - departure.mean()) ** 2) / GUESS_SPREAD**2
            )

        coefficients = np.exp(optimize.minimize(loss, FIRST_GUESS - 1, bounds=[(-12, 6)] * 3).x) / sizes
        ratios = errors**2 / (features * coefficients).sum(-1)
        scale = np.maximum(np.nanmean(ratios, 0), 1e-300)
        scores = np.sqrt(ratios / scale)
        return cls(coefficients * scale[:, None], np.sort(scores[~np.isnan(scores)]), len(errors), num_groups)

    def widened(self, variance: np.ndarray) -> "ErrorModel":
        """With C further constant variances."""
        return replace(self, coefficients=self.coefficients + variance[:, None] * [0, 0, 1])

    def std(self, misfit: np.ndarray, disagreement: np.ndarray) -> np.ndarray:
        return np.sqrt((_features(misfit, disagreement) * self.coefficients).sum(-1))

    def supports(self, level: float) -> bool:
        """Whether there were enough rows to see the tail beyond this level."""
        return level * (self.num_rows + 1) <= self.num_rows

    def reach(self, level: float) -> float:
        """Half an interval, in standard deviations: a conformal quantile, or t's past the last error."""
        quantile = float(np.quantile(self.scores, min(1.0, level * (1 + 1 / self.num_rows))))
        if self.supports(level):
            return quantile
        return max(quantile, float(stats.t.ppf((1 + level) / 2, max(self.num_groups - 1, 1))))


def fit_sharpness(evidence: np.ndarray, log_prior: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The factor on n x C log evidences that best predicts one-hot ``truth``, and the log loss there.

    Each target is softened by one row's worth, so that classes that never overlap do not give certainty.
    """
    centred = evidence - evidence.max(1, keepdims=True)
    unit = -centred.mean() or 1.0
    targets = (len(truth) * truth + 1 / truth.shape[1]) / (len(truth) + 1)

    def loss(log_factor: float) -> float:
        return (
            -(targets * special.log_softmax(np.exp(log_factor) / unit * centred + log_prior, 1)).sum(1).mean()
        )

    best = optimize.minimize_scalar(loss, bounds=(-6, 8), method="bounded")
    return float(np.exp(best.x) / unit), float(best.fun)
