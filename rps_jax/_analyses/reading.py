"""The questions that a set answers."""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec

import numpy as np
import pandas as pd
from scipy.special import expit

from rps_jax._analyses import additive, arms, direct, tables
from rps_jax._analyses import cells as by_cell
from rps_jax._analyses import intervals as spans
from rps_jax._analyses.listing import Listing
from rps_jax._analyses.quantity import Quantity
from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._results import verdict
from rps_jax._results.by_arm import by_arm, side_by_side
from rps_jax._results.partition import Partition

Where = Mapping[Any, Any] | None

_P = ParamSpec("_P")


def for_each_arm(
    method: Callable[Concatenate[Any, _P], pd.DataFrame],
) -> Callable[Concatenate[Any, _P], pd.DataFrame]:
    """Several arms are read one at a time, into one table."""

    @functools.wraps(method)
    def read(self: "Reading", /, *arguments: _P.args, **named: _P.kwargs) -> pd.DataFrame:
        return by_arm(self._problem, [method(arm, *arguments, **named) for arm in self._arms])

    return read


class Reading(Listing):
    """What the members say of cells and cuts."""

    def predict(
        self,
        rows: Any,
        *,
        each: bool = False,
        whole: bool = False,
        interval: float | None = None,
        blend: bool = False,
    ) -> Any:
        """The posterior mean for each row, as an array. Several arms give a column for each.

        `rows` is any table that `fit` takes. A row that lacks a feature gives NaN. A value that
        the fit never saw is an error, unless no member cuts its feature.

        Args:
            each: Give every member's estimate: `[members, rows]`.
            interval: Give a DataFrame of `mean`, `lower` and `upper`, with this probability
                between.
            blend: Average with the `additive` account, by its probability.
        """
        if each and (whole or blend or interval is not None):
            raise ValueError(
                "each=True lists the set's members, so it cannot go with whole=True, blend=True "
                "or interval=."
            )
        interval = (
            None if interval is None else checks.number("interval", interval, above=0, below=1)
        )
        cells, places = self._design.encode(
            rows, lambda m: whole or blend or self._members.reads(m)
        )
        if each:
            found = [by_cell.each(arm._members, cells, places) for arm in self._arms]
        else:
            tables = (
                arm._predicted(cells, whole, interval, blend).reindex(places) for arm in self._arms
            )
            found = [
                t.reset_index(drop=True) if interval else t["mean"].to_numpy(copy=True)
                for t in tables
            ]
        result = found[0] if self._problem.pair else side_by_side(self._problem, found)
        return (
            result.set_axis(rows.index)
            if isinstance(result, pd.DataFrame) and isinstance(rows, pd.DataFrame)
            else result
        )

    def _predicted(
        self, cells: np.ndarray, whole: bool, interval: float | None, blend: bool
    ) -> pd.DataFrame:
        ones = np.ones((len(cells), 1))
        mean = (
            self._posterior.expect(cells[:, None], ones)[0]
            if whole
            else by_cell.means(self._some, cells)
        )
        ends, known = np.full((2, len(cells)), np.nan), self._design.profile_of(cells) >= 0
        sources = (
            (self._posterior.mixture if whole else [self._some]) if interval and known.any() else []
        )
        if not blend:
            if interval and sources:
                ends[:, known] = np.mean(
                    [tables.predicted(each, cells[known], interval) for each in sources], axis=0
                )
            return pd.DataFrame({"mean": mean, "lower": ends[0], "upper": ends[1]})
        rival, share = self._additive
        theirs, spread = rival.predict(cells)
        shares = np.array([(1 - share) * ~np.isnan(mean), max(share, 1e-300) * ~np.isnan(theirs)])
        means = np.nan_to_num([mean, theirs])
        if interval and sources and not np.isnan(theirs).all():
            variance = np.zeros(len(cells))
            variance[known] = np.mean(
                [tables.predicted(each, cells[known], None)[1] for each in sources], axis=0
            )
            ends = spans.ends(shares, means, np.nan_to_num([variance, spread]), interval)
        return pd.DataFrame(
            {
                "mean": ratio((shares * means).sum(0), shares.sum(0)),
                "lower": ends[0],
                "upper": ends[1],
            }
        )

    @for_each_arm
    def cells(
        self,
        *,
        where: Where = None,
        whole: bool = False,
        average: Iterable[Hashable] = (),
        weighted: bool = False,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """Each cell of the profiles with data, with its `rows` and its posterior `mean`.

        Under `effect_of` that is its effect. The other columns and arguments are `contrast`'s.
        """
        quantity = Quantity.check(self._some, None, average=average, weighted=weighted, where=where)
        return self._table(quantity, interval, whole)

    @for_each_arm
    def lack_of_fit(self) -> pd.DataFrame:
        """For each feature, a test (`p`) of whether the residuals still depend on its level.

        A small `p` means that the set has pooled away a difference that the data show.
        """
        return direct.lack_of_fit(self._problem, by_cell.means(self._some, self._design.cells))

    def splits(self, *, whole: bool = False) -> pd.DataFrame:
        """The `probability` of a cut between each two adjacent levels, in each profile."""
        return by_cell.splits(self._some, self._posterior if whole else None)

    @for_each_arm
    def contrast(
        self,
        feature: Hashable,
        level: Any,
        baseline: Any,
        *,
        versus: tuple[Hashable, Any, Any] | None = None,
        average: Iterable[Hashable] = (),
        weighted: bool = False,
        where: Where = None,
        scale: float | None = None,
        interval: float = 0.95,
        whole: bool = False,
    ) -> pd.DataFrame:
        """`level` minus `baseline`, for each combination of the other features.

        Gives the `mean` and `sd` over members, and the posterior share of members in which it is
        `large_negative`, `small_negative`, `zero` (the cells share a pool), `small_positive`,
        `large_positive` or `undefined` (a pool is empty). With each estimate's own noise included,
        it gives a credible interval from `lower` to `upper`, and the probability that it is
        `negative` or `positive`. `direct` and `direct_se` are from the cells' own data, unpooled.

        Args:
            versus: `(feature, level, baseline)`, for how the contrast differs between those two.
            average: Features to average over, within each member.
            weighted: Whether that average weights combinations by their rows, or equally.
            scale: "Large" is beyond twice this. By default, the unweighted standard deviation of
                the contrast over all members and rows, but at least a tenth of the noise's.
            interval: The probability between `lower` and `upper`.
        """
        quantity = Quantity.check(
            self._some,
            (feature, level, baseline),
            versus=versus,
            average=average,
            weighted=weighted,
            where=where,
        )
        scale = None if scale is None else checks.number("scale", scale, at_least=0)
        return self._table(quantity, interval, whole, scale)

    def confidence(
        self,
        t: Callable[[Partition], float] | Sequence[float] | np.ndarray,
        intervals: Iterable[pd.Interval | tuple[float, float]],
    ) -> pd.DataFrame:
        """The paper's `c(t, I)`: the posterior share of members whose `t` lies in each interval.

        `t` is a function of a partition, or one number for each member. A pair `(low, high)` is a
        closed interval. The last row is the share for which `t` is NaN.
        """
        return by_cell.confidence(self._some, [t(p) for p in self] if callable(t) else t, intervals)

    @for_each_arm
    def best(
        self, *, lowest: bool = False, where: Where = None, draws: int | None = None
    ) -> pd.DataFrame:
        """The chance that each cell is in the highest, or lowest, pool.

        `probability` goes by the members' estimates. `with_noise` allows for each estimate's own
        noise too, from so many `draws`: by default 4,000, or fewer among very many cells.
        """
        asked, sign = Quantity.check(self._some, None, where=where), -1 if lowest else 1
        affordable = np.clip(
            2**23 // (len(asked.keys) + len(self._some.marginal[0].problem.design.cells)), 100, 4000
        )
        draws = checks.count("draws", affordable if draws is None else draws)
        results = {
            "probability": by_cell.best(self._some, asked, sign),
            "with_noise": by_cell.best_with_noise(self._some, asked, sign, draws),
        }
        frame = self._design.frame(asked.keys, results, asked.shown)
        return frame.rename_axis(columns=asked.note or None)

    def sample(self, draws: int, seed: int | None = None, *, where: Where = None) -> pd.DataFrame:
        """Cell means drawn from the posterior: a row for each draw, a column for each cell."""
        asked = Quantity.check(self._some, None, where=where)
        values = arms.sample(self._some, asked, checks.count("draws", draws), seed)
        levels = self._design.frame(asked.keys, {}, asked.shown)
        columns = pd.MultiIndex.from_frame(levels) if asked.shown else pd.Index(["all rows"])
        frames = [pd.DataFrame(each, columns=columns).rename_axis("draw") for each in values]
        return frames[0] if self._problem.pair else side_by_side(self._problem, frames)

    def assess(self, labels: Any) -> verdict.Verdict:
        """Judge and score your own partition, and find its rank in the set.

        `labels` has one label for each row of `cells()`, or is a function of that table's features,
        such as a tree's `apply`.
        """
        return verdict.assess(self._members, labels)

    @functools.cached_property
    def _additive(self) -> tuple[additive.AdditiveModel, float]:
        """Also its probability. Without `coverage`, the set stands for all the partitions."""
        if reason := additive.why_none(self._problem):
            raise ValueError(f"There is no additive account of this set: {reason}.")
        rival = additive.AdditiveModel(self._problem)
        whole = None if self._posterior.is_costly else self._posterior.log_evidence
        whole = self._some.log_evidence if whole is None else whole
        scored = additive.AdditiveModel(self._problem.scored) if self._problem.searched else rival
        return rival, float(expit(scored.log_evidence - whole))

    def _table(
        self, quantity: Quantity, interval: float, whole: bool, scale: float | None = None
    ) -> pd.DataFrame:
        interval = checks.number("interval", interval, above=0, below=1)
        return tables.table(
            self._some, quantity, interval, self._posterior if whole else None, scale
        )
