"""The paper's counting results, in exact integers, and its test of permissibility."""

import collections
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from rps_jax._base import checks
from rps_jax._base.threshold import TOLERANCE
from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._results.verdict import Verdict, judge
from rps_jax._study.design import Design, unravel
from rps_jax._study.feature import Feature
from rps_jax._study.request import Request

Levels = Mapping[Any, int] | Iterable[int]


def count_partitions(
    levels: Levels,
    *,
    controls: Iterable[Hashable] = (),
    strata: Iterable[Hashable] = (),
    unordered: Iterable[Hashable] = (),
    pools: int | None = None,
    max_pools: int | None = None,
) -> int:
    """The number of permissible partitions of a design in which every profile has data.

    Merges across profiles are not counted.

    Args:
        levels: Each feature's number of levels, as a dict, or as a list (features 0, 1, …).
        pools: Count only those with exactly this many pools: the paper's `N(h)`.
        max_pools: Count only those with at most this many. With the `pool_cap` of a threshold, this
            bounds the size of its Rashomon set.
    """
    named = dict(levels) if isinstance(levels, Mapping) else dict(enumerate(levels))
    lengths = [checks.count("levels", length) for length in named.values()]
    request = Request.check(
        None, list(named), controls=controls, strata=strata, unordered=unordered
    )
    shapes: collections.Counter[tuple[Axis, ...]] = collections.Counter({(): 1})
    for m, (length, role) in enumerate(zip(lengths, request.roles)):
        options = {"ordered": [length], "stratum": [1] * length, "control": [1, length - 1]}[role]
        grown: collections.Counter[tuple[Axis, ...]] = collections.Counter()
        for shape, profiles in shapes.items():
            for option in filter(None, options):
                grown[tuple(sorted([*shape, Axis(option, m not in request.unordered)]))] += profiles
        shapes = grown
    if pools is None and max_pools is None:
        return math.prod(Grid(shape).sigmas ** profiles for shape, profiles in shapes.items())

    limits = {"pools": pools, "max_pools": max_pools}
    most = min(checks.count(name, v, at_least=0) for name, v in limits.items() if v is not None)
    counts = {0: 1}
    for shape, profiles in shapes.items():
        by_pools = {1: 1}
        for axis in shape:
            by_pools = _convolve(by_pools, axis.tiling_counts, operator.mul, most)
        for _ in range(profiles):
            counts = _convolve(counts, by_pools, operator.add, most)
    return sum(counts.values()) if pools is None else counts.get(pools, 0)


def pool_cap(threshold: float, penalty: float, *, least_loss: float = 0.0) -> int:
    """The most pools that a partition can have and still score at most `threshold`.

    For the default prior. With `least_loss`, a lower bound on `loss / n` such as the error around
    cell means, it is tighter than the paper's lemma, which takes that bound to be 0.
    """
    threshold = checks.number("threshold", threshold)
    room = threshold + TOLERANCE * abs(threshold) - checks.number("least_loss", least_loss)
    return max(0, math.floor(room / checks.number("penalty", penalty, above=0)))


def check_partition(
    labels: Any,
    *,
    controls: Iterable[int] = (),
    pool_across: Iterable[int] = (),
    unordered: Iterable[int] = (),
) -> Verdict:
    """Whether a labelling of cells is permissible: with its Σs if it is, and the reason if not.

    `labels` is an array with an axis for each feature. The other arguments name axes. To use
    a fitted set's own features, and get a score too, see `RashomonSet.assess`.
    """
    grid = np.asarray(labels)
    if not grid.size or not grid.ndim:
        raise ValueError("labels= must be an array with an axis for each feature.")
    axes = range(grid.ndim)
    request = Request.check(
        None, axes, controls=controls, pool_across=pool_across, unordered=unordered
    )
    features = tuple(
        Feature(f"axis {axis}", role, tuple(range(length)), unordered=axis in request.unordered)
        for axis, role, length in zip(axes, request.roles, grid.shape)
    )
    cells = unravel(np.arange(grid.size), grid.shape)
    return judge(Design(features, request.pool_across, cells), cells, grid.ravel())[0]


def _convolve(
    first: dict[int, int], second: dict[int, int], join: Callable[[int, int], int], most: int
) -> dict[int, int]:
    """Counts by number of pools, for pairs whose numbers of pools combine by `join`."""
    counts: collections.Counter[int] = collections.Counter()
    for (a, ways), (b, more_ways) in itertools.product(first.items(), second.items()):
        if join(a, b) <= most:
            counts[join(a, b)] += ways * more_ways
    return counts
