"""Switch off each rule of the calibration in turn, on the development sets.

    python tests/benchmarks/ablation.py --data FOLDER [--rules NAME ...]

Each figure is that without the rule over that with it, so a rule earns its place by a ratio above 1, or by
coverage that falls without it. Each result is kept under --out, so an interrupted run goes on.
"""

import hashlib
import warnings
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import cases
import evidence
import numpy as np
import pandas as pd
import reporting
import simulations

from pyro_wsgplvm.calibration import (
    errors,
    latent_models,
    linear,
    mixtures,
    pipeline,
    regression,
    screening,
    weighting,
)
from pyro_wsgplvm.calibration import whitenings as filters
from pyro_wsgplvm.estimators import candidates

setting = partial(partial, patch.object)


def preprocessings_without(is_unwanted):
    everything = regression._preprocessings
    return setting(
        regression,
        "_preprocessings",
        lambda *given: (own for own in everything(*given) if not is_unwanted(own)),
    )


def error_model_without(term):
    fit = errors.fit_error_model

    def without(misses, q, disagreement, groups):
        terms = {"q": q, "disagreement": disagreement}
        return replace(
            fit(misses, groups=groups, **terms | {term: np.zeros_like(q)}),
            **{term.replace("q", "weighted_q"): np.zeros(q.shape[1])},
        )

    return setting(errors, "fit_error_model", without)


def range_without_widening():
    calibrated = errors.calibrated_range
    return setting(errors, "calibrated_range", lambda *given: replace(calibrated(*given), widening=0.0))


def without_regression(calibrate):
    return lambda *given, **options: calibrate(*given, **options | {"regression": False})


def always_with_latents(own, sizes, choose=candidates.choose_specs):
    return choose(SimpleNamespace(sound=own.sound, latents_may_pay=True), sizes)


RULES = {
    "GP regression": setting(pipeline.Pipeline, "calibrate", without_regression(pipeline.Pipeline.calibrate)),
    "model with latents": setting(candidates, "MIXTURE_SPECS", ()),
    "latents only where signals vary": setting(candidates, "choose_specs", always_with_latents),
    "plain model if noise limits": setting(pipeline.Pipeline, "_is_noise_limited", False),
    "derivatives": setting(filters, "DERIVATIVES", filters.DERIVATIVES[:1]),
    "sharp second derivative": setting(filters, "DERIVATIVES", filters.DERIVATIVES[:-1]),
    "noise level of each channel": setting(
        filters, "_noise_levels", lambda own: np.ones(own.spectra.shape[1])
    ),
    "cautious ridge": setting(linear, "CAUTIOUS_STEPS", 0),
    "three covariances for latents": setting(latent_models, "WHITENINGS", 1),
    "unit length": preprocessings_without(lambda own: own.normalised),
    "channel weights": preprocessings_without(
        lambda own: own.channel_weights is not None and np.ptp(own.channel_weights) > 0
    ),
    "ranges": setting(regression, "RANGES", ()),
    "damped components": setting(regression, "DAMPED_COMPONENTS", (0,)),
    "evidence in the losses": setting(weighting, "EVIDENCE_PART", 0),
    "losses pooled over targets": setting(weighting, "POOLED_PART", 0),
    "discount by Q": setting(mixtures, "WEIGHTING", replace(weighting.WEIGHTING, q_threshold=1e100)),
    "correction for the choices": setting(pipeline, "OPTIMISM_SAMPLES", 0),
    "variance grows with Q": error_model_without("q"),
    "variance grows with disagreement": error_model_without("disagreement"),
    "errors' own quantile": setting(errors, "QUANTILE_GROUPS", np.inf),
    "wider outside the range": range_without_widening(),
    "wider past the limit of Q": setting(mixtures, "BEYOND_Q_LIMIT", 0),
}
# These are also tried on training rows that were spoiled.
SCREENING_RULES = {
    "junk spectra left out": setting(screening, "JUNK_Q", np.inf),
    "odd spectra weighed down": setting(screening, "ORDINARY_Q", np.inf),
    "wrong values left out": setting(screening, "LEAST_T", np.inf),
    "higher limit for few samples": setting(screening, "ENOUGH_GROUPS", 0),
    "slight errors spared": setting(screening, "SLIGHT_ERROR", 0),
}


def spoiled_trials(folder):
    """Each whole set with two rows' values swapped, and with one spectrum replaced by noise."""
    found = {}
    for name, case in evidence.real_cases(folder, left_out=False).items():
        if case.kind != "shift":
            for fault, spoiled in case.spoiled().items():
                found[f"{name} {fault}"] = "bad rows", spoiled
    return found


def remembering(fit):
    """Few rules change a Pyro model's fit, so each is made once."""
    fits = {}

    def remembered(training, spec, max_steps):
        key = hashlib.sha256(training.spectra.tobytes() + training.weights.tobytes()).digest(), spec
        if key not in fits:
            fits[key] = fit(training, spec, max_steps)
        return fits[key]

    return remembered


def compare(without, default):
    """One line of the table, from the trials' figures without a rule and with it."""
    whole = {"first": "whole", "mixture": "whole", "analyte": "whole"}
    kinds = without["kind"].replace(
        whole | dict.fromkeys(simulations.FAMILIES, "simulated") | {"varied": "400 rows"}
    )
    line = (without["error"] / default["error"]).groupby(kinds).agg(cases.geometric_mean).to_dict()
    real = kinds.isin(["whole", "12 labels"])
    for name, rows in (("", real), (", shifts", kinds == "shift")):
        line["score" + name] = cases.geometric_mean((without["score"] / default["score"])[rows])
        line["coverage" + name] = round(100 * (without["coverage"] - default["coverage"])[rows].mean(), 1)
    many = kinds == "400 rows"
    line["99% cover, 400 rows"] = round(100 * (without["99% cover"] - default["99% cover"])[many].mean(), 1)
    line["clean rows named"] = (without["named"] - default["named"])[kinds != "bad rows"].sum()
    return line


def main():
    parser = reporting.resumable_parser(__doc__, "ablation")
    parser.add_argument("--rules", nargs="+", default=[*RULES, *SCREENING_RULES], help="by default all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    clean = evidence.trials(arguments.data, labels=(12,), draws=3) | evidence.simulated_trials(range(3))
    spoiled = spoiled_trials(arguments.data)

    def run(name, trials):
        tasks = {key: (evidence.measure, case) for key, (_, case) in trials.items()}
        return reporting.gather(arguments.out / name, tasks).assign(
            kind=[kind for kind, _ in trials.values()]
        )

    lines = []
    with patch.object(candidates, "_fit", remembering(candidates._fit)):
        for name in arguments.rules:
            trials = clean | spoiled if name in SCREENING_RULES else clean
            default = run("default", trials)
            with (RULES | SCREENING_RULES)[name]():
                lines.append({"rule": name} | compare(run(name, trials), default))
    print(reporting.markdown(pd.DataFrame(lines)))


if __name__ == "__main__":
    main()
