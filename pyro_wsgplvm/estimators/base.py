"""What the regressor and the classifier share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from pyro_wsgplvm.arrays import ArrayLike, aligned_rows, as_matrix, whole_number
from pyro_wsgplvm.calibration.selection import CrossValidation
from pyro_wsgplvm.calibration.training import Training, labelled_rows
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.labels import Labels
from pyro_wsgplvm.estimators.learning import Learned, learn
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.predict.ensemble import Known
from pyro_wsgplvm.predict.predictors import Calibration
from pyro_wsgplvm.predict.streaming import Arrays, SpectraSource, stream
from pyro_wsgplvm.predict.support import Support

FEWEST_ROWS = 3  # with fewer, a fold leaves a single row


@dataclass(frozen=True)
class Targets:
    """What the regressor knows about y."""

    names: list[Any]
    is_vector: bool
    labels: Labels
    cross_validation: CrossValidation | None  # in y's units; version 1 files have none


@dataclass(frozen=True)
class Classes:
    """What the classifier knows about y."""

    names: np.ndarray  # C
    log_prior: np.ndarray  # C


@dataclass(frozen=True)
class EstimatorState:
    """Everything that fitting gave an estimator. Storage reads it; users need not."""

    channels: Channels
    condition_names: list[Any]
    calibration: Calibration
    posteriors: list[Posterior]  # one for each member of the calibration's ensemble
    targets: Targets | Classes


def _read_chunk(
    channels: Channels,
    calibration: Calibration,
    spectra: np.ndarray,
    weights: np.ndarray,
    conditions: np.ndarray,
) -> Arrays:
    return calibration.read(channels.prepare(spectra, calibration.seen), Known(weights, conditions))


class Unmixer(BaseEstimator):
    """The arguments, the fitted state and the reading of spectra. ``WSGPLVMRegressor`` documents them."""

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
        self.latent_dims = latent_dims
        self.max_steps = max_steps
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_state")

    @property
    def state_(self) -> EstimatorState:
        """For the library's own use: everything that fitting gave."""
        if not hasattr(self, "_state"):
            raise NotFittedError(f"This {type(self).__name__} instance is not fitted yet. Call 'fit' first.")
        return self._state

    def adopt_state(self, state: EstimatorState, notes: dict[str, Any]) -> None:
        """For the library's own use: become a fitted estimator."""
        self._state = state
        self.notes_ = notes
        names = state.channels.names
        self.n_features_in_ = len(names)
        if hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        if all(isinstance(name, str) for name in names):
            self.feature_names_in_: np.ndarray = np.array(names, dtype=object)
        if isinstance(state.targets, Classes):
            self.classes_ = state.targets.names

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
    def posteriors_(self) -> list[Posterior]:
        """The fitted Pyro models, in the order of ``members_``. ``model.names.samples`` has their rows."""
        return list(self.state_.posteriors)

    @property
    def members_(self) -> pd.DataFrame:
        """A line for each averaged model, the largest ``share`` first.

        ``latent_dim`` is its size, ``tied`` says whether it has interactions, and ``smooth`` whether it has
        a wavelength kernel or coloured noise. The share is the mean over the components.
        """
        lines = []
        for posterior, member in zip(self.posteriors_, self.state_.calibration.ensemble.members, strict=True):
            coloured = any(own.solver.covariance.subspace.shape.gain is not None for own in member.experts)
            smooth = coloured or bool(posterior.state.frozen.process.wavelength.kernels)
            lines.append(
                (member.space.latent_dim, len(member.space.interactions) > 0, smooth, member.shares.mean())
            )
        return pd.DataFrame(lines, columns=["latent_dim", "tied", "smooth", "share"])

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file, without pickle, that ``load`` opens. It holds the training data too."""
        from pyro_wsgplvm.storage import save  # the layer above, which knows of files

        check_is_fitted(self)
        save(self, path)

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

    def _training(
        self,
        spectra: np.ndarray,
        weights: np.ndarray,
        *,
        conditions: np.ndarray,
        groups: np.ndarray,
        support: Support | None,
        seed: int,
        labels: np.ndarray | None = None,
    ) -> Training:
        """Return the labelled rows for calibration, or refuse if they are too few. See ``Training.of``."""
        labelled = labelled_rows(spectra, weights)
        if len(labelled) < FEWEST_ROWS:
            raise ValueError(f"y has known values for {len(labelled)} spectra. Give at least {FEWEST_ROWS}.")
        blank = np.isnan(conditions[labelled]).all(0)
        if blank.any():
            raise ValueError(f"conditions has no value in column {blank.argmax()} where y is known. Drop it.")
        return Training.of(
            spectra,
            weights,
            conditions,
            groups,
            support,
            seed=seed,
            labels=labels,
            coloured=bool(self.smooth),
        )

    def _learn(self, training: Training) -> Learned:
        max_steps = whole_number("max_steps", self.max_steps, 1)
        return learn(training, self.latent_dims, max_steps, self.n_jobs, self.progress)

    def _source(self, X: ArrayLike) -> SpectraSource:
        return self.state_.channels.source(X, type(self).__name__)

    def _logged(self, X: ArrayLike, source: SpectraSource, conditions: ArrayLike | None) -> np.ndarray:
        """Return the n x K conditions of new rows, in the fitted order, NaN where not logged."""
        return source.per_row("conditions", aligned_rows("conditions", conditions, X), self.conditions_)

    def _read(
        self,
        X: ArrayLike,
        source: SpectraSource,
        conditions: ArrayLike | None,
        weights: np.ndarray | None = None,
    ) -> Arrays:
        """Return ``Calibration.read`` of all the spectra. Known ``weights`` are in the models' units."""
        state = self.state_
        if weights is None:
            weights = np.broadcast_to(
                np.nan, (len(source), len(state.calibration.ensemble.members[0].shares))
            )
        work = partial(_read_chunk, state.channels, state.calibration)
        logged = self._logged(X, source, conditions)
        return stream(work, source, weights, logged, n_jobs=self.n_jobs, progress=self.progress)

    def _diagnosis(self, X: ArrayLike, found: Arrays, **further: np.ndarray) -> pd.DataFrame:
        """Lay Q and T^2 beside their limits, with any ``further`` columns. NaN counts as an outlier."""
        limits = self.state_.calibration
        table = {"q": found["q"], "q_limit": limits.q_limit, "t2": found["t2"], "t2_limit": limits.t2_limit}
        usual = (found["q"] <= limits.q_limit) & (found["t2"] <= limits.t2_limit)
        index = X.index if isinstance(X, pd.DataFrame) else None
        return pd.DataFrame(table | further | {"outlier": ~usual}, index=index)
