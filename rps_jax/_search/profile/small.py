"""Small profiles, whose Σs are simply listed and scored, from few pools to many."""

import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from rps_jax._geometry.grid import Grid
from rps_jax._kernels import segments
from rps_jax._kernels.loops import Pace
from rps_jax._runtime.devices import Devices
from rps_jax._search.frontier import Tree
from rps_jax._search.nodes import LEAF, Nodes
from rps_jax._search.profile.padding import Padding
from rps_jax._search.shortlist import Shortlist
from rps_jax._search.task import Scoring, Tally, check_losses

_TILE = 64  # Σs of one profile
_TILES_IN_A_CALL = 8
_FIRST_SCORED = 256  # Σs of each profile, before anything is known of its limit
_HASTY_WORK = 2**19  # statistics summed: so few take less time to add than to compile well
_ENTRIES = 2**22  # scored before the search goes on


class SmallProfiles:
    """Scores the first Σs of many profiles together, in one padded batch."""

    def __init__(self, tallies: Sequence[Tally], devices: Devices) -> None:
        self._padding, self._devices = Padding.around(tallies), devices.exact
        self._queue: collections.deque[FlatTree] = collections.deque()
        work = sum(tally.grid.sigmas * tally.totals.shape[1] for tally in tallies)
        self._code = "hasty" if work * self._padding.cells <= _HASTY_WORK else "scattering"

    def tree(self, tally: Tally, scoring: Scoring) -> "FlatTree":
        self._queue.append(FlatTree(tally, scoring, self))
        return self._queue[-1]

    def score_next(self) -> None:
        count = max(1, _ENTRIES // (self._padding.extent.slots * self._padding.cells * 4))
        trees = [self._queue.popleft() for _ in range(min(count, len(self._queue)))]
        self.score(trees, _FIRST_SCORED)

    def score(self, trees: Sequence["FlatTree"], end: int) -> None:
        """Extend each tree's scores up to this place in its listing."""
        padding, extent = self._padding, self._padding.extent
        wanted = [tree.listing.paths[len(tree.scores) : end] for tree in trees]
        tiles = [-(-len(rows) // _TILE) for rows in wanted]
        paths = np.zeros((sum(tiles) * _TILE, extent.bytes), np.uint8)
        real, places = np.zeros(len(paths), bool), []
        for rows, first in zip(wanted, _TILE * np.cumsum([0, *tiles])):
            places.append(slice(first, first + len(rows)))
            paths[places[-1], : rows.shape[1]], real[places[-1]] = rows, True
        each = [
            (padding.fill(t.tally), extent.layout(t.tally.grid), t.scoring.price) for t in trees
        ]
        profiles = jax.tree.map(lambda *column: np.repeat(column, tiles, axis=0), *each)
        scores = self._devices.map(
            segments.tile_scores,
            [paths.reshape(-1, _TILE, extent.bytes), real.reshape(-1, _TILE), profiles],
            each=_TILE * padding.bytes(trees[0].tally.totals.shape[1], padding.capacities[-1]),
            chunks=_TILES_IN_A_CALL,
            code=self._code,
            rule=trees[0].scoring.rule,
            capacity=padding.capacities[-1],
            pace=Pace(None if self._devices.wide else _TILE),
        ).ravel()
        self._devices.monitor.kernels.add("segments")
        for tree, place in zip(trees, places):
            tree.scores = np.append(tree.scores, check_losses(scores[place]))


class FlatTree(Tree):
    """The Σs scored so far are leaves. One more node, at the depth of their number, is the rest."""

    def __init__(self, tally: Tally, scoring: Scoring, scorer: SmallProfiles) -> None:
        self.tally, self.scoring, self._scorer = tally, scoring, scorer
        self.listing, self.scores = _listing(tally.grid), np.empty(0)

    def roots(self, shortlist: Shortlist) -> Nodes:
        while not len(self.scores):
            self._scorer.score_next()
        return self._nodes(0, shortlist)

    def width(self, nodes: Nodes, shortlist: Shortlist) -> int:
        return 1

    def expand(self, nodes: Nodes, shortlist: Shortlist) -> Nodes:
        first = int(nodes.depth[0])
        pools = self.listing.pools[first:]
        affordable = int(np.sum(self._least(pools) <= shortlist.limit(pools)))
        if (end := first + max(1, affordable)) > len(self.scores):
            self._scorer.score([self], end)
        return self._nodes(first, shortlist)

    def _nodes(self, first: int, shortlist: Shortlist) -> Nodes:
        end = len(self.scores)
        paths, pools = self.listing.paths[first : end + 1], self.listing.pools[first : end + 1]
        bounds, depths = self.scores[first:], np.full(len(pools), LEAF)
        shortlist.note(bounds, pools[: len(bounds)])
        if end < len(self.listing.pools):
            paths, bounds = paths.copy(), np.append(bounds, self._least(pools[-1:]))
            paths[-1], depths[-1] = 0, end
        return Nodes(paths, bounds, pools, depths)

    def _least(self, pools: np.ndarray) -> np.ndarray:
        """The pool cap, on top of the finest Σ's loss, which is the equivalent-point bound."""
        price, cells = self.scoring.price, self.tally.grid.cells
        if not self.scoring.rule.monotone:
            return np.full(len(pools), -np.inf)
        loss = self.scores[0] - (price.per_pool - price.per_pair) * cells
        return loss + price.per_pool * pools - price.per_pair * cells**2


class _Listing(NamedTuple):
    paths: np.ndarray  # the finest Σ, then the others by their number of pools
    pools: np.ndarray


@functools.lru_cache(maxsize=32)
def _listing(grid: Grid) -> _Listing:
    cuts = grid.every_sigma()
    cuts = cuts[np.roll(np.argsort(grid.pools(cuts), kind="stable"), 1)]
    return _Listing(np.packbits(cuts, axis=1), grid.pools(cuts))
