"""From a tree of layouts to a tree of partitions, by enumerating each layout's merges."""

import math
from collections.abc import Callable

import numpy as np

from rps_jax._runtime.devices import Devices
from rps_jax._search.frontier import Frontier, Tree, exhaust
from rps_jax._search.merges import groups, prices
from rps_jax._search.merges.layouts import LAID_OUT, LayoutTree
from rps_jax._search.merges.merge_tree import MOST_POOLS, MergeTree
from rps_jax._search.nodes import Nodes
from rps_jax._search.shortlist import NO_LEAF, Goal, Shortlist
from rps_jax._search.task import Block, Scoring

_POOLS = 2**16
_FIRST_DIVE = 16


class MergingTree(Tree):
    """Before each step, `improve` is told how many layouts have been merged, and may act on it."""

    def __init__(
        self,
        layouts: Tree,
        block: Block,
        scoring: Scoring,
        devices: Devices,
        improve: Callable[[int], None],
    ) -> None:
        self._layouts, self._block, self._scoring, self._devices = layouts, block, scoring, devices
        self._improve, self._merged = improve, 0

    def roots(self, shortlist: Shortlist) -> Nodes:
        if len(self._block.tallies) > 2 and shortlist.leader == NO_LEAF:
            assert isinstance(self._layouts, LayoutTree)
            best = Shortlist(
                Goal(top=1, surcharge=shortlist.goal.surcharge), shortlist.scale, shortlist.monitor
            )
            self._merge(self._layouts.guesses(), best, beam=_FIRST_DIVE)
            if leaves := best.result():
                shortlist.hint(leaves)
        return self._layouts.roots(shortlist)

    def width(self, nodes: Nodes, shortlist: Shortlist) -> int:
        if not (nodes.depth == LAID_OUT).all():
            return self._layouts.width(nodes, shortlist)
        k = len(self._block.tallies)
        width = _POOLS // (int(nodes.pools[:1024].mean()) * k * 4 ** min(k - 2, 8))
        # At first the limit may be far too high.
        return max(1, min(width, 4 * self._merged + _FIRST_DIVE * 2 ** (4 - min(k, 4))))

    def expand(self, nodes: Nodes, shortlist: Shortlist) -> Nodes:
        if not (ready := nodes.depth == LAID_OUT).all():
            return type(nodes).join([nodes[ready], self._layouts.expand(nodes[~ready], shortlist)])
        self._merged += len(nodes)
        self._merge(nodes, shortlist)
        return nodes[:0]

    def strengthen(self, frontier: Frontier, shortlist: Shortlist) -> bool:
        self._improve(self._merged)
        return False

    def _merge(self, layouts: Nodes, shortlist: Shortlist, beam: int | None = None) -> None:
        block, scoring, price = self._block, self._scoring, self._scoring.price
        if block.counts(layouts.path).sum(1).max() > MOST_POOLS:
            shortlist.monitor.reserve(math.inf)
        pools = groups.lay_out(block, block.unpack(layouts.path), scoring, self._devices)
        costs = pools.loss + price.per_pool - price.per_pair * pools.cells**2
        limit = shortlist.limit(layouts.pools)
        least = np.bincount(pools.layout, pools.loss) + price.per_pool * layouts.pools
        least -= price.per_pair * np.bincount(pools.layout, pools.cells) ** 2
        options, gains = groups.merges(block, pools, limit - least, scoring, self._devices)
        if len(block.tallies) == 2:
            offered = prices.matching_prices(pools, options, gains, shortlist.monitor)
        else:
            offered = prices.greedy_prices(pools, options, gains)
        bounds = np.bincount(pools.layout, costs - offered)
        reduced = groups.sum_over(options, offered) - gains
        wanted = reduced <= (limit - bounds)[pools.layout[groups.leaders(options)]]
        if (bounds <= limit).any():
            exhaust(
                MergeTree(layouts.path, pools, options[wanted], reduced[wanted], offered, bounds),
                shortlist,
                beam=beam,
            )
