"""Make the paper's results tables and figures, with our estimators and further data sets beside them.

    python tests/benchmarks/reproduce.py --data FOLDER

Each finished fit is kept under --out, so an interrupted run goes on where it stopped.
"""

import time
import warnings
from pathlib import Path

import figures
import numpy as np
import reporting
import splits
from methods import methods_for
from scoring import result_path, table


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
    if number == 0 and key == "staged":  # for the figures
        fitted.save(path.with_suffix(".wsgplvm"))
    truth, partial = data.weights[divisions[number][1]], path.with_suffix(".part.npz")
    np.savez(partial, truth=truth, seconds=seconds, unconverged=unconverged, **found)
    partial.replace(path)
    print(f"{name} {key} split {number}: {seconds:.0f} s", flush=True)


def main():
    parser = reporting.parser(__doc__)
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
        figures.draw_all(arguments.sets, arguments.data, arguments.out)


if __name__ == "__main__":
    main()
