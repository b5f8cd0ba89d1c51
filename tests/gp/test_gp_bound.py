"""The data term, q(u) and the predictions, against the dense oracle."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
import torch
from torch.testing import assert_close

from pyro_wsgplvm.gp import statistics
from pyro_wsgplvm.gp.bound import data_term, optimal_inducing, signal_moments, total_variance
from pyro_wsgplvm.gp.kernels import RBF
from pyro_wsgplvm.gp.process import LatentBasis, Process, WavelengthBasis
from pyro_wsgplvm.gp.statistics import RowMoments, summarise

LATENT = [(1.3, [1.2, 1.7]), (0.7, [1.6, 1.3])]
WAVELENGTH = [(1.0, [1.1]), (1.4, [1.6])]
LATENT_INDUCING = np.array([[-1.0, -0.8], [1.2, -0.6], [0.1, 1.1]])
WAVELENGTHS, WAVELENGTH_INDUCING = np.array([[0.3], [1.0], [2.4], [3.1]]), np.array([[0.0], [1.7], [3.3]])
# The numbers of distinct latent and wavelength kernels, and whether there is a static part.
STRUCTURES = [
    (latent, wavelength, static)
    for latent, static in [(0, True), (1, False), (1, True), (2, False), (2, True)]
    for wavelength in (0, 1, 2)
]
structures = pytest.mark.parametrize("structure", STRUCTURES, ids=str)
both_routes = pytest.mark.parametrize("quadrature", [False, True], ids=["closed form", "quadrature"])


def tensor(values):
    return torch.tensor(np.array(values, dtype=float))


def dense_gp(structure):
    latent, wavelength, static = structure
    return oracle.DenseGP(
        [oracle.rbf(*LATENT[c % latent]) for c in range(2 if latent else 0)],
        [oracle.rbf(*WAVELENGTH[c % wavelength]) if wavelength else oracle.white for c in range(2)],
        LATENT_INDUCING,
        WAVELENGTH_INDUCING if wavelength else WAVELENGTHS,
        WAVELENGTHS,
        noise_variance=0.25,
        static_variance=0.8 if static else None,
    )


def make_process(structure, quadrature=False, make=tensor):
    """``make`` turns each learnable value into a tensor."""
    latent, wavelength, static = structure
    kernels = tuple(RBF(*map(make, setting)) for setting in LATENT[:latent])
    return Process(
        LatentBasis(
            tuple(kernel.__call__ for kernel in kernels) if quadrature else kernels,
            make(LATENT_INDUCING) if latent else tensor(np.zeros((0, 0))),
            make(0.8) if static else None,
            jitter=0.0,
        ),
        WavelengthBasis(
            tuple(RBF(*map(make, setting)) for setting in WAVELENGTH[:wavelength]),
            tensor(WAVELENGTH_INDUCING),
            tensor(WAVELENGTHS),
        ),
        num_components=2,
        noise=make(0.5),
    )


def make_rows(structure, count=5):
    """Spectra, the weights' two moments, and the latents' means and standard deviations."""
    rng, inputs = np.random.default_rng(1), 2 if structure[0] else 0
    return (
        rng.normal(size=(count, 4)),
        *oracle.dirichlet_moments(rng.uniform(1, 5, (count, 2))),
        rng.normal(size=(count, inputs)),
        rng.uniform(0.2, 0.5, (count, inputs)),
    )


def sums(process, rows, make=tensor, imputed=None):
    y, mean, second, loc, scale = rows
    second = make(second)
    moments = RowMoments(make(mean), (second + second.mT) / 2, make(loc), make(scale**2))
    return summarise(process, moments, tensor(y), None if imputed is None else make(imputed))


class Leaves(list):
    """Makes tensors that need gradients, and keeps them."""

    def __call__(self, values):
        self.append(tensor(values).requires_grad_())
        return self[-1]


def assert_gradients_match_differences(function):
    """Along a random direction in each tensor that ``function`` makes."""
    leaves, rng = Leaves(), np.random.default_rng(0)
    slopes = torch.autograd.grad(function(leaves), leaves, allow_unused=True, materialize_grads=True)
    for position, slope in enumerate(slopes):
        direction, ends = tensor(rng.normal(size=slope.shape)), []
        for step in (1e-6, -1e-6):
            moved = [
                leaf.detach() + (step * direction if i == position else 0) for i, leaf in enumerate(leaves)
            ]
            ends.append(function(lambda _, moved=moved: moved.pop(0)))
        assert_close((slope * direction).sum(), (ends[0] - ends[1]) / 2e-6, rtol=1e-5, atol=1e-6)


@structures
@both_routes
def test_data_term_matches_the_oracle(structure, quadrature):
    process, rows = make_process(structure, quadrature), make_rows(structure)
    expected = dense_gp(structure).data_term(*rows)
    assert data_term(process, sums(process, rows)).item() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("structure", [s for s in STRUCTURES if s[0] and not s[2]], ids=str)
def test_with_inducing_points_at_exact_inputs_it_is_the_log_likelihood(structure):
    y, r, _, h, scale = make_rows(structure)
    process = make_process(structure)
    process = replace(
        process,
        latent=replace(process.latent, inducing=tensor(h)),
        wavelength=replace(process.wavelength, inducing=tensor(WAVELENGTHS)),
    )
    found = data_term(process, sums(process, (y, *oracle.exact_moments(r), h, 0 * scale)))
    assert found.item() == pytest.approx(dense_gp(structure).exact_log_likelihood(y, r, h), rel=1e-8)


@structures
def test_gradients_match_finite_differences(structure):
    def function(make):
        process = make_process(structure, make=make)
        return data_term(process, sums(process, make_rows(structure), make))

    assert_gradients_match_differences(function)


def test_gradients_hold_at_repeated_eigenvalues():
    # Each row appears once in each class, and the channels are too far apart to be correlated.
    y, _, _, loc, scale = make_rows((1, 1, False), count=3)
    classes = oracle.class_moments(np.repeat(np.eye(2), 3, axis=0))
    rows = (np.vstack([y, -y[::-1]]), *classes, np.tile(loc, (2, 1)), np.tile(scale, (2, 1)))

    def parts(make):
        process = make_process((1, 1, False), make=make)
        apart = replace(process.wavelength, inducing=tensor([[0], [50], [100]]))
        apart = replace(apart, locations=tensor([[0.5], [50.5], [100.5], [200]]))
        process = replace(process, wavelength=apart)
        return process, sums(process, rows, make)

    process, totals = parts(tensor)
    for matrix in (totals.gram, process.wavelength.matrix[0].T @ process.wavelength.matrix[0]):
        assert torch.linalg.eigvalsh(matrix).diff().min() < 1e-12
    assert_gradients_match_differences(lambda make: data_term(*parts(make)))


@pytest.mark.parametrize("structure", [(0, 0, True), (1, 1, False), (1, 0, True), (2, 2, True)], ids=str)
@both_routes
def test_chunks_change_neither_value_nor_gradient(monkeypatch, structure, quadrature):
    rows = make_rows(structure, count=40)
    rows[0][[0, 3, 3, 39], [1, 0, 2, 3]] = np.nan  # the middle chunk has no gap

    def evaluate():
        leaves = Leaves()
        process = make_process(structure, quadrature, leaves)
        value = data_term(process, sums(process, rows, leaves, imputed=[0.1, -0.4, 0.9, 0.3]))
        return value, torch.autograd.grad(value, leaves, allow_unused=True, materialize_grads=True)

    whole = evaluate()
    monkeypatch.setattr(statistics, "CHUNK_NUMBERS", 1)
    assert statistics._chunk_rows(make_process(structure, quadrature), 4) < 20
    assert_close(evaluate(), whole, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("wavelength", [0, 1, 2])
def test_any_other_inducing_posterior_is_worse(wavelength):
    structure = (1, wavelength, False)
    process = make_process(structure)
    totals = sums(process, make_rows(structure))
    q, best = optimal_inducing(process, totals), data_term(process, totals)
    assert_close(data_term(process, totals, q), best)
    for change in (0.97, 1.03):
        assert data_term(process, totals, replace(q, loc=change * q.loc)) < best
        assert data_term(process, totals, replace(q, scale=change * q.scale)) < best


@pytest.mark.parametrize("wavelength", [0, 1, 2])
def test_inducing_posterior_agrees_with_a_dense_normal(wavelength):
    structure = (1, wavelength, True)
    process = make_process(structure)
    q = optimal_inducing(process, sums(process, make_rows(structure)))
    identity = torch.eye(q.loc.numel()).double()
    noise = identity.reshape(-1, *q.loc.shape)
    root = (q.colour(noise) - q.loc).flatten(1)
    dense = torch.distributions.MultivariateNormal(q.loc.flatten(), root.T @ root)
    standard = torch.distributions.MultivariateNormal(0 * dense.loc, identity)
    assert_close(q.kl_to_prior(), torch.distributions.kl_divergence(dense, standard))
    assert_close(q.whiten(q.colour(noise)), noise)


@structures
def test_signal_moments_match_the_oracle(structure):
    process, rows, dense = make_process(structure), make_rows(structure), dense_gp(structure)
    q, dense_sums = optimal_inducing(process, sums(process, rows)), dense.sums(*rows, order=20)
    r, h = np.array([[1.0, 0.0], [0.3, 0.7], [-0.5, 2.0]]), 1.5 * rows[3][:3]
    mean, variance = signal_moments(process, q, tensor(r), tensor(h))
    np.testing.assert_allclose([mean, variance], dense.predict(dense_sums, r, h), atol=1e-7)
    assert_close(total_variance(process, q, tensor(r), tensor(h)), variance.sum(1))
    if structure[1]:
        elsewhere = np.array([[-1.0], [1.9]])
        np.testing.assert_allclose(
            signal_moments(process, q, tensor(r), tensor(h), tensor(elsewhere)),
            replace(dense, wavelengths=elsewhere).predict(dense_sums, r, h),
            atol=1e-7,
        )


@pytest.mark.parametrize("structure", [(1, 0, False), (2, 0, True)], ids=str)
@both_routes
def test_feature_slopes_match_autograd(structure, quadrature):
    basis, h = make_process(structure, quadrature).latent, tensor(make_rows(structure)[3])
    both = basis.features_and_slopes(h)
    features, slopes = both[:, 0], both[:, 1:]
    assert_close(features, basis.features(h))
    jacobian = torch.autograd.functional.jacobian(lambda x: basis.features(x).sum(0), h)
    assert_close(slopes, jacobian.permute(2, 3, 0, 1))
