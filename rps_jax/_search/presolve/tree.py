"""Searching one profile by ruling out intervals, and branching on a boundary when that stalls."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from rps_jax._base import tuning
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.process import one_blas_thread
from rps_jax._search.frontier import Frontier, State, Stronger, Tree
from rps_jax._search.nodes import LEAF, Nodes
from rps_jax._search.presolve.remainder import Remainder
from rps_jax._search.presolve.rules import Domain, Reduced, reduced
from rps_jax._search.presolve.table import Table
from rps_jax._search.solutions import Solutions
from rps_jax._search.task import Scoring, SufficientStats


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
        self._patience = 0.0  # further work that a clear signal has earned
        self._budget = tuning.PRESOLVE_TRY + tuning.PRESOLVE_SHARE * self._grid.boxes

    @staticmethod
    def suits(stats: SufficientStats, scoring: Scoring, devices: Devices) -> bool:
        """Whether its rules are proved for this problem, and its tables are affordable."""
        is_proved = (
            scoring.rule.monotone and scoring.price.per_pool > 0 and not scoring.price.per_pair
        )
        is_ordered = all(axis.ordered for axis in stats.grid.axes)
        return bool(is_proved and is_ordered and Table.suits(stats, devices))

    def roots(self, solutions: Solutions) -> Nodes:
        return self._nodes([self._whole], -math.inf, 1, 0)

    def width(self, nodes: Nodes, solutions: Solutions) -> int:
        return 1

    @one_blas_thread()
    def expand(self, nodes: Nodes, solutions: Solutions) -> Nodes:
        assert isinstance(nodes, Restricted)
        domains = self._domains(nodes.allowed[0])
        self._work += self._cost([domain.trimmed()[0] for domain in domains])
        left = reduced(self._table, domains, solutions)
        solutions.monitor.discard(_intervals(domains) - _intervals(left.domains if left else ()))
        if left is None:
            return nodes[:0]
        remainder = Remainder(left.table, left.domains)
        most: float = tuning.PRESOLVE_DENSE
        if self._is_promising(left, solutions):
            self._patience = self._worth(solutions)
        elif self._successor is None and remainder.by_contrasts:  # branching would rule out little
            most = min(tuning.HELMERT_ENTRIES, solutions.monitor.memory / tuning.HELMERT_BYTES)
        if remainder.fits(most):
            return self._leaves(remainder, solutions)
        m, edge = _branch(left)
        children = [
            [*left.domains[:m], left.domains[m].deciding(edge, cut=cut), *left.domains[m + 1 :]]
            for cut in (False, True)
        ]
        return self._nodes(
            children, max(left.bound, nodes.bound[0]), left.pools, nodes.depth[0] + 1
        )

    def strengthened(self, frontier: Frontier, solutions: Solutions) -> Stronger | None:
        if self._work:
            is_affordable = self._work <= self._budget + self._patience
        else:  # the first step shows whether the signal is clear
            is_affordable = self._cost(self._whole) <= self._budget + self._worth(solutions)
        if self._successor is None or is_affordable:
            return None
        return Stronger(self._successor(), afresh=True)

    @property
    def state(self) -> State:
        return {"presolve": self._work, "patience": self._patience}

    def resumed(self, state: State) -> Tree:
        if "presolve" not in state and self._successor:
            return self._successor().resumed(state)
        self._work, self._patience = state["presolve"], state["patience"]
        return self

    def _worth(self, solutions: Solutions) -> float:
        """The work that may be saved: a search of boxes is slow if there are many pools."""
        per_pool, per_box = tuning.PRESOLVE_PATIENCE
        return min(per_pool * solutions.incumbent[1], per_box * self._grid.boxes)

    def _cost(self, domains: Sequence[Domain]) -> float:
        """About the nanoseconds that one node takes."""
        cells, cost = math.prod(len(domain.edges) - 1 for domain in domains), tuning.PRESOLVE_NODE
        is_balanced = self._table.is_balanced
        for domain in domains:
            entries = cells * len(self._table.sums) * (1 if is_balanced else domain.longest)
            cost += 2 * entries + 8 * int(domain.allowed.sum()) * len(domain.edges)
            if entries > tuning.UNCOMPILED_LINES and not (is_balanced or self._work):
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

    def _is_promising(self, left: Reduced, solutions: Solutions) -> bool:
        """Whether the bound is near the incumbent, beside what the incumbent pays for its pools."""
        score, pools = solutions.incumbent
        return score - left.bound < tuning.PRESOLVE_GAP * pools * self._table.scoring.price.per_pool

    def _leaves(self, remainder: Remainder, solutions: Solutions) -> Nodes:
        scores, pools = remainder.scores()
        self._work += tuning.PRESOLVE_SCORE * len(scores)
        solutions.note(scores, pools)
        places = np.flatnonzero(scores <= solutions.highest)
        places = places[scores[places] <= solutions.limit(pools[places])]
        solutions.monitor.discard(len(scores) - len(places))
        paths = np.packbits(remainder.chosen(places, self._grid.shape), axis=1)
        return Nodes(paths, scores[places], pools[places].astype(int), np.full(len(places), LEAF))


def _intervals(domains: Sequence[Domain]) -> int:
    return sum(int(domain.allowed.sum()) for domain in domains)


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
