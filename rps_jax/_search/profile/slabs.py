"""Passes over all of a profile's boxes, one cache-sized slab at a time."""

import math

import numpy as np

from rps_jax._geometry.grid import Grid
from rps_jax._kernels import boxes, intervals
from rps_jax._runtime.devices import Devices
from rps_jax._search.task import Scoring, Tally, check_losses

SLAB_ENTRIES = 2**17


def table_bytes(grid: Grid, statistics: int) -> float:
    """The memory for a table and its relaxations, and for the totals that it is made from."""
    entries = boxes.offset(grid.shape, 0)
    if entries >= 2**31 - 2**20 or grid.cells > 2**22:  # beyond the kernel's index arithmetic
        return math.inf
    outer = _outer_axes(grid.shape, statistics)
    slabs = boxes.size(grid.shape[:outer]) * math.prod(grid.shape[outer:])
    return 8.0 * (entries + 2 * statistics * (slabs + boxes.size(grid.shape[outer:])))


class Slabs:
    def __init__(self, tally: Tally, scoring: Scoring, devices: Devices) -> None:
        shape, statistics = tally.grid.shape, tally.totals.shape[1]
        outer = _outer_axes(shape, statistics)
        self._outer, self._inner = shape[:outer], shape[outer:]
        self._scoring, self._devices = scoring, devices.exact
        self._count = boxes.size(self._outer)
        self._size = min(
            self._count, max(1, SLAB_ENTRIES // (statistics * boxes.size(self._inner)))
        )
        totals = np.zeros((*shape, statistics))
        totals[tuple(tally.cells.T)] = tally.totals
        self._totals = over_boxes(totals, self._outer)

    def tabulate(self, out: np.ndarray) -> None:
        """Write the cost of every box into `out` [boxes]."""
        self._devices.map(
            boxes.slab_costs,
            [self._totals, boxes.box_cells(self._outer)],
            self._scoring.price,
            size=self._size,
            out=out.reshape(self._count, -1),
            shape=self._inner,
            rule=self._scoring.rule,
        )
        check_losses(out)

    def means(self, chances: np.ndarray) -> np.ndarray:
        """[boxes] -> [cells, 1 + P], as `boxes.slab_means` does for one slab."""
        sums = self._devices.map(
            boxes.slab_means,
            [self._totals, chances.reshape(self._count, -1)],
            size=self._size,
            shape=self._inner,
            rule=self._scoring.rule,
        )
        return over_cells(sums, self._outer).reshape(-1, sums.shape[-1])


def over_boxes(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """[cells, X] -> [boxes, X] the sum over each box's cells."""
    for axis, levels in enumerate(shape):
        values = values.reshape(boxes.size(shape[:axis]), levels, -1)
        sums = np.empty((len(values), intervals.count(levels), values.shape[2]))
        for last in range(levels):  # each interval extends one that ends a level earlier
            here, before = intervals.count(last), intervals.count(last - 1)
            np.add(sums[:, before:here], values[:, last, None], out=sums[:, here : here + last])
            sums[:, here + last] = values[:, last]
        values = sums
    return values.reshape(boxes.size(shape), -1)


def over_cells(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """[boxes, X] -> [cells, X] the sum over the boxes around each cell."""
    for axis, levels in enumerate(shape):
        values = values.reshape(math.prod(shape[:axis]), intervals.count(levels), -1)
        values = intervals.membership(levels) @ values
    return values.reshape(math.prod(shape), -1)


def _outer_axes(shape: tuple[int, ...], statistics: int) -> int:
    """How many axes to loop over, so that the rest make a slab that stays in cache."""
    fits = (k for k in range(len(shape)) if statistics * boxes.size(shape[k:]) <= SLAB_ENTRIES)
    return next(fits, len(shape) - 1)
