"""Searching a block of profiles whose pools may merge.

A block of k profiles has at least as many pools as any one of them, so it scores no less than its
profiles do apart when each pays a k-th of the penalty. That limits the Σs worth listing. A pair
along one long feature needs no lists: it is aligned. Many profiles with few pools are grown, and
the rest are laid out and then merged.
"""

import functools
import math
from collections.abc import Callable

from rps_jax._base import tuning
from rps_jax._search.frontier import Tree
from rps_jax._search.merges.aligned import AlignedTree, Alignment
from rps_jax._search.merges.growth import GrowthTree
from rps_jax._search.merges.layouts import LayoutTree
from rps_jax._search.merges.merging import MergingTree
from rps_jax._search.nodes import Nodes
from rps_jax._search.planner import Planner, ProfileSearch, is_small
from rps_jax._search.sampling.local import LocalSearch
from rps_jax._search.search import Search
from rps_jax._search.solutions import Goal, Overfull, cap_only
from rps_jax._search.task import Block


class BlockSearch(Search):
    def __init__(
        self, block: Block, local: LocalSearch, planner: Planner, between_steps: Callable[[], None]
    ) -> None:
        super().__init__(
            block.name, local.scoring, planner.devices, planner.checkpoint, between_steps
        )
        self._block, self._local = block, local
        self._forced = planner.forced
        apart = local.scoring.share(1 / len(block.profile_stats))
        self._profiles = [
            ProfileSearch(f"{block.name}, {index}", stats, apart, planner, between_steps)
            for index, stats in enumerate(block.profile_stats)
        ]
        small = all(
            planner.kernel(stats) == "dense" and is_small(stats) for stats in block.profile_stats
        )
        # A merge that lowers the loss would escape every bound on the lists.
        self._first_gap = math.inf if small or not apart.rule.monotone else 0.0
        self._alignment, self._aligned = Alignment.of(block), None
        if found := self._alignment:
            fits = (
                found.work <= tuning.SLOW_ALIGNMENT
                and found.bytes <= planner.devices.monitor.memory / 2
            )
            quick = (
                found.levels >= tuning.LONG_AXIS
                and found.work <= tuning.QUICK_ALIGNMENT
                and not planner.forced
            )
            self._alignment = found if fits else None
            if fits and (quick or planner.forced == "alignment"):
                self._aligned = AlignedTree(found, local.scoring, planner.devices)

    def candidates(self, goal: Goal) -> Nodes | None:
        if self._aligned is None:
            try:
                return self._from_lists(goal)
            except Overfull:
                if self._alignment is None:
                    raise
                self._aligned = AlignedTree(self._alignment, self._scoring, self._devices)
        return self._run(functools.partial(self._merging, self._aligned), goal, "aligned")[
            0
        ].result()

    def _from_lists(self, goal: Goal) -> Nodes | None:
        """Widen the lists until they are sure to hold every wanted candidate's Σs."""
        gap, least = self._first_gap, -math.inf
        longest = tuning.LONG_LIST if self._alignment and math.isfinite(gap) else math.inf
        while True:
            wanted = Goal(slack=gap, surcharge=cap_only(goal.surcharge), max_size=longest)
            lists = [found for search in self._profiles if (found := search.candidates(wanted))]
            if len(lists) < len(self._profiles):
                return None
            if self._scoring.rule.monotone:
                least = sum(found.bound[0] for found in lists)
                self._proved = max(self._proved, least)

            def grow(lists: list[Nodes] = lists) -> Tree:
                block, scoring, devices = self._block, self._scoring, self._devices
                tree = GrowthTree.if_suited(block, lists, scoring, devices, forced=self._forced)
                return tree or self._merging(
                    LayoutTree(block, lists, scoring, self._local.padding, devices)
                )

            beyond = least + gap if math.isfinite(gap) else math.inf
            solutions, _ = self._run(grow, goal, f"lists within {gap!r}", beyond)
            if not (needed := solutions.highest - least) > gap:
                return solutions.result()
            step = self._scoring.price.per_pool or 1e-3 * self._scoring.scale
            settled = math.isfinite(goal.ceiling) or gap > 2**20 * step or not step
            gap = needed if settled else min(needed, max(4 * gap, step))

    def _merging(self, layouts: Tree) -> Tree:
        return MergingTree(layouts, self._block, self._scoring, self._devices)
