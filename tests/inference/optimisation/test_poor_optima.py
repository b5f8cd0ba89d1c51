"""A fit keeps its latents whatever the gaps, labels and units, and says so when it has not converged."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from small_fits import fractions, hide, mix, quick_fit, rmse, shifts

import pyro_wsgplvm as ws
from pyro_wsgplvm.inference.optimisation.objective import bound_of
from pyro_wsgplvm.inference.optimisation.run import Run
from pyro_wsgplvm.model.handlers.effects import isolated

TRUTH = fractions(components=2)
SPECTRA = mix(TRUTH, shifts())
KNOWN = hide(TRUTH, 20)
NOISE = 0.01  # without the latent, the fit puts it at 0.03


def model_of(spectra=SPECTRA, weights=KNOWN, **options):
    return ws.WSGPLVM(spectra, weights, **{"latent_dim": 1, "num_latent_inducing": 4} | options)


def test_gaps_do_not_hide_the_latent_from_the_start():
    gaps = np.where(np.random.default_rng(0).random(SPECTRA.shape) < 0.3, np.nan, SPECTRA)
    start = model_of(gaps).start
    assert abs(np.corrcoef(start.latents[:, 0], shifts())[0, 1]) > 0.9
    assert start.residual_variance == pytest.approx(model_of().start.residual_variance, rel=0.3)


@pytest.mark.parametrize("static", [False, True])
def test_a_latent_that_few_labels_switch_off_comes_back(static):
    prior = dist.Dirichlet(torch.tensor(250 * TRUTH))
    model = model_of(weights=hide(TRUTH, 2), weight_prior=prior, static=static)
    posterior = quick_fit(model, max_steps=200, tolerance=1e-4)
    assert "latent on" in set(posterior.history["stage"])
    assert posterior.noise == pytest.approx(NOISE, rel=0.15)


@pytest.mark.parametrize("noise", [NOISE, 0])
def test_noise_alone_wakes_no_latent_and_is_no_collapse(noise):
    posterior = quick_fit(model_of(mix(TRUTH, noise=noise)), max_steps=200, tolerance=1e-4)
    assert posterior.latents.std() < 0.2
    assert posterior.restarts["converged"].all() and "latent on" not in set(posterior.history["stage"])


def test_a_latent_that_only_repeats_another_is_pruned():
    guide = ws.WSGPLVMGuide(model_of(weights=TRUTH, latent_dim=2))
    # Two equal latents get equal gradients, so no step can tell them apart.
    for values in (guide.families["h"].loc, guide.model.signals.latent_inducing):
        values.data[:, 1] = values.data[:, 0]
    run = Run(guide, 60, 1e-3)
    with isolated():
        run.finish()
        doubled = bound_of(guide)
        run.prune = True
        run.finish()
        assert bound_of(guide) == pytest.approx(run.history[-1][2])
    assert run.history[-1][2] > doubled + 10


@pytest.mark.parametrize("by_row", [False, True])
def test_the_latent_priors_units_change_nothing(by_row):
    mean = torch.tensor(shifts()[:, None]) if by_row else torch.zeros(1, dtype=torch.float64)
    spread = 0.1 if by_row else 1.0
    fits = []
    for centre, unit in [(0, 1), (3e4, 1e3), (0, -1e-3)]:
        prior = dist.Normal(centre + unit * mean, abs(unit) * spread)
        fits.append(quick_fit(model_of(weights=TRUTH, latent_prior=prior), max_steps=40))
    for other in fits[1:]:
        assert other.elbo == pytest.approx(fits[0].elbo, abs=1)
        assert other.noise == pytest.approx(NOISE, rel=0.15)


def test_a_collapsed_fit_has_not_converged():
    def constant(x, z=None, diag=False):
        return x.new_ones(len(x) if diag else (len(x), len(x if z is None else z)))

    with pytest.warns(UserWarning, match="did not converge: it collapsed"):
        posterior = ws.fit(model_of(latent_kernel=constant), procedure="staged", restarts=1, progress=False)
    assert not posterior.restarts["converged"].any()


def test_a_stalled_fit_has_not_converged():
    class Walled(ws.WSGPLVM):
        def forward(self, **options):
            noise = self.signals.hyperparameters.point("noise")
            if noise < 0.5 * self.start.residual_variance**0.5:
                raise torch.linalg.LinAlgError("a wall well above the true noise")
            return super().forward(**options)

    with pytest.warns(UserWarning, match="did not converge: it stalled"):
        posterior = ws.fit(
            Walled(SPECTRA, TRUTH, latent_dim=1), procedure="staged", restarts=1, progress=False
        )
    assert not posterior.restarts["converged"].any()


def test_a_model_in_single_precision_is_fitted_in_double():
    model = model_of().float()
    posterior = quick_fit(model)
    assert model.spectra.dtype == torch.float32 and posterior.weights.dtype == np.float64
    assert rmse(posterior.weights, quick_fit(model_of()).weights) < 1e-3
