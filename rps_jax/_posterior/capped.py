"""The whole posterior under `max_features`, where the small tables' census is not all of it."""

import collections
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from rps_jax._posterior import swept
from rps_jax._search import Enumeration, Objective, sweep

_MOST_SWEPT = 2**29  # steps, in all the long subsets together
_MOST_ON_HOST = 2**28  # scores


def with_long_subsets(enumeration: Enumeration, log_mass: float) -> float | None:
    """Adds their Σs to the small tables' `log_mass`, unless that is too costly.

    A sweep sums the Σs that cut any of a subset's axes. Inclusion and exclusion leaves those that
    cut them all, with an error that is small beside the whole.
    """
    stats, signs = enumeration.stats, collections.Counter[tuple[int, ...]]()
    for subset in (subset for family in enumeration.plan.long for subset in family.subsets()):
        for size in range(len(subset) + 1):
            signs.update(
                dict.fromkeys(itertools.combinations(subset, size), (-1) ** (len(subset) - size))
            )
    subsets = [subset for subset, sign in signs.items() if sign]
    grids = (
        type(stats.grid)(tuple(stats.grid.axes[a] for a in subset)) for subset in subsets if subset
    )
    if sum(sweep.work(grid) + len(stats.cells) for grid in grids) > _MOST_SWEPT:
        return None
    logs = [log_mass]
    for marginal in map(stats.marginal, subsets):
        if marginal.grid.axes and not swept.can_sweep(marginal):
            return None
        scoring = enumeration.scoring.within(stats.grid.size / marginal.grid.size)
        logs.append(swept.log_evidence(marginal, scoring))
    return float(logsumexp(logs, b=[1, *map(signs.get, subsets)]))


def with_surcharge(enumerations: Sequence[Enumeration], objective: Objective) -> float | None:
    """The log evidence under a prior on the total of pools, from each profile's mass by its own."""
    assert objective.surcharge is not None
    if (
        any(e.plan.long for e in enumerations)
        or sum(e.stats.sigmas for e in enumerations) > _MOST_ON_HOST
    ):
        return None
    pools, masses = np.zeros(1, int), np.zeros(1)
    for enumeration in enumerations:
        each = (
            _by_pools(family.pools(table)[real], -objective.eta * scores[real])
            for family, table, scores in enumeration.every_table()
            for real in [np.isfinite(scores)]
        )
        own, mass = _by_pools(*map(np.concatenate, zip(*each)))
        pools, masses = _by_pools(
            np.add.outer(pools, own).ravel(), np.add.outer(masses, mass).ravel()
        )
        allowed = np.isfinite(objective.surcharge(pools))
        pools, masses = pools[allowed], masses[allowed]
    return float(logsumexp(masses - objective.eta * objective.surcharge(pools)))


def _by_pools(pools: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    highest = np.full(pools.max() + 1, -math.inf)
    np.maximum.at(highest, pools, logs)
    sums = np.bincount(pools, np.exp(logs - highest[pools]))
    found = np.flatnonzero(sums)
    return found, highest[found] + np.log(sums[found])
