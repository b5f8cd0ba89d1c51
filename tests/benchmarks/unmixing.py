"""Unmixing without labels, beside the variants of N-FINDR and pyMCR that are best in hindsight.

    python tests/benchmarks/unmixing.py [--data FOLDER] [--set-aside] [--seeds 3] [--ablate] [--out FOLDER]

The error is the fractions' RMSE, after matching the components, and `guess` is that of their true mean.
Without --data, only the scenes that need no file are run.
It needs `pip install pymcr`, and goes on from where it was stopped.
"""

import time
import warnings
from unittest.mock import patch

import numpy as np
import reporting
import unmixing_peers as peers
import unmixing_sets as sets
from scipy.stats import gmean

import pyro_wsgplvm as ws

ABLATIONS = {
    "without the Pyro model's move": ("estimators.separation.LARGEST_MOVE", 0),
    "without the axes for changes of shape": ("model.start.blind.SHAPE_AXES", 0),
    "with brightness fixed": ("model.start.blind_subspace.brightness_varies", lambda *_: False),
    "with brightness free": ("model.start.blind_subspace.brightness_varies", lambda *_: True),
}


def ours(make, *arguments):
    spectra, truth, signals = make(*arguments)
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        unmixer = ws.WSGPLVMUnmixer(truth.shape[1], random_state=0).fit(spectra)
    fractions = unmixer.transform(spectra)
    seconds = time.process_time() - start
    order = peers.matched(fractions, truth)
    low, high = (end[:, order] for end in unmixer.transform_interval(spectra))
    line = {
        "ours": peers.error(fractions, truth),
        "guess": float(np.sqrt(truth.var(0).mean())),
        "inside": np.mean((low - 1e-9 <= truth) & (truth <= high + 1e-9)),
        "width": np.mean(high - low),
        "warned": float(any(issubclass(each.category, UserWarning) for each in caught)),
        "free": float(unmixer.free_brightness_),
        "count right": float(unmixer.suggested_components_ == truth.shape[1]),
        "seconds": seconds,
    }
    if signals is not None:
        mean, variance = (part[order] for part in unmixer.pure_signals())
        # No data show how large the signals are together, if each spectrum has a factor of its own.
        size = (mean * signals).sum() / np.square(signals).sum() if unmixer.free_brightness_ else 1
        line["signals inside"] = np.mean(np.abs(mean - size * signals) <= 1.96 * np.sqrt(variance))
    return line


def theirs(make, *arguments):
    spectra, truth, _ = make(*arguments)
    families = {"N-FINDR": peers.n_findr_variants, "pyMCR": peers.mcr_variants}
    return {
        f"{family}: {name}": peers.error(fractions, truth)
        for family, variants in families.items()
        for name, fractions in variants(spectra, truth.shape[1]).items()
    }


def by_set(out, method, cases):
    """Return the means over the seeds, with a line for each set."""
    lines = reporting.gather(out / method.__name__, {name: (method, *case) for name, case in cases.items()})
    return lines.groupby(lines.pop("case").str.split("#").str[0].rename("set"), sort=False).mean()


def main():
    parser = reporting.resumable_parser(__doc__, "unmixing")
    parser.add_argument("--set-aside", action="store_true", help="the sets that did not inform the defaults")
    parser.add_argument("--seeds", type=int, default=3, help="of each simulated scene")
    parser.add_argument("--ablate", action="store_true", help="also take out one part at a time")
    options = parser.parse_args()
    real = sets.REAL if options.data and not options.set_aside else {}
    simulated = sets.SET_ASIDE if options.set_aside else sets.SIMULATED
    cases = {name: (make, options.data) for name, make in real.items()}
    first = sets.FRESH_SEED if options.set_aside else 0
    seeds = range(first, first + options.seeds)
    for name, make in simulated.items():
        if options.data or not name.startswith("rocks"):
            cases |= {f"{name}#{seed}": (make, seed, options.data) for seed in seeds}

    table = by_set(options.out, ours, cases)
    variants = by_set(options.out, theirs, cases)
    for place, family in enumerate(("N-FINDR", "pyMCR"), 1):
        table.insert(place, family, variants.filter(like=family).min(axis=1))
    table.insert(3, "ratio", table["ours"] / variants.min(axis=1))
    print(reporting.markdown(table.reset_index()))
    for kind, names in (("real", real), ("simulated", simulated)):
        ratios = table["ratio"][table.index.isin(list(names))]
        if len(ratios):
            print(f"Geometric mean of the ratio on {len(ratios)} {kind} sets: {gmean(ratios):.2f}")
    for name, (target, value) in ABLATIONS.items() if options.ablate else ():
        with patch(f"pyro_wsgplvm.{target}", value):
            ratios = by_set(options.out / name, ours, cases)["ours"] / table["ours"]
        print(f"The error {name}: {gmean(ratios):.2f} times, from {ratios.min():.2f} to {ratios.max():.2f}")


if __name__ == "__main__":
    main()
