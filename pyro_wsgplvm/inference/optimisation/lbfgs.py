"""L-BFGS with a diagonal preconditioner that may change at every step, and that backs away from NaN.

Torch's own has neither. The rows' curvatures here span many orders of magnitude, and are known.
See Nocedal and Wright, "Numerical Optimization", section 7.2, for the plain method.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

HISTORY = 30  # steps remembered; beside an evaluation of the bound they cost little
HISTORY_NUMBERS = 2**24  # in each of the two buffers, so that a million rows shorten the history instead
SHORTEST_HISTORY = 3
BACKTRACKS = 12  # each at least halves the step, and cuts it tenfold after a NaN
SUFFICIENT_DECREASE = 1e-4  # Armijo's constant, at its textbook value
LONGEST_MOVE = 2.0  # of any coordinate in its own unit. Most are logarithms, which soon overflow.
FORGETTING = 0.9  # a block's scale rests on about the last ten steps
RESCALING_LIMITS = (1e-4, 1e2)  # of a block's guess. Too long a step is the costlier mistake.


class Point(NamedTuple):
    """A position, and what the loss is like there. The tensors are vectors of one length."""

    position: Tensor
    loss: float  # infinite where it cannot be evaluated
    gradient: Tensor
    inverse_curvature: Tensor  # a guess at the inverse Hessian's diagonal


class _Memory:
    """The latest steps and changes of gradient, in ring buffers."""

    def __init__(self, like: Tensor, blocks: Tensor) -> None:
        size = max(SHORTEST_HISTORY, min(HISTORY, HISTORY_NUMBERS // len(like)))
        self.steps = like.new_zeros(size, len(like))
        self.changes = like.new_zeros(size, len(like))
        self.products = like.new_zeros(size, size)  # steps x changes, valid where the step is no newer
        self.order: list[int] = []  # the slots in use, oldest first
        self.blocks = blocks
        self.block_sizes = like.new_zeros(2, int(blocks.max()) + 1)  # of recent steps, and of their changes

    def add(self, old: Point, new: Point) -> None:
        step = new.position - old.position
        change = new.gradient - old.gradient
        curvature = step @ change
        if not curvature > 0:
            return
        slot = self.order.pop(0) if len(self.order) == len(self.steps) else len(self.order)
        self.order.append(slot)
        self.steps[slot] = step
        self.changes[slot] = change
        self.products[:, slot] = self.steps @ change
        sizes = torch.stack([step.square() / new.inverse_curvature, change.square() * new.inverse_curvature])
        self.block_sizes.mul_(FORGETTING).index_add_(1, self.blocks, sizes / curvature)

    def direction(self, point: Point) -> Tensor:
        """Return the quasi-Newton step. The two-loop recursion is written as two triangular solves."""
        if not self.order:
            return -point.inverse_curvature * point.gradient
        order = torch.tensor(self.order, device=self.steps.device)
        upper = self.products[order][:, order].triu()

        def combine(rows: Tensor, coefficients: Tensor) -> Tensor:
            return rows.new_zeros(len(rows)).index_copy(0, order, coefficients) @ rows

        slopes = (self.steps @ point.gradient)[order]
        first = torch.linalg.solve_triangular(upper, slopes[:, None], upper=True)[:, 0]
        scaled = self._diagonal(point) * (point.gradient - combine(self.changes, first))
        remainder = upper.diagonal() * first - (self.changes @ scaled)[order]
        second = torch.linalg.solve_triangular(upper.T, remainder[:, None], upper=False)[:, 0]
        return -scaled - combine(self.steps, second)

    def _diagonal(self, point: Point) -> Tensor:
        """Return the guess, with each block rescaled by the curvature that recent steps have met."""
        ratios = (self.block_sizes[0] / self.block_sizes[1]).sqrt().nan_to_num(1.0, posinf=1.0)
        diagonal = point.inverse_curvature * ratios.clamp(*RESCALING_LIMITS)[self.blocks]
        last = self.order[-1]
        return diagonal * (self.products[last, last] / (self.changes[last].square() @ diagonal))


def _line_search(
    evaluate: Callable[[Tensor], Point], point: Point, direction: Tensor, units: Tensor | float
) -> Point | None:
    """Backtrack to a point that is low enough, or return None."""
    slope = float(point.gradient @ direction)
    if not slope < 0:
        return None
    length = min(1.0, LONGEST_MOVE / float((direction / units).abs().max()))
    for _ in range(BACKTRACKS):
        trial = evaluate(point.position + length * direction)
        rise = trial.loss - point.loss
        if rise <= SUFFICIENT_DECREASE * length * slope:
            return trial
        # The minimum of the parabola through both points, as a fraction of this step.
        fraction = -0.5 * slope * length / (rise - slope * length) if math.isfinite(rise) else 0.0
        length *= min(max(fraction, 0.1), 0.5)
    return None


def descend(
    evaluate: Callable[[Tensor], Point], point: Point, blocks: Tensor, units: Tensor | float = 1.0
) -> Iterator[Point]:
    """Yield ever lower points until none is found.

    Args:
        evaluate: The loss, as a function of the position.
        point: Where to start.
        blocks: For each coordinate, the number of the block whose guessed curvatures are rescaled together.
        units: For each coordinate, the size of a large move.
    """
    memory = _Memory(point.position, blocks)
    while True:
        lower = _line_search(evaluate, point, memory.direction(point), units)
        if lower is not None:
            memory.add(point, lower)
            point = lower
            yield point
        elif memory.order:
            memory.order.clear()
        else:
            return
