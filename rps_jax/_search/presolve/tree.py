"""Searching one profile by ruling out intervals, and branching on a boundary when that stalls."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import binary
from rps_jax._kernels.arrays import contract
from rps_jax._kernels.scoring import pool_costs
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.process import one_blas_thread
from rps_jax._search.frontier import Frontier, State, Stronger, Tree
from rps_jax._search.nodes import LEAF, Nodes
from rps_jax._search.presolve.rules import Domain, Reduced, reduced
from rps_jax._search.presolve.table import Table
from rps_jax._search.solutions import Solutions
from rps_jax._search.task import Scoring, SufficientStats, check_losses


@dataclasses.dataclass(frozen=True)
class Restricted(Nodes):
    allowed: np.ndarray  # [B, bytes] packed: axis by axis, the intervals that may still be used


class PresolveTree(Tree):
    """It may be only a first try, with a `successor` that takes over if the signal is weak."""

    kernel = "presolve"

    def __init__(
        self, stats: SufficientStats, table: Table, successor: Callable[[], Tree] | None
    ) -> None:
        self._grid, self._table, self._successor = stats.grid, table, successor
        self._whole = [
            Domain(np.arange(n + 1), ~np.tri(n + 1, dtype=bool)) for n in self._grid.shape
        ]
        self._work = 0.0
        self._budget = tuning.PRESOLVE_TRY + tuning.PRESOLVE_SHARE * self._grid.boxes

    @property
    def is_worth_trying(self) -> bool:
        """Whether its first step is cheap beside the successor."""
        return self._successor is None or self._cost(self._whole) <= self._budget

    @staticmethod
    def suits(stats: SufficientStats, scoring: Scoring, devices: Devices) -> bool:
        """Whether its rules are proved for this problem, and its tables are affordable."""
        is_proved = (
            scoring.rule.monotone and scoring.price.per_pool > 0 and not scoring.price.per_pair
        )
        is_ordered = all(axis.ordered for axis in stats.grid.axes)
        return bool(is_proved and is_ordered and Table.suits(stats, devices))

    def roots(self, solutions: Solutions) -> Nodes:
        self._work = 0
        return self._nodes([self._whole], -math.inf, 1, 0)

    def width(self, nodes: Nodes, solutions: Solutions) -> int:
        return 1

    @one_blas_thread()
    def expand(self, nodes: Nodes, solutions: Solutions) -> Nodes:
        assert isinstance(nodes, Restricted)
        domains = self._domains(nodes.allowed[0])
        self._work += self._cost([domain.trimmed()[0] for domain in domains])
        if (left := reduced(self._table, domains, solutions)) is None:
            solutions.monitor.discard(1)
            return nodes[:0]
        if _is_small(left):
            return self._leaves(left, solutions)
        m, edge = _branch(left)
        children = [
            [*left.domains[:m], left.domains[m].deciding(edge, cut=cut), *left.domains[m + 1 :]]
            for cut in (False, True)
        ]
        return self._nodes(
            children, max(left.bound, nodes.bound[0]), left.pools, nodes.depth[0] + 1
        )

    def strengthened(self, frontier: Frontier, solutions: Solutions) -> Stronger | None:
        if self._successor is None or self._work <= self._budget:
            return None
        return Stronger(self._successor(), afresh=True)

    @property
    def state(self) -> State:
        return {"presolve": self._work}

    def resumed(self, state: State) -> Tree:
        if "presolve" not in state and self._successor:
            return self._successor().resumed(state)
        self._work = state["presolve"]
        return self

    def _cost(self, domains: Sequence[Domain]) -> float:
        """About the nanoseconds that one node takes."""
        cells, cost = math.prod(len(domain.edges) - 1 for domain in domains), tuning.PRESOLVE_NODE
        for domain in domains:
            entries = (
                cells * len(self._table.sums) * (1 if self._table.is_balanced else domain.longest)
            )
            cost += 2 * entries + 8 * int(domain.allowed.sum()) * len(domain.edges)
            if entries > tuning.UNCOMPILED_LINES and not self._work:
                cost += tuning.PRESOLVE_COMPILING
        return cost

    def _nodes(
        self, each: Sequence[Sequence[Domain]], bound: float, pools: int, depth: int
    ) -> Restricted:
        paths, packed = [], []
        for domains in each:
            cuts, intervals = [], []
            for domain, levels in zip(domains, self._grid.shape):
                allowed = np.zeros((levels + 1, levels + 1), bool)
                allowed[np.ix_(domain.edges, domain.edges)] = domain.allowed
                intervals.append(allowed.ravel())
                cuts.append(np.isin(np.arange(1, levels), domain.edges[~domain.spanned]))
            paths.append(np.packbits(np.concatenate(cuts)))
            packed.append(np.packbits(np.concatenate(intervals)))
        columns = (np.full(len(each), value) for value in (bound, pools, depth))
        return Restricted(np.array(paths), *columns, np.array(packed))  # type: ignore[call-arg]

    def _domains(self, packed: np.ndarray) -> list[Domain]:
        sizes = np.add(self._grid.shape, 1)
        parts = np.split(np.unpackbits(packed).view(bool), np.cumsum(sizes**2))
        return [Domain(np.arange(n), part.reshape(n, n)) for n, part in zip(sizes, parts)]

    def _leaves(self, left: Reduced, solutions: Solutions) -> Nodes:
        """Score every way to decide the boundaries that are still open."""
        scoring, sums = self._table.scoring, left.table.sums
        holds, uses, cuts = zip(*map(_completions, left.domains, self._grid.shape))
        boxes = contract(np.moveaxis(sums, 0, -1), holds).reshape(len(sums), -1)
        costs = check_losses(np.asarray(pool_costs(boxes, None, scoring.price, scoring.rule)))
        scores = np.asarray(contract(costs, uses))
        pools = functools.reduce(np.multiply.outer, (1 + each.sum(1) for each in cuts)).ravel()
        solutions.note(scores, pools)
        places = np.flatnonzero(scores <= solutions.limit(pools))
        solutions.monitor.discard(len(scores) - len(places))
        rows = np.unravel_index(places, list(map(len, cuts)))
        paths = np.packbits(np.hstack([each[row] for each, row in zip(cuts, rows)]), axis=1)
        return Nodes(paths, scores[places], pools[places], np.full(len(places), LEAF))


def _is_small(left: Reduced) -> bool:
    """Whether scoring all that is left is quicker than branching."""
    boxes, rows, matrices = len(left.table.sums), 1, 0
    for domain in left.domains:
        lengths = np.diff(np.flatnonzero(~domain.spanned))
        pieces, ways = int(np.sum(lengths * (lengths + 1) // 2)), 2 ** int(domain.spanned.sum())
        boxes, rows, matrices = boxes * pieces, rows * ways, max(matrices, pieces * ways)
    return rows == 1 or max(boxes, 4 * rows, 4 * matrices) <= tuning.PRESOLVE_DENSE


def _completions(domain: Domain, levels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The levels in each interval [L, I], the intervals in each row [I, R], and its cuts [R, J]."""
    is_open = domain.spanned
    count, segment = len(is_open) - 1, np.cumsum(~is_open)[:-1]
    is_cut = np.ones((2 ** is_open.sum(), count + 1), bool)
    is_cut[:, is_open] = binary(is_open.sum())
    start, last = np.nonzero(np.triu(segment[:, None] == segment))
    piece = is_cut.cumsum(1)
    uses = is_cut[:, start] & is_cut[:, last + 1] & (piece[:, start] == piece[:, last])
    level, cuts = np.arange(count)[:, None], np.zeros((len(is_cut), levels + 1), bool)
    cuts[:, domain.edges] = is_cut
    return ((start <= level) & (level <= last)).astype(float), uses.T.astype(float), cuts[:, 1:-1]


def _branch(left: Reduced) -> tuple[int, int]:
    """The axis and the open edge at which pooling has the widest lead over a cut."""
    options = []
    for m, (domain, excess) in enumerate(zip(left.domains, left.excess)):
        edge = np.flatnonzero(domain.spanned)
        cut = excess.min(0)[edge]
        across = np.minimum.accumulate(np.minimum.accumulate(excess, 0)[:, ::-1], 1)[:, ::-1]
        pooled = across[edge - 1, edge + 1]
        options += [(value, m, int(at)) for value, at in zip(cut - pooled, edge)]
    return max(options)[1:]
