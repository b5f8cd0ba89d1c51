"""The default regressor against tuned peers on real sets, whole and cut to few labels, and on simulations.

    python tests/benchmarks/evidence.py --data FOLDER [--sets development|left-out]

The left-out sets informed no default. Each result is kept under --out, so an interrupted run goes on.
"""

import time
import warnings

import cases
import reporting
import simulations

LABELS = (8, 12, 20, 40)
SIMULATED_ROWS = (12, 40)
MANY_ROWS = 400


def real_cases(folder, left_out):
    """By name, the regression cases that were left out of the choice of defaults, or the others."""
    found = {name: cases.first_set(name, folder) for name in cases.FIRST_SETS} | cases.suite(folder)
    return {
        name: case
        for name, case in found.items()
        if not case.kind.startswith("class") and (name in cases.SET_ASIDE) == left_out
    }


def trials(folder, left_out=False, labels=LABELS, draws=2):
    """Return, by name, a kind of trial and its case. A cut keeps at most two thirds of the samples."""
    found = {}
    for name, case in real_cases(folder, left_out).items():
        found[name] = case.kind, case
        for count in labels:
            if case.kind != "shift" and 1.3 * count <= case.replicates.max() + 1:
                for seed in range(draws):
                    found[f"{name} {count} {seed}"] = f"{count} labels", case.with_samples(count, seed)
    return found


def simulated_trials(seeds):
    """As ``trials``. Each family is a kind of its own."""
    found = {}
    for name in simulations.FAMILIES:
        for rows in (MANY_ROWS,) if name == "varied" else SIMULATED_ROWS:
            for seed in seeds:
                found[f"{name} {rows} {seed}"] = name, simulations.simulate(name, rows, seed)
    return found


def peers(case):
    """The better peer's error, and the error, interval score and CPU seconds of PLS."""
    began = time.process_time()
    pls = case.pls()
    seconds = time.process_time() - began
    return {
        "peer error": case.peer_error(),
        "PLS error": case.error(pls.mean),
        "PLS score": case.interval_score(pls.mean - 1.96 * pls.rmsecv, pls.mean + 1.96 * pls.rmsecv),
        "PLS seconds": seconds,
    }


def measure(case):
    """The default regressor's figures on the test rows."""
    began = time.process_time()
    regressor = case.fit()
    seconds = time.process_time() - began
    found = regressor.assess(case.new_spectra)
    error = case.error(found.mean)
    return {
        "error": error,
        "score": case.interval_score(found.low, found.high),
        "coverage": case.coverage(found.low, found.high),
        "width / RMSE": cases.geometric_mean((found.high - found.low).mean(0)) / error**0.5,
        "99% cover": case.coverage(*regressor.predict_interval(case.new_spectra, 0.99)),
        "flagged": found.diagnosis["outlier"].mean(),
        "named": float(regressor.cross_validation_["suspect"].sum()),
        "seconds": seconds,
    }


def against_peers(own, out, name="default"):
    """Return a line for each of these trials. The results are kept in out, under this name."""
    theirs = reporting.gather(out / "peers", {key: (peers, case) for key, (_, case) in own.items()})
    table = reporting.gather(out / name, {key: (measure, case) for key, (_, case) in own.items()})
    table.insert(1, "kind", [kind for kind, _ in own.values()])
    table.insert(2, "ratio", table["error"] / theirs["peer error"])
    table.insert(3, "ratio to PLS", table.pop("error") / theirs["PLS error"])
    table["score ratio"] = table.pop("score") / theirs["PLS score"]
    table["time ratio"] = table.pop("seconds") / theirs["PLS seconds"]
    return table


def by_kind(table):
    """Ratios and widths get geometric means. ``worst`` is the largest ratio."""
    geometric = ("ratio", "ratio to PLS", "width / RMSE", "score ratio", "time ratio")
    how = {name: cases.geometric_mean if name in geometric else "mean" for name in table.columns[2:]}
    groups = table.groupby("kind")
    return groups.agg(how).assign(worst=groups["ratio"].max(), trials=groups.size()).reset_index()


def main():
    parser = reporting.resumable_parser(__doc__, "evidence")
    parser.add_argument("--sets", choices=["development", "left-out"], default="left-out")
    parser.add_argument("--draws", type=int, default=3, help="of each cut")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    left_out = arguments.sets == "left-out"
    seeds = range(100, 103) if left_out else range(2)
    own = trials(arguments.data, left_out, draws=arguments.draws) | simulated_trials(seeds)
    table = against_peers(own, arguments.out)
    print(reporting.markdown(table), reporting.markdown(by_kind(table)), sep="\n\n")


if __name__ == "__main__":
    main()
