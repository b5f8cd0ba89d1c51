"""What a table of new spectra holds for a saved model: its channels, conditions and reference values."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli.console import Console, Refusal
from pyro_wsgplvm.cli.reading import Scans
from pyro_wsgplvm.cli.saved import SavedModel
from pyro_wsgplvm.folds import user_groups
from pyro_wsgplvm.report.wording import naturally_sorted
from pyro_wsgplvm.tables import TableError, counted, folded, listed


def logged_conditions(scans: Scans, model: SavedModel, console: Console) -> pd.DataFrame | None:
    """Return the model's n x K conditions, NaN for those that the table lacks, or None if it has none."""
    present = [name for name in model.conditions if scans.has_column(name)]
    for name in model.conditions:
        if name not in present:
            console.note(
                f"The table has no column {name!r}, so that condition is estimated from the spectra."
            )
    if not present:
        return None
    return _numbers(scans, present).reindex(columns=model.conditions)


def reference_values(
    scans: Scans,
    model: SavedModel,
    console: Console,
    *,
    skip_unreadable: bool = False,
    new_classes: bool = False,
) -> pd.DataFrame:
    """Return the known values of the n rows, with a column for each component that has any.

    Classes are one-hot, with a column for each of the model's and for any that it has never seen.

    Args:
        scans: The table.
        model: Names the columns.
        console: For warnings.
        skip_unreadable: Whether a column with a cell that is no number is left out, and not refused.
        new_classes: Whether the model is about to learn the classes that it has never seen.
    """
    if not model.is_classifier:
        columns = [pd.DataFrame(index=range(len(scans.samples)))]
        for name in filter(scans.has_column, model.estimator.components_):
            try:
                columns.append(amounts(scans, [name]))
            except TableError as error:
                if not skip_unreadable:
                    raise
                console.warn(f"The predictions of {name} were not scored. {error}")
        return pd.concat(columns, axis=1).dropna(axis=1, how="all")
    if not scans.has_column(model.class_column):
        return pd.DataFrame(index=range(len(scans.samples)))
    classes = model.estimator.classes_.tolist()
    # An exact match comes first, in case two classes differ only in their letter case.
    spellings = {folded(str(name)): name for name in classes} | {str(name): name for name in classes}
    labels = scans.table.labels(model.class_column).reset_index(drop=True)
    labels = labels.map(lambda text: spellings.get(text, spellings.get(folded(text), text)), "ignore")
    if unseen := naturally_sorted(set(labels.dropna()) - set(classes)):
        outcome = "so it is added" if new_classes else "so those rows count as wrong"
        console.warn(f"The model has never seen the class {listed(unseen)}, {outcome}.")
    return one_hot(labels, [*naturally_sorted(classes), *unseen]).dropna(axis=1, how="all")


def amounts(scans: Scans, names: list[Any], part: str = "value") -> pd.DataFrame:
    """Return these columns of reference values, by position. The part "below" has the limits of the rest."""
    columns = {name: scans.table.numbers_and_limits(name)[part].to_numpy() for name in names}
    return pd.DataFrame(columns, range(len(scans.samples)))


def below_limits(scans: Scans, names: Iterable[Any]) -> pd.DataFrame:
    """Return 0.01 for each cell such as "<0.01", in those of these columns that have any. The rest is NaN."""
    columns = [pd.DataFrame(index=range(len(scans.samples)))]
    for name in filter(scans.has_column, names):
        with suppress(TableError):  # the reading of its values reports an unreadable column
            columns.append(amounts(scans, [name], "below"))
    return pd.concat(columns, axis=1).dropna(axis=1, how="all")


def with_half_limits(values: pd.DataFrame, scans: Scans, console: Console) -> pd.DataFrame:
    """Fill in half its limit for each of the n x C values to learn from that is known only to lie below one.

    Leaving those rows out would leave out the blanks, which matter most for the lowest amounts.
    """
    values = values.copy()
    for name, limits in below_limits(scans, values.columns).items():
        values[name] = np.where(limits.isna(), values[name], limits / 2)
        console.note(f"For {counted(limits.count(), 'value')} of {name} below a limit, half of it was taken.")
    return values


def one_hot(labels: pd.Series, classes: list) -> pd.DataFrame:
    """Return N x C indicators, which are NaN throughout for a missing label."""
    indicators = pd.DataFrame({name: (labels == name).astype(float) for name in classes})
    return indicators.where(labels.notna(), axis=0)


def column_groups(scans: Scans, column: str) -> np.ndarray:
    """Number the N rows by their entry in a column. A blank entry is a group of its own."""
    labels = scans.table.labels(column)
    if labels.isna().all():
        raise Refusal(f"The column {column!r} is blank throughout, so it marks no replicates.")
    return user_groups(labels, len(labels))


def _numbers(scans: Scans, names: list[str]) -> pd.DataFrame:
    return scans.table.numbers(names).set_axis(names, axis=1).reset_index(drop=True)
