import arviz as az
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from small_fits import GRID, fractions, hide, mix, quick_fit, rmse, shifts

import pyro_wsgplvm as ws

TRUTH = fractions(60)
SAMPLES = [f"vial {n}" for n in range(60)]
SPECTRA = mix(TRUTH, shifts(60), noise=0.02)


@pytest.fixture(scope="module")
def posterior():
    spectra = pd.DataFrame(np.where(np.eye(60, 12), np.nan, SPECTRA), SAMPLES)
    weights = pd.DataFrame(hide(TRUTH, 45), SAMPLES, ["fat", "water", "protein"])
    model = ws.WSGPLVM(spectra, weights, wavelengths=900 + GRID, latent_dim=1, num_latent_inducing=4)
    return quick_fit(model, restarts=2, max_steps=60)


def test_the_groups_describe_the_fit_in_the_users_names(posterior):
    data = posterior.to_arviz(300)
    r, y = data["posterior"]["r"], data["posterior_predictive"]["y"]
    assert dict(r.sizes) == {"chain": 1, "draw": 300, "sample_id": 60, "component": 3}
    assert data["posterior"]["h"].dims[2:] == ("sample_id", "latent")
    assert list(r["sample_id"].values) == SAMPLES and list(y["wavelength"].values) == list(900 + GRID)
    np.testing.assert_allclose(r.sel(component="water").mean("draw")[0], posterior.weights[:, 1], atol=0.005)
    np.testing.assert_allclose(r.std("draw")[0], posterior.weights_std, rtol=0.2, atol=1e-12)
    assert float(data["prior"]["r"].std()) == pytest.approx(stats.beta(1, 2).std(), rel=0.03)
    assert rmse(y.mean("draw")[0], SPECTRA) < 0.022 and 0.02 < y.std("draw").mean() < 0.026
    np.testing.assert_array_equal(data["observed_data"]["y"], posterior.model.spectra)
    expected = 12 * stats.norm(0, posterior.noise).entropy()
    assert float(-data["log_likelihood"]["y"][0, :, 12:].mean()) == pytest.approx(expected, abs=1)


def test_the_prior_predictive_has_the_variance_of_the_prior(posterior):
    spectra = posterior.to_arviz(150, log_likelihood=False)["prior_predictive"]["y"]
    assert spectra.dims == ("chain", "draw", "sample_id", "wavelength")
    # Under Dirichlet(1, 1, 1), the squared weights sum to a half on average.
    expected = 0.5 * posterior.parameters["latent_variance"] + posterior.noise**2
    assert float((spectra**2).mean()) == pytest.approx(expected, rel=0.2)
    assert "prior_predictive" not in posterior.to_arviz(2, posterior_predictive=False)


def test_large_groups_are_optional_and_oversized_ones_refused(posterior):
    options = {"prior": False, "posterior_predictive": False, "log_likelihood": False}
    small = posterior.to_arviz(5, **options)
    assert "posterior" in small and not any(group in small for group in options)
    assert small["posterior"].equals(posterior.to_arviz(5)["posterior"])
    assert not small["posterior"]["r"].equals(posterior.to_arviz(5, seed=1)["posterior"]["r"])
    with pytest.raises(MemoryError, match="GB.*posterior_predictive=False"):
        posterior.to_arviz(10**12)


def test_the_priors_own_sites_are_exported_and_survive_netcdf(tmp_path):
    def prior():
        with pyro.plate("batch", 2):
            centre = pyro.sample("centre", dist.Dirichlet(torch.ones(3)))
        pyro.deterministic("gap", centre[0] - centre[1])
        return dist.Dirichlet(5 * centre[torch.arange(60) % 2])

    kelvin = pd.Series(300 + 10 * shifts(60), name="temperature")
    options = {"weight_prior": prior, "noise_prior": dist.LogNormal(-4.0, 1.0), "conditions": kelvin}
    fit = quick_fit(ws.WSGPLVM(SPECTRA, hide(TRUTH, 45), latent_dim=0, **options), max_steps=3)
    data = fit.to_arviz(20, coords={"batch": ["May", "June"]}, dims={"gap": ["component"]})
    data.to_netcdf(str(tmp_path / "fit.nc"))
    loaded = az.from_netcdf(str(tmp_path / "fit.nc"))
    sites = {"r", "conditions", "centre", "gap", "noise"}
    assert set(loaded["prior"].data_vars) == sites
    assert set(loaded["posterior"].data_vars) == sites | {"pure_signals"}
    for group in (loaded["posterior"], loaded["prior"]):
        centre = group["centre"]
        np.testing.assert_allclose(
            group["gap"], centre.sel(batch="May") - centre.sel(batch="June"), atol=1e-6
        )
    assert loaded["posterior"]["gap"].dims[-1] == "component"
    assert float(loaded["posterior"]["noise"].median()) == pytest.approx(fit.noise, rel=0.05)
    np.testing.assert_allclose(loaded["posterior"]["conditions"].sel(condition="temperature")[0, 0], kelvin)
    with pytest.raises(ValueError, match="dims names 'center'"):
        fit.to_arviz(2, dims={"center": ["batch"]})


def test_a_good_fit_passes_its_checks(posterior):
    checks = posterior.diagnose()
    assert checks.index.tolist() == SAMPLES
    assert 0.8 < checks["residual"].median() < 1.1 and 0.3 < checks["predictive_p"].median() < 0.7
    assert checks["pareto_k"][:45].median() < 0.5
    assert not checks["restart_distance"][:45].any() and 0 < checks["restart_distance"].max() < 0.02


def test_the_checks_find_a_narrow_q_and_a_wrong_row(posterior):
    model, guide = posterior.resume()
    with torch.no_grad():
        guide.families["h"].log_scale[:20] -= 2
        guide.families["r"].loc[-1] = guide.families["r"].loc[-1].roll(1)
    checks = ws.Posterior(model, guide).diagnose()
    assert checks["pareto_k"][:20].median() > 0.7 > checks["pareto_k"][20:45].median()
    assert checks["predictive_p"].iloc[-1] < 1e-6 and checks["residual"].idxmax() == SAMPLES[-1]
    assert checks["restart_distance"].isna().all()


@pytest.mark.parametrize("prior", [dist.OneHotCategorical(torch.ones(3)), dist.Normal(0.0, 1.0)])
def test_pareto_k_is_given_only_for_continuous_unknowns(prior):
    classes = np.eye(3)[np.arange(12) % 3]
    fit = quick_fit(ws.WSGPLVM(mix(classes), hide(classes, 9), latent_dim=0, weight_prior=prior), max_steps=5)
    assert fit.diagnose(100)["pareto_k"].notna().tolist() == [False] * 9 + [prior.has_rsample] * 3
