"""The questions that a set answers."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec, Self, overload

import numpy as np
import pandas as pd
from scipy.special import expit

from rps_jax._analyses import additive, conditions, direct, tables
from rps_jax._analyses import cells as by_cell
from rps_jax._analyses import intervals as spans
from rps_jax._analyses.quantity import Quantity
from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._base.threshold import Threshold
from rps_jax._design.treatment import Pair
from rps_jax._posterior.whole import Posterior
from rps_jax._results import verdict
from rps_jax._results.by_arm import by_arm, side_by_side
from rps_jax._results.members import Members
from rps_jax._results.partition import Partition
from rps_jax._results.problem import Problem
from rps_jax._results.storage import Saved
from rps_jax._runtime.monitor import Stats
from rps_jax._search import Census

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


class Reading:
    """The members, and what they say of cells and cuts."""

    def __init__(
        self,
        members: Members,
        rule: Threshold,
        threshold: float,
        best: float,
        stats: Stats,
        gap: float | None = None,
        censuses: Mapping[int, Census] | None = None,
        posterior: Posterior | None = None,
    ) -> None:
        self._members = members
        self._problem = members.problem
        self._design = members.problem.design
        self._criterion, self._threshold, self._best, self._stats = rule, threshold, best, stats
        self._gap = gap
        self._posterior = posterior or Posterior(
            members, censuses or {}, complete=gap is None, found_on=stats.devices
        )

    def __len__(self) -> int:
        return len(self._members)

    @overload
    def __getitem__(self, index: int) -> Partition: ...
    @overload
    def __getitem__(self, index: slice) -> list[Partition]: ...
    def __getitem__(self, index: int | slice) -> Partition | list[Partition]:
        if isinstance(index, slice):
            return [self[place] for place in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"The set has {len(self):,} members, so there is no number {index}.")
        place = int(index) % len(self)
        return Partition(self._members[place : place + 1])

    def __iter__(self) -> Iterator[Partition]:
        return (self[index] for index in range(len(self)))

    @property
    def map(self) -> Partition:
        """The best partition."""
        return Partition(self._some[:1])

    @property
    def scores(self) -> np.ndarray:
        """Each member's score, ascending."""
        return _read_only(self._members.scores)

    @property
    def n_pools(self) -> np.ndarray:
        """Each member's number of pools."""
        return _read_only(self._members.pools)

    @property
    def weights(self) -> np.ndarray:
        """Each member's posterior probability within the set."""
        return _read_only(self._members.weights)

    @property
    def n(self) -> int:
        """The number of rows used."""
        return self._problem.moments.n

    @property
    def left_out(self) -> dict[str, int]:
        """The number of rows not used, by the first reason that applies."""
        return dict(self._problem.left_out)

    @property
    def eta(self) -> float:
        """The posterior is proportional to `exp(−eta · score)`."""
        return self._problem.eta

    @property
    def penalty(self) -> float:
        """The weight of the prior in the score."""
        return self._problem.prior.penalty

    @property
    def threshold(self) -> float:
        """The highest score allowed."""
        return self._threshold

    @property
    def stats(self) -> Stats:
        """The search's `visited` and `pruned` nodes, `seconds`, `kernels` and `devices`."""
        return self._stats

    @property
    def complete(self) -> bool:
        """Whether every partition under the threshold is proved to be here."""
        return self._gap is None

    @property
    def gap(self) -> float:
        """How far, in log posterior, the best member may be from the MAP; 0 once that is proved."""
        return self._gap or 0.0

    @property
    def coverage(self) -> float | None:
        """The exact share of the whole posterior in the set; None where that is too costly."""
        whole = self._posterior.log_evidence
        return None if whole is None else math.exp(min(0, self._members.log_evidence - whole))

    def estimate_coverage(self, seed: int = 0) -> tuple[float, float]:
        """The coverage and its standard error, which is 0 where it is exact. Else it samples."""
        seed = checks.count("seed", seed, at_least=0)
        whole, error = self._posterior.estimate_evidence(seed) if len(self) else (0.0, 0.0)
        share = (
            math.exp(min(0, self._members.log_evidence - whole))
            if math.isfinite(whole)
            else math.nan
        )
        return share, share * error

    @property
    def error_bound(self) -> float | None:
        """The paper's bound on the error of any posterior probability; None if unknown."""
        whole = self.complete and not self._criterion.conditions
        return self._error_bound(len(self), self._threshold) if whole else None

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

        `rows` is any table that `fit` takes. A row that lacks a feature gives NaN.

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
        cells, places = self._design.encode(rows)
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
        rival, share = self._rival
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
        """Cell means drawn from the posterior: a row for each draw, a column for each cell.

        Several arms are each drawn by themselves.
        """
        if self._problem.pair is None:
            return side_by_side(
                self._problem, [arm.sample(draws, seed, where=where) for arm in self._arms]
            )
        asked = Quantity.check(self._some, None, where=where)
        values = by_cell.sample(self._some, asked, checks.count("draws", draws), seed)
        levels = self._design.frame(asked.keys, {}, asked.shown)
        columns = pd.MultiIndex.from_frame(levels) if asked.shown else pd.Index(["all rows"])
        return pd.DataFrame(values, columns=columns).rename_axis("draw")

    def assess(self, labels: Any) -> verdict.Verdict:
        """Judge and score your own partition, and find its rank in the set.

        `labels` has one label for each row of `cells()`, or is a function of that table's features,
        such as a tree's `apply`.
        """
        return verdict.assess(self._members, labels)

    def narrow(
        self,
        *,
        tau: float | None = None,
        epsilon: float | None = None,
        threshold: float | None = None,
        top: int | None = None,
        mass: float | None = None,
        require: Any = (),
        forbid: Any = (),
        max_pools: int | None = None,
    ) -> Self:
        """A smaller set, without a new search. A threshold applies after the other conditions.

        Args:
            mass: Keep the fewest best members that hold this share of the set's posterior.
            require: Cuts that members must make, as `(feature, level, other level)`, in every
                profile or in the one whose name follows; or as rows of `splits()`.
            forbid: Cuts that they must not make.
            max_pools: Keep members with at most so many pools.
        """
        rule = Threshold.choose(tau=tau, epsilon=epsilon, threshold=threshold, top=top, mass=mass)
        (makes, required), (avoids, forbidden) = (
            conditions.meeting(self._members, *given)
            for given in (("require", require), ("forbid", forbid))
        )
        kept, words = makes & avoids, [*required, *forbidden]
        if max_pools is not None:
            kept &= self.n_pools <= checks.count("max_pools", max_pools)
            words.append(f"with at most {max_pools:,} pools")
        if rule is None and not words:
            raise ValueError(
                "narrow needs one of tau=, epsilon=, threshold=, top= or mass=, or a condition in "
                "require=, forbid= or max_pools=."
            )
        met = self
        if words:
            own = dataclasses.replace(
                self._criterion, conditions=(*self._criterion.conditions, *words)
            )
            met = self._with(self._members[np.flatnonzero(kept)], own, self._threshold)
        if rule is None:
            return met
        size, highest = met._cut(rule)
        return met._with(
            met._members[:size],
            dataclasses.replace(rule, conditions=met._criterion.conditions),
            highest,
        )

    def _with(self, members: Members, rule: Threshold, threshold: float) -> Self:
        return type(self)(
            members.copy(),
            rule,
            threshold,
            self._best,
            self._stats,
            self._gap,
            None,
            self._posterior,
        )

    def _reread(self, problem: Problem) -> Self:
        """The same members and scores, with other estimates or notes."""
        return type(self)(self._members.on(problem), *self._state[1:])

    def _comparing(self, pair: Pair) -> Self:
        return self._reread(self._problem.comparing(pair))

    @functools.cached_property
    def _arms(self) -> list[Self]:
        """One set for each arm but the baseline."""
        return [self] if self._problem.pair else list(map(self._comparing, self._problem.pairs))

    @functools.cached_property
    def _rival(self) -> tuple[additive.Rival, float]:
        """Also its probability. Without `coverage`, the set stands for all the partitions."""
        if reason := additive.why_none(self._problem):
            raise ValueError(f"There is no additive account of this set: {reason}.")
        rival, whole = additive.Rival(self._problem), self._posterior.log_evidence
        return rival, float(
            expit(rival.log_evidence - (self._some.log_evidence if whole is None else whole))
        )

    @property
    def _state(self) -> Saved:
        return Saved(
            self._members,
            self._criterion,
            self._threshold,
            self._best,
            self._stats,
            self._gap,
            self._posterior.censuses,
        )

    @property
    def _some(self) -> Members:
        if not len(self) and self._criterion.conditions:
            raise ValueError(f"The set is empty: no member is left at {self._criterion}.")
        if not len(self):
            raise ValueError(
                f"The set is empty: the best score, {self._best:.9g}, is above "
                f"threshold={self._threshold:.9g}. Raise threshold=, or use tau=."
            )
        return self._members

    def _table(
        self, quantity: Quantity, interval: float, whole: bool, scale: float | None = None
    ) -> pd.DataFrame:
        interval = checks.number("interval", interval, above=0, below=1)
        return tables.table(
            self._some, quantity, interval, self._posterior if whole else None, scale
        )

    def _error_bound(self, size: int, threshold: float) -> float | None:
        whole, space = self._posterior.log_evidence, self._posterior.size
        if whole is None or space is None:
            return None
        if size in (0, space):
            return float(size == 0)
        log_theta = -self.eta * threshold - whole
        if log_theta > -math.log(space):
            return min(1, max(0, 2 * (1 - size * math.exp(log_theta))))
        return min(1, 2 * math.exp(math.log(space - size) + log_theta))

    def _cut(self, rule: Threshold) -> tuple[int, float]:
        """How many members `rule` keeps, and its highest score."""
        inclusive = self._problem.objective.inclusive
        if rule.kind == "mass":
            size = int(np.searchsorted(self._some.weights.cumsum(), rule.value - 1e-12)) + 1
            size = len(self) if rule.value == 1 else min(size, len(self))
            return size, float(self.scores[size - 1])
        if rule.top is not None and rule.top <= len(self):
            return rule.top, float(self.scores[rule.top - 1])
        highest = math.inf if rule.top else rule.score(self._best, self.eta)
        if highest > inclusive(self._threshold) and len(self) != self._posterior.size:
            raise ValueError(
                f"{rule} reaches past this set ({self._criterion}, {len(self):,} members), so "
                "members would be missing. Call fit again with it."
            )
        if rule.top:
            return len(self), self._threshold
        size = int(np.searchsorted(self.scores, inclusive(highest), "right"))
        cut_among_ties = (
            self._criterion.kind in ("top", "mass") and len(self) != self._posterior.size
        )
        if size == len(self) and cut_among_ties:
            raise ValueError(
                f"{rule} reaches the last member of this set ({self._criterion}), whose ties may "
                "be missing. Call fit again with it."
            )
        return size, highest


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
