"""A partition's pools, estimated on rows that had no part in choosing it."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._estimands.choose import weigh
from rps_jax._inference.sample import Sample
from rps_jax._read.source import read_table
from rps_jax._results.by_arm import by_arm
from rps_jax._results.problem import Fresh, Problem
from rps_jax._study.rows import Rows, prepare
from rps_jax._study.treatment import Pair

_MOST_TESTED = 2000  # pools, whose covariance is held whole


@dataclasses.dataclass(frozen=True)
class Confirmation:
    """The result of `confirm`. Its intervals are 95% confidence intervals."""

    pools: pd.DataFrame  # the fresh `rows`, `estimate`, `se`, `lower` and `upper`, and the `first`
    p: float  # that the pools are all alike; NaN for one pool
    gain: float  # of the policy, for each row, over the one arm that was best overall
    gain_se: float
    n: int
    left_out: dict[str, int]

    def __repr__(self) -> str:
        gain = f", gain={self.gain:.4g}, gain_se={self.gain_se:.2g}" * math.isfinite(self.gain)
        return f"Confirmation(n={self.n:,}, p={self.p:.2g}{gain})\n{self.pools!r}"


def confirm(
    problem: Problem,
    table: Callable[[dict[str, Any], dict[str, Any]], pd.DataFrame],
    firsts: Sequence[np.ndarray],
    labels: Callable[[np.ndarray], np.ndarray],
    effects: np.ndarray,
    rows: Any,
    cost: Any,
    lowest: bool,
) -> Confirmation:
    """Of a partition with this `table`, these `firsts` estimates by arm, and `labels` of cells."""
    fresh, shown, chances = _fresh(problem, rows), [], []
    pool, count = labels(fresh.cells), len(effects)
    fresh = fresh._replace(evidence=fresh.evidence.about(pool))
    for pair, first in zip(problem.pairs, firsts):
        sample = _sample(problem, fresh, pair)
        moments, columns = sample.moments, fresh.evidence.measure.of_groups(sample, pool, count)
        sizes = np.bincount(pool + 1, moments.informing, count + 1)[1:].astype(int)
        usual = {name: columns.pop(name) for name in ("estimate", "se", "lower", "upper")}
        if problem.measure.is_ratio:
            columns = {"first_ratio": np.exp(first)} | columns
        shown.append(table({"rows": sizes, "first": first, **usual}, columns))
        known = np.flatnonzero(~np.isnan(usual["estimate"]))
        known = known[np.argsort(usual["se"][known], kind="stable")][:_MOST_TESTED]
        sums = sample.pooling(pool, count)[known]
        chances.append(sample.about_groups(pool, count).test_alike(sums))
    p = min(1, len(chances) * np.fmin.reduce(chances)) if np.isfinite(chances).any() else math.nan
    gain, error = _gain(problem, fresh, labels, effects, cost, lowest)
    missed = int(moments.rows[pool < 0].sum())
    left_out = fresh.left_out | (
        {"a profile that the set has no data for": missed} if missed else {}
    )
    return Confirmation(
        by_arm(problem, shown, keep_index=True), float(p), gain, error, moments.n - missed, left_out
    )


def net(problem: Problem, effects: np.ndarray, cost: Any, lowest: bool) -> np.ndarray:
    """[X, D] -> [X, 1 + D] what each arm is worth over the baseline, which comes first."""
    return np.pad((-1 if lowest else 1) * effects, [(0, 0), (1, 0)]) - costs(problem, cost)


def costs(problem: Problem, cost: Any) -> np.ndarray:
    """[1 + D] over the baseline's."""
    treatment = problem.treatment
    if treatment is None or not treatment.arms:
        raise ValueError(
            "A policy chooses among arms, so it needs effect_of= with two or more of them, not a "
            "dose. A set that was saved in format 1 or 2 must be fitted again."
        )
    arms = [problem.pairs[0][1], *(arm for arm, _ in problem.pairs)]
    if not isinstance(cost, Mapping):
        each = checks.number("cost", cost) * (np.arange(len(treatment.arms)) > 0)
    else:
        each = np.zeros(len(treatment.arms))
        for arm, value in cost.items():
            each[treatment.place(arm, "cost")] = checks.number("cost", value)
    if each.any() and problem.measure.is_ratio:
        raise ValueError(
            f"cost= is in the outcome's units, which a {problem.measure.noun} lacks. To weigh a "
            "cost, fit a difference: measure='difference', or for times 'rmst'."
        )
    return each[arms] - each[arms[0]]


def of_rows(problem: Problem, rows: Rows) -> Fresh:
    assert problem.request is not None
    return Fresh(rows.design.cells, weigh(rows, problem.request, problem.adjusting), rows.left_out)


def _fresh(problem: Problem, rows: Any) -> Fresh:
    if problem.family is None:
        raise ValueError(
            f"confirm() needs standard errors, which {problem.likelihood.name} in model= does not "
            "define. Use labels(rows) to estimate the pools yourself."
        )
    if problem.request is None:
        raise ValueError(
            "This set was saved in format 1 or 2, which confirm() cannot use. Fit it again."
        )
    if rows is not None:
        table = read_table(rows, problem.request.wanted, problem.design.dialect, "rows")
        return of_rows(
            problem, *prepare(table, problem.request, like=(problem.design, problem.treatment))
        )
    if problem.held_out is None:
        raise ValueError("confirm() needs other rows. Pass them, or fit with holdout=0.3.")
    return problem.held_out


def _sample(problem: Problem, fresh: Fresh, pair: Pair) -> Sample:
    sample, family = fresh.evidence.sample(pair), problem.family
    if family is None or family.has_variance:
        return sample
    variances = family.unit_variances(sample.moments) / family.likelihood.design_effect
    return sample.with_known(variances * fresh.evidence.dispersion.inflation)


def _gain(
    problem: Problem,
    fresh: Fresh,
    labels: Callable[[np.ndarray], np.ndarray],
    effects: np.ndarray,
    cost: Any,
    lowest: bool,
) -> tuple[float, float]:
    if problem.treatment is None or not problem.treatment.arms:
        return math.nan, math.nan
    worth = net(problem, effects, cost, lowest)
    arms = [problem.pairs[0][1], *(arm for arm, _ in problem.pairs)]
    pool = labels(fresh.cells)
    sizes = np.bincount(labels(problem.design.cells), problem.moments.mass, len(effects))
    chosen = np.nan_to_num(worth, nan=-np.inf).argmax(1)
    overall = int((sizes @ np.nan_to_num(worth)).argmax())
    moments, given = fresh.evidence.first.moments, np.append(chosen, -1)[pool]
    gain = squares = variance = 0.0
    for place in set(given.tolist()) - {overall, -1}:
        # Every row counts alike, however much its treatment varies.
        averaging = fresh.evidence.averaging((arms[place], arms[overall]))
        [effect], [se], _ = averaging.of_groups(np.where(given == place, 0, -1), 1)
        share = moments.mass[given == place].sum() / moments.mass[given >= 0].sum()
        each = (-1 if lowest else 1) * effect - np.subtract(*costs(problem, cost)[[place, overall]])
        gain, squares = gain + share * each, squares + share * each**2
        variance += (share * se) ** 2
    # The shares of the rows that get each arm are estimates too.
    return float(gain), math.sqrt(variance + max(squares - gain**2, 0) / moments.n)
