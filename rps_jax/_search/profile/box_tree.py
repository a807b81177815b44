"""Searching one profile with its table of boxes."""

import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rps_jax._kernels.axes import walk
from rps_jax._kernels.tolls import Tolls
from rps_jax._search.frontier import Frontier, Tree
from rps_jax._search.nodes import LEAF, Nodes, as_keys
from rps_jax._search.profile.box_bounds import BoxBounds, Step
from rps_jax._search.shortlist import Shortlist

_NARROWEST = 16
# Work is counted in entries of a table read.
_NODE_WORK = 2**12
_LAUNCH_WORK = 2**28
_JOINING_WORK = 2**25  # besides a pass over the table
_TOLLING_WORK = 2**35  # a shorter search would not repay compiling their kernels
_STEP_WORK = 2**16  # of the tolls, for each piece of the last axis, besides passes over the table
_FEWEST_PIECES = 2**11
_TOLL_STEPS = (8, 16, 32)  # in each round


class BoxTree(Tree):
    """Decides the axes in order, each in one step or a few. The widest is last, and exact.

    Whenever a search looks dearer than its next improvement would be, it makes that: first joint
    bounds, and then rounds of tolls.
    """

    def __init__(self, bounds: BoxBounds) -> None:
        self._bounds, self._table, self._grid = bounds, bounds.table, bounds.table.grid
        self._begin_round(int(self._table.is_joined))

    @property
    def floor(self) -> float:
        return self._table.root

    def roots(self, shortlist: Shortlist) -> Nodes:
        shortlist.monitor.kernels.add("boxes")
        return self._root

    def width(self, nodes: Nodes, shortlist: Shortlist) -> int:
        """Narrow at first, which reaches a leaf, and so a limit, before much is spent."""
        so_far = int(self._work[0, nodes.depth[0]])
        affordable = _LAUNCH_WORK // self._reads(nodes)
        return min(self._bounds.batch(len(nodes)), max(min(affordable, 4 * so_far), _NARROWEST))

    def expand(self, nodes: Nodes, shortlist: Shortlist) -> Nodes:
        depth = int(nodes.depth[0])
        self._work[:, depth] += len(nodes), len(nodes) * self._reads(nodes)
        # A chunk takes as long as its node with the most pools, so like goes with like.
        nodes = nodes[np.argsort(nodes.pools, kind="stable")]
        parents, priced = self._price(nodes, self._steps[depth])
        limit = shortlist.limit(nodes.pools[:1])[0]
        path, bound = self._bounds.children(nodes, parents, priced, self._steps[depth], limit)
        pools = self._grid.pools(self._grid.unpack(path))
        return Nodes(
            path,
            bound,
            pools,
            np.full(len(path), LEAF if depth + 1 == len(self._steps) else depth + 1),
        )

    def strengthen(self, frontier: Frontier, shortlist: Shortlist) -> bool:
        table = self._table
        if self._round > len(_TOLL_STEPS) or len(self._grid.axes) == 1:
            return False
        steps = _TOLL_STEPS[self._round - 1] if self._round else 0
        gap, limit = shortlist.leader[0] - table.root, shortlist.highest
        if not limit - table.root < 3 * gap:
            return False  # the frontier is wide because the set is, not because the bound is loose
        if not self._is_due(steps, functools.partial(self._expected, frontier, limit)):
            return False
        if steps:
            table.tighten(table.scoring.price.per_pool or gap / math.sqrt(self._grid.cells), steps)
        else:
            table.join()
        self._begin_round(self._round + 1)
        # A joint table is too dear to spend on nodes that old bounds let by, or to read twice.
        return not (steps and table.joint)

    def _begin_round(self, number: int) -> None:
        """Joint bounds tighten with each interval that a step closes, so they want short steps."""
        self._round, last = number, len(self._grid.axes) - 1
        self._steps = [
            Step(place, *step)
            for place, axis in enumerate(self._grid.axes)
            for step in walk(axis).steps(axis, short=number > 0 and place < last)
        ]
        self._work = np.zeros((2, len(self._steps)))  # by depth: nodes, and reads
        self._priced: dict[int, tuple[np.ndarray, np.ndarray, jax.Array]] = {}

    def _is_due(self, toll_steps: int, expected: Callable[[], float]) -> bool:
        done, pass_work = float(self._work[1].sum()), self._table.pass_work
        if not toll_steps:
            return done + expected() >= _JOINING_WORK + pass_work
        pieces = max(self._grid.axes[-1].pieces, _FEWEST_PIECES)
        price = toll_steps * (_STEP_WORK * pieces + 3 * pass_work)
        return done >= price and done + expected() >= price + _TOLLING_WORK * (self._round == 1)

    def _expected(self, frontier: Frontier, limit: float) -> float:
        """The work that is left, if open nodes take as much as others of their depths have."""
        nodes, reads = self._work
        each = reads[::-1].cumsum()[::-1] / nodes.clip(1)
        return sum(
            float(np.sum(batch.bound <= limit) * max(each[batch.depth[0]], self._reads(batch)))
            for batch in filter(len, frontier)
        )

    def state(self) -> dict[str, Any]:
        return {
            "round": self._round,
            "work": self._work.copy(),
            "tolls": self._table.tolls and tuple(self._table.tolls),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._begin_round(state["round"])
        self._work = np.array(state["work"])
        if self._round:
            self._table.join()
        if state["tolls"]:
            self._table.charge(Tolls(*state["tolls"]))

    @property
    def _root(self) -> Nodes:
        path = np.zeros((1, self._grid.bytes), np.uint8)
        return Nodes(path, np.full(1, self._table.root), np.ones(1, int), np.zeros(1, int))

    def _reads(self, nodes: Nodes) -> int:
        """About what it costs to expand one of these nodes."""
        pools = statistics.fmean(nodes.pools[:: 1 + len(nodes) // 16].tolist())
        return _NODE_WORK + int(self._bounds.reads(self._steps[nodes.depth[0]], pools))

    def _price(self, nodes: Nodes, step: Step) -> tuple[np.ndarray, jax.Array]:
        """Each node's row in a batch of prices. Later steps on an axis reuse those of its first."""
        place = step.place
        paths = nodes.path & np.packbits(np.arange(self._grid.bits) < self._grid.spans[place].start)
        keys, size = as_keys(paths), self._bounds.batch(len(nodes))
        if step.first and place in self._priced and len(self._priced[place][2]) >= size:
            known, rows, priced = self._priced[place]
            found = np.searchsorted(known, keys).clip(max=len(known) - 1)
            if (known[found] == keys).all():
                return rows[found], priced
        if len(self._steps) == len(self._grid.axes):  # then no node shares or reuses its prices
            return np.arange(len(nodes)), self._bounds.price(paths, nodes.pools, place, size)
        known, first, found = np.unique(keys, return_index=True, return_inverse=True)
        kept = np.sort(first)
        priced = self._bounds.price(paths[kept], nodes.pools[kept], place, size)
        self._priced[place] = known, np.searchsorted(kept, first), priced
        return self._priced[place][1][found], priced
