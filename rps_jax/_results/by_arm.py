"""Putting the results for several arms together."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rps_jax._results.pool_table import PoolTable
from rps_jax._results.problem import Problem


def names(problem: Problem) -> pd.Index:
    """Of the arms that are compared with the baseline."""
    assert problem.treatment is not None
    treatment = problem.treatment
    return pd.Index([treatment.arms[arm] for arm, _ in problem.pairs], name=treatment.name)


def by_arm(
    problem: Problem, frames: Sequence[pd.DataFrame], *, keep_index: bool = False
) -> pd.DataFrame:
    """One table, whose first column has the treatment's name. A single effect needs none."""
    if problem.pair is not None:
        return frames[0]
    whole, arms = pd.concat(frames, ignore_index=not keep_index), names(problem)
    whole.insert(0, arms.name, arms.repeat(list(map(len, frames))), allow_duplicates=True)
    whole.columns.name = frames[0].columns.name
    whole.attrs = frames[0].attrs | {"subject": problem.subject}
    return PoolTable.of(whole, frames[0]._features) if isinstance(frames[0], PoolTable) else whole


def side_by_side(
    problem: Problem, results: Sequence[np.ndarray | pd.DataFrame]
) -> pd.DataFrame | np.ndarray:
    """A column for each arm, or a group of columns, or else a last axis."""
    if isinstance(results[0], pd.DataFrame):
        return pd.concat(results, axis=1, keys=names(problem))
    stacked = np.stack(results, axis=-1)
    return pd.DataFrame(stacked, columns=names(problem)) if stacked.ndim == 2 else stacked
