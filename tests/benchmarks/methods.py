"""Every compared method, as a function from a data set and a split to predictions for the test rows."""

from functools import partial

import numpy as np
import pyro.distributions as dist
import torch

import pyro_wsgplvm as ws
from pyro_wsgplvm import baselines

# Latents, latent inducing points and wavelength inducing points, from Odgers et al.
PAPER_SIZES = {"toy": (5, 8, 16), "wulfert": (2, 6, 28), "oil_flow": (5, 50, None), "rock": (5, 16, 20)}
CLASS_SETS = ("rock",)


def paper_model(name, data, test, *, smooth=True, latents=True):
    latent_dim, latent_points, wavelength_points = PAPER_SIZES[name]
    options = (
        {"latent_dim": latent_dim, "num_latent_inducing": latent_points} if latents else {"latent_dim": 0}
    )
    if smooth and wavelength_points:
        options |= {"wavelengths": data.wavelengths, "num_wavelength_inducing": wavelength_points}
    if name in CLASS_SETS:
        options["weight_prior"] = dist.OneHotCategorical(torch.ones(len(data.components)))
    return ws.WSGPLVM(data.spectra, data.hidden_weights(test), **options)


def _transductive(name, data, train, test, restarts, *, procedure="staged", **form):
    """As in the paper, the test spectra are in the fit, with their weights hidden."""
    model = paper_model(name, data, np.setdiff1d(np.arange(len(data.spectra)), train), **form)
    posterior = ws.fit(model, restarts=restarts, procedure=procedure, progress=False)
    low, high = posterior.weights_interval()
    found = {"mean": posterior.weights, "std": posterior.weights_std, "low": low, "high": high}
    return {key: values[test] for key, values in found.items()}, posterior


def _inductive(regressor, classifier, name, data, train, test, restarts):
    spectra, new = data.spectra[train], data.spectra[test]
    if name in CLASS_SETS:
        estimator = classifier(data).fit(spectra, data.weights[train].argmax(1))
        return {"mean": estimator.predict_proba(new)}, estimator
    estimator = regressor(data).fit(spectra, data.weights[train])
    (mean, std), (low, high) = estimator.predict(new, return_std=True), estimator.predict_interval(new)
    return {"mean": mean, "std": std, "low": low, "high": high}, estimator


def _pair(regressor, classifier, *, wavelengths=False, **options):
    def make(kind, data):
        return kind(**options, **({"wavelengths": data.wavelengths} if wavelengths else {}))

    return partial(_inductive, partial(make, regressor), partial(make, classifier))


def methods_for(name):
    """By key: the method's title, and its function of (name, data, train, test, restarts)."""
    default = _pair(ws.WSGPLVMRegressor, ws.WSGPLVMClassifier, wavelengths=True, random_state=0)
    methods = {"default": ("Default estimator", default)}
    if name in PAPER_SIZES:
        paper, smooth = partial(_transductive, procedure="paper"), PAPER_SIZES[name][2] is not None
        methods["staged"] = ("`fit`, paper's sizes", _transductive)
        if smooth:
            methods["paper"] = ("WS-GPLVM, paper's procedure", paper)
        methods["paper_ind"] = ("WS-GPLVM-ind, paper's procedure", partial(paper, smooth=False))
        if smooth:
            methods["cls_gp"] = ("CLS-GP", partial(_transductive, latents=False))
        methods["cls"] = ("CLS", partial(_transductive, latents=False, smooth=False))
    else:
        methods["cls_gp"] = ("CLS-GP", _pair(baselines.CLS, baselines.CLSClassifier, wavelengths=True))
        methods["cls"] = ("CLS", _pair(baselines.CLS, baselines.CLSClassifier))
    methods["ilmc"] = ("ILMC", _pair(baselines.ILMCRegressor, baselines.ILMCClassifier))
    methods["pls"] = ("PLS-DA" if name in CLASS_SETS else "PLS", _pair(baselines.PLS, baselines.PLSDA))
    if name not in CLASS_SETS:
        methods["gp"] = ("GP regression", _pair(baselines.GPRegression, None))
    return methods
