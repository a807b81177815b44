"""What a set has found, in plain sentences and the user's own names."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._analyses import importance
from rps_jax._analyses.direct import direct
from rps_jax._analyses.inference import Inference
from rps_jax._analyses.quantity import Quantity
from rps_jax._analyses.tables import figures
from rps_jax._base.words import counted, listed, rounded
from rps_jax._design import groups
from rps_jax._design.feature import Feature
from rps_jax._results.members import Members
from rps_jax._results.partition import Partition
from rps_jax._show import overall
from rps_jax._show.differences import AGREED, Difference, differences, held, quantity_of
from rps_jax._show.limits import limits
from rps_jax._show.pools import describe_pools
from rps_jax._show.sentences import allowed, beside, chance, signed

_SHOWN = 6  # sentences of one kind
_POOLS_SHOWN = 40
_MOST_CHECKED = 12  # groups of pooled levels
_POOR_FIT, _CLEAR = 0.001, 0.01


class Findings:
    def __init__(self, rps: Inference, tests: pd.DataFrame | None = None) -> None:
        """One arm of several is judged by the `tests` of all."""
        self._rps, self._problem, self._design, self._given = rps, rps._problem, rps._design, tests

    def sections(self) -> dict[str, list[str]]:
        rps, found = self._rps, {}
        if len(rps):
            opening = [*overall.effects(rps), *overall.rival(rps), *overall.test(rps)]
            each = (
                sentence
                for arm in self.arms
                for sentence in (*arm._subgroups(), *arm._differences())
            )
            found = {
                "What holds across the set": [*opening, *dict.fromkeys(each), *self._pooled_away()],
                "What the set agrees to pool": list(self._agreements()),
                "Where its members disagree": self._disagreements(),
            }
        found["What limits these conclusions"] = list(
            limits(rps, self._misfits if len(rps) else {})
        )
        return {title: sentences for title, sentences in found.items() if sentences}

    @functools.cached_property
    def arms(self) -> list["Findings"]:
        return (
            [self]
            if self._problem.pair
            else [Findings(arm, self._tests) for arm in self._rps._arms]
        )

    @functools.cached_property
    def pools(self) -> pd.DataFrame:
        """The best partition's pools with the most rows, and what it says of them."""
        return self._described(best := self._rps.map, best._member)

    @functools.cached_property
    def held(self) -> Partition:
        """The best partition, with only the cuts that hold."""
        return held(
            self._rps.map, self.differences["difference"][self.differences["holds"]].tolist()
        )

    @functools.cached_property
    def subgroups(self) -> pd.DataFrame:
        """The largest pools of `held`, and what the whole set says of them."""
        return self._described(self.held, self._rps._thinned)

    @functools.cached_property
    def differences(self) -> pd.DataFrame:
        """Strongest first, with a `name`, and whether each `holds`."""
        found = differences(self._rps._thinned, self._rps.map)
        strength = (found["mean"] / (found["upper"] - found["lower"]).replace(0, np.nan)).abs()
        found = found.loc[strength.fillna(0).sort_values(ascending=False, kind="stable").index]
        passes = functools.cache(self._passes)
        holds = [
            passes(row.difference.feature)
            if row.difference.profiles
            else row.lower > 0 or row.upper < 0
            for row in found.itertuples()
        ]
        names = [self._compared(each) + self._within(each) for each in found["difference"]]
        return found.assign(holds=np.array(holds, bool), name=names)

    def _described(self, partition: Partition, members: Members) -> pd.DataFrame:
        problem, pool, count = self._problem, partition._occupied, partition.n_pools
        rows = np.bincount(pool, problem.moments.informing, count).astype(int)
        shown = np.sort(np.argsort(-rows, kind="stable")[:_POOLS_SHOWN])
        group = np.where(np.isin(pool, shown), pool, -1)
        found = figures(members, Quantity.of_groups(problem, group))
        found = found.set_axis(np.unique(group[group >= 0])).reindex(shown)
        if problem.outcomes is not None:
            found["untreated"] = overall.untreated(problem, pool, count)[shown]
        return found.assign(
            name=describe_pools(partition, shown),
            rows=rows[shown],
            estimate=partition._estimates[shown],
        )

    @property
    def _tests(self) -> pd.DataFrame:
        return self._rps._importance if self._given is None else self._given

    @functools.cached_property
    def _p(self) -> dict[Any, float]:
        return dict(zip(self._tests["feature"], self._tests["p"]))

    def _passes(self, m: int) -> bool:
        """Whether a feature's cuts survive a test, where one can be had."""
        if (
            importance.why_untested(self._problem)
            or self._p[self._design.features[m].name] < overall.LEVEL
        ):
            return True
        treatment = self._problem.treatment
        arms = treatment.effects if treatment and self._given is not None else 1
        return importance.within_best(self._rps.map, m) * arms < overall.LEVEL

    def _subgroups(self) -> Iterator[str]:
        if self._problem.effect and 1 < self.held.n_pools <= _SHOWN:
            for pool in self.subgroups.dropna(subset="mean").itertuples():
                yield (
                    f"For {pool.name} ({counted(pool.rows, 'row')}), t{self._subject[1:]} is "
                    f"{signed(pool.mean, pool)} {beside(pool)}."
                )

    @property
    def _subject(self) -> str:
        if not self._problem.effect:
            return str(self._problem.outcome)
        return "The effect" if self._given is None else f"The effect of {self._problem.effect}"

    def _way(self, row: Any) -> str:
        """Of two negative effects, the lower is the stronger."""
        each, moments = row.difference, self._problem.moments
        levels = self._design.cells[:, each.feature]
        side = np.select([np.isin(levels, each.levels), np.isin(levels, each.baseline)], [0, 1], -1)
        sides = groups.estimates(moments, groups.pooling(moments, side, 2))
        if not self._problem.effect or sides.mean() >= 0:
            return "higher" if row.mean > 0 else "lower"
        if (sides < 0).all():
            return "weaker (less negative)" if row.mean > 0 else "stronger (more negative)"
        return "less negative" if row.mean > 0 else "more negative"

    def _pooled_away(self) -> Iterator[str]:
        """Features that the test finds and the set does not cut."""
        table = self._tests
        found = table["feature"][(table["p"] < _CLEAR) & (table["probability"] < 0.5)].tolist()
        if not found:
            return
        fits = self._rps.lack_of_fit()
        left = set(fits["feature"][fits["p"] * len(self.arms) < _CLEAR])
        if names := [str(name) for name in found if name in left]:
            yield (
                f"The set pools {listed(names, 8)}, though the test finds a difference there "
                "(p < 0.01) that its cuts do not account for. See importance() for its size."
            )
        if names := [str(name) for name in found if name not in left]:
            yield (
                f"The set pools {listed(names, 8)}. The test finds a difference there (p < 0.01), "
                "but the set's cuts account for it."
            )

    @functools.cached_property
    def _splits(self) -> pd.DataFrame:
        return self._rps.splits()

    @functools.cached_property
    def _misfits(self) -> dict[Any, float]:
        return {
            row.feature: row.p for row in self._rps.lack_of_fit().itertuples() if row.p < _POOR_FIT
        }

    def _differences(self) -> Iterator[str]:
        subject, holding = self._subject, self.differences[self.differences["holds"]]
        for row in holding.head(_SHOWN).itertuples():
            each, feature = row.difference, self._design.features[row.difference.feature]
            way = self._way(row)
            where = (
                f"at {feature.name} {feature.span(each.levels)} than at "
                f"{feature.span(each.baseline)}"
            )
            words = (
                f"{subject} is {way} {where}{self._within(each)}: {signed(row.mean, row)} on "
                f"average {beside(row)}."
            )
            if row.lower < 0 < row.upper:
                words = (
                    f"{subject} differs between "
                    f"{self._compared(each, 'and')}{self._within(each)}, but not in one "
                    f"direction: {signed(row.mean, row)} on average {beside(row)}."
                )
            if each.between and each.between[1] > each.between[0] + 1:
                low, high = each.between
                ends = feature.names[low], feature.names[high]
                if feature.edges and low >= feature.has_missing:
                    ends = ends[0].split(", ")[-1].rstrip("]"), ends[1].split(", ")[0].lstrip("(")
                words += " The cut lies somewhere from {} to {}.".format(*ends)
            yield words + self._merged(row)
        if (more := len(holding) - _SHOWN) > 0:
            yield (
                f"There {'is' if more == 1 else 'are'} {counted(more, 'weaker difference')}: see "
                "splits() and contrast()."
            )
        others = self.differences[~self.differences["holds"]]
        cut = (self._design.features[d.feature].name for d in others["difference"] if d.profiles)
        untested = [f"{name} ({chance(self._p[name])})" for name in dict.fromkeys(cut)]
        if not len(holding):
            yield "No difference between levels holds."
        if untested:
            yield (
                f"The set cuts {listed(untested, 6)}, but that does not survive a test, and may be "
                "noise."
            )
        for row in [row for row in others.itertuples() if not row.difference.profiles][
            : _SHOWN // 2
        ]:
            yield (
                f"No clear difference on average for {row.name}: {signed(row.mean, row)} "
                f"{beside(row)}.{self._merged(row)}"
            )

    def _agreements(self) -> Iterator[str]:
        everywhere, partly, within = [], [], []
        for m, feature in enumerate(self._design.features):
            rows = self._splits.loc[[name == feature.name for name in self._splits["feature"]]]
            ends = [
                [feature.levels.index(level) for level in rows[end]] for end in ("below", "above")
            ]
            chances = np.full((len(feature),) * 2, -1.0)
            np.maximum.at(chances, tuple(np.array(ends, int)), rows["probability"].to_numpy())
            pieces = _agreed_pieces(chances, ordered=feature.is_ordered)
            if pieces and len(pieces[0]) == len(feature):
                everywhere.append(feature.name)
            elif pieces:
                spans = listed([f"{{{feature.span(piece)}}}" for piece in pieces], 12)
                apart = "as one group" if len(pieces) == 1 else f"as {len(pieces)} separate groups"
                partly.append(
                    f"Within {feature.name}, it pools {spans} "
                    f"{apart}{' in every profile' * (len(self._design.profiles) > 1)}."
                )
                within += [
                    Difference(m, tuple(p[len(p) // 2 :]), tuple(p[: len(p) // 2])) for p in pieces
                ]
        if everywhere:
            yield f"It pools all levels of {listed(list(map(str, everywhere)), 8)}."
        yield from partly[:_SHOWN]
        if len(partly) > _SHOWN:
            yield (
                f"It pools some levels of {counted(len(partly) - _SHOWN, 'more feature')}: see "
                "splits()."
            )
        yield from self._still_allowed(everywhere, within[:_MOST_CHECKED])

    def _still_allowed(self, features: list[Any], within: list[Difference]) -> Iterator[str]:
        """The widest difference that the data leave open among pooled levels."""
        table = self._tests[self._tests["feature"].isin(features)].dropna(subset="direct_se")
        found = [
            (f"{row.feature} {row.split}", row.direct, row.direct_se) for row in table.itertuples()
        ]
        asked, quantity = quantity_of(self._rps.map, within)
        if quantity is not None:
            found += zip(map(self._compared, asked), *direct(self._problem, quantity).values())
        if not (found := [each for each in found if np.isfinite(each[2])]):
            return
        name, estimate, se = max(found, key=lambda each: abs(each[1]) - 2 * each[2])
        widest = max(abs(each[1]) + 1.96 * each[2] for each in found)
        yield (
            f"Pooled is not equal. The clearest difference among pooled levels is for {name}, "
            "where "
            f"the data allow {allowed(estimate, se)}. Among the comparisons checked, they allow "
            f"differences of up to {rounded(widest, widest)}."
        )

    def _disagreements(self) -> list[str]:
        doubt = (self._splits["probability"] - 0.5).abs()
        open_cuts = self._splits.loc[
            doubt[doubt < AGREED - 0.5].round(9).sort_values(kind="stable").index
        ]
        sentences = []
        for row in open_cuts.head(_SHOWN - 2).itertuples():
            feature = self._design.features[self._design.index(row.feature, "feature")]
            low, high = (
                feature.span([feature.levels.index(level)]) for level in (row.below, row.above)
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
