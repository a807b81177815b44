"""Searching the merges of many layouts at once."""

import dataclasses

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rps_jax._base import tuning
from rps_jax._base.arrays import ragged, starts
from rps_jax._search.frontier import Tree
from rps_jax._search.merges.groups import Pools, leaders
from rps_jax._search.nodes import LEAF, Merged, Nodes
from rps_jax._search.solutions import Solutions

MOST_POOLS = 2**16 - 2  # of one layout: a path names them in two bytes


@dataclasses.dataclass(frozen=True)
class MergeNodes(Merged):
    """The path is the layout's Σs, then for each pool in turn the step to the next of its group.

    In `groups`, a pool that is undecided has 0.
    """

    layout: np.ndarray  # [B]
    paid: np.ndarray  # [B] the layout's bound, plus the reduced costs of the groups so far
    left: np.ndarray  # [B, k] undecided pools in each profile


class MergeTree(Tree):
    """Gives the first undecided pool a group, in every way, until none is left.

    Pools take their turns one connected patch at a time. A dead end then shows within its own
    patch, rather than after all the ties of the others have been tried.
    """

    kernel = "merges"

    def __init__(
        self,
        sigmas: np.ndarray,  # [T, bytes]
        pools: Pools,
        groups: np.ndarray,  # [G, k] those that may be chosen
        reduced: np.ndarray,  # [G]
        duals: np.ndarray,  # [pools]
        bounds: np.ndarray,  # [T]
    ) -> None:
        self._sigmas, self._pools, self._duals, self._bounds = sigmas, pools, duals, bounds
        self._sizes = pools.counts.sum(1)
        self._first = starts(self._sizes)
        self._width = int(self._sizes.max())
        graph = sparse.coo_array(
            (np.ones(len(pools.touching), bool), tuple(pools.touching.T)), (len(pools),) * 2
        )
        patch = connected_components(graph, directed=False)[1]
        queue = np.argsort(patch, kind="stable")  # the pool whose turn it is
        self._turn = np.argsort(queue)
        first = self._first[pools.layout]
        self._rota = np.zeros((len(bounds), self._width), np.uint16)  # each layout's pools, by turn
        self._rota[pools.layout, np.arange(len(pools)) - first] = queue - first

        self._free = np.bincount(groups[groups >= 0], minlength=len(pools)) > 0  # has a choice
        alone = np.full((self._free.sum(), groups.shape[1]), -1)
        alone[np.arange(len(alone)), pools.profile[self._free]] = np.flatnonzero(self._free)
        options = np.concatenate([alone, groups])
        turns = self._turn[leaders(options)]
        order = np.argsort(turns, kind="stable")
        self._options = options[order]
        self._costs = np.concatenate([duals[self._free], reduced])[order]
        # By turn: the options that the pool leads, and the end of its patch's options.
        self._begin = np.searchsorted(turns[order], np.arange(len(pools) + 1))
        self._patch_end = np.cumsum(np.bincount(patch))[patch[queue]]
        self._busiest = int((self._begin[self._patch_end] - self._begin[:-1]).max())

    def roots(self, solutions: Solutions) -> MergeNodes:
        pools, layouts = self._pools, np.arange(len(self._sizes))
        place = np.arange(len(pools)) - self._first[pools.layout]
        groups = np.zeros((len(layouts), self._width), np.uint16)
        groups[pools.layout, place] = np.where(self._free, 0, place + 1)
        left = np.zeros_like(pools.counts)
        np.add.at(left, (pools.layout, pools.profile), self._free)
        paid = self._bounds + np.bincount(pools.layout, np.where(self._free, 0, self._duals))
        path = np.hstack([self._sigmas, np.zeros((len(layouts), 2 * self._width), np.uint8)])
        return self._nodes(path, layouts, paid, groups, left, self._sizes - left.sum(1))

    def width(self, nodes: Nodes, solutions: Solutions) -> int:
        affordable = max(1, tuning.MERGE_ENTRIES // (self._width + self._busiest))
        top = solutions.goal.top
        # With `top`, a dive just wider than it soon finds a tight limit.
        return affordable if top is None else min(affordable, max(64, top + top // 4))

    def expand(self, nodes: Nodes, solutions: Solutions) -> MergeNodes:
        assert isinstance(nodes, MergeNodes)
        turn = self._first[nodes.layout] + nodes.depth
        parent, option = self._open_options(nodes, turn, turn + 1)
        paid = nodes.paid[parent] + self._costs[option]
        keep = paid <= solutions.limit(nodes.pools)[parent]
        solutions.monitor.discard(len(keep) - int(keep.sum()))
        parent, members, paid = parent[keep], self._options[option[keep]], paid[keep]

        layout, groups, path = nodes.layout[parent], nodes.groups[parent], nodes.path[parent]
        child, profile = np.nonzero(members >= 0)
        pool, first = members[child, profile], self._first[layout[child]]
        groups[child, pool - first] = leaders(members)[child] - first + 1
        linked = np.flatnonzero(child[:-1] == child[1:])
        step = self._turn[pool[linked + 1]] - self._turn[pool[linked]]
        column = self._sigmas.shape[1] + 2 * (self._turn[pool] - first)[linked]
        path[child[linked], column], path[child[linked], column + 1] = np.divmod(step, 256)

        formed = (nodes.pools - nodes.left.max(1))[parent] + 1
        return self._nodes(path, layout, paid, groups, nodes.left[parent] - (members >= 0), formed)

    def _nodes(
        self,
        path: np.ndarray,
        layout: np.ndarray,
        paid: np.ndarray,
        groups: np.ndarray,
        left: np.ndarray,
        formed: np.ndarray,
    ) -> MergeNodes:
        depth = np.full(len(paid), LEAF)
        going = np.flatnonzero(left.any(1))
        undecided = np.take_along_axis(groups[going], self._rota[layout[going]], axis=1) == 0
        depth[going] = undecided.argmax(1)
        nodes = MergeNodes(
            path, paid.copy(), formed + left.max(1), depth, groups, layout, paid, left
        )
        step = max(1, tuning.MERGE_ENTRIES // (left.shape[1] * self._busiest + self._width))
        for first in range(0, len(going), step):
            some = going[first : first + step]
            nodes.bound[some] += self._still_to_pay(nodes, some)
        return nodes

    def _still_to_pay(self, nodes: MergeNodes, some: np.ndarray) -> np.ndarray:
        """Each undecided pool of the current patch owes its share of its cheapest open option."""
        turn = self._first[nodes.layout[some]] + nodes.depth[some]
        ends = self._patch_end[turn]
        node, option = self._open_options(nodes, turn, ends, some)
        members = self._options[option]
        row, profile = np.nonzero(members >= 0)
        shares = self._costs[option] / (members >= 0).sum(1)
        owed = np.full((ends - turn).sum(), np.inf)
        slot = (starts(ends - turn) - turn)[node[row]] + self._turn[members[row, profile]]
        np.minimum.at(owed, slot, shares[row])
        return np.add.reduceat(np.where(np.isinf(owed), 0, owed), starts(ends - turn))

    def _open_options(
        self, nodes: MergeNodes, turn: np.ndarray, end: np.ndarray, some: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The options led by pools with turns in `turn:end` whose pools are all undecided."""
        node, place = ragged(self._begin[end] - self._begin[turn])
        option = self._begin[turn][node] + place
        row = node if some is None else some[node]
        first, is_open = self._first[nodes.layout[row]], np.ones(len(node), bool)
        for pool in self._options[option].T:
            is_open &= (pool < 0) | (nodes.groups[row, np.maximum(pool - first, 0)] == 0)
        return node[is_open], option[is_open]
