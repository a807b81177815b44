"""Searching one profile with the segment-sum kernel."""

import copy
import functools
from typing import Any

import numpy as np

from rps_jax._base import tuning
from rps_jax._kernels.scoring import Price, Sized
from rps_jax._runtime.devices import Devices
from rps_jax._search import float32
from rps_jax._search.enumeration.kernels import segments
from rps_jax._search.enumeration.padding import Padding
from rps_jax._search.frontier import State, Tree
from rps_jax._search.nodes import LEAF, Nodes
from rps_jax._search.solutions import Solutions
from rps_jax._search.task import Scoring, SufficientStats, check_losses


class SegmentTree(Tree):
    """Gives one level after another its piece, in the order of how much they matter.

    That decides the level's bits with earlier levels: on an ordered axis, just one. A `plain` tree
    is the paper's: it keeps the levels in their own order, and bounds every node.
    """

    def __init__(
        self,
        stats: SufficientStats,
        scoring: Scoring,
        devices: Devices,
        padding: Padding,
        *,
        plain: bool = False,
    ) -> None:
        self.kernel, self._plain = "paper" if plain else "segments", plain
        self._stats, self._grid, self._scoring = stats, stats.grid, scoring
        self._devices, self._rough, self._padding = devices, devices.for_pruning, padding
        grid = self._grid
        self._ordered = np.array([axis.ordered for axis in grid.axes])[grid.bit_axis]  # [J]
        # [J] the depth at which each bit is decided.
        self._depth = np.unique(
            grid.bit_axis * max(grid.shape) + grid.bit_ends[1], return_inverse=True
        )[1]
        self._shared: dict[Devices, Any] = {}
        devices.monitor.reserve(16 * padding.extent.slots * padding.cells)

    def roots(self, solutions: Solutions) -> Nodes:
        cuts = np.zeros((1, self._grid.bits), bool)
        self._depth = self._depth if self._plain else self._order()
        return self._nodes(cuts, 0, np.array([self._floor]), np.ones(1, bool), solutions)

    def width(self, nodes: Nodes, solutions: Solutions) -> int:
        each = 64 * self._grid.bits * self._padding.extent.ties
        return max(1, min(tuning.SEGMENT_WIDTH, int(self._devices.monitor.memory) // each))

    def expand(self, nodes: Nodes, solutions: Solutions) -> Nodes:
        grid, depth = self._grid, int(nodes.depth[0])
        cuts, bits = grid.unpack(nodes.path), np.flatnonzero(self._depth == depth)
        place = grid.bit_axis[bits[0]]
        earlier = grid.axes[place].labels(cuts[:, grid.spans[place]])[:, grid.bit_ends[0, bits]]
        earlier -= earlier.min(1, keepdims=True)
        new = earlier.max(1) + 1
        parent, piece = np.nonzero(np.arange(len(bits) + 1) <= new[:, None])
        cuts = cuts[parent]
        cuts[:, bits] = earlier[parent] != piece[:, None]
        losses = nodes.bound - self._scoring.price.per_pool * nodes.pools
        return self._nodes(cuts, depth + 1, losses[parent], piece != new[parent], solutions)

    @property
    def state(self) -> State:
        return {"depth": self._depth}

    def resumed(self, state: State) -> "SegmentTree":
        tree = copy.copy(self)
        tree._depth = np.asarray(state["depth"])
        return tree

    def _nodes(
        self,
        cuts: np.ndarray,
        depth: int,
        inherited: np.ndarray,
        refined: np.ndarray,
        solutions: Solutions,
    ) -> Nodes:
        """Bound nodes that score at least `inherited` plus their pools' price.

        Only the `refined` ones have a new finest descendant, so only they need the kernel,
        unless a new cut may leave a pool too small.
        """
        grid, undecided = self._grid, self._depth >= depth
        pieces = grid.pieces(cuts)
        pools = pieces.prod(1)
        per_pool = self._scoring.price.per_pool
        bound = inherited + per_pool * pools
        alive = bound <= solutions.limit(pools)

        # A node that cannot afford one more piece is a leaf, unless levels can choose theirs.
        widest = pieces[:, np.unique(grid.bit_axis[undecided])].max(1, initial=1)
        more = pools + pools // widest
        done = ~(inherited + per_pool * more <= solutions.limit(more)) | ~undecided.any()
        done &= (pieces[:, np.unique(grid.bit_axis[undecided & ~self._ordered])] == 1).all(1)
        worthwhile = (refined | isinstance(self._scoring.rule, Sized)) & self._scoring.rule.monotone
        worthwhile &= grid.pools(cuts | undecided) <= self._padding.capacities[-1]

        inner, leaves = alive & ~done & worthwhile, alive & done
        # In a wide design the bound is often too weak to repay its cost, which a sample shows.
        sample = np.flatnonzero(inner)[:: 1 + inner.sum() // tuning.SEGMENT_SAMPLE]
        bound[sample], inner[sample] = self._bounds(cuts[sample], undecided), False
        if self._plain or np.sum(
            bound[sample] <= solutions.limit(pools[sample])
        ) < tuning.USEFUL_BOUND * len(sample):
            bound[inner] = self._bounds(cuts[inner], undecided)
        bound[leaves] = self._scores(cuts[leaves], solutions)
        return Nodes(np.packbits(cuts, axis=1), bound, pools, np.where(leaves, LEAF, depth))

    def _order(self) -> np.ndarray:
        """[J] depths. The most useful cuts go first: leaving one out is what raises the bound."""
        grid, (low, high) = self._grid, self._grid.bit_ends
        levels, level_of = np.unique(
            np.column_stack([grid.bit_axis, high]), axis=0, return_inverse=True
        )
        axis, level = levels.T[..., None]
        apart = (grid.bit_axis == axis) & ((high == level) | (~self._ordered & (low == level)))
        turn = np.argsort(np.argsort(self._scores(apart), kind="stable"))
        for place in np.unique(grid.bit_axis[~self._ordered]):  # a level joins earlier ones only
            turn[levels[:, 0] == place] = np.sort(turn[levels[:, 0] == place])
        return turn[level_of]

    @functools.cached_property
    def _floor(self) -> float:
        return self._scoring.floor([self._stats])

    def _scores(self, cuts: np.ndarray, solutions: Solutions | None = None) -> np.ndarray:
        """Exact scores, though any that `solutions` is sure to refuse may be only bounded."""
        nothing = np.zeros(self._grid.bits, bool)
        scores, wanted = np.empty(len(cuts)), np.ones(len(cuts), bool)
        if solutions is not None and self._rough is not self._devices:
            scores = self._bounds(cuts, nothing)
            wanted = scores <= solutions.limit(self._grid.pools(cuts))
        scores[wanted] = check_losses(self._run(cuts[wanted], nothing, self._devices))
        return scores

    def _bounds(self, cuts: np.ndarray, undecided: np.ndarray) -> np.ndarray:
        if self._rough is self._devices or self._margin is None:
            return check_losses(self._run(cuts, undecided, self._devices))
        return float32.lower(self._run(cuts, undecided, self._rough), self._margin)

    @functools.cached_property
    def _margin(self) -> float | None:
        return float32.segment_margin(self._stats, self._scoring)

    def _run(self, cuts: np.ndarray, undecided: np.ndarray, devices: Devices) -> np.ndarray:
        padding, bounds = self._padding, np.empty(len(cuts))
        batch = [padding.extent.widen(np.packbits(c, axis=1)) for c in (cuts, cuts | undecided)]
        choice = np.searchsorted(padding.capacities, self._grid.pools(cuts | undecided))
        for index, capacity in enumerate([*padding.capacities, None]):
            if not (chosen := choice == index).any():
                continue
            # Pool numbers past the capacity are too large for float32.
            where = devices if capacity else self._devices
            each = padding.bytes(self._stats.totals.shape[1], capacity or 2 * padding.cells)
            bounds[chosen] = where.map(
                segments.bounds,
                [*(paths[chosen] for paths in batch), chosen[chosen]],
                *self._profile(where),
                each=each,
                chunks=64,
                code="scattering",
                rule=self._scoring.rule,
                capacity=capacity,
                chunking=where.chunking(max(each / 4, tuning.SEGMENT_BYTES)),
            )
        return bounds

    def _profile(self, devices: Devices) -> Any:
        if devices not in self._shared:
            cells = self._padding.fill(self._stats, devices.dtype)
            price = Price(*map(devices.dtype, self._scoring.price))
            self._shared[devices] = devices.share(
                (cells, self._padding.extent.layout(self._grid), price)
            )
        return self._shared[devices]
