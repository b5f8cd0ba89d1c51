"""The PLS that a model is compared with, tuned as a chemometrician would tune it."""

from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.baselines import PLS, PLSDA
from pyro_wsgplvm.predict.support import project_to_simplex
from pyro_wsgplvm.report.study import CalibrationSet
from pyro_wsgplvm.tables import counted

MOST_FACTORS = 25  # precise NIR sets, such as corn, still gain beyond the 20 of PLS's default
DERIVATIVE_NAMES = {0: "no derivative", 1: "1st derivative", 2: "2nd derivative"}


class TunedPLS:
    """A PLS for each component, or one PLS-DA, each choosing its derivative and size by cross-validation.

    Args:
        data: The calibration.
        train: N booleans that mark the labelled rows to learn from.
        seed: Seeds its own folds.
        folds: How many of those there are.
    """

    def __init__(self, data: CalibrationSet, train: np.ndarray, seed: int, folds: int = 5) -> None:
        self._data = data
        spectra = data.prepared.sort_index(axis=1)  # a derivative needs neighbours side by side
        if spectra.isna().any(axis=None):  # PLS takes no gaps, so each is bridged from its own spectrum
            spectra = spectra.interpolate(axis=1, limit_direction="both")
        self._spectra = spectra.to_numpy()
        method = PLS if data.class_column is None else PLSDA
        self._models: dict[str, Any] = {}
        self._train = train
        for name, values in pd.DataFrame(data.targets).items():
            rows = train & values.notna().to_numpy()
            model = method(
                max_components=MOST_FACTORS,
                num_folds=folds,
                derivatives=tuple(DERIVATIVE_NAMES),
                random_state=seed,
            )
            self._models[name] = model.fit(self._spectra[rows], values[rows].to_numpy(), data.groups[rows])

    def predict(self, rows: np.ndarray) -> pd.DataFrame:
        """Return the weights, or the classes' probabilities, of the rows that N booleans mark.

        A row that it learned from gets its cross-validated prediction.
        """
        data = self._data
        parts = []
        for name, values in pd.DataFrame(data.targets).items():
            model = self._models[name]
            predict = model.predict if data.class_column is None else model.predict_proba
            found = np.full((len(rows), model.held_out_.shape[1]), np.nan)
            found[rows] = predict(self._spectra[rows]).reshape(rows.sum(), -1)
            found[self._train & values.notna().to_numpy()] = model.held_out_
            parts.append(found[rows])
        predicted = np.hstack(parts)
        if data.total is not None:  # it gets to know of the total, as our model does
            predicted = project_to_simplex(predicted, data.total)
        names = data.known.columns if data.class_column is None else model.classes_
        return pd.DataFrame(predicted, data.known.index[rows], names)

    def choices(self) -> dict[str, str]:
        """Say what each component's model chose, as in "1st derivative, 7 factors"."""
        described = {}
        for name, model in self._models.items():
            words = [DERIVATIVE_NAMES[model.derivative_], counted(model.num_components_, "factor")]
            if getattr(model, "scale_", False):
                words.insert(1, "scaled")
            described[name] = ", ".join(words)
        return described
