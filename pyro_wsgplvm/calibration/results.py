"""What a calibration returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyro_wsgplvm.calibration.signals import FittedModel
from pyro_wsgplvm.predict.predictors import Predictor


@dataclass(frozen=True)
class CrossValidation:
    """Each labelled row as predicted without it, suspect rows too."""

    positions: np.ndarray  # N, among the user's rows
    groups: np.ndarray  # N numbers, shared by replicates
    labels: np.ndarray  # N x T
    predicted: np.ndarray  # N x T, not cut to the possible values; for classes, their probabilities
    std: np.ndarray  # N x T
    reasons: np.ndarray  # N: "", or why the row is suspect
    influence: np.ndarray  # N: 0 if the row was left out, else how much its error counted in the choices
    q: np.ndarray  # N, NaN if it is not known
    t2: np.ndarray  # N, likewise
    # The positions of the rows without values that served as replicates.
    unlabelled: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))

    def table(
        self, components: list[Any], possible: np.ndarray, samples: list[Any] | None = None
    ) -> pd.DataFrame:
        """Lay the rows out for the user, indexed by ``samples`` (one for each of all rows) or by position.

        ``possible`` is ``predicted``, cut to the possible values.
        """
        columns: dict[str, Any] = {}
        taken = ("influence", "suspect", "reason")
        for number, name in enumerate(components):
            columns[f"{name}_reference" if name in taken else str(name)] = self.labels[:, number]
            columns[f"{name}_predicted"] = possible[:, number]
            columns[f"{name}_std"] = self.std[:, number]
        suspect = self.reasons != ""
        columns |= dict(zip(taken, (self.influence, suspect, self.reasons.tolist()), strict=True))
        index = self.positions if samples is None else [samples[row] for row in self.positions]
        return pd.DataFrame(columns, index=pd.Index(index, name="row", tupleize_cols=False))


class Calibration(NamedTuple):
    """A predictor, with where it came from."""

    predictor: Predictor
    models: list[FittedModel | None]  # one for each of its members; None needed no Pyro fit
    cross_validation: CrossValidation
