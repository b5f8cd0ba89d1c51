"""Scores and tables from the predictions that reproduce.py has stored."""

import numpy as np
import pandas as pd
from methods import CLASS_SETS, methods_for

from pyro_wsgplvm import metrics


def result_path(out, name, key, number):
    return out / f"{name}-{key}-{number}.npz"


def _scores(name, path):
    found = np.load(path)
    truth, mean = found["truth"], found["mean"]
    if name in CLASS_SETS:
        result = metrics.classification_scores(truth, mean)
        row = {
            "accuracy %": 100 * result["accuracy"],
            "LPP a fold": len(truth) * result["lpp"],
            "AUC": result["roc_auc"],
        }
    else:
        result = metrics.regression_scores(
            truth, mean, std=found["std"], interval=(found["low"], found["high"])
        )
        row = {"MSE 1e-4": 1e4 * result["mse"], "NLPD": result["nlpd"], "CRPS 1e-3": 1e3 * result["crps"]}
        row |= {
            "coverage %": 100 * result["coverage"],
            "width / RMSE": result["width"] / result["mse"] ** 0.5,
        }
    return row | {"CPU s": float(found["seconds"]), "unconverged": int(found["unconverged"])}


def scores_of(name, key, out):
    """A row for each finished split."""
    return pd.DataFrame([_scores(name, path) for path in sorted(out.glob(f"{name}-{key}-*[0-9].npz"))])


def _digits(value):
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def table(name, out):
    """Markdown: means over the splits, with two standard errors in brackets."""
    lines = []
    for key, (title, _) in methods_for(name).items():
        rows = scores_of(name, key, out)
        if rows.empty:
            continue
        unconverged, seconds = rows.pop("unconverged").sum(), rows.pop("CPU s").mean()
        cells = [_digits(c.mean()) + (f" ({2 * c.sem():.2g})" if len(c) > 1 else "") for _, c in rows.items()]
        if not lines:
            lines += [["method", *rows, "splits", "CPU s"], ["---"] * (rows.shape[1] + 3)]
        count = f"{len(rows)}" + (f" ({unconverged} at the step limit)" if unconverged else "")
        lines.append([title, *cells, count, f"{seconds:.1f}"])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
