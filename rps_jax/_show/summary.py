"""What to look at first, as text, HTML and JSON."""

import html
import json
import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._analyses.reading import Reading
from rps_jax._base.words import counted, figure, large, percent
from rps_jax._design.rows import describe
from rps_jax._results.partition import Partition

_RUNNERS_UP = 5
_POOLS_SHOWN = 40
_CHANGES_SHOWN = 4
_LOW_COVERAGE = 0.5


class Summary:
    def __init__(self, rps: Reading) -> None:
        self._rps, self._problem = rps, rps._problem

    def title(self) -> str:
        features = ", ".join(str(feature.name) for feature in self._problem.design.features)
        return f"Rashomon set of {self._problem.outcome} by {features}"

    def facts(self) -> dict[str, str]:
        rps, problem = self._rps, self._problem
        left = sum(rps.left_out.values())
        why = f"{left:,} left out ({describe(rps.left_out.items())})" if left else "none left out"
        cells = sum(profile.grid.cells for profile in problem.design.profiles)
        across = ", ".join(str(problem.design.features[m].name) for m in problem.design.pool_across)
        cap = problem.prior.max_pools
        coverage = "not computed (too costly)"
        if rps.coverage is not None:
            coverage = f"{percent(rps.coverage)} of the posterior"
        return {
            "Rows": f"{rps.n:,} used, {why}",
            "Cells": f"{cells:,} in {counted(len(problem.design.profiles), 'profile')}, "
            f"{len(problem.design.cells):,} with rows"
            + (f"; pooled across {across}" if across else ""),
            "Model": f"{problem.likelihood.name}, prior {problem.prior.name}, penalty "
            f"{rps.penalty:.4g}, eta {rps.eta:.6g}" + (f", at most {cap:,} pools" if cap else ""),
            "Set": f"{counted(len(rps), 'partition')} of {self._space()}; {rps._rule} "
            f"(score ≤ {rps.threshold:.8g})",
            "Coverage": coverage,
        }

    def advice(self) -> str | None:
        rps = self._rps
        if not len(rps):
            return (
                f"The set is empty: the best score is {rps._best:.8g}. Raise threshold, or use tau."
            )
        if rps.coverage is None:
            return (
                "To see whether conclusions depend on the partitions left out, fit again with a "
                "wider threshold and compare."
            )
        if rps.coverage >= _LOW_COVERAGE:
            return None
        return (
            f"The set holds only {percent(rps.coverage)} of the posterior, so averages over it "
            "may mislead. Widen it (tau nearer 1, or a larger epsilon or top), or check them "
            "against the whole posterior with whole=True in contrast, splits, cells or predict."
        )

    def best_heading(self) -> str:
        best = self._rps.map
        return (
            f"Best partition: score {best.score:.8g}, {counted(best.n_pools, 'pool')}, "
            f"{percent(self._rps.weights[0])} of the set's weight"
        )

    def runners_up(self, count: int = _RUNNERS_UP) -> pd.DataFrame:
        rps, best = self._rps, self._rps.map
        rows = [
            (rank, other.score, other.n_pools, rps.weights[rank], self._changes(best, other))
            for rank, other in enumerate(rps[1 : 1 + count], 1)
        ]
        return pd.DataFrame(rows, columns=["rank", "score", "pools", "weight", "differs by"])

    def as_text(self) -> str:
        lines = [self.title(), "", *(f"{key:<10}{value}" for key, value in self.facts().items())]
        if advice := self.advice():
            lines += ["", textwrap.fill(advice, 100)]
        if len(self._rps):
            pools, note = shortened(self._rps.map)
            lines += [
                "",
                self.best_heading(),
                pools.to_string(float_format=figure, index=False),
                *note,
            ]
        if len(self._rps) > 1:
            lines += ["", "Runners-up, and how they differ from the best"]
            for rank, score, pools, weight, changes in self.runners_up().itertuples(index=False):
                lines.append(
                    f"{rank:>3}. score {score:.8g}, {counted(pools, 'pool')}, {percent(weight)}"
                )
                lines += [f"       {change}" for change in changes]
        return "\n".join(lines)

    def as_html(self) -> str:
        facts = "".join(
            f"<tr><th style='text-align:left'>{key}</th>"
            f"<td style='text-align:left'>{html.escape(value)}</td></tr>"
            for key, value in self.facts().items()
        )
        parts = [f"<h3>{html.escape(self.title())}</h3><table>{facts}</table>"]
        if advice := self.advice():
            parts.append(f"<p><strong>{html.escape(advice)}</strong></p>")
        if len(self._rps):
            parts += [f"<h4>{html.escape(self.best_heading())}</h4>", pools_html(self._rps.map)]
        if len(self._rps) > 1:
            runners = self.runners_up()
            runners["score"] = runners["score"].map("{:.8g}".format)
            runners["weight"] = runners["weight"].map(percent)
            runners["differs by"] = runners["differs by"].map("; ".join)
            parts += ["<h4>Runners-up</h4>", table_html(runners)]
        # The classes stop a notebook from typesetting what lies between two dollar signs.
        return f"<div class='tex2jax_ignore mathjax_ignore'>{''.join(parts)}</div>"

    def as_json(self) -> str:
        rps = self._rps
        pools = rps.map.pools.rename(columns=str).to_dict("records") if len(rps) else []
        record = {
            "n": rps.n,
            "left_out": rps.left_out,
            "size": len(rps),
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

    def _changes(self, best: Partition, other: Partition) -> list[str]:
        design, changes = self._problem.design, []
        for index, profile in enumerate(design.profiles):
            within = "" if len(design.profiles) == 1 else f" (in {profile.name})"
            for bit in np.flatnonzero(best._cuts[index] != other._cuts[index]):
                feature, *ends = design.boundary(profile, bit)
                verb = "cuts" if other._cuts[index][bit] else "pools"
                word = "from" if other._cuts[index][bit] else "with"
                low, high = (feature.names[end] for end in ends)
                changes.append(f"{verb} {feature.name} {low} {word} {high}{within}")
        if design.pool_across:  # merges can be compared only between the same parts
            alike = {p for p in best._cuts if (best._cuts[p] == other._cuts[p]).all()}
            same_cuts = [p for block in design.blocks if alike.issuperset(block) for p in block]
            before, after = _merges(best, same_cuts), _merges(other, same_cuts)
            changes += [f"merges {pool}" for pool in after if pool not in before]
            changes += [f"does not merge {pool}" for pool in before if pool not in after]
        if len(changes) > _CHANGES_SHOWN + 1:
            return [*changes[:_CHANGES_SHOWN], f"and {len(changes) - _CHANGES_SHOWN} more changes"]
        return changes


def _merges(partition: Partition, profiles: list[int]) -> list[str]:
    features, parts = partition._design.features, partition._parts
    merged = np.flatnonzero(np.bincount(parts.pool[np.isin(parts.profile, profiles)]) > 1)
    spans = [partition._spans(m) for m in range(len(features))]
    return [
        ", ".join(f"{f.name} {span[pool]}" for f, span in zip(features, spans)) for pool in merged
    ]


def shortened(partition: Partition) -> tuple[pd.DataFrame, list[str]]:
    """The first pools with their numbers, and any notes on how to read them."""
    pools, notes = partition.pools.head(_POOLS_SHOWN).reset_index(allow_duplicates=True), []
    if (more := partition.n_pools - _POOLS_SHOWN) > 0:
        notes.append(f"… and {more:,} more pools (all are in .pools, or --pools)")
    if len(partition._parts.pool) > partition.n_pools:
        notes.append("A bar separates the parts of a pool that is merged across profiles.")
    return pools, notes


def pools_html(partition: Partition) -> str:
    pools, note = shortened(partition)
    return table_html(pools) + "".join(f"<p>{line}</p>" for line in note)


def table_html(frame: pd.DataFrame) -> str:
    with pd.option_context("display.max_colwidth", None):
        table: str = frame.to_html(index=False, float_format=figure, border=0)
    return table


def _steady(value: Any) -> Any:
    """Rounded past the digits that vary between devices. JSON has no NaN, so that is null."""
    if isinstance(value, dict):
        return {key: _steady(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_steady, value))
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return value
