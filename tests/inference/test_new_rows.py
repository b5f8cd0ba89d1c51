import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from small_fits import GRID, fractions, hide, mix, peaks, quick_fit, rmse, shifts

import pyro_wsgplvm as ws

NOISE = 0.05
TRUTH, NEW = fractions(8, seed=3), mix(fractions(8, seed=3), shifts(8), NOISE, seed=4)


def fitted(components, **options):
    weights = fractions(300, components)
    spectra = pd.DataFrame(mix(weights, shifts(300), NOISE), columns=GRID.round(2))
    return quick_fit(
        ws.WSGPLVM(spectra, weights, wavelengths=GRID, num_latent_inducing=5, **options), max_steps=80
    )


@pytest.fixture(scope="module")
def pairs():
    return fitted(2, latent_dim=1)


@pytest.fixture(scope="module")
def triples():
    return fitted(3, latent_dim=0, conditions=300 + 10 * shifts(300))


def quadrature(posterior, spectrum, weights, log_prior, latent=None):
    """The mean and spread of (weights, h) on a grid, from the fitted signals alone."""
    latent = latent or stats.norm()
    h = np.linspace(-4, 4, 201)
    fits = np.einsum("rc,hcm->rhm", weights, posterior.pure_signals(h[:, None])[0])
    scores = -0.5 * np.nansum((spectrum - fits) ** 2, -1) / posterior.noise**2
    scores += log_prior[:, None] + latent.logpdf(h)
    shares = np.exp(scores - scores.max()).ravel()
    points = np.c_[weights.repeat(len(h), 0), np.tile(h, len(weights))]
    mean = np.average(points, 0, shares)
    return mean, np.sqrt(np.average((points - mean) ** 2, 0, shares))


SHARE = (np.arange(500) + 0.5) / 500
LINE = np.c_[SHARE, 1 - SHARE]
CASES = {
    "plain": {},
    "at the edge": {"share": 0.0},
    "informative prior": {"alpha": (30.0, 20.0)},
    "prior that shuns the edge": {"share": 0.02, "alpha": (4.0, 1.0)},
    "missing channels": {"missing": [0, 2, 3, 7, 8]},
    "latent prior": {"latent": (1.0, 0.3)},
}


@pytest.mark.parametrize("case", CASES)
def test_a_new_row_matches_quadrature(pairs, case):
    settings = {"share": 0.35, "alpha": (1.0, 1.0), "missing": [], "latent": (0.0, 1.0)} | CASES[case]
    share, alpha, missing, latent = settings.values()
    spectrum = mix([[share, 1 - share]], 0.5, NOISE, seed=2)
    spectrum[:, missing] = np.nan
    mean, spread = quadrature(pairs, spectrum, LINE, stats.beta(*alpha).logpdf(SHARE), stats.norm(*latent))
    new = pairs.predict(
        spectrum, weight_prior=dist.Dirichlet(torch.tensor(alpha)), latent_prior=dist.Normal(*latent)
    )
    np.testing.assert_allclose((np.c_[new.weights, new.latents][0] - mean) / spread, 0, atol=0.2)
    np.testing.assert_allclose(np.c_[new.weights_std, new.latents_std][0], spread, rtol=0.15)


def test_class_probabilities_match_enumeration():
    classes, alike = np.eye(2)[np.arange(400) % 2], np.array([[0.52, 0.48], [0.48, 0.52]])
    spectra = mix(classes @ alike, np.random.default_rng(2).standard_normal(400), NOISE)
    options = {
        "latent_dim": 1,
        "num_latent_inducing": 5,
        "weight_prior": dist.OneHotCategorical(torch.ones(2)),
    }
    posterior = quick_fit(ws.WSGPLVM(spectra[40:], classes[40:], **options))
    for odds in ([0.5, 0.5], [0.2, 0.8]):
        expected = np.array([quadrature(posterior, y, np.eye(2), np.log(odds))[0][0] for y in spectra[:40]])
        new = posterior.predict(spectra[:40], weight_prior=dist.OneHotCategorical(torch.tensor(odds)))
        assert (np.abs(expected - 0.5) < 0.45).mean() > 0.5  # so that certainty would not pass
        np.testing.assert_allclose(new.weights[:, 0], expected, atol=0.05)


def test_intervals_of_new_rows_cover_the_truth(pairs):
    truth, shift = fractions(400, 2, seed=7), np.random.default_rng(8).standard_normal(400)
    new = pairs.predict(mix(truth, shift, NOISE, seed=9))
    assert 0.91 < (np.abs(new.weights - truth) < 1.96 * new.weights_std).mean() < 0.98
    assert np.median(new.residual) == pytest.approx(0.9, abs=0.1)
    assert rmse(new.pure_signals()[0], peaks(2, shift)) < 0.6 * rmse(peaks(2), peaks(2, shift))


def test_known_weights_are_kept_and_narrow_the_others(triples):
    known = np.where([True, False, False], TRUTH, np.nan)
    known[0], known[1] = TRUTH[0], np.nan
    plain, helped = triples.predict(NEW), triples.predict(NEW, known)
    np.testing.assert_array_equal(helped.weights[~np.isnan(known)], known[~np.isnan(known)])
    np.testing.assert_allclose(helped.weights.sum(1), 1)
    assert not helped.weights_std[~np.isnan(known)].any()
    assert helped.weights_std[2:, 1].mean() < plain.weights_std[2:, 1].mean()
    assert rmse(helped.weights, TRUTH) < rmse(plain.weights, TRUTH)


def test_conditions_are_used_if_logged_and_estimated_if_not(triples):
    kelvin = 300 + 10 * shifts(8)
    free, logged = triples.predict(NEW), triples.predict(NEW, conditions=hide(kelvin, 6))
    assert (np.abs(free.conditions[:, 0] - kelvin) < 3 * free.conditions_std[:, 0]).all()
    np.testing.assert_allclose(logged.conditions[:6, 0], kelvin[:6])
    assert not logged.conditions_std[:6].any() and logged.conditions_std[6:].all()
    assert logged.weights_std[:6].mean() < free.weights_std[:6].mean()
    # With the condition known, an even mixture is a linear least-squares problem in two of its weights.
    contrasts = peaks(3, 1.0)[:2] - peaks(3, 1.0)[2]
    expected = NOISE * np.linalg.inv(contrasts @ contrasts.T).diagonal() ** 0.5
    even = triples.predict(mix([[1 / 3] * 3], 1.0, noise=0), conditions=[310.0])
    np.testing.assert_allclose(even.weights_std[0, :2], expected, rtol=0.1)


def test_a_row_does_not_depend_on_its_batch(triples):
    spectra, known = NEW.copy(), np.full((8, 3), np.nan)
    spectra[1, :4] = spectra[2, 5] = np.nan
    spectra[3] *= 50
    known[4, 0], known[5] = 0.2, TRUTH[5]
    kelvin = np.where(np.arange(8) % 3, np.nan, 305.0)
    together = triples.predict(spectra, known, conditions=kelvin)
    for row in range(8):
        alone = triples.predict(spectra[[row]], known[[row]], conditions=kelvin[[row]])
        for name in ("weights", "weights_std", "conditions", "residual"):
            np.testing.assert_allclose(
                getattr(alone, name)[0], getattr(together, name)[row], rtol=1e-7, atol=1e-9
            )
    assert together.residual[3] > 20 * together.residual[0]


@pytest.mark.parametrize("prior", [None, dist.OneHotCategorical(torch.ones(3))])
def test_an_empty_spectrum_gives_nan_and_spares_the_others(triples, prior):
    new = triples.predict(np.r_[np.nan * NEW[:1], NEW], weight_prior=prior)
    for values in (new.weights, new.weights_std, new.conditions, new.residual, new.pure_signals()[0]):
        assert np.isnan(values[0]).all() and np.isfinite(values[1:]).all()
    assert np.isnan(triples.predict(np.nan * NEW[:1], weight_prior=prior).weights).all()


def test_a_memory_mapped_image_keeps_its_shape(triples, tmp_path):
    np.save(tmp_path / "cube.npy", NEW.reshape(2, 4, 12).transpose(2, 0, 1).astype("float32"))
    image = triples.predict(np.load(tmp_path / "cube.npy", mmap_mode="r").transpose(1, 2, 0))
    np.testing.assert_allclose(image.weights, triples.predict(NEW).weights.reshape(2, 4, 3), atol=1e-5)
    assert image.residual.shape == (2, 4) and image.pure_signals()[1].shape == (2, 4, 3, 12)


def test_columns_in_another_order_are_aligned(triples):
    table = pd.DataFrame(NEW, columns=GRID.round(2))
    np.testing.assert_array_equal(triples.predict(table.iloc[:, ::-1]).weights, triples.predict(NEW).weights)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"spectra": NEW[:, :11]}, "11 channels.*fitted on 12"),
        ({"spectra": pd.DataFrame(NEW, columns=GRID.round(2) + 5)}, r"\[5.0, .*fitted on \[0.0, "),
        ({"spectra": NEW[0]}, "Reshape"),
        ({"spectra": np.where(np.eye(8, 12, 3), np.inf, NEW)}, "infinite at row 0, column 3"),
        ({"weights": TRUTH[:, :2]}, r"weights has shape \(8, 2\)"),
        ({"weights": 2 * TRUTH}, "sums to 2"),
        ({"latent_prior": dist.Normal(0.0, 1.0)}, "latent_dim is 0"),
    ],
)
def test_bad_new_rows_are_refused(triples, arguments, message):
    with pytest.raises(ValueError, match=message):
        triples.predict(**{"spectra": NEW} | arguments)


def test_a_latent_prior_must_be_real(pairs):
    with pytest.raises(ValueError, match="latent_prior must allow every real value"):
        pairs.predict(NEW, latent_prior=dist.LogNormal(0.0, 1.0))
