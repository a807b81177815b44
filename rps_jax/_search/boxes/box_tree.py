"""Searching one profile with its table of boxes."""

import enum
import math

import jax
import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import as_keys
from rps_jax._runtime.devices import is_repaid
from rps_jax._search.boxes.box_bounds import BoxBounds, Step
from rps_jax._search.boxes.box_table import BoxTable
from rps_jax._search.boxes.kernels.lagrangian import Multipliers
from rps_jax._search.frontier import Frontier, State, Stronger, Tree
from rps_jax._search.nodes import LEAF, Nodes
from rps_jax._search.solutions import Solutions


class Stage(enum.IntEnum):
    """Each costs more to set up than the one before. Rounds of dual ascent follow the last."""

    SHARED = 0  # relaxed bounds, from kernels that many designs share
    SHAPED = 1  # the same, from optimised kernels for this design
    JOINT = 2


class BoxTree(Tree):
    """Decides the axes in order, each in one step or a few. The widest is last, and exact."""

    kernel = "boxes"

    def __init__(self, table: BoxTable, stage: int) -> None:
        self._table, self._grid, self._stage = table, table.grid, stage
        self._bounds = BoxBounds(table, shared=stage == Stage.SHARED, joined=stage >= Stage.JOINT)
        self._steps = self._bounds.steps
        self._work = np.zeros((2, len(self._steps)))  # by depth: nodes, and entries read
        self._last_axis = [step.place == len(self._grid.axes) - 1 for step in self._steps]
        self._costs: dict[int, tuple[np.ndarray, np.ndarray, jax.Array]] = {}  # by axis, the last

    @classmethod
    def of(cls, table: BoxTable) -> "BoxTree":
        """An accelerator has no unoptimised code, and would only waste work on padding."""
        is_shaped = table.devices.wide or is_repaid((table.grid, table.scoring.rule))
        return cls(table, Stage.SHAPED if is_shaped else Stage.SHARED)

    @property
    def floor(self) -> float:
        return self._table.root

    def roots(self, solutions: Solutions) -> Nodes:
        path = np.zeros((1, self._grid.bytes), np.uint8)
        return Nodes(path, np.full(1, self._table.root), np.ones(1, int), np.zeros(1, int))

    def width(self, nodes: Nodes, solutions: Solutions) -> int:
        """Narrow at first, which reaches a leaf, and so a limit, before much is spent."""
        so_far = int(self._work[0, nodes.depth[0]])
        affordable = tuning.LAUNCH_WORK // self._reads(nodes)
        return min(self._bounds.batch, max(min(affordable, 4 * so_far), tuning.NARROWEST))

    def expand(self, nodes: Nodes, solutions: Solutions) -> Nodes:
        depth = int(nodes.depth[0])
        self._work[:, depth] += len(nodes), len(nodes) * self._reads(nodes)
        if self._stage == Stage.SHARED:
            share = len(nodes) * self._reads(nodes) / tuning.SHARED_WORK + tuning.SHARED_STEP
            is_repaid((self._grid, self._table.scoring.rule), share)
        # A chunk takes as long as its node with the most pools, so like goes with like.
        nodes = nodes[np.argsort(nodes.pools, kind="stable")]
        parents, costs = self._piece_costs(nodes, self._steps[depth])
        limit = solutions.limit(nodes.pools[:1])[0]
        path, bound = self._bounds.children(nodes, parents, costs, self._steps[depth], limit)
        following = LEAF if depth + 1 == len(self._steps) else depth + 1
        pools = self._grid.pools(self._grid.unpack(path))
        return Nodes(path, bound, pools, np.full(len(path), following))

    def strengthened(self, frontier: Frontier, solutions: Solutions) -> Stronger | None:
        table, limit, done = self._table, solutions.highest, float(self._work[1].sum())
        if not math.isfinite(solutions.incumbent[0]):
            return None
        gap, total = solutions.incumbent[0] - table.root, done + self._expected(frontier, limit)
        # Otherwise the frontier is wide because the set is, and no bound would narrow it.
        is_loose = limit - table.root < 3 * gap and len(self._grid.axes) > 1
        if self._stage == Stage.SHARED:
            patience = tuning.SMALL_PATIENCE if self._grid.boxes <= tuning.SMALL_TABLE else 1
            if total < patience * tuning.COMPILING_WORK:
                return None
            is_repaid((self._grid, table.scoring.rule), -math.inf)  # it compiles what it needs
        if (
            self._stage < Stage.JOINT
            and is_loose
            and total >= tuning.JOINING_WORK + table.pass_work
        ):
            return Stronger(BoxTree(table.joined(), Stage.JOINT), afresh=True)
        if self._stage == Stage.SHARED:
            return Stronger(BoxTree(table, Stage.SHAPED), afresh=True)
        # Once as many costs have been made as the table has, storing it is cheaper.
        made = self._work[1, self._last_axis].sum() / tuning.MAKING
        if made > self._grid.boxes and (kept := table.kept()) is not table:
            return Stronger(BoxTree(kept, self._stage), afresh=False)
        if not (is_loose and 0 <= (rounds := self._stage - Stage.JOINT) < len(tuning.ASCENT_STEPS)):
            return None
        steps = tuning.ASCENT_STEPS[rounds]
        pieces = max(self._grid.axes[-1].pieces, tuning.ASCENT_PIECES)
        cost = steps * (tuning.ASCENT_STEP_WORK * pieces + 3 * table.pass_work)
        if done < cost or total < cost + tuning.ASCENT_WORK * (rounds == 0):
            return None
        unit = table.scoring.price.per_pool or gap / math.sqrt(self._grid.cells)
        # A joint table is too dear to read twice.
        return Stronger(BoxTree(table.tightened(unit, steps), self._stage + 1), not table.joint)

    @property
    def state(self) -> State:
        multipliers = self._table.multipliers and tuple(self._table.multipliers)
        return {"stage": int(self._stage), "work": self._work.copy(), "multipliers": multipliers}

    def resumed(self, state: State) -> "BoxTree":
        stage = state["stage"]
        table = self._table.joined() if stage >= Stage.JOINT else self._table
        if state["multipliers"]:
            table = table.charged(Multipliers(*state["multipliers"]))
        tree = BoxTree(table, stage)
        tree._work += state["work"]
        return tree

    def _expected(self, frontier: Frontier, limit: float) -> float:
        """The work that is left, if open nodes take as much as others of their depths have."""
        nodes, reads = self._work
        each = reads[::-1].cumsum()[::-1] / nodes.clip(1)
        return sum(
            float(np.sum(batch.bound <= limit) * max(each[batch.depth[0]], self._reads(batch)))
            for batch in filter(len, frontier)
        )

    def _reads(self, nodes: Nodes) -> int:
        """About what it costs to expand one of these nodes."""
        pools = nodes.pools[:: 1 + len(nodes) // 16].mean()
        return tuning.NODE_WORK + int(self._bounds.reads(self._steps[nodes.depth[0]], pools))

    def _piece_costs(self, nodes: Nodes, step: Step) -> tuple[np.ndarray, jax.Array]:
        """Each node's row in a batch of costs. Later steps on an axis reuse those of its first."""
        place = step.place
        paths = nodes.path & np.packbits(np.arange(self._grid.bits) < self._grid.spans[place].start)
        if len(self._steps) == len(self._grid.axes):  # then no node shares or reuses its costs
            return np.arange(len(nodes)), self._bounds.piece_costs(paths, place)
        keys = as_keys(paths)
        if step.first and place in self._costs:
            known, rows, costs = self._costs[place]
            found = np.searchsorted(known, keys).clip(max=len(known) - 1)
            if (known[found] == keys).all():
                return rows[found], costs
        known, first, found = np.unique(keys, return_index=True, return_inverse=True)
        kept = np.sort(first)
        costs = self._bounds.piece_costs(paths[kept], place)
        self._costs[place] = known, np.searchsorted(kept, first), costs
        return self._costs[place][1][found], costs
