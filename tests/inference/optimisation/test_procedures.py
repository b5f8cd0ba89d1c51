import numpy as np
import pyro.distributions as dist
import pytest
import torch
from small_fits import fractions, hide, mix, rmse, shifts

import pyro_wsgplvm as ws
from pyro_wsgplvm.inference.optimisation.objective import bound_of
from pyro_wsgplvm.inference.optimisation.procedures import labelled_only
from pyro_wsgplvm.inference.optimisation.run import Run
from pyro_wsgplvm.model.handlers.effects import isolated

TRUTH = fractions()
SPECTRA = mix(TRUTH, shifts())
LABELLED = torch.arange(20)


def fit_labelled(spectra, rows=LABELLED, max_steps=30, **options):
    model = ws.WSGPLVM(spectra, hide(TRUTH, 20), latent_dim=1, num_latent_inducing=4, **options)
    run = Run(ws.WSGPLVMGuide(model), max_steps, 1e-6)
    with isolated():
        labelled_only(run, 0, rows)
    return run


def test_labelled_only_fits_its_rows_and_places_the_others():
    run = fit_labelled(SPECTRA)
    assert {stage for stage, _, _ in run.history} == {"labelled rows"}
    assert bound_of(run.guide, LABELLED) == pytest.approx(run.history[-1][2])
    weights = ws.Posterior(run.guide.model, run.guide).weights
    assert rmse(weights[20:], TRUTH[20:]) < 0.025


def test_labelled_only_polishes_a_random_loss():
    run = fit_labelled(SPECTRA, max_steps=3, noise_prior=dist.LogNormal(np.log(0.01), 1.0))
    assert [stage for stage, _, _ in run.history][-3:] == ["polish"] * 3
