"""Choosing a kernel for each profile, and searching the profile with it."""

import functools
import math
from collections.abc import Sequence
from typing import Protocol

from rps_jax._runtime.devices import Devices
from rps_jax._runtime.monitor import Interruption
from rps_jax._search.frontier import StartAgain, Tree, explore
from rps_jax._search.nodes import Nodes
from rps_jax._search.profile import box_table
from rps_jax._search.profile.box_table import BoxTable
from rps_jax._search.profile.box_tree import BoxTree
from rps_jax._search.profile.padding import Padding
from rps_jax._search.profile.segment_tree import SegmentTree
from rps_jax._search.profile.slabs import table_bytes
from rps_jax._search.profile.small import SmallProfiles
from rps_jax._search.shortlist import NO_LEAF, Goal, Shortlist
from rps_jax._search.task import Block, Scoring, Tally


def is_small(tally: Tally) -> bool:
    """Whether scoring every Σ is about as quick as making a table."""
    return bool(2**tally.grid.bits * tally.grid.cells * tally.totals.shape[1] <= 2**23)


class Search(Protocol):
    """The search of one block."""

    best: tuple[float, int]  # the score and the pools of the best candidate seen so far
    lower: float  # no candidate scores less, as far as an interrupted search can tell

    def candidates(self, goal: Goal) -> Nodes | None:
        """The wanted leaves, best first, or None if there are none."""


class Planner:
    """Picks each profile's kernel from its size and the memory budget."""

    def __init__(
        self, blocks: Sequence[Block], devices: Devices, kernel: str | None = None
    ) -> None:
        tallies = [tally for block in blocks for tally in block.tallies]
        self.devices, self._forced = devices, kernel
        small, wide, tabled = (
            [tally for tally in tallies if self.kernel(tally) == kernel]
            for kernel in ("exhaustive", "segments", "boxes")
        )
        self._small = SmallProfiles(Padding.around(small), devices)
        self._wide = Padding.around(wide)
        self._tabled = box_table.Padding.around(tally.grid for tally in tabled)
        # If the tables do not fit side by side, each is rebuilt for every pass.
        self.keeps_tables = sum(map(self._bytes, tabled)) <= devices.monitor.memory / 2

    def kernel(self, tally: Tally) -> str:
        if tally.grid.bits == 0:
            return "exhaustive"
        if self._forced is not None:
            return self._forced
        if is_small(tally):
            return "exhaustive"
        return "boxes" if self._bytes(tally) <= self.devices.monitor.memory / 2 else "segments"

    def tree(self, tally: Tally, scoring: Scoring) -> Tree:
        match self.kernel(tally):
            case "boxes":
                return BoxTree(
                    BoxTable(tally, scoring, self.devices, self._tabled), scoring.price.per_pool
                )
            case "segments":
                return SegmentTree(tally, scoring, self.devices, self._wide)
            case _:
                return self._small.tree(tally, scoring)

    @staticmethod
    def _bytes(tally: Tally) -> float:
        return table_bytes(tally.grid, tally.totals.shape[1])


class ProfileSearch:
    def __init__(self, tally: Tally, scoring: Scoring, planner: Planner) -> None:
        self.best, self.lower = NO_LEAF, -math.inf
        self._scoring, self._planner = scoring, planner
        self._grow = functools.partial(planner.tree, tally, scoring)
        # Small profiles queue up now, so that they are scored together.
        self._tree = self._grow() if planner.kernel(tally) == "exhaustive" else None

    def candidates(self, goal: Goal) -> Nodes | None:
        tree = self._tree or self._grow()
        if self._planner.keeps_tables or not isinstance(tree, BoxTree):
            self._tree = tree
        while True:
            shortlist = Shortlist(
                goal, self._scoring.scale, self._planner.devices.monitor, self.best
            )
            try:
                explore(tree, shortlist)
                return shortlist.result()
            except Interruption as stop:
                self.lower = max(self.lower, min(stop.bound, shortlist.leader[0]))
                if not isinstance(stop, StartAgain):
                    raise
            finally:
                self.best = min(self.best, shortlist.leader)
