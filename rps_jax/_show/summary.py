"""What to look at first, as text, HTML and JSON: findings, the leading members, then settings."""

import functools
import json
import math
from typing import Any

import pandas as pd

from rps_jax._analyses import additive
from rps_jax._analyses.inference import Inference
from rps_jax._base.words import counted, large, listed, percent, rounded
from rps_jax._findings.decision import Asked
from rps_jax._findings.findings import Findings
from rps_jax._show import cuts, overall
from rps_jax._show.limits import phrased
from rps_jax._show.markup import Markup, Section, joined, tag, wrapped
from rps_jax._show.runners_up import describe_changes
from rps_jax._show.verification import Verification
from rps_jax._study.feature import Feature, level_name
from rps_jax._study.rows import describe

_METHODS = {"additive": "an additive fit on the features", "learned": "cross-fitted predictions"}
_RUNNERS_UP = 5
_NAMED = 6  # features in the title


class Summary:
    def __init__(self, rps: Inference, asked: Asked = Asked()) -> None:  # noqa: B008
        self._rps, self._problem, self.findings = rps, rps._problem, Findings(rps, asked)

    def title(self) -> str:
        names = [str(feature.name) for feature in self._problem.design.features]
        features = listed(names) if len(names) <= _NAMED else f"{len(names)} features"
        kind = "Rashomon" if self._rps.complete else "Partial Rashomon"
        return f"{kind} set of {self._problem.subject} by {features}"

    def warning(self) -> str | None:
        return next((phrased(c) for c in self.findings.caveats if c.kind == "partial"), None)

    def as_text(self) -> str:
        lines = [self.title(), *(["", wrapped(warning)] if (warning := self.warning()) else [])]
        for section in [*self.opening, *self.checks, *self.details]:
            lines += section.as_text()
        if len(self._rps) > 1:
            lines += ["", "Runners-up, and how they differ from the best"]
            for rank, (heading, changes) in enumerate(self._runners_up, 1):
                lines += [
                    f"{rank:>3}. {heading}",
                    *(wrapped(change, " " * 7, " " * 9) for change in changes),
                ]
        lines += [line for section in self._choices for line in section.as_text()]
        lines += [
            "",
            "Settings",
            *(wrapped(value, f"{key:<10}") for key, value in self._settings()),
        ]
        return "\n".join([*lines, "", self._call()])

    def as_html(self) -> str:
        sections = (
            section.as_html("h4") for section in [*self.opening, *self.checks, *self.details]
        )
        parts = (
            tag("h3", self.title()),
            self.banner(),
            *sections,
            self.runners_up("h4"),
            self.settings("h4"),
        )
        # The classes stop a notebook from typesetting what lies between two dollar signs.
        return tag("div", *parts, class_="tex2jax_ignore mathjax_ignore")

    def banner(self) -> Markup:
        return (
            tag("p", tag("strong", warning), class_="warning")
            if (warning := self.warning())
            else Markup()
        )

    @property
    def opening(self) -> list[Section]:
        return self._sections[:1]

    @functools.cached_property
    def checks(self) -> list[Section]:
        if not len(self._rps):
            return []
        each = Verification(self.findings)
        return list(filter(None, (each.features(), each.fresh_rows(), each.decision())))

    @functools.cached_property
    def details(self) -> list[Section]:
        return [*self._sections[1:], *([self._best()] if len(self._rps) else [])]

    def runners_up(self, level: str) -> Markup:
        if len(self._rps) < 2:
            return Markup()
        items = (
            tag("li", f"{heading}: {'. Also '.join(changes)}.")
            for heading, changes in self._runners_up
        )
        return joined(
            [tag(level, "Runners-up, and how they differ from the best"), tag("ol", *items)]
        )

    def settings(self, level: str) -> Markup:
        items = (tag("li", tag("strong", f"{key}: "), value) for key, value in self._settings())
        choices = (section.as_html(level) for section in self._choices)
        return joined(
            [*choices, tag(level, "Settings"), tag("ul", *items), tag("pre", self._call())]
        )

    def as_json(self) -> str:
        rps = self._rps
        pools = _records(rps.map.pools) if len(rps) else []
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
        if len(rps):
            confirmed, decision = self.findings.confirmation, self.findings.decision
            rival = None if additive.why_none(self._problem) else rps.additive()
            record |= {
                "importance": _records(rps._importance),
                "average_effect": _records(rps.average_effect()) if self._problem.effect else None,
                "additive": rival and vars(rival) | {"table": _records(rival.table)},
                "confirmation": confirmed
                and vars(confirmed) | {"pools": _records(confirmed.pools)},
                "policy": decision and _records(decision.policy),
            }
        return json.dumps(_steady(record), allow_nan=False, default=str)

    def _space(self) -> str:
        if (size := self._rps._posterior.size) is not None:
            return large(size)
        sigmas = math.prod(block.sigmas for block in self._problem.blocks)
        if self._problem.prior.max_pools is None:
            return f"more than {large(sigmas)}"
        return f"those with at most {self._problem.prior.max_pools:,} pools"

    @functools.cached_property
    def _sections(self) -> list[Section]:
        findings, sections = self.findings, {}
        if len(self._rps):
            first = (overall.effects, overall.untreated, overall.gradual, overall.test)
            opening = [sentence for part in first for sentence in part(findings)]
            each = (
                s for arm in findings.arms for s in (*cuts.subgroups(arm), *cuts.differences(arm))
            )
            sections = {
                "What holds across the set": [
                    *opening,
                    *dict.fromkeys(each),
                    *cuts.pooled_away(findings),
                ],
                "What the set agrees to pool": list(cuts.agreements(findings)),
                "Where its members disagree": list(cuts.disagreements(findings)),
            }
        limits = [phrased(caveat) for caveat in findings.caveats if caveat.kind != "partial"]
        sections["What limits these conclusions"] = limits
        return [Section(title, sentences) for title, sentences in sections.items() if sentences]

    @property
    def _choices(self) -> list[Section]:
        return [Section("What discover chose", self._problem.choices)] * bool(self._problem.choices)

    def _best(self) -> Section:
        rps, rows, has_arms = self._rps, [], self._problem.evidence.overlap is not None
        for arm in self.findings.arms:
            pools = arm.pools
            width = (
                (pools["upper"] - pools["lower"]).median() if pools["lower"].notna().any() else 0
            )
            prefix = "" if self._problem.pair else f"{level_name(arm.problem.arms[0])}: "
            for pool in pools.itertuples():
                ends = " to ".join(rounded(end, width) for end in (pool.lower, pool.upper))
                untreated = [rounded(pool.untreated, width)] if has_arms else []
                figures = (
                    *untreated,
                    rounded(pool.estimate, width),
                    ends if math.isfinite(pool.lower) else "–",
                )
                rows.append((prefix + pool.name, f"{pool.rows:,}", *figures))
        header = (
            "pool",
            "rows",
            *["untreated"] * has_arms,
            "effect" if self._problem.effect else "estimate",
            "95% interval",
        )
        heading = (
            f"Best partition: {counted(rps.map.n_pools, 'pool')}, {percent(rps.weights[0])} of the "
            "set's weight"
        )
        return Section(heading, table=[header, *rows], notes=self._pool_notes())

    @functools.cached_property
    def _runners_up(self) -> list[tuple[str, list[str]]]:
        rps, others = self._rps, self._rps[1 : 1 + _RUNNERS_UP]
        headings = (
            f"{counted(p.n_pools, 'pool')}, {percent(w)} of the weight"
            for p, w in zip(others, rps.weights[1:])
        )
        return list(zip(headings, describe_changes(rps.map, others)))

    def _pool_notes(self) -> list[str]:
        best, notes = self._rps.map, []
        if best.n_pools > 1:
            notes.append("These intervals take this partition as given, though the data chose it.")
        if (more := best.n_pools - len(self.findings.arms[0].pools)) > 0:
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
        cap, method, held_out = problem.prior.max_pools, problem.adjusting.method, problem.held_out
        adjusted = [*[_METHODS.get(method, method)] * (method != "cells"), *problem.covariates]
        aside = f"; {held_out.evidence.first.moments.n:,} held out" if held_out else ""
        treatment = problem.treatment
        facts = [
            ("Rows", f"{rps.n:,} used, {why}{aside}"),
            *(("Feature", _order(feature)) for feature in design.features),
            ("Adjusted", listed(adjusted)),
            (
                "Baseline",
                f"{treatment.name} = {level_name(problem.arms[-1])}"
                if treatment and treatment.arms
                else "",
            ),
            (
                "Cells",
                f"{large(cells)} in {counted(len(design.profiles), 'profile')}, "
                f"{len(design.cells):,} "
                "with rows" + f"; pooled across {across}" * bool(across),
            ),
            (
                "Model",
                f"{problem.likelihood.name}, prior {problem.prior.name}, penalty "
                f"{rps.penalty:.4g}, eta {rps.eta:.6g}"
                + (f", at most {cap:,} pools" if cap else "")
                + (f", calibrated to alpha {problem.alpha:g}" if problem.alpha else ""),
            ),
            (
                "Set",
                f"{counted(len(rps), 'partition')} of {self._space()}; {rps._criterion} (best "
                f"score {rps._best:.8g}, limit {rps.threshold:.8g})",
            ),
            (
                "Coverage",
                "too costly to sum here"
                if (coverage := rps._quick_coverage) is None
                else f"{percent(coverage)} of the posterior",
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
    every = [feature.span([level]) for level in range(len(feature))]
    names = every if len(every) <= 12 else [*every[:3], "…", *every[-2:]]
    off = f"{names.pop(0)} (off); " if feature.role == "control" else ""
    kind = " (kept apart)" * (feature.role == "stratum") + " (unordered)" * feature.unordered
    return f"{feature.name}{kind}: {off}{(' < ' if feature.is_ordered else ', ').join(names)}"


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return [dict(zip(map(str, frame.columns), row)) for row in frame.to_numpy(object).tolist()]


def _steady(value: Any) -> Any:
    """Rounded past the digits that vary between devices. JSON has no NaN, so that is null."""
    if isinstance(value, dict):
        return {key: _steady(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_steady, value))
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return value
