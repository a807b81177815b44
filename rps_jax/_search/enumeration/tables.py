"""A profile's Σs as small tables: one if it has no cap, and else one for each subset of factors."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import strides
from rps_jax._base.errors import TooLargeError
from rps_jax._base.words import large
from rps_jax._geometry.grid import Grid
from rps_jax._search.enumeration import factors
from rps_jax._search.enumeration.factors import Factor, Kind, Shape
from rps_jax._search.task import Scoring, SufficientStats


@dataclasses.dataclass(frozen=True)
class Family:
    """The tables whose axes are of these kinds, and which therefore share a kernel."""

    kinds: tuple[Kind, ...]

    @functools.cached_property
    def size(self) -> Shape:
        """A table's cells, boxes and scores."""
        return Shape(*map(math.prod, zip(*(kind.shape for kind in self.kinds))))

    @functools.cached_property
    def count(self) -> int:
        return math.prod(kind.count(repeats) for kind, repeats in self._runs)

    @functools.cached_property
    def chosen(self) -> np.ndarray:
        """[tables, k] each axis's factor, among those of its kind."""
        chosen = np.zeros((1, 0), np.int32)
        for more in (kind.choices(repeats) for kind, repeats in self._runs):
            chosen = np.hstack([chosen.repeat(len(more), axis=0), np.tile(more, (len(chosen), 1))])
        return chosen

    def factors(self, table: int) -> list[Factor]:
        return [kind.factors[at] for kind, at in zip(self.kinds, self.chosen[table])]

    @functools.cached_property
    def strides(self) -> np.ndarray:
        return strides([kind.shape.levels for kind in self.kinds])

    def filled(self, stats: SufficientStats) -> np.ndarray:
        """[cells, S] the sums of a profile without a cap, as its one table holds them."""
        sums = np.zeros((self.size.levels, stats.totals.shape[1]))
        sums[stats.cells @ self._steps] = stats.totals
        return sums

    @functools.cached_property
    def _steps(self) -> np.ndarray:
        """[A] from one level of each axis to the next, in the first table."""
        units = np.eye(len(self.factors(0)[0].grid.axes), dtype=int)
        return np.column_stack([each.levels(units) for each in self.factors(0)]) @ self.strides

    def fewest_pools(self, tables: np.ndarray, first: int = 0) -> np.ndarray:
        """[tables] that their axes from the `first` on make. Only one factor may stay uncut."""
        may_stay = np.array([kind.first == 0 for kind in self.kinds]) & (self.chosen[tables] == 0)
        return 2.0 ** (~may_stay[:, first:]).sum(1)

    @functools.cached_property
    def leading(self) -> list[int]:
        """How many axes each bound in turn scores, as far as that repays its compiling."""
        work, axes = self.count * self.size.rows, len(self.kinds)
        each = zip((axes - 2, axes - 1), tuning.BOUNDED_WORK)
        return [first for first, least in each if axes > 2 and work > least]

    def bounding_work(self, statistics: int) -> float:
        shapes = [kind.shape for kind in self.kinds]
        first, rest = shapes[:-2], shapes[-2:]
        return statistics / 2 * math.prod([s.pieces for s in first] + [s.levels for s in rest])

    def bytes(self, statistics: int) -> float:
        """To score one table."""
        return 8.0 * (3 * statistics * self.size.pieces + 3 * self.size.rows)

    def is_dense(self, statistics: int, memory: float) -> bool:
        matrices = max(kind.shape.pieces * kind.shape.rows for kind in self.kinds)
        return (
            self.size.rows <= tuning.DENSE_SCORES
            and max(matrices, statistics * self.size.pieces) <= tuning.DENSE_SUMS
            and self.bytes(statistics) <= max(memory / 2, 4 * tuning.CACHE)
        )

    def pools(self, table: int) -> np.ndarray:
        """[scores] 0 for padding."""
        each = zip(self.factors(table), self.kinds)
        padded = (np.pad(f.pools, (0, kind.shape.rows - len(f.pools))) for f, kind in each)
        return functools.reduce(np.multiply.outer, padded).ravel()

    def sigmas(self, table: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The packed Σs at these places among a table's scores, and their numbers of pools."""
        rows = np.unravel_index(places, [kind.shape.rows for kind in self.kinds])
        each = [(f.paths[row], f.pools[row]) for f, row in zip(self.factors(table), rows)]
        paths, pools = zip(*each)
        return functools.reduce(np.bitwise_or, paths), functools.reduce(np.multiply, pools)

    def subsets(self) -> Iterator[tuple[int, ...]]:
        """The sets of axes that the tables' Σs cut."""
        for table in range(self.count):
            each = ([*[-1] * (f.rank == 1), *f.places] for f in self.factors(table))
            picks = ([a for a in pick if a >= 0] for pick in itertools.product(*each))
            yield from sorted({tuple(sorted(p)) for p in picks if len(set(p)) == len(p)})

    @property
    def _runs(self) -> list[tuple[Kind, int]]:
        runs = (list(run) for _, run in itertools.groupby(self.kinds, id))
        return [(run[0], len(run)) for run in runs]


class Plan(NamedTuple):
    factors: list[Factor]
    dense: list[Family]
    long: list[Family]  # too large to score whole: each of their subsets is searched

    def work(self, stats: SufficientStats, *, bounded: bool = False) -> float:
        """In rows summed and Σs scored: for all the tables, or if most are `bounded` away."""
        rows, statistics = stats.totals.shape

        def one(family: Family) -> float:
            whole = max(family.size.rows, family.size.pieces * statistics / 2)
            if bounded and family.leading:
                return family.bounding_work(statistics) + tuning.SURVIVING * whole
            return whole

        each = (family.count * (rows / 4 + one(family)) for family in self.dense)
        subsets = (
            f.count * math.prod(len(k.factors[-1].places) for k in f.kinds) for f in self.long
        )
        return sum(each) + tuning.DENSE_SCORES * float(sum(subsets))


@functools.lru_cache(maxsize=64)
def whole(grid: Grid, *, pads: bool = True) -> Family:
    return Family(factors.whole(grid, pads=pads))


def plan(stats: SufficientStats, scoring: Scoring, memory: float, most_work: float) -> Plan:
    if stats.cap is None:
        return Plan([], [whole(stats.grid)], [])
    order = _by_promise(stats, scoring)
    cap = largest_cap(stats, most_work, memory, stats.cap, order)
    if cap < stats.cap:
        raise TooLargeError(
            f"max_features={stats.cap} allows {large(stats.sigmas)} partitions of "
            f"{len(order)} features, which are too many to score. max_features={max(cap, 1)} "
            "allows "
            f"{large(stats.grid.sigmas_cutting(max(cap, 1)))} and would do. Fewer features, or "
            "fewer levels (bins=), allow a higher cap."
        )
    return _capped(stats, cap, order, memory)


def largest_cap(
    stats: SufficientStats, work: float, memory: float, most: int, order: Sequence[int] = ()
) -> int:
    """The highest cap, up to `most`, that takes no more than this `work`."""
    for cap in range(1, most + 1):
        found = _capped(stats, cap, order or range(len(stats.grid.axes)), memory)
        tables = sum(family.count for family in found.dense + found.long)
        if cap > 1 and (tables > tuning.CAPPED_TABLES or found.work(stats, bounded=True) > work):
            return cap - 1
    return most


def _capped(stats: SufficientStats, cap: int, order: Sequence[int], memory: float) -> Plan:
    """More kinds of factor waste less on padding, but each mix of them compiles."""

    def padded_to(rows: int) -> Plan:
        kinds, statistics = factors.capped(stats.grid, cap, order, rows), stats.totals.shape[1]
        mixes = itertools.combinations_with_replacement(kinds, cap)
        families = [family for family in map(Family, mixes) if family.count]
        return Plan(
            [factor for kind in kinds for factor in kind.factors],
            [family for family in families if family.is_dense(statistics, memory)],
            [family for family in families if not family.is_dense(statistics, memory)],
        )

    plans = map(padded_to, tuning.FACTOR_ROWS)
    return min(
        plans,
        key=lambda each: (bool(each.long), each.work(stats) + tuning.FAMILY_WORK * len(each.dense)),
    )


def _by_promise(stats: SufficientStats, scoring: Scoring) -> list[int]:
    """Axes that matter come first, so that an early incumbent rules out the later tables."""
    losses = []
    for axis, levels in zip(stats.grid.axes, stats.cells.T):
        sums = np.column_stack([np.bincount(levels, each, axis.levels) for each in stats.totals.T])
        losses.append(scoring.losses(sums).sum())
    return np.argsort(np.array(losses, np.float32), kind="stable").tolist()
