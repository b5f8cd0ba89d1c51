"""Bad input is named at once, and awkward input just works."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from small_models import VARIANTS, WAVELENGTHS, bound, gradients, known_weights, spectra

import pyro_wsgplvm as ws
from pyro_wsgplvm.memory import TooLargeError

Y = spectra()
R = known_weights()
ON_AXIS = {"wavelengths": WAVELENGTHS}


def changed(array, place, value):
    array = array.copy()
    array[place] = value
    return array


def start(spectra=Y, weights=R, **options):
    model = ws.WSGPLVM(spectra, weights, **options)
    return model, ws.WSGPLVMGuide(model)


BAD = [
    ({"spectra": Y[0]}, r"spectra has shape \(5,\)"),
    ({"spectra": changed(Y, (2, 3), np.inf)}, "spectra is infinite at row 2, column 3"),
    ({"spectra": 0 * Y}, "only zeros"),
    ({"spectra": [["a", "b"]] * 7}, "spectra must be .* real numbers"),
    ({"weights": R[:5]}, "weights has 5 rows but spectra has 7"),
    ({"weights": changed(R, (1, 0), -np.inf)}, "weights is infinite at row 1, column 0"),
    ({"weights": changed(R, 1, [-0.1, 0.6, 0.5])}, "-0.1 at row 1, column 0"),
    ({"weights": changed(R, 2, [0.2, 0.2, 0.2])}, "sums to 0.6 in row 2"),
    ({"weights": changed(R, (5, 1), 1.2)}, "sums to 1.2 in row 5"),
    ({"weights": changed(R, slice(4), [0.4, 0.0, 0.6])}, r"component 1 \(column 1\)"),
    ({"spectra": pd.DataFrame(Y), "weights": pd.DataFrame(R)[::-1]}, "another order"),
    ({"weight_prior": dist.OneHotCategorical(torch.ones(3))}, "row 0, column 0.*0 or 1"),
    ({"weight_prior": dist.Uniform(0.0, 0.65)}, "0.7 at row 0, column 0"),
    ({"weight_prior": dist.Dirichlet(torch.ones(4))}, r"weight_prior has shape \(4,\)"),
    ({"weight_prior": dist.Dirichlet(torch.ones(3, 3))}, r"weight_prior has shape \(3, 3\)"),
    ({"weight_prior": dist.Poisson(2.0)}, "no guide"),
    ({"weight_prior": "dirichlet"}, "weight_prior must be a distribution"),
    ({"latent_prior": dist.Gamma(1.0, 1.0)}, "latent_prior must allow every real"),
    ({"latent_prior": dist.Normal(0.0, 1.0), "latent_dim": 0}, "latent_prior would have no effect"),
    ({"noise_prior": 0.1}, "prior for noise must be a distribution"),
    ({"noise_prior": dist.Normal(0.1, 1.0)}, "noise allows negative"),
    ({"noise_prior": dist.HalfNormal(torch.ones(5))}, r"noise has shape \(5,\)"),
    ({"noise_prior": dist.HalfNormal(1.0), "kernel_priors": {"noise": dist.HalfNormal(2.0)}}, "not both"),
    ({"kernel_priors": {"lengthscale": dist.HalfNormal(1.0)}}, "latent_lengthscale"),
    ({"kernel_priors": {"latent_lengthscale": dist.HalfNormal(torch.ones(3))}}, r"\(\) or \(2,\)"),
    ({"wavelengths": WAVELENGTHS[:4]}, "4 entries but spectra has 5"),
    ({"wavelengths": changed(WAVELENGTHS, 3, np.nan)}, "NaN at entry 3"),
    ({"wavelength_kernel": kernels.RBF(1)}, "wavelength_kernel would have no effect"),
    (ON_AXIS | {"wavelength_kernel": [kernels.RBF(1)] * 2}, "2 kernels for 3 components"),
    (ON_AXIS | {"wavelength_kernel": "matern"}, "kernel must be a pyro.contrib.gp kernel"),
    (ON_AXIS | {"wavelength_kernel": kernels.Matern32}, "kernel must take the arguments"),
    (ON_AXIS | {"wavelength_kernel": lambda x, z: x @ z.T}, "diag=False"),
    (ON_AXIS | {"wavelength_inducing": [1, 2], "num_wavelength_inducing": 2}, "not both"),
    (ON_AXIS | {"wavelength_inducing": []}, "wavelength_inducing has shape"),
    ({"latent_kernel": kernels.RBF(1)}, "input_dim=2"),
    ({"latent_inducing": np.zeros((4, 3))}, "needs 2 columns"),
    ({"latent_dim": -1}, "latent_dim must be a whole number"),
    ({"latent_dim": 1.5}, "latent_dim must be a whole number"),
    ({"num_latent_inducing": 0}, "num_latent_inducing must be"),
    ({"conditions": np.ones(6)}, "conditions has 6 rows"),
    ({"conditions": np.full(7, np.nan)}, "NaN throughout column 0"),
    ({"jitter": -1e-6}, "jitter must be"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ws.WSGPLVM(**{"spectra": Y, "weights": R} | arguments)


@pytest.mark.parametrize(
    ("options", "mend"),
    [
        ({"num_latent_inducing": 10**7}, "num_latent_inducing"),
        (ON_AXIS | {"num_wavelength_inducing": 10**7}, "num_wavelength_inducing"),
        (
            ON_AXIS
            | {
                "wavelength_kernel": [kernels.RBF(1)] * 3,
                "num_latent_inducing": 500,
                "num_wavelength_inducing": 1000,
            },
            "Share one wavelength_kernel",
        ),
    ],
)
def test_a_grid_too_large_for_memory_is_refused_with_an_estimate(options, mend):
    with pytest.raises(TooLargeError, match=f"GB.*{mend}"):
        start(**options)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [np.float32, np.int64, read_only, np.asfortranarray, pd.DataFrame, torch.tensor, np.ndarray.tolist],
)
def test_any_kind_of_table_gives_the_same_bound(convert):
    y = np.round(10 * Y)
    r = np.eye(3)[np.arange(7) % 3]
    assert bound(*start(convert(y), convert(r), **ON_AXIS)) == bound(*start(y, r, **ON_AXIS))


def test_dataframes_lend_their_names_and_input_is_copied():
    y = Y.copy()
    index = list("abcdefg")
    model, _ = start(pd.DataFrame(y, index, copy=False), pd.DataFrame(R, index, ["fat", "water", "ash"]))
    y[:] = 0
    assert (model.names.samples, model.names.components) == (index, ["fat", "water", "ash"])
    np.testing.assert_array_equal(model.spectra, Y)


def test_weights_that_the_others_determine_are_filled_in():
    model, _ = start(weights=changed(changed(R, 4, [0.2, np.nan, 0.5]), (5, 0), 1.0))
    np.testing.assert_allclose(model.weights[4:6], [[0.2, 0.3, 0.5], [1, 0, 0]])


AWKWARD = {
    "duplicate rows": {"spectra": Y[[0, 0, 1, 2, 0, 0, 0]]},
    "identical rows": {"spectra": Y[[0] * 7]},
    "zero channel": {"spectra": changed(Y, (slice(None), 2), 0)},
    "missing channel": {"spectra": changed(Y, (slice(None), 2), np.nan)},
    "missing spectrum": {"spectra": changed(Y, 5, np.nan)},
    "no noise": {"spectra": np.nan_to_num(R, nan=1 / 3) @ Y[:3]},
    "exact zeros": {"weights": known_weights("classes")},
    "no unknown row": {"weights": np.nan_to_num(R, nan=1 / 3)},
    "one known row": {"weights": changed(R, slice(1, None), np.nan)},
    "no wholly known row": {"weights": np.where(np.eye(7, 3), 0.4, np.nan)},
    "one row": {"spectra": Y[:1], "weights": R[:1]},
    "one component": {"weights": changed(np.ones(7), 6, np.nan)},
    "one amount": {"weights": R[:, 0], "weight_prior": dist.LogNormal(0.0, 1.0)},
    "more latents than channels": {"latent_dim": 8},
    "constant condition": {"conditions": np.full(7, 293.15)},
}


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_have_a_finite_bound_and_gradient(name, options):
    model, guide = start(**AWKWARD[name], **options)
    assert np.isfinite(bound(model, guide))
    assert all(slope.isfinite().all() for slope in gradients(model, guide).values())


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_of_the_spectra_shift_the_bound_by_a_constant(unit, options):
    y = changed(Y, (1, 2), np.nan)
    plain = start(y, **options)
    scaled = start(unit * y, **options)
    assert bound(*scaled) + (y.size - 1) * np.log(unit) == pytest.approx(bound(*plain), rel=1e-7)
    torch.testing.assert_close(gradients(*scaled), gradients(*plain), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "wavelengths",
    [1e-9 * WAVELENGTHS, 4000 + 300 * WAVELENGTHS, -WAVELENGTHS],
    ids=["metres", "offset", "descending"],
)
def test_the_units_and_direction_of_the_wavelengths_do_not_matter(wavelengths):
    assert bound(*start(wavelengths=wavelengths)) == pytest.approx(bound(*start(**ON_AXIS)), rel=1e-7)


def test_pyros_kernels_keep_their_digits_in_a_narrow_band_far_from_zero():
    y = np.random.default_rng(0).normal(size=(7, 100))
    kernel = kernels.RationalQuadratic(1, lengthscale=torch.tensor(8.0))
    near, far = (
        bound(*start(y, wavelengths=offset + np.arange(100) / 2, wavelength_kernel=kernel))
        for offset in (0.01, 12000.01)
    )
    assert far == pytest.approx(near, rel=1e-7)


def test_a_size_without_effect_is_warned_of():
    spectra = np.eye(4) + 1
    weights = np.eye(2)[[0, 1, 0, 1]]
    with pytest.warns(UserWarning, match="num_wavelength_inducing has no effect"):
        ws.WSGPLVM(spectra, weights, num_wavelength_inducing=3)
    with pytest.warns(UserWarning, match="num_latent_inducing has no effect"):
        ws.WSGPLVM(spectra, weights, latent_dim=0, num_latent_inducing=3)
