"""Searching a block of profiles whose pools may merge.

A block of k profiles has at least as many pools as any one of them, so it scores no less than its
profiles do apart when each pays a k-th of the penalty. That limits the Σs worth considering.
Layouts of those are bounded by `Σ loss + penalty · max H`, then by prices on their pools, and only
then are their merges enumerated.
"""

import dataclasses
import math

import numpy as np

from rps_jax._base.arrays import ragged
from rps_jax._kernels.scoring import Price
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.monitor import OutOfTime
from rps_jax._search.frontier import explore
from rps_jax._search.merges import groups, prices
from rps_jax._search.merges.merge_tree import MOST_POOLS, MergeTree
from rps_jax._search.nodes import Nodes
from rps_jax._search.profile.planner import Planner, ProfileSearch
from rps_jax._search.shortlist import NO_LEAF, Goal, Shortlist, cap_only
from rps_jax._search.task import Block, Scoring

_CHILDREN = 2**20
_POOLS = 2**16
_FIRST_DIVE = 16


class BlockSearch:
    def __init__(self, block: Block, scoring: Scoring, planner: Planner) -> None:
        self.best, self.lower = NO_LEAF, -math.inf
        self._block, self._scoring, self._devices = block, scoring, planner.devices
        k, price = len(block.tallies), scoring.price
        # For `per_pair`, (Σh)² ≤ k·Σh² by Cauchy–Schwarz.
        shared = Price(price.per_loss, price.per_pool / k, price.per_pair * k)
        apart = dataclasses.replace(scoring, price=shared)
        self._profiles = [ProfileSearch(tally, apart, planner) for tally in block.tallies]
        small = all(planner.kernel(tally) == "exhaustive" for tally in block.tallies)
        # A merge that lowers the loss would escape every bound above.
        self._first_gap = math.inf if small or not scoring.rule.monotone else 0.0
        planner.devices.monitor.kernels.add("merges")

    def candidates(self, goal: Goal) -> Nodes | None:
        """Widen the choice of Σs until it is sure to hold every wanted candidate's."""
        gap, least = self._first_gap, -math.inf
        while True:
            shortlist = Shortlist(goal, self._scoring.scale, self._devices.monitor, self.best)
            try:
                wanted = Goal(slack=gap, surcharge=cap_only(goal.surcharge))
                lists = [found for p in self._profiles if (found := p.candidates(wanted))]
                if len(lists) < len(self._profiles):
                    return None
                if self._scoring.rule.monotone:
                    least = sum(found.bound[0] for found in lists)
                explore(LayoutTree(self._block, lists, self._scoring, self._devices), shortlist)
            except OutOfTime:
                self.lower = least
                raise
            finally:
                self.best = min(self.best, shortlist.leader)
            needed = shortlist.limit(np.ones(1, int))[0] - least
            if not needed > gap:
                return shortlist.result()
            step = self._scoring.price.per_pool or 1e-3 * self._scoring.scale
            settled = math.isfinite(goal.ceiling) or gap > 2**20 * step or not step
            gap = needed if settled else min(needed, max(4 * gap, step))


@dataclasses.dataclass(frozen=True)
class Layouts(Nodes):
    chosen: np.ndarray  # [B, k] each profile's Σ, as a place in its list
    loss: np.ndarray  # [B] of the profiles so far


class LayoutTree:
    """Chooses a Σ for one profile after another, then hands whole layouts to a `MergeTree`."""

    def __init__(
        self, block: Block, lists: list[Nodes], scoring: Scoring, devices: Devices
    ) -> None:
        self._block, self._lists, self._scoring, self._devices = block, lists, scoring, devices
        self._share = scoring.price.per_pool / len(lists)
        self._losses = [found.bound - self._share * found.pools for found in lists]
        self._columns = np.cumsum([0, *(tally.grid.bytes for tally in block.tallies)])
        # The least that the profiles from each depth on can add, for each value of max H so far.
        self._sizes = np.unique(np.concatenate([[1], *(found.pools for found in lists)]))
        rest = [scoring.price.per_pool * self._sizes]
        for found, losses in zip(lists[::-1], self._losses[::-1]):
            least = np.full(len(self._sizes), np.inf)
            np.minimum.at(least, np.searchsorted(self._sizes, found.pools), losses)
            rest.insert(0, rest[0] + np.minimum.accumulate(least))
        self._rest = np.minimum.accumulate(np.array(rest)[:, ::-1], axis=1)[:, ::-1]
        self._dived = False

    def roots(self, shortlist: Shortlist) -> Layouts:
        price = self._scoring.price
        if not price.per_pair:  # then the profiles' own bests, unmerged, are an easy incumbent
            apart = [
                loss + price.per_pool * found.pools
                for loss, found in zip(self._losses, self._lists)
            ]
            pools = sum(found.pools[scores.argmin()] for found, scores in zip(self._lists, apart))
            shortlist.note(np.array([sum(map(np.min, apart))]), np.array([pools]))
        path, chosen = np.zeros((1, self._columns[-1]), np.uint8), np.zeros((1, 0), int)
        return Layouts(
            path, np.full(1, -np.inf), np.ones(1, int), np.zeros(1, int), chosen, np.zeros(1)
        )

    def width(self, frontier: Nodes, shortlist: Shortlist) -> int:
        depth = int(frontier.depth[0])
        if depth < len(self._lists):
            width = _CHILDREN // len(self._lists[depth])
        else:
            pools = int(frontier.pools[:1024].mean()) * len(self._lists)
            width = _POOLS // (pools * 2 ** min(len(self._lists) - 2, 16))
        return max(1, width if self._dived else min(width, _FIRST_DIVE))

    def expand(self, nodes: Nodes, shortlist: Shortlist) -> Layouts:
        assert isinstance(nodes, Layouts)
        depth = int(nodes.depth[0])
        if depth == len(self._lists):
            self._dived = True
            self._merge(nodes, shortlist)
            return nodes[:0]
        found, monotone = self._lists[depth], self._scoring.rule.monotone
        counts = np.full(len(nodes), len(found))
        if monotone:  # the lists are sorted by their shared-penalty scores, which bound too
            spent = nodes.loss + self._share * self._counts(nodes).sum(1)
            spent += sum(later.bound[0] for later in self._lists[depth + 1 :])
            ascending = np.maximum.accumulate(found.bound)
            counts = np.searchsorted(ascending, shortlist.limit(nodes.pools) - spent, "right")
        parent, choice = ragged(counts)
        loss = nodes.loss[parent] + self._losses[depth][choice]
        pools = np.maximum(nodes.pools[parent], found.pools[choice])
        bound = loss + self._rest[depth + 1, np.searchsorted(self._sizes, pools)]
        if not monotone:
            bound[:] = -np.inf
        keep = bound <= shortlist.limit(pools)
        shortlist.monitor.discard(len(keep) - int(keep.sum()))
        parent, choice = parent[keep], choice[keep]
        path = nodes.path[parent]
        path[:, self._columns[depth] : self._columns[depth + 1]] = found.path[choice]
        chosen = np.column_stack([nodes.chosen[parent], choice])
        return Layouts(path, bound[keep], pools[keep], nodes.depth[parent] + 1, chosen, loss[keep])

    def _counts(self, nodes: Layouts) -> np.ndarray:
        """[B, depth] the pools of each Σ chosen so far."""
        counts = [found.pools[chosen] for found, chosen in zip(self._lists, nodes.chosen.T)]
        return np.array(counts, int).reshape(-1, len(nodes)).T

    def _merge(self, layouts: Layouts, shortlist: Shortlist) -> None:
        if self._counts(layouts).sum(1).max() > MOST_POOLS:
            shortlist.monitor.reserve(math.inf)
        # A matching costs far more than greedy prices, so it is spent only on their survivors.
        for matched in (False, True) if len(self._lists) == 2 else (False,):
            pools, options, gains = self._options(layouts, shortlist)
            if matched:
                offered = prices.matching_prices(pools, options, gains, shortlist.monitor)
            else:
                offered = prices.greedy_prices(pools, options, gains)
            price, sigmas = self._scoring.price, layouts.path
            costs = pools.loss + price.per_pool - price.per_pair * pools.cells**2
            bounds = np.bincount(pools.layout, costs - offered)
            room = shortlist.limit(layouts.pools) - bounds
            if not len(layouts := layouts[room >= 0]):
                return
        reduced = groups.sum_over(options, offered) - gains
        wanted = reduced <= room[pools.layout[groups.leaders(options)]]
        tree = MergeTree(sigmas, pools, options[wanted], reduced[wanted], offered, bounds)
        explore(tree, shortlist)

    def _options(
        self, layouts: Layouts, shortlist: Shortlist
    ) -> tuple[groups.Pools, np.ndarray, np.ndarray]:
        cuts = [
            tally.grid.unpack(found.path[chosen])
            for tally, found, chosen in zip(self._block.tallies, self._lists, layouts.chosen.T)
        ]
        pools = groups.lay_out(self._block, cuts, self._scoring, self._devices)
        room = shortlist.limit(layouts.pools) - layouts.bound
        return pools, *groups.merges(self._block, pools, room, self._scoring, self._devices)
