"""The channels that an estimator was fitted on, and what it does to spectra before the model sees them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array

from pyro_wsgplvm import preprocessing
from pyro_wsgplvm.arrays import ArrayLike, aligned_columns, as_matrix, column_names
from pyro_wsgplvm.inference.streaming import SpectraSource
from pyro_wsgplvm.model.data import check_wavelengths


def _checked(X: ArrayLike, **options: Any) -> ArrayLike:
    """Apply scikit-learn's own checks, whose errors its users know. A plain numeric array is not copied."""
    if hasattr(X, "detach") or np.ma.isMaskedArray(X) or (isinstance(X, pd.DataFrame) and X.size):
        return X
    plain = isinstance(X, np.ndarray) and X.dtype.kind in "fiub"
    return check_array(
        X, dtype=None if plain else np.float64, ensure_all_finite=False, input_name="X", **options
    )


def _are_wavelengths(columns: pd.Index) -> bool:
    numbers = pd.to_numeric(columns, errors="coerce")
    return bool(numbers.notna().all()) and list(numbers) != list(range(len(columns)))


@dataclass(frozen=True)
class Channels:
    names: list[Any]  # M: the DataFrame's columns, or positions
    wavelengths: np.ndarray | None  # M x input dimensions
    kept: np.ndarray  # positions within the wavelength range
    snv: bool

    @classmethod
    def of(
        cls, X: ArrayLike, wavelengths: ArrayLike | None, wavelength_range: Any, snv: bool
    ) -> tuple["Channels", np.ndarray]:
        """With the training spectra as the model will see them."""
        spectra = as_matrix("X", _checked(X))
        count = spectra.shape[1]
        locations = None if wavelengths is None else check_wavelengths(wavelengths, count)
        kept = np.arange(count)
        if wavelength_range is not None:
            if locations is None or locations.shape[1] > 1 or np.shape(wavelength_range) != (2,):
                raise ValueError(
                    "wavelength_range must be (low, high), and needs one-dimensional wavelengths."
                )
            low, high = wavelength_range
            kept = preprocessing.trim(kept[None], locations[:, 0], low=low, high=high)[0][0].astype(int)
        spectra = np.ascontiguousarray(spectra[:, kept])
        if snv:
            spectra = np.asarray(
                preprocessing.snv(
                    pd.DataFrame(spectra, index=X.index if isinstance(X, pd.DataFrame) else None)
                )
            )
        return cls(column_names(X, count), locations, kept, bool(snv)), spectra

    @property
    def kept_wavelengths(self) -> np.ndarray | None:
        return None if self.wavelengths is None else self.wavelengths[self.kept]

    def source(self, X: ArrayLike, owner: str) -> SpectraSource:
        """New spectra, in the fitted order of channels."""
        names = self.names
        unnamed = names == list(range(len(names)))
        if (
            unnamed
            and isinstance(X, pd.DataFrame)
            and self.wavelengths is not None
            and _are_wavelengths(X.columns)
        ):
            names = self.wavelengths[:, 0].tolist() if self.wavelengths.shape[1] == 1 else names
        X = _checked(aligned_columns("X", X, names), allow_nd=True)
        if X.ndim > 1 and X.shape[-1] != len(names):
            raise ValueError(
                f"X has {X.shape[-1]} features, but {owner} is expecting {len(names)} features as input. "
                "Give the channels that it was fitted on, NaN where one is missing."
            )
        return SpectraSource.of("X", X, len(names))

    def prepare(self, spectra: np.ndarray, unseen: np.ndarray) -> np.ndarray:
        """A copy, NaN in the ``unseen`` channels. A flat spectrum has no SNV, and becomes NaN throughout."""
        spectra = spectra if len(self.kept) == len(self.names) else spectra[:, self.kept]
        spectra = np.where(unseen, np.nan, spectra)
        if not self.snv:
            return spectra
        spread = np.fmax.reduce(spectra, 1) - np.fmin.reduce(spectra, 1)
        usable = spread > 1e-9 * np.fmax.reduce(np.abs(spectra), 1)
        return preprocessing.snv(np.where(usable[:, None], spectra, np.nan))
