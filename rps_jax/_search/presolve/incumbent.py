"""A good partition at once: each axis in turn is tiled at its best, with the others held fixed."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import segment_sums, strides
from rps_jax._kernels.scoring import BARRED, pool_coefficients
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.process import one_blas_thread
from rps_jax._search.nodes import LEAF, Nodes
from rps_jax._search.presolve.table import Table
from rps_jax._search.presolve.tilings import cheapest
from rps_jax._search.solutions import Solutions
from rps_jax._search.task import Scoring, SufficientStats


class Descent:
    """The levels of an unordered axis are put in the order of their own estimates."""

    def __init__(self, stats: SufficientStats, scoring: Scoring, devices: Devices) -> None:
        self._scoring, self._devices, self._grid = scoring, devices, stats.grid
        self._ranks = [_ranks(stats, scoring, m) for m in range(len(stats.grid.axes))]
        if not all(axis.ordered for axis in stats.grid.axes):
            cells = np.column_stack([rank[each] for rank, each in zip(self._ranks, stats.cells.T)])
            stats = dataclasses.replace(stats, cells=cells)
        self._stats = stats
        self.table = Table.of(stats, scoring, devices) if Table.suits(stats, devices) else None

    @one_blas_thread()
    def offer(self, solutions: Solutions) -> None:
        """From no cuts; and from all of them, with a price that rises to the real one."""
        shape = self._grid.shape
        self._descend([np.array([0, levels]) for levels in shape], [], solutions)
        if self.table is not None:
            # In units of the score, a pool's own noise gains 1 / (2 eta) for each parameter.
            lowest = min(
                1, 1.1 / (2 * self._scoring.eta * (self._scoring.price.per_pool or math.inf))
            )
            shares = np.geomspace(lowest or 1, 1, tuning.ANNEALING)[:-1].tolist()
            self._descend([np.arange(levels + 1) for levels in shape], shares, solutions)

    def _descend(self, edges: list[np.ndarray], shares: list[float], solutions: Solutions) -> None:
        for share in shares:
            self._sweep(edges, share)
        share = 1.0
        for _ in range(tuning.DESCENT_SWEEPS):
            before = [each.tolist() for each in edges]
            leaf = self._sweep(edges, share)
            if leaf is None or not np.isfinite(solutions.charged(leaf.bound, leaf.pools)).all():
                share *= 2  # it has too many pools, or too small ones
                continue
            solutions.warm_start(leaf)
            if before == [each.tolist() for each in edges]:
                return

    def _sweep(self, edges: list[np.ndarray], share: float) -> Nodes | None:
        """Improve `edges` in place, with this `share` of the real price. Gives the partition."""
        _, per_pool, per_pair = self._scoring.price
        for m, place, table in self._each_axis(edges):
            others = [np.diff(each).astype(float) for each in edges[:m] + edges[m + 1 :]]
            edge = np.arange(self._grid.shape[m] + 1)
            pairs = math.prod(each @ each for each in others) * (edge - edge[:, None]) ** 2
            price = per_pool * math.prod(map(len, others)) - per_pair * pairs
            band = 2 * int(np.diff(edges[m]).max()) + tuning.DESCENT_REACH
            costs = table.losses(place, band) + share * price
            edges[m] = cheapest(costs + BARRED * table.barred(place) if share >= 1 else costs)
        sums = table.collapsed({place: edges[m]}).sums
        return self._leaf(edges, sums.reshape(len(sums), -1))

    def _each_axis(self, edges: list[np.ndarray]) -> Iterator[tuple[int, int, Table]]:
        """Each axis, and its place in a table that has the other axes' pools."""
        if self.table is not None:
            yield from ((m, m, table) for m, table in self.table.all_but_one(edges))
            return
        cells, totals = self._stats.cells, self._stats.totals
        for m, levels in enumerate(self._grid.shape):
            cut = [other for other, each in enumerate(edges) if len(each) > 2 and other != m]
            line = np.zeros(len(cells), np.int64)
            for other, stride in zip(cut, strides([len(edges[other]) - 1 for other in cut])):
                line += stride * (np.searchsorted(edges[other], cells[:, other], "right") - 1)
            if line.max() > len(line):
                line = np.unique(line, return_inverse=True)[1]
            self._devices.monitor.reserve(32 * (line.max() + 1) * levels * totals.shape[1])
            sums = segment_sums(
                (line * levels + cells[:, m])[None], totals, (line.max() + 1) * levels
            )
            yield m, 1, Table(sums.T.reshape(len(sums.T), -1, levels), self._scoring, self._devices)

    def _leaf(self, edges: list[np.ndarray], sums: np.ndarray) -> Nodes | None:
        """From the sums [S, X] of its pools, though empty ones may be missing or repeated."""
        scoring, pools = self._scoring, math.prod(len(each) - 1 for each in edges)
        if not scoring.allows(sums, pools):
            return None
        pairs = math.prod(float(np.diff(each) @ np.diff(each)) for each in edges)
        score = scoring.losses(sums.T).sum() + scoring.price.per_pool * pools
        cuts = [
            axis.cuts(np.searchsorted(each, rank, "right"))
            for axis, each, rank in zip(self._grid.axes, edges, self._ranks)
        ]
        columns = (np.array([x]) for x in (score - scoring.price.per_pair * pairs, pools, LEAF))
        return Nodes(np.packbits(np.concatenate(cuts))[None], *columns)


def _ranks(stats: SufficientStats, scoring: Scoring, m: int) -> np.ndarray:
    """[L] each level's place in the order that it is tiled in."""
    axis = stats.grid.axes[m]
    if axis.ordered:
        return np.arange(axis.levels)
    totals = segment_sums(stats.cells[None, :, m], stats.totals, axis.levels)
    return np.argsort(np.argsort(pool_coefficients(totals.T, scoring.rule)[0], kind="stable"))
