"""Choosing a tree for each profile, and searching the profile with it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

from rps_jax._base import tuning
from rps_jax._base.words import large
from rps_jax._runtime.devices import Devices
from rps_jax._search.boxes.box_table import BoxTable, table_bytes
from rps_jax._search.boxes.box_tree import BoxTree
from rps_jax._search.checkpoint import Checkpoint
from rps_jax._search.enumeration import tables
from rps_jax._search.enumeration.dense_tree import DenseTree
from rps_jax._search.enumeration.enumeration import Census, Enumeration, Ready
from rps_jax._search.enumeration.padding import Padding
from rps_jax._search.enumeration.segment_tree import SegmentTree
from rps_jax._search.frontier import Tree
from rps_jax._search.nodes import Nodes
from rps_jax._search.presolve.incumbent import Descent
from rps_jax._search.presolve.table import Table
from rps_jax._search.presolve.tree import PresolveTree
from rps_jax._search.search import Search
from rps_jax._search.solutions import Goal, Solutions
from rps_jax._search.task import Block, Scoring, SufficientStats

KERNELS = ("dense", "boxes", "presolve", "segments", "paper")


def is_small(stats: SufficientStats) -> bool:
    """Whether listing every Σ is about as quick as choosing among them."""
    return bool(stats.sigmas * stats.grid.cells * stats.totals.shape[1] <= tuning.LISTED_WORK)


class Planner:
    """Picks each profile's kernel from its size and the memory budget."""

    def __init__(
        self,
        blocks: Sequence[Block],
        devices: Devices,
        kernel: str | None = None,
        checkpoint: Checkpoint | None = None,
        ready: Mapping[int, Ready] | None = None,
    ) -> None:
        """`ready` is from `score_together`."""
        self._ready = ready or {}
        self.blocks, self.devices, self.forced = blocks, devices, kernel
        self.checkpoint = checkpoint or Checkpoint()
        self._enumerations: dict[tuple[int, Scoring], Enumeration] = {}

    @functools.cached_property
    def keeps_tables(self) -> bool:
        """If the tables of boxes might not fit side by side, each is rebuilt for every pass."""
        sizes = [table_bytes(stats, self.devices, stored=True) for stats in self._using("boxes")]
        return len(sizes) == 1 or sum(sizes) <= self.devices.monitor.memory / 2

    @functools.cached_property
    def _wide(self) -> Padding:
        return Padding.around(self._using("segments"))

    def _using(self, kernel: str) -> list[SufficientStats]:
        every = (stats for block in self.blocks for stats in block.profile_stats)
        return [stats for stats in every if self.kernel(stats) == kernel]

    def kernel(self, stats: SufficientStats) -> str:
        if stats.cap is not None or stats.grid.bits == 0 or id(stats) in self._ready:
            return "dense"
        if self.forced in KERNELS:
            return "segments" if self.forced in ("paper", "presolve") else self.forced
        if self._is_dense(stats):
            return "dense"
        return "boxes" if self._has_room(stats) else "segments"

    def check_kernel(self, scoring: Scoring) -> None:
        """Refuse a problem that the kernel which the user asked for cannot take."""
        for stats in (stats for block in self.blocks for stats in block.profile_stats):
            if stats.grid.bits and (reason := self._refusal(stats, scoring)):
                raise ValueError(
                    f"kernel={self.forced!r} cannot take this problem: {reason}. Leave out kernel=."
                )

    def _refusal(self, stats: SufficientStats, scoring: Scoring) -> str | None:
        if stats.cap is not None:
            return None if self.forced == "dense" else "max_features= is searched only by 'dense'"
        if self.forced == "dense" and not self._is_dense(stats):
            return f"{large(stats.sigmas)} partitions are too many to score whole"
        if self.forced == "boxes" and not self._has_room(stats):
            return "its table of boxes does not fit in memory="
        if self.forced == "presolve" and not PresolveTree.suits(stats, scoring, self.devices):
            return "it needs ordered features, a well-filled grid, and a price for each pool"
        return None

    def enumeration(self, stats: SufficientStats, scoring: Scoring) -> Enumeration:
        """One for each profile, since it remembers what it has scored."""
        if (key := (id(stats), scoring)) not in self._enumerations:
            ready = self._ready.get(id(stats))
            self._enumerations[key] = Enumeration(stats, scoring, self.devices, ready)
        return self._enumerations[key]

    def censuses(self, scoring: Scoring) -> dict[int, Census]:
        """By block, for single profiles whose every small table has been seen."""
        each = (self._enumerations.get((id(b.profile_stats[0]), scoring)) for b in self.blocks)
        return {
            at: found.census()
            for at, found in enumerate(each)
            if found is not None and found.is_counted
        }

    def tree(self, stats: SufficientStats, scoring: Scoring, table: Table | None) -> Tree:
        """`table` is the profile's, if it has one."""
        kernel, devices = self.kernel(stats), self.devices
        if kernel == "dense":
            return DenseTree(self.enumeration(stats, scoring), self._subset_tree)

        def boxes() -> Tree:
            return BoxTree.of(BoxTable.of(stats, scoring, devices))

        if self.forced in (None, "presolve") and PresolveTree.suits(stats, scoring, devices):
            table = table or Table.of(stats, scoring, devices)
            return PresolveTree(stats, table, boxes if kernel == "boxes" else None)
        if kernel == "boxes":
            return boxes()
        return SegmentTree(stats, scoring, devices, self._wide, plain=self.forced == "paper")

    def _subset_tree(self, stats: SufficientStats, scoring: Scoring) -> Tree:
        self.devices.monitor.reserve(0 if self._has_room(stats) else float("inf"))
        return BoxTree.of(BoxTable.of(stats, scoring, self.devices))

    def _is_dense(self, stats: SufficientStats) -> bool:
        return tables.whole(stats.grid).is_dense(stats.totals.shape[1], self.devices.monitor.memory)

    def _has_room(self, stats: SufficientStats) -> bool:
        needed = table_bytes(stats, self.devices, stored=False)
        return needed <= self.devices.monitor.memory / 2 and stats.grid.boxes <= tuning.MOST_BOXES


class ProfileSearch(Search):
    def __init__(
        self,
        name: str,
        stats: SufficientStats,
        scoring: Scoring,
        planner: Planner,
        between_steps: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(name, scoring, planner.devices, planner.checkpoint, between_steps)
        self._stats, self._planner, self._kernel = stats, planner, planner.kernel(stats)
        self._tree: Tree | None = None
        self._table: Table | None = None

    def candidates(self, goal: Goal) -> Nodes | None:
        def grow() -> Tree:
            return self._tree or self._planner.tree(self._stats, self._scoring, self._table)

        if goal.ceiling > self._scoring.ceiling:
            goal = dataclasses.replace(goal, ceiling=self._scoring.ceiling)
        solutions, tree = self._run(grow, goal, self._kernel)
        if self._kernel != "boxes" or self._planner.keeps_tables:
            self._tree = tree
        self._table = None
        return solutions.result()

    def _seed(self, solutions: Solutions) -> None:
        if self._kernel != "dense":  # whose first tables are the ones that promise most
            descent = Descent(self._stats, self._scoring, self._devices)
            descent.offer(solutions)
            self._table = descent.table
