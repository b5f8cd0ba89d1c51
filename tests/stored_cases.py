"""A small fit of each kind, and the results that its stored file must give in every later release.

To add the files of a format version, run this with the release that writes that version:

    python tests/stored_cases.py tests/storage/version_3

Beside each model goes an .npz file of the new rows that it was asked about, and of its answers.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.gp import kernels
from small_fits import GRID, fractions, hide, mix, peaks, quick_fit, shifts

import pyro_wsgplvm as ws

ASKED = "asked: "
FITTED = slice(24)
NEW = slice(24, None)
FRACTIONS = fractions(30)
SHIFTS = shifts(30)
TEMPERATURES = 300 + 5 * SHIFTS[:, None]
AMOUNTS = FRACTIONS * np.linspace(0.5, 2, 30)[np.arange(30) * 7 % 30, None]
CLASSES = np.eye(3)[np.arange(30) % 3]
BINARY = fractions(30, components=2)
COMPONENTS = ["water", "fat", "protein"]
SMOOTH = {"wavelengths": GRID, "num_wavelength_inducing": 8}


def hierarchical_prior():
    centre = pyro.sample("centre", dist.Dirichlet(torch.ones(3)))
    strength = pyro.param("strength", torch.tensor(3.0), constraint=dist.constraints.positive)
    return dist.Dirichlet(strength * centre)


HANDWRITTEN = {
    name: {"weight_prior": hierarchical_prior}
    for name in ("posterior_hierarchical", "posterior_cut_hierarchy")
}


def with_gaps(spectra):
    return np.where(np.random.default_rng(2).random(spectra.shape) < 0.1, np.nan, spectra)


def fit_posterior(truth, gaps=False, procedure="staged", **options):
    spectra = mix(truth, SHIFTS)[FITTED]
    known = hide(truth[FITTED], 18)
    if gaps:
        spectra = with_gaps(spectra)
        known[18, 0] = truth[18, 0]
    model = ws.WSGPLVM(spectra, known, latent_dim=1, num_latent_inducing=4, **options)
    return quick_fit(model, restarts=2, procedure=procedure)


def fit_with_learned_inducing(truth):
    model, guide = fit_posterior(truth, **SMOOTH).resume(collapsed=False)
    with torch.no_grad():
        guide.inducing.mixing += 0.1
    return ws.Posterior(model, guide)


def fit_regressor(truth, unit=1.0, partly_known=False, conditions=None, **options):
    spectra = mix(truth, SHIFTS)[FITTED]
    values = pd.DataFrame(unit * truth[FITTED], columns=COMPONENTS[: truth.shape[1]])
    if partly_known:
        spectra = with_gaps(spectra)
        spectra[:, 5] = np.nan
        values.iloc[20:23, 1:] = np.nan
        values.iloc[23] = np.nan
    regressor = ws.WSGPLVMRegressor(max_steps=30, random_state=0, **options)
    regressor.fit(spectra, values, conditions=conditions)
    regressor.notes_["unit"] = "nm"
    return regressor


def fit_with_replicates(truth):
    groups = np.minimum(np.arange(24), 18)
    regressor = ws.WSGPLVMRegressor(max_steps=30, random_state=0)
    return regressor.fit(mix(truth[groups], SHIFTS[FITTED]), hide(truth[groups], 18), groups)


def fit_vector_regressor(truth):
    regressor = ws.WSGPLVMRegressor(latent_dims=[1], max_steps=30, random_state=0)
    return regressor.fit(mix(truth, SHIFTS)[FITTED], truth[FITTED, 0])


def fit_classifier(truth):
    # Noisy spectra keep the probabilities away from 0 and 1.
    spectra = mix(truth, SHIFTS, noise=0.4)[FITTED]
    labels = np.array(COMPONENTS)[truth[FITTED].argmax(1)]
    classifier = ws.WSGPLVMClassifier(wavelengths=GRID, latent_dims=[0, 1], max_steps=30, random_state=0)
    return classifier.fit(spectra, labels, conditions=TEMPERATURES[FITTED])


# By name: the true weights of all rows, and a function that fits the first of them.
CASES = {
    "posterior_smooth": (FRACTIONS, lambda r: fit_posterior(r, **SMOOTH)),
    "posterior_independent": (FRACTIONS, lambda r: fit_posterior(r, static=True)),
    "posterior_classes": (
        CLASSES,
        lambda r: fit_posterior(r, weight_prior=dist.OneHotCategorical(torch.ones(3))),
    ),
    "posterior_amounts": (AMOUNTS, lambda r: fit_posterior(r, weight_prior=dist.Gamma(1.0, 2.0))),
    "posterior_conditions": (
        FRACTIONS,
        lambda r: fit_posterior(r, conditions=hide(TEMPERATURES[FITTED], 21)),
    ),
    "posterior_gaps": (FRACTIONS, lambda r: fit_posterior(r, gaps=True, **SMOOTH)),
    "posterior_hierarchical": (
        FRACTIONS,
        lambda r: fit_posterior(r, weight_prior=hierarchical_prior, noise_prior=dist.LogNormal(-4.0, 1.0)),
    ),
    "posterior_kernels": (
        FRACTIONS,
        lambda r: fit_posterior(
            r,
            latent_kernel=kernels.Matern52(1),
            wavelength_kernel=[kernels.RBF(1), kernels.Matern32(1), kernels.RationalQuadratic(1)],
            **SMOOTH,
        ),
    ),
    "posterior_learned_inducing": (FRACTIONS, fit_with_learned_inducing),
    "regressor_fractions": (FRACTIONS, lambda r: fit_regressor(r, 100.0, wavelengths=GRID, latent_dims=[1])),
    "regressor_binary": (
        BINARY,
        lambda r: fit_regressor(r, wavelengths=GRID, wavelength_range=(0.05, None), snv=True),
    ),
    "regressor_amounts": (AMOUNTS, lambda r: fit_regressor(r, latent_dims=[0, 1])),
    "regressor_conditions": (
        FRACTIONS,
        lambda r: fit_regressor(r, conditions=TEMPERATURES[FITTED], latent_dims=[1]),
    ),
    "regressor_gaps": (FRACTIONS, lambda r: fit_regressor(r, partly_known=True, latent_dims=[1])),
    "regressor_vector": (BINARY, fit_vector_regressor),
    "classifier_conditions": (CLASSES, fit_classifier),
}
# Version 2 can hold these too. Its folder has them, and a classifier.
UNEVEN = dist.Dirichlet(torch.tensor([1.0, 1.5, 2.0]))  # processors break the ties of an even one differently
CASES_2 = {
    "posterior_calibrated": (
        FRACTIONS,
        lambda r: fit_posterior(
            r, procedure="calibrated", weight_prior=UNEVEN, wavelengths=GRID, interactions=True
        ),
    ),
    "posterior_cut_hierarchy": (
        FRACTIONS,
        lambda r: fit_posterior(r, procedure="calibrated", weight_prior=hierarchical_prior),
    ),
    "posterior_laboratory": (
        FRACTIONS,
        lambda r: fit_posterior(r, weight_prior=UNEVEN, noise_scale=1 + GRID, weights_std=0.01, name="nir"),
    ),
    "regressor_adapted": (
        FRACTIONS,
        lambda r: fit_regressor(r, latent_dims=[0, 1]).adapt(mix(r, SHIFTS)[:5] + 0.02 * GRID, r[:5]),
    ),
    "regressor_library": (CLASSES, fit_regressor),
    "classifier_conditions": CASES["classifier_conditions"],
}

# Version 3 can hold these too.
LIBRARY = ws.SignalPrior(mean=2 * peaks(3, np.zeros(1))[0], std=0.05, nonnegative=True)
CASES_3 = {
    "posterior_calibrated": CASES_2["posterior_calibrated"],
    "posterior_signal_prior": (
        FRACTIONS,
        lambda r: fit_posterior(r, procedure="calibrated", weight_prior=UNEVEN, signal_prior=LIBRARY),
    ),
    "regressor_adapted": (
        FRACTIONS,
        lambda r: fit_regressor(r).adapt(mix(r, SHIFTS)[:5] + 0.02 * GRID, r[:5]),
    ),
    "regressor_replicates": (FRACTIONS, fit_with_replicates),
    "regressor_signal_prior": (
        FRACTIONS,
        lambda r: fit_regressor(r, latent_dims=[0, 1], signal_prior=LIBRARY),
    ),
    "classifier_conditions": (
        CLASSES,
        lambda r: fit_classifier(r).adapt(mix(r, SHIFTS, noise=0.4)[:4] + 0.1 * GRID),
    ),
    "unmixer_fractions": (
        FRACTIONS,
        lambda r: ws.WSGPLVMUnmixer(3, random_state=0).fit(mix(r, SHIFTS)[FITTED]),
    ),
}


def questions_for(name):
    """Six new rows: whole, with gaps, partly known, and with one spectrum that no model explains."""
    truth = (CASES | CASES_2 | CASES_3)[name][0]
    spectra = mix(truth, SHIFTS, noise=0.4 if name.startswith("classifier") else 0.01)[NEW]
    odd = spectra.copy()
    odd[0, 3] += 0.5
    partly_known = np.full_like(truth[NEW], np.nan)
    partly_known[::2, 0] = truth[NEW][::2, 0]
    return {
        "spectra": spectra,
        "gappy": with_gaps(spectra),
        "odd": odd,
        "partly known": (100 if name == "regressor_fractions" else 1) * partly_known,
        "conditions": hide(TEMPERATURES[NEW], 4),
    }


def posterior_answers(name, posterior, asked):
    fitted = ("elbo", "noise", "weights", "weights_std", "latents", "latents_std", "conditions", "relevance")
    answers = {attribute: getattr(posterior, attribute) for attribute in fitted}
    answers |= {f"parameter {key}": value for key, value in posterior.parameters.items()}
    answers["interval"] = posterior.weights_interval(0.9)
    answers["signals"] = posterior.pure_signals()
    answers["signals at a point"] = posterior.pure_signals([0.5])
    answers["reconstruction"] = posterior.reconstruct()
    answers["diagnosis"] = posterior.diagnose(100)[["residual", "restart_distance"]]
    predictions = {"new": posterior.predict(asked["spectra"]), "gappy": posterior.predict(asked["gappy"])}
    if not name.endswith("classes"):
        predictions["partly known"] = posterior.predict(asked["spectra"], asked["partly known"])
    if name.endswith("conditions"):
        predictions["logged"] = posterior.predict(asked["spectra"], conditions=asked["conditions"])
    for case, rows in predictions.items():
        for attribute in ("weights", "weights_std", "latents", "latents_std", "conditions", "residual"):
            answers[f"{case} {attribute}"] = getattr(rows, attribute)
    answers["new signals"] = predictions["new"].pure_signals()
    return answers


def regressor_answers(name, regressor, asked):
    answers = {
        "members": regressor.members_[["latent_dim", "tied", "smooth", "share"]],
        "new": regressor.predict(asked["spectra"], return_std=True),
        "gappy": regressor.predict(asked["gappy"], return_std=True),
        "odd": regressor.predict(asked["odd"], return_std=True),
        "interval": regressor.predict_interval(asked["spectra"], 0.9),
        "gappy interval": regressor.predict_interval(asked["gappy"], 0.8),
        "diagnosis": regressor.diagnose(asked["odd"])[
            ["q", "q_limit", "t2", "t2_limit", "extrapolation", "outlier"]
        ],
        "signals": regressor.pure_signals(),
        "members' bounds": [posterior.elbo for posterior in regressor.posteriors_],
    }
    if not name.endswith("vector"):
        known = asked["partly known"]
        answers["partly known"] = regressor.predict(asked["spectra"], weights=known, return_std=True)
    if name.endswith("conditions"):
        logged = asked["conditions"]
        answers["logged"] = regressor.predict(asked["spectra"], conditions=logged, return_std=True)
    return answers


def classifier_answers(_name, classifier, asked):
    return {
        "members": classifier.members_[["latent_dim", "tied", "smooth", "share"]],
        "new": classifier.predict_proba(asked["spectra"]),
        "gappy": classifier.predict_proba(asked["gappy"]),
        "logged": classifier.predict_proba(asked["spectra"], conditions=asked["conditions"]),
        "is fat": classifier.predict(asked["spectra"]) == "fat",
        "diagnosis": classifier.diagnose(asked["odd"])[["q", "q_limit", "t2", "t2_limit", "outlier"]],
    }


def unmixer_answers(_name, unmixer, asked):
    return {
        "new": unmixer.transform(asked["spectra"]),
        "gappy": unmixer.transform(asked["gappy"]),
        "interval": unmixer.transform_interval(asked["spectra"]),
        "signals": unmixer.pure_signals(),
        "diagnosis": unmixer.diagnose(asked["odd"]),
    }


def recorded(folder, name):
    """The new rows that a release was asked about, and its answers."""
    with np.load(folder / f"{name}.npz") as arrays:
        asked = {key.removeprefix(ASKED): arrays[key] for key in arrays if key.startswith(ASKED)}
        answers = {key: arrays[key] for key in arrays if not key.startswith(ASKED)}
    return asked, answers


def answers_of(name, fitted, asked):
    """Arrays of floats by name, from public methods alone."""
    ask = {
        "posterior": posterior_answers,
        "regressor": regressor_answers,
        "classifier": classifier_answers,
        "unmixer": unmixer_answers,
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The latents are predictable")
        answers = ask[name.split("_")[0]](name, fitted, asked)
    return {key: np.asarray(value, dtype=float) for key, value in answers.items()}


def write_all(folder):
    folder.mkdir(exist_ok=True)
    for name, (truth, fit) in CASES_3.items():
        with pyro.get_param_store().scope():
            fitted = fit(truth)
        fitted.save(folder / f"{name}.wsgplvm")
        asked = questions_for(name)
        answers = answers_of(name, fitted, asked)
        inputs = {ASKED + key: value for key, value in asked.items()}
        np.savez_compressed(folder / f"{name}.npz", **inputs, **answers)


if __name__ == "__main__":
    write_all(Path(sys.argv[1]))
