"""Ruling out intervals that no wanted partition can use: by a count of pools, and by dominance."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from rps_jax._base import tuning
from rps_jax._search.presolve.table import Table
from rps_jax._search.presolve.tilings import Tilings
from rps_jax._search.solutions import Solutions

_MARGIN = 2**8  # in tolerances: these losses are summed in other ways than the scores


@dataclasses.dataclass(frozen=True)
class Domain:
    """What one axis may still do."""

    edges: np.ndarray  # [L + 1] among its original levels: those at which it may be cut
    allowed: np.ndarray  # [L + 1, L + 1] intervals, by their places among those edges

    @property
    def spanned(self) -> np.ndarray:
        """[L + 1] whether some interval runs across each edge."""
        furthest = (self.allowed * np.arange(len(self.edges))).max(1)
        return np.append(0, np.maximum.accumulate(furthest)[:-1]) > np.arange(len(self.edges))

    @property
    def longest(self) -> int:
        start, end = np.nonzero(self.allowed)
        return int((end - start).max(initial=1))

    def trimmed(self) -> tuple[Self, np.ndarray]:
        """Without the edges at which no interval starts or none ends; and those that are kept."""
        used = (self.allowed.sum(0) > 0) & (self.allowed.sum(1) > 0)
        used[[0, -1]] = True
        kept = np.flatnonzero(used)
        return type(self)(self.edges[kept], self.allowed[np.ix_(kept, kept)]), kept

    def deciding(self, edge: int, *, cut: bool) -> Self:
        allowed = self.allowed.copy()
        if cut:
            allowed[:edge, edge + 1 :] = False
        else:
            allowed[edge] = allowed[:, edge] = False
        return type(self)(self.edges, allowed)


class Reduced(NamedTuple):
    table: Table  # collapsed to the domains' edges
    domains: list[Domain]
    bound: float
    pools: int  # no partition that is left has fewer
    excess: list[np.ndarray]  # [L + 1, L + 1] at most 0, and the higher the nearer to ruled out


class _Count(NamedTuple):
    """What the count of pools says of one axis."""

    most: np.ndarray  # [counts] the highest loss that a tiling with so many intervals may have
    bound: float
    fewest: float  # pools in a slab across the axis
    plenty: float  # the most pools there


def reduced(table: Table, domains: Sequence[Domain], solutions: Solutions) -> Reduced | None:
    """Apply the rules until they gain little. None if no wanted partition is left."""
    rules = _Rules(table, list(domains), solutions)
    while True:
        before = rules.size
        if not rules.tighten():
            return None
        if rules.size > tuning.PRESOLVE_PROGRESS * before:
            rules.assure_cuts()
        if rules.size > tuning.PRESOLVE_PROGRESS * before:
            return rules.result()


class _Rules:
    def __init__(self, table: Table, domains: list[Domain], solutions: Solutions) -> None:
        self._table, self._domains, self._solutions = table, domains, solutions
        self._price = table.scoring.price.per_pool
        self._margin = _MARGIN * solutions.margin(0.0)
        self._slack = solutions.goal.slack + self._margin
        # A surcharge or `min_rows` may bar one more cut.
        self._may_cut = solutions.goal.surcharge is None and math.isinf(table.scoring.ceiling)
        self._fine: list[np.ndarray] = []  # each axis's losses, with the others finest
        self._coarse: list[np.ndarray] = []  # and coarsest
        self._forced: list[np.ndarray] = []  # the edges behind those
        self._counts: list[_Count] = []
        self._excess: list[np.ndarray] = []
        self._collapse()

    @property
    def size(self) -> float:
        return math.prod(float(domain.allowed.sum()) for domain in self._domains)

    def tighten(self) -> bool:
        """One round of every rule. Gives whether anything is left."""
        self._measure()
        each = [self._undominated(m) for m in range(len(self._domains))]
        if not all(np.isfinite(tilings.least).any() for tilings in each):
            return False
        self._counts, self._excess = self._count([tilings.least for tilings in each]), []
        for m, (tilings, count) in enumerate(zip(each, self._counts)):
            excess = np.full(self._domains[m].allowed.shape, np.inf)
            excess[tilings.start, tilings.end] = tilings.excess(count.most)
            self._domains[m] = Domain(self._domains[m].edges, excess <= 0)
            self._excess.append(excess)
            if not self._domains[m].allowed.any():
                return False
        self._collapse()
        return True

    def assure_cuts(self) -> None:
        """Dominance again, for a balanced design whose other axes are known to lose little."""
        if not (self._table.is_balanced and self._may_cut and math.isfinite(self._slack)):
            return
        most_loss = min(count.most.max() for count in self._counts)
        for m, domain in enumerate(self._domains):
            needed = self._price * self._counts[m].plenty + self._slack
            before, allowed = [each.allowed for each in self._domains], domain.allowed.copy()
            for start, end in self._table.balanced.worth_cutting(m, before, most_loss, needed):
                allowed[start, end] = False
                self._solutions.monitor.tick()
            self._domains[m] = Domain(domain.edges, allowed)

    def result(self) -> Reduced:
        pools = math.prod(int(np.sum(~domain.spanned)) - 1 for domain in self._domains)
        bound = max(count.bound for count in self._counts) - self._margin
        return Reduced(self._table, self._domains, bound, pools, self._excess)

    def _collapse(self) -> None:
        domains, kept = zip(*(domain.trimmed() for domain in self._domains))
        self._excess = [excess[np.ix_(at, at)] for excess, at in zip(self._excess, kept)]
        if any(len(at) <= levels for at, levels in zip(kept, self._table.shape)):
            self._table, self._fine = self._table.collapsed(dict(enumerate(kept))), []
        self._domains = list(domains)

    def _measure(self) -> None:
        """Bring the losses up to date. Pairs of intervals may be twice as long as one."""
        table, bands = self._table, [domain.longest for domain in self._domains]
        if not self._fine:
            self._fine, self._forced = [table.losses(m, band) for m, band in enumerate(bands)], []
        forced = [np.flatnonzero(~domain.spanned) for domain in self._domains]
        if self._counts and list(map(len, forced)) != list(map(len, self._forced)):
            self._forced, self._coarse = forced, []
            for m, own in table.all_but_one(forced):
                self._coarse.append(own.losses(m, 2 * bands[m]))
                edges, allowed = self._domains[m].edges, self._domains[m].allowed
                self._domains[m] = Domain(edges, allowed & ~own.barred(m))

    def _undominated(self, m: int) -> Tilings:
        """Without what one cut more, or one fewer, would improve by more than the slack."""
        allowed, fine, slack = self._domains[m].allowed, self._fine[m], self._slack
        if not self._counts or math.isinf(slack):
            return Tilings(allowed, fine)
        coarse, count, is_balanced = self._coarse[m], self._counts[m], self._table.is_balanced
        if self._may_cut:
            start, end = np.nonzero(allowed)
            apart = (coarse[start] + coarse.T[end]).min(1)
            gain = (coarse if is_balanced else fine)[start, end] - apart
            allowed = allowed.copy()
            allowed[start, end] = gain <= self._price * count.plenty + slack
        tilings = Tilings(allowed, fine)
        if tilings.pair_count * len(allowed) <= tuning.PRESOLVE_PAIRS:
            left, right = tilings.pairs()
            start, middle, end = tilings.start[left], tilings.end[left], tilings.end[right]
            apart = fine[start, middle] + fine[middle, end]
            gain = (fine if is_balanced else coarse)[start, end] - apart
            worthwhile = gain >= self._price * count.fewest - slack
            tilings.restrict(left[worthwhile], right[worthwhile])
        return tilings

    def _count(self, least: list[np.ndarray]) -> list[_Count]:
        """A partition with loss T has, on each axis, at least the intervals that T takes there."""
        losses = np.unique(np.concatenate(least))
        losses = losses[np.isfinite(losses) & (losses >= max(each.min() for each in least))]
        needed = np.array(
            [1.0 + np.searchsorted(-np.minimum.accumulate(each), -losses) for each in least]
        )  # [A, losses]
        most_counts, counts = np.array(list(map(len, least)), float), []
        for m, own in enumerate(least):
            slab, count = needed.prod(0) / needed[m], np.arange(1, len(own) + 1)
            pools = np.outer(count, slab)  # [counts, losses]
            limit = self._solutions.limit(pools.ravel().astype(np.int64)).reshape(pools.shape)
            room = limit + self._margin - self._price * pools
            loss = np.maximum(own[:, None], losses)
            feasible = (loss <= room) & np.isfinite(loss)
            spare = self._solutions.highest + self._margin - own[feasible.any(1)]
            plenty = np.max(spare / self._price / count[feasible.any(1)], initial=0)
            counts.append(
                _Count(
                    np.where(feasible, room.clip(max=1e300), -np.inf).max(1),
                    float(np.where(feasible, loss + self._price * pools, np.inf).min()),
                    float(slab[feasible.any(0)].min(initial=slab[0])),
                    float(min(plenty, most_counts.prod() / most_counts[m])),
                )
            )
        return counts
