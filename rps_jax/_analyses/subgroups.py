"""The table that journals ask of a trial: the effect at each level of each feature."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._analyses.cells import means
from rps_jax._base.arrays import ratio
from rps_jax._results.members import Members

_MOST_TESTED = 500  # levels, whose covariance is held whole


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
