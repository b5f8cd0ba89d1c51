"""interactions=True: the weights as inputs of the latent kernel."""

import numpy as np
import oracle
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, Predictive
from scipy import special, stats
from small_models import (
    KNOWN,
    WAVELENGTHS,
    assert_averages_to,
    bound,
    known_weights,
    make_model,
    make_pair,
    mean_and_error,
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
    loc = q.loc.detach().numpy()[:KNOWN]
    scale = q.scale.detach().numpy()[:KNOWN]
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


def test_unknown_rows_match_the_oracle_within_monte_carlo_error():
    model, guide = make_pair(two_fractions(), latent_dim=0, interactions=True, jitter=0.0)
    guide.families["r"].log_total.data.fill_(2.0)
    q = guide.distributions()["r"]
    dense = dense_gp(model)

    def sums(row, share):
        r = np.array([[share, 1 - share]])
        inputs = (r[:, :1] - model.interaction_centre) / model.interaction_spread
        return dense.sums(spectra()[[row]], *oracle.exact_moments(r), inputs, 0 * inputs, order=1)

    terms = [(1.0, sums(row, two_fractions()[row, 0])) for row in LABELLED]
    entropy = 0.0
    for row in range(KNOWN, 7):
        first, second = q.alpha[row].tolist()
        nodes, masses = special.roots_jacobi(20, second - 1, first - 1)
        terms += [
            (mass / masses.sum(), sums(row, (node + 1) / 2)) for node, mass in zip(nodes, masses, strict=True)
        ]
        entropy += stats.beta(first, second).entropy()
    k_uu = terms[0][1][0]
    totals = [sum(mass * parts[number] for mass, parts in terms) for number in (1, 2, 3)]
    expected = dense.data_term_of_sums(spectra(), k_uu, *totals) + entropy
    assert_averages_to(
        mean_and_error([bound(model, guide, num_draws=4000) for _ in range(8)]), expected, 0.02
    )
    assert ws.CollapsedELBO().methods(model, guide)["r moments"] == "monte carlo"


def test_unknown_classes_are_refused_by_name():
    prior = dist.OneHotCategorical(torch.ones(3))
    with pytest.raises(ValueError, match="interactions=True"):
        bound(*make_pair(known_weights("classes"), weight_prior=prior, interactions=True))


def test_nuts_and_predictive_run_on_all_rows():
    model = make_model(latent_dim=0, interactions=True)
    chain = MCMC(NUTS(model, max_tree_depth=2), num_samples=3, warmup_steps=2, disable_progbar=True)
    chain.run()
    torch.testing.assert_close(chain.get_samples()["r"][-1, :KNOWN], model.weights[:KNOWN])
    draws = Predictive(model, guide=ws.WSGPLVMGuide(model), num_samples=2, parallel=True)(observe=False)
    assert draws["y"].shape == (2, 7, 5)
    assert draws["y"].isfinite().all()
