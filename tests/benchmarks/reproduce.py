"""Make the paper's results tables and figures, with our estimators and further data sets beside them.

    python tests/benchmarks/reproduce.py --data FOLDER

Each finished fit is kept under --out, so an interrupted run goes on where it stopped.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import splits
from methods import CLASS_SETS, methods_for

from pyro_wsgplvm import metrics

KEPT_FITS = ("default", "staged", "paper")  # of each set's first split, for the figures


def run(name, key, number, arguments):
    path = result_path(arguments.out, name, key, number)
    if path.exists():
        return
    data, divisions = splits.load(name, arguments.data)
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, fitted = methods_for(name)[key][1](name, data, *divisions[number], arguments.restarts)
    seconds = time.process_time() - began
    unconverged = any("did not converge" in str(warning.message) for warning in caught)
    if number == 0 and key in KEPT_FITS:
        fitted.save(path.with_suffix(".wsgplvm"))
    truth, partial = data.weights[divisions[number][1]], path.with_suffix(".part.npz")
    np.savez(partial, truth=truth, seconds=seconds, unconverged=unconverged, **found)
    partial.replace(path)
    print(f"{name} {key} split {number}: {seconds:.0f} s", flush=True)


def result_path(out, name, key, number):
    return out / f"{name}-{key}-{number}.npz"


def scores(name, path):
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


def _digits(value):
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def table(name, out):
    """Markdown: means over the splits, with two standard errors in brackets."""
    lines = []
    for key, (title, _) in methods_for(name).items():
        rows = pd.DataFrame([scores(name, path) for path in sorted(out.glob(f"{name}-{key}-*[0-9].npz"))])
        if rows.empty:
            continue
        unconverged, seconds = rows.pop("unconverged").sum(), rows.pop("CPU s").mean()
        cells = [_digits(c.mean()) + (f" ({2 * c.sem():.2g})" if len(c) > 1 else "") for _, c in rows.items()]
        if not lines:
            lines += [["method", *rows, "splits", "CPU s"], ["---"] * (rows.shape[1] + 3)]
        count = f"{len(rows)}" + (f" ({unconverged} at the step limit)" if unconverged else "")
        lines.append([title, *cells, count, f"{seconds:.1f}"])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, help="holds wulfert/, oil_flow/, rock/ and wang/")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results/reproduction"))
    parser.add_argument("--sets", nargs="+", choices=splits.NAMES, default=splits.NAMES)
    parser.add_argument("--methods", nargs="*", help="keys of methods.py; none only prints what is finished")
    parser.add_argument("--splits", type=int, default=10, help="the most splits of each set")
    parser.add_argument("--restarts", type=int, default=1)
    parser.add_argument("--no-figures", action="store_true")
    arguments = parser.parse_args()
    arguments.out = arguments.out / f"restarts-{arguments.restarts}"
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.sets:
        for number in range(min(arguments.splits, len(splits.load(name, arguments.data)[1]))):
            for key in methods_for(name):
                if arguments.methods is None or key in arguments.methods:
                    run(name, key, number, arguments)
    report = "\n\n".join(f"### {name}\n\n{table(name, arguments.out)}" for name in arguments.sets)
    (arguments.out / "tables.md").write_text(report + "\n", encoding="utf-8")
    print(report)
    if not arguments.no_figures:
        import figures

        figures.draw_all(arguments.sets, arguments.data, arguments.out)


if __name__ == "__main__":
    main()
