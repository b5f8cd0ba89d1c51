"""The default estimators on real cases, with bad rows, other instruments, replicates and libraries.

    python tests/benchmarks/suite.py --data FOLDER [--parts bad adapt replicates prior library classes]

The folder holds suite/, as cases.py describes, beside the README's sets. Each result is kept under --out,
so an interrupted run goes on where it stopped. evidence.py has the accuracy against tuned peers.
"""

import warnings
from dataclasses import replace

import cases
import numpy as np
import reporting
import simulations
import splits
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls
from sklearn.metrics import log_loss

import pyro_wsgplvm as ws
from pyro_wsgplvm.folds import replicate_groups

DRAWS = 10
FEW_LABELS = 8
TRANSFER_SAMPLES = 5


def unlabelled_replicates(case):
    """The error with eight labels and all the scans of two further samples, over that without the scans."""
    groups = case.replicates
    ratios = []
    coverages = []
    for seed in range(DRAWS):
        rng = np.random.default_rng(seed)
        samples = rng.permutation(groups.max() + 1)
        labelled = [rng.choice(np.flatnonzero(groups == sample)) for sample in samples[:FEW_LABELS]]
        rows = np.r_[labelled, np.flatnonzero(np.isin(groups, samples[FEW_LABELS : FEW_LABELS + 2]))]
        values = case.values[rows].astype(float)
        values[FEW_LABELS:] = np.nan
        plain, taught = (
            replace(case, spectra=case.spectra[rows], values=values, groups=own)
            .fit()
            .assess(case.new_spectra)
            for own in (None, groups[rows])
        )
        ratios.append(case.error(taught.mean) / case.error(plain.mean))
        coverages.append(case.coverage(taught.low, taught.high))
    return {"kind": "all", "ratio": cases.geometric_mean(ratios), "coverage": np.mean(coverages)}


def signal_prior(case):
    """Four mixtures that are much alike, with and without the ``case``'s pure spectra, spoiled by 3%."""
    pure = np.linalg.lstsq(case.values, case.spectra, rcond=None)[0]
    first_scans = np.unique(replicate_groups(case.new_values), return_index=True)[1]
    ratios = []
    coverages = []
    for seed in range(DRAWS):
        rng = np.random.default_rng(seed)
        distances = np.linalg.norm(case.new_values[first_scans] - rng.choice(case.new_values), axis=1)
        alike = first_scans[np.argsort(distances, kind="stable")[:4]]
        others = ~np.isin(replicate_groups(case.new_values), replicate_groups(case.new_values)[alike])
        errors = gaussian_filter1d(rng.standard_normal(pure.shape), pure.shape[1] / 30)
        library = pure + 0.03 * np.abs(pure).max(1, keepdims=True) * errors / errors.std()
        plain, informed = (
            ws.WSGPLVMRegressor(signal_prior=prior, random_state=0)
            .fit(case.new_spectra[alike], case.new_values[alike])
            .assess(case.new_spectra[others])
            for prior in (None, ws.SignalPrior(mean=library, std=0.03))
        )
        ratios.append(case.error(informed.mean, others) / case.error(plain.mean, others))
        coverages.append(case.coverage(informed.low, informed.high, others))
    return {"kind": "all", "ratio": cases.geometric_mean(ratios), "coverage": np.mean(coverages)}


def simulated_library():
    """Linear mixtures with white noise, and their pure spectra."""
    rng = np.random.default_rng(0)
    pure = simulations.pure_spectra(rng, 3)
    weights = rng.dirichlet(np.ones(3), 200)
    spectra = weights @ pure + 0.01 * rng.standard_normal((200, pure.shape[1]))
    return cases.Case("simulated", "all", pure, np.eye(3), spectra, weights, simulations.AXIS)


def bad_rows(case):
    """The error over the clean fit's, after swapping two random rows' labels or spoiling one spectrum."""
    clean, after_swap, after_junk = (
        case.error(own.fit().predict(case.new_spectra)) for own in (case, *case.spoiled().values())
    )
    return {"kind": "all", "swap ratio": after_swap / clean, "junk ratio": after_junk / clean}


def adaptation(case):
    """Five random test samples adapt the model and correct the bias of PLS. The others score both."""
    regressor = case.fit()
    pls = case.pls().mean
    groups = replicate_groups(case.new_values)
    results = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        chosen = rng.permutation(groups.max() + 1)[:TRANSFER_SAMPLES]
        rows = [rng.choice(np.flatnonzero(groups == group)) for group in chosen]
        others = ~np.isin(groups, chosen)
        corrected = case.possible(pls + (case.new_values - pls)[rows].mean(0))
        labelled = regressor.adapt(case.new_spectra[rows], case.new_values[rows]).assess(
            case.new_spectra[others]
        )
        unlabelled = regressor.adapt(case.new_spectra[rows]).assess(case.new_spectra[others])
        results.append(
            [
                case.error(labelled.mean, others) / case.error(corrected[others], others),
                case.error(unlabelled.mean, others)
                / case.error(regressor.predict(case.new_spectra[others]), others),
                case.coverage(labelled.low, labelled.high, others),
                case.coverage(unlabelled.low, unlabelled.high, others),
                labelled.diagnosis["outlier"].mean(),
            ]
        )
    results = np.array(results)
    return {
        "kind": "all",
        "ratio": cases.geometric_mean(results[:, 0]),
        "coverage": results[:, 2].mean(),
        "flagged": results[:, 4].mean(),
        "no values: ratio": cases.geometric_mean(results[:, 1]),
        "no values: coverage": results[:, 3].mean(),
    }


def libraries(folder, suite):
    """Yield cases whose training spectra are pure: real liquids, and scenes mixed from held-out rocks."""
    alcohols = suite["alcohols"]
    liquids = {name: splits.load(name, folder)[0] for name in ("wulfert", "wang")}
    sets = {name: (data.spectra, data.weights, data.wavelengths) for name, data in liquids.items()}
    values = np.vstack([alcohols.values, alcohols.new_values]) / 100
    sets["alcohols"] = np.vstack([alcohols.spectra, alcohols.new_spectra]), values, alcohols.wavelengths
    for name, (spectra, weights, wavelengths) in sets.items():
        pure = weights.max(1) > 0.999
        yield cases.Case(
            name, "all", spectra[pure], weights[pure], spectra[~pure], weights[~pure], wavelengths
        )

    rocks = splits.load("rock", folder)[0]
    spectra = rocks.spectra - rocks.spectra.min()  # as reflectances are, positive
    rng = np.random.default_rng(0)
    members = [rng.permutation(np.flatnonzero(column)) for column in rocks.weights.T]
    known = np.concatenate([rows[:6] for rows in members])
    weights = rng.dirichlet(np.full(len(members), 0.5), 500)
    scene = sum(
        share[:, None] * spectra[rng.choice(rows[6:], 500)]
        for share, rows in zip(weights.T, members, strict=True)
    )
    scene *= rng.lognormal(0, 0.3, (500, 1))
    yield cases.Case(
        "rock scene", "all", spectra[known], rocks.weights[known], scene, weights, rocks.wavelengths
    )


def library(case):
    found = case.fit().assess(case.new_spectra)
    means = np.linalg.lstsq(case.values, case.spectra, rcond=None)[0]
    amounts = np.array([nnls(means.T, spectrum)[0] for spectrum in case.new_spectra])
    ratio = case.error(found.mean) / case.error(amounts / amounts.sum(1, keepdims=True))
    return {"kind": "all", "ratio": ratio, "coverage": case.coverage(found.low, found.high)}


def classes(case):
    classifier = case.fit(ws.WSGPLVMClassifier)
    probabilities = classifier.predict_proba(case.new_spectra)
    return {
        "kind": "all",
        "accuracy": classifier.score(case.new_spectra, case.new_values),
        "log loss": log_loss(case.new_values, probabilities, labels=classifier.classes_),
    }


def tasks(folder, skipped):
    """By part, and then by name: a function and its arguments."""
    suite = {name: case for name, case in cases.suite(folder).items() if name not in skipped}
    first = [cases.first_set(name, folder) for name in cases.FIRST_SETS]
    of_kind = {
        kind: [c for c in suite.values() if c.kind == kind] for kind in ("mixture", "analyte", "shift")
    }
    mixtures = first + of_kind["mixture"]
    rescanned = [
        case for case in mixtures + of_kind["analyte"] if np.median(np.bincount(case.replicates)) > 1
    ]
    liquids = [simulated_library(), *(own for own in libraries(folder, suite) if own.name != "rock scene")]
    return {
        "bad": {case.name: (bad_rows, case) for case in mixtures + of_kind["analyte"]},
        "adapt": {case.name: (adaptation, case) for case in of_kind["shift"]},
        "replicates": {case.name: (unlabelled_replicates, case) for case in rescanned},
        "prior": {case.name: (signal_prior, case) for case in liquids},
        "library": {case.name: (library, case) for case in libraries(folder, suite)},
        "classes": {name: (classes, case) for name, case in suite.items() if case.kind.startswith("class")},
    }


def main():
    parser = reporting.resumable_parser(__doc__, "suite")
    parser.add_argument("--parts", nargs="+", help="by default all")
    parser.add_argument("--development", action="store_true", help="leave out the cases that are set aside")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for part, own in tasks(arguments.data, cases.SET_ASIDE if arguments.development else ()).items():
        if arguments.parts is None or part in arguments.parts:
            table = reporting.gather(arguments.out / part, own)
            how = {name: cases.geometric_mean if "ratio" in name else "mean" for name in table.columns[2:]}
            means = table.groupby("kind").agg(how).reset_index()
            overall = table.assign(kind="all").groupby("kind").agg(how).reset_index()
            print(
                f"\n### {part}\n", *map(reporting.markdown, (table, means, overall)), sep="\n\n", flush=True
            )


if __name__ == "__main__":
    main()
