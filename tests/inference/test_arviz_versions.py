"""These need ArviZ but not torch, so that they can run against each major version in a small install."""

import arviz as az
import numpy as np
import pandas as pd
import pytest

from pyro_wsgplvm.inference.arviz_bridge import coordinate, from_draws, pareto_k

LABELS = {
    "text": ["b", "a", "µ"],
    "numbers": [30, 10, 20],
    "dates": list(pd.date_range("2024-01-01", periods=3)),
    "dates in a zone": list(pd.date_range("2024-01-01", periods=3, tz="UTC")),
    "tuples": [("a", 1), ("a", 2), ("b", 1)],
    "mixed": ["a", 1, None],
    "repeated": [7, 7, 8],
}


def export(samples=LABELS["text"]):
    rng = np.random.default_rng(0)
    sites = {"r": rng.random((40, 3, 2)), "noise": rng.random(40), "component": rng.random((40, 5))}
    groups = {
        "posterior": sites,
        "prior": sites,
        "posterior_predictive": {"y": rng.random((40, 3, 4))},
        "log_likelihood": {"y": rng.random((40, 3))},
        "observed_data": {"y": np.where(np.eye(3, 4), np.nan, 1.0)},
    }
    coords = {"sample_id": samples, "component": ["fat", "water"], "wavelength": [4.0, 3, 2, 1], "latent": []}
    dims = {
        "r": ["sample_id", "component"],
        "y": ["sample_id", "wavelength"],
        "noise": [],
        "component": ["batch"],
    }
    return groups, from_draws(groups, coords, dims)


def test_groups_are_labelled_and_have_one_chain():
    groups, data = export()
    assert (
        data["posterior"]["r"].dims == data["prior"]["r"].dims == ("chain", "draw", "sample_id", "component")
    )
    assert data["posterior_predictive"]["y"].dims == ("chain", "draw", "sample_id", "wavelength")
    assert data["log_likelihood"]["y"].dims == ("chain", "draw", "sample_id")
    assert data["observed_data"]["y"].dims == ("sample_id", "wavelength")
    assert data["posterior"]["component_site"].shape == (1, 40, 5)
    assert "variational" in data["posterior"].attrs["inference_method"]
    chosen = data["posterior"]["r"].sel(sample_id="a", component="water")
    np.testing.assert_array_equal(chosen, groups["posterior"]["r"][None, :, 1, 1])


def test_arviz_summarises_it_and_claims_no_convergence():
    groups, data = export()
    summary = az.summary(data, var_names="r")
    assert float(summary.loc["r[a, water]", "mean"]) == pytest.approx(
        groups["posterior"]["r"][:, 1, 1].mean(), abs=0.01
    )
    assert np.isnan(az.rhat(data, var_names="noise")["noise"])


@pytest.mark.parametrize("kind", LABELS)
def test_it_survives_netcdf(kind, tmp_path):
    groups, data = export(LABELS[kind])
    data.to_netcdf(str(tmp_path / "fit.nc"))
    loaded = az.from_netcdf(str(tmp_path / "fit.nc"))
    for group in groups:
        assert loaded[group].equals(data[group])
    assert len(set(loaded["posterior"]["sample_id"].values)) == 3


def test_labels_change_only_if_they_must():
    assert coordinate(LABELS["numbers"]).tolist() == [30, 10, 20]
    assert coordinate(LABELS["dates"]).dtype.kind == "M"
    assert coordinate(LABELS["tuples"]).tolist() == ["a, 1", "a, 2", "b, 1"]
    assert coordinate(LABELS["repeated"]).tolist() == ["7", "7 #2", "8"]


def test_pareto_k_finds_the_shape_of_known_tails():
    shapes = np.array([0.2, 0.6, 1.2])
    log_ratios = -shapes[:, None] * np.log(np.linspace(0, 1, 8001)[1::2])  # exact Pareto quantiles
    np.testing.assert_allclose(pareto_k(log_ratios), shapes, atol=0.06)


def test_pareto_k_of_degenerate_rows():
    lone = np.r_[0.0, np.full(199, -1e4)]
    k = pareto_k(np.stack([np.full(200, np.nan), np.full(200, 3.0), lone]))
    assert np.isnan(k[0]) and k[1] == 0 and k[2] > 0.7


def test_a_nearly_perfect_q_is_not_blamed_for_its_ripples():
    x = np.random.default_rng(0).standard_normal((5, 1000))
    assert (pareto_k(1e-3 * (x**3 - 3 * x)) < 0.5).all()
