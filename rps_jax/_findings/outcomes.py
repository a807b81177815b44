"""What several outcomes' sets have found, side by side."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._analyses.inference import Inference
from rps_jax._study.feature import level_name


def table(results: Mapping[Hashable, Inference | str]) -> pd.DataFrame:
    """An outcome that failed has the reason in place of a set, and in the column `error`."""
    rows = [
        {"outcome": outcome} | ({"error": each} if isinstance(each, str) else _row(each))
        for outcome, each in results.items()
    ]
    frame = pd.DataFrame(rows)
    order = [*max(rows, key=len), *["error"] * ("error" in frame)]
    return frame.assign(p_adjusted=holm(frame["p"].to_numpy(float)))[order]


def holm(p: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjustment, over the p-values that are not NaN."""
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted


def _row(rps: Inference) -> dict[str, Any]:
    row: dict[str, Any] = {"n": rps.n, "size": len(rps), "n_pools": np.nan, "cut": []}
    row |= {"p": np.nan, "p_adjusted": np.nan}
    if len(rps):
        best, features = rps.map, enumerate(rps._design.features)
        cut = [f.name for m, f in features if any(tilings[m].any() for tilings in best._tilings)]
        row |= {"n_pools": best.n_pools, "cut": cut, "p": rps._importance["p"].min()}
    for problem in (arm._problem for arm in rps._arms if rps._problem.effect):
        figures = problem.measure.overall(problem.evidence.average(problem.pairs[0], "all"), 0.95)
        suffix = "" if rps._problem.pair else f" {level_name(problem.arms[0])}"
        row |= {name + suffix: value for name, value in figures.items()}
    return row
