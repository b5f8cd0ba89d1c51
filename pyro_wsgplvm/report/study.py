"""The data of a calibration, and what came of fitting them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.estimators.labels import constant_total
from pyro_wsgplvm.estimators.outliers import EXTRAPOLATION_LIMIT
from pyro_wsgplvm.report.estimates import SURE, has_weights, in_words, likeliest, reasons

GROSS_ERROR = 4  # standard deviations


@dataclass(frozen=True)
class Calibration:
    """N rows. The tables are indexed by position, because sample names may repeat."""

    source: str
    samples: np.ndarray
    spectra: pd.DataFrame  # as read, headed by wavelength
    prepared: pd.DataFrame  # after trimming and SNV
    unit: str | None  # of the wavelengths
    known: pd.DataFrame  # N x C, NaN where unknown; one-hot for classes
    class_column: str | None
    conditions: pd.DataFrame | None
    groups: np.ndarray  # replicates share a number

    @property
    def labelled(self) -> np.ndarray:
        """Which rows a model can learn from."""
        return (self.known.notna().any(axis=1) & self.prepared.notna().any(axis=1)).to_numpy()

    @property
    def targets(self) -> pd.DataFrame | pd.Series:
        """As an estimator takes them."""
        return self.known if self.class_column is None else likeliest(self.known).rename(self.class_column)

    @property
    def total(self) -> float | None:
        """What the amounts add up to, if they are parts of a whole."""
        return None if self.class_column else constant_total(self.known[self.labelled].to_numpy())

    def conditions_of(self, rows: np.ndarray) -> pd.DataFrame | None:
        return None if self.conditions is None else self.conditions.loc[rows]


@dataclass(frozen=True)
class Study:
    data: Calibration
    model: Any
    final: pd.DataFrame  # the model's estimates, for rows that have an unknown or no spectrum
    held_out: pd.DataFrame  # estimates by models that did not see those rows' values, with a part "pls"
    method: str  # how the rows were held out, in a sentence
    settings: dict[str, str]

    @property
    def truth(self) -> pd.DataFrame:
        """The known values of the held-out rows."""
        return self.data.known.loc[self.held_out.index]

    @cached_property
    def _checked(self) -> pd.DataFrame:
        """The held-out estimates of rows that have no final one. A model is too kind to rows that it saw."""
        rows = self.held_out.drop(self.final.index, errors="ignore")
        if has_weights(rows):
            # A row whose values are all known does not leave the calibrated range: it sets it.
            rows[("diagnosis", "extrapolation")] = 0.0
        return rows

    @cached_property
    def diagnosis(self) -> pd.DataFrame:
        checks = self._checked["diagnosis"]
        unusual = (checks["q"] > checks["q_limit"]) | (checks["t2"] > checks["t2_limit"])
        return pd.concat([self.final["diagnosis"], checks.assign(outlier=unusual * 1.0)]).sort_index()

    @cached_property
    def remarks(self) -> pd.Series:
        """Why not to trust each row. The text is empty if there is no reason."""
        found = [reasons(self.final), reasons(self._checked).drop(columns="uncertain class", errors="ignore")]
        table = pd.concat([pd.concat(found), self._disagreements()], axis=1).sort_index()
        return in_words(table.eq(True))

    def _disagreements(self) -> pd.DataFrame:
        mean = self.held_out["mean"]
        if has_weights(self.held_out):
            far = (mean - self.truth).abs() > GROSS_ERROR * self.held_out["std"]
            # Held out, a sample at the edge of the calibration is missed through no fault of its own.
            far.loc[self.held_out["diagnosis"]["extrapolation"] > EXTRAPOLATION_LIMIT] = False
            return far.rename(columns=lambda name: f"known {name} is far from its prediction")
        mistaken = (mean >= SURE) & (self.truth == 0)
        return mistaken.rename(columns=lambda name: f"labelled otherwise, but looks like {name}")
