"""What a fitted regressor and a fitted classifier share."""

from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.arrays import ArrayLike, aligned_rows
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.holder import StateHolder
from pyro_wsgplvm.estimators.state import EstimatorState, LazyPosterior
from pyro_wsgplvm.predict.predictors import Predictor
from pyro_wsgplvm.predict.results import Known, Prediction
from pyro_wsgplvm.predict.streaming import SpectraSource, stream

if TYPE_CHECKING:
    from pyro_wsgplvm.inference.posterior import Posterior


def _predict_chunk(
    channels: Channels, predictor: Predictor, spectra: np.ndarray, weights: np.ndarray, conditions: np.ndarray
) -> Prediction:
    return predictor.predict(channels.prepare(spectra, predictor.seen), Known(weights, conditions))


class FittedEstimator(StateHolder):
    """The fitted state, and the way of new spectra to its predictor."""

    state_: EstimatorState
    n_jobs: int | None
    progress: bool

    def adopt_state(self, state: EstimatorState, notes: dict[str, Any]) -> None:
        """For the library's own use: become a fitted estimator."""
        self._hold(state, state.channels.names)
        self.notes_ = notes

    @property
    def channels_(self) -> list[Any]:
        """The names of X's M columns, or their positions."""
        return list(self.state_.channels.names)

    @property
    def wavelengths_(self) -> np.ndarray | None:
        """The wavelengths of the channels within ``wavelength_range``, or None if none were given."""
        kept = self.state_.channels.kept_wavelengths
        return kept[:, 0] if kept is not None and kept.shape[1] == 1 else kept

    @property
    def conditions_(self) -> list[Any]:
        """The names of the logged conditions, or their positions."""
        return list(self.state_.condition_names)

    @property
    def unlabelled_replicates_(self) -> np.ndarray:
        """The positions in X of the rows without values that served as replicates. Others were ignored."""
        found = self.state_.targets.cross_validation
        return np.zeros(0, dtype=int) if found is None else found.unlabelled.copy()

    @property
    def posteriors_(self) -> list["Posterior"]:
        """The fitted Pyro models, in the order of ``members_``. ``model.names.samples`` has their rows.

        The GP regression is no Pyro model, so the linear one stands in its place. Asking imports torch.
        """
        return [own.posterior for _, own in self._members()]

    @property
    def members_(self) -> pd.DataFrame:
        """A line for each averaged model, the largest ``share`` first.

        ``kind`` is "WS-GPLVM" for the paper's model, "linear" for that model without a latent kernel, or
        "GP regression", which regresses the values on the spectra. ``latent_dim`` is its size, ``tied`` says
        whether it has interactions, and ``smooth`` whether it has a wavelength kernel or filters the spectra.
        The share is its ensemble weight, as a mean over the components.
        """
        columns = ["latent_dim", "tied", "smooth", "share", "kind"]
        return pd.DataFrame([line for line, _ in self._members()], columns=columns)

    def _members(self) -> list[tuple[tuple[int, bool, bool, float, str], LazyPosterior]]:
        """Return each line of ``members_`` with its Pyro model."""
        predictor = self.state_.predictor
        members = []
        for member, model in zip(predictor.members, self.state_.posteriors, strict=True):
            space = member.space
            whitenings = [own.solver.covariance.subspace.whitening for own in member.submodels]
            smooth = model.smooth or any(own.gain is not None for own in whitenings)
            kind = "linear" if space.is_linear else "WS-GPLVM"
            share = member.ensemble_weights.mean()
            members.append(((space.latent_dim, len(space.interactions) > 0, smooth, share, kind), model))
            if space.is_linear and predictor.regression is not None:
                share = predictor.regression.ensemble_weights.mean()
                members.append(((0, False, smooth, share, "GP regression"), model))
        return sorted(members, key=lambda pair: -pair[0][3])

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file, without pickle, that ``load`` opens. It holds the training data too."""
        from pyro_wsgplvm.storage import save  # the layer above, which knows of files

        save(self, path)

    def _source(self, X: ArrayLike) -> SpectraSource:
        return self.state_.channels.source(X, type(self).__name__)

    def _logged(self, X: ArrayLike, source: SpectraSource, conditions: ArrayLike | None) -> np.ndarray:
        """Return the n x K conditions of new rows, in the fitted order, NaN where not logged."""
        return source.per_row("conditions", aligned_rows("conditions", conditions, X), self.conditions_)

    def _predict(
        self,
        X: ArrayLike,
        source: SpectraSource,
        conditions: ArrayLike | None,
        weights: np.ndarray | None = None,
    ) -> Any:
        """Return the ``Prediction`` of all the spectra. Known ``weights`` are in the models' units."""
        state = self.state_
        if weights is None:
            count = state.predictor.members[0].space.num_components
            weights = np.broadcast_to(np.nan, (len(source), count))
        work = partial(_predict_chunk, state.channels, state.predictor)
        logged = self._logged(X, source, conditions)
        return stream(work, source, weights, logged, n_jobs=self.n_jobs, progress=self.progress)

    def _diagnosis(self, X: ArrayLike, found: Prediction, **further: np.ndarray) -> pd.DataFrame:
        """Lay Q and T^2 beside their limits, with any ``further`` columns. NaN counts as an outlier."""
        limits = self.state_.predictor
        table = {"q": found.q, "q_limit": limits.q_limit, "t2": found.t2, "t2_limit": limits.t2_limit}
        usual = (found.q <= limits.q_limit) & (found.t2 <= limits.t2_limit)
        index = X.index if isinstance(X, pd.DataFrame) else None
        return pd.DataFrame(table | further | {"outlier": ~usual}, index=index)
