"""Closed-form kernel expectations and the quadrature rules."""

import numpy as np
import oracle
import pytest
import torch
from torch.testing import assert_close

from pyro_wsgplvm.gp import expectations, powers
from pyro_wsgplvm.gp.expectations import expected_kernel, expected_products, quadrature_rule
from pyro_wsgplvm.gp.features import expected_features
from pyro_wsgplvm.gp.kernels import RBF, whitener
from pyro_wsgplvm.gp.process import LatentBasis
from pyro_wsgplvm.gp.psi import PsiStatistics

rng = np.random.default_rng(0)
INDUCING = torch.tensor(rng.normal(size=(4, 2)))
LOC = torch.tensor(rng.normal(size=(5, 2)))
VARIANCE = torch.tensor(rng.uniform(0.05, 0.6, (5, 2)))
WEIGHTS = torch.tensor(rng.normal(size=(5, 3)))
SETTINGS = [(1.3, [0.9, 1.7]), (0.6, [1.4, 1.1])]
KERNELS = [RBF(*(torch.tensor(np.array(part)) for part in setting)) for setting in SETTINGS]


def on_grid(setting, row):
    points, mass = oracle.hermite_grid(LOC[row].numpy(), VARIANCE[row].sqrt().numpy(), 50)
    return oracle.rbf(*setting)(points, INDUCING.numpy()), mass


@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_rbf_keeps_its_digits_far_from_the_origin(dimensions, offset):
    x = LOC[:, :dimensions] + offset
    z = INDUCING[:, :dimensions] + offset
    kernel = RBF(KERNELS[0].variance, KERNELS[0].lengthscale[:dimensions])
    expected = oracle.rbf(1.3, kernel.lengthscale.numpy())(x.numpy(), z.numpy())
    np.testing.assert_allclose(kernel(x, z), expected, rtol=1e-12)
    assert_close(kernel(x, diag=True), kernel(x).diagonal())


def test_whitener_inverts_the_gram_matrix():
    white = whitener(KERNELS[0], INDUCING, 0.0)
    assert_close(white @ KERNELS[0](INDUCING) @ white.T, torch.eye(4).double())


def test_expected_kernel_matches_quadrature():
    expected = [mass @ values for values, mass in (on_grid(SETTINGS[0], row) for row in range(5))]
    np.testing.assert_allclose(expected_kernel(KERNELS[0], INDUCING, LOC, VARIANCE), expected, rtol=1e-9)


@pytest.mark.parametrize("other", [0, 1], ids=["one kernel", "two kernels"])
def test_expected_products_match_quadrature(other):
    expected = 0
    for row, weights in enumerate(WEIGHTS.numpy()):
        left, mass = on_grid(SETTINGS[0], row)
        right, _ = on_grid(SETTINGS[other], row)
        expected += np.einsum("p,q,ql,qm->plm", weights, mass, left, right)
    found = expected_products(KERNELS[0], KERNELS[other], INDUCING, LOC, VARIANCE, WEIGHTS)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("other", [0, 1], ids=["one kernel", "two kernels"])
def test_without_variance_the_expectations_are_kernel_values(other):
    left = KERNELS[0](LOC, INDUCING)
    right = KERNELS[other](LOC, INDUCING)
    assert_close(expected_kernel(KERNELS[0], INDUCING, LOC, 0 * VARIANCE), left)
    assert_close(
        expected_products(KERNELS[0], KERNELS[other], INDUCING, LOC, 0 * VARIANCE, WEIGHTS),
        torch.einsum("np,nl,nm->plm", WEIGHTS, left, right),
    )


@pytest.mark.parametrize("static", [None, 0.7])
def test_the_single_step_agrees_with_the_plain_formulas(static):
    kernel = KERNELS[0]
    static = None if static is None else torch.tensor(static).double()
    raw_mean, transform, products = PsiStatistics.apply(
        WEIGHTS, LOC, VARIANCE, INDUCING, kernel.lengthscale, kernel.variance, static, 1e-3
    )
    mean = raw_mean @ transform.T
    white = whitener(kernel, INDUCING, 1e-3)
    assert_close(mean[:, -4:], expected_kernel(kernel, INDUCING, LOC, VARIANCE) @ white.T)
    plain = expected_products(kernel, kernel, INDUCING, LOC, VARIANCE, WEIGHTS)
    assert_close(products[:, -4:, -4:], white @ plain @ white.T)
    if static is not None:
        assert_close(products[:, 0], static.sqrt() * WEIGHTS.T @ mean)


@pytest.mark.parametrize("learn_weights", [True, False])
@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("kept", [0, 10**6], ids=["recomputed", "kept"])
def test_the_written_backward_pass_matches_finite_differences_over_several_blocks(
    monkeypatch, learn_weights, columns, kept
):
    monkeypatch.setattr(powers, "KEPT_NUMBERS", kept)
    monkeypatch.setattr(powers, "CACHE_NUMBERS", 1)

    def statistics(*inputs):
        return PsiStatistics.apply(*inputs, 1e-3)

    rows = [WEIGHTS[:, :columns], LOC, VARIANCE]
    shared = [INDUCING, KERNELS[0].lengthscale, KERNELS[0].variance, KERNELS[1].variance]
    inputs = [*(part.repeat(15, 1) for part in rows), *shared]
    assert_close(statistics(*inputs)[2], 15 * statistics(*rows, *shared)[2])
    inputs = [part.clone().requires_grad_() for part in inputs]
    inputs[0].requires_grad_(learn_weights)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(statistics, inputs, fast_mode=True)


@pytest.mark.parametrize("dimensions", range(1, 9))
def test_quadrature_has_the_moments_of_a_standard_normal(dimensions):
    nodes, weights = quadrature_rule(dimensions)
    assert weights.sum() == pytest.approx(1) and weights.min() > 0
    np.testing.assert_allclose(weights @ nodes, 0, atol=1e-12)
    np.testing.assert_allclose(nodes.T * weights @ nodes, np.eye(dimensions), atol=1e-12)


def test_an_evaluation_in_inference_mode_does_not_spoil_later_gradients():
    def products(inducing):
        basis = LatentBasis((KERNELS[0],), inducing, None, 1e-6)
        return expected_features(basis, LOC, VARIANCE, WEIGHTS[:, :, None, None]).products

    def slope():
        inducing = INDUCING.clone().requires_grad_()
        return torch.autograd.grad(products(inducing).sum(), inducing)

    expected = slope()
    expectations.upper_triangle.cache_clear()
    try:
        with torch.inference_mode():
            products(INDUCING)
        assert_close(slope(), expected)
    finally:
        expectations.upper_triangle.cache_clear()
