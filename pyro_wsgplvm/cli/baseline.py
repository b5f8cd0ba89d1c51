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
    """

    def __init__(self, data: CalibrationSet, train: np.ndarray, seed: int) -> None:
        self._data = data
        spectra = data.prepared.sort_index(axis=1)  # a derivative needs neighbours side by side
        if spectra.isna().any(axis=None):  # PLS takes no gaps, so each is bridged from its own spectrum
            spectra = spectra.interpolate(axis=1, limit_direction="both")
        self._spectra = spectra.to_numpy()
        method = PLS if data.class_column is None else PLSDA
        self._models: dict[str, Any] = {}
        for name, values in pd.DataFrame(data.targets).items():
            rows = train & values.notna().to_numpy()
            model = method(
                max_components=MOST_FACTORS, derivatives=tuple(DERIVATIVE_NAMES), random_state=seed
            )
            self._models[name] = model.fit(self._spectra[rows], values[rows].to_numpy(), data.groups[rows])

    def predict(self, rows: np.ndarray) -> pd.DataFrame:
        """Return the weights, or the classes' probabilities, of the rows that N booleans mark."""
        data = self._data
        spectra = self._spectra[rows]
        if data.class_column is not None:
            model = self._models[data.class_column]
            return pd.DataFrame(model.predict_proba(spectra), data.known.index[rows], model.classes_)
        weights = np.column_stack([model.predict(spectra) for model in self._models.values()])
        if data.total is not None:  # it gets to know of the total, as our model does
            weights = project_to_simplex(weights, data.total)
        return pd.DataFrame(weights, data.known.index[rows], data.known.columns)

    def choices(self) -> dict[str, str]:
        """Say what each component's model chose, as in "1st derivative, 7 factors"."""
        described = {}
        for name, model in self._models.items():
            words = [DERIVATIVE_NAMES[model.derivative_], counted(model.num_components_, "factor")]
            if getattr(model, "scale_", False):
                words.insert(1, "scaled")
            described[name] = ", ".join(words)
        return described
