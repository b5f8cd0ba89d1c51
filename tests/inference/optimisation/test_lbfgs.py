from itertools import islice

import numpy as np
import pytest
import torch
from scipy import optimize

from pyro_wsgplvm.inference.optimisation.lbfgs import Point, descend

UNITS = np.array([1e-6, 1.0, 1e3, 1e6])
ROOT = np.random.default_rng(0).standard_normal((4, 4))
COVARIANCE = ROOT @ ROOT.T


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
