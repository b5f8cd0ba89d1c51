"""The data term, q(u) and the predictions, against the dense oracle."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
import torch
from torch.testing import assert_close

from pyro_wsgplvm.gp import inducing, statistics
from pyro_wsgplvm.gp.bound import data_term
from pyro_wsgplvm.gp.gaps import ChannelBlocks
from pyro_wsgplvm.gp.inducing import optimal_inducing
from pyro_wsgplvm.gp.kernels import RBF
from pyro_wsgplvm.gp.observations import Observations
from pyro_wsgplvm.gp.process import LatentBasis, Process
from pyro_wsgplvm.gp.signals import signal_moments, total_variance
from pyro_wsgplvm.gp.statistics import RowMoments, summarise
from pyro_wsgplvm.gp.wavelengths import DetailedBasis, WavelengthBasis

LATENT = [(1.3, [1.2, 1.7]), (0.7, [1.6, 1.3])]
WAVELENGTH = [(1.0, [1.1]), (1.4, [1.6])]
LATENT_INDUCING = np.array([[-1.0, -0.8], [1.2, -0.6], [0.1, 1.1]])
WAVELENGTHS = np.array([[0.3], [1.0], [2.4], [3.1]])
WAVELENGTH_INDUCING = np.array([[0.0], [1.7], [3.3]])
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
    rng = np.random.default_rng(1)
    inputs = 2 if structure[0] else 0
    return (
        rng.normal(size=(count, 4)),
        *oracle.dirichlet_moments(rng.uniform(1, 5, (count, 2))),
        rng.normal(size=(count, inputs)),
        rng.uniform(0.2, 0.5, (count, inputs)),
    )


def sums(process, rows, make=tensor):
    y, mean, second, loc, scale = rows
    second = make(second)
    moments = RowMoments(make(mean), (second + second.mT) / 2, make(loc), make(scale**2))
    return summarise(process, moments, y if isinstance(y, Observations) else tensor(y))


class Leaves(list):
    """Makes tensors that need gradients, and keeps them."""

    def __call__(self, values):
        self.append(tensor(values).requires_grad_())
        return self[-1]


def assert_gradients_match_differences(function):
    """Along a random direction in each tensor that ``function`` makes."""
    leaves = Leaves()
    rng = np.random.default_rng(0)
    slopes = torch.autograd.grad(function(leaves), leaves, allow_unused=True, materialize_grads=True)
    for position, slope in enumerate(slopes):
        direction = tensor(rng.normal(size=slope.shape))
        ends = []
        for step in (1e-6, -1e-6):
            moved = [
                leaf.detach() + (step * direction if i == position else 0) for i, leaf in enumerate(leaves)
            ]
            ends.append(function(lambda _, moved=moved: moved.pop(0)))
        assert_close((slope * direction).sum(), (ends[0] - ends[1]) / 2e-6, rtol=1e-5, atol=1e-6)


@structures
@both_routes
def test_data_term_matches_the_oracle(structure, quadrature):
    process = make_process(structure, quadrature)
    rows = make_rows(structure)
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
        value = data_term(process, sums(process, rows, leaves))
        return value, torch.autograd.grad(value, leaves, allow_unused=True, materialize_grads=True)

    whole = evaluate()
    monkeypatch.setattr(statistics, "CHUNK_NUMBERS", 1)
    assert statistics.FEWEST_CHUNK_ROWS < 20
    assert_close(evaluate(), whole, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("wavelength", [0, 1, 2])
def test_any_other_inducing_posterior_is_worse(wavelength):
    structure = (1, wavelength, False)
    process = make_process(structure)
    totals = sums(process, make_rows(structure))
    q = optimal_inducing(process, totals)
    best = data_term(process, totals)
    assert_close(data_term(process, totals, q), best)
    for change in (0.97, 1.03):
        assert data_term(process, totals, replace(q, loc=change * q.loc)) < best
        assert data_term(process, totals, replace(q, scale=change * q.scale)) < best


@pytest.mark.parametrize("channels", ["independent", "smooth", "by component", "detailed"])
def test_inducing_posterior_agrees_with_a_dense_normal(channels):
    process, _ = channel_case(channels, scaled=True)
    q = optimal_inducing(process, sums(process, make_rows((1, 0, True))))
    identity = torch.eye(q.loc.numel()).double()
    noise = identity.reshape(-1, *q.loc.shape)
    root = (q.colour(noise) - q.loc).flatten(1)
    dense = torch.distributions.MultivariateNormal(q.loc.flatten(), root.T @ root)
    standard = torch.distributions.MultivariateNormal(0 * dense.loc, identity)
    assert_close(q.kl_to_prior(), torch.distributions.kl_divergence(dense, standard))
    assert_close(q.whiten(q.colour(noise)), noise)


@structures
def test_signal_moments_match_the_oracle(structure):
    process = make_process(structure)
    rows = make_rows(structure)
    dense = dense_gp(structure)
    q = optimal_inducing(process, sums(process, rows))
    dense_sums = dense.sums(*rows, order=20)
    r = np.array([[1.0, 0.0], [0.3, 0.7], [-0.5, 2.0]])
    h = 1.5 * rows[3][:3]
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
    basis = make_process(structure, quadrature).latent
    h = tensor(make_rows(structure)[3])
    both = basis.features_and_slopes(h)
    features = both[:, 0]
    slopes = both[:, 1:]
    assert_close(features, basis.features(h))
    jacobian = torch.autograd.functional.jacobian(lambda x: basis.features(x).sum(0), h)
    assert_close(slopes, jacobian.permute(2, 3, 0, 1))


NOISE_SCALE = np.array([0.5, 3.0, 1.2, 2.0])
RELATIVE_NOISE = NOISE_SCALE / np.exp(np.log(NOISE_SCALE).mean())
WHITE = 0.3
channel_models = pytest.mark.parametrize("channels", ["independent", "smooth", "by component", "detailed"])
either_noise = pytest.mark.parametrize("scaled", [False, True], ids=["white noise", "noise scale"])


def channel_case(channels, scaled, make=tensor, grid=WAVELENGTH_INDUCING[:2]):
    """A process and its oracle, for each treatment of the channels."""
    structure = (1, {"independent": 0, "by component": 2}.get(channels, 1), True)
    process = make_process(structure, make=make)
    dense = replace(dense_gp(structure), noise_scale=NOISE_SCALE if scaled else 1.0)
    basis = replace(process.wavelength, noise_scale=tensor(NOISE_SCALE) if scaled else None)
    shape = RELATIVE_NOISE**2 if scaled else np.ones(4)
    if channels == "independent":
        dense.wavelength_kernels = [oracle.white_with(shape)] * 2
    if channels == "detailed":
        basis = DetailedBasis(
            basis.kernels, tensor(grid), basis.locations, basis.noise_scale, white=make(WHITE)
        )
        smooth = oracle.projected(oracle.rbf(*WAVELENGTH[0]), grid)
        dense.wavelength_kernels = [lambda x, z: smooth(x, z) + oracle.white_with(WHITE * shape)(x, z)] * 2
        dense.wavelength_inducing = WAVELENGTHS
        dense.unexplained = 1 - np.diag(smooth(WAVELENGTHS, WAVELENGTHS))
    return replace(process, wavelength=basis), dense


def gappy_rows():
    """Two channels share their gaps, and one row is empty."""
    rows = make_rows((1, 0, True), count=7)
    rows[0][[0, 0, 2, 2, 3], [1, 3, 1, 3, 0]] = np.nan
    rows[0][5] = np.nan
    return rows


@channel_models
@either_noise
def test_each_treatment_of_the_channels_matches_the_oracle(channels, scaled):
    process, dense = channel_case(channels, scaled)
    rows = make_rows((1, 0, True))
    totals = sums(process, rows)
    q = optimal_inducing(process, totals)
    assert data_term(process, totals).item() == pytest.approx(dense.data_term(*rows), rel=1e-8)
    assert_close(data_term(process, totals, q), data_term(process, totals))

    r = np.array([[1.0, 0.0], [0.3, 0.7]])
    h = rows[3][:2]
    mean, variance = signal_moments(process, q, tensor(r), tensor(h))
    np.testing.assert_allclose([mean, variance], dense.predict(dense.sums(*rows, 20), r, h), atol=1e-7)
    in_noise_units = variance * (process.noise / process.channel_noise) ** 2
    assert_close(total_variance(process, q, tensor(r), tensor(h)), in_noise_units.sum(1))


@channel_models
@either_noise
def test_gaps_are_left_out(channels, scaled):
    process, dense = channel_case(channels, scaled)
    rows = gappy_rows()
    totals = sums(process, rows)
    q = optimal_inducing(process, totals)
    r = rows[1][:2]
    h = rows[3][:2]
    mean, _ = signal_moments(process, q, tensor(r), tensor(h))
    np.testing.assert_allclose(mean, dense.predict(dense.sums(*rows, 20), r, h)[0], atol=1e-7)

    def half_log_det(y):
        k_uu, _, _, xi2 = dense.sums(y, *rows[1:], 20)
        return 0.5 * np.linalg.slogdet(k_uu + xi2 / dense.noise_variance)[1]

    expected = dense.data_term(*rows)
    assert data_term(process, totals, q) < expected + 1e-7
    if channels in ("smooth", "detailed"):  # q(u)'s spread is charged as if rows with any data were complete
        completed = np.where(np.isnan(rows[0]).all(1, keepdims=True), np.nan, np.ones((7, 4)))
        expected += half_log_det(rows[0]) - half_log_det(completed)
        assert data_term(process, totals, q) > expected
    assert data_term(process, totals).item() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("channels", ["smooth", "detailed"])
@pytest.mark.parametrize("dead", [[1], [0, 1, 3]], ids=str)
def test_dead_channels_are_exact_after_one_step_of_the_solver(monkeypatch, channels, dead):
    monkeypatch.setattr(inducing, "MOST_SOLVER_STEPS", 1)
    process, dense = channel_case(channels, scaled=True)
    rows = make_rows((1, 0, True))
    rows[0][:, dead] = np.nan
    assert data_term(process, sums(process, rows)).item() == pytest.approx(dense.data_term(*rows), rel=1e-8)


@channel_models
@pytest.mark.parametrize("gaps", [False, True], ids=["complete", "gaps"])
def test_gradients_hold_for_each_treatment_of_the_channels(channels, gaps):
    def function(make):
        process, _ = channel_case(channels, True, make)
        return data_term(process, sums(process, gappy_rows() if gaps else make_rows((1, 0, True)), make))

    assert_gradients_match_differences(function)


def test_the_statistics_of_rows_with_gaps_add_and_subtract():
    process, _ = channel_case("independent", True)
    rows = gappy_rows()
    blocks = ChannelBlocks.of(tensor(rows[0]))

    def part(index):
        spectra = Observations.of(process.wavelength, tensor(rows[0][index]), blocks)
        return sums(process, (spectra, *(values[index] for values in rows[1:])))

    first = part(slice(2))
    rest = part(slice(2, None))
    whole = sums(process, rows)
    assert_close(data_term(process, first + rest), data_term(process, whole))
    assert_close(data_term(process, whole - first), data_term(process, rest))
    with pytest.raises(ValueError, match="share their blocks"):
        first + sums(process, make_rows((1, 0, True)))


@either_noise
def test_fewer_rows_than_channels_reduce_exactly(scaled):
    process, dense = channel_case("independent", scaled)
    y, *moments = make_rows((1, 0, True), count=3)
    reduced = Observations.of(process.wavelength, tensor(y), None).reduced(process.wavelength)
    assert reduced.values.shape == (3, 3)
    found = data_term(process, sums(process, (reduced, *moments)))
    assert found.item() == pytest.approx(dense.data_term(y, *moments), rel=1e-8)


@pytest.mark.parametrize("grid", [WAVELENGTH_INDUCING[:2], WAVELENGTHS + 0.1], ids=["few points", "as many"])
def test_detail_is_kept_at_the_channels_and_uncertain_between_them(grid):
    process, dense = channel_case("detailed", False, grid=grid)
    rows = make_rows((1, 0, True))
    q = optimal_inducing(process, sums(process, rows))
    r = rows[1][:2]
    h = rows[3][:2]
    places = np.array([[-1.0], WAVELENGTHS[2], [1.9], WAVELENGTHS[0]])
    smooth = oracle.projected(oracle.rbf(*WAVELENGTH[0]), grid)
    elsewhere = replace(dense, wavelengths=places, unexplained=1 - np.diag(smooth(places, places)))
    np.testing.assert_allclose(
        signal_moments(process, q, tensor(r), tensor(h), tensor(places)),
        elsewhere.predict(dense.sums(*rows, 20), r, h),
        atol=1e-7,
    )
