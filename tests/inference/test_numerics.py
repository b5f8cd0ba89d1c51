from itertools import islice

import numpy as np
import pytest
import torch
from scipy import linalg, optimize, stats

from pyro_wsgplvm.inference.gaussian import Gaussian, truncate
from pyro_wsgplvm.inference.optimisation.lbfgs import Point, descend
from pyro_wsgplvm.inference.residuals import ResidualCovariance

UNITS = np.array([1e-6, 1.0, 1e3, 1e6])
ROOT = np.random.default_rng(0).standard_normal((4, 4))
MEAN, COVARIANCE = np.arange(4.0), ROOT @ ROOT.T


def covariance_of(normal):
    return (normal.factor @ normal.factor.mT).numpy()


def test_conditioning_matches_the_textbook_in_any_units():
    normal = Gaussian.of_moments(
        torch.tensor(MEAN * UNITS), torch.tensor(COVARIANCE * np.outer(UNITS, UNITS))
    )
    values = np.array([[1, np.nan, -2, np.nan], [np.nan] * 4, [np.nan, 3, np.nan, np.nan], [1, 2, 3, 4]])
    result = normal.given(torch.tensor(values * UNITS))
    for row, known in enumerate(~np.isnan(values)):
        gain = COVARIANCE[:, known] @ np.linalg.inv(COVARIANCE[known][:, known])
        np.testing.assert_allclose(
            result.mean[row].numpy() / UNITS, MEAN + gain @ (values[row] - MEAN)[known]
        )
        expected = COVARIANCE - gain @ COVARIANCE[known]
        np.testing.assert_allclose(covariance_of(result)[row] / np.outer(UNITS, UNITS), expected, atol=1e-10)


def test_fractions_keep_their_sum():
    prior = stats.dirichlet([1.0, 2, 3])
    normal = Gaussian.of_moments(torch.tensor(prior.mean()), torch.tensor(prior.cov()))
    assert normal.factor.shape == (1, 3, 2)
    x = torch.tensor([[0.7, -1.3]], dtype=torch.float64)
    torch.testing.assert_close((normal.inverse @ (normal.at(x) - normal.mean).T)[..., 0], x)
    given = normal.given(torch.tensor([[0.5, np.nan, np.nan], [0.5, 0.2, np.nan]], dtype=torch.float64))
    np.testing.assert_allclose(given.at(x.expand(2, 2)).sum(1), 1)
    assert given.spread[0, 1] > 0 and not given.spread[1].any()


def test_independent_parts_have_a_block_covariance():
    first = Gaussian.of_moments(torch.tensor(MEAN), torch.tensor(COVARIANCE))
    joint = first.beside(Gaussian.standard(2, first.mean))
    np.testing.assert_allclose(covariance_of(joint)[0], linalg.block_diag(COVARIANCE, np.eye(2)), atol=1e-12)


@pytest.mark.parametrize("bound", [-30.0, -1.0, 0.5, 6.0, 30.0])
def test_one_truncation_is_exact(bound):
    one = torch.ones(1, 1, 1, dtype=torch.float64)
    mean, variance = truncate(one[0], 4 * one, one, (1 + 2 * bound) * one[0])
    expected = stats.truncnorm(bound, np.inf, 1, 2)
    assert (mean.item(), variance.item()) == pytest.approx((expected.mean(), expected.var()), rel=1e-4)


def test_truncation_to_a_triangle_is_close_to_rejection():
    mean, covariance = np.array([0.05, 0.8]), np.array([[0.04, -0.01], [-0.01, 0.03]])
    loadings, bounds = np.array([[1.0, 0], [0, 1], [-1, -1]]), np.array([0.0, 0, -1])
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 200_000)
    draws = draws[(draws @ loadings.T > bounds).all(1)]
    found = truncate(*(torch.tensor(part)[None] for part in (mean, covariance, loadings, bounds)))
    np.testing.assert_allclose(found[0][0], draws.mean(0), atol=0.004)
    np.testing.assert_allclose(found[1][0], np.cov(draws.T), atol=0.001)


@pytest.mark.parametrize("rank", [0, 2, 9])
def test_whitening_is_the_inverse_square_root(rank):
    factor = np.random.default_rng(0).standard_normal((rank, 6))
    noise, dense = ResidualCovariance(torch.tensor(factor), 0.3), factor.T @ factor + 0.3 * np.eye(6)
    for kept in (np.ones(6, bool), np.arange(6) % 3 > 0):
        whitener = noise.of_channels(torch.tensor(kept)).whiten(torch.eye(kept.sum(), dtype=torch.float64))
        np.testing.assert_allclose(whitener, np.linalg.inv(linalg.sqrtm(dense[kept][:, kept])), atol=1e-10)


def path_of(loss, gradient, start, steps, guess=None):
    def evaluate(x):
        scale = torch.ones_like(x) if guess is None else torch.tensor(guess)
        return Point(x, float(loss(x.numpy())), torch.tensor(gradient(x.numpy())), scale)

    blocks = torch.zeros(len(start), dtype=torch.long)
    return list(islice(descend(evaluate, evaluate(torch.tensor(start)), blocks), steps))


def test_lbfgs_follows_the_rosenbrock_valley_for_longer_than_its_memory():
    path = path_of(optimize.rosen, optimize.rosen_der, np.full(10, -0.5), 200)
    np.testing.assert_allclose(path[-1].position, 1, atol=1e-6)
    assert len(path) > 40 and (np.diff([point.loss for point in path]) <= 0).all()


def test_lbfgs_uses_its_preconditioner():
    hessian = COVARIANCE * np.outer(UNITS, UNITS)
    start = 1e-6 / UNITS
    path = path_of(lambda x: x @ hessian @ x / 2, lambda x: hessian @ x, start, 30, 1 / hessian.diagonal())
    np.testing.assert_allclose(path[-1].position.numpy() / start, 0, atol=1e-6)


def test_lbfgs_backs_away_from_where_the_loss_is_undefined():
    path = path_of(
        lambda x: 50 * x[0] - np.log(x[0]) if x[0] > 0 else np.inf, lambda x: 50 - 1 / x, np.ones(1), 60
    )
    assert path[-1].position.item() == pytest.approx(0.02, rel=1e-6)
