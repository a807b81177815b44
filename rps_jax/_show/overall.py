"""What a summary opens with: the overall effect, and whether anything differs."""

from collections.abc import Iterator

import numpy as np

from rps_jax._base.words import figure, listed, percent, rounded
from rps_jax._findings.figures import Figures, chance
from rps_jax._findings.findings import Findings
from rps_jax._study.feature import level_name

_NAMED = 6  # features in the title


def title(findings: Findings) -> str:
    names = [str(feature.name) for feature in findings.design.features]
    features = listed(names) if len(names) <= _NAMED else f"{len(names)} features"
    kind = "Rashomon" if findings.rps.complete else "Partial Rashomon"
    return f"{kind} set of {findings.problem.subject} by {features}"


def effects(findings: Findings) -> Iterator[str]:
    """Several arms share a sentence, unless each needs words of its own."""
    figures = Figures(findings.problem.measure)
    known = [(arm, arm.overall) for arm in findings.arms if arm.overall]
    known = [(arm, overall) for arm, overall in known if overall.informing != 0]
    if len(known) > 1 and not any(overall.overlapping for _, overall in known):
        each = [
            f"{figures.confident(overall.figures, '')} for {level_name(arm.problem.arms[0])}"
            for arm, overall in known
        ]
        rows = "the rows that inform it" if any(o.informing for _, o in known) else "all rows"
        yield (
            f"Over {rows}, {findings.problem.subject} is {listed(each)}, with 95% confidence "
            "intervals."
        )
        return
    for arm, (estimate, informing, overlapping) in known:
        subject = arm.problem.subject
        if overlapping:
            yield (
                f"Where the arms overlap, {subject} is {figures.confident(overlapping)}. Over all "
                f"rows it is {rounded(estimate['estimate'], 4 * estimate['se'], signed=True)} by "
                "extrapolation, which should not be trusted."
            )
            continue
        rows = "all rows" if informing is None else f"the {informing:,} rows that inform it"
        stage = ""
        if "F" in estimate:
            stage = (
                f" The first stage is {estimate['first_stage']:.3g} (F = "
                f"{figure(round(estimate['F'], 1))})."
            )
        yield f"Over {rows}, {subject} is {figures.confident(estimate)}.{stage}"


def mean(findings: Findings) -> Iterator[str]:
    if findings.mean:
        words = Figures(findings.problem.measure).confident(findings.mean).removeprefix("+")
        given = findings.problem.request.single if findings.problem.request else {}
        noun = "rate" if given.keys() & {"trials", "exposure"} else "mean"
        yield f"Over all rows, the {noun} of {findings.problem.subject} is {words}."


def untreated(findings: Findings) -> Iterator[str]:
    problem, overall = findings.problem, findings.arms[0].overall
    means = findings.untreated(np.zeros(len(problem.design.cells), int), 1)
    if means is not None and problem.treatment and overall:
        width = 4 * overall.figures["se"] * (means[0] if problem.measure.is_ratio else 1)
        yield (
            f"The untreated mean of {problem.measure.response(problem.outcome)}, at the baseline "
            f"{problem.treatment.name} = {level_name(problem.arms[-1])}, is "
            f"{rounded(means[0], width)}."
        )


def assumption(findings: Findings) -> Iterator[str]:
    if words := findings.problem.measure.assumption:
        yield words


def gradual(findings: Findings, *, is_brief: bool = False) -> Iterator[str]:
    if not findings.gradual:
        return
    names, probability = list(map(str, findings.gradual.features)), findings.gradual.probability
    how = "acts gradually" if len(names) == 1 else "act one by one"
    account = f"An additive account, in which {listed(names, 3 if is_brief else 8)} {how},"
    if is_brief:
        yield f"{account} fits better, so the pools are only a rough summary: see additive()."
    else:
        yield (
            f"{account} fits better than the partitions: it has "
            f"{percent(min(probability, 0.9999))} of the posterior. Read the pools as a rough "
            "summary, see additive(), and predict with blend=True."
        )


def test(findings: Findings) -> Iterator[str]:
    problem, adjusted = findings.problem, "adjusted for every split of every feature"
    subject = f"The {problem.measure.noun}" if problem.effect else problem.subject
    if findings.differing:
        names = [f"{name} ({chance(p)})" for name, p in findings.differing.items()]
        yield f"{subject} differs by {listed(names, 5)}, {adjusted}."
    elif findings.p:
        yield (
            "No single feature shows a difference in "
            f"{subject.lower() if problem.effect else subject} "
            f"({chance(min(findings.p.values()))}, {adjusted})."
        )
