"""The solver and the closed-form cross-validation, against dense linear algebra and explicit refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, optimize
from small_fits import fractions, mix, quick_fit, shifts

import pyro_wsgplvm as ws
from pyro_wsgplvm.calibration.leave_out import LinearPath
from pyro_wsgplvm.calibration.linear import MappedSpectra
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.calibration.whitenings import span_of, white_noise
from pyro_wsgplvm.predict.gaps import GapFiller
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.noise import Batch, ResidualCovariance, Whitening
from pyro_wsgplvm.predict.row_space import RowSpace
from pyro_wsgplvm.predict.solver import Solver
from pyro_wsgplvm.predict.support import Support

RNG = np.random.default_rng(0)
LEVEL, GAIN = RNG.uniform(0.5, 2, (2, 12))
SHAPES = [Whitening(), Whitening(LEVEL), Whitening(LEVEL, GAIN)]


def matrix_of(shape):
    """The M x M map, built apart from the shape's own methods."""
    level = np.diag(1 / (np.ones(12) if shape.level is None else shape.level))
    return (
        level
        if shape.gain is None
        else np.diag(shape.gain) @ fft.dct(np.eye(12), norm="ortho", axis=0) @ level
    )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("missing", [[], [0, 5, 6], list(range(11))])
def test_a_linear_row_is_the_dense_conditional_normal(shape, missing):
    rng = np.random.default_rng(1)
    signals, residuals, offset = np.split(rng.standard_normal((8, 12)), [2, 7])
    subspace = span_of(np.vstack([signals, residuals, offset]), shape)
    loadings, scatter, shift = (shape.apply(part) @ subspace.axes for part in (signals, residuals, offset))
    covariance = ResidualCovariance.of_scatter(subspace, scatter.T @ scatter, 0.3)
    solver = Solver(RowSpace.linear(np.eye(2)), loadings, shift[0], covariance)
    spectra = rng.standard_normal((3, 12))
    spectra[1:, missing] = np.nan
    mode = solver.search(solver.whiten(Batch(spectra)), Gaussian.standard(2))

    dense = residuals.T @ residuals + 0.3 * np.linalg.inv(matrix_of(shape).T @ matrix_of(shape))
    for spectrum, x, misfit in zip(spectra - offset, *mode, strict=True):
        kept = ~np.isnan(spectrum)
        precision = np.linalg.inv(dense[kept][:, kept])
        own = signals[:, kept]
        expected = np.linalg.solve(own @ precision @ own.T + np.eye(2), own @ precision @ spectrum[kept])
        left = spectrum[kept] - expected @ own
        assert_allclose(x, expected, atol=1e-9)
        assert misfit == pytest.approx(left @ precision @ left, abs=1e-9)


def test_a_row_with_interactions_reaches_the_optimum_of_another_optimiser():
    weights = fractions(40)
    model = ws.WSGPLVM(mix(weights, shifts(40)), weights, latent_dim=1, interactions=True, static=True)
    state = quick_fit(model, max_steps=15).state
    solver, process = state.frozen.solver, state.frozen.process
    prior = solver.space.prior(Gaussian.of_moments(weights.mean(0), np.cov(weights.T)))
    spectrum = mix([[0.2, 0.5, 0.3]], 0.7, seed=5)

    def residuals(x):
        r, h = model.spectra.new_tensor(prior.at(x[None]))[:, :4].split([3, 1], 1)
        fitted = (
            process.design(r, state.guide.model.kernel_inputs(h, h[:, :0], r)).numpy() @ state.frozen.loadings
        )
        return np.r_[(spectrum - fitted)[0] / float(process.noise), x]

    mode = solver.search(solver.whiten(Batch(spectrum)), prior)
    best = optimize.least_squares(residuals, np.zeros(3))
    assert_allclose(mode.x[0], best.x, atol=3e-3)
    assert mode.misfit[0] + mode.x[0] @ mode.x[0] == pytest.approx(2 * best.cost, abs=0.02)


@pytest.mark.parametrize("groups", [np.arange(30), np.arange(30) // 4, np.arange(30).clip(15) - 15])
def test_leaving_a_group_out_is_refitting_the_generative_model_without_it(groups):
    weights = fractions(30)[:, :2]
    spectra = mix(fractions(30), shifts(30))
    unbounded = Support(np.full(2, -np.inf), np.full(2, np.inf), False)
    training = Training.of(spectra, weights, spectra[:, :0], groups, unbounded, seed=0)
    mapped, choice = MappedSpectra.under(training, SHAPES[2], LEVEL), 6

    held = groups == groups[3]
    others = training.rows(~held)
    solver = MappedSpectra.under(others, SHAPES[2], LEVEL).solvers(np.array([choice]))[0]
    ridge = mapped.ridges[choice] * len(training) / len(others)
    solver = solver.with_ridge(ridge, solver.effort)
    mode = solver.search(solver.whiten(Batch(spectra[held])), others.composition())
    assert_allclose(mapped.held_out.weights[choice, held], others.composition().at(mode.x), atol=1e-9)
    if held.sum() == 1:  # the misfit takes the composition prior from all the rows
        assert mapped.misfits(choice)[held].mean() == pytest.approx(mode.misfit.mean() / 12, rel=0.1)


def test_the_noise_loss_is_the_scatter_that_noise_gives_the_solver():
    weights = fractions(30)
    spectra = mix(weights, shifts(30))
    training = Training.of(spectra, weights, spectra[:, :0], np.arange(30), Support.simplex(3), seed=0)
    mapped = MappedSpectra.under(training, SHAPES[2], LEVEL)
    solver = mapped.solvers(np.array([6]))[0]
    noise = LEVEL**0.5 * np.random.default_rng(0).standard_normal((20_000, 12))
    prior = training.composition()
    solved = prior.at(solver.search(solver.whiten(Batch(noise)), prior).x)
    assert_allclose(mapped.noise_losses[6], solved.var(0), rtol=0.04)


@pytest.mark.parametrize("rows", [20, 60, 300])
def test_white_noise_is_found_beneath_a_far_larger_drift(rows):
    rng = np.random.default_rng(0)
    weights = fractions(rows)
    spectra = weights @ rng.standard_normal((3, 60)) + 0.01 * rng.standard_normal((rows, 60))
    spectra += rng.standard_normal((rows, 2)) @ np.cos(np.outer([1, 3], np.linspace(0, np.pi, 60)))
    training = Training.of(spectra, weights, spectra[:, :0], np.arange(rows), Support.simplex(3), seed=0)
    assert white_noise(training).mean() ** 0.5 == pytest.approx(0.01, rel=0.2)


def test_a_filled_gap_and_its_doubt_are_the_dense_conditional_normal():
    filler = GapFiller(RNG.standard_normal(12), RNG.standard_normal((3, 12)), LEVEL, np.zeros((0, 12)))
    spectrum, response, gap = RNG.standard_normal(12), RNG.standard_normal((2, 12)), np.arange(12) % 3 == 0
    covariance = filler.factor.T @ filler.factor + np.diag(LEVEL)
    gain = covariance[gap][:, ~gap] @ np.linalg.inv(covariance[~gap][:, ~gap])
    found = filler.fill(np.where(gap, np.nan, spectrum)[None])[0]
    assert_allclose(found[gap], filler.centre[gap] + gain @ (spectrum - filler.centre)[~gap])
    doubt = (
        response[:, gap] @ (covariance[gap][:, gap] - gain @ covariance[~gap][:, gap]) @ response[:, gap].T
    )
    assert_allclose(filler.variance(gap[None], response)[0], doubt.diagonal())


def test_the_evidence_is_that_of_the_dense_normal():
    spectra, weights = RNG.standard_normal((9, 5)), RNG.standard_normal((9, 1))
    path = LinearPath(spectra, weights)
    contrasts = np.linalg.svd(np.eye(9) - 1 / 9)[0][:, :8].T
    covariance = np.eye(8) + contrasts @ spectra @ spectra.T @ contrasts.T / path.ridges[2]
    observed = contrasts @ weights[:, 0]
    expected = observed @ np.linalg.solve(covariance, observed) / 8 * np.linalg.det(covariance) ** (1 / 8)
    assert path.evidence_losses()[2, 0] == pytest.approx(expected)
