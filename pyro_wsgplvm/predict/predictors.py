"""An average of models with errors of known size: what every calibrated prediction goes through."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyro_wsgplvm.model.frozen import FrozenModel
from pyro_wsgplvm.parallel import single_threaded
from pyro_wsgplvm.predict.ensemble import Ensemble, Expert, Known, Reading
from pyro_wsgplvm.predict.errors import ErrorModel
from pyro_wsgplvm.predict.gaps import GapFiller
from pyro_wsgplvm.predict.library import Library, mixing_variance
from pyro_wsgplvm.predict.noise import Batch
from pyro_wsgplvm.predict.outliers import CalibratedRange
from pyro_wsgplvm.predict.sharing import SharedErrors
from pyro_wsgplvm.predict.streaming import Arrays
from pyro_wsgplvm.predict.support import Support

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
    as_stored_by_version_1: bool = False  # errors follow the first experts' Q, and nothing else of it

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
    filler: GapFiller | None = None  # without one, each expert integrates the missing channels out
    library: Library | None = None  # if the labelled rows were pure spectra alone

    def _batch(self, spectra: np.ndarray) -> tuple[Batch, np.ndarray]:
        """Return the seen channels of n spectra, ready to be solved, and a mask of the missing ones."""
        spectra = spectra if self.seen.all() else spectra[:, self.seen]
        missing = np.isnan(spectra)
        gappy = missing.any(1)
        if gappy.any():
            spectra = spectra.copy()
            if self.filler is not None:
                spectra[gappy] = self.filler.fill(spectra[gappy])
            else:  # empty rows are solved as zeros, which keeps the others on the fast path
                spectra[missing.all(1)] = 0
        return Batch(spectra), missing

    def read(self, spectra: np.ndarray, known: Known) -> Arrays:
        """Return arrays with a line for each of n spectra, NaN for one that has no channel.

        They are ``q`` and ``t2``, and for classes ``logits`` (n x C), which lack the classes' prior.
        Otherwise they are ``weights`` (n x T, not cut to their support), ``std`` and ``extrapolation``.
        """
        with single_threaded():
            batch, missing = self._batch(spectra)
            results = self._read_batch(batch, missing, known)
        empty = missing.all(1)
        for values in results.values() if empty.any() else ():
            values[empty] = np.nan
        return results

    def solve_first(
        self, spectra: np.ndarray, known: Known, model: FrozenModel
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return Laplace's mean and covariance of the C + A + K free entries of v, under the first member.

        That is ``model``, or its linear equal. Rows with gaps are solved under the model's own noise, since
        a filled gap would count as measured.
        """
        member = self.ensemble.members[0]
        free = slice(member.space.num_components + member.space.num_free_inputs)
        batch, missing = self._batch(spectra)
        mean, covariance = member.laplace(batch, known)
        # Held-out rows that fit worse than the covariance allows are that much less certain too.
        covariance *= max(member.experts[0].typical_misfit, 1)
        gappy = np.flatnonzero(missing.any(1))
        if self.filler is not None and len(gappy):
            plain = replace(member, experts=[Expert(model.solver, 1.0, member.shares)])
            mean[gappy], covariance[gappy] = plain.laplace(
                Batch(spectra[gappy][:, model.seen]), known.rows(gappy)
            )
        return mean[:, free], covariance[:, free, free]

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

    def _read_batch(self, batch: Batch, missing: np.ndarray, known: Known) -> Arrays:
        """Return ``read``'s arrays for prepared spectra. ``missing`` (n x M) marks their gaps."""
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
        return results | self._with_errors(self.errors, reading, missing)

    def _with_errors(self, errors: WeightErrors, reading: Reading, missing: np.ndarray) -> Arrays:
        """Return the ``weights`` and their ``std`` (n x T), and each row's ``extrapolation`` (n).

        The standard deviation that held-out rows imply grows for filled gaps, for a composition outside the
        labelled ones, and for a Q residual past ``q_limit``.
        """
        weights = reading.values[:, : len(errors.support)]
        std = errors.std(reading)
        gappy = missing.any(1)
        if self.filler is not None and gappy.any():
            response = self.ensemble.mean_response[: std.shape[1]]
            std[gappy] = np.sqrt(np.square(std[gappy]) + self.filler.variance(missing[gappy], response))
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
