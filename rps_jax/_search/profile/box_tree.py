"""Searching one profile with its table of boxes."""

import math
from typing import Any

import jax
import numpy as np

from rps_jax._kernels.axes import walk
from rps_jax._kernels.tolls import Tolls
from rps_jax._search.frontier import Frontier, Tree, exhaust
from rps_jax._search.nodes import LEAF, Nodes, as_keys
from rps_jax._search.profile.box_bounds import BoxBounds, Step
from rps_jax._search.shortlist import Goal, Shortlist

_BEAM = 16
# Work is counted in entries of a table read.
_NODE_WORK = 2**12
_LAUNCH_WORK = 2**28
_JOINING_WORK = 2**25  # besides a pass over the table
_TOLLING_WORK = 2**35  # a shorter search would not repay compiling their kernels
_STEP_WORK = 2**27  # of the tolls, besides its pass over the table
_TOLL_STEPS = (8, 16, 32)  # in each round


class BoxTree(Tree):
    """Decides the axes in order, each in one step or a few. The widest is last, and exact.

    Whenever a search looks dearer than its next improvement would be, it makes that: first joint
    bounds, and then rounds of tolls. A narrow beam after each finds an incumbent.
    """

    def __init__(self, bounds: BoxBounds) -> None:
        self._bounds, self._table, self._grid = bounds, bounds.table, bounds.table.grid
        self._steps = [
            Step(place, number)
            for place, axis in enumerate(self._grid.axes)
            for number in range(walk(axis).steps(axis))
        ]
        self._round = 0
        self._work = np.zeros((2, len(self._steps)))  # in this round, by depth: nodes, and reads
        self._priced: dict[int, tuple[np.ndarray, np.ndarray, jax.Array]] = {}
        self._has_dived = False

    def roots(self, shortlist: Shortlist) -> Nodes:
        shortlist.monitor.kernels.add("boxes")
        return self._root

    def width(self, nodes: Nodes, shortlist: Shortlist) -> int:
        affordable = _LAUNCH_WORK * len(nodes) // self._reads(nodes)
        return min(self._bounds.batch(len(nodes)), max(affordable, _BEAM))

    def expand(self, nodes: Nodes, shortlist: Shortlist) -> Nodes:
        depth = int(nodes.depth[0])
        self._work[:, depth] += len(nodes), self._reads(nodes)
        # A chunk takes as long as its node with the most pools, so like goes with like.
        nodes = nodes[np.argsort(nodes.pools, kind="stable")]
        parents, priced = self._price(nodes, *self._steps[depth])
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
        if not self._has_dived:
            self._dive(shortlist)
        if self._round > len(_TOLL_STEPS) or len(self._grid.axes) == 1:
            return False
        steps = _TOLL_STEPS[self._round - 1] if self._round else 0
        price = steps * (_STEP_WORK + table.pass_work) if steps else _JOINING_WORK + table.pass_work
        done, expected = self._work[1].sum(), self._expected(frontier)
        if done + expected < price + _TOLLING_WORK * (self._round == 1) or done < price * bool(
            steps
        ):
            return False
        if not shortlist.highest - table.root < 3 * (gap := shortlist.leader[0] - table.root):
            return False  # the frontier is wide because the set is, not because the bound is loose
        if steps:
            table.tighten(table.scoring.price.per_pool or gap / math.sqrt(self._grid.cells), steps)
        else:
            table.join()
        self._round, self._priced = self._round + 1, {}
        self._dive(shortlist)
        self._work = np.zeros_like(self._work)
        return not steps  # joint bounds are too dear to spend on nodes that the old ones let by

    def _expected(self, frontier: Frontier) -> float:
        """The work that is left, if open nodes take as much as others of their depths have."""
        nodes, reads = self._work
        each = reads[::-1].cumsum()[::-1] / nodes.clip(1)
        batches = filter(len, frontier)
        return sum(max(len(b) * each[b.depth[0]], self._reads(b)) for b in batches)

    def state(self) -> dict[str, Any]:
        return {
            "round": self._round,
            "work": self._work.copy(),
            "tolls": self._table.tolls and tuple(self._table.tolls),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._round, self._work, self._priced = state["round"], np.array(state["work"]), {}
        self._has_dived = True
        if self._round:
            self._table.join()
        if state["tolls"]:
            self._table.charge(Tolls(*state["tolls"]))

    @property
    def _root(self) -> Nodes:
        path = np.zeros((1, self._grid.bytes), np.uint8)
        return Nodes(path, np.full(1, self._table.root), np.ones(1, int), np.zeros(1, int))

    def _reads(self, nodes: Nodes) -> int:
        """About what it costs to expand these nodes."""
        pools = nodes.pools[:: 1 + len(nodes) // 256].mean()
        return int(
            len(nodes) * (_NODE_WORK + self._bounds.reads(self._steps[nodes.depth[0]], pools))
        )

    def _price(self, nodes: Nodes, place: int, step: int) -> tuple[np.ndarray, jax.Array]:
        """Each node's row in a batch of prices. Later steps on an axis reuse those of its first."""
        paths = nodes.path & np.packbits(np.arange(self._grid.bits) < self._grid.spans[place].start)
        keys, size = as_keys(paths), self._bounds.batch(len(nodes))
        if step and place in self._priced and len(self._priced[place][2]) >= size:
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

    def _dive(self, shortlist: Shortlist) -> None:
        """Take the leaves of a narrow beam as incumbents."""
        self._has_dived, width = True, min(_BEAM, self._bounds.batch(_BEAM))
        goal = Goal(np.inf, width, surcharge=shortlist.goal.surcharge)
        beam = Shortlist(goal, shortlist.scale, shortlist.monitor)
        exhaust(self, beam, beam=width)
        if leaves := beam.result():
            shortlist.hint(leaves)
