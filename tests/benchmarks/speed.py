"""The default regressor's speed on each regression case of the suite, taking turns with tuned PLS.

    OMP_NUM_THREADS=1 python tests/benchmarks/speed.py --data FOLDER

Times are CPU seconds, the least of the rounds. Run it on an idle machine.
"""

import tempfile
import time
import warnings
from pathlib import Path

import cases
import numpy as np
import pandas as pd
import reporting

import pyro_wsgplvm as ws

BATCH_ROWS = 4000
SINGLE_ROWS = 50


def seconds(work, *arguments):
    began = time.process_time()
    result = work(*arguments)
    return time.process_time() - began, result


def one_at_a_time(regressor, spectra):
    for spectrum in spectra:
        regressor.predict_interval(spectrum[None])


def one_round(case, folder):
    pls, _ = seconds(case.pls)
    fit, regressor = seconds(case.fit)
    regressor.save(folder / "model")
    loaded = ws.load(folder / "model")
    batch = np.resize(case.new_spectra, (BATCH_ROWS, case.new_spectra.shape[1]))
    # Exact copies would share work that real spectra cannot.
    batch = batch * (1 + 1e-7 * np.random.default_rng(0).standard_normal(batch.shape))
    loaded.predict(batch[:1])
    many, _ = seconds(loaded.predict_interval, batch)
    single, _ = seconds(one_at_a_time, loaded, batch[:SINGLE_ROWS])
    return pls, fit, many, single


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    first = cases.first_set("wulfert", arguments.data)
    first.fit()  # so that imports do not count
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        for case in (first, *cases.suite(arguments.data).values()):
            if case.kind.startswith("class"):
                continue
            pls, fit, many, single = np.min(
                [one_round(case, Path(folder)) for _ in range(arguments.rounds)], 0
            )
            lines.append(
                {
                    "case": "{}, {} x {}".format(case.name, *case.spectra.shape),
                    "fit, s": fit,
                    "over PLS's": fit / pls,
                    "spectra a second": BATCH_ROWS / many,
                    "one spectrum, ms": 1000 * single / SINGLE_ROWS,
                }
            )
    table = pd.DataFrame(lines)
    table.loc[len(table)] = ["geometric mean", *table.iloc[:, 1:].apply(cases.geometric_mean)]
    print(reporting.markdown(table))


if __name__ == "__main__":
    main()
