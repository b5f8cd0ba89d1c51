"""The size of a prediction's errors, fitted to those of held-out rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, stats

FIRST_GUESS = np.log([1.0, 0.15, 0.15])  # of the misfit's, the disagreement's and the constant's parts
GUESS_SPREAD = 1.5  # of those logarithms, under the prior that steadies their fit on few samples
TAIL_FREEDOM = 4  # of the Student's t that keeps a few wild errors from deciding the fit
QUANTILE_GROUPS = 30  # samples at which their own quantile counts as much as that of Student's t


def _features(q: np.ndarray, disagreement: np.ndarray) -> np.ndarray:
    """Stack what the variance is linear in: the Q residual, the disagreement and 1, as n x T x 3."""
    return np.stack(np.broadcast_arrays(q, disagreement, 1.0), -1)


@dataclass(frozen=True)
class ErrorModel:
    """An error's variance: a constant, plus parts that grow with the Q residual and with disagreement."""

    coefficients: np.ndarray  # T x 3
    scores: np.ndarray  # the held-out errors in standard deviations, sorted by size
    num_rows: int
    num_groups: int
    conformal: bool = (
        False  # whether intervals take the split conformal quantile over rows, as stored ones may
    )

    @classmethod
    def of(
        cls, errors: np.ndarray, q: np.ndarray, disagreement: np.ndarray, groups: np.ndarray
    ) -> "ErrorModel":
        """Fit the variance to held-out errors, and keep their standardised sizes for ``half_width``.

        The targets share the proportions of the three parts, which are fitted under a Student's t likelihood
        and a weak prior. Each target is then scaled so that its standardised errors have a mean square of 1.

        Args:
            errors: n x T, NaN where unknown.
            q: n x T Q residuals.
            disagreement: n x T variances between the experts.
            groups: n numbers, equal for scans of one sample.
        """
        num_groups = len(np.unique(groups))
        features = _features(q, disagreement)
        sizes = features.mean(0)
        sizes = np.where(sizes > 0, sizes, 1.0)
        squares = errors**2 / np.maximum(np.nanmean(errors**2, 0), 1e-300)

        def loss(logs: np.ndarray) -> float:
            variance = (features / sizes) @ np.exp(logs)
            fit = np.log(variance) + (TAIL_FREEDOM + 1) * np.log1p(squares / variance / TAIL_FREEDOM)
            departure = logs - FIRST_GUESS
            penalty = np.sum((departure - departure.mean()) ** 2) / GUESS_SPREAD**2
            return num_groups * np.nanmean(fit) + penalty

        coefficients = np.exp(optimize.minimize(loss, FIRST_GUESS - 1, bounds=[(-12, 6)] * 3).x) / sizes
        ratios = errors**2 / (features * coefficients).sum(-1)
        scale = np.maximum(np.nanmean(ratios, 0), 1e-100)
        scores = np.sqrt(ratios / scale)
        return cls(coefficients * scale[:, None], np.sort(scores[~np.isnan(scores)]), len(errors), num_groups)

    @staticmethod
    def normal_scores() -> np.ndarray:
        """Return ``scores`` that stand for normal errors, where none were measured."""
        return stats.halfnorm.ppf(np.linspace(0, 0.999, 1000))

    def widened(self, variance: np.ndarray) -> "ErrorModel":
        """Return a copy with T further constant variances."""
        return replace(self, coefficients=self.coefficients + variance[:, None] * [0, 0, 1])

    def std(self, q: np.ndarray, disagreement: np.ndarray) -> np.ndarray:
        """Return the errors' standard deviations (n x T), from n x T Q residuals and disagreements."""
        by_q, by_disagreement, constant = self.coefficients.T
        return np.sqrt(q * by_q + disagreement * by_disagreement + constant)

    @property
    def count(self) -> int:
        """The number of independent errors that were seen of each target."""
        return self.num_rows if self.conformal else self.num_groups

    def supports(self, level: float) -> bool:
        """Whether there were enough errors to see the tail beyond this level."""
        return level * (self.count + 1) <= self.count

    def half_width(self, level: float) -> float:
        """Return half of a central interval, in standard deviations.

        The quantile of a few dozen errors is little more than their largest, so it is shrunk toward that
        of Student's t, with a degree of freedom for each distinct sample.

        The held-out errors of all targets are pooled. With too few samples to see the tail, which is fewer
        than 19 at 95%, the larger of the two quantiles is taken instead.
        """
        student = float(stats.t.ppf((1 + level) / 2, max(self.num_groups - 1, 1)))
        if self.conformal:
            quantile = float(np.quantile(self.scores, min(1.0, level * (1 + 1 / self.num_rows))))
            return quantile if self.supports(level) else max(quantile, student)
        empirical = float(np.quantile(self.scores, level))
        if not self.supports(level):
            return max(empirical, student)
        trust = self.num_groups / (self.num_groups + QUANTILE_GROUPS)
        return trust * empirical + (1 - trust) * student
