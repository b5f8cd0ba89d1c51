"""L-BFGS with a diagonal preconditioner that may change at every step, and that backs away from NaN.

Torch's own has neither. The rows' curvatures here span many orders of magnitude, and are known.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

HISTORY = 30
HISTORY_NUMBERS = 2**24  # in each of the two buffers
BACKTRACKS = 12
SUFFICIENT_DECREASE = 1e-4
LONGEST_MOVE = 2.0  # of any one coordinate, most of which are logarithms


class Point(NamedTuple):
    position: Tensor
    loss: float  # infinite where it cannot be evaluated
    gradient: Tensor
    inverse_curvature: Tensor  # a guess at the inverse Hessian's diagonal


class _Memory:
    """The latest steps and changes of gradient, in ring buffers."""

    def __init__(self, like: Tensor, blocks: Tensor) -> None:
        size = max(3, min(HISTORY, HISTORY_NUMBERS // len(like)))
        self.steps, self.changes = like.new_zeros(size, len(like)), like.new_zeros(size, len(like))
        self.products = like.new_zeros(size, size)  # steps x changes, valid where the step is no newer
        self.order: list[int] = []  # oldest first
        self.blocks = blocks
        self.moved = like.new_zeros(2, int(blocks.max()) + 1)

    def add(self, old: Point, new: Point) -> None:
        step, change = new.position - old.position, new.gradient - old.gradient
        if not step @ change > 0:
            return
        slot = self.order.pop(0) if len(self.order) == len(self.steps) else len(self.order)
        self.order.append(slot)
        self.steps[slot], self.changes[slot] = step, change
        self.products[:, slot] = self.steps @ change
        sizes = torch.stack([step.square() / new.inverse_curvature, change.square() * new.inverse_curvature])
        self.moved.mul_(0.9).index_add_(1, self.blocks, sizes / (step @ change))

    def _diagonal(self, point: Point) -> Tensor:
        """The guess, with each block rescaled by the curvature that recent steps have met."""
        ratios = (self.moved[0] / self.moved[1]).sqrt().nan_to_num(1.0, posinf=1.0).clamp(1e-4, 1e2)
        diagonal = point.inverse_curvature * ratios[self.blocks]
        last = self.order[-1]
        return diagonal * (self.products[last, last] / (self.changes[last].square() @ diagonal))

    def direction(self, point: Point) -> Tensor:
        """The two-loop recursion, as two triangular solves."""
        if not self.order:
            return -point.inverse_curvature * point.gradient
        order = torch.tensor(self.order, device=self.steps.device)
        upper = self.products[order][:, order].triu()

        def combine(rows: Tensor, coefficients: Tensor) -> Tensor:
            return rows.new_zeros(len(rows)).index_copy(0, order, coefficients) @ rows

        first = torch.linalg.solve_triangular(upper, (self.steps @ point.gradient)[order, None], upper=True)[
            :, 0
        ]
        scaled = self._diagonal(point) * (point.gradient - combine(self.changes, first))
        remainder = upper.diagonal() * first - (self.changes @ scaled)[order]
        second = torch.linalg.solve_triangular(upper.T, remainder[:, None], upper=False)[:, 0]
        return -scaled - combine(self.steps, second)


def _search(evaluate: Callable[[Tensor], Point], point: Point, direction: Tensor) -> Point | None:
    slope = float(point.gradient @ direction)
    if not slope < 0:
        return None
    length = min(1.0, LONGEST_MOVE / float(direction.abs().max()))
    for _ in range(BACKTRACKS):
        trial = evaluate(point.position + length * direction)
        rise = trial.loss - point.loss
        if rise <= SUFFICIENT_DECREASE * length * slope:
            return trial
        parabola = -0.5 * slope * length / (rise - slope * length) if math.isfinite(rise) else 0.0
        length *= min(max(parabola, 0.1), 0.5)
    return None


def descend(evaluate: Callable[[Tensor], Point], point: Point, blocks: Tensor) -> Iterator[Point]:
    """Yield ever lower points until none is found. ``blocks`` numbers the coordinates that share a scale."""
    memory = _Memory(point.position, blocks)
    while True:
        lower = _search(evaluate, point, memory.direction(point))
        if lower is not None:
            memory.add(point, lower)
            yield (point := lower)
        elif memory.order:
            memory.order.clear()
        else:
            return
