"""Searching one profile with its table of boxes."""

import math

import numpy as np

from rps_jax._base.arrays import binary
from rps_jax._kernels import boxes, intervals
from rps_jax._search.frontier import StartAgain, explore
from rps_jax._search.nodes import LEAF, Nodes
from rps_jax._search.profile.box_table import BoxTable
from rps_jax._search.shortlist import Goal, Shortlist

_BEAM = 16
_WIDTH = 2**14
_STARTS = 64
_PATIENCE = 512  # nodes, after which a better incumbent is worth finding
_NODES_FOR_A_STEP = 4000  # of the tolls: about what it costs, besides its pass over the table
_TOLL_STEPS = (10, 20, 40, 80)  # for each further round of strengthening


class BoxTree:
    """Decides the bits in order, a window at a time. The longest axis is last, and exact.

    Easy searches get only a beam for their incumbent. Whenever a search has cost about as much as
    the next improvement would, it makes that improvement and starts again.
    """

    def __init__(self, table: BoxTable, per_pool: float) -> None:
        self._table, self._grid, self._per_pool = table, table.grid, per_pool
        self._choices = binary(table.window)
        self._incumbents = np.zeros((1, self._grid.bits), bool)  # every cap allows one pool
        self._diving = self._dived = False
        nodes_for_a_step = _NODES_FOR_A_STEP + boxes.size(self._grid.shape) // 1000
        nodes_for_a_step *= max(1, len(self._grid.shape) - 2)  # tolls help less with more axes
        tolls = _TOLL_STEPS if len(self._grid.shape) > 1 else ()
        self._rounds = [(_PATIENCE, 0), *((steps * nodes_for_a_step, steps) for steps in tolls)]
        self._expanded = 0

    def roots(self, shortlist: Shortlist) -> Nodes:
        shortlist.monitor.kernels.add("boxes")
        if not self._diving:
            if not self._dived:
                self._dive(shortlist)
            self._note(self._incumbents, shortlist)
            self._expanded = 0
        path = np.zeros((1, self._grid.bytes), np.uint8)
        return Nodes(path, np.full(1, -np.inf), np.ones(1, int), np.zeros(1, int))

    def width(self, frontier: Nodes, shortlist: Shortlist) -> int:
        if self._rounds and self._expanded + 2 * len(frontier) > self._rounds[0][0]:
            self._strengthen(self._rounds.pop(0)[1], shortlist)
        bytes_for_each = len(self._choices) * (64 + 2 * self._grid.bits) * 8
        return max(1, min(_WIDTH, int(shortlist.monitor.memory) // bytes_for_each))

    def expand(self, nodes: Nodes, shortlist: Shortlist) -> Nodes:
        grid, depth = self._grid, int(nodes.depth[0])
        axis, first = int(grid.bit_axis[depth]), int(grid.bit_level[depth])
        window = min(self._table.window, grid.shape[axis] - 1 - first)
        cuts = grid.unpack(nodes.path)
        self._expanded += len(nodes)
        bounds = self._table.bounds(cuts, axis, first)
        bounds = bounds[:, :: len(self._choices) >> window]  # the rest overhang the axis
        parent, choice = np.nonzero(bounds <= shortlist.limit(nodes.pools)[:, None])
        shortlist.monitor.discard(bounds.size - len(parent))

        cuts, bound = cuts[parent], bounds[parent, choice]
        cuts[:, depth : depth + window] = self._choices[choice, -window:]
        done = depth + window == grid.bits
        if done and not self._table.is_exact:
            bound = self._table.scores(cuts)
        depths = np.full(len(cuts), LEAF if done else depth + window)
        return Nodes(np.packbits(cuts, axis=1), bound, grid.pools(cuts), depths)

    def _strengthen(self, toll_steps: int, shortlist: Shortlist) -> None:
        if not toll_steps:
            self._polish(shortlist)
            return
        root = self._table.bounds(self._incumbents[:1] & False, 0, 0).min()
        gap = shortlist.leader[0] - root
        if not shortlist.limit(np.ones(1, int))[0] - root < 3 * gap:
            return  # the frontier is wide because the set is, not because the bound is loose
        self._table.tighten(self._per_pool or gap / math.sqrt(self._grid.cells), toll_steps)
        self._dive(shortlist)
        self._polish(shortlist)
        raise StartAgain

    def _dive(self, shortlist: Shortlist) -> None:
        """Add the leaves of a narrow beam to the incumbents."""
        goal = Goal(np.inf, _BEAM, surcharge=shortlist.goal.surcharge)
        beam = Shortlist(goal, shortlist.scale, shortlist.monitor)
        self._diving = self._dived = True
        explore(self, beam, beam=_BEAM)
        self._diving = False
        if leaves := beam.result():
            self._incumbents = np.vstack([self._grid.unpack(leaves.path), self._incumbents])

    def _polish(self, shortlist: Shortlist) -> None:
        """Coordinate descent from the latest beam and from seeded random starts, coarse to fine."""
        density = np.linspace(0, 0.6, _STARTS)[:, None]
        random = (
            np.random.default_rng(len(self._rounds)).random((_STARTS, self._grid.bits)) < density
        )
        moving = np.vstack([self._incumbents[:_BEAM], random])
        found = [self._incumbents]
        for _ in range(8):
            moved = moving
            shortlist.monitor.tick()
            for axis in range(len(self._grid.shape)):
                moved = self._best_rows(moved, axis)
            found.append(moved)
            moving = np.unique(moved[(moved != moving).any(1)], axis=0)
            if not len(moving):
                break
        self._incumbents = np.unique(np.vstack(found), axis=0)
        self._note(self._incumbents, shortlist)

    def _best_rows(self, cuts: np.ndarray, axis: int) -> np.ndarray:
        """Replace each Σ's row for `axis` by the best one, given its other rows."""
        levels, node = self._grid.shape[axis], np.arange(len(cuts))
        step = max(1, 2**22 // (self._grid.cells * levels))
        parts = np.split(cuts, range(step, len(cuts), step))
        costs = np.concatenate([self._table.interval_costs(part, axis) for part in parts])
        best, came_from = np.zeros((len(cuts), levels + 1)), np.zeros((len(cuts), levels + 1), int)
        for end in range(1, levels + 1):
            ways = best[:, :end] + costs[:, intervals.count(end - 1) : intervals.count(end)]
            best[:, end], came_from[:, end] = ways.min(1), ways.argmin(1)
        edges, edge = np.zeros(best.shape, bool), came_from[:, -1]
        while edge.any():
            edges[node, edge] = True
            edge = came_from[node, edge]
        cuts = cuts.copy()
        cuts[:, self._grid.bit_axis == axis] = edges[:, 1:-1]
        return cuts

    def _note(self, cuts: np.ndarray, shortlist: Shortlist) -> None:
        shortlist.note(self._table.scores(cuts), self._grid.pools(cuts))
