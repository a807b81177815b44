"""The one table of the best partition's pools, with what fresh rows and a policy say of each."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rps_jax._base.words import counted, figure, percent, rounded
from rps_jax._findings.figures import Figures
from rps_jax._findings.findings import Findings
from rps_jax._show.markup import Section
from rps_jax._show.verification import is_deciding
from rps_jax._study.feature import level_name


def pools(findings: Findings, most: int | None = None) -> Section:
    """With `most`, only so many of the largest pools, and only their estimates."""
    rps, rows = findings.rps, list[dict[str, str]]()
    shown = findings.arms[0].pools["rows"].nlargest(most or rps.map.n_pools).index.sort_values()
    for place, arm in enumerate(findings.arms):
        table = arm.pools.loc[shown]
        columns = dict(_estimates(arm, table, is_brief=bool(most)))
        if not most:
            columns |= dict(_checks(findings, place, shown))
        rows += [dict(zip(columns, row)) for row in zip(*columns.values())]
    heading = (
        f"Best partition: {counted(rps.map.n_pools, 'pool')}, {percent(rps.weights[0])} of the "
        "set's weight"
    )
    if (more := rps.map.n_pools - len(shown)) and most:
        heading += f". The largest {len(shown)}:" if len(shown) > 1 else ". The largest:"
    table_rows = [tuple(rows[0]), *(tuple(row.values()) for row in rows)]
    return Section(heading, table=table_rows, notes=list(_notes(findings, 0 if most else more)))


def _estimates(
    arm: Findings, table: pd.DataFrame, *, is_brief: bool
) -> Iterator[tuple[str, list[str]]]:
    problem, figures = arm.problem, Figures(arm.problem.measure)
    width = 4 * table["se"].median() if table["se"].notna().any() else 0
    prefix = f"{level_name(problem.arms[0])}: " if arm.is_one_of_several else ""
    yield "pool", [prefix + name for name in table["name"]]
    yield "rows", [f"{rows:,}" for rows in table["rows"]]
    if "untreated" in table and not is_brief:
        scale = table["untreated"].mean() if figures.is_ratio else 1
        yield "untreated", [rounded(each, width * scale) for each in table["untreated"]]
    name = problem.measure.noun if problem.effect else "estimate"
    yield name, [figures.number(each, width) for each in table["estimate"]]
    yield (
        "95% interval",
        [figures.interval(*ends, width) for ends in zip(table["lower"], table["upper"])],
    )
    if "F" in table:
        yield "first stage", [f"{each:.2g}" for each in table["first_stage"]]
        yield "F", [figure(round(each, each < 10)) if each >= 0 else "–" for each in table["F"]]


def _checks(findings: Findings, place: int, shown: pd.Index) -> Iterator[tuple[str, list[str]]]:
    """For the arm at this `place`.

    Columns are found by position: a feature may have their names.
    """
    figures, first = Figures(findings.problem.measure), len(findings.design.features)
    if found := findings.confirmation:
        own = found.pools.iloc[place * findings.rps.map.n_pools + shown]
        values = own.iloc[:, first + (findings.problem.pair is None) + 2 :].iloc[:, :4]
        names = ("estimate", "se", "lower", "upper")
        each = (dict(zip(names, row)) for row in values.itertuples(index=False))
        yield "on fresh rows", [figures.confident(row, "").removeprefix("+") for row in each]
    if is_deciding(findings) and findings.decision and len(findings.decision.arms) > 1:
        choices = findings.decision.policy.iloc[shown, first + 1 : first + 3]
        yield (
            "leading arm",
            [
                "" if place or np.isnan(chance) else f"{level_name(arm)} ({min(chance, 0.99):.0%})"
                for arm, chance in choices.itertuples(index=False)
            ],
        )


def _notes(findings: Findings, more: int) -> Iterator[str]:
    best = findings.rps.map
    if best.n_pools > 1:
        yield "These intervals take this partition as given, though the data chose it."
    if more:
        yield f"{counted(more, 'smaller pool')} not shown: all are in .pools, or --pools."
    if len(best._parts.pool) > best.n_pools:
        yield "A + joins the parts of a pool that is merged across profiles."
    if findings.problem.likelihood.basis:
        yield "An estimate is the pool's mean. Its slopes are in .pools."
