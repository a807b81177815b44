"""What a set has found, and what limits it, in plain sentences and the user's own names."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._analyses.quantity import Quantity
from rps_jax._analyses.reading import Reading
from rps_jax._analyses.tables import figures
from rps_jax._base.words import counted, figure, listed, percent, rounded
from rps_jax._design.feature import Feature
from rps_jax._design.rows import describe
from rps_jax._results.members import Members
from rps_jax._show.differences import AGREED, Difference, differences
from rps_jax._show.pools import describe_pools

_SHOWN = 6  # sentences of one kind
_POOLS_SHOWN = 40
_LOW_COVERAGE = 0.5
_POOR_FIT = 0.001
_UNEVEN = 3  # times another feature's design effect


class Findings:
    def __init__(self, rps: Reading) -> None:
        self._rps, self._problem, self._design = rps, rps._problem, rps._design

    def sections(self) -> dict[str, list[str]]:
        found = {}
        if len(self._rps):
            found = {
                "What holds across the set": [*self._effects(), *self._differences()],
                "What the set agrees to pool": list(self._agreements()),
                "Where its members disagree": self._disagreements(),
            }
        found["What limits these conclusions"] = list(self._limits())
        return {title: sentences for title, sentences in found.items() if sentences}

    @functools.cached_property
    def pools(self) -> pd.DataFrame:
        """The best partition's pools with the most rows, and what the whole set says of them."""
        best = self._rps.map
        rows = np.bincount(best._occupied, self._problem.moments.rows, best.n_pools).astype(int)
        shown = np.sort(np.argsort(-rows, kind="stable")[:_POOLS_SHOWN])
        group = np.where(np.isin(best._occupied, shown), best._occupied, -1)
        found = figures(self._members, Quantity.of_groups(self._problem, group))
        found = found.set_axis(np.unique(group[group >= 0])).reindex(shown)
        return found.assign(
            name=describe_pools(best, shown), rows=rows[shown], estimate=best._estimates[shown]
        )

    @functools.cached_property
    def differences(self) -> pd.DataFrame:
        """Strongest first, with a `name`, and whether each `holds`."""
        found = differences(self._members, self._rps.map)
        strength = (found["mean"] / (found["upper"] - found["lower"]).replace(0, np.nan)).abs()
        found = found.loc[strength.fillna(0).sort_values(ascending=False, kind="stable").index]
        cut = np.array([bool(each.profiles) for each in found["difference"]], bool)
        found["holds"] = cut | (found["lower"] > 0) | (found["upper"] < 0)
        return found.assign(
            name=[self._compared(each) + self._within(each) for each in found["difference"]]
        )

    @functools.cached_property
    def _members(self) -> Members:
        cells = len(self._design.cells) * len(self._design.features)
        return self._rps._members.thinned(int(np.clip(2**21 // cells, 32, 2048)))

    @functools.cached_property
    def _splits(self) -> pd.DataFrame:
        return self._rps.splits()

    @functools.cached_property
    def _misfits(self) -> dict[Any, float]:
        return {
            row.feature: row.p for row in self._rps.lack_of_fit().itertuples() if row.p < _POOR_FIT
        }

    def _effects(self) -> Iterator[str]:
        if not self._problem.effect:
            return
        everyone = Quantity.of_groups(self._problem, np.zeros(len(self._design.cells), int))
        [overall] = figures(self._members, everyone).itertuples()
        yield (
            f"Over all rows, {self._problem.subject} is {_signed(overall.mean, overall)} "
            f"{_beside(overall)}."
        )
        if 1 < self._rps.map.n_pools <= _SHOWN:
            for pool in self.pools.dropna(subset="mean").itertuples():
                yield f"For {pool.name}, it is {_signed(pool.mean, pool)} {_beside(pool)}."

    def _differences(self) -> Iterator[str]:
        subject = "The effect" if self._problem.effect else str(self._problem.outcome)
        holding = self.differences[self.differences["holds"]]
        for row in holding.head(_SHOWN).itertuples():
            each, feature = row.difference, self._design.features[row.difference.feature]
            way = "higher" if row.mean > 0 else "lower"
            where = (
                f"at {feature.name} {feature.span(each.levels)} than at "
                f"{feature.span(each.baseline)}"
            )
            words = (
                f"{subject} is {way} {where}{self._within(each)}: {_signed(row.mean, row)} on "
                f"average {_beside(row)}."
            )
            if row.lower < 0 < row.upper:
                words = (
                    f"{subject} differs between "
                    f"{self._compared(each, 'and')}{self._within(each)}, but not in one "
                    f"direction: {_signed(row.mean, row)} on average {_beside(row)}."
                )
            if each.between and each.between[1] > each.between[0] + 1:
                words += " The cut lies somewhere from {} to {}.".format(
                    *(feature.names[level] for level in each.between)
                )
            yield words + self._merged(row)
        if (more := len(holding) - _SHOWN) > 0:
            yield (
                f"There {'is' if more == 1 else 'are'} {counted(more, 'weaker difference')}: see "
                "splits() and contrast()."
            )
        if not len(holding):
            yield f"No difference between levels holds in {AGREED:.0%} of the set's weight."
        for row in self.differences[~self.differences["holds"]].head(_SHOWN // 2).itertuples():
            yield (
                f"No clear difference on average for {row.name}: {_signed(row.mean, row)} "
                f"{_beside(row)}.{self._merged(row)}"
            )

    def _agreements(self) -> Iterator[str]:
        everywhere, partly = [], []
        for feature in self._design.features:
            rows = self._splits.loc[[name == feature.name for name in self._splits["feature"]]]
            ends = [
                [feature.levels.index(level) for level in rows[end]] for end in ("below", "above")
            ]
            chance = np.full((len(feature),) * 2, -1.0)
            np.maximum.at(chance, tuple(np.array(ends, int)), rows["probability"].to_numpy())
            pieces = _agreed_pieces(chance, ordered=feature.is_ordered)
            if pieces and len(pieces[0]) == len(feature):
                everywhere.append(str(feature.name))
            elif pieces:
                spans = listed(
                    [
                        f"({feature.span(p)})" if feature.unordered else feature.span(p)
                        for p in pieces
                    ],
                    12,
                )
                partly.append(
                    f"It pools {feature.name} "
                    f"{spans}{' in every profile' * (len(self._design.profiles) > 1)}."
                )
        if everywhere:
            yield f"It pools all levels of {listed(everywhere)}."
        yield from partly
        if (everywhere or partly) and self._misfits:
            yield (
                "Pooled is not equal: the data show more of "
                f"{listed(list(map(str, self._misfits)))} than the set does."
            )
        elif everywhere or partly:
            yield "Pooled levels may still differ, by less than these data can show."

    def _disagreements(self) -> list[str]:
        doubt = (self._splits["probability"] - 0.5).abs()
        open_cuts = self._splits.loc[
            doubt[doubt < AGREED - 0.5].round(9).sort_values(kind="stable").index
        ]
        sentences = []
        for row in open_cuts.head(_SHOWN - 2).itertuples():
            feature = self._design.features[self._design.index(row.feature, "feature")]
            low, high = (
                feature.names[feature.levels.index(level)] for level in (row.below, row.above)
            )
            within = f" (in {row.profile})" * (len(self._design.profiles) > 1)
            sentences.append(
                f"{row.probability:.0%} of the weight tells {feature.name} {low} from "
                f"{high}{within}."
            )
        if (more := len(open_cuts) - len(sentences)) > 0:
            sentences.append(
                f"{counted(more, 'more cut')} {'is' if more == 1 else 'are'} in doubt: see "
                "splits()."
            )
        return sentences

    def _limits(self) -> Iterator[str]:
        rps, problem = self._rps, self._problem
        if rps._criterion.conditions:
            yield f"The set was narrowed to members {listed(rps._criterion.conditions)}."
        if not len(rps):
            yield (
                f"The set is empty: the best score is {rps._best:.8g}. Raise threshold, or use tau."
            )
            return
        check = "with whole=True in contrast, splits, cells or predict"
        if rps.coverage is None:
            yield (
                "The set's share of the posterior is too costly to sum, and may be small. Call "
                f"estimate_coverage(), and check conclusions {check}."
            )
        elif rps.coverage < _LOW_COVERAGE:
            yield (
                f"The set holds only {percent(rps.coverage)} of the posterior, so averages over it "
                "may mislead. Widen it (tau nearer 1, or a larger epsilon or top), or check them "
                f"{check}."
            )
        if self._misfits:
            chances = [
                f"{name} (p {'< 1e-12' if p < 1e-12 else f'= {p:.1g}'})"
                for name, p in self._misfits.items()
            ]
            yield (
                f"Lack of fit: the residuals still depend on {listed(chances)}, so the set pools "
                "away differences that the data show. For those, trust the direct estimates, or "
                "fit with fewer features."
            )
        yield from self._design_effects()
        if (
            len(problem.blocks) > 1
            and any(block.sigmas > 1 for block in problem.blocks)
            and not problem.effect
        ):
            yield (
                "Each profile makes its own cuts, so a cell-by-cell difference between profiles "
                "may "
                "be only a mismatch of cuts. For a treatment's effect, use effect_of=."
            )
        if left := sum(rps.left_out.values()):
            yield (
                f"{counted(left, 'row')} of {left + rps.n:,} {'was' if left == 1 else 'were'} "
                f"left out: {describe(rps.left_out.items())}."
            )
        if len(self._members) < len(rps):
            yield (
                f"The sizes and intervals here are from an even sample of {len(self._members):,} "
                "members."
            )

    def _design_effects(self) -> Iterator[str]:
        noise, features = self._problem.noise, self._design.features
        if noise.inflation > 1.2:
            yield (
                f"Unequal weights multiply the variance by {noise.inflation:.2g}, which is "
                "allowed for."
            )
        if noise.clusters is None:
            return
        effects = noise.design_effects(self._problem.moments, self._design)
        each = listed(
            [
                f"{figure(round(e, 1))} for {f.name}"
                for f, e in zip(features, effects)
                if np.isfinite(e)
            ],
            12,
        )
        if each:
            yield (
                f"Clustering by {noise.clusters} gives design effects of {each}. The largest sets "
                "the variance for all."
            )
        if (
            each
            and np.nanmax(effects) > _UNEVEN * max(1, np.nanmin(effects))
            and not self._problem.effect
        ):
            name = features[int(np.nanargmax(effects))].name
            yield (
                f"That costs power on the other features. If {name} is a treatment, move it to "
                "effect_of=."
            )

    def _compared(self, difference: Difference, word: str = "against") -> str:
        feature: Feature = self._design.features[difference.feature]
        return (
            f"{feature.name} {feature.span(difference.levels)} {word} "
            f"{feature.span(difference.baseline)}"
        )

    def _within(self, difference: Difference) -> str:
        profiles: Sequence[Any] = [p for p in self._design.profiles if difference.feature in p.axes]
        if len(difference.profiles) in (0, len(profiles)):
            return ""
        if len(difference.profiles) == 1:
            return f" (in {self._design.profiles[difference.profiles[0]].name})"
        return f" (in {len(difference.profiles)} of {len(profiles)} profiles)"

    def _merged(self, row: Any) -> str:
        if row.difference.profiles or row.difference.feature not in self._design.pool_across:
            return ""
        return (
            f" The two share a pool, with no difference at all, for {row.merged:.0%} of the rows."
        )


def _agreed_pieces(chance: np.ndarray, *, ordered: bool) -> list[list[int]]:
    """Levels that stay together. Small chances of a cut add up, so a piece may hold only so many.

    `chance` [L, L] is of a cut between a lower and a higher level, or negative if they never pool.
    """
    pieces: list[list[int]] = []
    doubts: list[float] = []
    for level in range(len(chance)):
        for place in range(len(pieces))[-1 if ordered else 0 :]:
            added = chance[pieces[place][-1], level]
            if added >= 0 and doubts[place] + added <= 1 - AGREED:
                pieces[place].append(level)
                doubts[place] += added
                break
        else:
            pieces.append([level])
            doubts.append(0)
    return [piece for piece in pieces if len(piece) > 1]


def _signed(value: float, row: Any) -> str:
    return rounded(value, row.upper - row.lower, signed=True)


def _beside(row: Any) -> str:
    width = row.upper - row.lower or row.direct_se
    parts = [f"95% interval {rounded(row.lower, width)} to {rounded(row.upper, width)}"] * bool(
        np.isfinite(row.lower)
    )
    error = f", standard error {rounded(row.direct_se, width)}" * bool(np.isfinite(row.direct_se))
    return f"({'; '.join([*parts, f'direct {_signed(row.direct, row)}{error}'])})"
