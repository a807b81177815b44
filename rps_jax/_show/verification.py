"""The parts of a summary that rank the features, confirm the pools and make a decision."""

import functools
import math
from typing import Any, NamedTuple

import pandas as pd

from rps_jax._analyses.inference import Inference
from rps_jax._base.words import counted, listed, percent, rounded
from rps_jax._design.feature import level_name
from rps_jax._results.confirmation import Confirmation
from rps_jax._show.markup import Section
from rps_jax._show.pools import describe_pools
from rps_jax._show.sentences import chance, p_value

_FEATURES_SHOWN, _POOLS_SHOWN = 10, 12


class Asked(NamedTuple):
    """`confirm`'s arguments."""

    rows: Any = None
    cost: Any = 0
    lowest: bool = False


class Verification:
    def __init__(self, rps: Inference, asked: Asked) -> None:
        self._rps, self._problem, self._asked = rps, rps._problem, asked

    @functools.cached_property
    def confirmation(self) -> Confirmation | None:
        rows, cost, lowest = self._asked
        if rows is None and (self._problem.held_out is None or self._problem.law is None):
            return None
        return self._rps.confirm(rows, cost=cost, lowest=lowest)

    @functools.cached_property
    def policy(self) -> pd.DataFrame | None:
        treatment, (_, cost, lowest) = self._problem.treatment, self._asked
        return (
            self._rps.policy(cost, lowest=lowest)
            if cost or lowest or (treatment and treatment.arms)
            else None
        )

    def features(self) -> Section | None:
        table = self._rps._importance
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
        if (found := self.confirmation) is None:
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

    def decision(self, *, differs: bool) -> Section | None:
        """Unless it is asked for, only where there is a choice to make, or a way to check it."""
        if not (differs or self._problem.pair is None or self.confirmation or any(self._asked[1:])):
            return None
        if (policy := self.policy) is None or self._problem.treatment is None:
            return None
        (_, cost, lowest), treatment = self._asked, self._problem.treatment
        costs = (
            listed([f"{value:g} for {arm}" for arm, value in cost.items()])
            if isinstance(cost, dict)
            else f"{cost:g}"
        )
        aim = f"{'less' if lowest else 'more'} {self._problem.outcome}"
        given = f"If {aim} is better, and treatment {f'costs {costs}' if cost else 'is free'}"
        arms, rows = policy.iloc[:, -3].map(level_name), []
        if arms.nunique() == 1:
            sentences = [f"{given}, {treatment.name} = {arms.iloc[0]} is best for everyone."]
        else:
            sentences = [f"{given}, the best arm differs by pool."]
            for pool, name in self._shown.items():
                probability, gain = policy.iloc[pool, -2:]
                rows.append(
                    (
                        name,
                        arms[pool],
                        percent(min(probability, 0.9999)) if probability >= 0 else "–",
                        rounded(gain, policy.iloc[:, -1].max() / 2, signed=True),
                    )
                )
        if rows and (found := self.confirmation) and math.isfinite(found.gain):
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
        return dict(zip(pools, describe_pools(best, pools)))

    def _left_out(self) -> list[str]:
        more = self._rps.map.n_pools - len(self._shown)
        return [f"{counted(more, 'smaller pool')} not shown."] * (more > 0)
