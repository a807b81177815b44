"""Choosing a kernel for each profile, and searching the profile with it."""

from collections.abc import Sequence

from rps_jax._runtime.devices import Devices
from rps_jax._search.frontier import Tree
from rps_jax._search.journal import Journal
from rps_jax._search.nodes import Nodes
from rps_jax._search.profile.box_bounds import BoxBounds, extent_for
from rps_jax._search.profile.box_table import BoxTable, table_bytes
from rps_jax._search.profile.box_tree import BoxTree
from rps_jax._search.profile.padding import Padding
from rps_jax._search.profile.segment_tree import SegmentTree
from rps_jax._search.profile.small import SmallProfiles
from rps_jax._search.search import Search
from rps_jax._search.shortlist import Goal
from rps_jax._search.task import Block, Scoring, Tally

_MOST_BOXES = 2**31  # one pass over so many takes several seconds


def is_small(tally: Tally) -> bool:
    """Whether scoring every Σ is about as quick as making a table."""
    return bool(tally.grid.sigmas * tally.grid.cells * tally.totals.shape[1] <= 2**23)


class Planner:
    """Picks each profile's kernel from its size and the memory budget."""

    def __init__(
        self,
        blocks: Sequence[Block],
        devices: Devices,
        kernel: str | None = None,
        journal: Journal | None = None,
    ) -> None:
        tallies = [tally for block in blocks for tally in block.tallies]
        self.blocks, self.devices, self.journal = blocks, devices, journal or Journal()
        self.forced = kernel
        small, wide, tabled = (
            [tally for tally in tallies if self.kernel(tally) == kernel]
            for kernel in ("exhaustive", "segments", "boxes")
        )
        self._small = SmallProfiles(small, devices)
        self._wide = Padding.around(wide)
        self._tabled = extent_for([tally.grid for tally in tabled])
        # If the tables might not fit side by side, each is rebuilt for every pass.
        sizes = (table_bytes(tally, devices.exact, stored=True) for tally in tabled)
        self.keeps_tables = len(tabled) == 1 or sum(sizes) <= devices.monitor.memory / 2

    def kernel(self, tally: Tally) -> str:
        if tally.grid.bits == 0:
            return "exhaustive"
        if self.forced in ("exhaustive", "segments", "boxes"):
            return self.forced
        if is_small(tally):
            return "exhaustive"
        fits = (
            table_bytes(tally, self.devices.exact, stored=False) <= self.devices.monitor.memory / 2
        )
        return "boxes" if fits and tally.grid.boxes <= _MOST_BOXES else "segments"

    def tree(self, tally: Tally, scoring: Scoring) -> Tree:
        match self.kernel(tally):
            case "boxes":
                return BoxTree(BoxBounds(BoxTable(tally, scoring, self.devices), self._tabled))
            case "segments":
                return SegmentTree(tally, scoring, self.devices, self._wide)
            case _:
                return self._small.tree(tally, scoring)


class ProfileSearch(Search):
    def __init__(self, name: str, tally: Tally, scoring: Scoring, planner: Planner) -> None:
        super().__init__(name, scoring, planner.devices, planner.journal)
        self._tally, self._planner, self._kernel = tally, planner, planner.kernel(tally)
        # Small profiles queue up now, so that they are scored together.
        self._tree = planner.tree(tally, scoring) if self._kernel == "exhaustive" else None

    def candidates(self, goal: Goal) -> Nodes | None:
        return self._run(self._grow, goal, self._kernel).result()

    def _grow(self) -> Tree:
        tree = self._tree or self._planner.tree(self._tally, self._scoring)
        if self._planner.keeps_tables or self._kernel != "boxes":
            self._tree = tree
        return tree
