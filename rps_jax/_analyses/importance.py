"""Which features matter: the chance that each is cut, and tests that do not lean on the prior."""

import collections
import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from rps_jax._base.arrays import ratio
from rps_jax._inference.resampling import Split, Splits
from rps_jax._inference.sample import Sample
from rps_jax._results.partition import Partition
from rps_jax._results.problem import Problem
from rps_jax._study.design import Design

_MOST_POOLS = 500  # of a partition whose cuts are tested jointly


class Tested(NamedTuple):
    p: np.ndarray  # [M] NaN for a feature with no split
    splits: list[Split]
    direct: np.ndarray  # [M] across each feature's strongest split
    direct_se: np.ndarray


def why_untested(problem: Problem) -> str | None:
    if problem.family is None:
        return "your own model defines no noise to test against"
    return (
        "this set was saved in format 1 or 2, so fit it again"
        if problem.sample.sandwich.squares is None
        else None
    )


def tested(problem: Problem) -> Tested:
    design = problem.design
    sample = problem.sample
    factors = problem.evidence.dispersion.collinearity
    if why_untested(problem):
        none = np.full(len(design.shape), np.nan)
        return Tested(none, [Split(np.nan, 0, np.zeros(n, bool)) for n in design.shape], none, none)
    effects = problem.treatment.effects if problem.treatment else 0
    resampled = Splits(design, problem.scored.sample, (problem.adjusting.seed, 0), effects)
    splits, home = resampled.strongest(), design.profile_of(design.cells)
    direct, errors, statistics = np.full((3, len(splits)), np.nan)
    for m, (statistic, profile, side) in enumerate(splits):
        if np.isnan(statistic):
            continue
        group = np.where(home == profile, side[design.cells[:, m]], -1)
        sides, about = sample.pooling(group, 2), sample.about_groups(group, 2)
        across = sides[[1]] - sides[[0]]
        [direct[m]], [errors[m]] = sample.estimates(across), about.errors(across)
        statistics[m] = statistic
        # The covariates' coefficients are estimates too.
        if factors is not None:
            errors[m] *= np.sqrt(factors[m])
            statistics[m] /= np.sqrt(factors[m])
        elif sample.sandwich.coefficients is not None and errors[m]:
            alone = Sample(sample.moments, dataclasses.replace(about.sandwich, coefficients=None))
            statistics[m] *= min(1, alone.errors(across)[0] / errors[m])
    return Tested(resampled.p_values(statistics), splits, direct, errors)


def table(design: Design, chances: np.ndarray, found: Tested) -> pd.DataFrame:
    """Most important first. The index has the features' places."""

    def words(m: int, split: Split) -> str | None:
        (statistic, home, side), feature = split, design.features[m]
        if not np.isfinite(statistic):
            return None
        profile = design.profiles[home]
        levels = profile.first[m] + np.arange(profile.lengths[m])
        within = f" (in {profile.name})" * (len(design.profiles) > 1)
        return (
            f"{feature.span(levels[side[levels]])} vs {feature.span(levels[~side[levels]])}{within}"
        )

    columns = {
        "feature": [feature.name for feature in design.features],
        "probability": chances.clip(0),
        "p": found.p,
        "split": [words(m, split) for m, split in enumerate(found.splits)],
        "direct": found.direct,
        "direct_se": found.direct_se,
    }
    strength = np.nan_to_num([split.statistic for split in found.splits])
    return pd.DataFrame(columns).iloc[np.lexsort([-strength, -chances.clip(0).round(9)])]


def within_best(best: Partition, m: int) -> float:
    """The p-value that a feature's cuts matter within the other pieces of the best partition.

    It has Bonferroni's adjustment for all the partitions with as many pools.
    """
    problem, parts = best._problem, best._parts
    if best.n_pools > _MOST_POOLS:
        return np.nan
    moments, sample = problem.moments, problem.sample
    others = np.delete(np.column_stack([parts.first, parts.profile]), m, axis=1)
    sums = sample.pooling(best._occupied, best.n_pools)
    estimates, steps = sample.estimates(sums), []
    line = np.unique(others, axis=0, return_inverse=True)[1]
    for pools in (parts.pool[line == each] for each in range(line.max() + 1)):
        known = np.eye(best.n_pools)[pools[~np.isnan(estimates[pools])]]
        steps += list(known[1:] - known[:1])
    if not steps:
        return np.nan
    covariance = sample.covariance(sums)
    contrasts = np.array(steps)
    # Under skew a small pool can look far too precise, so none is trusted beyond the common
    # variance.
    common = sums.power(2) @ np.nan_to_num(ratio(sample.sandwich.common, moments.weight**2))
    covariance += np.diag((common - covariance.diagonal()).clip(0))
    p = sample.test(contrasts @ np.nan_to_num(estimates), contrasts @ covariance @ contrasts.T)
    return float(np.minimum(1, p * min(_as_large(best), 10**300)))


def _as_large(best: Partition) -> int:
    """How many ways there are to give each profile as many pools as it has."""
    total, cap = 1, best._problem.prior.max_features or len(best._design.shape)
    for index, profile in enumerate(best._design.profiles):
        wanted = int(profile.grid.pools(best._cuts[index][None])[0])
        ways = collections.Counter({(1, 0): 1})  # by pools, and features cut
        for axis in profile.grid.axes:
            grown = collections.Counter[tuple[int, int]]()
            for (pools, cut), count in ways.items():
                for pieces, tilings in axis.tiling_counts.items():
                    if wanted % (pools * pieces) == 0 and cut + (pieces > 1) <= cap:
                        grown[pools * pieces, cut + (pieces > 1)] += count * tilings
            ways = grown
        total *= sum(count for (pools, _), count in ways.items() if pools == wanted)
    return total
