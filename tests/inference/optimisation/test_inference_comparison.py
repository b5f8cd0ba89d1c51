import matplotlib.pyplot as plt
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from small_fits import GRID, fractions, hide, mix, rmse, shifts

import pyro_wsgplvm as ws
from pyro_wsgplvm.inference.optimisation import comparison

TRUTH = fractions()


def model_of(weights=TRUTH, **options):
    sizes = {"wavelengths": GRID, "latent_dim": 1, "num_latent_inducing": 4}
    return ws.WSGPLVM(mix(weights, shifts()), hide(weights, 20), **sizes | options)


def compare(model, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(comparison, "SCORES", 3)
        patch.setattr(comparison, "GRADIENT_DRAWS", 6)
        return ws.compare_inference(
            model, **{"steps": 3, "learning_rates": 0.02, "progress": False} | options
        )


@pytest.fixture(scope="module")
def result():
    return compare(model_of(), steps=60)


def test_both_climb_from_the_same_bound_and_the_collapsed_one_leads(result):
    model, bounds = model_of(), result.history.groupby("method")["elbo"]
    np.testing.assert_allclose(bounds.first(), -ws.CollapsedELBO().loss(model, ws.WSGPLVMGuide(model)))
    assert result.history.columns.tolist() == ["method", "step", "seconds", "elbo"]
    collapsed, stochastic = result.table.loc["collapsed"], result.table.loc["stochastic"]
    assert collapsed["elbo"] > stochastic["elbo"] == bounds.last()["stochastic"] > bounds.first().max()
    assert collapsed["gradient_variance"] == 0 < stochastic["gradient_variance"]
    weights = [posterior.weights[20:] for posterior in result.posteriors.values()]
    assert stochastic["weight_distance"] == pytest.approx(rmse(*weights)) and stochastic["steps"] == 60


def test_the_plot_shows_the_history(result):
    figure = result.plot()
    plt.close(figure)
    run = result.history.query("method == 'stochastic'")
    for panel, column in zip(figure.axes, ("step", "seconds"), strict=True):
        np.testing.assert_array_equal(panel.lines[1].get_xydata(), run[[column, "elbo"]])


def test_scoring_is_not_on_the_clock(monkeypatch):
    clock = [0.0]

    def slow_posterior(model, guide):
        clock[0] += 1000
        return ws.Posterior(model, guide)

    def now():
        clock[0] += 1
        return clock[0]

    monkeypatch.setattr(comparison, "Posterior", slow_posterior)
    monkeypatch.setattr(comparison, "time", type("Clock", (), {"perf_counter": now}))
    assert compare(model_of()).table["seconds"].tolist() == [3, 3]


def test_each_method_keeps_its_best_rate_and_survives_a_wild_one():
    state = torch.get_rng_state()
    with pytest.warns(UserWarning, match="diverged at the learning rate 10000"):
        tuned = compare(model_of(), learning_rates=[1e4, 1e-3, 1e-7])
    assert tuned.table.loc["collapsed", "learning_rate"] == 1e-3
    assert (
        tuned.table.loc["collapsed", "elbo"] == compare(model_of(), learning_rates=1e-3).table["elbo"].iloc[0]
    )
    assert torch.equal(torch.get_rng_state(), state)


def test_classes_train_on_minibatches():
    classes = np.eye(3)[np.arange(30) % 3]
    model = model_of(classes, weight_prior=dist.OneHotCategorical(torch.ones(3)))
    whole, batched = (compare(model, subsample_size=size) for size in (None, 10))
    assert batched.table["gradient_variance"].iloc[1] > whole.table["gradient_variance"].iloc[1]
    np.testing.assert_array_equal(batched.posteriors["stochastic"].weights.round(), classes)


@pytest.mark.parametrize("options", [{"steps": 0}, {"learning_rates": []}, {"learning_rates": -1}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        compare(model_of(), **options)
