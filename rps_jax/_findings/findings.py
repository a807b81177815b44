"""Everything that a summary, a brief or a report may say of a set."""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from rps_jax._analyses import additive, importance
from rps_jax._analyses.inference import Inference
from rps_jax._analyses.quantity import Quantity
from rps_jax._analyses.tables import figures
from rps_jax._base.arrays import ratio
from rps_jax._findings import decision, pooled
from rps_jax._findings.caveats import Caveat, caveats
from rps_jax._findings.decision import Asked, Decision
from rps_jax._findings.differences import Difference, differences, held
from rps_jax._results.confirmation import Confirmation
from rps_jax._results.partition import Partition

LEVEL, CLEAR = 0.05, 0.01
_MOST_POOLS = 40  # that are described


class Overall(NamedTuple):
    """A treatment's average effect."""

    figures: dict[str, float]  # as `average_effect` gives them
    informing: int | None  # the rows that it is over, if not all
    overlapping: dict[str, float] | None  # where the arms overlap, if they do so poorly


class Gradual(NamedTuple):
    """An additive account that is more probable than all the partitions."""

    features: list[Hashable]
    probability: float


class Findings:
    """Each is worked out when it is first asked for. All but `caveats` need a member."""

    def __init__(self, rps: Inference, asked: Asked, whole: "Findings | None" = None) -> None:
        """One arm of several is judged by the tests of the `whole`."""
        self.rps, self.problem, self.design = rps, rps._problem, rps._design
        self.asked, self._whole = asked, whole

    @functools.cached_property
    def arms(self) -> list["Findings"]:
        """One for each effect."""
        if self.problem.pair:
            return [self]
        return [Findings(arm, self.asked, self) for arm in self.rps._arms]

    @property
    def is_one_of_several(self) -> bool:
        return self._whole is not None

    @functools.cached_property
    def overall(self) -> Overall | None:
        if not self.problem.effect:
            return None
        evidence, measure = self.problem.evidence, self.problem.measure
        informing = int(self.problem.moments.informing.sum())
        saturated, overlap = evidence.first.sandwich.saturated, evidence.overlap
        whole, overlapping = (
            measure.overall(evidence.average(self.problem.pairs[0], target), 0.95)
            for target in ("all", "overlap")
        )
        is_poor = overlap and overlap.is_poor and not saturated and whole != overlapping
        return Overall(
            whole,
            informing if saturated and informing < self.rps.n else None,
            overlapping if is_poor else None,
        )

    @property
    def mean(self) -> dict[str, float] | None:
        """Of the outcome, if that is what the pools share."""
        if self.problem.effect or self.problem.family is None:
            return None
        return self.problem.sample.overall().columns()

    def untreated(self, group: np.ndarray, count: int) -> np.ndarray | None:
        """[count] the baseline arm's mean outcome in each `group` [K] of cells."""
        evidence = self.problem.evidence
        if (overlap := evidence.overlap) is None or (evidence.curves and evidence.measure.is_ratio):
            return None  # the mean of censored times says nothing
        sums = (each[:, self.problem.pairs[0][1]] for each in (overlap.total, overlap.mass))
        total, weight = (np.bincount(group, each, count) for each in sums)
        return ratio(total, weight)

    @functools.cached_property
    def gradual(self) -> Gradual | None:
        if additive.why_none(self.problem):
            return None
        model, probability = self.rps._arms[0]._additive
        names = [self.design.features[m].name for m in model.features]
        return Gradual(names, probability) if probability > 0.5 and names else None

    @property
    def tests(self) -> pd.DataFrame:
        """As `importance` gives them."""
        return self._whole.tests if self._whole else self.rps._importance

    @functools.cached_property
    def p(self) -> dict[Hashable, float]:
        """For each feature that could be tested, smallest first."""
        tested = self.tests.dropna(subset="p").sort_values("p", kind="stable")
        return dict(zip(tested["feature"], tested["p"]))

    @property
    def differing(self) -> dict[Hashable, float]:
        return {name: p for name, p in self.p.items() if p < LEVEL}

    @functools.cached_property
    def pooled_away(self) -> dict[Hashable, bool]:
        """Features that the test finds and the set pools, and whether its cuts account for each."""
        table, fits = self.tests, self.rps._lack_of_fit
        left = set(fits["feature"][fits["p"] * len(self.arms) < CLEAR])
        names = table["feature"][(table["p"] < CLEAR) & (table["probability"] < 0.5)]
        return {name: name not in left for name in names}

    @functools.cached_property
    def differences(self) -> pd.DataFrame:
        """Strongest first, with a `name`, and whether each `holds`."""
        table = differences(self.rps._thinned, self.rps.map)
        strength = (table["mean"] / (table["upper"] - table["lower"]).replace(0, np.nan)).abs()
        table = table.loc[strength.fillna(0).sort_values(ascending=False, kind="stable").index]
        passes = functools.cache(self._passes)
        holds = [
            passes(row.difference.feature)
            if row.difference.profiles
            else row.lower > 0 or row.upper < 0
            for row in table.itertuples()
        ]
        names = [
            each.compared(self.design) + each.within(self.design) for each in table["difference"]
        ]
        return table.assign(holds=np.array(holds, bool), name=names)

    @property
    def unconfirmed(self) -> list[Hashable]:
        """Features that the set cuts, though no test bears that out."""
        failed = self.differences["difference"][~self.differences["holds"]]
        return list(
            dict.fromkeys(self.design.features[d.feature].name for d in failed if d.profiles)
        )

    def sides(self, difference: Difference) -> np.ndarray:
        """[2] the direct estimates at its levels and at its baseline."""
        levels, sample = self.design.cells[:, difference.feature], self.problem.sample
        inside = [np.isin(levels, difference.levels), np.isin(levels, difference.baseline)]
        return sample.estimates(sample.pooling(np.select(inside, [0, 1], -1), 2))

    @functools.cached_property
    def held(self) -> Partition:
        """The best partition, with only the cuts that hold."""
        return held(
            self.rps.map, self.differences["difference"][self.differences["holds"]].tolist()
        )

    @functools.cached_property
    def pools(self) -> pd.DataFrame:
        """The best partition's pools with the most rows, and what it says of them."""
        best, shown = self.rps.map, self._largest(self.rps.map)
        columns = {"estimate": best._estimates} | best._errors()
        if (untreated := self.untreated(best._occupied, best.n_pools)) is not None:
            columns["untreated"] = untreated
        return pd.DataFrame(columns).iloc[shown.index].assign(**shown)

    @functools.cached_property
    def subgroups(self) -> pd.DataFrame:
        """The largest pools of `held`, and what the whole set says of them."""
        pool, shown = self.held._occupied, self._largest(self.held)
        group = np.where(np.isin(pool, shown.index), pool, -1)
        table = figures(self.rps._thinned, Quantity.of_groups(self.problem, group))
        return table.set_axis(np.unique(group[group >= 0])).reindex(shown.index).assign(**shown)

    @functools.cached_property
    def agreements(self) -> list[pooled.Agreement]:
        return pooled.agreements(self.design, self._splits)

    @functools.cached_property
    def still_allowed(self) -> pooled.Allowed | None:
        return pooled.still_allowed(self.rps.map, self.agreements, self.tests)

    @functools.cached_property
    def open_cuts(self) -> list[pooled.OpenCut]:
        return pooled.open_cuts(self.design, self._splits)

    @functools.cached_property
    def confirmation(self) -> Confirmation | None:
        return decision.confirmation(self.rps, self.asked)

    @functools.cached_property
    def decision(self) -> Decision | None:
        return decision.decision(self.rps, self.asked)

    @functools.cached_property
    def caveats(self) -> list[Caveat]:
        return list(caveats(self.rps))

    @functools.cached_property
    def _splits(self) -> pd.DataFrame:
        return self.rps.splits()

    def _largest(self, partition: Partition) -> pd.DataFrame:
        """The `name` and `rows` of some pools, in their own order."""
        rows = np.bincount(partition._occupied, self.problem.moments.informing, partition.n_pools)
        shown = np.sort(np.argsort(-rows, kind="stable")[:_MOST_POOLS])
        return pd.DataFrame(
            {"name": partition._where(shown), "rows": rows[shown].astype(int)}, shown
        )

    def _passes(self, m: int) -> bool:
        """Whether a feature's cuts survive a test, where one can be had."""
        if importance.why_untested(self.problem) or self.design.features[m].name in self.differing:
            return True
        arms = len(self._whole.arms) if self._whole else 1
        return importance.within_best(self.rps.map, m) * arms < LEVEL
