"""interactions=True: the weights as inputs of the latent kernel."""

import numpy as np
import oracle
import pytest
import torch
from pyro.infer import MCMC, NUTS, Predictive
from small_models import (
    KNOWN,
    WAVELENGTHS,
    assert_averages_to,
    bound,
    known_weights,
    make_model,
    make_pair,
    spectra,
    stock_bound,
)

import pyro_wsgplvm as ws

LABELLED = list(range(KNOWN))


def dense_gp(model):
    values = {name: value.detach().numpy() for name, value in model.signals.hyperparameters().items()}
    return oracle.DenseGP(
        [oracle.rbf(values["latent_variance"], values["latent_lengthscale"])] * 2,
        [oracle.white] * 2,
        model.signals.latent_inducing.detach().numpy(),
        WAVELENGTHS[:, None],
        WAVELENGTHS[:, None],
        noise_variance=values["noise"] ** 2,
    )


def two_fractions():
    first = known_weights()[:, :1]
    return np.hstack([first, 1 - first])


def test_labelled_rows_match_the_oracle():
    weights = two_fractions()[:KNOWN]
    model, guide = make_pair(two_fractions(), latent_dim=1, interactions=True, jitter=0.0)
    q = guide.distributions()["h"].base.base_dist
    loc, scale = q.loc.detach().numpy()[:KNOWN], q.scale.detach().numpy()[:KNOWN]
    standard = (weights[:, :1] - weights[:, 0].mean()) / weights[:, 0].std()
    inputs = np.hstack([loc, standard]), np.hstack([scale, 0 * scale])
    data_term = dense_gp(model).data_term(spectra()[:KNOWN], *oracle.exact_moments(weights), *inputs)
    expected = data_term - oracle.standard_normal_kl(loc, scale)
    assert bound(model, guide, rows=LABELLED) == pytest.approx(expected, rel=1e-8)


def test_the_inputs_are_latents_then_conditions_then_weights():
    model, guide = make_pair(conditions=np.arange(7.0), interactions=True)
    rows = guide.row_moments()
    known = known_weights()[:KNOWN]
    assert rows.latent_mean.shape == rows.latent_variance.shape == (7, 2 + 1 + 3)
    np.testing.assert_allclose(rows.latent_mean[:KNOWN, 3:], (known - known.mean(0)) / known.std(0))
    assert (rows.latent_variance[:, 3:] > 0).all(1).tolist() == [False] * KNOWN + [True] * 3
    assert make_model().interaction_centre.shape == (0,)


def test_trace_elbo_agrees_with_the_collapsed_bound():
    model, guide = make_pair(interactions=True)
    assert_averages_to(stock_bound(model, guide, rows=LABELLED), bound(model, guide, rows=LABELLED))


def test_unknown_rows_are_refused_by_name():
    with pytest.raises(ValueError, match="interactions=True"):
        bound(*make_pair(interactions=True))


def test_nuts_and_predictive_run_on_all_rows():
    model = make_model(latent_dim=0, interactions=True)
    chain = MCMC(NUTS(model, max_tree_depth=2), num_samples=3, warmup_steps=2, disable_progbar=True)
    chain.run()
    torch.testing.assert_close(chain.get_samples()["r"][-1, :KNOWN], model.weights[:KNOWN])
    draws = Predictive(model, guide=ws.WSGPLVMGuide(model), num_samples=2, parallel=True)(observe=False)
    assert draws["y"].shape == (2, 7, 5)
    assert draws["y"].isfinite().all()
