import json
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from pyro.nn import PyroParam, PyroSample
from small_fits import GRID, fractions, hide, mix, peaks, quick_fit, shifts

import pyro_wsgplvm as ws
from pyro_wsgplvm.storage import distributions, save

HERE = Path(__file__).parent
TRUTH = fractions(16)
SPECTRA = mix(TRUTH, shifts(16))
ONES = torch.ones(3)


def model_of(weights=TRUTH, spectra=SPECTRA, **options):
    sizes = {"wavelengths": GRID, "latent_dim": 1, "num_latent_inducing": 3, "num_wavelength_inducing": 6}
    return ws.WSGPLVM(spectra, hide(weights, 10), **sizes | options)


def briefly(model, **options):
    return quick_fit(model, max_steps=2, **options)


def results(posterior):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The latents are predictable")
        signals = posterior.pure_signals()
    new = posterior.predict(SPECTRA[:2])
    names = ("elbo", "noise", "weights", "weights_std", "latents", "latents_std", "conditions", "relevance")
    return {
        **{name: getattr(posterior, name) for name in names},
        **{f"new {name}": getattr(new, name) for name in ("weights", "weights_std", "latents", "residual")},
        **{f"parameter {name}": value for name, value in posterior.parameters.items()},
        "signals": np.stack(signals),
        "new signals": np.stack(new.pure_signals()),
        "interval": np.stack(posterior.weights_interval()),
        "reconstruction": posterior.reconstruct(),
    }


def assert_identical(found, expected):
    assert list(found) == list(expected)
    for name in expected:
        np.testing.assert_array_equal(found[name], expected[name], name)


def round_trip(posterior, folder, **handwritten):
    posterior.save(folder / "model")
    loaded = ws.load(folder / "model", **handwritten)
    assert_identical(results(loaded), results(posterior))
    # A posterior made afresh reads the restored model and guide, and none of the stored results.
    with pyro.get_param_store().scope():
        assert ws.Posterior(*loaded.resume(collapsed=loaded.guide.collapsed)).elbo == pytest.approx(
            posterior.elbo, rel=1e-9
        )
    return loaded


def kernel_with_prior():
    kernel = kernels.Matern52(1, lengthscale=torch.tensor(0.3))
    kernel.lengthscale = PyroSample(dist.LogNormal(-1.0, 0.5))
    del kernel.variance
    kernel.variance = torch.tensor(2.0)
    return kernel


STANDARD = {
    "independent channels": lambda: model_of(wavelengths=None, num_wavelength_inducing=None, static=True),
    "interactions": lambda: model_of(interactions=True),
    "known errors and a name": lambda: model_of(noise_scale=1 + GRID, weights_std=0.03, name="nir"),
    "a library": lambda: model_of(
        signal_prior=ws.SignalPrior(mean=hide(2 * peaks(3), 2), std=[0.05, 0.1, 0.1], nonnegative=True)
    ),
    "no latents": lambda: model_of(latent_dim=0, num_latent_inducing=None),
    "gaps and conditions": lambda: model_of(
        spectra=np.where(np.eye(16, 12), np.nan, SPECTRA), conditions=hide(300 + shifts(16), 13)
    ),
    "classes": lambda: model_of(
        np.eye(3)[np.arange(16) % 3], weight_prior=dist.OneHotCategorical(torch.tensor([0.3, 1.7, 0.9]))
    ),
    "normal": lambda: model_of(weight_prior=dist.MultivariateNormal(ONES / 3, torch.eye(3) + 0.1)),
    "interval": lambda: model_of(weight_prior=dist.Uniform(-0.5, 2.0), latent_prior=dist.StudentT(4.0)),
    "hyperpriors": lambda: model_of(
        noise_prior=dist.LogNormal(-4.0, 1.0),
        wavelength_kernel=kernel_with_prior(),
        weight_prior=dist.Gamma(1.0, 2.0),
    ),
    "kernel per component": lambda: model_of(
        latent_kernel=kernels.Sum(kernels.RBF(1), kernels.Polynomial(1, degree=2)),
        wavelength_kernel=[kernels.RBF(1), kernels.Matern32(1), kernels.RationalQuadratic(1)],
    ),
}


@pytest.mark.parametrize("case", STANDARD)
def test_standard_models_need_only_the_file(case, tmp_path):
    with pyro.get_param_store().scope():
        posterior = briefly(STANDARD[case]())
    assert round_trip(posterior, tmp_path).model.name == posterior.model.name


def test_a_subclass_is_not_lost_without_a_word(tmp_path):
    class Smooth(ws.WSGPLVM):
        def forward(self, **options):
            values = super().forward(**options)
            pyro.factor("walk", -values["h"].diff(dim=-2).square().sum())
            return values

    class Described(ws.WSGPLVM):
        def describe(self):
            return self.names.components

    with pytest.raises(TypeError, match="Smooth overrides forward.*joblib"):
        briefly(Smooth(SPECTRA, TRUTH)).save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
    with pytest.warns(UserWarning, match="plain WSGPLVM, without what Described adds"):
        round_trip(briefly(Described(SPECTRA, TRUTH)), tmp_path)


def test_a_learned_inducing_posterior_is_kept(tmp_path):
    model, guide = briefly(model_of()).resume(collapsed=False)
    with torch.no_grad():
        guide.inducing.mixing += 0.1
    assert not round_trip(ws.Posterior(model, guide), tmp_path).guide.collapsed


def test_labels_and_history_are_kept(tmp_path):
    days = pd.date_range("2024-03-30", periods=16, tz="Europe/Paris")
    spectra = pd.DataFrame(SPECTRA, days, GRID)
    weights = pd.DataFrame(hide(TRUTH, 10), days, ["fat", ("water", 1), 3])
    posterior = briefly(ws.WSGPLVM(spectra, weights), restarts=2)
    loaded = round_trip(posterior, tmp_path)
    assert loaded.model.names == posterior.model.names
    pd.testing.assert_frame_equal(loaded.history, posterior.history, check_exact=True)
    pd.testing.assert_frame_equal(loaded.restarts, posterior.restarts, check_exact=True)


@pytest.mark.slow
def test_results_are_identical_in_a_new_process(tmp_path):
    posterior = briefly(STANDARD["gaps and conditions"]())
    posterior.save(tmp_path / "model")
    script = (
        f"import sys; sys.path[:0] = {[str(HERE), str(HERE.parent), str(HERE.parents[1])]};"
        "from test_stored_posteriors import *; np.savez('found.npz', **results(ws.load('model')))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    with np.load(tmp_path / "found.npz") as found:
        assert_identical(found, results(posterior))


def test_the_file_from_the_first_release_still_opens():
    posterior = ws.load(HERE / "posterior_v1.wsgplvm")
    expected = json.loads((HERE / "posterior_v1.json").read_text())
    assert posterior.model.names.components == ["water", "fat", "protein"]
    found = results(posterior)
    for name in ("elbo", "weights", "weights_std", "conditions", "signals", "reconstruction"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-9, err_msg=name)
    np.testing.assert_allclose(found["new weights"], expected["new weights"], atol=1e-3)
    # Its 12 missing entries were imputed then. Leaving them out tightens the bound by under a nat each.
    assert 0 < ws.Posterior(*posterior.resume()).elbo - expected["elbo"] < 12


def hierarchical(site="centre", boost=1.0):
    def prior():
        centre = pyro.sample(site, dist.Dirichlet(ONES))
        strength = pyro.param("strength", torch.tensor(3.0), constraint=dist.constraints.interval(1.0, 50.0))
        return dist.Dirichlet(boost * strength * centre)

    return prior


class Laplacian(kernels.Kernel):
    def __init__(self, power=1):
        super().__init__(1)
        self.power, self.width = power, PyroParam(torch.tensor(0.5), dist.constraints.positive)

    def forward(self, x, z=None, diag=False):
        z = x if z is None else z
        return x.new_ones(len(x)) if diag else (-(((x - z.T) / self.width).abs() ** self.power)).exp()


class OwnWeights(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.logs = torch.nn.Parameter(torch.zeros(16, 3, dtype=torch.float64))

    def forward(self):
        return dist.Dirichlet(self.logs.exp())


def own_code():
    return {
        "weight_prior": hierarchical(),
        "wavelength_kernel": Laplacian(),
        "kernel_priors": {
            "latent_variance": lambda: dist.LogNormal(0.0, 2.0),
            "latent_lengthscale": dist.Gamma(2.0, 1.0),
        },
    }


@pytest.fixture(scope="module")
def handwritten_fit():
    model = model_of(**own_code())
    return briefly(model, guide=ws.WSGPLVMGuide(model, weight_guide=OwnWeights()))


def test_handwritten_parts_get_their_fitted_values_back(handwritten_fit, tmp_path):
    guide, state = OwnWeights(), torch.get_rng_state()
    with pyro.get_param_store().scope():
        pyro.param("strength", torch.tensor(-7.0))
        loaded = round_trip(handwritten_fit, tmp_path, **own_code(), weight_guide=guide)
        assert pyro.param("strength") == -7
    assert loaded.parameters["strength"] != pytest.approx(3)
    assert not guide.logs.any() and loaded.guide.weight_guide.logs.any()
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    "change, message",
    [
        (
            {"weight_prior": None, "weight_guide": None},
            r"load\(path, weight_prior=\.\.\., weight_guide=\.\.\.\)",
        ),
        ({"kernel_priors": None}, r"hand-written kernel_priors\['latent_variance'\]"),
        ({"weight_prior": hierarchical(site="middle")}, "weight_prior.* not the one.*middle"),
        ({"weight_prior": hierarchical(boost=2.0)}, "weight_prior is not the one"),
        ({"wavelength_kernel": Laplacian(2)}, "wavelength_kernel is not the one"),
        ({"wavelength_kernel": kernels.RBF(1)}, "wavelength_kernel is not the one.*width"),
        ({"latent_prior": dist.Normal(0.0, 1.0)}, "latent_prior would have no effect"),
    ],
)
def test_missing_or_other_code_is_refused(handwritten_fit, tmp_path, change, message):
    handwritten_fit.save(tmp_path / "model")
    with pytest.raises(ValueError, match=message):
        ws.load(tmp_path / "model", **own_code() | {"weight_guide": OwnWeights()} | change)


def test_only_fitted_things_are_saved(tmp_path):
    with pytest.raises(TypeError, match=r"Posterior\(model, guide\)"):
        save(model_of(), tmp_path / "model")


def test_the_file_is_json_and_plain_arrays():
    with zipfile.ZipFile(HERE / "posterior_v1.wsgplvm") as archive:
        assert json.loads(archive.read("model.json"))["version"] == 1
        assert {Path(name).suffix for name in archive.namelist()} == {".json", ".npy"}


def priors(library):
    shares, lower = torch.tensor([0.3, 1.7, 0.9]), torch.eye(3) + 0.2 * torch.ones(3, 3).tril()
    for name in ("Normal", "LogNormal", "LogisticNormal", "Laplace", "Cauchy", "Gumbel", "Beta", "Gamma"):
        yield getattr(library, name)(shares, 2 * ONES)
    for name in ("Kumaraswamy", "InverseGamma", "Pareto", "Weibull", "Uniform"):
        yield getattr(library, name)(shares, 2 * ONES)
    for name in ("HalfNormal", "HalfCauchy", "Chi2", "Dirichlet", "Exponential", "OneHotCategorical"):
        yield getattr(library, name)(shares)
    for name in ("Bernoulli", "ContinuousBernoulli", "OneHotCategorical"):
        yield getattr(library, name)(logits=shares)
    yield library.Independent(library.StudentT(3.0, shares).expand((4, 3)), 1)
    yield library.MultivariateNormal(shares, precision_matrix=lower @ lower.T).expand((4,))
    yield library.LowRankMultivariateNormal(shares, lower[:, :1], ONES)
    yield library.MixtureSameFamily(library.Categorical(shares), library.Dirichlet(lower + 1))
    steps = [dist.transforms.AffineTransform(1.0, shares), dist.transforms.StickBreakingTransform()]
    yield library.TransformedDistribution(library.MultivariateNormal(shares, scale_tril=lower), steps)
    if library is dist:
        yield from (dist.Logistic(shares, 1.0), dist.SoftLaplace(shares, 1.0))
        yield dist.MultivariateStudentT(4.0, shares, lower)


@pytest.mark.parametrize(
    "prior", [*priors(dist), *priors(torch.distributions)], ids=lambda p: type(p).__name__
)
def test_described_distributions_keep_every_digit(prior):
    rebuilt = distributions.build(distributions.describe(prior))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = prior.sample((5,))
    assert type(rebuilt) is type(prior) and rebuilt.batch_shape == prior.batch_shape
    assert torch.equal(rebuilt.log_prob(draws), prior.log_prob(draws))


def test_a_subclass_is_not_mistaken_for_its_namesake():
    own = type("Normal", (dist.Normal,), {})(ONES, ONES)
    assert distributions.describe(own.to_event(1)) is None
