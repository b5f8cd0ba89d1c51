"""The record that every loader returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Spectra with their true composition.

    Attributes:
        spectra: N x M, one spectrum a row.
        weights: N x C true weights; one-hot rows for classes.
        wavelengths: M positions of the channels, or None if they lie on no common axis.
        components: C names, one for each column of `weights`.
        metadata: N rows of whatever else is known, such as the temperature.
        test: N booleans that mark the conventional test rows, or None if the set has none.
    """

    spectra: NDArray[np.float64]
    weights: NDArray[np.float64]
    wavelengths: NDArray[np.float64] | None
    components: tuple[str, ...]
    metadata: pd.DataFrame
    test: NDArray[np.bool_] | None = None

    def hidden_weights(self, rows: ArrayLike | None = None) -> NDArray[np.float64]:
        """Return a copy of the N x C weights with some rows NaN, which the model takes as unknown.

        Args:
            rows: Row numbers or N booleans. By default, the test rows.
        """
        if rows is None and self.test is None:
            raise ValueError("This data set has no conventional test rows. Pass the rows to hide as `rows`.")
        chosen = np.asarray(self.test if rows is None else rows)
        hidden = self.weights.astype(np.float64)
        if chosen.size:  # An empty list becomes a float array, which cannot index.
            hidden[chosen] = np.nan
        return hidden

    def __repr__(self) -> str:
        rows, channels = self.spectra.shape
        return f"Dataset({rows} spectra x {channels} channels, components={self.components})"
