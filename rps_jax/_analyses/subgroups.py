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
    sample = problem.evidence.averaging(problem.pairs[0]) if problem.effect else problem.sample
    fitted = means(members, design.cells)
    weight = sample.moments.weight * ~np.isnan(fitted)
    for m in features:
        feature, level = design.features[m], design.cells[:, m].astype(np.intp)
        count = len(feature)
        about, sums = sample.about_groups(level, count), sample.pooling(level, count)
        estimate = about.estimate(sums)
        known = np.flatnonzero(~np.isnan(estimate.value))
        totals = (
            np.bincount(level, each, count) for each in (weight * np.nan_to_num(fitted), weight)
        )
        columns = {
            "feature": [feature.name] * count,
            "level": pd.Series(feature.levels, dtype=object),
            "rows": np.bincount(level, sample.moments.informing, count).astype(int),
            **estimate.columns(interval),
            "p": about.test_alike(sums[known]) if len(known) <= _MOST_TESTED else np.nan,
            "p_adjusted": adjusted[feature.name],
            "pooled": ratio(*totals),
        }
        parts.append(pd.DataFrame(columns))
    frame = pd.concat(parts, ignore_index=True)
    frame.attrs = {"interval": interval, "subject": problem.subject}
    return frame
