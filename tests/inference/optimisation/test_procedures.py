"""What each schedule achieves."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from small_fits import GRID, fractions, hide, mix, rmse, shifts

import pyro_wsgplvm as ws
from pyro_wsgplvm.inference.optimisation.objective import bound_of
from pyro_wsgplvm.inference.optimisation.procedures import fit_labelled_rows, labelled_only
from pyro_wsgplvm.inference.optimisation.run import Run
from pyro_wsgplvm.model.handlers.effects import isolated

TRUTH = fractions()
SPECTRA = mix(TRUTH, shifts())
LABELLED = torch.arange(20)


def start(spectra=SPECTRA, latent_dim=1, **options):
    sizes = {"num_latent_inducing": 4} if latent_dim else {}
    return ws.WSGPLVMGuide(ws.WSGPLVM(spectra, hide(TRUTH, 20), latent_dim=latent_dim, **sizes, **options))


def fitted(guide, schedule=labelled_only, max_steps=30):
    with isolated():
        schedule(Run(guide, max_steps, 1e-6), 0, LABELLED)
    return guide


@pytest.fixture(scope="module")
def independent():
    return fitted(start())


def test_labelled_only_finds_the_noise_and_places_the_other_rows(independent):
    posterior = ws.Posterior(independent.model, independent)
    assert posterior.noise == pytest.approx(0.01, rel=0.3)
    assert rmse(posterior.weights[20:], TRUTH[20:]) < 0.025


def test_the_other_rows_do_not_act_back_on_the_fit(independent):
    spoiled = SPECTRA.copy()
    spoiled[20:] *= 2
    assert bound_of(fitted(start(spoiled)), LABELLED) == pytest.approx(bound_of(independent, LABELLED), abs=1)


def test_smoothness_raises_the_bound_and_leaves_the_latents_as_independent_channels_found_them(independent):
    smooth = fitted(start(wavelengths=GRID), fit_labelled_rows)
    torch.testing.assert_close(smooth.families["h"].loc, independent.families["h"].loc)
    assert bound_of(smooth, LABELLED) > bound_of(independent, LABELLED) + 10


@pytest.mark.slow
def test_a_sampled_noise_gets_the_spread_that_its_residuals_allow():
    guide = fitted(start(mix(TRUTH), 0, noise_prior=dist.LogNormal(np.log(0.01), 1.0)), max_steps=300)
    degrees_of_freedom = (20 - 3) * len(GRID)
    spread = guide.extras.log_scales[0].exp().item()
    assert spread == pytest.approx((2 * degrees_of_freedom) ** -0.5, rel=0.25)
