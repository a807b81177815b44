"""What a summary opens with: the overall effect, and whether anything differs."""

from collections.abc import Iterator

import numpy as np

from rps_jax._base.words import listed, percent, rounded
from rps_jax._findings.findings import Findings
from rps_jax._show.sentences import chance, confident
from rps_jax._study.feature import level_name


def effects(findings: Findings) -> Iterator[str]:
    for arm in findings.arms:
        if arm.overall is None or arm.overall.informing == 0:
            continue
        (estimate, informing, overlapping), subject = arm.overall, arm.problem.subject
        if overlapping:
            yield (
                f"Where the arms overlap, {subject} is {confident(overlapping)}. Over all rows it "
                f"is {rounded(estimate.value, 4 * estimate.se, signed=True)} by extrapolation, "
                "which should not be trusted."
            )
        else:
            rows = "all rows" if informing is None else f"the {informing:,} rows that inform it"
            yield f"Over {rows}, {subject} is {confident(estimate)}."


def untreated(findings: Findings) -> Iterator[str]:
    problem, overall = findings.problem, findings.arms[0].overall
    means = findings.untreated(np.zeros(len(problem.design.cells), int), 1)
    if means is not None and problem.treatment and overall:
        yield (
            f"The untreated mean of {problem.outcome}, at the baseline {problem.treatment.name} = "
            f"{level_name(problem.arms[-1])}, is {rounded(means[0], 4 * overall.estimate.se)}."
        )


def gradual(findings: Findings) -> Iterator[str]:
    if findings.gradual:
        names, probability = list(map(str, findings.gradual.features)), findings.gradual.probability
        how = "acts gradually" if len(names) == 1 else "act one by one"
        yield (
            f"An additive account, in which {listed(names, 8)} {how}, fits better than the "
            f"partitions: it has {percent(min(probability, 0.9999))} of the posterior. Read the "
            "pools as a rough summary, see additive(), and predict with blend=True."
        )


def test(findings: Findings) -> Iterator[str]:
    problem, adjusted = findings.problem, "adjusted for every split of every feature"
    subject = "The effect" if problem.effect else str(problem.outcome)
    if findings.differing:
        names = [f"{name} ({chance(p)})" for name, p in findings.differing.items()]
        yield f"{subject} differs by {listed(names, 5)}, {adjusted}."
    elif findings.p:
        yield (
            "No single feature shows a difference in "
            f"{subject.lower() if problem.effect else subject} "
            f"({chance(min(findings.p.values()))}, {adjusted})."
        )
