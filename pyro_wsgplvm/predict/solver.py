"""With the signals frozen, each spectrum is a small least-squares problem in its weights and latents.

Shapes are as in ``least_squares``, with M channels.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyro_wsgplvm.folds import replicate_groups
from pyro_wsgplvm.predict.gaussian import Gaussian, apply, transposed
from pyro_wsgplvm.predict.least_squares import (
    Whitened,
    descend,
    inner_products,
    residual_and_slopes,
)
from pyro_wsgplvm.predict.noise import Batch, ResidualCovariance, squared_lengths
from pyro_wsgplvm.predict.row_space import RowSpace


@dataclass(frozen=True)
class Search:
    """How hard the solver looks for a row's optimum."""

    starts: int = 5  # nearest anchors, tried when the nearest alone may have led to a local optimum
    trial_steps: int = 2  # from every start, before the best goes on alone
    steps: int = 30  # nearly every row stops by its tolerance within five
    tolerance: float = 0.05  # nats that a last step may promise: a third of a posterior standard deviation
    good_misfit: float = 0.0  # for each channel; a row that fits this well needs no second start


class Mode(NamedTuple):
    """The most probable unknowns of n rows."""

    x: np.ndarray  # n x X, in the prior's coordinates
    misfit: np.ndarray  # n, the squared length of the whitened residual


class _Reduction(NamedTuple):
    """The S whitened dimensions that the signals span. Only they matter to the search."""

    whitener: np.ndarray  # K x K, turned so that its first S columns are those dimensions
    signal_axes: np.ndarray  # K x S, before the turn
    loadings: np.ndarray  # 1 x D x S


@dataclass(frozen=True, eq=False)
class Solver:
    """Finds the most probable weights and latents of spectra, under one model and one noise covariance.

    The model is spectrum = offset + z(v) @ loadings + residual. Here v is a row's weights and kernel inputs,
    z(v) = r (x) phi(h), and the residual is normal with ``covariance``.
    """

    space: RowSpace
    loadings: np.ndarray  # D x K, in the coordinates of the covariance's subspace
    offset: np.ndarray  # K
    covariance: ResidualCovariance
    effort: Search = Search()

    def with_ridge(self, ridge: float, effort: Search) -> "Solver":
        """Return a copy with another ridge on its residual covariance."""
        return replace(self, covariance=self.covariance.with_ridge(ridge), effort=effort)

    def whiten_coordinates(self, coordinates: np.ndarray, outside: np.ndarray) -> Whitened:
        """Whiten complete spectra from their ``Subspace.project``. For few rows this spares a QR."""
        whitener = self.covariance.whitener
        observed = np.full(len(outside), len(self.covariance.subspace.axes))
        target = (coordinates - self.offset) @ whitener
        return Whitened((self.loadings @ whitener)[None], target, outside / self.covariance.ridge, observed)

    @cached_property
    def _reduction(self) -> "_Reduction":
        whitener = self.covariance.whitener
        axes, triangle = np.linalg.qr((self.loadings @ whitener).T, mode="complete")
        loadings = np.ascontiguousarray(triangle[: len(self.loadings)].T[None])
        return _Reduction(whitener @ axes, axes[:, : loadings.shape[2]].copy(), loadings)

    def whiten(self, batch: Batch, rows: np.ndarray | None = None) -> Whitened:
        """Whiten the spectra at these ascending positions (None: all), into the signals' own dimensions."""
        rows = np.arange(len(batch)) if rows is None else rows
        coordinates, outside = batch.project(self.covariance.subspace, rows)
        whitener, _, loadings = self._reduction
        white = (coordinates - self.offset) @ whitener
        size = loadings.shape[2]
        rest = outside / self.covariance.ridge + squared_lengths(white[:, size:])
        data = Whitened(loadings, white[:, :size], rest, np.full(len(rows), batch.values.shape[1]))
        gappy = np.flatnonzero(batch.has_gaps[rows])
        if not len(gappy):
            return data
        data = data._replace(loadings=loadings.repeat(len(rows), 0))
        patterns = replicate_groups(np.packbits(batch.missing[rows[gappy]], axis=1))
        for pattern in range(patterns.max() + 1):
            alike = gappy[patterns == pattern]
            part = self._whiten_with_gaps(batch.values[rows[alike]], batch.missing[rows[alike[0]]])
            for whole, own in zip(data, part, strict=True):
                whole[alike] = own
        return data

    def _whiten_with_gaps(self, spectra: np.ndarray, missing: np.ndarray) -> Whitened:
        """Integrate the missing channels out: each may take any value, so its direction is projected away."""
        covariance = self.covariance
        inside = slice(len(self.offset))
        impulses = np.zeros((missing.sum(), len(missing)))
        impulses[np.arange(len(impulses)), np.flatnonzero(missing)] = 1
        lost = np.linalg.qr(covariance.whiten(impulses).T)[0]

        white = covariance.whiten(spectra)
        white[:, inside] -= self.offset @ covariance.whitener
        white -= white @ lost @ lost.T
        signal_axes = np.pad(self._reduction.signal_axes, ((0, len(missing)), (0, 0)))
        axes, triangle = np.linalg.qr(signal_axes - lost @ (lost.T @ signal_axes))
        target = white @ axes
        rest = squared_lengths(white - target @ axes.T)
        observed = np.full(len(rest), (~missing).sum())
        return Whitened(self._reduction.loadings @ triangle.T, target, rest, observed)

    def search(self, data: Whitened, prior: Gaussian, among: np.ndarray | None = None) -> Mode:
        """Solve from the anchors with the nearest spectra, or from the nearest ``among`` some of them."""
        if self.space.is_linear:
            return self._solve_linear(data, prior)
        among = np.arange(len(self.space.anchors)) if among is None else among
        fitted = self.space.anchor_designs[among] @ data.loadings
        distances = squared_lengths(fitted) - 2 * apply(fitted, data.target)
        if not self.effort.good_misfit:
            return self._best_of(
                data, prior, self._starts(prior, among[distances.argsort(1)[:, : self.effort.starts]])
            )

        mode = self.refine(data, prior, self._starts(prior, among[distances.argmin(1)[:, None]])[:, 0])
        poor = np.flatnonzero(mode.misfit > self.effort.good_misfit * data.observed)
        if len(poor) and len(among) > 1:
            starts = self._starts(
                prior.rows(poor), among[distances[poor].argsort(1)[:, : self.effort.starts]]
            )
            starts[:, 0] = mode.x[poor]
            mode.x[poor], mode.misfit[poor] = self._best_of(data.rows(poor), prior.rows(poor), starts)
        return mode

    def _starts(self, prior: Gaussian, anchors: np.ndarray) -> np.ndarray:
        """From the positions of each row's anchors (n x S) to the prior's coordinates (n x S x X)."""
        return (self.space.anchors[anchors] - prior.mean[:, None]) @ transposed(prior.inverse)

    def _best_of(self, data: Whitened, prior: Gaussian, starts: np.ndarray) -> Mode:
        rows, count, size = starts.shape
        if count == 1:
            return self.refine(data, prior, starts[:, 0])
        each = np.arange(rows).repeat(count)
        x = starts.reshape(rows * count, size)
        x, cost = descend(
            self.space, data.rows(each), prior.rows(each), x, self.effort.trial_steps, self.effort.tolerance
        )
        return self.refine(data, prior, x[count * np.arange(rows) + cost.reshape(rows, count).argmin(1)])

    def refine(self, data: Whitened, prior: Gaussian, x: np.ndarray) -> Mode:
        """Solve from these n x X coordinates."""
        if self.space.is_linear:
            return self._solve_linear(data, prior)
        x, cost = descend(self.space, data, prior, x, self.effort.steps, self.effort.tolerance)
        return Mode(x, np.maximum(data.rest + 2 * cost - squared_lengths(x), 0))

    def _solve_linear(self, data: Whitened, prior: Gaussian) -> Mode:
        signals = self._linear_unit * transposed(data.loadings)
        slopes = signals @ prior.factor
        residual = data.target - apply(signals, prior.mean)
        hessian = transposed(slopes) @ slopes + np.eye(slopes.shape[2])
        x = apply(np.linalg.solve(hessian, transposed(slopes)), residual)
        return Mode(x, data.rest + squared_lengths(residual - apply(slopes, x)))

    @cached_property
    def _linear_unit(self) -> float:
        """The one constant feature of a model without latents."""
        return float(self.space.design(np.ones((1, self.space.num_components)))[0, 0])

    def information(self, data: Whitened, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the likelihood's curvature in v (n x P x P) at these values, and their misfits (n)."""
        products = inner_products(self.space, data, values, np.eye(values.shape[1])[None])
        return products[:, 1:, 1:], data.rest + products[:, 0, 0]

    def response(self, prior: Gaussian, values: np.ndarray) -> np.ndarray:
        """Return how the solved weights change with each channel, at n values of v: n x C x M."""
        loadings = self._reduction.loadings
        nothing = np.zeros(len(values))
        data = Whitened(loadings, np.zeros((len(values), loadings.shape[2])), nothing, nothing)
        slopes = residual_and_slopes(self.space, data, values, prior.factor)[:, 1:]
        hessian = slopes @ transposed(slopes) + np.eye(slopes.shape[1])
        gain = prior.factor[:, : self.space.num_components] @ np.linalg.solve(hessian, slopes)
        subspace = self.covariance.subspace
        to_signals = subspace.axes @ self._reduction.whitener[:, : gain.shape[2]]
        return subspace.whitening.adjoint(gain @ to_signals.T)


def posterior_precision(information: np.ndarray, prior: Gaussian) -> np.ndarray:
    """Return the precision of the prior's coordinates (n x X x X), from the likelihood's curvature in v."""
    return transposed(prior.factor) @ information @ prior.factor + np.eye(prior.factor.shape[2])


def posterior_covariance(information: np.ndarray, prior: Gaussian) -> np.ndarray:
    """Return Laplace's covariance of v, n x P x P."""
    return prior.factor @ np.linalg.inv(posterior_precision(information, prior)) @ transposed(prior.factor)
