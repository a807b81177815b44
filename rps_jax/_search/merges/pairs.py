"""Bounds for layouts of two adjacent profiles, which allow for the merges between them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rps_jax._base import tuning
from rps_jax._geometry.switches import adjacent
from rps_jax._runtime.devices import Devices, pad
from rps_jax._search.enumeration.padding import Padding
from rps_jax._search.merges.kernels import blocks
from rps_jax._search.merges.stack import stack
from rps_jax._search.nodes import Nodes
from rps_jax._search.task import Block, Scoring


class Pairs:
    """`lists` are scored with each profile's share of the penalty. Places in them count from 1."""

    def __init__(
        self,
        block: Block,
        lists: Sequence[Nodes],
        scoring: Scoring,
        padding: Padding,
        devices: Devices,
    ) -> None:
        self._block, self._lists, self._scoring = block, lists, scoring
        self._padding, self._devices = padding, devices
        self.paths = [np.zeros((1 + len(found), block.columns[-1]), np.uint8) for found in lists]
        for paths, found, first, end in zip(self.paths, lists, block.columns, block.columns[1:]):
            paths[1:, first:end] = found.path
        self.pools = [np.append(1, found.pools) for found in lists]

    def bounds(
        self, pair: tuple[int, int], places: np.ndarray, worth: tuple[int, int] = (1, 1)
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[B, 2] -> as `blocks.pair_bounds`, for the pair's share of the penalty.

        Too few to be `worth` it are left unbounded: so many of the smallest capacity, or of others.
        """
        most = np.maximum(*(self.pools[side][at] for side, at in zip(pair, places.T)))
        lower, upper = np.full(len(places), -np.inf), np.full(len(places), np.inf)
        choice = np.searchsorted(tuning.PAIR_CAPACITIES, most)
        for index, capacity in enumerate(tuning.PAIR_CAPACITIES):
            chosen = np.flatnonzero(choice == index)
            if len(chosen) < worth[index > 0]:
                continue
            ranks = [
                np.unique(column, return_inverse=True)[1] // tuning.PAIR_SIGMAS
                for column in places[chosen].T
            ]
            tile = ranks[0] * (1 + ranks[1].max()) + ranks[1]
            for some in np.split(
                chosen[np.argsort(tile, kind="stable")], np.bincount(tile).cumsum()[:-1]
            ):
                if len(some):
                    lower[some], upper[some], most[some] = self._bounds(
                        pair, places[some], capacity
                    )
        return lower, upper, most

    def tables(self, size: int, limit: float) -> tuple[np.ndarray, np.ndarray]:
        """`join.Lists.partner` and `pairs`, worked out in full where they may be under `limit`."""
        switches, k = self._block.switches, len(self._lists)
        steps, per_pool = adjacent(switches), self._scoring.price.per_pool / k
        controls = sorted({switches[low] ^ switches[high] for low, high in steps})
        alone = np.full((k, size), np.inf)
        pools = np.array([pad(each, size) for each in self.pools])
        for row, found in zip(alone, self._lists):
            row[1 : 1 + len(found)] = found.bound
        partner = np.repeat(np.arange(k, dtype=np.int32)[:, None], len(controls), 1)
        pairs = np.broadcast_to(alone[:, None, None], (k, len(controls), size, size)).copy()
        for control, switch in enumerate(controls):
            edges = [(low, high) for low, high in steps if switches[low] ^ switches[high] == switch]
            tables = [
                alone[a, :, None] + alone[b] + per_pool * abs(pools[a, :, None] - pools[b])
                for a, b in edges
            ]
            self._refine(edges, tables, limit - np.delete(alone.min(1), np.ravel(edges)).sum())
            for (low, high), table in zip(edges, tables):
                partner[[low, high], control] = high, low
                pairs[high, control], pairs[low, control] = table, table.T
        pairs[:, :, 0] = pairs[:, :, 1:].min(2)
        pairs[..., 0] = pairs[..., 1:].min(3)
        return partner, pairs

    def _refine(self, edges: list[tuple[int, int]], tables: list[np.ndarray], limit: float) -> None:
        """Best first, since raising one pair's least lowers what the others can afford."""
        done, count = [~np.isfinite(table) for table in tables], tuning.PAIRS_TO_LAUNCH
        while True:
            slack, busy = limit - sum(table.min() for table in tables), False
            for edge, table, known in zip(edges, tables, done):
                wanted = np.flatnonzero(~known & (table <= table.min() + slack))
                wanted = wanted[np.argsort(table.flat[wanted])[:count]]
                places = np.column_stack(np.divmod(wanted, len(table)))
                least = tuning.PAIRS_TO_LAUNCH // 2
                large = int(np.clip(len(wanted) // 3, least, tuning.PAIRS_TO_COMPILE))
                lower, *_ = self.bounds(edge, places, (least, large))
                # Those that were too few to bound are asked for again, with the next batch.
                table.flat[wanted] = np.maximum(table.flat[wanted], lower)
                known.flat[wanted] = np.isfinite(lower)
                busy |= len(wanted) == count
            if not busy:
                return
            count *= 8

    def _bounds(
        self, pair: tuple[int, int], places: np.ndarray, capacity: int
    ) -> tuple[np.ndarray, ...]:
        devices, statistics = self._devices, self._block.profile_stats[0].totals.shape[1]
        listed, rows, size = [], [], tuning.PAIR_SIGMAS * len(devices.devices)
        for side, column in zip(pair, places.T):
            used, row = np.unique(column, return_inverse=True)
            batch = (
                pad(self._padding.extent.widen(self.paths[side][used]), size),
                np.arange(size) < len(used),
            )
            profile = jax.tree.map(lambda array: array[[side]], self._profiles)  # noqa: B023
            chunking = devices.chunking(4 * self._padding.bytes(statistics, capacity))
            listed.append(
                devices.launch(
                    blocks.listed_pools,
                    batch,
                    profile,
                    capacity=capacity,
                    chunking=chunking,
                    code="unoptimised",
                )
            )
            rows.append(row.astype(np.int32))
        scoring, each = self._scoring.share(2 / len(self._lists)), 64 * statistics * capacity**2
        batch = np.column_stack(rows), np.ones(len(places), bool)
        static: dict[str, Any] = {"rule": scoring.rule, "chunking": devices.chunking(each)}
        found: tuple[np.ndarray, ...] = devices.map(
            blocks.pair_bounds, batch, *listed, scoring.price, each=each, chunks=64, **static
        )
        return found

    @functools.cached_property
    def _profiles(self) -> blocks.Profiles:
        return stack(self._block, self._padding)
