"""The default regressor's speed against that of another checkout, taking turns, on one thread each.

    git clone . RELEASE && git -C RELEASE checkout eadd555
    python tests/benchmarks/against_release.py --data FOLDER --release RELEASE

Each side is a process of its own that waits for its turn. The figures are medians over the rounds.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

CASES = ("wulfert", "corn", "orange_juice")
BATCH_ROWS = 4000
SINGLE_ROWS = 50
WORK = ("fit", "batch", "single")


def serve():
    """For each line that names a saved case, print the seconds of each kind of work."""
    import pyro_wsgplvm as ws

    warnings.simplefilter("ignore")
    for line in sys.stdin:
        case = np.load(line.strip())
        began = time.perf_counter()
        regressor = ws.WSGPLVMRegressor(wavelengths=case["wavelengths"], random_state=0)
        regressor.fit(case["spectra"], case["values"], case.get("groups"))
        seconds = {"fit": time.perf_counter() - began}

        batch = np.resize(case["new"], (BATCH_ROWS, case["new"].shape[1]))
        # Exact copies would share work that real spectra cannot.
        batch = batch * (1 + 1e-7 * np.random.default_rng(0).standard_normal(batch.shape))
        began = time.perf_counter()
        regressor.predict(batch)
        seconds["batch"] = time.perf_counter() - began

        path = Path(line.strip()).with_suffix(".wsgplvm")
        regressor.save(path)
        loaded = ws.load(path)
        loaded.predict(batch[:1])
        began = time.perf_counter()
        for row in range(SINGLE_ROWS):
            loaded.predict(batch[row : row + 1])
        seconds["single"] = (time.perf_counter() - began) / SINGLE_ROWS
        print(json.dumps(seconds), flush=True)


def start(checkout):
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    environment = os.environ | threads | {"PYTHONPATH": str(checkout.resolve())}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)


def ask(side, path):
    print(path, file=side.stdin, flush=True)
    seconds = json.loads(side.stdout.readline())
    return [seconds[work] for work in WORK]


def main():
    import cases
    import pandas as pd
    import reporting

    parser = reporting.parser(__doc__)
    parser.add_argument("--release", type=Path, required=True, help="the other checkout")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    everything = cases.suite(arguments.data) | {"wulfert": cases.first_set("wulfert", arguments.data)}
    lines = []
    with (
        start(arguments.release) as release,
        start(Path(__file__).parents[2]) as ours,
        tempfile.TemporaryDirectory() as folder,
    ):
        for name in CASES:
            case = everything[name]
            path = Path(folder) / f"{name}.npz"
            arrays = {"spectra": case.spectra, "values": case.values, "new": case.new_spectra}
            groups = {} if case.groups is None else {"groups": case.groups}
            np.savez(path, wavelengths=case.wavelengths, **arrays, **groups)
            rounds = [[ask(side, path) for side in (release, ours)] for _ in range(arguments.rounds)]
            for work, before, now in zip(WORK, *np.median(rounds, 0), strict=True):
                lines.append(
                    {"work": work, "case": name, "release, s": before, "now, s": now, "times": before / now}
                )
    table = pd.DataFrame(lines).sort_values("work", kind="stable")
    print(
        reporting.markdown(table),
        table.groupby("work")["times"].agg(cases.geometric_mean).round(2),
        sep="\n\n",
    )


if __name__ == "__main__":
    serve() if "--serve" in sys.argv else main()
