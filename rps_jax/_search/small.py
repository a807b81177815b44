"""Small profiles, whose every Σ is scored: many profiles together, in one padded batch."""

import collections
import functools

import numpy as np

from rps_jax._grid import Grid, binary
from rps_jax._kernels import segments
from rps_jax._search.devices import Devices
from rps_jax._search.nodes import LEAF, Nodes
from rps_jax._search.padding import Padding
from rps_jax._search.shortlist import Shortlist
from rps_jax._search.task import Scoring, Tally, check_losses

_TILE = 64  # Σs of one profile
_TILES_IN_A_CALL = 16
_ENTRIES = 2**22  # scored before the search goes on


class SmallProfiles:
    def __init__(self, padding: Padding, devices: Devices) -> None:
        self._padding, self._devices = padding, devices.exact
        self._queue: collections.deque[FlatTree] = collections.deque()

    def tree(self, tally: Tally, scoring: Scoring) -> "FlatTree":
        self._queue.append(FlatTree(tally, scoring, self))
        return self._queue[-1]

    def score_next(self) -> None:
        """Give their leaves to the trees at the head of the queue."""
        padding, trees, tiles = self._padding, [], list[int]()
        while self._queue and sum(tiles) * padding.bits * padding.cells < _ENTRIES:
            trees.append(self._queue.popleft())
            tiles.append(-(-(2 ** trees[-1].tally.grid.bits) // _TILE))
        sigmas = [_every_sigma(tree.tally.grid, padding.bits) for tree in trees]
        cuts, real = map(np.concatenate, zip(*(tiled for tiled, _ in sigmas)))
        profiles = [(*padding.fill(tree.tally, np.float64), tree.scoring.price) for tree in trees]
        scores = self._devices.map(
            segments.tile_scores,
            [cuts, real, *(np.repeat(column, tiles, axis=0) for column in zip(*profiles))],
            size=_TILES_IN_A_CALL,
            rule=trees[0].scoring.rule,
            capacity=padding.capacities[-1],
        )
        self._devices.monitor.kernels.add("segments")
        scores, first = check_losses(scores[real]), 0
        for tree, (_, (paths, pools)) in zip(trees, sigmas):
            depths = np.full(len(pools), LEAF)
            tree.leaves = Nodes(paths, scores[first : first + len(pools)], pools, depths)
            first += len(pools)


class FlatTree:
    """A tree whose roots are its leaves."""

    def __init__(self, tally: Tally, scoring: Scoring, scorer: SmallProfiles) -> None:
        self.tally, self.scoring, self._scorer = tally, scoring, scorer
        self.leaves: Nodes | None = None

    def roots(self, shortlist: Shortlist) -> Nodes:
        while self.leaves is None:
            self._scorer.score_next()
        shortlist.note(self.leaves.bound, self.leaves.pools)
        return self.leaves

    def width(self, frontier: Nodes, shortlist: Shortlist) -> int:
        return len(frontier)

    def expand(self, nodes: Nodes, shortlist: Shortlist) -> Nodes:
        return nodes[:0]


@functools.lru_cache(maxsize=32)
def _every_sigma(grid: Grid, bits: int) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """As tiles of `bits` cuts, with which of them are real; and as paths, with their pools."""
    cuts = binary(grid.bits)
    padded = np.pad(cuts, [(0, -len(cuts) % _TILE), (0, bits - grid.bits)])
    real = np.arange(len(padded)) < len(cuts)
    tiled = (padded.reshape(-1, _TILE, bits), real.reshape(-1, _TILE))
    return tiled, (np.packbits(cuts, axis=1), grid.pools(cuts))
