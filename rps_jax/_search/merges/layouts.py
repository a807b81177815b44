"""Layouts of a block: one Σ for each profile, from a list of those worth considering."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import as_keys
from rps_jax._runtime.devices import Code, Devices, pad
from rps_jax._search.enumeration.padding import Padding
from rps_jax._search.frontier import Tree
from rps_jax._search.merges.kernels import join
from rps_jax._search.merges.pairs import Pairs
from rps_jax._search.nodes import Nodes
from rps_jax._search.solutions import Solutions
from rps_jax._search.task import Block, Scoring

LAID_OUT = -2  # the depth of a node that has only its merges left to decide


@dataclasses.dataclass(frozen=True)
class Layouts(Nodes):
    chosen: np.ndarray  # [B, k] each profile's place in its list, from 1; 0 while undecided


class LayoutTree(Tree):
    """Chooses a Σ for one profile after another.

    `lists` are scored with each profile's share of the penalty.
    """

    kernel = "merges"

    def __init__(
        self,
        block: Block,
        lists: Sequence[Nodes],
        scoring: Scoring,
        padding: Padding,
        devices: Devices,
    ) -> None:
        self._block = block
        self._lists = lists
        self._scoring = scoring
        self._devices = devices
        self._pairs = Pairs(block, lists, scoring, padding, devices)
        self._paths, self._pools = self._pairs.paths, self._pairs.pools
        longest = max(map(len, lists))
        sizes = (
            *(32, 256) * (len(lists) > 2),
            1024,
            1 << (longest - 1).bit_length(),
        )  # each compiles
        self._size = 1 + next(size for size in sizes if size >= longest)
        # Pairs come many to a problem, and launch this kernel often.
        is_light = len(lists) in (3, 4) and math.prod(map(len, lists)) <= 2**32
        self._code: Code = "unoptimised" if is_light else "plain"
        self._dived = False
        self._arrays: join.Lists | None = None

    def guesses(self) -> Nodes:
        """Layouts that are often near the best: each profile's own, and one's cuts in all."""
        block, per_pool, k = self._block, self._scoring.price.per_pool, len(self._lists)
        own = [
            np.argmin(found.bound + per_pool * (1 - 1 / k) * found.pools) for found in self._lists
        ]
        paths = [sum(paths[1 + place] for paths, place in zip(self._paths, own))[None]]  # type: ignore[index]
        for profile, found in enumerate(self._lists):
            prices = per_pool / k * np.array([0, 1, k - 1, 2 * k])[:, None]
            cuts = block.profile_stats[profile].grid.unpack(
                found.path[(found.bound + prices * found.pools).argmin(1)]
            )
            rows = {
                m: cuts[:, span]
                for m, span in zip(block.features[profile], block.profile_stats[profile].grid.spans)
            }
            copies = [np.zeros((len(cuts), stats.grid.bits), bool) for stats in block.profile_stats]
            for copy, stats, features in zip(copies, block.profile_stats, block.features):
                for m, span in zip(features, stats.grid.spans):
                    copy[:, span] = rows.get(m, False)
            paths.append(np.hstack([np.packbits(copy, axis=1) for copy in copies]))
        path = np.vstack(paths)
        path = path[np.unique(as_keys(path), return_index=True)[1]]
        return Nodes(
            path,
            np.full(len(path), -np.inf),
            block.counts(path).max(1),
            np.full(len(path), LAID_OUT),
        )

    def roots(self, solutions: Solutions) -> Layouts:
        price, k = self._scoring.price, len(self._lists)
        if not price.per_pair:  # then the profiles' own bests, unmerged, are an easy incumbent
            apart = [
                found.bound + price.per_pool * (1 - 1 / k) * found.pools for found in self._lists
            ]
            pools = sum(found.pools[scores.argmin()] for found, scores in zip(self._lists, apart))
            solutions.note(np.array([sum(map(np.min, apart))]), np.array([pools]))
        chosen = np.zeros((1, k), np.int32)
        return Layouts(
            self._paths[0][:1], np.full(1, -np.inf), np.ones(1, int), np.zeros(1, int), chosen
        )

    def width(self, nodes: Nodes, solutions: Solutions) -> int:
        size = self._batch(len(nodes))
        return size if self._dived or len(self._lists) > 2 else min(size, tuning.FIRST_DIVE)

    def expand(self, nodes: Nodes, solutions: Solutions) -> Layouts:
        assert isinstance(nodes, Layouts)
        devices, turn, size = self._devices, np.int32(nodes.depth[0]), self._batch(len(nodes))
        monotone, last = self._scoring.rule.monotone, turn + 1 == len(self._lists)
        limit = solutions.limit(nodes.pools.min(keepdims=True))[0] if monotone else np.inf
        self._arrays = self._arrays or devices.share(
            join.Lists(*self._by_most_pools(), *self._by_pairs(limit))
        )
        found = devices.launch(
            join.children,
            (pad(nodes.chosen, size), np.arange(size) < len(nodes)),
            self._arrays,
            turn,
            chunking=devices.chunking(64 * self._size),
            code=self._code,
        )
        parent, place, bound = devices.under(found, len(nodes), limit)
        chosen = nodes.chosen[parent]
        chosen[:, turn] = place
        solutions.monitor.discard(len(nodes) * len(self._lists[int(turn)]) - len(chosen))

        path = np.bitwise_or.reduce([paths[at] for paths, at in zip(self._paths, chosen.T)])
        pools = np.max([pools[at] for pools, at in zip(self._pools, chosen.T)], axis=0)
        self._dived |= bool(last)
        if not monotone:
            bound[:] = -np.inf
        elif last and len(self._lists) == 2:
            lower, *reached = self._pairs.bounds(
                (0, 1), chosen, (tuning.PAIRS_TO_LAUNCH, tuning.PAIRS_TO_COMPILE)
            )
            solutions.note(*reached)
            bound = np.maximum(bound, lower)
        return Layouts(
            path, bound, pools, np.full(len(path), LAID_OUT if last else int(turn) + 1), chosen
        )

    def _by_pairs(self, limit: float) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Two profiles need no table, since the pair is the layout."""
        k = len(self._lists)
        if (
            k == 2
            or not math.isfinite(limit)
            or 64 * k * k.bit_length() * self._size**2 > self._devices.monitor.memory
        ):
            return None, None
        return self._pairs.tables(self._size, limit)

    def _batch(self, nodes: int) -> int:
        return self._devices.batch(nodes, 64 * self._size, chunks=8)

    def _by_most_pools(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lists, per_pool = self._lists, self._scoring.price.per_pool
        sizes = np.unique(np.concatenate(self._pools))
        loss = np.full((len(lists), self._size), np.inf)
        rank = np.zeros((len(lists), self._size), np.int32)
        rest, later = np.full((len(lists), max(self._size, len(sizes))), np.inf), per_pool * sizes
        for profile, found in reversed(list(enumerate(lists))):
            listed, least = slice(1, 1 + len(found)), np.full(len(sizes), np.inf)
            loss[profile, 0] = 0
            loss[profile, listed] = found.bound - per_pool / len(lists) * found.pools
            rank[profile, listed] = np.searchsorted(sizes, found.pools)
            rest[profile, : len(sizes)] = np.minimum.accumulate(later[::-1])[::-1]
            np.minimum.at(least, rank[profile, listed], loss[profile, listed])
            later = later + np.minimum.accumulate(least)
        return loss, rank, rest
