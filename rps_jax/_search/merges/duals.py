"""Dual variables, one for each pool, that bound what any set of disjoint merges can save.

If each group's pools are together given no less than its gain, then no layout can save more
than the sum of its duals. A choice of groups falls short of that sum by exactly its *reduced
costs*: duals less gain for each group chosen, and the whole dual for each pool left alone.
"""

import numpy as np

from rps_jax._base.arrays import starts
from rps_jax._runtime.monitor import Monitor
from rps_jax._search.merges.groups import Pools, sum_over


def greedy_duals(pools: Pools, groups: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """[pools] quick duals: start high, then lower them one profile at a time."""
    groups, gains = groups[gains > 0], gains[gains > 0]
    profiles = range(groups.shape[1])
    trials = [(gains, profiles), (gains, profiles[::-1])]
    if len(profiles) > 2:
        trials.append((gains / (groups >= 0).sum(1), profiles))
    offers = []
    for claims, order in trials:
        duals = np.sum([_highest(column, claims, len(pools)) for column in groups.T], axis=0)
        for profile in order:
            duals[pools.profile == profile] = 0
            duals += _highest(groups[:, profile], gains - sum_over(groups, duals), len(pools))
        offers.append(duals)
    totals = [np.bincount(pools.layout, duals) for duals in offers]
    return np.choose(np.argmin(totals, axis=0)[pools.layout], offers)


def matching_duals(
    pools: Pools, pairs: np.ndarray, gains: np.ndarray, monitor: Monitor
) -> np.ndarray:
    """[pools] for two profiles, the lowest duals: they sum to the best matching's gain."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    pairs, gains = pairs[gains > 0], gains[gains > 0]
    layout, first = pools.layout[pairs[:, 0]], starts(pools.counts.ravel()).reshape(-1, 2)
    # Unless two of them clash, every pool of the first profile can have its best partner.
    matched = gains == _highest(pairs[:, 0], gains, len(pools))[pairs[:, 0]]
    clashing = np.unique(
        pools.layout[np.bincount(pairs[matched].ravel(), minlength=len(pools)) > 1]
    )
    local = pairs - first[layout]
    for at, begin, end in zip(clashing, *np.searchsorted(layout, [clashing, clashing + 1])):
        monitor.reserve(16 * pools.counts[at].prod())
        rows, columns = local[begin:end].T
        matrix = np.zeros(pools.counts[at])
        matrix[rows, columns] = gains[begin:end]
        partner = np.full(len(matrix), -1)
        chosen_rows, chosen_columns = linear_sum_assignment(matrix, maximize=True)
        partner[chosen_rows] = chosen_columns
        matched[begin:end] = partner[rows] == columns
    # Midway between the two extremes, fewer merges look free when they are not.
    one, other = (_favour(side, gains, matched, len(pools)) for side in (pairs, pairs[:, ::-1]))
    return (one + other) / 2


def _favour(pairs: np.ndarray, gains: np.ndarray, matched: np.ndarray, size: int) -> np.ndarray:
    """The optimal duals that are highest for the pools in `pairs[:, 0]`, by Bellman–Ford."""
    left, right = pairs.T
    high, low = np.zeros(size), np.zeros(size)
    noise = 2.0**-50 * gains.max(initial=0)
    for _ in range(matched.sum() + 1):
        high[left[matched]] = np.maximum(gains[matched] - low[right[matched]], 0)
        before, low = low, _highest(right, gains - high[left], size)
        if (low <= before + noise).all():
            break
    return high + low


def _highest(pool: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """[size] each pool's highest value, and at least 0. Values for pool −1 are dropped."""
    highest = np.zeros(size + 1)
    np.maximum.at(highest, pool, values)
    return highest[:-1]
