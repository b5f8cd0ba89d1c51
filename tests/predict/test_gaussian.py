import numpy as np
import pytest
from scipy import linalg, stats

from pyro_wsgplvm.inference.priors.truncation import truncate
from pyro_wsgplvm.predict.gaussian import Gaussian

UNITS = np.array([1e-6, 1.0, 1e3, 1e6])
ROOT = np.random.default_rng(0).standard_normal((4, 4))
MEAN, COVARIANCE = np.arange(4.0), ROOT @ ROOT.T


def covariance_of(normal):
    return normal.factor @ normal.factor.swapaxes(1, 2)


def test_conditioning_matches_the_textbook_in_any_units():
    normal = Gaussian.of_moments(np.array(MEAN * UNITS), np.array(COVARIANCE * np.outer(UNITS, UNITS)))
    values = np.array([[1, np.nan, -2, np.nan], [np.nan] * 4, [np.nan, 3, np.nan, np.nan], [1, 2, 3, 4]])
    result = normal.given(np.array(values * UNITS))
    for row, known in enumerate(~np.isnan(values)):
        gain = COVARIANCE[:, known] @ np.linalg.inv(COVARIANCE[known][:, known])
        np.testing.assert_allclose(result.mean[row] / UNITS, MEAN + gain @ (values[row] - MEAN)[known])
        expected = COVARIANCE - gain @ COVARIANCE[known]
        np.testing.assert_allclose(covariance_of(result)[row] / np.outer(UNITS, UNITS), expected, atol=1e-10)


def test_fractions_keep_their_sum():
    prior = stats.dirichlet([1.0, 2, 3])
    normal = Gaussian.of_moments(np.array(prior.mean()), np.array(prior.cov()))
    assert normal.factor.shape == (1, 3, 2)
    x = np.array([[0.7, -1.3]])
    np.testing.assert_allclose((normal.inverse @ (normal.at(x) - normal.mean).T)[..., 0], x)
    given = normal.given(np.array([[0.5, np.nan, np.nan], [0.5, 0.2, np.nan]]))
    np.testing.assert_allclose(given.at(x.repeat(2, 0)).sum(1), 1)
    assert given.spread[0, 1] > 0 and not given.spread[1].any()


def test_independent_parts_have_a_block_covariance():
    first = Gaussian.of_moments(np.array(MEAN), np.array(COVARIANCE))
    joint = first.beside(Gaussian.standard(2))
    np.testing.assert_allclose(covariance_of(joint)[0], linalg.block_diag(COVARIANCE, np.eye(2)), atol=1e-12)


@pytest.mark.parametrize("bound", [-30.0, -1.0, 0.5, 6.0, 30.0])
def test_one_truncation_is_exact(bound):
    one = np.ones((1, 1, 1))
    mean, variance = truncate(one[0], 4 * one, one, (1 + 2 * bound) * one[0])
    expected = stats.truncnorm(bound, np.inf, 1, 2)
    assert (mean.item(), variance.item()) == pytest.approx((expected.mean(), expected.var()), rel=1e-4)


def test_truncation_to_a_triangle_is_close_to_rejection():
    mean, covariance = np.array([0.05, 0.8]), np.array([[0.04, -0.01], [-0.01, 0.03]])
    loadings, bounds = np.array([[1.0, 0], [0, 1], [-1, -1]]), np.array([0.0, 0, -1])
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 200_000)
    draws = draws[(draws @ loadings.T > bounds).all(1)]
    found = truncate(*(np.array(part)[None] for part in (mean, covariance, loadings, bounds)))
    np.testing.assert_allclose(found[0][0], draws.mean(0), atol=0.004)
    np.testing.assert_allclose(found[1][0], np.cov(draws.T), atol=0.001)
