"""Running Markov chains over one block's partitions, to search it or to sample it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rps_jax._base import tuning
from rps_jax._geometry.switches import adjacent
from rps_jax._runtime.devices import Devices
from rps_jax._search.enumeration.padding import Padding
from rps_jax._search.merges.stack import places, stack
from rps_jax._search.nodes import LEAF, Merged, Nodes
from rps_jax._search.sampling import metropolis
from rps_jax._search.sampling.metropolis import Moves, Setting, State
from rps_jax._search.task import Block, Scoring, Surcharge


class Chains:
    """A chain never holds more than `capacity` pools before merging."""

    def __init__(
        self,
        block: Block,
        scoring: Scoring,
        surcharge: Surcharge | None,
        padding: Padding,
        devices: Devices,
        pools: int,
        elsewhere: int = 0,
    ) -> None:
        """There is room for twice so many `pools` here, and for so many in other blocks."""
        self._block, self._scoring, self._padding = block, scoring, padding
        self._devices, self._places = devices, places(block)
        k, cells = len(block.profile_stats), sum(stats.grid.cells for stats in block.profile_stats)
        wanted = max(16, min(cells, max(2 * pools + 4, 128 * (k == 1)), tuning.CHAIN_POOLS))
        self.capacity = 1 << (wanted - 1).bit_length()
        self._may_overflow = self.capacity < min(cells, tuning.CHAIN_POOLS)
        statistics = block.profile_stats[0].totals.shape[1]
        self._bytes = k * padding.bytes(statistics, 4 * self.capacity)
        merging = (k > 1) * min(k, 8) ** 2 * self.capacity**2
        self.work = int(self._bytes / 16 + merging)  # of one step
        is_large = max(padding.cells, 16 * padding.extent.levels) > tuning.SCATTERED_CELLS
        self._scatters = is_large and merging < self.work / 2  # whether that is most of a step
        self.steps = int(
            np.clip(1 << (tuning.CHAIN_WORK // self.work).bit_length(), 4, tuning.CHAIN_STEPS)
        )
        counts = np.arange(1 << (self.capacity + elsewhere).bit_length())
        self._rules = self._tabulate(np.zeros(1) if surcharge is None else surcharge(counts))
        self._profiles = self._devices.share(stack(block, padding))

    def start(self, paths: np.ndarray) -> State:
        """At these layouts. The first step draws their merges."""
        extent, count = self._padding.extent, len(paths)
        labels = np.zeros((count, len(self._places), extent.axes, extent.levels), np.int32)
        for profile, cuts in enumerate(self._block.unpack(paths)):
            for place, tiling in zip(
                self._places[profile], self._block.profile_stats[profile].grid.tilings(cuts)
            ):
                labels[:, profile, place, : tiling.shape[1]] = tiling
        groups = np.zeros((count, self.capacity), np.int32)
        return State(
            labels, groups, np.full(count, np.inf), np.ones(count, np.int32), np.zeros(count)
        )

    def advance(
        self,
        state: State,
        random: np.random.Generator,
        eta: Any,
        *,
        merge_eta: Any = None,
        ceiling: Any = np.inf,
        elsewhere: Any = 0,
    ) -> tuple[State, State]:
        """The states after `steps`, and the best met. With `merge_eta` they are no sample."""
        ones = np.ones(len(state.score))
        key = random.integers(2**32, size=(len(ones), 4), dtype=np.uint32)
        setting = Setting(
            key,
            eta * ones,
            (eta if merge_eta is None else merge_eta) * ones,
            ceiling * ones,
            (elsewhere * ones).astype(np.int32),
        )
        shared = (
            self._profiles,
            self._rules._replace(sampling=np.bool_(merge_eta is None)),
            self._scoring.price,
        )
        chunking = self._devices.chunking(self._bytes / tuning.CHAIN_CACHES, self.capacity)
        size = self._devices.batch(
            min(len(ones), tuning.SEARCHERS * 4), self._bytes, chunks=tuning.CHAIN_CACHES
        )
        if not self._devices.wide:  # few enough that the clock is read often
            affordable = 1 << (tuning.CHAIN_LAUNCH // (self.steps * self.work)).bit_length()
            size = min(size, min(tuning.SEARCHERS, affordable) * len(self._devices.devices))
        found: tuple[State, State] = self._devices.map(
            metropolis.advance,
            (state, setting),
            *shared,
            size=size,
            code="scattering" if self._scatters else "plain",
            rule=self._scoring.rule,
            steps=self.steps,
            chunking=chunking,
        )
        return found

    def is_crowded(self, state: State) -> bool:
        """Whether so many states are near `capacity` that more room might change the sample."""
        crowded = (state.groups > 0).sum(1) > 0.75 * self.capacity
        return bool(self._may_overflow and crowded.mean() > 0.02)

    def leaves(self, state: State) -> Nodes:
        labels, groups, scores, pools, _ = map(np.asarray, state)
        rows = []
        for profile, (stats, at) in enumerate(zip(self._block.profile_stats, self._places)):
            cuts = [
                axis.cuts(labels[:, profile, place]) for axis, place in zip(stats.grid.axes, at)
            ]
            rows.append(np.packbits(np.hstack([np.zeros((len(scores), 0), bool), *cuts]), axis=1))
        found = np.hstack(rows), scores, pools.astype(int), np.full(len(scores), LEAF)
        return Nodes(*found) if len(rows) == 1 else Merged(*found, groups.astype(np.uint16))

    def search(
        self, paths: np.ndarray, eta: float, goes_on: Callable[[int], bool], seed: int
    ) -> list[Nodes]:
        """Good partitions, by annealing from these layouts and from no cuts, over and over."""
        random, found = np.random.default_rng(seed), list[Nodes]()
        starts = np.vstack([paths, np.zeros_like(paths[:1]).repeat(max(1, len(paths) // 2), 0)])
        state = self.start(starts[np.arange(tuning.SEARCHERS) % len(starts)])
        heat = np.geomspace(0.3, 4, tuning.SEARCHERS)
        while True:
            state, best = self.advance(
                state,
                random,
                eta / random.permuted(heat),
                merge_eta=eta * random.choice([2, 8], tuning.SEARCHERS),
            )
            both = jax.tree.map(lambda *parts: np.concatenate(parts), best, state)
            found.append(self.leaves(both)[np.isfinite(both.score)])
            if not goes_on(len(found)):
                return found
            # The worst few make way for copies of good ones, which leaves time to tell them apart.
            order, kept = np.argsort(best.score), np.arange(tuning.SEARCHERS)
            kept[order[-4:]] = random.choice(order[: tuning.SEARCHERS // 4], 4)
            state = State(*(column[kept] for column in (best if len(found) % 4 == 0 else state)))

    def _tabulate(self, surcharge: np.ndarray) -> Moves:
        on, k = np.array(self._block.switches, object), len(self._places)
        varying = [m for m in range(max(on).bit_length()) if len({s >> m & 1 for s in on}) > 1]
        # These only choose which profiles move together, so past 30 controls some may share a bit.
        folded = [sum({(s >> m & 1) << i % 30 for i, m in enumerate(varying)}) for s in on]
        beside = np.zeros((k, k), bool)
        for low, high in adjacent(on.tolist()):
            beside[low, high] = True
        within = (on[:, None] & on == on[:, None]).astype(bool)
        chances = np.zeros((k, self._padding.extent.axes))
        for row, stats, at in zip(chances, self._block.profile_stats, self._places):
            row[at] = [min(axis.bits, 8) for axis in stats.grid.axes]
        chances = chances.cumsum(1) / chances.sum(1, keepdims=True).clip(1)
        leads = beside.T[:, :, None] & within[:, None]
        return Moves(
            np.array(folded, np.int32),
            chances,
            beside | beside.T,
            within & ~np.eye(k, dtype=bool),
            leads,
            surcharge,
            np.int32(self._block.profile_stats[0].cap or self._padding.extent.axes),
            None,
        )
