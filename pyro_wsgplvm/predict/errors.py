"""The size of a prediction's errors, and the width of its intervals."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pyro_wsgplvm.predict.ensemble import Average
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.outliers import CalibratedRange
from pyro_wsgplvm.predict.sharing import SharedErrors
from pyro_wsgplvm.predict.support import Support


@dataclass(frozen=True)
class ErrorModel:
    """An error's variance: a constant, plus parts that grow with the like-named fields of an ``Average``.

    Each coefficient has one entry for each of the T targets.
    """

    constant: np.ndarray
    q: np.ndarray
    weighted_q: np.ndarray
    disagreement: np.ndarray

    def variance(self, average: Average) -> np.ndarray:
        """Return the errors' variances, n x T."""
        size = len(self.constant)
        variance = self.constant + self.q * average.q[:, None]
        variance += self.weighted_q * average.weighted_q[:, :size]
        return variance + self.disagreement * average.disagreement[:, :size]

    def std(self, average: Average) -> np.ndarray:
        """Return the errors' standard deviations, n x T."""
        return np.sqrt(self.variance(average))

    @property
    def usual_std(self) -> np.ndarray:
        """The standard deviations (T) for a spectrum of typical Q, on which the submodels agree."""
        return np.sqrt(self.constant + self.q + self.weighted_q)

    def scaled(self, factor: np.ndarray) -> "ErrorModel":
        """Return a copy whose variances are multiplied by these T factors."""
        return ErrorModel(*(factor * coefficient for coefficient in vars(self).values()))

    def widened(self, variance: np.ndarray) -> "ErrorModel":
        """Return a copy with T further constant variances."""
        return replace(self, constant=self.constant + variance)


@dataclass(frozen=True)
class IntervalWidth:
    """How many standard deviations an interval spans: between the errors' own quantile and Student's t."""

    scores: np.ndarray  # the cross-validated errors of all targets in standard deviations, sorted by size
    empirical_weight: float  # of their quantile; Student's t has the rest
    level_factor: float  # on the level at which their quantile is taken
    degrees_of_freedom: int  # of Student's t
    num_errors: int  # that were seen of each target, and count as independent
    num_rows: int  # labelled, replicates included

    def supports(self, level: float) -> bool:
        """Whether there were enough errors to see the tail beyond this level: 19 at 95%."""
        return level * (self.num_errors + 1) <= self.num_errors

    def half(self, level: float) -> float:
        """Return half of a central interval. Where the tail was not seen, it is the larger of the two."""
        student = float(special.stdtrit(self.degrees_of_freedom, (1 + level) / 2))
        position = min(1.0, level * self.level_factor) * (len(self.scores) - 1)
        empirical = float(np.interp(position, np.arange(len(self.scores)), self.scores))
        if not self.supports(level):
            return max(empirical, student)
        return self.empirical_weight * empirical + (1 - self.empirical_weight) * student


@dataclass(frozen=True)
class AsLikelihood:
    """How a prediction becomes a normal likelihood of the weights, for use with a prior."""

    centre: np.ndarray  # T, the labelled rows' mean
    expansion: np.ndarray  # T x T; it undoes the estimates' pull toward that mean
    matched_level: float  # at which the normal has the calibrated interval
    most_overshoot: float  # standard deviations past the possible values; further says nothing more
    near_bound: float  # of its width: a posterior interval that ends this near a bound is extended to it


@dataclass(frozen=True)
class SlopeError:
    """The doubt about an adapted model's slopes, by which its errors grow away from the standards."""

    centres: np.ndarray  # T x T: for each target, the mean composition of the standards that had its value
    moments: np.ndarray  # T x T x T: for each target, E[b b^T] of its error's slopes b on the composition

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """Return what it adds to the variance of n x T estimates."""
        offsets = weights[:, None] - self.centres
        return np.einsum("ntj,tjk,ntk->nt", offsets, self.moments, offsets)


@dataclass(frozen=True)
class WeightErrors:
    """What cross-validation told about the errors of the T targets."""

    support: Support
    size: ErrorModel
    width: IntervalWidth
    sharing: SharedErrors
    calibrated: CalibratedRange
    likelihood: AsLikelihood
    bias: np.ndarray  # T, taken off every estimate; 0 until a model is adapted
    slope: SlopeError | None = None  # None until it is adapted with reference values
    parts_bound_each_other: bool = True  # whether an unknown part of a whole errs by at most the others' sum

    def given(self, estimates: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Correct E x n x C estimates by their errors in the n x C ``known`` weights, NaN where unknown.

        The other targets move as far as their cross-validated errors went with those.
        """
        size = len(self.bias)
        if np.isnan(known[:, :size]).all():
            return estimates
        scaled = self.size.usual_std[:, None] * (self.sharing.axes @ self.sharing.axes.T)
        factor = Gaussian.of_moments(self.bias, scaled.T @ self.sharing.correlation @ scaled).factor
        corrected = estimates.copy()
        for own in corrected[..., :size]:
            own[:] = Gaussian(own, factor).given(known[:, :size] + self.bias).mean
        return corrected
