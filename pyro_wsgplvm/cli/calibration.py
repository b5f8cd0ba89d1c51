"""From a table and the flags of ``fit`` to the data of a calibration, refusing what cannot be fitted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli.console import Console, Refusal
from pyro_wsgplvm.cli.reading import channel_range
from pyro_wsgplvm.estimators.folds import replicate_groups, user_groups
from pyro_wsgplvm.preprocessing import snv, trim
from pyro_wsgplvm.report.study import Calibration
from pyro_wsgplvm.tables import Table
from pyro_wsgplvm.tables.messages import listed
from pyro_wsgplvm.tables.vocabulary import folded


@dataclass(frozen=True)
class Request:
    """The flags of ``fit``."""

    components: list[str]
    classes: str | None
    snv: bool
    wavelength_range: tuple[float | None, float | None] | None
    groups: str | None
    conditions: list[str]
    independent: bool
    folds: int
    latent_dims: tuple[int, ...] | None
    max_steps: int | None
    seed: int
    jobs: int


def gather(table: Table, source: str, request: Request, console: Console) -> Calibration:
    _refuse_repeats([*request.components, *request.conditions, *filter(None, [request.classes])])
    prepared = _prepared(table, request)
    empty = prepared.isna().all(axis=1).to_numpy()
    if empty.any():
        console.warn(f"There is no spectrum for {listed(prepared.index[empty])}, so the fit cannot use it.")
    if request.classes is None:
        known = _varying(table.numbers(request.components), ~empty)
    else:
        known = _one_hot(table.labels(request.classes), ~empty)
    conditions = _varying(table.numbers(request.conditions), ~empty) if request.conditions else None
    return Calibration(
        source=source,
        samples=table.spectra.index.to_numpy(dtype=object),
        spectra=table.spectra.reset_index(drop=True),
        prepared=prepared.reset_index(drop=True),
        unit=table.unit,
        known=known,
        class_column=request.classes,
        conditions=conditions,
        groups=_groups(table, known, request, console),
    )


def _refuse_repeats(names: list[str]) -> None:
    repeated = pd.Index(map(folded, names)).duplicated()
    if repeated.any():
        raise Refusal(f"The column {names[repeated.argmax()]!r} is named twice. Give each column one role.")


def _prepared(table: Table, request: Request) -> pd.DataFrame:
    low, high = request.wavelength_range or (None, None)
    try:
        spectra = trim(table.spectra, table.wavelengths, low=low, high=high)[0]
    except ValueError:
        available = channel_range(table.wavelengths, table.unit)
        raise Refusal(f"No channel lies within --wavelength-range. The table has {available}.") from None
    if not request.snv:
        return spectra
    flat = (spectra.max(axis=1) == spectra.min(axis=1)).to_numpy()
    if flat.any():
        raise Refusal(
            f"The spectrum of {listed(spectra.index[flat])} is flat, so SNV cannot scale it. "
            "Remove it, or leave out --snv."
        )
    return snv(spectra)


def _varying(columns: pd.DataFrame, usable: np.ndarray) -> pd.DataFrame:
    for name, count in columns[usable].nunique().items():
        if count < 2:
            state = "has the same value for every spectrum that has one" if count else "is blank throughout"
            raise Refusal(f"The column {name!r} {state}, so nothing can be learned from it. Leave it out.")
    return columns.reset_index(drop=True)


def _one_hot(labels: pd.Series, usable: np.ndarray) -> pd.DataFrame:
    counts = _varying(labels.to_frame(), usable).iloc[usable, 0].value_counts()
    if 2 * len(counts) > counts.sum():
        raise Refusal(
            f"{labels.name!r} has {len(counts)} classes in {counts.sum()} spectra. A class needs several. "
            "For amounts, use --components."
        )
    if unseen := sorted(set(labels.dropna()) - set(counts.index)):
        raise Refusal(f"The class {listed(unseen)} has no spectrum. Remove its rows.")
    labels = labels.reset_index(drop=True)
    return pd.DataFrame({name: (labels == name) * 1.0 for name in sorted(counts.index)}).where(
        labels.notna(), axis=0
    )


def _groups(table: Table, known: pd.DataFrame, request: Request, console: Console) -> np.ndarray:
    """Identical spectra are replicates whatever else is said."""
    count = len(known)
    groups = user_groups(pd.util.hash_pandas_object(table.spectra, index=False), count)
    if request.groups is not None:
        labels = table.labels(request.groups)
        if labels.isna().all():
            raise Refusal(f"The column {request.groups!r} is blank throughout, so it marks no replicates.")
        return _merged(groups, user_groups(labels, count))
    labelled = known.notna().any(axis=1).to_numpy()
    if request.classes is None:
        groups = _merged(
            groups, np.where(labelled, replicate_groups(known.to_numpy()), -1 - np.arange(count))
        )
    if pd.Series(groups[labelled]).groupby(table.spectra.index[labelled]).nunique().max() > 1:
        console.warn(
            "Some sample names repeat. If those spectra are replicates, give their column as --groups, "
            "or the cross-validated error will be too low."
        )
    return groups


def _merged(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Rows that share a group under either numbering, directly or through others, share one."""
    merged = pd.Series(first)
    while not (joined := merged.groupby(second).transform("min").groupby(first).transform("min")).equals(
        merged
    ):
        merged = joined
    return merged.to_numpy()
