"""``wsgplvm select``: which samples to send to the laboratory."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli.alignment import Alignment
from pyro_wsgplvm.cli.calibration import trimmed
from pyro_wsgplvm.cli.console import Console, Refusal, say, say_paragraph
from pyro_wsgplvm.cli.new_spectra import column_groups, reference_values
from pyro_wsgplvm.cli.options import Range
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.reading import Scans
from pyro_wsgplvm.cli.saved import SavedModel
from pyro_wsgplvm.preprocessing import is_flat, snv
from pyro_wsgplvm.report import spreadsheet
from pyro_wsgplvm.report.wording import row_labels
from pyro_wsgplvm.selection import select_samples
from pyro_wsgplvm.tables import counted, listed

MOST_PRINTED = 40  # names; the file has them all


@dataclass(frozen=True)
class Request:
    """The flags of ``select``, but for those of the reader."""

    count: int
    model: Path | None
    transfer: bool
    components: tuple[str, ...]
    groups: str | None
    exclude: tuple[str, ...]
    ranges: list[Range]
    absorbance: bool
    snv: bool


def run(scans: Scans, request: Request, resample: bool, outputs: Outputs, console: Console) -> None:
    """Write a row for each scan of each chosen sample, the most useful sample first."""
    kept = scans.kept_rows(request.exclude, console)
    table = scans.table
    labelled = np.zeros(len(kept), dtype=bool)
    for name in scans.columns_named(request.components):
        labelled |= table.labels(name).notna().to_numpy()
    if request.model is None:
        spectra = trimmed(table, kept, request.ranges, request.absorbance, console).to_numpy(copy=True)
        if request.snv:
            spectra[is_flat(spectra)] = np.nan
            spectra = snv(spectra)
        known = spectra[labelled[kept]]
    else:
        model = SavedModel.load(request.model)
        align = Alignment(model, table.wavelengths, table.unit, resample, console)
        spectra = model.prepared(align(table.spectra.to_numpy()[kept]))
        known = spectra[:0]
        if not request.transfer:
            if not request.components:
                labelled = reference_values(scans, model, console).notna().any(axis=1).to_numpy()
            known = np.vstack([model.labelled_spectra, spectra[labelled[kept]]])
    if len(known):
        console.note(f"The choice complements the {len(known)} spectra that have reference values already.")
    if request.count > len(spectra):
        raise Refusal(
            f"--count is {request.count}, but there are only {len(spectra)} spectra to choose from."
        )

    samples = scans.samples[kept]
    row_numbers = scans.row_numbers[kept]
    groups = None if request.groups is None else column_groups(scans, request.groups)[kept]
    if groups is None and len(set(samples)) < len(samples):
        console.warn(
            "Some sample names repeat. If those spectra are replicates, give their column as --groups."
        )
    pool = pd.DataFrame(spectra, row_labels(samples, row_numbers))
    rows = select_samples(pool, request.count, known, groups)

    ranks = 1 + pd.factorize(rows if groups is None else groups[rows])[0]
    columns = [("sample", samples[rows]), ("rank", ranks), ("row", row_numbers[rows])]
    if request.groups is not None:
        columns.append(("group", table.labels(request.groups).to_numpy()[kept][rows]))
    with outputs.drafts() as (draft,):
        spreadsheet.write(draft, columns)
    names = samples[rows][np.unique(ranks, return_index=True)[1]]
    say_paragraph(
        f"Chose {counted(request.count, 'sample')}, the most useful first: {listed(names, MOST_PRINTED)}."
    )
    say(f"Wrote {counted(len(rows), 'row')} to {outputs.paths[0]}")
