"""Several outcomes as one short table."""

import functools
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import pandas as pd

from rps_jax._analyses.inference import Inference
from rps_jax._base.words import counted, listed
from rps_jax._findings import outcomes
from rps_jax._findings.decision import Asked
from rps_jax._findings.figures import Figures, p_value
from rps_jax._findings.findings import LEVEL
from rps_jax._show import record
from rps_jax._show.markup import Section
from rps_jax._show.summary import Summary

_SHOWN = 16  # outcomes


class Overview:
    def __init__(self, results: Mapping[Hashable, Inference | str], asked: Asked) -> None:
        self._results, self._asked = results, asked
        self.sets = {name: each for name, each in results.items() if not isinstance(each, str)}
        self._summaries: dict[Hashable, Summary] = {}

    @property
    def title(self) -> str:
        problem = next(iter(self.sets.values()))._problem
        each = counted(len(self._results), "outcome")
        return f"Rashomon sets of {problem.measure.subject(each, problem.effect)}"

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        return outcomes.table(self._results)

    def summary(self, outcome: Hashable) -> Summary:
        if outcome not in self._summaries:
            self._summaries[outcome] = Summary(self.sets[outcome], self._asked)
        return self._summaries[outcome]

    def leading(self, most: int) -> pd.DataFrame:
        """Rows of the `table` that have sets: all in their order, or those with the smallest p."""
        table = self.table[[name in self.sets for name in self._results]]
        return table if len(table) <= most else table.sort_values("p", kind="stable").head(most)

    @functools.cached_property
    def brief(self) -> list[Section]:
        shown, table = self.leading(_SHOWN), self.table
        rows = [self._row(row) for row in shown.itertuples()]
        differing = table[table["p_adjusted"] < LEVEL].sort_values("p", kind="stable")["outcome"]
        answer = "No outcome shows a difference by any feature, once all are allowed for."
        if len(differing):
            answer = (
                "Allowing for all the outcomes, a test finds differences in "
                f"{listed(list(map(str, differing)), 6)}."
            )
        note = "p is for all splits of all features, and adjusted is for all the outcomes too."
        if len(shown) < len(self.sets):
            note += f" These are the {len(shown)} with the smallest: all are in .table."
        caveats = list(self._caveats(shown["outcome"].tolist()))
        return [
            Section("", [answer]),
            Section(table=[tuple(rows[0]), *(tuple(row.values()) for row in rows)], notes=[note]),
            *[Section("Caveats", caveats)] * bool(caveats),
            Section("", ["Print one outcome's set for its pools and caveats, or give --full."]),
        ]

    def as_text(self) -> str:
        return "\n\n\n".join(self.summary(outcome).as_text() for outcome in self.sets)

    def as_json(self) -> str:
        each = {str(name): record.record(self.summary(name).findings) for name in self.sets}
        return record.as_json({"table": record.rows(self.table), "sets": each})

    def _row(self, row: Any) -> dict[str, str]:
        findings = self.summary(row.outcome).findings
        cuts = f": cuts {listed(list(map(str, row.cut)), 3)}" if row.cut else ""
        cells = {"outcome": f"{row.outcome}{cuts}", "rows": f"{row.n:,.0f}"}
        if findings.problem.pair and findings.overall:
            name = f"{findings.problem.measure.noun} (95% interval)"
            cells[name] = Figures(findings.problem.measure).confident(findings.overall.figures, "")
        cells |= {
            "members": f"{row.size:,.0f}",
            "pools": f"{row.n_pools:,.0f}" if row.size else "–",
        }
        return cells | {"p": p_value(row.p), "adjusted": p_value(row.p_adjusted)}

    def _caveats(self, shown: list[Hashable]) -> Iterator[str]:
        kinds: dict[str, dict[Hashable, None]] = {}
        for name, result in self._results.items():
            if isinstance(result, str):
                kinds.setdefault("could not be fitted (see .failed)", {})[name] = None
            elif name in shown or not result.complete:
                for caveat in filter(lambda c: c.decisive, self.summary(name).findings.caveats):
                    kinds.setdefault(caveat.kind, {})[name] = None
        for kind, names in kinds.items():
            yield f"{_KINDS.get(kind, kind).capitalize()}: {listed(list(map(str, names)), 4)}."


_KINDS = {
    "cap": "max_features= may bind",
    "idle rows": "many rows lie in cells with one arm",
    "left out": "many rows left out",
    "partial": "search unfinished",
    "warning": "warned of",
}
