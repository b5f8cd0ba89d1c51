"""``--spec``: whether each prediction meets its specification."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli.console import Refusal
from pyro_wsgplvm.cli.options import Specification
from pyro_wsgplvm.cli.saved import SavedModel
from pyro_wsgplvm.report.spreadsheet import Columns
from pyro_wsgplvm.report.verdicts import Verdict
from pyro_wsgplvm.report.wording import joined, named_rows
from pyro_wsgplvm.tables import folded, listed

PASS = "pass"
FAIL = "fail"
UNDECIDED = "undecided"


class Conformity(NamedTuple):
    """The decisions on n rows, for the components that have a specification."""

    probabilities: pd.DataFrame  # of lying within the limits
    decisions: pd.DataFrame
    rule: str  # in words

    @property
    def overall(self) -> np.ndarray:
        """A row fails if any component does, and passes if all do."""
        outcomes = [(self.decisions == FAIL).any(axis=1), (self.decisions == PASS).all(axis=1)]
        return np.select(outcomes, [FAIL, PASS], UNDECIDED)

    def columns(self) -> Columns:
        """Return what the table of predictions gains."""
        columns: Columns = []
        for name in self.decisions:
            columns.append((f"{name}_probability", self.probabilities[name].round(6)))
            columns.append((f"{name}_spec", self.decisions[name]))
        return [*columns, ("spec", self.overall.tolist())]

    def verdict(self, samples: np.ndarray, row_numbers: np.ndarray) -> Verdict:
        """Count the decisions, and name the rows that did not pass."""
        rows = {outcome: self.overall == outcome for outcome in (PASS, FAIL, UNDECIDED)}
        counts = ", ".join(f"{own.sum()} {outcome}" for outcome, own in rows.items())
        detail = self.rule
        for outcome, opening in ((FAIL, "Failed"), (UNDECIDED, "Undecided")):
            if rows[outcome].any():
                detail += f" {opening}: {named_rows(samples[rows[outcome]], row_numbers[rows[outcome]])}."
        return Verdict(f"Specification: {counts}.", detail, bool(rows[PASS].all()))


def by_component(model: SavedModel, given: Sequence[Specification]) -> dict[Any, Specification]:
    """Key the specifications by the model's own names."""
    if given and model.is_classifier:
        raise Refusal("--spec sets limits on amounts, but this model predicts classes.")
    found = {}
    for spec in given:
        names = model.estimator.components_
        matches = [name for name in names if str(name) == spec.name]
        matches += [name for name in names if folded(str(name)) == folded(spec.name)]
        if not matches:
            raise Refusal(f"--spec names {spec.name!r}, but the model predicts {listed(map(str, names))}.")
        if matches[0] in found:
            raise Refusal(f"--spec names {spec.name!r} twice. Give both limits at once, as LOW:HIGH.")
        found[matches[0]] = spec
    return found


def decide(
    model: SavedModel,
    specs: dict[Any, Specification],
    level: float,
    spectra: pd.DataFrame,
    distrusted: np.ndarray,
    **given: Any,
) -> Conformity:
    """Pass or fail what is that sure, but for the ``distrusted`` rows. ``given`` goes to the estimator."""
    low = {name: spec.low for name, spec in specs.items()}
    high = {name: spec.high for name, spec in specs.items()}
    within = model.estimator.probability_within(spectra, low, high, **given)
    probabilities = pd.DataFrame(within, columns=model.estimator.components_)[list(specs)]
    decisions = np.select([probabilities >= level, probabilities <= 1 - level], [PASS, FAIL], UNDECIDED)
    decisions[distrusted] = UNDECIDED
    rule = (
        f"The limits are {joined(map(_in_words, specs.values()))}. A decision needs a probability of "
        f"{100 * level:g}%, and an outlier gets none."
    )
    return Conformity(probabilities, pd.DataFrame(decisions.tolist(), columns=list(specs)), rule)


def _in_words(spec: Specification) -> str:
    if spec.low is None:
        return f"at most {spec.high:.7g} for {spec.name}"
    if spec.high is None:
        return f"at least {spec.low:.7g} for {spec.name}"
    return f"{spec.low:.7g} to {spec.high:.7g} for {spec.name}"
