"""From a tree of layouts to a tree of partitions, by enumerating each layout's merges."""

import math

import numpy as np

from rps_jax._base import tuning
from rps_jax._runtime.devices import Devices
from rps_jax._search.frontier import Tree, exhaust
from rps_jax._search.merges import duals, groups
from rps_jax._search.merges.layouts import LAID_OUT, LayoutTree
from rps_jax._search.merges.merge_tree import MOST_POOLS, MergeTree
from rps_jax._search.nodes import Nodes
from rps_jax._search.solutions import NO_LEAF, Goal, Solutions
from rps_jax._search.task import Block, Scoring


class MergingTree(Tree):
    """A node that is laid out has all its merges enumerated in one step."""

    def __init__(
        self,
        layouts: Tree,
        block: Block,
        scoring: Scoring,
        devices: Devices,
    ) -> None:
        self._layouts, self._block, self._scoring, self._devices = layouts, block, scoring, devices
        self.kernel, self._merged = layouts.kernel, 0

    def roots(self, solutions: Solutions) -> Nodes:
        if len(self._block.profile_stats) > 2 and solutions.incumbent == NO_LEAF:
            assert isinstance(self._layouts, LayoutTree)
            best = Solutions(
                Goal(top=1, surcharge=solutions.goal.surcharge), solutions.scale, solutions.monitor
            )
            self._merge(self._layouts.guesses(), best, beam=tuning.FIRST_DIVE)
            if leaves := best.result():
                solutions.warm_start(leaves)
        return self._layouts.roots(solutions)

    def width(self, nodes: Nodes, solutions: Solutions) -> int:
        if not (nodes.depth == LAID_OUT).all():
            return self._layouts.width(nodes, solutions)
        k = len(self._block.profile_stats)
        width = tuning.MERGED_POOLS // (int(nodes.pools[:1024].mean()) * k * 4 ** min(k - 2, 8))
        # At first the limit may be far too high.
        return max(1, min(width, 4 * self._merged + tuning.FIRST_DIVE * 2 ** (4 - min(k, 4))))

    def expand(self, nodes: Nodes, solutions: Solutions) -> Nodes:
        if not (ready := nodes.depth == LAID_OUT).all():
            return type(nodes).join([nodes[ready], self._layouts.expand(nodes[~ready], solutions)])
        self._merged += len(nodes)
        self._merge(nodes, solutions)
        return nodes[:0]

    def _merge(self, layouts: Nodes, solutions: Solutions, beam: int | None = None) -> None:
        block, scoring, price = self._block, self._scoring, self._scoring.price
        if block.counts(layouts.path).sum(1).max() > MOST_POOLS:
            solutions.monitor.reserve(math.inf)
        pools = groups.lay_out(block, block.unpack(layouts.path), scoring, self._devices)
        costs = pools.loss + price.per_pool - price.per_pair * pools.cells**2
        limit = solutions.limit(layouts.pools)
        least = np.bincount(pools.layout, pools.loss) + price.per_pool * layouts.pools
        least -= price.per_pair * np.bincount(pools.layout, pools.cells) ** 2
        options, gains = groups.merges(block, pools, limit - least, scoring, self._devices)
        if len(block.profile_stats) == 2:
            offered = duals.matching_duals(pools, options, gains, solutions.monitor)
        else:
            offered = duals.greedy_duals(pools, options, gains)
        bounds = np.bincount(pools.layout, costs - offered)
        reduced = groups.sum_over(options, offered) - gains
        wanted = reduced <= (limit - bounds)[pools.layout[groups.leaders(options)]]
        if (bounds <= limit).any():
            exhaust(
                MergeTree(layouts.path, pools, options[wanted], reduced[wanted], offered, bounds),
                solutions,
                beam=beam,
            )
