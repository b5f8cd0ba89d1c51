"""The arguments that the regressor and the classifier share, and the checks of what they are fitted to."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from pyro_wsgplvm.arrays import ArrayLike, aligned_rows, as_matrix, column_names, whole_number
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.fitted import FittedEstimator
from pyro_wsgplvm.estimators.learning import FEWEST_ROWS, Learned, Settings
from pyro_wsgplvm.estimators.state import EstimatorState, ReferenceRows
from pyro_wsgplvm.folds import user_groups
from pyro_wsgplvm.predict.predictors import Predictor
from pyro_wsgplvm.signal_prior import SignalPrior


class CalibratedEstimator(FittedEstimator, BaseEstimator):
    """``WSGPLVMRegressor`` documents the arguments."""

    signal_prior: SignalPrior | None = None  # for an estimator that was pickled without one

    # Where scikit-learn routes metadata, these reach the estimator without a call of set_fit_request.
    __metadata_request__fit = {"groups": True, "conditions": True}
    __metadata_request__score = {"conditions": True}

    def __init__(
        self,
        *,
        wavelengths: ArrayLike | None = None,
        wavelength_range: Any = None,
        absorbance: bool = False,
        snv: bool = False,
        smooth: bool = True,
        signal_prior: SignalPrior | None = None,
        latent_dims: Sequence[int] | None = None,
        max_steps: int = 100,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        progress: bool = False,
    ) -> None:
        self.wavelengths = wavelengths
        self.wavelength_range = wavelength_range
        self.absorbance = absorbance
        self.snv = snv
        self.smooth = smooth
        self.signal_prior = signal_prior
        self.latent_dims = latent_dims
        self.max_steps = max_steps
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _prepare(
        self, X: ArrayLike, y: ArrayLike, conditions: ArrayLike | None
    ) -> tuple[Channels, np.ndarray, np.ndarray]:
        """Return the channels, the N x M spectra and the N x K conditions."""
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        channels, spectra = Channels.of(X, self.wavelengths, self.wavelength_range, self.absorbance, self.snv)
        if len(spectra) < FEWEST_ROWS:
            raise ValueError(
                f"X has {len(spectra)} sample(s). Give at least {FEWEST_ROWS}, and better 20 or more."
            )
        if conditions is None:
            return channels, spectra, spectra[:, :0]
        logged = aligned_rows("conditions", conditions, X)
        return channels, spectra, as_matrix("conditions", logged, rows=len(spectra), column_ok=True)

    def _seed(self) -> int:
        # None takes fresh entropy: scikit-learn's helper would draw from NumPy's global state.
        if self.random_state is None:
            return int(np.random.default_rng().integers(2**31))
        return int(check_random_state(self.random_state).randint(2**31))

    def _settings(self, channels: Channels, components: list[Any]) -> Settings:
        prior = channels.prepare_prior(self.signal_prior, components)
        max_steps = whole_number("max_steps", self.max_steps, 1)
        return Settings(
            self._seed(), bool(self.smooth), self.latent_dims, max_steps, self.n_jobs, self.progress, prior
        )

    @staticmethod
    def _groups(X: ArrayLike, groups: ArrayLike | None, rows: int) -> np.ndarray | None:
        """Number the user's groups from 0."""
        return None if groups is None else user_groups(aligned_rows("groups", groups, X), rows)

    def _fitted(
        self,
        channels: Channels,
        conditions: ArrayLike | None,
        learned: Learned,
        targets: Any,
        rows: ReferenceRows,
    ) -> Self:
        """Become the estimator that learned from these rows. ``conditions`` gives only their names."""
        names = column_names(conditions, rows.conditions.shape[1])
        self.adopt_state(
            EstimatorState(channels, names, learned.predictor, targets, rows, learned.posteriors), notes={}
        )
        return self

    def _new_rows(
        self, X: ArrayLike, values: np.ndarray, groups: ArrayLike | None, conditions: ArrayLike | None
    ) -> ReferenceRows:
        """Prepare new rows as the fitted ones were. An empty spectrum loses its n x C values."""
        state = self.state_
        source = self._source(X)
        spectra = state.channels.prepare(source.read(slice(0, len(source))), state.predictor.seen)
        values = np.where(np.isnan(spectra).all(1, keepdims=True), np.nan, values)
        logged = self._logged(X, source, conditions)
        return ReferenceRows(spectra, values, logged, self._groups(X, groups, len(spectra)))

    def _adapted(self, predictor: Predictor) -> Self:
        """Return a copy with this adapted predictor."""
        moved = copy.copy(self)
        moved.adopt_state(replace(self.state_, predictor=predictor, adapted=True), copy.deepcopy(self.notes_))
        return moved

    def _updated(self, learned: Learned, targets: Any, rows: ReferenceRows) -> Self:
        """Return a copy that has learned anew, from these rows."""
        old = self.state_
        if old.adapted:
            warnings.warn(
                "This model had been adapted, which an update does not carry over: it learns from the first "
                "calibration's rows and the new ones. Add the adaptation's samples, or adapt it again.",
                stacklevel=3,
            )
        state = EstimatorState(
            old.channels, old.condition_names, learned.predictor, targets, rows, learned.posteriors
        )
        newer = copy.copy(self)
        newer.adopt_state(state, copy.deepcopy(self.notes_))
        return newer
