"""All that a set has found, each fact once: findings, the leading members, then the settings."""

import functools
import math
from collections.abc import Iterator

from rps_jax._analyses.inference import Inference
from rps_jax._base.words import counted, large, listed, percent
from rps_jax._findings.decision import Asked
from rps_jax._findings.findings import Findings
from rps_jax._show import cuts, markup, overall, record, verification
from rps_jax._show.brief import brief
from rps_jax._show.limits import phrased
from rps_jax._show.markup import Section
from rps_jax._show.pools import pools
from rps_jax._show.runners_up import describe_changes
from rps_jax._study.feature import Feature, level_name

_METHODS = {"additive": "an additive fit on the features", "learned": "cross-fitted predictions"}
_RUNNERS_UP = 5


class Summary:
    def __init__(self, rps: Inference, asked: Asked = Asked()) -> None:  # noqa: B008
        self._rps, self._problem, self.findings = rps, rps._problem, Findings(rps, asked)
        self.title = overall.title(self.findings)

    @functools.cached_property
    def brief(self) -> list[Section]:
        return brief(self.findings)

    def as_text(self) -> str:
        sections = markup.as_text(self.title, [*self.found, *self.members, *self.choices])
        settings = (markup.wrapped(value, f"{key:<10}") for key, value in self.settings())
        return "\n".join([sections, "", "Settings", *settings, "", self.call()])

    def as_json(self) -> str:
        return record.as_json(record.record(self.findings))

    @functools.cached_property
    def found(self) -> list[Section]:
        findings, limits = self.findings, [phrased(caveat) for caveat in self.findings.caveats]
        # That the search did not finish comes before all else.
        sections = [Section("", [limits.pop(0)] if not self._rps.complete else [])]
        if len(self._rps):
            checks = [*verification.fresh_rows(findings), *verification.decision(findings)]
            sections += [
                Section("What holds across the set", list(dict.fromkeys(self._holding()))),
                pools(findings),
                Section("", checks),
                verification.features(findings) or Section(),
                Section("What the set agrees to pool", list(cuts.agreements(findings))),
                Section("Where its members disagree", list(cuts.disagreements(findings))),
            ]
            limits = [*overall.assumption(findings), *limits]
        sections.append(Section("What limits these conclusions", limits))
        return [each for each in sections if each.sentences or each.table]

    @functools.cached_property
    def members(self) -> list[Section]:
        rps, others = self._rps, self._rps[1 : 1 + _RUNNERS_UP]
        if not others:
            return []
        sentences = [
            f"{counted(other.n_pools, 'pool')}, {percent(weight)} of the weight: "
            f"{'; '.join(changes)}."
            for other, weight, changes in zip(
                others, rps.weights[1:], describe_changes(rps.map, others)
            )
        ]
        return [Section("Runners-up, and how they differ from the best", sentences)]

    @property
    def choices(self) -> list[Section]:
        return [Section("What discover chose", self._problem.choices)] * bool(self._problem.choices)

    def settings(self) -> list[tuple[str, str]]:
        rps, problem, design = self._rps, self._problem, self._problem.design
        cells = sum(profile.grid.cells for profile in design.profiles)
        across = listed([str(design.features[m].name) for m in design.pool_across])
        prior, method, held_out = problem.prior, problem.adjusting.method, problem.held_out
        adjusted = [*[_METHODS.get(method, method)] * (method != "cells"), *problem.covariates]
        aside = f"; {held_out.evidence.first.moments.n:,} held out" if held_out else ""
        treatment, coverage = problem.treatment, rps._quick_coverage
        facts = {
            "Rows": f"{rps.n:,} used" + ", none left out" * (not rps.left_out) + aside,
            "Adjusted": listed(adjusted),
            "Baseline": f"{treatment.name} = {level_name(problem.arms[-1])}"
            if treatment and treatment.arms
            else "",
            "Cells": f"{large(cells)} in {counted(len(design.profiles), 'profile')}, "
            f"{len(design.cells):,} with rows" + f"; pooled across {across}" * bool(across),
            "Model": f"{problem.likelihood.name}, prior {prior.name}, penalty {rps.penalty:.4g}, "
            f"eta {rps.eta:.6g}"
            + (f", at most {prior.max_pools:,} pools" if prior.max_pools else "")
            + (f", calibrated to alpha {problem.alpha:g}" if problem.alpha else ""),
            "Set": f"{counted(len(rps), 'partition')} of {self._space()}; {rps._criterion} (best "
            f"score {rps._best:.8g}, limit {rps.threshold:.8g})",
            "Coverage": "too costly to sum here"
            if coverage is None
            else f"{percent(coverage)} of the posterior",
        }
        rows, *others = ((key, value) for key, value in facts.items() if value)
        # The call gives any edges that were given to it.
        ordered = [
            f for f in design.features if not (f.edges and problem.call and not f.open_ended)
        ]
        return [rows, *(("Feature", _order(feature)) for feature in ordered), *others]

    def call(self) -> str:
        if not self._problem.call:
            return "The file that held this set does not record the call that made it."
        lines = (f"    {name}={code},\n" for name, code in self._problem.call)
        return "".join(["rps_jax.fit(\n    data,\n", *lines, ")"])

    def _holding(self) -> Iterator[str]:
        for part in (
            overall.effects,
            overall.mean,
            overall.untreated,
            overall.gradual,
            overall.test,
        ):
            yield from part(self.findings)
        for arm in self.findings.arms:
            yield from cuts.subgroups(arm)
            yield from cuts.differences(arm)
        yield from cuts.unconfirmed(self.findings)
        yield from cuts.pooled_away(self.findings)
        yield from cuts.accounted_for(self.findings)

    def _space(self) -> str:
        if (size := self._rps._posterior.size) is not None:
            return large(size)
        if least := self._problem.prior.min_rows:
            return f"those with at least {counted(least, 'row')} in each pool"
        if self._problem.prior.max_pools is None:
            return f"more than {large(math.prod(block.sigmas for block in self._problem.blocks))}"
        return f"those with at most {self._problem.prior.max_pools:,} pools"


def _order(feature: Feature) -> str:
    every = [feature.span([level]) for level in range(len(feature))]
    names = every if len(every) <= 12 else [*every[:3], "…", *every[-2:]]
    off = f"{names.pop(0)} (off); " if feature.role == "control" else ""
    kind = " (kept apart)" * (feature.role == "stratum") + " (unordered)" * feature.unordered
    return f"{feature.name}{kind}: {off}{(' < ' if feature.is_ordered else ', ').join(names)}"
