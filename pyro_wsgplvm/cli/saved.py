"""A saved estimator, with what the command remembers about its fit.

The command's record lives in the estimator's ``notes_``. Every entry may be absent, as it is from a model
that was saved from Python or by an earlier release.
"""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.axes import header_wavelengths
from pyro_wsgplvm.cli.console import Refusal
from pyro_wsgplvm.cli.provenance import identifier
from pyro_wsgplvm.cli.reading import channel_range
from pyro_wsgplvm.estimators import merit
from pyro_wsgplvm.estimators.deferred import kind_of
from pyro_wsgplvm.estimators.unmixing import FittedUnmixer
from pyro_wsgplvm.report.scores import Validation
from pyro_wsgplvm.report.verdicts import Verdict
from pyro_wsgplvm.report.wording import figure, joined, naturally_sorted
from pyro_wsgplvm.storage import load

RECORD = "command"  # the key in ``notes_``


@dataclass
class SavedModel:
    """A fitted regressor or classifier, as the commands see it."""

    estimator: Any
    identifier: str = ""  # of its file, once it has one

    @classmethod
    def load(cls, path: Path, jobs: int = 1) -> "SavedModel":
        estimator = load(path)
        if issubclass(type(estimator), FittedUnmixer):
            raise Refusal(
                f"{path} holds an unmixer, which Python's `load` opens. To unmix new spectra here, "
                "give `wsgplvm unmix` its signals.csv as the --library."
            )
        if kind_of(estimator) is None:
            raise Refusal(f"{path} holds a Posterior. Give a model that `wsgplvm fit` or an estimator saved.")
        estimator.n_jobs = jobs
        estimator.progress = False
        model = cls(estimator, identifier(path))
        if "check" in model.record and not np.array_equal(model.record["check"], model._check):
            # It was adapted or updated in Python, which copies the notes.
            kept = {key: model.record[key] for key in ("fingerprints", "resample") if key in model.record}
            lineage = [f"a model made by {model.record.get('made by')}, then changed in Python"]
            estimator.notes_[RECORD] = kept | {"lineage": lineage + model.record.get("lineage", [])}
        return model

    def save(self, path: Path) -> None:
        """Write the estimator with its record, and take the file's identifier."""
        self.record["check"] = self._check
        self.estimator.save(path)
        self.identifier = identifier(path)

    @property
    def _check(self) -> np.ndarray:
        """Stored numbers that change when a model learns more, and so show a stale record."""
        state = self.estimator.state_
        numbers = [len(state.rows.spectra), state.adapted, state.predictor.q_limit]
        return np.array(numbers if self.is_classifier else [*numbers, *state.predictor.errors.bias])

    def succeeded_by(self, estimator: Any, command: str) -> "SavedModel":
        """Return the estimator that this command made from this one, with this one in its lineage."""
        successor = SavedModel(estimator)
        successor.record["lineage"] = [self._origin, *self.record.get("lineage", [])]
        successor.record["made by"] = command
        return successor

    @property
    def _origin(self) -> str:
        return self.identifier + (f" (made by {self.record['made by']})" if "made by" in self.record else "")

    def identity(self) -> dict[str, str]:
        """Name the model, and those that it came from, the latest first."""
        lineage = self.record.get("lineage")
        return {"Model": self._origin} | ({"Came from": ", from ".join(lineage)} if lineage else {})

    def identity_in_words(self) -> str:
        return f"Model {', from '.join(self.identity().values())}."

    @property
    def record(self) -> dict[str, Any]:
        """What the command noted. Changes to it are saved with the estimator.

        - "verdict": the headlines of the accuracy and of the uncertainty.
        - "accuracy": the part of the held-out spectra that got the right class.
        - "rmse" and "distinct": each component's held-out error and number of samples, for an adapted model.
        - "fingerprints": one for each labelled spectrum that `fit` or `adapt` was given.
        - "resample": whether new spectra are interpolated without being asked.
        - "made by" and "lineage": the command, and the models that came before, the latest first.
        - "check": some numbers of the model that all this describes.
        """
        return self.estimator.notes_.setdefault(RECORD, {})

    @property
    def is_classifier(self) -> bool:
        return hasattr(self.estimator, "classes_")

    @property
    def class_column(self) -> str:
        return self.estimator.notes_.get("class_column") or "class"

    @property
    def columns(self) -> list[str]:
        """The headers of its reference values."""
        return [self.class_column] if self.is_classifier else list(map(str, self.estimator.components_))

    @property
    def calibrated_range(self) -> pd.DataFrame | None:
        """The "low"est and the "high"est value that it has learned from, of each component."""
        if self.is_classifier:
            return None
        state = self.estimator.state_
        ends = state.predictor.errors.calibrated
        values = state.targets.labels.in_units(np.array([ends.low, ends.high]))
        return pd.DataFrame(values, ["low", "high"], self.estimator.components_)

    @property
    def labelled_spectra(self) -> np.ndarray:
        """The prepared spectra that it was fitted on with a reference value."""
        rows = self.estimator.state_.rows
        return rows.spectra[~np.isnan(rows.values).all(1)]

    @property
    def unit(self) -> str | None:
        """The unit of the wavelengths."""
        return self.estimator.notes_.get("unit")

    @property
    def channels(self) -> list[Any]:
        """The headers of the M channels that the estimator takes."""
        return self.estimator.channels_

    @property
    def conditions(self) -> list[Any]:
        """The names of the logged conditions."""
        return self.estimator.conditions_

    @property
    def wavelengths(self) -> np.ndarray | None:
        """Where the M channels lie. A model from Python may have that only as its headers, or not at all."""
        if self.estimator.wavelengths is not None:
            given = np.asarray(self.estimator.wavelengths, dtype=float)
            return given.ravel() if given.size == len(self.channels) else None
        return header_wavelengths(self.channels)

    @property
    def used(self) -> np.ndarray:
        """Which of the M channels lie within the model's wavelength ranges."""
        return np.isin(np.arange(len(self.channels)), self.estimator.state_.channels.kept)

    @property
    def full_scale(self) -> float | None:
        """The reflectance of no absorption, 1 or 100, if the model converts spectra to absorbance."""
        return self.estimator.state_.channels.full_scale

    @property
    def expected_errors(self) -> pd.DataFrame | None:
        """The "rmse" to expect of each component, and the number of "distinct" samples that it rests on."""
        state = self.estimator.state_
        if not (self.is_classifier or state.adapted or state.targets.cross_validation is None):
            return merit.expected_errors(state)
        if "rmse" not in self.record:
            return None
        return pd.DataFrame(
            {key: self.record[key] for key in ("rmse", "distinct")}, self.estimator.components_
        )

    def remember_verdict(self, validation: Validation | None, verdicts: list[Verdict]) -> None:
        """Note how the model did on held-out rows, if any were, so that ``predict`` can repeat it."""
        self.record["verdict"] = " ".join(verdict.headline for verdict in verdicts)
        if validation is None:
            self.record.pop("rmse", None)
        elif validation.is_classes:
            self.record["accuracy"] = float(validation.class_hits["right"].mean())
        else:
            scores = validation.weight_scores.reindex(self.estimator.components_)
            self.record["rmse"] = scores["rmse"].to_numpy(dtype=float)
            self.record["distinct"] = scores["distinct"].to_numpy(dtype=float)

    def verdict_in_words(self) -> str:
        verdict = "The model holds no verdict on its accuracy."
        if "verdict" in self.record:
            verdict = f"The model's verdict: {self.record['verdict']}"
        if (expected := self.expected_errors) is not None and expected["rmse"].notna().any():
            errors = (f"{figure(rmse)} for {name}" for name, rmse in expected["rmse"].dropna().items())
            verdict += f" Expect an RMSEP of {joined(errors)}."
        if "accuracy" in self.record:
            verdict += f" It was right for {self.record['accuracy']:.0%} of the held-out spectra."
        return verdict

    def remember_spectra(self, spectra: pd.DataFrame) -> None:
        """Note n x M spectra that the model was fitted or adapted on."""
        earlier = self.record.get("fingerprints", np.empty(0, dtype=np.int64))
        self.record["fingerprints"] = np.union1d(earlier, _fingerprints(self.prepared(spectra)))

    def has_seen(self, spectra: pd.DataFrame) -> np.ndarray:
        """Mark which of n x M spectra the model was fitted or adapted on, whatever they are called now."""
        recorded = np.isin(_fingerprints(self.prepared(spectra)), self.record.get("fingerprints", []))
        return recorded | self.holds(spectra)

    def holds(self, spectra: pd.DataFrame) -> np.ndarray:
        """Mark which of n x M spectra are among its labelled rows, as those of an adaptation are not."""
        return np.isin(_fingerprints(self.prepared(spectra)), _fingerprints(self.labelled_spectra))

    def prepared(self, spectra: pd.DataFrame) -> np.ndarray:
        """Return n x M spectra as the model sees them."""
        state = self.estimator.state_
        return state.channels.prepare(spectra.to_numpy(), state.predictor.seen)

    def description(self) -> dict[str, str]:
        """Say what the model predicts, from which channels, and how it prepares them."""
        estimator = self.estimator
        names = naturally_sorted(estimator.classes_) if self.is_classifier else estimator.components_
        if self.wavelengths is None:
            channels = f"{len(self.channels)}, of unknown wavelengths"
        else:
            channels = channel_range(self.wavelengths[self.used], self.unit)
        steps = {
            "resampling": self.record.get("resample"),
            "absorbance": estimator.absorbance,
            "SNV": estimator.snv,
        }
        return {
            "Classes" if self.is_classifier else "Components": ", ".join(map(str, names)),
            "Channels": channels,
            "Preparation": ", then ".join(step for step, taken in steps.items() if taken) or "none",
            "Conditions": ", ".join(map(str, self.conditions)) or "none",
        }


def _fingerprints(spectra: np.ndarray) -> np.ndarray:
    """Hash each of n x M spectra to a number, in single precision so that rounding makes no difference."""
    rows = np.nan_to_num(spectra).astype("<f4") + np.float32(0)  # the sum turns -0.0 into 0.0
    digests = b"".join(hashlib.blake2b(row.tobytes(), digest_size=8).digest() for row in rows)
    return np.frombuffer(digests, dtype="<i8")
