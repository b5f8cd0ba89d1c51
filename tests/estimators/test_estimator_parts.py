import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from small_fits import fractions

from pyro_wsgplvm import folds
from pyro_wsgplvm.calibration.errors import fit_error_model, interval_width
from pyro_wsgplvm.calibration.limits import Q_POWER, T2_POWER, limit_of
from pyro_wsgplvm.estimators.labels import Labels, constant_total
from pyro_wsgplvm.predict.ensemble import Average
from pyro_wsgplvm.predict.support import project_to_simplex
from pyro_wsgplvm.temperature import fit_inverse_temperature

R = fractions(50)


@pytest.mark.parametrize(
    ("values", "total"),
    [
        (R, 1),
        (R.round(2), 1),
        ((100 * R).round(), 100),
        (7 * R, 7),
        (R[:, :2], None),
        (R[:, :1], None),
        (np.column_stack([99 + 0.5 * R[:, 0], 0.1 * R[:, 1]]), None),
        (np.vstack([R, [0.9, 0.5, np.nan]]), None),
    ],
)
def test_parts_of_a_whole_are_recognised(values, total):
    assert constant_total(values) == (total and pytest.approx(total))


@pytest.mark.parametrize("values", [100 * R, R[:, :2] * [1e4, -1e-3]], ids=["per cent", "amounts"])
def test_labels_survive_the_round_trip(values):
    labels = Labels.of(values, list(range(values.shape[1])))
    assert_allclose(labels.decode(labels.encode(values)), values, rtol=1e-9)


def test_the_projection_is_the_nearest_point():
    for point in np.random.default_rng(0).normal(size=(5, 4)):
        best = optimize.minimize(
            lambda x, point=point: np.sum((x - point) ** 2),
            np.full(4, 0.5),
            bounds=[(0, None)] * 4,
            constraints={"type": "eq", "fun": lambda x: x.sum() - 2},
            tol=1e-12,
        )
        assert_allclose(project_to_simplex(point, 2.0), best.x, atol=1e-6)


def test_replicates_share_a_fold_and_classes_are_spread():
    groups = folds.replicate_groups(np.array([[0.0, np.nan], [1, 2], [-0.0, np.nan], [2, 1]]))
    assert groups.tolist() == [0, 1, 0, 2]
    assert len(set(folds.user_groups(["a", None, "a", np.nan], 4))) == 3
    groups = np.repeat(np.arange(32), 2)
    assigned = folds.assign_folds(groups, 8, np.random.default_rng(0), groups % 4)
    assert (assigned[::2] == assigned[1::2]).all()
    assert all(set(groups[assigned == fold] % 4) == {0, 1, 2, 3} for fold in range(8))


def test_the_error_model_finds_how_errors_grow():
    rng = np.random.default_rng(0)
    misfit, disagreement = rng.lognormal(0, 1.5, (3000, 1)), rng.lognormal(size=(3000, 2))
    std = np.sqrt(1 + 2 * misfit) * [1, 100]
    errors = std * rng.standard_normal(std.shape)
    model = fit_error_model(errors, misfit, disagreement, np.arange(3000))
    found = model.std(Average(errors, disagreement, misfit[:, 0], misfit[:, 0], misfit))
    assert_allclose(found, std, rtol=0.25)
    assert interval_width(errors / found, 3000, 3000).half(0.95) == pytest.approx(1.96, abs=0.06)


def test_temperature_scaling_undoes_overconfidence():
    rng = np.random.default_rng(0)
    logits = 1.5 * rng.standard_normal((4000, 3))
    truth = np.eye(3)[(logits + rng.gumbel(size=logits.shape)).argmax(1)]
    assert fit_inverse_temperature(200 * logits, truth)[0] == pytest.approx(1 / 200, rel=0.08)


def test_limits_pass_995_in_1000_of_their_own_kind():
    rng = np.random.default_rng(0)
    for values, power in ((rng.lognormal(size=20000), Q_POWER), (rng.chisquare(4, 20000), T2_POWER)):
        assert np.mean(values <= limit_of(values, power, len(values))) == pytest.approx(0.995, abs=0.002)
