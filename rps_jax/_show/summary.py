"""What to look at first, as text, HTML and JSON: findings, the leading members, then settings."""

import functools
import json
import math
import textwrap
from typing import Any

from rps_jax._analyses.reading import Reading
from rps_jax._base.words import counted, large, listed, percent, rounded
from rps_jax._design.feature import Feature
from rps_jax._design.rows import describe
from rps_jax._show.findings import Findings
from rps_jax._show.markup import Markup, joined, table, tag
from rps_jax._show.pools import describe_changes

_RUNNERS_UP = 5
_WIDTH = 100
_POOL_COLUMNS = ("pool", "rows", "estimate", "95% interval")


class Summary:
    def __init__(self, rps: Reading) -> None:
        self._rps, self._problem, self.findings = rps, rps._problem, Findings(rps)

    def title(self) -> str:
        features = listed([str(feature.name) for feature in self._problem.design.features])
        kind = "Rashomon" if self._rps.complete else "Partial Rashomon"
        return f"{kind} set of {self._problem.subject} by {features}"

    def warning(self) -> str | None:
        rps = self._rps
        if rps.complete:
            return None
        best = (
            f"its best may be up to {rps.gap:.1f} in log posterior from the true best"
            if rps.gap
            else "its best is the true best"
        )
        return (
            "The search did not finish, so this set is partial: members may be missing, and "
            f"{best}."
        )

    def as_text(self) -> str:
        def wrapped(words: str, first: str = "", later: str | None = None) -> str:
            later = " " * len(first) if later is None else later
            return textwrap.fill(
                words, _WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
            )

        lines = [self.title(), *(["", wrapped(warning)] if (warning := self.warning()) else [])]
        for heading, sentences in self._sections.items():
            lines += ["", heading, *(wrapped(sentence, "- ") for sentence in sentences)]
        if len(self._rps):
            rows = [_POOL_COLUMNS, *self._pool_rows()]
            widths = [max(len(row[column]) for row in rows) for column in (1, 2, 3)]
            lines += ["", self._best_heading()]
            lines += ["  ".join([*map(str.rjust, row[1:], widths), row[0]]) for row in rows]
            lines += map(wrapped, self._pool_notes())
        if len(self._rps) > 1:
            lines += ["", "Runners-up, and how they differ from the best"]
            for rank, (heading, changes) in enumerate(self._runners_up, 1):
                lines += [
                    f"{rank:>3}. {heading}",
                    *(wrapped(change, " " * 7, " " * 9) for change in changes),
                ]
        lines += [
            "",
            "Settings",
            *(wrapped(value, f"{key:<10}") for key, value in self._settings()),
        ]
        return "\n".join([*lines, "", self._call()])

    def as_html(self) -> str:
        parts = (tag("h3", self.title()), self.found("h4"), self.leaders("h4"), self.settings("h4"))
        # The classes stop a notebook from typesetting what lies between two dollar signs.
        return tag("div", *parts, class_="tex2jax_ignore mathjax_ignore")

    def found(self, level: str) -> Markup:
        parts = (
            [tag("p", tag("strong", warning), class_="warning")]
            if (warning := self.warning())
            else []
        )
        for heading, sentences in self._sections.items():
            parts += [
                tag(level, heading),
                tag("ul", *(tag("li", sentence) for sentence in sentences)),
            ]
        return joined(parts)

    def leaders(self, level: str) -> Markup:
        if not len(self._rps):
            return Markup()
        parts = [tag(level, self._best_heading()), table(_POOL_COLUMNS, self._pool_rows())]
        parts += [tag("p", note, class_="note") for note in self._pool_notes()]
        if len(self._rps) > 1:
            items = (
                tag("li", f"{heading}: {'. Also '.join(changes)}.")
                for heading, changes in self._runners_up
            )
            parts += [
                tag(level, "Runners-up, and how they differ from the best"),
                tag("ol", *items),
            ]
        return joined(parts)

    def settings(self, level: str) -> Markup:
        items = (tag("li", tag("strong", f"{key}: "), value) for key, value in self._settings())
        return joined([tag(level, "Settings"), tag("ul", *items), tag("pre", self._call())])

    def as_json(self) -> str:
        rps = self._rps
        pools = rps.map.pools.rename(columns=str).to_dict("records") if len(rps) else []
        record = {
            "n": rps.n,
            "left_out": rps.left_out,
            "size": len(rps),
            "complete": rps.complete,
            "gap": rps.gap,
            "map_score": rps._best,
            "threshold": rps.threshold,
            "coverage": rps.coverage,
            "error_bound": rps.error_bound,
            "eta": rps.eta,
            "penalty": rps.penalty,
            "map_pools": pools,
        }
        return json.dumps(_steady(record), allow_nan=False)

    def _space(self) -> str:
        if (size := self._rps._posterior.size) is not None:
            return large(size)
        sigmas = math.prod(block.sigmas for block in self._problem.blocks)
        if self._problem.prior.max_pools is None:
            return f"more than {large(sigmas)}"
        return f"those with at most {self._problem.prior.max_pools:,} pools"

    @functools.cached_property
    def _sections(self) -> dict[str, list[str]]:
        return self.findings.sections()

    @functools.cached_property
    def _runners_up(self) -> list[tuple[str, list[str]]]:
        rps, others = self._rps, self._rps[1 : 1 + _RUNNERS_UP]
        headings = (
            f"{counted(p.n_pools, 'pool')}, {percent(w)} of the weight"
            for p, w in zip(others, rps.weights[1:])
        )
        return list(zip(headings, describe_changes(rps.map, others)))

    def _best_heading(self) -> str:
        return (
            f"Best partition: {counted(self._rps.map.n_pools, 'pool')}, "
            f"{percent(self._rps.weights[0])} of the set's weight"
        )

    def _pool_rows(self) -> list[tuple[str, ...]]:
        pools = self.findings.pools
        width = (pools["upper"] - pools["lower"]).median() if pools["lower"].notna().any() else 0
        return [
            (
                pool.name,
                f"{pool.rows:,}",
                rounded(pool.estimate, width),
                " to ".join(rounded(end, width) for end in (pool.lower, pool.upper))
                if math.isfinite(pool.lower)
                else "–",
            )
            for pool in pools.itertuples()
        ]

    def _pool_notes(self) -> list[str]:
        best, notes = self._rps.map, []
        if (more := best.n_pools - len(self.findings.pools)) > 0:
            notes.append(
                f"{counted(more, 'smaller pool')} not shown: all are in .pools, or --pools."
            )
        if len(best._parts.pool) > best.n_pools:
            notes.append("A + joins the parts of a pool that is merged across profiles.")
        if self._problem.likelihood.basis:
            notes.append("An estimate is the pool's mean. Its slopes are in .pools.")
        return notes

    def _settings(self) -> list[tuple[str, str]]:
        rps, problem, design = self._rps, self._problem, self._problem.design
        left = sum(rps.left_out.values())
        why = f"{left:,} left out ({describe(rps.left_out.items())})" if left else "none left out"
        cells = sum(profile.grid.cells for profile in design.profiles)
        across = listed([str(design.features[m].name) for m in design.pool_across])
        cap, adjustment = problem.prior.max_pools, problem.noise.adjustment
        facts = [
            ("Rows", f"{rps.n:,} used, {why}"),
            *(("Feature", _order(feature)) for feature in design.features),
            ("Adjusted", adjustment and listed(adjustment.names)),
            (
                "Cells",
                f"{cells:,} in {counted(len(design.profiles), 'profile')}, {len(design.cells):,} "
                "with rows" + f"; pooled across {across}" * bool(across),
            ),
            (
                "Model",
                f"{problem.likelihood.name}, prior {problem.prior.name}, penalty "
                f"{rps.penalty:.4g}, eta {rps.eta:.6g}"
                + (f", at most {cap:,} pools" if cap else ""),
            ),
            (
                "Set",
                f"{counted(len(rps), 'partition')} of {self._space()}; {rps._criterion} (best "
                f"score {rps._best:.8g}, limit {rps.threshold:.8g})",
            ),
            (
                "Coverage",
                "too costly to sum"
                if rps.coverage is None
                else f"{percent(rps.coverage)} of the posterior",
            ),
        ]
        return [(key, value) for key, value in facts if value]

    def _call(self) -> str:
        if not self._problem.call:
            return "The file that held this set does not record the call that made it."
        return "".join(
            [
                "rps_jax.fit(\n    data,\n",
                *(f"    {name}={code},\n" for name, code in self._problem.call),
                ")",
            ]
        )


def _order(feature: Feature) -> str:
    names = list(
        feature.names if len(feature) <= 12 else (*feature.names[:3], "…", *feature.names[-2:])
    )
    off = f"{names.pop(0)} (off); " if feature.role == "control" else ""
    kind = " (kept apart)" * (feature.role == "stratum") + " (unordered)" * feature.unordered
    return f"{feature.name}{kind}: {off}{(' < ' if feature.is_ordered else ', ').join(names)}"


def _steady(value: Any) -> Any:
    """Rounded past the digits that vary between devices. JSON has no NaN, so that is null."""
    if isinstance(value, dict):
        return {key: _steady(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_steady, value))
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return value
