"""From spectra and the flags of ``fit`` to the data of a calibration, refusing what cannot be fitted."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli.console import Console, Refusal
from pyro_wsgplvm.cli.new_spectra import amounts, column_groups, one_hot, with_half_limits
from pyro_wsgplvm.cli.options import Range
from pyro_wsgplvm.cli.reading import Scans, channel_range
from pyro_wsgplvm.folds import replicate_groups
from pyro_wsgplvm.preprocessing import full_scale_of, in_ranges, is_flat, snv, to_absorbance
from pyro_wsgplvm.replicates import merged, sample_groups
from pyro_wsgplvm.report.study import CalibrationSet
from pyro_wsgplvm.report.wording import naturally_sorted
from pyro_wsgplvm.tables import Cube, Table, counted, folded, listed


@dataclass(frozen=True)
class Request:
    """The flags of ``fit``, but for those of the reader. Lists of names are still as they were typed."""

    components: tuple[str, ...]
    classes: str | None
    exclude: tuple[str, ...]
    ranges: list[Range]
    absorbance: bool
    snv: bool
    groups: str | None
    conditions: tuple[str, ...]
    independent: bool
    folds: int | None
    latent_dims: tuple[int, ...] | None
    max_steps: int | None
    seed: int
    excel: bool
    jobs: int


def gather(scans: Scans, request: Request, console: Console) -> CalibrationSet:
    """Take from the table what the flags ask for."""
    table = scans.table
    components = scans.columns_named(request.components)
    condition_names = scans.columns_named(request.conditions)
    _refuse_repeats([*components, *condition_names, *filter(None, [request.classes])])
    kept = scans.kept_rows(request.exclude, console)

    spectra = table.spectra[kept]
    prepared = trimmed(table, kept, request.ranges, request.absorbance, console)
    if request.snv:
        prepared = _scaled(prepared)
    usable = prepared.notna().any(axis=1).to_numpy()
    if not usable.all():
        console.warn(f"There is no spectrum for {listed(prepared.index[~usable])}, so the fit cannot use it.")

    if request.classes is None:
        known = _varying(with_half_limits(amounts(scans, components), scans, console)[kept], usable)
    else:
        known = _classes(table.labels(request.classes)[kept], usable)
    conditions = _varying(table.numbers(condition_names)[kept], usable) if condition_names else None
    return CalibrationSet(
        source=scans.source,
        samples=scans.samples[kept],
        row_numbers=scans.row_numbers[kept],
        spectra=spectra.reset_index(drop=True),
        prepared=prepared.reset_index(drop=True),
        unit=table.unit,
        known=known,
        class_column=request.classes,
        conditions=conditions,
        groups=replicates(
            scans, kept, prepared.to_numpy(), known, request.groups, request.classes is not None, console
        ),
    )


def trimmed(
    table: Table, kept: np.ndarray, ranges: list[Range], absorbance: bool, console: Console
) -> pd.DataFrame:
    """Return the kept rows' spectra within the ranges, converted to absorbance if asked."""
    spectra = table.spectra.loc[kept, used_channels(table, ranges)]
    return in_absorbance(spectra, console) if absorbance else spectra


def _refuse_repeats(names: list[str]) -> None:
    repeated = pd.Index(map(folded, names)).duplicated()
    if repeated.any():
        raise Refusal(f"The column {names[repeated.argmax()]!r} is named twice. Give each column one role.")


def used_channels(table: Table | Cube, ranges: list[Range]) -> np.ndarray:
    """Mark the table's channels that lie in any of the ranges, each of which must hold some."""
    used = np.full(len(table.wavelengths), not ranges)
    for one_range in ranges:
        try:
            used |= in_ranges(table.wavelengths, one_range)
        except ValueError:
            raise Refusal(
                f"No channel lies within --wavelength-range {typed_range(one_range)}. "
                f"The table has {channel_range(table.wavelengths, table.unit)}."
            ) from None
    return used


def typed_range(one_range: Range) -> str:
    """Spell a range as LOW:HIGH."""
    return ":".join("" if end is None else f"{end:.7g}" for end in one_range)


def in_absorbance(spectra: pd.DataFrame, console: Console) -> pd.DataFrame:
    """Convert as the estimator will, say how, and refuse spectra that cannot be reflectances."""
    impossible = spectra <= 0
    count = int(impossible.sum(axis=None))
    if 2 * count >= spectra.count().sum():
        raise Refusal(
            "--absorbance needs reflectance or transmittance, but half or more of the values are 0 or less."
        )
    full_scale = full_scale_of(spectra.to_numpy())
    console.note(f"The spectra were converted to absorbance, as log10({full_scale:g}/R).")
    if count:
        affected = listed(spectra.index[impossible.any(axis=1)])
        console.warn(f"{counted(count, 'value')} of 0 or less, in {affected}, became missing as absorbance.")
    return pd.DataFrame(to_absorbance(spectra.to_numpy(), full_scale), spectra.index, spectra.columns)


def _scaled(spectra: pd.DataFrame) -> pd.DataFrame:
    flat = is_flat(spectra.to_numpy())
    if flat.any():
        raise Refusal(
            f"The spectrum of {listed(spectra.index[flat])} is flat, so SNV cannot scale it. "
            "Give it to --exclude, or leave out --snv."
        )
    return snv(spectra)


def _varying(columns: pd.DataFrame, usable: np.ndarray) -> pd.DataFrame:
    """Index the columns by position, and refuse one that does not vary over the usable rows."""
    for name, count in columns[usable].nunique().items():
        if count < 2:
            state = "has the same value for every spectrum that has one" if count else "is blank throughout"
            raise Refusal(f"The column {name!r} {state}, so nothing can be learned from it. Leave it out.")
    return columns.reset_index(drop=True)


def _classes(labels: pd.Series, usable: np.ndarray) -> pd.DataFrame:
    """Return N x C indicators, with the classes in natural order."""
    counts = _varying(labels.to_frame(), usable).iloc[usable, 0].value_counts()
    if 2 * len(counts) > counts.sum():
        raise Refusal(
            f"{labels.name!r} has {len(counts)} classes in {counts.sum()} spectra. A class needs several. "
            "For amounts, use --components."
        )
    if unseen := sorted(set(labels.dropna()) - set(counts.index)):
        raise Refusal(f"The class {listed(unseen)} has no spectrum. Remove its rows.")
    return one_hot(labels.reset_index(drop=True), naturally_sorted(counts.index))


def replicates(
    scans: Scans,
    kept: np.ndarray,
    prepared: np.ndarray,
    known: pd.DataFrame,
    column: str | None,
    are_classes: bool,
    console: Console,
) -> np.ndarray:
    """Number the replicates among the kept rows, whose spectra are ``prepared``, and note any guess.

    Identical spectra are replicates whatever else is said.
    """
    identical = replicate_groups(prepared)
    if column is not None:
        return merged(identical, column_groups(scans, column)[kept])
    labelled = known.notna().any(axis=1).to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that equal values were split, which is undone here
        groups = merged(identical, sample_groups(prepared, known.to_numpy(), None, classes=are_classes))
    if not are_classes:
        alone = -1 - np.arange(len(known))
        groups = merged(groups, np.where(labelled, replicate_groups(known.to_numpy()), alone))
    distinct = len(np.unique(groups[labelled]))
    if distinct < labelled.sum():
        alike = (
            "nearly the same spectrum"
            if are_classes
            else "equal reference values or nearly the same spectrum"
        )
        console.note(
            f"Rows with {alike} were taken as replicates, so {labelled.sum()} spectra count as "
            f"{counted(distinct, 'sample')}. If they are different samples, give --groups a column that "
            "tells them apart, such as that of the names."
        )
    if pd.Series(groups[labelled]).groupby(scans.samples[kept][labelled]).nunique().max() > 1:
        console.warn(
            "Some sample names repeat. If those spectra are replicates, give their column as --groups, "
            "or the cross-validated error will be too low."
        )
    return groups
