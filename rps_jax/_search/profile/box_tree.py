"""Searching one profile with its table of boxes."""

import math
from typing import Any

import jax
import numpy as np

from rps_jax._kernels.axes import walk
from rps_jax._kernels.tolls import Tolls
from rps_jax._search.frontier import Frontier, Tree, exhaust
from rps_jax._search.nodes import LEAF, Nodes, as_keys
from rps_jax._search.profile.box_table import BoxTable
from rps_jax._search.shortlist import Goal, Shortlist

_BEAM = 16
_STARTS, _SWEEPS = 48, 8  # of coordinate descent
_FIRST_WORK = 2**25  # entries of the table, after reading which a better incumbent is worth finding
_NODE_WORK = 2**12
_STEP_WORK = 3 * 2**23  # about what a step of the tolls costs, besides its pass over the table
_TOLL_STEPS = (8, 16, 32)  # for each further round of strengthening


class BoxTree(Tree):
    """Decides the axes in order, each in one step or a few. The widest is last, and exact.

    Easy searches get only a beam for their incumbent. Whenever a search has cost about as much as
    the next improvement would, it makes that improvement.
    """

    def __init__(self, table: BoxTable, per_pool: float) -> None:
        self._table, self._grid, self._per_pool = table, table.grid, per_pool
        self._steps = [
            (place, step)
            for place, axis in enumerate(self._grid.axes)
            for step in range(walk(axis).steps(axis))
        ]
        self._round = self._work = 0
        self._priced: tuple[int, np.ndarray, np.ndarray, jax.Array] | None = None
        self._incumbents: np.ndarray | None = None

    def roots(self, shortlist: Shortlist) -> Nodes:
        shortlist.monitor.kernels.add("boxes")
        return self._root

    def width(self, nodes: Nodes, shortlist: Shortlist) -> int:
        return self._table.batch(self._steps[nodes.depth[0]][0], len(nodes))

    def expand(self, nodes: Nodes, shortlist: Shortlist) -> Nodes:
        depth = int(nodes.depth[0])
        place, step = self._steps[depth]
        self._work += self._reads(nodes)
        parents, priced = self._price(nodes, place, step)
        limit = shortlist.limit(nodes.pools.min(keepdims=True))[0]
        path, bound = self._table.children(nodes.path, parents, priced, place, step, limit)
        pools = self._grid.pools(self._grid.unpack(path))
        return Nodes(
            path,
            bound,
            pools,
            np.full(len(path), LEAF if depth + 1 == len(self._steps) else depth + 1),
        )

    def strengthen(self, frontier: Frontier, shortlist: Shortlist) -> bool:
        if self._incumbents is None:
            self._dive(shortlist)
        if self._round == 0 and self._is_due(_FIRST_WORK, frontier):
            self._polish(shortlist)
            frontier = [nodes[shortlist.admits(nodes)] for nodes in frontier]
        if not 0 < self._round <= len(_TOLL_STEPS) or len(self._grid.axes) == 1:
            return False
        steps, gap = _TOLL_STEPS[self._round - 1], shortlist.leader[0] - self._table.root
        if not self._is_due(steps * (_STEP_WORK + self._table.pass_work), frontier):
            return False
        if not shortlist.highest - self._table.root < 3 * gap:
            return False  # the frontier is wide because the set is, not because the bound is loose
        self._table.tighten(self._per_pool or gap / math.sqrt(self._grid.cells), steps)
        self._priced, self._work = None, 0
        self._polish(shortlist)
        return True

    def _is_due(self, price: int, frontier: Frontier) -> bool:
        """Whether the search has cost, or is about to cost, as much as an improvement would."""
        return self._work + sum(map(self._reads, filter(len, frontier))) >= price

    def state(self) -> dict[str, Any]:
        return {
            "round": self._round,
            "work": self._work,
            "tolls": self._table.tolls and tuple(self._table.tolls),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._round, self._work, self._priced = state["round"], state["work"], None
        self._incumbents = self._root.path
        if state["tolls"]:
            self._table.charge(Tolls(*state["tolls"]))

    @property
    def _root(self) -> Nodes:
        path = np.zeros((1, self._grid.bytes), np.uint8)
        return Nodes(path, np.full(1, self._table.root), np.ones(1, int), np.zeros(1, int))

    def _reads(self, nodes: Nodes) -> int:
        """About what it costs to expand these nodes, in entries of a table read."""
        place, step = self._steps[nodes.depth[0]]
        axis = self._grid.axes[place]
        pools = nodes.pools[:: 1 + len(nodes) // 256].mean()
        return int(len(nodes) * (_NODE_WORK + (step == 0) * (pools + 16) * axis.pieces))

    def _price(self, nodes: Nodes, place: int, step: int) -> tuple[np.ndarray, jax.Array]:
        """Each node's row in a batch of prices. Later steps on an axis reuse those of its first."""
        earlier = np.packbits(np.arange(self._grid.bits) < self._grid.spans[place].start)
        keys, size = as_keys(nodes.path & earlier), self._table.batch(place, len(nodes))
        if step and self._priced and self._priced[0] == place and len(self._priced[3]) >= size:
            _, known, rows, priced = self._priced
            found = np.searchsorted(known, keys).clip(max=len(known) - 1)
            if (known[found] == keys).all():
                return rows[found], priced
        known, first, found = np.unique(keys, return_index=True, return_inverse=True)
        # A chunk takes as long as its node with the most pools, so like goes with like.
        order = np.argsort(nodes.pools[first], kind="stable")
        priced = self._table.price(
            nodes.path[first[order]] & earlier, place, size, int(nodes.pools.max())
        )
        self._priced = place, known, np.argsort(order), priced
        return self._priced[2][found], priced

    def _dive(self, shortlist: Shortlist) -> None:
        """Take the leaves of a narrow beam as incumbents."""
        width = min(
            _BEAM, *(self._table.batch(place, _BEAM) for place in range(len(self._grid.axes)))
        )
        beam = Shortlist(
            Goal(np.inf, width, surcharge=shortlist.goal.surcharge),
            shortlist.scale,
            shortlist.monitor,
        )
        self._incumbents = self._root.path
        exhaust(self, beam, beam=width)
        if leaves := beam.result():
            self._incumbents = leaves.path
            shortlist.hint(leaves)

    def _polish(self, shortlist: Shortlist) -> None:
        """Coordinate descent from the latest beam and from seeded random starts, coarse to fine."""
        random, density = np.random.default_rng(self._round), np.linspace(0, 0.6, _STARTS)[:, None]
        self._round += 1
        rows = []
        for axis in self._grid.axes:
            opens = random.random((_STARTS, axis.levels)) < density
            labels = opens.cumsum(1) if axis.ordered else random.permuted(opens.cumsum(1), axis=1)
            rows.append(axis.cuts(labels))
        moving = np.vstack(
            [
                self._root.path if self._incumbents is None else self._incumbents,
                np.packbits(np.hstack(rows), axis=1),
            ]
        )
        for _ in range(_SWEEPS):
            moved, scores = self._table.descend(moving)
            pools = self._grid.pools(self._grid.unpack(moved))
            shortlist.hint(Nodes(moved, scores, pools, np.full(len(moved), LEAF)))
            if not len(moving := np.unique(moved[(moved != moving).any(1)], axis=0)):
                break
