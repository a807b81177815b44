"""The questions that a referee asks of a set."""

import functools
from collections.abc import Hashable, Iterable
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from rps_jax._analyses import arms, importance, subgroups
from rps_jax._analyses.additive import Additive
from rps_jax._analyses.reading import Reading, for_each_arm
from rps_jax._base import checks
from rps_jax._results.by_arm import by_arm
from rps_jax._results.confirmation import Confirmation
from rps_jax._results.members import Members


class Inference(Reading):
    """All of a `RashomonSet` but its summary, report and file, which are built on this."""

    def importance(self) -> pd.DataFrame:
        """A row for each feature, most important first.

        `probability` is that the set cuts it. `p` tests whether any split of it in two matters,
        and is adjusted for all splits of all features, so the smallest is an overall test.
        `split` is the strongest, with the `direct` difference across it and its `direct_se`.
        """
        if reason := importance.why_untested(self._problem):
            checks.warn(f"importance() has no p and no splits: {reason}.")
        return self._importance.copy()

    def additive(self) -> Additive:
        """The best account in which features act one by one, each by a trend or by its levels."""
        tables = [arm._additive[0].table for arm in self._arms]
        return Additive(by_arm(self._problem, tables), self._arms[0]._additive[1])

    @for_each_arm
    def average_effect(
        self, target: Literal["all", "treated", "overlap"] = "all", *, interval: float = 0.95
    ) -> pd.DataFrame:
        """The `estimate`, its `se`, and a confidence interval from `lower` to `upper`, by arm.

        "all" averages over the rows, "treated" over those in the arm, and "overlap" by how much the
        treatment varies among like rows. Under `adjust="cells"`, cells with one arm are left out.
        """
        return subgroups.average(
            self._problem, target, checks.number("interval", interval, above=0, below=1)
        )

    def subgroups(
        self, features: Iterable[Hashable] | None = None, *, interval: float = 0.95
    ) -> pd.DataFrame:
        """A row for each level of each feature, with the direct effect there, or else the mean.

        The `estimate` averages over the level's `rows`, as `average_effect` does over all, with a
        confidence interval. `p` is the feature's usual test of equal levels, and `p_adjusted` is
        the one from `importance`. `pooled` is the set's estimate for the same rows.
        """
        interval = checks.number("interval", interval, above=0, below=1)
        if self._problem.family is None:
            raise ValueError(
                f"subgroups() needs standard errors, which {self._problem.likelihood.name} in "
                "model= does not define. Use cells(average=...)."
            )
        places = [
            self._design.index(name, "features") for name in checks.names("features", features)
        ]
        if features is not None and not places:
            raise ValueError("features= must name at least one feature, or be None for all.")
        adjusted = dict(zip(self._importance["feature"], self._importance["p"]))
        asked = places or range(len(self._design.features))
        tables = [subgroups.table(arm._thinned, asked, adjusted, interval) for arm in self._arms]
        return by_arm(self._problem, tables)

    def arm(self, name: Any, baseline: Any = None) -> Self:
        """The same members, read as a set with one effect: of this arm against `baseline`."""
        if (treatment := self._problem.treatment) is None:
            raise ValueError("arm() needs a treatment with arms in effect_of=.")
        pair = (
            treatment.place(name, "name"),
            0 if baseline is None else treatment.place(baseline, "baseline"),
        )
        if pair[0] == pair[1]:
            raise ValueError(
                f"arm() would compare {checks.show(name)} with itself. Name another baseline=."
            )
        if treatment.effects > 1:
            return self._comparing(pair)
        if pair[1]:
            raise ValueError("With two arms, choose the baseline by putting it first in levels=.")
        return self

    def policy(self, cost: Any = 0, *, lowest: bool | None = None) -> pd.DataFrame:
        """For each pool of the MAP: the best `arm`, the `probability` of that, and its `gain`.

        The gain is the posterior mean effect over the baseline, net of `cost`, which is in the
        outcome's units and may map arms to costs. `lowest` is for outcomes that are bad: by
        default it is as `discover` was told, and true for a hazard ratio.
        """
        return arms.policy(self._thinned, self.map, cost, self._problem.wants_lowest(lowest))

    def confirm(
        self, rows: Any = None, *, cost: Any = 0, lowest: bool | None = None
    ) -> Confirmation:
        """Estimate the MAP's pools on other `rows`, or by default on those of `holdout=`.

        Adjustments are fitted anew there, and bins are not. `cost` and `lowest` are `policy`'s.
        """
        best, problem, means = self.map, self._problem, None
        if problem.treatment:
            means = np.column_stack(
                [arms.in_pools(self._thinned, best, pair)[0] for pair in problem.pairs]
            )
        return best._confirm(rows, cost, lowest, means)

    @functools.cached_property
    def _thinned(self) -> Members:
        """For figures that average over all the cells, and need not be exact."""
        fewer, kept = self._some.marginal
        work = len(fewer.problem.design.cells) * max(1, len(kept))
        return self._some.thinned(int(np.clip(2**21 // work, 32, 2048)))

    @functools.cached_property
    def _lack_of_fit(self) -> pd.DataFrame:
        return self.lack_of_fit()

    @functools.cached_property
    def _importance(self) -> pd.DataFrame:
        each = [importance.tested(arm._problem) for arm in self._arms]
        return arms.ranked_features(self._problem, self._some.cut_features, each)
