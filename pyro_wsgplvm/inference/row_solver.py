"""With q(u) frozen, each spectrum is a small least-squares problem in v = (weights, latent inputs).

Levenberg-Marquardt runs on all rows at once, but each row steps and stops by itself.
Shapes: n rows, M channels, C components, P entries of v, X free coordinates, D = C F features.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_wsgplvm.gp.bound import InducingPosterior, total_variance
from pyro_wsgplvm.gp.process import Process
from pyro_wsgplvm.inference.gaussian import Gaussian, apply
from pyro_wsgplvm.inference.residuals import ResidualCovariance

STARTS = 3
TRIAL_STEPS = 3  # from every start, before the best goes on alone
STEPS = 30
TOLERANCE = 1e-2  # in the log density


class Reduced(NamedTuple):
    """Whitened spectra, in a basis of the K dimensions that the model can reach."""

    loadings: Tensor  # 1 x D x K, or n x D x K if channels are missing
    target: Tensor  # n x K
    rest: Tensor  # n, the squared length outside those dimensions
    count: Tensor  # n, observed channels

    def rows(self, index: Tensor) -> "Reduced":
        loadings = self.loadings if len(self.loadings) == 1 else self.loadings[index]
        return Reduced(loadings, self.target[index], self.rest[index], self.count[index])


class Solution(NamedTuple):
    """The mode of each row, and the curvature there."""

    x: Tensor  # n x X, in the prior's coordinates
    value: Tensor  # n x P
    information: Tensor  # n x P x P, of the likelihood
    misfit: Tensor  # n, the squared length of the whitened residual
    count: Tensor  # n, observed channels
    inflation: Tensor  # n, how far the signals' own uncertainty raises the residual variance

    def precision(self, prior: Gaussian) -> Tensor:
        """Of x: n x X x X."""
        return _add_diagonal(
            prior.factor.mT @ (self.information / self.inflation[:, None, None]) @ prior.factor, 1
        )

    def covariance(self, prior: Gaussian) -> Tensor:
        """Of v: n x P x P."""
        return prior.factor @ torch.linalg.inv(self.precision(prior)) @ prior.factor.mT

    def log_evidence(self, prior: Gaussian) -> Tensor:
        """Laplace's estimate of log p(y), less a constant. The residual's scale is left free for each row."""
        fit = self.count * (self.misfit / self.count.clamp_min(1)).clamp_min(1e-12).log()
        return -0.5 * (fit + self.x.square().sum(1) + self.precision(prior).logdet())


def _add_diagonal(matrices: Tensor, amount: Tensor | float) -> Tensor:
    matrices.diagonal(dim1=-2, dim2=-1).add_(amount)
    return matrices


@dataclass(frozen=True)
class RowSolver:
    """A fitted model, frozen."""

    process: Process
    inducing: InducingPosterior
    anchors: Tensor  # v of fitted rows, from which searches start
    covariance: ResidualCovariance | None = None  # None is the model's own white noise

    @cached_property
    def loadings(self) -> Tensor:
        """D x M."""
        return self.process.loadings(self.inducing.loc.reshape(self.process.inducing_shape))

    def split(self, v: Tensor) -> tuple[Tensor, Tensor]:
        return v[..., : self.process.num_components], v[..., self.process.num_components :]

    def reconstruct(self, v: Tensor) -> Tensor:
        return self.process.design(*self.split(v)) @ self.loadings

    def with_covariance(self, covariance: ResidualCovariance | None) -> "RowSolver":
        return replace(self, covariance=covariance)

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
            whole.rest[rows], whole.count[rows] = part.rest, part.count
        return whole

    @staticmethod
    def _reduce(spectra: Tensor, noise: ResidualCovariance, axes: Tensor, triangle: Tensor) -> Reduced:
        white = noise.whiten(spectra)
        target = white @ axes
        rest = (torch.linalg.vector_norm(white, dim=1).square() - target.square().sum(1)).clamp_min(0)
        return Reduced(triangle.T[None], target, rest, torch.full_like(rest, spectra.shape[1]))

    def solve(self, data: Reduced, prior: Gaussian, among: Tensor | None = None) -> Solution:
        """Search from the anchors with the nearest spectra, or from the nearest ``among`` some of them."""
        starts = self._nearest(data, among)
        repeated = torch.arange(len(starts), device=starts.device).repeat_interleave(starts.shape[1])
        own = prior.rows(repeated)
        inverse = prior.inverse if len(prior.inverse) == 1 else prior.inverse[repeated]
        x = apply(inverse, self.anchors[starts.flatten()] - own.mean)
        if starts.shape[1] > 1:
            x, cost = self._descend(data.rows(repeated), own, x, TRIAL_STEPS)
            best = cost.view_as(starts).argmin(1)
            x = x.unflatten(0, starts.shape)[torch.arange(len(best), device=x.device), best]
        return self.refine(data, prior, x)

    def anchors_like(self, weights: Tensor) -> Tensor | None:
        """The anchors of one class or pattern of presence, if there are any."""
        alike = ((self.split(self.anchors)[0] - weights).abs() < 0.5).all(1)
        return alike.nonzero()[:, 0] if alike.any() else None

    def refine(self, data: Reduced, prior: Gaussian, x: Tensor) -> Solution:
        x, _ = self._descend(data, prior, x, STEPS)
        value = prior.at(x)
        residual, jacobian = self._linearise(data, value)
        spread = total_variance(self.process, self.inducing, *self.split(value))
        inflation = 1 + spread / (self.process.wavelength.size * self.process.noise**2)
        misfit = data.rest + residual.square().sum(1)
        return Solution(x, value, jacobian @ jacobian.mT, misfit, data.count, inflation)

    def _nearest(self, data: Reduced, among: Tensor | None) -> Tensor:
        """n x starts, as rows of the anchors."""
        index = torch.arange(len(self.anchors), device=self.anchors.device) if among is None else among
        if not self.process.latent.kernels:  # the problem is linear
            return index[:1].expand(len(data.target), 1)
        fitted = self._anchor_designs[index] @ data.loadings
        distances = fitted.square().sum(-1) - 2 * apply(fitted, data.target)
        return index[distances.topk(min(STARTS, len(index)), largest=False).indices]

    def _linearise(self, data: Reduced, v: Tensor) -> tuple[Tensor, Tensor]:
        """The residual (n x K), and the Jacobian of the fit (n x P x K)."""
        r, h = self.split(v)
        features, slopes = self.process.latent.features_and_slopes(h)
        by_input = (r[:, None, :, None] * slopes).flatten(2)
        if len(data.loadings) == 1 and features.shape[1] == 1:
            blocks = data.loadings[0].unflatten(0, (r.shape[1], -1))
            signals = (features[:, 0] @ blocks.transpose(0, 1).flatten(1)).unflatten(1, (r.shape[1], -1))
        else:
            signals = (features[:, :, None] @ data.loadings.unflatten(1, (r.shape[1], -1)))[:, :, 0]
        jacobian = torch.cat([signals, by_input @ data.loadings.squeeze(0)], 1)
        return data.target - (r[:, :, None] * signals).sum(1), jacobian

    def _quadratic(self, data: Reduced, prior: Gaussian, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The negative log density, its negative gradient, and the Gauss-Newton Hessian."""
        residual, jacobian = self._linearise(data, prior.at(x))
        jacobian = prior.factor.mT @ jacobian
        cost = 0.5 * (residual.square().sum(1) + x.square().sum(1))
        return cost, (jacobian * residual[:, None]).sum(2) - x, _add_diagonal(jacobian @ jacobian.mT, 1)

    def _descend(self, data: Reduced, prior: Gaussian, x: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        x = x.clone()
        cost, downhill, hessian = self._quadratic(data, prior, x)
        damping = torch.zeros_like(cost)
        active = torch.arange(len(x), device=x.device)
        for _ in range(steps):
            # Damping in the prior's metric holds back the directions that the spectrum determines least.
            damped = _add_diagonal(hessian[active], damping[active, None])
            step = torch.linalg.solve_ex(damped, downhill[active])[0]
            promise = 0.5 * (step * downhill[active]).sum(1)
            worthwhile = promise > TOLERANCE
            active, step, promise = active[worthwhile], step[worthwhile], promise[worthwhile]
            if not len(active):
                break
            trial = self._quadratic(data.rows(active), prior.rows(active), x[active] + step)
            delivered = ((cost[active] - trial[0]) / promise).nan_to_num(-1.0)
            firmer = 3 * damping[active] + 2 * promise / step.square().sum(1)
            damping[active] = torch.where(delivered > 0.25, damping[active] / 4, firmer)
            better = delivered > 0
            x[active[better]] += step[better]
            for current, new in zip((cost, downhill, hessian), trial, strict=True):
                current[active[better]] = new[better]
        return x, cost
