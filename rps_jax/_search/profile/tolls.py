"""Tolls on cuts, which tighten the table's bound.

The relaxation lets each box of the earlier axes cut an axis in its own way. So let each of their
cells pay a toll for each cut, with the tolls of one cut summing to zero. A real Σ cuts for all the
cells or for none, and pays nothing: the bound holds for any tolls. Raising a toll where the
relaxation cuts more than it does elsewhere brings the boxes towards agreement, and lifts the bound.
"""

import math
from collections.abc import Sequence

import numpy as np

from rps_jax._kernels import boxes, intervals
from rps_jax._search.profile.slabs import over_boxes, over_cells

_BOXES = 2048  # the likeliest boxes of each depth, which set the direction
_MOMENTUM = 0.8
_TEMPERATURE, _RATE = 0.2, 0.3  # in units of a pool's price


class Tolls:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._on_cells = [np.zeros((math.prod(shape[:a]), n - 1)) for a, n in enumerate(shape)]
        self._velocity = [np.zeros_like(tolls) for tolls in self._on_cells]
        self.on_boxes: dict[int, np.ndarray] = {}  # axis -> [boxes of the earlier axes, L − 1]

    def step(self, tables: Sequence[np.ndarray], unit: float) -> None:
        """Move the tolls uphill. `tables[axis]` is the relaxation that ends with that axis."""
        shape, rows, chances = self._shape, np.zeros(1, int), np.ones(1)
        for axis, levels in enumerate(shape):
            ends = intervals.limits(levels)[1]
            costs = tables[axis].reshape(-1, len(ends))[rows]
            if axis in self.on_boxes:
                costs += np.pad(self.on_boxes[axis][rows], [(0, 0), (0, 1)])[:, ends - 1]
            used = chances[:, None] * _interval_chances(costs / (_TEMPERATURE * unit), levels)
            if axis:
                cuts = np.zeros((boxes.size(shape[:axis]), levels - 1))
                cuts[rows] = used @ (ends[:, None] == np.arange(1, levels))
                slope = over_cells(cuts, shape[:axis])
                slope -= slope.mean(0)
                cells_in_a_box = len(slope) / chances.sum()
                self._velocity[axis] = _MOMENTUM * self._velocity[axis] + slope
                self._on_cells[axis] += _RATE * unit / cells_in_a_box * self._velocity[axis]
                self.on_boxes[axis] = over_boxes(self._on_cells[axis], shape[:axis])
            likely = np.argpartition(-used.ravel(), min(_BOXES, used.size - 1))[:_BOXES]
            row, interval = np.divmod(likely, len(ends))
            rows, chances = rows[row] * len(ends) + interval, used.ravel()[likely]


def _interval_chances(costs: np.ndarray, levels: int) -> np.ndarray:
    """[X, I] how often each interval is used, if a tiling's chance is exp(−its cost)."""
    start, end = intervals.limits(levels)
    costs = costs.T.copy()
    before, after = np.zeros((2, levels + 1, costs.shape[1]))
    for edge in range(1, levels + 1):
        back = levels - edge
        before[edge] = _soft_minimum(before[:edge] + costs[end == edge])
        after[back] = _soft_minimum(after[back + 1 :] + costs[start == back])
    return np.exp(np.maximum(after[0] - before[start] - costs - after[end], -50)).T


def _soft_minimum(costs: np.ndarray) -> np.ndarray:
    least = costs.min(0)
    return least - np.log(np.exp(np.maximum(least - costs, -50)).sum(0))
