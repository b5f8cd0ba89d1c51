"""Freeze a guide's state into what single rows are solved against."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Distribution

from pyro_wsgplvm.arrays import thinned, to_array
from pyro_wsgplvm.calibration.signals import MAX_ANCHORS, FittedModel
from pyro_wsgplvm.calibration.training import Training
from pyro_wsgplvm.gp.inducing import InducingPosterior
from pyro_wsgplvm.gp.kernels import RBF
from pyro_wsgplvm.gp.nonnegative import average_designs, channel_multipliers
from pyro_wsgplvm.gp.process import LatentBasis, Process
from pyro_wsgplvm.gp.signals import signal_moments, total_variance
from pyro_wsgplvm.gp.statistics import RowMoments, summarise
from pyro_wsgplvm.gp.wavelengths import WavelengthBasis
from pyro_wsgplvm.model.guide import WSGPLVMGuide
from pyro_wsgplvm.model.priors.supports import map_tensors
from pyro_wsgplvm.model.wsgplvm import WSGPLVM
from pyro_wsgplvm.predict.features import Features, RBFFeatures
from pyro_wsgplvm.predict.gaussian import Gaussian
from pyro_wsgplvm.predict.least_squares import Whitened, residual_and_slopes
from pyro_wsgplvm.predict.noise import ResidualCovariance, Subspace, Whitening
from pyro_wsgplvm.predict.row_space import RowSpace, Scale
from pyro_wsgplvm.predict.solver import Solver

SUMMED_ROWS = 256  # at once; the work grows with the square of this
FIXED_SIGNAL_RIDGE = 1e-4  # of the prior's. Shrunk signals would leave part of themselves in the residuals


@dataclass(frozen=True, eq=False)
class KernelFeatures:
    """The ``Features`` of any kernels, by torch. A stored posterior takes them from its model again."""

    basis: LatentBasis

    @property
    def num_inputs(self) -> int:
        return self.basis.inducing.shape[1]

    @torch.no_grad()
    def __call__(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        both = to_array(self.basis.features_and_slopes(self.basis.inducing.new_tensor(inputs)))
        slopes = np.einsum("nxa,nakf->nxkf", directions, both[:, 1:])
        return np.concatenate([both[:, :1], slopes], 1)


def features_of(basis: LatentBasis) -> Features:
    """Return the features as plain arrays, unless the kernels are the user's own."""
    static_variance = None if basis.static_variance is None else float(basis.static_variance)
    if not basis.kernels:
        return RBFFeatures.fixed((static_variance or 0.0) ** 0.5)
    kernel = basis.kernels[0]
    if len(basis.kernels) > 1 or type(kernel) is not RBF:
        return KernelFeatures(basis)
    inducing = to_array(basis.inducing)
    return RBFFeatures.of(
        to_array(kernel.lengthscale), float(kernel.variance), inducing, static_variance, basis.jitter
    )


@dataclass(frozen=True, eq=False)
class FrozenModel:
    """A fitted model that no later step changes. Shapes are as in ``predict.row_space``."""

    process: Process
    inducing: InducingPosterior
    space: RowSpace
    seen: np.ndarray  # M, false for a channel that no fitted row has, which cannot be read in a new one

    @classmethod
    def of(
        cls,
        model: WSGPLVM,
        process: Process,
        inducing: InducingPosterior,
        anchors: Tensor,
        rows: Tensor | None = None,
    ) -> "FrozenModel":
        """``rows`` are the positions of those that q(u) was fitted to. None is all."""
        space = RowSpace(
            features_of(process.latent),
            to_array(anchors),
            Scale(model.condition_centre, model.condition_spread),
            Scale(model.interaction_centre, model.interaction_spread),
        )
        missing = model.spectra.isnan()
        unseen = (missing if rows is None else missing[rows]).all(0)
        return cls(process, inducing, space, ~unseen.cpu().numpy())

    @cached_property
    def loadings(self) -> np.ndarray:
        """The spectrum that each feature contributes, D x M."""
        return to_array(self.process.loadings(self.inducing.loc.reshape(self.process.inducing_shape)))

    @property
    def channel_noise(self) -> np.ndarray:
        """The noise's standard deviation in each of the M channels."""
        return np.broadcast_to(to_array(self.process.channel_noise), self.seen.shape)

    def reconstruct(self, values: np.ndarray) -> np.ndarray:
        """Return the mean spectra (n x M) at v (n x P)."""
        return self.space.design(values) @ self.loadings

    def _tensors(self, values: np.ndarray) -> tuple[Tensor, ...]:
        return self.inducing.loc.new_tensor(values).tensor_split([self.space.num_components], 1)

    def moments(self, values: np.ndarray, locations: Tensor | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance (n x M) of the noiseless spectra at v, or at other wavelengths."""
        weights, inputs = self._tensors(values)
        mean, variance = signal_moments(self.process, self.inducing, weights, inputs, locations)
        return to_array(mean), to_array(variance)

    def predictive(self, rows: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance (n x M) of noiseless spectra whose weights and inputs are uncertain.

        ``rows`` is over the C + A + K free entries, in which the spectra are linearised.
        """
        tied = self.space.tied(rows)
        mean, variance = self.moments(tied.mean)
        nothing = np.zeros(len(mean))
        signals = Whitened(self.loadings[None], mean, nothing, nothing)
        slopes = residual_and_slopes(self.space, signals, tied.mean, tied.factor)[:, 1:]
        return mean, variance + np.square(slopes).sum(1)

    def inflation(self, values: np.ndarray) -> np.ndarray:
        """Return the factor (n) by which the signals' own uncertainty at v raises the residual variance."""
        variance = total_variance(self.process, self.inducing, *self._tensors(values))
        return 1 + to_array(variance / (self.process.wavelength.size * self.process.noise**2))

    @cached_property
    def solver(self) -> Solver:
        """Solves the seen channels of new rows under the model's own noise, independent between channels."""
        loadings = self.loadings[:, self.seen]
        whitening = Whitening(level=self.channel_noise[self.seen])
        subspace = Subspace(whitening, np.linalg.qr(whitening.apply(loadings).T)[0])
        size = subspace.axes.shape[1]
        white = ResidualCovariance(subspace, np.eye(size), np.zeros(size), 1.0)
        return Solver(self.space, whitening.apply(loadings) @ subspace.axes, np.zeros(size), white)


@torch.no_grad()
def as_arrays(model: FrozenModel, moments: RowMoments, training: Training) -> FittedModel:
    """Return what calibration needs of a model that was fitted to these rows, which have these moments."""
    like = moments.weight_mean
    grams = []
    expected_designs = np.empty((len(training), model.process.inducing_shape[0]))
    for fold in range(training.folds.max() + 1):
        positions = np.flatnonzero(training.folds == fold)
        sums = []
        for rows in np.array_split(positions, -(-len(positions) // SUMMED_ROWS)):
            # With the identity for spectra, the bound's projection is each row's own E[z].
            channels = WavelengthBasis((), like.new_zeros(0, 0), like.new_zeros(len(rows), 0))
            process = Process(
                model.process.latent, channels, model.process.num_components, model.process.noise
            )
            own = RowMoments(*(part[torch.as_tensor(rows, device=like.device)] for part in moments))
            statistics = summarise(process, own, like.new_tensor(np.eye(len(rows))))
            expected_designs[rows] = to_array(statistics.projection).T
            sums.append(to_array(statistics.gram))
        grams.append(np.sum(sums, 0))
    fitted = FittedModel(
        space=model.space,
        values=to_array(torch.cat([moments.weight_mean, moments.latent_mean], 1)),
        expected_designs=expected_designs,
        grams=np.array(grams),
        prior_precision=_prior_precision(model.process),
        channel_noise=model.channel_noise[training.seen],
        has_library=model.process.library is not None,
    )
    if not fitted.has_library and not model.process.nonnegative:
        return fitted
    left_out = [*range(len(grams)), None]
    return replace(
        fitted, prior_sums=np.array([_prior_sums(model.process, fitted, training, fold) for fold in left_out])
    )


def _prior_sums(process: Process, model: FittedModel, training: Training, without: int | None) -> np.ndarray:
    """Return what the signal prior adds to the sums of E[z] y^T (D x M), of all rows but one fold's."""
    sums = model.prior_precision[:, None] * to_array(process.prior_loadings)[:, training.seen]
    if not process.nonnegative:
        return sums
    kept = training.folds != without
    precision = model.precision(without)
    gram = process.noise.new_tensor(precision - np.diag(model.prior_precision))
    averages = to_array(average_designs(process, gram))
    gain = np.linalg.solve(precision, averages.T).T
    signals = gain @ (model.expected_designs[kept].T @ training.spectra[kept] + sums)
    covariances = np.broadcast_to(gain @ averages.T, (signals.shape[1], len(gain), len(gain)))
    return sums + averages.T @ channel_multipliers(signals, covariances)


def _prior_precision(process: Process) -> np.ndarray:
    """Return the prior's precision of each of the D loadings, in units of the noise's."""
    precision = np.full((process.num_components, process.latent.size), 1.0)
    if process.latent.static_variance is not None:
        precision[:, 0] = FIXED_SIGNAL_RIDGE
    if process.library is not None:
        in_library = to_array(process.library.spectra).any(1)
        precision[in_library, 0] = to_array(process.library.scale)[in_library] ** -2
    signal_variance = np.median(to_array(process.wavelength.prior_variance), 1, keepdims=True)
    return (precision * float(process.noise_variance) / signal_variance).ravel()


@torch.no_grad()
def fitted_rows(guide: WSGPLVMGuide) -> RowMoments:
    """Return a copy of the moments of every row."""
    return RowMoments(*(part.detach().clone() for part in guide.row_moments()))


@torch.no_grad()
def fitted_process(guide: WSGPLVMGuide) -> Process:
    """Return a copy of the process that no later step changes, and that carries no gradients."""
    values = {name: value.detach().clone() for name, value in guide.hyperparameters().items()}
    process = guide.model.signals.process(values)
    return process.with_latent_inducing(process.latent.inducing.detach().clone())


def anchors_of(moments: RowMoments, rows: Tensor | None = None) -> Tensor:
    """Return v of at most ``MAX_ANCHORS`` of the rows at these positions (None: all)."""
    values = torch.cat([moments.weight_mean, moments.latent_mean], 1)
    return thinned(values if rows is None else values[rows], MAX_ANCHORS).contiguous()


@torch.no_grad()
def freeze(guide: WSGPLVMGuide, rows: Tensor | None = None) -> FrozenModel:
    """Freeze the guide's model, with the best q(u) for the rows at these positions (None: all)."""
    process = fitted_process(guide)
    inducing = guide.optimal_inducing(process, rows)
    return FrozenModel.of(guide.model, process, inducing, anchors_of(fitted_rows(guide), rows), rows)


@torch.no_grad()
def at_medians(guide: WSGPLVMGuide, program: Any) -> Mapping[str, Distribution]:
    """Run a program that returns priors, with their own sample sites at the posterior medians."""
    priors = poutine.condition(program, data=guide.extras.medians())()
    return {site: map_tensors(prior, Tensor.detach) for site, prior in priors.items()}
