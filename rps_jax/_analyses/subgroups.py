"""The tables that journals ask of a trial: the effect overall, and at each level of a feature."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._analyses.cells import means
from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._inference.average import TARGETS
from rps_jax._results.members import Members
from rps_jax._results.problem import Problem

_MOST_TESTED = 500  # levels, whose covariance is held whole


def average(problem: Problem, target: str, interval: float = 0.95) -> pd.DataFrame:
    if not problem.effect:
        raise ValueError("average_effect() needs a treatment. Name one in effect_of=.")
    if target not in TARGETS:
        raise ValueError(f"target= must be one of {checks.listing(TARGETS)}, not {target!r}.")
    pair, evidence = problem.pairs[0], problem.evidence
    if target == "treated" and all(kind != target for _, kind in evidence.averages):
        raise ValueError(
            "target='treated' needs a treatment with arms, not a dose. A set that was saved in "
            "format 1 or 2 must be fitted again."
        )
    columns = problem.measure.overall(evidence.average(pair, target), interval)
    return pd.DataFrame(columns, index=pd.RangeIndex(1))


def table(
    members: Members, features: Sequence[int], adjusted: Mapping[Any, float], interval: float
) -> pd.DataFrame:
    """For one effect, or for the mean. `adjusted` has each feature's p from `importance`."""
    problem, design, parts = members.problem, members.problem.design, []
    pair, fitted = problem.pairs[0], means(members, design.cells)
    by_cell = problem.evidence.averaging(pair) if problem.effect else problem.sample
    weight = by_cell.moments.weight * ~np.isnan(fitted)
    for m in features:
        feature, level = design.features[m], design.cells[:, m].astype(np.intp)
        count, own = len(feature), problem.evidence.levels(pair, m)
        sample, group = (by_cell, level) if own is None else (own, np.unique(level))
        direct = problem.measure.of_groups(sample, group, count, interval)
        # Estimates that are not sums of the cells' own are tested by the search's scores.
        tested = problem.scored.sample if problem.searched and own is None else sample
        about, sums = tested.about_groups(group, count), tested.pooling(group, count)
        known = np.flatnonzero(~np.isnan(direct["estimate"] + tested.estimates(sums)))
        total = np.bincount(level, weight * np.nan_to_num(fitted), count)
        columns = {
            "feature": [feature.name] * count,
            "level": pd.Series(feature.levels, dtype=object),
            "rows": np.bincount(group, sample.moments.informing, count).astype(int),
            **direct,
            "p": about.test_alike(sums[known]) if len(known) <= _MOST_TESTED else np.nan,
            "p_adjusted": adjusted[feature.name],
            "pooled": ratio(total, np.bincount(level, weight, count)),
        }
        parts.append(pd.DataFrame(columns))
    frame = pd.concat(parts, ignore_index=True)
    frame.attrs = {"interval": interval, "subject": problem.subject}
    return frame
