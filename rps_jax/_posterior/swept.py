"""The whole posterior of one large profile, from a sweep of its table of boxes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from rps_jax._base.arrays import ratio
from rps_jax._kernels.arrays import Array
from rps_jax._kernels.scoring import Price, Rule
from rps_jax._results.problem import Problem
from rps_jax._runtime.devices import host
from rps_jax._runtime.hardware import DEFAULT_MEMORY
from rps_jax._search import Scoring, SufficientStats, box_kernels, slab_entries, sweep, table_bytes

_MOST_WORK = 2**28
_UNCOMPILED_WORK = 2**26  # NumPy takes about as long as compiling would
_MOST_USES = 2**24  # rows by pieces, of any axis but the last: the sweep lists them
_FORBIDDEN = 1e100  # finite, because costs are multiplied by zeros
_NEGLIGIBLE = 1e-13


def can_sweep(stats: SufficientStats) -> bool:
    grid = stats.grid
    return (
        grid.bits > 0
        and stats.cap is None
        and all(axis.rows * axis.pieces <= _MOST_USES for axis in grid.axes[:-1])
        and sweep.work(grid) <= _MOST_WORK
        and table_bytes(stats, host(), stored=True) <= DEFAULT_MEMORY * 1e9 / 2
    )


def log_evidence(stats: SufficientStats, scoring: Scoring) -> float:
    """log Σ exp(−eta · score) over a profile's Σs."""
    grid, source = stats.grid, _source(stats, scoring)
    if not grid.axes:
        return -scoring.eta * float(scoring.uncut([stats]).bound[0])
    light = sweep.work(grid) + grid.boxes * stats.totals.shape[1] <= _UNCOMPILED_WORK
    run = functools.partial(host().launch, grid=grid, code="uncompiled" if light else "plain")
    costs = run(box_kernels.tabulate, (), source, rule=scoring.rule, entries=slab_entries(host()))
    return -float(run(sweep.free_energy, (), costs))


def _source(stats: SufficientStats, scoring: Scoring) -> box_kernels.Source:
    """With costs in log posterior."""
    return box_kernels.Source(stats.dense, Price(*(scoring.eta * np.array(scoring.price))))


class Swept:
    """Answers the same questions as `Members` would if it held every Σ of the profile."""

    def __init__(self, problem: Problem, block: int) -> None:
        self._problem = problem
        [self._index] = problem.design.blocks[block]
        [self._stats] = problem.blocks[block].profile_stats
        self._profile, self._grid = problem.design.profiles[self._index], self._stats.grid

    @functools.cached_property
    def log_evidence(self) -> float:
        return log_evidence(self._stats, self._problem.objective.scoring)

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
            given = self._means(self._run(sweep.pool_probabilities, allowed))
            means[row] = self._estimates(given, cells[row]) @ signs[row]
        return means

    @functools.cached_property
    def _marginals(self) -> tuple[np.ndarray, np.ndarray]:
        """Cut probabilities [J], and each cell's sums from `box_kernels.box_means`."""
        axes, chances = self._grid.axes, self._run(sweep.pool_probabilities, self._costs())
        table, cuts = chances.reshape([axis.pieces for axis in axes]), []
        for place, axis in enumerate(axes):
            # The pools that hold the lowest level of every other axis tile this one.
            picks = [np.flatnonzero(other.membership[0]) for other in axes]
            picks[place] = np.arange(axis.pieces)
            along = np.moveaxis(table[np.ix_(*picks)], place, 0).reshape(axis.pieces, -1).sum(1)
            holds = axis.membership
            cuts += [along[holds[low] & ~holds[high]].sum() for low, high in zip(*axis.ends)]
        return np.array(cuts), self._means(chances)

    @functools.cached_property
    def _empty(self) -> np.ndarray:
        """[boxes]"""
        return self._run(box_kernels.box_sums, self._stats.dense[..., 0])[0] == 0

    def _boxes_around(self, cell: np.ndarray) -> np.ndarray:
        local = self._profile.local(cell[None])[0]
        rows = (axis.membership[at] for axis, at in zip(self._grid.axes, local))
        return functools.reduce(np.kron, rows)

    def _places(self, cells: np.ndarray) -> np.ndarray:
        local = self._profile.local(cells.reshape(-1, cells.shape[-1]))
        return np.ravel_multi_index(tuple(local.T), self._grid.shape).reshape(cells.shape[:-1])

    def _estimates(self, sums: np.ndarray, cells: np.ndarray) -> np.ndarray:
        sums = sums[self._places(cells)]
        return self._problem.likelihood.predict(ratio(sums[..., 1:], sums[..., :1]), cells)

    def _means(self, chances: np.ndarray) -> np.ndarray:
        """From the model's own sums: those of the search are measured from elsewhere."""
        likelihood = self._problem.likelihood
        stats = dataclasses.replace(self._stats, totals=likelihood.totals[self._profile.occupied])
        return self._over_boxes(box_kernels.box_means, stats, likelihood.rule, chances)

    def _costs(self) -> np.ndarray:
        """[boxes] in log posterior. Rebuilt at need: a set should not hold on to its tables."""
        rule = self._problem.objective.scoring.rule
        return self._over_boxes(box_kernels.tabulate, self._stats, rule)

    def _over_boxes(
        self, kernel: Callable[..., Array], stats: SufficientStats, rule: Rule, *more: np.ndarray
    ) -> np.ndarray:
        source = _source(stats, self._problem.objective.scoring)
        return self._run(kernel, source, *more, rule=rule, entries=slab_entries(host()))

    def _run(self, kernel: Callable[..., Array], *arguments: Any, **static: Any) -> np.ndarray:
        return np.asarray(host().launch(kernel, (), *arguments, grid=self._grid, **static))
