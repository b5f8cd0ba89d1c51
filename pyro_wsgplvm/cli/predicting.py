"""``wsgplvm predict``: a saved estimator on a new table."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_wsgplvm.cli.console import Console, Refusal, say
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.cli.reading import channel_range
from pyro_wsgplvm.estimators.base import Unmixer
from pyro_wsgplvm.report.estimates import estimate
from pyro_wsgplvm.report.spreadsheet import predictions_csv
from pyro_wsgplvm.storage import load
from pyro_wsgplvm.tables import Table
from pyro_wsgplvm.tables.messages import counted, listed
from pyro_wsgplvm.tables.vocabulary import folded

TOLERANCE = 0.05  # of the spacing between channels: enough for headers that were rounded


def run(path: Path, table: Table, jobs: int, outputs: Outputs, console: Console) -> None:
    model = load(path)
    if not isinstance(model, Unmixer):
        raise Refusal(f"{path} holds a Posterior. Give a model that `wsgplvm fit` or an estimator saved.")
    model.set_params(n_jobs=jobs, progress=False)
    estimates = estimate(model, _aligned(table, model, console), _conditions(table, model, console))
    samples, diagnosis = table.spectra.index.to_numpy(dtype=object), estimates["diagnosis"]
    if len(empty := samples[diagnosis["q"].isna()]):
        console.warn(f"There is no usable spectrum for {listed(empty)}, so the prediction is blank.")
    content = predictions_csv(samples, estimates, model.notes_.get("class_column") or "class")
    with outputs.drafts() as (draft,):
        draft.write_bytes(content)
    flagged = samples[diagnosis["outlier"] == 1]
    say(f"Wrote {counted(len(samples), 'prediction')} to {outputs.paths[0]}")
    say(
        f"{counted(len(flagged), 'outlier')}, not to be trusted: {listed(flagged)}"
        if len(flagged)
        else "No outliers."
    )


def _aligned(table: Table, model: Any, console: Console) -> pd.DataFrame:
    """The table's spectra in the model's order of channels. Those that the model trims away may be absent."""
    channels, unit = model._ensemble.channels, model.notes_.get("unit")
    fitted = _wavelengths(channels)
    if fitted is None:
        if len(table.wavelengths) != len(channels.names):
            raise Refusal(
                f"The model needs {len(channels.names)} channels, whose wavelengths it does not know, "
                f"but the table has {channel_range(table.wavelengths, table.unit)}."
            )
        console.warn("The model has no wavelengths, so the channels were matched by position.")
        return pd.DataFrame(table.spectra.to_numpy(), columns=channels.names)
    needed, order = fitted[channels.kept], np.argsort(table.wavelengths)
    tolerance = TOLERANCE * np.median(np.diff(np.sort(fitted))) if len(fitted) > 1 else 0
    found = pd.Index(table.wavelengths[order]).get_indexer(needed, method="nearest", tolerance=tolerance)
    ranges = (
        f"The model needs {channel_range(needed, unit)}, "
        f"but the table has {channel_range(table.wavelengths, table.unit)}."
    )
    if unit and table.unit and unit != table.unit:
        raise Refusal(f"{ranges} The units differ.")
    if (found < 0).any():
        raise Refusal(
            f"{ranges} It lacks {(found < 0).sum()} of the model's, such as {needed[found.argmin()]:.7g}. "
            "Export the spectra at the model's wavelengths, or fit again on the channels that both have."
        )
    if unused := len(order) - len(set(found)):
        console.note(f"The model does not use {unused} of the table's {len(order)} channels.")
    values = np.full((len(table.spectra), len(fitted)), np.nan)
    values[:, channels.kept] = table.spectra.to_numpy()[:, order[found]]
    return pd.DataFrame(values, columns=channels.names)


def _wavelengths(channels: Any) -> np.ndarray | None:
    """An estimator saved from Python may have them only as its DataFrame's headers, or not at all."""
    if channels.wavelengths is not None:
        return channels.wavelengths[:, 0] if channels.wavelengths.shape[1] == 1 else None
    headers = pd.to_numeric(pd.Series(channels.names), errors="coerce").to_numpy(dtype=float)
    return None if np.isnan(headers).any() or np.array_equal(headers, range(len(headers))) else headers


def _conditions(table: Table, model: Any, console: Console) -> pd.DataFrame | None:
    names, present = model._ensemble.condition_names, set(map(folded, table.metadata.columns))
    columns = {}
    for name in names:
        if isinstance(name, str) and folded(name) in present:
            columns[name] = table.numbers(name).to_numpy()[:, 0]
        else:
            console.note(
                f"The table has no column {name!r}, so that condition is estimated from the spectra."
            )
    return pd.DataFrame(columns).reindex(columns=names) if columns else None
