"""An average of models with errors of known size: what every calibrated prediction goes through."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyro_wsgplvm.parallel import single_threaded
from pyro_wsgplvm.prediction.calibration.errors import ErrorModel
from pyro_wsgplvm.prediction.calibration.library import Library, mixing_variance
from pyro_wsgplvm.prediction.calibration.outliers import CalibratedRange
from pyro_wsgplvm.prediction.calibration.sharing import SharedErrors
from pyro_wsgplvm.prediction.calibration.support import Support
from pyro_wsgplvm.prediction.ensemble import Ensemble, Known, Reading
from pyro_wsgplvm.prediction.solving.noise import Batch
from pyro_wsgplvm.prediction.streaming import Arrays

# The power of Q over its limit by which errors grow further. The average leans on whichever experts a
# shift shows least in, and this restored the coverage on the development sets that have one.
BEYOND_Q_LIMIT = 0.1


@dataclass(frozen=True)
class WeightErrors:
    """What held-out rows told about the errors of the T targets."""

    support: Support
    size: ErrorModel
    sharing: SharedErrors
    calibrated: CalibratedRange
    centre: np.ndarray  # T, the labelled rows' mean
    expansion: np.ndarray  # T x T; it undoes the estimates' pull toward that mean
    bias: np.ndarray  # T, taken off every estimate; 0 until a model is adapted
    usual_gap_inflation: np.ndarray  # T, that of the labelled rows, which their errors already include
    as_stored_by_version_1: bool = False  # errors follow the first experts' Q, and ignore gaps

    def std(self, reading: Reading) -> np.ndarray:
        """Return the standard deviations (n x T) for complete spectra within the calibrated range."""
        q = reading.q[:, None] if self.as_stored_by_version_1 else reading.trusted_q
        return self.size.std(q[:, : len(self.support)], reading.disagreement[:, : len(self.support)])


@dataclass(frozen=True, eq=False)
class Calibration:
    """Reads new spectra. Its weights and errors are in the units of the models' own weights."""

    ensemble: Ensemble
    seen: np.ndarray  # for each channel, whether any labelled row had it
    q_limit: float
    t2_limit: float
    errors: WeightErrors | None  # None for classes
    library: Library | None = None  # if the labelled rows were pure spectra alone

    def batch_of(self, spectra: np.ndarray) -> tuple[Batch, np.ndarray]:
        """Return the seen channels of n spectra, and a mask of the rows that have none."""
        spectra = spectra if self.seen.all() else spectra[:, self.seen]
        empty = np.isnan(spectra).all(1)
        # Empty rows are solved as zeros, which keeps the others on the fast path, and blanked afterwards.
        return Batch(np.where(empty[:, None], 0, spectra) if empty.any() else spectra), empty

    def read(self, spectra: np.ndarray, known: Known) -> Arrays:
        """Return arrays with a line for each of n spectra, NaN for one that has no channel.

        They are ``q`` and ``t2``, and for classes ``logits`` (n x C), which lack the classes' prior.
        Otherwise they are ``weights`` (n x T, not cut to their support), ``std`` and ``extrapolation``.
        """
        batch, empty = self.batch_of(spectra)
        with single_threaded():
            results = self._read_batch(batch, known)
        for values in results.values() if empty.any() else ():
            values[empty] = np.nan
        return results

    def solve_first(self, spectra: np.ndarray, known: Known) -> tuple[np.ndarray, np.ndarray]:
        """Return Laplace's mean and covariance of the C + A + K free entries of v, under the first member."""
        member = self.ensemble.members[0]
        batch = self.batch_of(spectra)[0]
        free = slice(member.space.num_components + member.space.num_free_inputs)
        mean, covariance = member.laplace(batch, known)
        # Held-out rows that fit worse than the covariance allows are that much less certain too.
        return mean[:, free], covariance[:, free, free] * max(member.experts[0].typical_misfit, 1)

    def pooled(self, found: Arrays, groups: np.ndarray | None) -> Arrays:
        """Give each row of ``read``'s results the weights that all the scans of its group tell together."""
        if groups is None:
            return found
        if self.errors is None:  # scans share most of their error, so their mean counts as one
            return found | {
                "logits": pd.DataFrame(found["logits"]).groupby(groups).transform("mean").to_numpy()
            }
        weights, std = self.errors.sharing.pool(found["weights"], found["std"], groups)
        return found | {"weights": weights, "std": std}

    def _read_batch(self, batch: Batch, known: Known) -> Arrays:
        if self.library is not None:
            assert self.errors is not None
            fractions, q = self.library.unmix(batch)
            variance = np.square(
                self.errors.size.std(q[:, None], np.zeros_like(fractions))
            ) + mixing_variance(fractions)
            nothing = np.zeros_like(q)
            return {
                "q": q,
                "t2": nothing,
                "weights": fractions,
                "std": np.sqrt(variance),
                "extrapolation": nothing,
            }
        reading = self.ensemble.read(batch, known)
        results = {"q": reading.q, "t2": reading.t2}
        if self.errors is None:
            return results | {"logits": reading.values}
        return results | self._with_errors(self.errors, reading, batch, known)

    def _with_errors(self, errors: WeightErrors, reading: Reading, batch: Batch, known: Known) -> Arrays:
        weights = reading.values[:, : len(errors.support)]
        std = errors.std(reading)
        if batch.has_gaps.any() and not errors.as_stored_by_version_1:
            inflation = self.ensemble.gap_inflation(batch, known)[:, : std.shape[1]]
            wider = std * np.sqrt(np.maximum(inflation / errors.usual_gap_inflation, 1))
            # However few channels are left, the error is not much more than that of guessing.
            std = np.maximum(std, np.minimum(wider, errors.calibrated.unit[: std.shape[1]] / 2))
        weights = weights - errors.bias

        outside = errors.calibrated.excess(errors.support.nearest(weights))
        impossible = errors.calibrated.excess(weights, doubt=2 * std)  # such as far below 0
        # Held-out rows hardly leave the calibrated range, so their errors understate those beyond it.
        # The same goes for the range of their Q.
        std = std * (1 + outside[:, None])
        if not errors.as_stored_by_version_1:
            std *= np.maximum(reading.q / self.q_limit, 1)[:, None] ** BEYOND_Q_LIMIT
        extrapolation = np.maximum(np.maximum(outside, impossible) - errors.calibrated.allowance, 0)
        return {"weights": weights, "std": std, "extrapolation": extrapolation}
