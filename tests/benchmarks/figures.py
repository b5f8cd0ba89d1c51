"""The paper's figures, from what reproduce.py has stored."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import splits
from methods import CLASS_SETS, methods_for
from scoring import result_path, scores_of

import pyro_wsgplvm as ws
from pyro_wsgplvm import plots


def _overview(name, data, test, posterior):
    """Spectra, weights, latents and signals of one split."""
    figure, axes = plt.subplots(2, 3, figsize=(14, 8), layout="constrained")
    unit, condition = "nm" if name == "wulfert" else None, data.metadata.iloc[:, int(name == "wulfert")]
    role = pd.Series(np.where(np.isin(np.arange(len(data.spectra)), test), "test", "training"), name="rows")
    plots.spectra(data.spectra, data.wavelengths, color_by=role, unit=unit, ax=axes[0, 0])
    if len(data.components) == 3:
        plots.ternary(posterior, known=data.weights, names=data.components, ax=axes[0, 1])
    else:
        plots.predicted(data.weights[test], posterior.weights[test], names=data.components, ax=axes[0, 1])
    plots.relevance(posterior, ax=axes[0, 2])
    plots.latents(
        posterior, condition.astype(str) if name in ("oil_flow", "rock") else condition, ax=axes[1, 0]
    )
    plots.latents(posterior, pd.Series(data.weights[:, 1], name=data.components[1]), ax=axes[1, 1])
    plots.signal_change(posterior, 1, unit=unit, ax=axes[1, 2])
    axes[1, 2].set_title(data.components[1])
    return figure


def _boxes(name, out):
    """Each method's scores over the splits."""
    tables = {title: scores_of(name, key, out) for key, (title, _) in methods_for(name).items()}
    tables = {title: table for title, table in tables.items() if not table.empty}
    columns = ("accuracy %", "LPP a fold", "AUC") if name in CLASS_SETS else ("MSE 1e-4", "NLPD")
    figure, axes = plt.subplots(1, len(columns), figsize=(12, 4), sharey=True, layout="constrained")
    for ax, column in zip(axes, columns, strict=True):
        ax.boxplot([table[column].dropna() for table in tables.values()], orientation="horizontal")
        ax.set(
            xlabel=column,
            xscale="log" if column.startswith("MSE") else "symlog" if "P" in column else "linear",
        )
    axes[0].set_yticks(range(1, len(tables) + 1), [title.replace("`", "") for title in tables])
    axes[0].invert_yaxis()
    return figure


def draw_all(names, folder, out):
    for name in names:
        data, divisions = splits.load(name, folder)
        drawn = {"scores": _boxes(name, out)} if len(divisions) > 1 else {}
        stored = result_path(out, name, "staged", 0).with_suffix(".wsgplvm")
        if stored.exists():
            drawn["overview"] = _overview(name, data, divisions[0][1], ws.load(stored))
        for kind, figure in drawn.items():
            figure.savefig(out / f"{name}-{kind}.png", dpi=80)
            plt.close(figure)
