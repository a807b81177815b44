"""The whole posterior of one large profile, from a sweep of its table of boxes."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from rps_jax._base.arrays import ratio
from rps_jax._geometry.grid import Grid
from rps_jax._kernels import boxes, intervals, sweep
from rps_jax._results.problem import Problem, host
from rps_jax._runtime.devices import allocate
from rps_jax._runtime.hardware import DEFAULT_MEMORY
from rps_jax._runtime.process import own_settings
from rps_jax._search import Slabs, table_bytes

_MOST_WORK = 2**28
_MOST_LEVELS = 17  # of any axis but the last: the sweep lists all its rows
_FORBIDDEN = 1e100  # finite, because costs are multiplied by zeros
_NEGLIGIBLE = 1e-13


def can_sweep(grid: Grid, statistics: int) -> bool:
    return (
        grid.bits > 0
        and max(grid.shape[:-1], default=0) <= _MOST_LEVELS
        and sweep.work(grid.shape) <= _MOST_WORK
        and table_bytes(grid, statistics) <= DEFAULT_MEMORY * 1e9 / 2
    )


class Swept:
    """Answers the same questions as `Members` would if it held every Σ of the profile."""

    def __init__(self, problem: Problem, block: int) -> None:
        self._problem = problem
        [self._index], [self._tally] = problem.design.blocks[block], problem.blocks[block].tallies
        self._profile, self._shape = problem.design.profiles[self._index], self._tally.grid.shape

    @functools.cached_property
    def log_evidence(self) -> float:
        return -float(self._run(sweep.free_energy, self._costs()))

    def cut_probabilities(self, block: int) -> dict[int, np.ndarray]:
        return {self._index: self._marginals[0]}

    def expect(self, cells: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """[R, T, M], [R, T] -> [R] the mean of Σ sign · estimate, where every term is defined."""
        sums = self._marginals[1]
        means = (self._estimates(sums, cells) * signs).sum(1)
        # If one cell's pool may be empty, leaving those Σs out moves the other cells' means too.
        doubtful = (sums[self._places(cells), 0] < 1 - _NEGLIGIBLE).any(1)
        costs = functools.cache(self._costs)
        for row in np.flatnonzero(doubtful & (np.count_nonzero(signs, axis=1) > 1)):
            around = functools.reduce(np.logical_or, map(self._boxes_around, cells[row]))
            allowed = np.where(around & self._empty, _FORBIDDEN, costs())
            given = self._slabs().means(self._run(sweep.pool_probabilities, allowed))
            means[row] = self._estimates(given, cells[row]) @ signs[row]
        return means

    @functools.cached_property
    def _marginals(self) -> tuple[np.ndarray, np.ndarray]:
        """Cut probabilities [J], and each cell's sums from `Slabs.means`."""
        chances = self._run(sweep.pool_probabilities, self._costs())
        table = chances.reshape([intervals.count(levels) for levels in self._shape])
        cuts = []
        for axis, levels in enumerate(self._shape):
            # Of the pools that start at the lowest level of every other axis, one ends at each cut.
            picks = [np.flatnonzero(intervals.limits(other)[0] == 0) for other in self._shape]
            picks[axis] = np.arange(intervals.count(levels))
            along = np.moveaxis(table[np.ix_(*picks)], axis, 0).reshape(len(picks[axis]), -1).sum(1)
            cuts.append(np.bincount(intervals.limits(levels)[1], along)[1:-1])
        return np.concatenate(cuts), self._slabs().means(chances)

    @functools.cached_property
    def _empty(self) -> np.ndarray:
        """[boxes]"""
        occupied = np.zeros(self._shape, np.float32)
        occupied[tuple(self._tally.cells.T)] = 1
        with own_settings(), jax.default_device(host().devices[0]):
            return np.asarray(boxes.box_sums(jax.numpy.asarray(occupied), self._shape)[0] == 0)

    def _boxes_around(self, cell: np.ndarray) -> np.ndarray:
        local = self._profile.local(cell[None])[0]
        rows = (intervals.membership(levels)[at] for levels, at in zip(self._shape, local))
        return functools.reduce(np.kron, rows)

    def _places(self, cells: np.ndarray) -> np.ndarray:
        local = self._profile.local(cells.reshape(-1, cells.shape[-1]))
        return np.ravel_multi_index(tuple(local.T), self._shape).reshape(cells.shape[:-1])

    def _estimates(self, sums: np.ndarray, cells: np.ndarray) -> np.ndarray:
        sums = sums[self._places(cells)]
        return self._problem.likelihood.predict(ratio(sums[..., 1:], sums[..., :1]), cells)

    def _slabs(self) -> Slabs:
        return Slabs(self._tally, self._problem.objective.scoring, host())

    def _costs(self) -> np.ndarray:
        """[boxes] in log posterior. Rebuilt at need: a set should not hold on to its tables."""
        costs = allocate(boxes.size(self._shape))
        self._slabs().tabulate(costs)
        costs *= self._problem.eta
        return costs

    def _run(self, kernel: Callable[..., jax.Array], costs: np.ndarray) -> np.ndarray:
        with own_settings():
            return np.asarray(kernel(jax.device_put(costs, host().devices[0]), shape=self._shape))
