"""Choosing samples, figures of merit, control charts and updates, on the suite and in simulation.

    python tests/benchmarks/life_cycle.py selection --data DIR [--linear]

The parts are selection, selection-time, expected, detection, drift and update. --linear fits without latents,
which is several times quicker.
"""

import time
import warnings
from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import reporting
from scipy.spatial.distance import cdist

import pyro_wsgplvm as ws
from pyro_wsgplvm.cli.baseline import MOST_FACTORS
from pyro_wsgplvm.cli.cross_validation import PLS_FOLDS
from pyro_wsgplvm.folds import replicate_groups
from pyro_wsgplvm.report import control
from pyro_wsgplvm.report.estimates import estimate

LABELS = 12
POOLS = 3
RANDOM_DRAWS = 4  # from each pool


def fitted(spectra, values, groups, linear):
    model = ws.WSGPLVMRegressor(latent_dims=[0] if linear else None, random_state=0)
    return model.fit(spectra, values, groups)


def kennard_stone(spectra, count):
    distances = cdist(spectra, spectra)
    chosen = list(np.unravel_index(distances.argmax(), distances.shape))
    while len(chosen) < count:
        chosen.append(distances[chosen].min(0).argmax())
    return chosen


def selection(case, linear):
    """The test error with twelve chosen labels over that with random ones, as geometric means over pools."""
    errors = {"select_samples": [], "Kennard-Stone": [], "random": []}
    for seed in range(POOLS):
        pool = case.with_samples(round(0.85 * (case.replicates.max() + 1)), seed)
        rng = np.random.default_rng(seed)
        choices = [("random", rng.permutation(len(pool.spectra))[:LABELS]) for _ in range(RANDOM_DRAWS)]
        choices.append(("select_samples", ws.select_samples(pool.spectra, LABELS)))
        choices.append(("Kennard-Stone", kennard_stone(pool.spectra, LABELS)))
        for name, rows in choices:
            model = fitted(pool.spectra[rows], pool.values[rows], None, linear)
            errors[name].append(case.error(model.predict(case.new_spectra)))
    random = cases.geometric_mean(errors.pop("random"))
    return {name: cases.geometric_mean(own) / random for name, own in errors.items()}


def bands(amounts, rng, channels=100, growing=0.0):
    """Linear mixtures of overlapping bands, with white noise that may grow with the first amount."""
    centres = np.linspace(0.3, 0.7, amounts.shape[1])[:, None]
    signals = np.exp(-0.5 * ((np.linspace(0, 1, channels) - centres) / 0.1) ** 2)
    noise = 0.02 * (1 + growing * amounts[:, :1])
    return amounts @ signals + noise * rng.standard_normal((len(amounts), channels))


def selection_time(channels, count):
    rng = np.random.default_rng(0)
    spectra = bands(rng.random((10_000, 8)), rng, channels)
    start = time.process_time()
    ws.select_samples(spectra, count)
    return {"seconds": time.process_time() - start}


def expected(case, linear):
    """What a report would say beside what the test rows show, as geometric means over the targets."""
    model = fitted(case.spectra, case.values, case.groups, linear)
    figures = model.figures_of_merit()
    on_test = np.sqrt(case.error(model.predict(case.new_spectra)))
    of_pls = []
    for known, new in zip(case.values.T, case.new_values.T, strict=True):
        pls = ws.baselines.PLS(max_components=MOST_FACTORS, num_folds=PLS_FOLDS, derivatives=(0, 1, 2))
        pls.fit(case.spectra, known, case.replicates)
        of_pls.append(
            [np.mean((pls.held_out_[:, 0] - known) ** 2), np.mean((pls.predict(case.new_spectra) - new) ** 2)]
        )
    pls_held_out, pls_on_test = np.exp(np.log(of_pls).mean(0) / 2)
    errors = model.cross_validation_.filter(like="_predicted").to_numpy() - case.values
    return {
        "RMSECV / RMSEP": cases.geometric_mean(figures["RMSECV"]) / on_test,
        "expected / RMSEP": cases.geometric_mean(figures["expected_RMSEP"]) / on_test,
        "over PLS, reported": np.sqrt(cases.geometric_mean((errors**2).mean(0))) / pls_held_out,
        "over PLS, on test": on_test / pls_on_test,
    }


def detection(rows, growing, linear):
    """How often blanks pass the decision limit, and samples at the detection limit do not."""
    rates = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        amounts = rng.random((rows, 3))
        amounts[:, 0] **= 2
        model = fitted(bands(amounts, rng, 40, growing), amounts[:, 0], None, linear)
        merit = model.figures_of_merit().iloc[0]
        new = rng.random((2, 400, 3))
        new[:, :, 0] = [[0], [merit["LOD"]]]
        blank, least = (model.predict(bands(own, rng, 40, growing)) > merit["decision_limit"] for own in new)
        rates.append([blank.mean(), 1 - least.mean()])
    return dict(zip(("false positives", "false negatives"), np.mean(rates, 0), strict=True))


def drift(case, linear):
    """Over random orders of the test samples: how often each chart alarms, and after how many samples."""
    model = fitted(case.spectra, case.values, case.groups, linear)
    estimates = estimate(model, pd.DataFrame(case.new_spectra), None)
    truth = pd.DataFrame(case.new_values)
    samples = replicate_groups(case.new_values)
    rng = np.random.default_rng(0)
    first = {"spectra": [], "all": []}
    for _ in range(50):
        times = pd.Series(rng.permutation(samples.max() + 1)[samples])
        charts = control.charts(estimates, truth, times, samples)
        alarms = [np.inf if own.drift is None else times[own.drift.alarm] + 1 for own in charts]
        first["spectra"].append(min(alarms[:2]))
        first["all"].append(min(alarms))
    line = {"kind": case.kind, "samples": int(samples.max() + 1)}
    for name, delays in first.items():
        line[f"alarms, {name}"] = np.isfinite(delays).mean()
        line[f"delay, {name}"] = np.median(delays) if np.isfinite(np.median(delays)) else np.nan
    return line


def update(case, linear):
    """The test error of a model of half the samples, before and after an update, over that of a whole fit."""
    old = case.replicates % 2 == 0
    groups = case.replicates
    first = fitted(case.spectra[old], case.values[old], groups[old], linear)
    newer = first.update(case.spectra[~old], case.values[~old], groups[~old])
    whole = case.error(fitted(case.spectra, case.values, groups, linear).predict(case.new_spectra))
    models = {"before": first, "updated": newer}
    return {name: case.error(model.predict(case.new_spectra)) / whole for name, model in models.items()}


def tasks_of(part, folder, linear):
    if part == "selection-time":
        sizes = [(200, 12), (1000, 12), (1000, 50), (1000, 100), (1000, 1000)]
        return {f"{count} of 10000 by {width}": (selection_time, width, count) for width, count in sizes}
    if part == "detection":
        designs = [(rows, growing) for rows in (20, 60) for growing in (0, 5)]
        return {
            f"{rows} rows, growth {growing}": (detection, rows, growing, linear) for rows, growing in designs
        }
    real = {name: case for name, case in cases.suite(folder).items() if not case.kind.startswith("class")}
    if part == "drift":
        return {name: (drift, case, linear) for name, case in real.items()}
    real = {name: case for name, case in real.items() if case.kind != "shift"}
    real |= {name: cases.first_set(name, folder) for name in ("tecator", "wang")}
    if part == "expected":
        return {name: (expected, case, linear) for name, case in real.items()}
    # Batches are not samples, and a choice needs more of those than it takes.
    real = {name: replace(case, groups=None) for name, case in real.items()}
    work = {"selection": selection, "update": update}[part]
    return {
        name: (work, case, linear) for name, case in real.items() if case.replicates.max() >= 1.5 * LABELS
    }


def main():
    parser = reporting.resumable_parser(__doc__, "life_cycle")
    parser.add_argument(
        "part", choices=["selection", "selection-time", "expected", "detection", "drift", "update"]
    )
    parser.add_argument("--linear", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    out = given.out / (given.part + "-linear" * given.linear)
    table = reporting.gather(out, tasks_of(given.part, given.data, given.linear))
    if given.part in ("selection", "expected", "update"):
        table.loc[len(table)] = ["geometric mean", *table.iloc[:, 1:].apply(cases.geometric_mean)]
    print(reporting.markdown(table))


if __name__ == "__main__":
    main()
