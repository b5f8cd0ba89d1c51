"""With q(u) frozen, each spectrum is a small least-squares problem in v = (weights, latent inputs).

Shapes are as in ``least_squares``, with M channels.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_wsgplvm.gp.bound import InducingPosterior, total_variance
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.inference.gaussian import Gaussian, apply
from pyro_wsgplvm.inference.least_squares import Reduced, add_diagonal, descend, inner_products
from pyro_wsgplvm.inference.residuals import ResidualCovariance

STARTS = 5
TRIAL_STEPS = 2  # from every start, before the best goes on alone
STEPS = 30


class Mode(NamedTuple):
    x: Tensor  # n x X, in the prior's coordinates
    misfit: Tensor  # n, the squared length of the whitened residual


class Solution(NamedTuple):
    """The mode of each row, and the curvature there."""

    x: Tensor  # n x X, in the prior's coordinates
    value: Tensor  # n x P
    information: Tensor  # n x P x P, of the likelihood
    misfit: Tensor  # n, the squared length of the whitened residual
    observed: Tensor  # n, observed channels
    inflation: Tensor  # n, how far the signals' own uncertainty raises the residual variance

    def precision(self, prior: Gaussian) -> Tensor:
        """Of x: n x X x X."""
        return add_diagonal(
            prior.factor.mT @ (self.information / self.inflation[:, None, None]) @ prior.factor, 1
        )

    def covariance(self, prior: Gaussian) -> Tensor:
        """Of v: n x P x P."""
        return prior.factor @ torch.linalg.inv(self.precision(prior)) @ prior.factor.mT


@dataclass(frozen=True)
class RowSolver:
    """A fitted model, frozen."""

    process: Process
    inducing: InducingPosterior
    anchors: Tensor  # v of fitted rows, from which searches start
    covariance: ResidualCovariance | None = None  # None is the model's own white noise
    good_misfit: float | None = None  # a channel's; a row that fits this well needs no second start

    @cached_property
    def loadings(self) -> Tensor:
        """D x M."""
        return self.process.loadings(self.inducing.loc.reshape(self.process.inducing_shape))

    def split(self, v: Tensor) -> tuple[Tensor, Tensor]:
        return v[..., : self.process.num_components], v[..., self.process.num_components :]

    def reconstruct(self, v: Tensor) -> Tensor:
        return self.process.design(*self.split(v)) @ self.loadings

    def with_covariance(
        self, covariance: ResidualCovariance, good_misfit: float | None = None
    ) -> "RowSolver":
        return replace(self, covariance=covariance, good_misfit=good_misfit)

    @cached_property
    def _noise(self) -> ResidualCovariance:
        return self.covariance or ResidualCovariance(self.loadings[:0], float(self.process.noise) ** 2)

    @cached_property
    def _basis(self) -> tuple[Tensor, Tensor]:
        return torch.linalg.qr(self._noise.whiten(self.loadings).T)

    @cached_property
    def _anchor_designs(self) -> Tensor:
        return self.process.design(*self.split(self.anchors))

    def reduce(self, spectra: Tensor) -> Reduced:
        missing = spectra.isnan()
        if not missing.any():
            return self._reduce(spectra, self._noise, *self._basis)
        patterns, which = missing.unique(dim=0, return_inverse=True)
        size = min(self.loadings.shape)
        shapes = ((len(self.loadings), size), (size,), (), ())
        whole = Reduced(*(spectra.new_zeros(len(spectra), *shape) for shape in shapes))
        for number, pattern in enumerate(patterns):
            rows, noise = which == number, self._noise.of_channels(~pattern)
            basis = torch.linalg.qr(noise.whiten(self.loadings[:, ~pattern]).T)
            part = self._reduce(spectra[rows][:, ~pattern], noise, *basis)
            used = part.target.shape[1]
            whole.loadings[rows, :, :used], whole.target[rows, :used] = part.loadings, part.target
            whole.rest[rows], whole.observed[rows] = part.rest, part.observed
        return whole

    @staticmethod
    def _reduce(spectra: Tensor, noise: ResidualCovariance, axes: Tensor, triangle: Tensor) -> Reduced:
        white = noise.whiten(spectra)
        target = white @ axes
        rest = (torch.linalg.vector_norm(white, dim=1).square() - target.square().sum(1)).clamp_min(0)
        return Reduced(triangle.T[None], target, rest, torch.full_like(rest, spectra.shape[1]))

    def solve(self, data: Reduced, prior: Gaussian, among: Tensor | None = None) -> Solution:
        return self.expand(data, prior, self.search(data, prior, among))

    def search(self, data: Reduced, prior: Gaussian, among: Tensor | None = None) -> Mode:
        """From the anchors with the nearest spectra, or from the nearest ``among`` some of them."""
        starts = self._starts(data, prior, among)
        if self.good_misfit is None or starts.shape[1] == 1:
            return self._best_of(data, prior, starts)
        mode = self.refine(data, prior, starts[:, 0])
        poor = (mode.misfit > self.good_misfit * data.observed).nonzero()[:, 0]
        if len(poor):
            starts[:, 0] = mode.x
            mode.x[poor], mode.misfit[poor] = self._best_of(data.rows(poor), prior.rows(poor), starts[poor])
        return mode

    def _best_of(self, data: Reduced, prior: Gaussian, starts: Tensor) -> Mode:
        count, rows = starts.shape[1], torch.arange(len(starts), device=starts.device)
        if count == 1:
            return self.refine(data, prior, starts[:, 0])
        each = rows.repeat_interleave(count)
        x, cost = descend(
            self.process.latent, data.rows(each), prior.rows(each), starts.flatten(0, 1), TRIAL_STEPS
        )
        return self.refine(data, prior, x[count * rows + cost.view(-1, count).argmin(1)])

    def anchors_like(self, weights: Tensor) -> Tensor | None:
        """The anchors of one class or pattern of presence, if there are any."""
        alike = ((self.split(self.anchors)[0] - weights).abs() < 0.5).all(1)
        return alike.nonzero()[:, 0] if alike.any() else None

    def of_class(self, number: int, data: Reduced) -> tuple["RowSolver", Reduced]:
        """The far smaller problem in which one component stands alone. Only for a shared latent kernel."""
        size, q = self.process.latent.size, self.inducing
        block = slice(number * size, (number + 1) * size)
        r, h = self.split(self.anchors)
        own = r[:, number] > 0.5
        anchors = torch.nn.functional.pad(h[own] if own.any() else h, (1, 0), value=1.0)
        process, inducing = (
            replace(self.process, num_components=1),
            replace(q, loc=q.loc[block], left=q.left[block]),
        )
        axes, triangle = torch.linalg.qr(data.loadings[:, block].mT)
        target = apply(axes.mT, data.target)
        rest = data.rest + (data.target - apply(axes, target)).square().sum(1)
        return RowSolver(process, inducing, anchors), Reduced(triangle.mT, target, rest, data.observed)

    def refine(self, data: Reduced, prior: Gaussian, x: Tensor) -> Mode:
        x, cost = descend(self.process.latent, data, prior, x, STEPS)
        return Mode(x, (data.rest + 2 * cost - x.square().sum(1)).clamp_min(0))

    def expand(self, data: Reduced, prior: Gaussian, mode: Mode) -> Solution:
        value = prior.at(mode.x)
        products = inner_products(self.process.latent, data, value)
        spread = total_variance(self.process, self.inducing, *self.split(value))
        inflation = 1 + spread / (self.process.wavelength.size * self.process.noise**2)
        return Solution(
            mode.x, value, products[:, 1:, 1:], data.rest + products[:, 0, 0], data.observed, inflation
        )

    def _starts(self, data: Reduced, prior: Gaussian, among: Tensor | None) -> Tensor:
        """n x starts x X, the nearest first."""
        if not self.process.latent.kernels:  # the problem is linear
            return data.target.new_zeros(len(data.target), 1, prior.factor.shape[2])
        among = torch.arange(len(self.anchors), device=self.anchors.device) if among is None else among
        fitted = self._anchor_designs[among] @ data.loadings
        distances = fitted.square().sum(-1) - 2 * apply(fitted, data.target)
        nearest = among[distances.topk(min(STARTS, len(among)), largest=False).indices]
        return (self.anchors[nearest] - prior.mean[:, None]) @ prior.inverse.squeeze(0).mT
