"""What a summary opens with: the overall effect, and whether anything differs."""

from collections.abc import Iterator

import numpy as np

from rps_jax._analyses import additive
from rps_jax._analyses.inference import Inference
from rps_jax._base.arrays import ratio
from rps_jax._base.words import listed, percent, rounded
from rps_jax._design.average import MANY
from rps_jax._design.feature import level_name
from rps_jax._results.problem import Problem
from rps_jax._show.sentences import chance, confident

LEVEL = 0.05


def effects(rps: Inference) -> Iterator[str]:
    problem = rps._problem
    if not problem.effect:
        return
    outcomes, is_adjusted = problem.outcomes, bool(problem.averages)
    poor = is_adjusted and outcomes is not None and outcomes.extreme > MANY * rps.n
    for arm in rps._arms:
        [every], subject = arm.average_effect().itertuples(), arm._problem.subject
        informing = int(arm._problem.moments.informing.sum())
        if poor:
            [overlap] = arm.average_effect("overlap").itertuples()
            yield (
                f"Where the arms overlap, {subject} is {confident(overlap)}. Over all rows it is "
                f"{rounded(every.estimate, 4 * every.se, signed=True)} by extrapolation, which "
                "should not be trusted."
            )
        elif is_adjusted or informing == rps.n:
            yield f"Over all rows, {subject} is {confident(every)}."
        elif informing:
            yield f"Over the {informing:,} rows that inform it, {subject} is {confident(every)}."
    if poor and outcomes is not None:
        yield (
            f"The arms overlap poorly: {outcomes.extreme:,} of {rps.n:,} rows have a propensity "
            "near 0 or 1, and so no like rows in another arm."
        )
    if outcomes is not None and problem.treatment is not None:
        [mean] = untreated(problem, np.zeros(len(problem.design.cells), int), 1)
        baseline = level_name(problem.arms[-1])
        yield (
            f"The untreated mean of {problem.outcome}, at the baseline {problem.treatment.name} = "
            f"{baseline}, is {rounded(mean, 4 * every.se)}."
        )


def untreated(problem: Problem, group: np.ndarray, count: int) -> np.ndarray:
    """[count] the baseline arm's mean outcome in each `group` [K] of cells."""
    assert problem.outcomes is not None
    sums = (problem.outcomes.total, problem.outcomes.mass)
    return ratio(*(np.bincount(group, each[:, problem.pairs[0][1]], count) for each in sums))


def rival(rps: Inference) -> Iterator[str]:
    if additive.why_none(rps._problem) or (found := rps.additive()).probability <= 0.5:
        return
    names = list(dict.fromkeys(map(str, found.table.iloc[:, -4])))
    yield (
        f"An additive account, in which {listed(names, 8)} act{'s' * (len(names) == 1)} "
        f"{'gradually' if len(names) == 1 else 'one by one'}, fits better than the partitions: it "
        "has "
        f"{percent(min(found.probability, 0.9999))} of the posterior. Read the pools as a rough "
        "summary, see additive(), and predict with blend=True."
    )


def test(rps: Inference) -> Iterator[str]:
    table, problem = rps._importance, rps._problem
    if table["p"].isna().all():
        return
    subject, p = "The effect" if problem.effect else str(problem.outcome), table["p"].min()
    searched = f"{chance(p)}, adjusted for every split of every feature"
    if p < LEVEL:
        names = list(map(str, table["feature"][table["p"] < LEVEL]))
        yield f"{subject} differs by {listed(names, 8)} ({searched})."
    else:
        yield (
            "No single feature shows a difference in "
            f"{subject.lower() if problem.effect else subject} ({searched})."
        )
