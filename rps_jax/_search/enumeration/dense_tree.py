"""Searching a profile by scoring all its Σs, one batch of small tables at a time."""

import dataclasses
import functools
import sys
from collections.abc import Callable

import numpy as np

from rps_jax._search.enumeration.enumeration import Enumeration, Scored
from rps_jax._search.frontier import Tree, exhaust
from rps_jax._search.nodes import LEAF, Nodes
from rps_jax._search.solutions import Solutions
from rps_jax._search.task import Scoring, SufficientStats

_LARGEST = sys.float_info.max  # padding is infinite


class DenseTree(Tree):
    """Its one open node stands for the tables from `depth` on, and then for the long subsets."""

    kernel = "dense"

    def __init__(
        self, enumeration: Enumeration, plant: Callable[[SufficientStats, Scoring], Tree]
    ) -> None:
        """`plant` gives the tree for a subset of the axes that is too large to score whole."""
        self._enumeration, self._plant = enumeration, plant
        self._stats, self._scoring = enumeration.stats, enumeration.scoring

    @functools.cached_property
    def floor(self) -> float:
        return self._scoring.floor([self._stats]) + self._scoring.price.per_pool

    def roots(self, solutions: Solutions) -> Nodes:
        return self._from(0) if self._stats.cap else self._after(0, solutions)

    def width(self, nodes: Nodes, solutions: Solutions) -> int:
        return 1

    def expand(self, nodes: Nodes, solutions: Solutions) -> Nodes:
        return self._after(int(nodes.depth[0]), solutions)

    def _after(self, first: int, solutions: Solutions) -> Nodes:
        count = len(self._enumeration)
        if first >= count and not self._long[first - count]:  # every table was long
            solutions.add(self._scoring.uncut([self._stats]))
            return self._from(first + 1)
        if first >= count:
            exhaust(
                _Subset(self._stats, self._scoring, self._long[first - count], self._plant),
                solutions,
            )
            return self._from(first + 1)
        following, tables = self._enumeration.step(first, solutions.highest)
        share = self._stats.sigmas * (following - first) // count
        solutions.monitor.discard(
            min(share, 2**53) - sum(_keep(each, solutions) for each in tables)
        )
        return self._from(following)

    def _from(self, first: int) -> Nodes:
        left = int(first < len(self._enumeration) + len(self._long))
        path, ones = np.zeros((left, self._stats.grid.bytes), np.uint8), np.ones(left, int)
        return Nodes(path, np.full(left, self.floor if left else 0.0), ones, first * ones)

    @functools.cached_property
    def _long(self) -> list[tuple[int, ...]]:
        return [subset for family in self._enumeration.plan.long for subset in family.subsets()]


def _keep(scored: Scored, solutions: Solutions) -> int:
    """Add a table's wanted Σs to the solutions, and count them."""
    (family, table, scores), goal = scored, solutions.goal
    if goal.surcharge is None:
        lowest = float(scores.min())
        highest = lowest + goal.slack + solutions.margin(lowest + goal.slack)
        places = np.flatnonzero(scores <= min(solutions.highest, highest, _LARGEST))
        if goal.top and len(places) > goal.top:
            last = np.partition(scores[places], goal.top - 1)[goal.top - 1]
            places = places[scores[places] <= last + solutions.margin(last)]
    else:
        places = np.flatnonzero(scores <= min(solutions.highest, _LARGEST))
        pools = family.pools(table)[places]
        solutions.note(scores[places], pools)
        places = places[scores[places] <= solutions.limit(pools)]
    if len(places):
        solutions.monitor.reserve(len(places) * (64 + 2 * family.factors(table)[0].grid.bytes))
        paths, pools = family.sigmas(table, places)
        solutions.monitor.count(len(places))
        solutions.add(Nodes(paths, scores[places], pools, np.full(len(places), LEAF)))
    return len(places)


class _Subset(Tree):
    """The Σs that cut exactly these axes, from a search of their marginal table."""

    kernel = "boxes"

    def __init__(
        self,
        stats: SufficientStats,
        scoring: Scoring,
        axes: tuple[int, ...],
        plant: Callable[[SufficientStats, Scoring], Tree],
    ) -> None:
        marginal = stats.marginal(axes)
        self._whole, self._own = stats.grid, marginal.grid
        self._bits = np.isin(stats.grid.bit_axis, axes)
        self._tree = plant(marginal, scoring.within(stats.grid.size / marginal.grid.size))

    def roots(self, solutions: Solutions) -> Nodes:
        return self._embedded(self._tree.roots(solutions))

    def width(self, nodes: Nodes, solutions: Solutions) -> int:
        return self._tree.width(nodes, solutions)

    def expand(self, nodes: Nodes, solutions: Solutions) -> Nodes:
        paths = np.packbits(self._whole.unpack(nodes.path)[:, self._bits], axis=1)
        return self._embedded(self._tree.expand(dataclasses.replace(nodes, path=paths), solutions))

    def _embedded(self, nodes: Nodes) -> Nodes:
        own, cuts = self._own.unpack(nodes.path), np.zeros((len(nodes), len(self._bits)), bool)
        cuts[:, self._bits] = own
        belongs = (nodes.depth != LEAF) | (self._own.pieces(own) > 1).all(1)
        return dataclasses.replace(nodes, path=np.packbits(cuts, axis=1))[belongs]
