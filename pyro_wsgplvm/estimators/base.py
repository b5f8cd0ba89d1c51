"""What the regressor and the classifier share."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from pyro_wsgplvm.arrays import (
    ArrayLike,
    aligned_columns,
    aligned_rows,
    as_matrix,
    column_names,
    whole_number,
)
from pyro_wsgplvm.estimators import folds
from pyro_wsgplvm.estimators.averaging import unusualness
from pyro_wsgplvm.estimators.candidates import Candidate, Kind, Training, choose_designs, fit_candidates
from pyro_wsgplvm.estimators.channels import Channels
from pyro_wsgplvm.estimators.members import Member
from pyro_wsgplvm.estimators.outliers import Q_POWER, T2_POWER, limit_of
from pyro_wsgplvm.estimators.readers import Reading, stacked
from pyro_wsgplvm.inference.new_rows import unseen_channels
from pyro_wsgplvm.inference.posterior import Posterior
from pyro_wsgplvm.inference.streaming import Arrays, SpectraSource, per_row, stream
from pyro_wsgplvm.parallel import threads_for

FEWEST_ROWS = 3
MOST_SCORED_ROWS = 2000


@dataclass(frozen=True)
class Ensemble:
    """The fitted state that both estimators have."""

    channels: Channels
    condition_names: list[Any]
    members: list[Member]
    q_limit: float
    t2_limit: float

    @cached_property
    def _unseen(self) -> np.ndarray:
        return unseen_channels(self.members[0].posterior.model)

    def read(
        self, combine: Callable[..., Arrays], spectra: np.ndarray, weights: np.ndarray, conditions: np.ndarray
    ) -> Arrays:
        """One chunk. ``combine`` makes the estimator's own results from the members' readings."""
        spectra = self.channels.prepare(spectra, self._unseen)
        empty = np.isnan(spectra).all(1)
        # Empty rows are solved with the rest, which keeps their fast path, and blanked below.
        spectra[np.ix_(empty, ~self._unseen)] = 0
        with threads_for(0):
            readings = stacked([member.read(spectra, weights, conditions) for member in self.members])
        q, t2 = unusualness(self.members, readings)
        results = {"q": q, "t2": t2} | combine(self.members, readings, q)
        for values in results.values():
            values[empty] = np.nan
        return results


class Unmixer(BaseEstimator):
    def __init__(
        self,
        *,
        wavelengths: ArrayLike | None = None,
        wavelength_range: tuple[float | None, float | None] | None = None,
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
        return hasattr(self, "_ensemble")

    @property
    def posteriors_(self) -> list[Posterior]:
        """The fitted Pyro models, in the order of ``members_``. ``model.names.samples`` has their rows."""
        check_is_fitted(self)
        return [member.posterior for member in self._ensemble.members]

    @property
    def members_(self) -> pd.DataFrame:
        """The ``latent_dim``, ``tied`` and ``smooth`` of each averaged model, and its ``share``."""
        check_is_fitted(self)
        return pd.DataFrame(
            [member.design._asdict() | {"share": member.share} for member in self._ensemble.members]
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file, without pickle, that ``load`` opens. It holds the training data too."""
        from pyro_wsgplvm.storage import save  # the layer above, which knows of files

        check_is_fitted(self)
        save(self, path)

    def _prepare(
        self, X: ArrayLike, y: ArrayLike, conditions: ArrayLike | None
    ) -> tuple[Channels, np.ndarray, np.ndarray]:
        """The channels, the N x M spectra and the N x K conditions."""
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        channels, spectra = Channels.of(X, self.wavelengths, self.wavelength_range, self.snv)
        if len(spectra) < FEWEST_ROWS:
            raise ValueError(
                f"X has {len(spectra)} sample(s). Give at least {FEWEST_ROWS}, and better 20 or more."
            )
        if conditions is None:
            return channels, spectra, spectra[:, :0]
        return (
            channels,
            spectra,
            as_matrix(
                "conditions", aligned_rows("conditions", conditions, X), rows=len(spectra), column_ok=True
            ),
        )

    def _candidates(
        self,
        channels: Channels,
        spectra: np.ndarray,
        weights: np.ndarray,
        conditions: np.ndarray,
        groups: np.ndarray,
        *,
        kind: Kind,
    ) -> tuple[Training, list[Candidate]]:
        labelled = np.flatnonzero(~np.isnan(weights).all(1) & ~np.isnan(spectra).all(1))
        if len(labelled) < FEWEST_ROWS:
            raise ValueError(f"y has known values for {len(labelled)} spectra. Give at least {FEWEST_ROWS}.")
        if (blank := np.isnan(conditions[labelled]).all(0)).any():
            raise ValueError(f"conditions has no value in column {blank.argmax()} where y is known. Drop it.")
        groups = groups[labelled]
        if len(np.unique(groups)) < folds.FEWEST_GROUPS:
            warnings.warn(
                f"There are too few distinct samples to calibrate: {len(np.unique(groups))}. Replicates "
                "were split between folds, so the uncertainty is only that of measuring these again.",
                stacklevel=3,
            )
            groups = labelled
        # None takes fresh entropy: scikit-learn's helper would draw from NumPy's global state.
        seed = None if self.random_state is None else check_random_state(self.random_state).randint(2**31)
        rng = np.random.default_rng(seed)
        fold_of_row = np.full(len(spectra), -1)
        strata = np.nan_to_num(weights[labelled]).argmax(1) if kind == "classes" else np.zeros(len(labelled))
        fold_of_row[labelled] = folds.assign_folds(groups, strata, rng)
        scored = np.sort(rng.permutation(len(labelled))[:MOST_SCORED_ROWS])
        wavelengths = channels.kept_wavelengths if self.smooth else None
        data = Training(
            spectra, weights, conditions, wavelengths, fold_of_row, labelled[scored], groups[scored], kind
        )
        steps, designs = whole_number("max_steps", self.max_steps, 1), choose_designs(data, self.latent_dims)
        return data, fit_candidates(
            data, designs, steps, int(rng.integers(2**31)), self.n_jobs, self.progress
        )

    def _keep(
        self, channels: Channels, conditions: ArrayLike, count: int, members: list[Member], held_out: Reading
    ) -> None:
        limits = map(limit_of, unusualness(members, held_out), (Q_POWER, T2_POWER))
        self.notes_: dict[str, Any] = {}
        self._adopt(Ensemble(channels, column_names(conditions, count), members, *limits))

    def _adopt(self, ensemble: Ensemble) -> None:
        self._ensemble, names = ensemble, ensemble.channels.names
        self.n_features_in_ = len(names)
        if hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        if all(isinstance(name, str) for name in names):
            self.feature_names_in_: np.ndarray = np.array(names, dtype=object)

    def _source(self, X: ArrayLike) -> SpectraSource:
        check_is_fitted(self)
        return self._ensemble.channels.source(X, type(self).__name__)

    @staticmethod
    def _known(
        name: str, values: ArrayLike | None, X: ArrayLike, source: SpectraSource, columns: list[Any]
    ) -> np.ndarray:
        return per_row(
            name, aligned_columns(name, aligned_rows(name, values, X), columns), source, len(columns)
        )

    def _read(
        self,
        combine: Callable[..., Arrays],
        X: ArrayLike,
        source: SpectraSource,
        conditions: ArrayLike | None,
        fractions: np.ndarray | None = None,
    ) -> Arrays:
        if fractions is None:
            fractions = per_row("weights", None, source, self.posteriors_[0].model.weights.shape[1])
        logged = self._known("conditions", conditions, X, source, self._ensemble.condition_names)
        work = partial(self._ensemble.read, combine)
        return stream(work, source, fractions, logged, n_jobs=self.n_jobs, progress=self.progress)

    def _diagnosis(self, X: ArrayLike, found: Arrays, **further: np.ndarray) -> pd.DataFrame:
        limits = self._ensemble
        table = {"q": found["q"], "q_limit": limits.q_limit, "t2": found["t2"], "t2_limit": limits.t2_limit}
        usual = (found["q"] <= limits.q_limit) & (found["t2"] <= limits.t2_limit)
        return pd.DataFrame(
            table | further | {"outlier": ~usual}, index=X.index if isinstance(X, pd.DataFrame) else None
        )
