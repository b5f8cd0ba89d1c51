"""The channels that an estimator was fitted on, and what it does to spectra before the model sees them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm import preprocessing
from pyro_wsgplvm.arrays import ArrayLike, as_matrix, column_names
from pyro_wsgplvm.axes import aligned_channels, check_wavelengths
from pyro_wsgplvm.predict.streaming import SpectraSource
from pyro_wsgplvm.signal_prior import SignalPrior


def _checked(X: ArrayLike, **options: Any) -> ArrayLike:
    """Apply scikit-learn's own checks, whose errors its users know. A plain numeric array is not copied."""
    if hasattr(X, "detach") or np.ma.isMaskedArray(X) or (isinstance(X, pd.DataFrame) and X.size):
        return X
    if isinstance(X, list):
        with suppress(ValueError):  # rows of unequal length, which scikit-learn names
            X = np.asarray(X)
    plain = isinstance(X, np.ndarray) and X.dtype.kind in "fiub"
    has_rows = plain and X.size and (X.ndim == 2 or options.get("allow_nd"))
    if has_rows and not isinstance(X, np.matrix):
        return X  # nothing is left to check, and a loaded model then needs no scikit-learn
    from sklearn.utils.validation import check_array

    return check_array(
        X, dtype=None if plain else np.float64, ensure_all_finite=False, input_name="X", **options
    )


@dataclass(frozen=True)
class Channels:
    """The M columns of X, and how they become the spectra of the model."""

    names: list[Any]  # M: the DataFrame's columns, or positions
    wavelengths: np.ndarray | None  # M x input dimensions
    kept: np.ndarray  # positions within the wavelength ranges
    full_scale: float | None  # the reflectance of no absorption, if spectra are turned into absorbance
    snv: bool

    @classmethod
    def of(
        cls, X: ArrayLike, wavelengths: ArrayLike | None, wavelength_range: Any, absorbance: bool, snv: bool
    ) -> tuple["Channels", np.ndarray]:
        """Return the channels, and the training spectra as the model will see them."""
        spectra = as_matrix("X", _checked(X))
        count = spectra.shape[1]
        locations = None if wavelengths is None else check_wavelengths(wavelengths, count, X)
        kept = np.arange(count)
        if wavelength_range is not None:
            if locations is None or locations.shape[1] > 1:
                raise ValueError("wavelength_range needs one-dimensional wavelengths.")
            kept = np.flatnonzero(preprocessing.in_ranges(locations[:, 0], wavelength_range))
        spectra = np.ascontiguousarray(spectra[:, kept])
        full_scale = preprocessing.full_scale_of(spectra) if absorbance else None
        if full_scale is not None:
            spectra = preprocessing.to_absorbance(spectra, full_scale)
        if snv:  # as a table, so that a flat spectrum is refused by its name
            table = pd.DataFrame(spectra, index=X.index if isinstance(X, pd.DataFrame) else None)
            spectra = np.asarray(preprocessing.snv(table))
        return cls(column_names(X, count), locations, kept, full_scale, bool(snv)), spectra

    @property
    def kept_wavelengths(self) -> np.ndarray | None:
        """Those of the channels that the model sees."""
        return None if self.wavelengths is None else self.wavelengths[self.kept]

    def source(self, X: ArrayLike, owner: str) -> SpectraSource:
        """New spectra, in the fitted order of channels."""
        names = self.names
        X = _checked(aligned_channels("X", X, names, self.wavelengths), allow_nd=True)
        if X.ndim > 1 and X.shape[-1] != len(names):
            raise ValueError(
                f"X has {X.shape[-1]} features, but {owner} is expecting {len(names)} features as input. "
                "Give the channels that it was fitted on, NaN where one is missing."
            )
        return SpectraSource.of("X", X, len(names))

    def prepare_prior(
        self, prior: Any, components: list[Any], seen: np.ndarray | None = None
    ) -> SignalPrior | None:
        """Return an estimator's ``signal_prior`` with a row for each component, prepared as spectra are.

        ``seen`` marks the kept channels that it should have, by default all.
        """
        if not isinstance(prior, SignalPrior | None):
            raise ValueError("signal_prior must be a SignalPrior, such as SignalPrior(mean=library).")
        if prior is None or prior.mean is None:
            return prior
        axis = self.names
        if self.wavelengths is not None and self.wavelengths.shape[1] == 1:
            axis = self.wavelengths[:, 0].tolist()
        prior = prior.matched(components, axis)
        mean = np.full((len(components), len(self.kept)), np.nan)
        library = np.asarray(prior.mean)[prior.in_library]
        seen = np.ones(len(self.kept), dtype=bool) if seen is None else seen
        mean[prior.in_library] = self.prepare(library, seen)
        return replace(prior, mean=mean[:, seen])

    def prepare(self, spectra: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Return new spectra as the model sees them. One that is flat has no SNV, and becomes NaN throughout.

        ``seen`` marks the kept channels that any labelled row had. The others play no part in SNV either.
        """
        spectra = spectra if len(self.kept) == len(self.names) else spectra[:, self.kept]
        if self.full_scale is not None:
            spectra = preprocessing.to_absorbance(spectra, self.full_scale)
        if not self.snv:
            return spectra
        spectra = np.where(seen, spectra, np.nan)
        spectra[preprocessing.is_flat(spectra)] = np.nan
        return preprocessing.snv(spectra)
