"""The readings that need several arms together. Every other analysis sees one effect."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._analyses import importance
from rps_jax._analyses.cells import by_row
from rps_jax._analyses.intervals import moments
from rps_jax._analyses.quantity import Quantity
from rps_jax._analyses.spread import Spread
from rps_jax._base.arrays import ratio
from rps_jax._results.by_arm import names
from rps_jax._results.candidates import chunks
from rps_jax._results.confirmation import net
from rps_jax._results.members import Choices, Members, distinct, pick
from rps_jax._results.partition import Partition
from rps_jax._results.problem import Problem

_DRAWS = 2**13


def ranked_features(
    problem: Problem, chances: np.ndarray, each: Sequence[importance.Tested]
) -> pd.DataFrame:
    """Each feature shows its strongest arm, and pays for the choice among them."""
    statistics = np.nan_to_num([[split.statistic for split in found.splits] for found in each])
    arm, feature = statistics.argmax(0), np.arange(len(chances))
    strongest = importance.Tested(
        np.minimum(1, len(each) * np.fmin.reduce([found.p for found in each])),
        [each[at].splits[m] for m, at in enumerate(arm)],
        np.array([found.direct for found in each])[arm, feature],
        np.array([found.direct_se for found in each])[arm, feature],
    )
    table = importance.table(problem.design, chances, strongest)
    if problem.pair is None:
        arms = names(problem)
        table.insert(3, arms.name, arms[arm[table.index]].tolist(), allow_duplicates=True)
    return table.reset_index(drop=True)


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


def sample(
    members: Members, quantity: Quantity, draws: int, seed: int | np.random.Generator | None
) -> np.ndarray:
    """[arms, draws, rows] A draw takes all its arms from one member."""
    problem = members.problem
    if problem.family is None:
        raise ValueError(
            f"sample() needs a posterior for each pool, which {problem.likelihood.name} in "
            "model= does not define. Use predict(rows, each=True) with weights for the spread "
            "over members."
        )
    random, arms = np.random.default_rng(seed), len(problem.pairs)
    chosen = random.choice(len(members), draws, p=members.weights)
    spreads: dict[Any, Spread] = {}  # each arm against the baseline, and against each earlier arm
    for one, other in zip(*np.tril_indices(arms)):
        pair = problem.pairs[one] if one == other else (int(one) + 1, int(other) + 1)
        view, asked = quantity.on_marginal(members.comparing(pair) if arms > 1 else members)
        spreads[one, other] = Spread(view)
    cells, every, parts = asked.cells[:, 0], np.arange(len(asked.row)), []
    for some in chunks(draws, len(every) * arms**2 // 8):
        choices = pick(members.choices, chosen[some])
        values = np.array([spreads[arm, arm].draw(choices, cells, random) for arm in range(arms)])
        values = _correlated(values, spreads, choices, cells) if arms > 1 else values
        parts.append([by_row(each, asked, every) for each in values])
    return np.concatenate(parts, axis=1)


def _correlated(
    values: np.ndarray, spreads: dict[Any, Spread], choices: Choices, cells: np.ndarray
) -> np.ndarray:
    """[D, U, Q] independent draws, mixed so that the arms share their baseline's noise."""
    members, place = distinct(choices)
    ones, arms = np.ones((place.max() + 1, len(cells))), range(len(values))
    moments = {
        key: spread.moments(members, cells, ones, np.arange(len(cells)))
        for key, spread in spreads.items()
    }
    mean, variance = np.stack([moments[arm, arm] for arm in arms], axis=-1)  # [U, Q, D]
    covariance = (variance[..., None] + variance[..., None, :]) / 2
    for one, other in spreads:
        if one != other:
            covariance[..., [one, other], [other, one]] -= moments[one, other][1][..., None] / 2
    sd = np.sqrt(variance)
    roots, vectors = np.linalg.eigh(
        np.nan_to_num(ratio(covariance, sd[..., None] * sd[..., None, :]))
    )
    mixing = vectors * np.sqrt(roots.clip(0))[..., None, :] @ vectors.swapaxes(-1, -2)
    standard = np.nan_to_num(ratio(np.moveaxis(values, 0, -1) - mean[place], sd[place]))
    mixed = mean[place] + sd[place] * np.einsum("uqab,uqb->uqa", mixing[place], standard)
    return np.where(np.isnan(values), np.nan, np.moveaxis(mixed, -1, 0))
