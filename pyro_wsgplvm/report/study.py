"""The data of a calibration, and what came of fitting them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.estimators.labels import constant_total
from pyro_wsgplvm.report import doubts
from pyro_wsgplvm.report.estimates import UNCERTAIN, has_weights, in_words, likeliest, reasons
from pyro_wsgplvm.report.scores import Validation


@dataclass(frozen=True)
class CalibrationSet:
    """The N rows that a model is fitted on. The tables are indexed by position, because names may repeat."""

    source: str  # the file or folder, for titles
    samples: np.ndarray  # N names
    row_numbers: np.ndarray  # N places among the spectra that were read, from 1, excluded ones counted
    spectra: pd.DataFrame  # as read, headed by wavelength
    prepared: pd.DataFrame  # as the model sees them: after any trimming, absorbance and SNV
    unit: str | None  # of the wavelengths
    known: pd.DataFrame  # N x C, NaN where unknown; one-hot for classes
    class_column: str | None  # None for amounts
    conditions: pd.DataFrame | None  # N x K
    groups: np.ndarray  # N numbers, shared by replicates

    @property
    def labelled(self) -> np.ndarray:
        """Which of the N rows a model can learn from: those with a spectrum and a known value."""
        return (self.known.notna().any(axis=1) & self.prepared.notna().any(axis=1)).to_numpy()

    @property
    def targets(self) -> pd.DataFrame | pd.Series:
        """The known values as an estimator takes them: N x C amounts, or N classes."""
        return self.known if self.class_column is None else likeliest(self.known).rename(self.class_column)

    @property
    def total(self) -> float | None:
        """What the amounts add up to, if they are parts of a whole."""
        return None if self.class_column else constant_total(self.known[self.labelled].to_numpy())

    @property
    def baseline_name(self) -> str:
        """The method that the model is compared with."""
        return "PLS" if self.class_column is None else "PLS-DA"

    def conditions_of(self, rows: np.ndarray) -> pd.DataFrame | None:
        """Return the logged conditions of the rows marked by N booleans, if there are any."""
        return None if self.conditions is None else self.conditions.loc[rows]


@dataclass(frozen=True)
class Study:
    """A model that was fitted on a calibration, and how well its held-out rows were predicted."""

    data: CalibrationSet
    model: Any
    final: pd.DataFrame  # the model's estimates, for rows that have an unknown or no spectrum
    held_out: pd.DataFrame  # estimates by models that did not see those rows' values, with a part "pls"
    pls_choices: dict[str, str]  # for each component, or the class column: PLS's derivative and size
    method: str  # how the rows were held out, in a sentence
    settings: dict[str, str]
    independent: bool = True  # false if the held-out rows also tuned the models and their intervals

    @property
    def truth(self) -> pd.DataFrame:
        """The known values of the held-out rows."""
        return self.data.known.loc[self.held_out.index]

    @property
    def tested(self) -> bool:
        """Whether the held-out rows are a test set, and not all the labelled ones in turn."""
        return not self.held_out.index.isin(self.model.state_.targets.cross_validation.positions).any()

    @cached_property
    def validation(self) -> Validation:
        """The held-out predictions, beside those of PLS."""
        groups = pd.Series(self.data.groups).loc[self.held_out.index]
        return Validation(
            self.truth, self.held_out, groups, self.held_out["pls"], self.data.baseline_name, self.independent
        )

    @cached_property
    def figures_of_merit(self) -> pd.DataFrame:
        """Those of the regressor itself, as it is saved."""
        return self.model.figures_of_merit()

    @cached_property
    def diagnosis(self) -> pd.DataFrame:
        """The ``diagnose`` table of every row that was estimated or held out."""
        checks = self._fully_known["diagnosis"]
        unusual = (checks["q"] > checks["q_limit"]) | (checks["t2"] > checks["t2_limit"])
        checks = checks.assign(outlier=unusual.astype(float))
        return pd.concat([self.final["diagnosis"], checks]).sort_index()

    @cached_property
    def doubted_references(self) -> pd.DataFrame:
        """A boolean column for each doubt about a row as a calibration sample, headed by it in words."""
        found = [doubts.disagreements(self.validation)]
        if self.data.class_column is None:
            found.append(doubts.stray_sums(self.truth))
        if hasattr(self.model, "cross_validation_"):
            found.append(doubts.suspects(self.model.cross_validation_))
        return pd.concat(found, axis=1).eq(True)

    @cached_property
    def remarks(self) -> pd.Series:
        """Why not to trust each row. The text is empty if there is no reason."""
        of_known_rows = reasons(self._fully_known).drop(columns=UNCERTAIN, errors="ignore")
        of_spectra = pd.concat([reasons(self.final), of_known_rows])
        return in_words(pd.concat([of_spectra, self.doubted_references], axis=1).sort_index())

    @cached_property
    def _fully_known(self) -> pd.DataFrame:
        """The held-out estimates of rows that have no final one. A model is too kind to rows that it saw."""
        rows = self.held_out.drop(self.final.index, errors="ignore")
        if has_weights(rows):
            # A row whose values are all known does not leave the calibrated range: it sets it.
            rows[("diagnosis", "extrapolation")] = 0.0
        return rows
