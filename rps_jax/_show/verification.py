"""The parts of a summary that rank the features, confirm the pools and make a decision."""

import math
from collections.abc import Iterator

from rps_jax._base.words import counted, listed, percent, rounded
from rps_jax._findings.figures import Figures, chance, p_value
from rps_jax._findings.findings import LEVEL, Findings
from rps_jax._show.markup import Section
from rps_jax._study.feature import level_name

_FEATURES_SHOWN = 10


def features(findings: Findings) -> Section | None:
    if len(table := findings.tests) < 2:
        return None
    rows, figures = [], Figures(findings.problem.measure)
    for row in table.head(_FEATURES_SHOWN).itertuples(index=False):
        feature, cut, p, *arm, split, direct, se = row
        name = f"{feature}: {split}" if isinstance(split, str) else str(feature)
        name += "".join(f" (arm {level_name(each)})" for each in arm if isinstance(split, str))
        size = figures.number(direct, 4 * se, signed=True)
        if figures.is_ratio:
            size += f" ({figures.interval(direct - 1.96 * se, direct + 1.96 * se)})"
        else:
            size += f" ± {rounded(se, 4 * se)}"
        rows.append((name, f"{cut:.0%}", p_value(p), size if math.isfinite(direct) else "–"))
    note = "p is adjusted for all the splits of all the features. "
    if figures.is_ratio:
        note += "A factor is direct, with a 95% interval."
    else:
        note += "A difference is direct, ± one standard error."
    if (more := len(table) - len(rows)) > 0:
        note += f" See importance() for {counted(more, 'more feature')}."
    last = "factor" if figures.is_ratio else "difference"
    header = ("feature: its strongest split", "cut in", "p", last)
    return Section("Features, most important first", table=[header, *rows], notes=[note])


def fresh_rows(findings: Findings) -> Iterator[str]:
    if (found := findings.confirmation) is None:
        return
    source = "held-out" if findings.asked.rows is None else "other"
    rows = f"{found.n:,} {source} rows, which had no part in the search"
    if not math.isfinite(found.p):
        yield f"The best partition was estimated again on {rows}."
    elif found.p < LEVEL:
        yield f"The best partition's pools differ on {rows}, too ({chance(found.p)})."
    else:
        yield f"No difference between the pools is confirmed on {rows} ({chance(found.p)})."


def is_deciding(findings: Findings) -> bool:
    """Unless it is asked for, only where there is a choice to make, or a way to check it."""
    differs = any(arm.held.n_pools > 1 for arm in findings.arms)
    is_asked = any(findings.asked[1:]) or findings.problem.lowest
    return bool(differs or len(findings.arms) > 1 or findings.confirmation or is_asked)


def decision(findings: Findings) -> Iterator[str]:
    if not is_deciding(findings) or findings.decision is None:
        return
    words, found = _advice(findings), findings.confirmation
    has_gain = found and math.isfinite(found.gain) and not findings.problem.measure.is_ratio
    if found and has_gain and len(findings.decision.arms) > 1:
        gain, se = (rounded(value, 4 * found.gain_se) for value in (found.gain, found.gain_se))
        words += (
            f" On the fresh rows, that gains {gain} ± {se} a row over giving everyone the one "
            "best arm."
        )
    yield words + " See policy()."


def _advice(findings: Findings) -> str:
    """An arm is called the best only if the data can tell it from the others."""
    decision, problem, (_, cost, lowest) = findings.decision, findings.problem, findings.asked
    assert decision is not None
    assert problem.treatment is not None
    if isinstance(cost, dict):
        price = "costs " + listed([f"{value:g} for {arm}" for arm, value in cost.items()])
    else:
        price = f"costs {cost:g}" if cost else "is free"
    aim = "less" if problem.wants_lowest(lowest) else "more"
    given = f"If {aim} {problem.measure.response(problem.outcome)} is better, and treatment {price}"
    if len(decision.arms) > 1 and decision.is_clear:
        return f"{given}, the best arm differs by pool."
    if len(decision.arms) > 1:
        return f"{given}, the leading arm changes from pool to pool, but that is not certain."
    arm = f"{problem.treatment.name} = {level_name(decision.arms[0])}"
    sure = percent(min(decision.least, 0.9999))
    if decision.is_clear:
        where = "in every pool" if len(decision.policy) > 1 else "overall"
        return f"{given}, {arm} is best {where}, with probability {sure}."
    return (
        f"{given}, {arm} leads, but not clearly: the chance that no other arm beats it is as low "
        f"as {sure}."
    )
