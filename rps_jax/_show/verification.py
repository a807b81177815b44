"""The parts of a summary that rank the features, confirm the pools and make a decision."""

import functools
import math

import pandas as pd

from rps_jax._base.words import counted, listed, percent, rounded
from rps_jax._findings.findings import Findings
from rps_jax._show.markup import Section
from rps_jax._show.sentences import chance, p_value
from rps_jax._study.feature import level_name

_FEATURES_SHOWN, _POOLS_SHOWN = 10, 12


class Verification:
    def __init__(self, findings: Findings) -> None:
        self._findings, self._rps = findings, findings.rps
        self._problem, self._asked = findings.problem, findings.asked

    def features(self) -> Section | None:
        table = self._findings.tests
        if len(table) < 2:
            return None
        rows = []
        for feature, cut, p, *arm, split, direct, se in table.head(_FEATURES_SHOWN).itertuples(
            index=False
        ):
            name = (
                f"{feature}: {split}" + "".join(f" (arm {level_name(a)})" for a in arm)
                if isinstance(split, str)
                else str(feature)
            )
            rows.append(
                (
                    name,
                    f"{cut:.0%}",
                    p_value(p),
                    f"{rounded(direct, 4 * se, signed=True)} ± {rounded(se, 4 * se)}"
                    if math.isfinite(direct)
                    else "–",
                )
            )
        notes = [
            "p is adjusted for all the splits of all the features. A difference is direct, ± one "
            "standard error."
        ]
        if (more := len(table) - len(rows)) > 0:
            notes.append(f"See importance() for {counted(more, 'more feature')}.")
        header = ("feature: its strongest split", "cut in", "p", "difference")
        return Section(
            "Features, most important first", table=[header, *rows], notes=[" ".join(notes)]
        )

    def fresh_rows(self) -> Section | None:
        if (found := self._findings.confirmation) is None:
            return None
        source = "held-out" if self._asked.rows is None else "other"
        words = (
            f"The best partition's pools were estimated again on {found.n:,} {source} rows, which "
            "had no part in the search."
        )
        if math.isfinite(found.p):
            verdict = (
                "They differ there too" if found.p < 0.05 else "No difference is confirmed there"
            )
            words += f" {verdict} ({chance(found.p)})."
        pools, rows = found.pools[found.pools.index.isin(self._shown)], []
        for pool, (*levels, count, first, estimate, _, lower, upper) in zip(
            pools.index, pools.itertuples(index=False)
        ):
            arm = f"{level_name(levels[0])}: " * (self._problem.pair is None)
            first, estimate, lower, upper = (
                rounded(v, upper - lower) for v in (first, estimate, lower, upper)
            )
            rows.append(
                (arm + self._shown[pool], f"{count:,}", first, estimate, f"{lower} to {upper}")
            )
        header = ("pool", "rows", "first", "fresh", "95% interval")
        return Section("On fresh rows", [words], [header, *rows], self._left_out())

    def decision(self) -> Section | None:
        """Unless it is asked for, only where there is a choice to make, or a way to check it."""
        findings, rows = self._findings, []
        differs = any(arm.held.n_pools > 1 for arm in findings.arms)
        if not (differs or len(findings.arms) > 1 or findings.confirmation or any(self._asked[1:])):
            return None
        if (decision := findings.decision) is None:
            return None
        sentences = [advice(findings)]
        if len(decision.arms) > 1:
            choices = decision.policy.iloc[:, len(findings.design.features) + 1 :]
            for pool, name in self._shown.items():
                arm, probability, gain, *_ = choices.iloc[pool]
                sure = percent(min(probability, 0.9999)) if probability >= 0 else "–"
                size = rounded(gain, choices.iloc[:, 2].max() / 2, signed=True)
                rows.append((name, level_name(arm), sure, size))
        if rows and (found := self._findings.confirmation) and math.isfinite(found.gain):
            gain, se = (rounded(value, 4 * found.gain_se) for value in (found.gain, found.gain_se))
            sentences.append(
                f"On the fresh rows, that gains {gain} ± {se} a row over giving everyone the one "
                "best arm."
            )
        sentences[-1] += " For other costs or aims, see policy()."
        table = [("pool", "arm", "chance", "gain"), *rows] if rows else []
        return Section("A decision", sentences, table, self._left_out() if rows else [])

    @functools.cached_property
    def _shown(self) -> dict[int, str]:
        """The names of the largest pools."""
        best = self._rps.map
        sizes = pd.Series(self._problem.moments.rows).groupby(best._occupied).sum()
        pools = sorted(sizes.nlargest(_POOLS_SHOWN).index)
        return dict(zip(pools, best._where(pools)))

    def _left_out(self) -> list[str]:
        more = self._rps.map.n_pools - len(self._shown)
        return [f"{counted(more, 'smaller pool')} not shown."] * (more > 0)


def advice(findings: Findings) -> str:
    """An arm is called the best only if the data can tell it from the others."""
    decision, treatment, (_, cost, lowest) = (
        findings.decision,
        findings.problem.treatment,
        findings.asked,
    )
    assert decision is not None
    assert treatment is not None
    if isinstance(cost, dict):
        price = "costs " + listed([f"{value:g} for {arm}" for arm, value in cost.items()])
    else:
        price = f"costs {cost:g}" if cost else "is free"
    aim = f"{'less' if lowest else 'more'} {findings.problem.outcome}"
    given, arm = f"If {aim} is better, and treatment {price}", level_name(decision.arms[0])
    if len(decision.arms) > 1 and decision.is_clear:
        return f"{given}, the best arm differs by pool."
    if len(decision.arms) > 1:
        return f"{given}, the leading arm changes from pool to pool, but that is not certain."
    sure = percent(min(decision.least, 0.9999))
    if decision.is_clear:
        return f"{given}, {treatment.name} = {arm} is best for everyone, with probability {sure}."
    return (
        f"{given}, {treatment.name} = {arm} leads, but not clearly: the chance that no other arm "
        f"beats it is as low as {sure}."
    )
