"""A treatment's average effect, and whom to give which arm."""

from typing import Any

import numpy as np
import pandas as pd

from rps_jax._analyses.intervals import moments
from rps_jax._analyses.quantity import Quantity
from rps_jax._base import checks
from rps_jax._inference.average import TARGETS
from rps_jax._results.confirmation import net
from rps_jax._results.members import Members
from rps_jax._results.partition import Partition
from rps_jax._results.problem import Problem

_DRAWS = 2**13


def average(problem: Problem, target: str, interval: float = 0.95) -> pd.DataFrame:
    """For one pair of arms."""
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


def in_pools(
    members: Members, best: Partition, pair: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """[pools] the posterior mean and variance of one effect in each of the best partition's."""
    view, found = members.comparing(pair), np.full((2, best.n_pools), np.nan)
    found[:, np.unique(best._occupied)] = moments(
        view, Quantity.of_groups(view.problem, best._occupied)
    )
    return found[0], found[1]


def policy(members: Members, best: Partition, cost: Any, lowest: bool) -> pd.DataFrame:
    problem = members.problem
    net(problem, np.zeros((0, len(problem.pairs))), cost, lowest)  # for its errors, before the work
    assert problem.treatment is not None
    arms = [problem.pairs[0][1], *(arm for arm, _ in problem.pairs)]
    means, variances = np.array(
        [in_pools(members, best, pair) for pair in problem.pairs]
    ).transpose(1, 2, 0)
    worth = np.nan_to_num(net(problem, means, cost, lowest), nan=-np.inf)
    # The variances of the differences between arms give their covariances.
    covariance = np.nan_to_num(variances[:, :, None] + variances[:, None]) / 2
    for one, other in zip(*np.triu_indices(len(arms) - 1, 1)):
        apart = np.nan_to_num(in_pools(members, best, (arms[1 + other], arms[1 + one]))[1]) / 2
        covariance[:, [one, other], [other, one]] -= apart[:, None]
    values, vectors = np.linalg.eigh(covariance)
    noise = np.random.default_rng(problem.adjusting.seed).normal(size=(len(arms) - 1, _DRAWS // 2))
    chosen, chances = worth.argmax(1), []
    for own, root, place in zip(worth, vectors * np.sqrt(values.clip(0))[:, None], chosen):
        drawn = own[:, None] + np.pad(root @ np.hstack([noise, -noise]), [(1, 0), (0, 0)])
        chances.append(np.mean(drawn.argmax(0) == place))
    unknown = np.isnan(means).all(1)
    results = {
        "rows": np.bincount(best._occupied, problem.moments.rows, best.n_pools).astype(int),
        "arm": [problem.treatment.arms[arms[place]] for place in chosen],
        "probability": np.where(unknown, np.nan, chances),
        "gain": np.where(unknown, np.nan, worth.max(1)),
    }
    ratios = np.exp((-1 if lowest else 1) * worth.max(1)) if problem.measure.is_ratio else None
    return best._table(results, {} if ratios is None else {"ratio": ratios})
