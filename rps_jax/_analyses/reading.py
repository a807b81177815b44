"""The questions that a set answers."""

import dataclasses
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, overload

import numpy as np
import pandas as pd

from rps_jax._analyses import cells as by_cell
from rps_jax._analyses import conditions, direct, tables
from rps_jax._analyses.quantity import Quantity
from rps_jax._base import checks
from rps_jax._base.threshold import Threshold
from rps_jax._posterior.whole import Posterior
from rps_jax._results import verdict
from rps_jax._results.members import Members
from rps_jax._results.partition import Partition
from rps_jax._runtime.monitor import Stats

Where = Mapping[Any, Any] | None


class Reading:
    """All of a `RashomonSet` but its summary, report and file, which are built on this."""

    def __init__(
        self,
        members: Members,
        rule: Threshold,
        threshold: float,
        best: float,
        stats: Stats,
        gap: float | None = None,
        posterior: Posterior | None = None,
    ) -> None:
        self._members, self._problem, self._design = (
            members,
            members.problem,
            members.problem.design,
        )
        self._rule, self._threshold, self._best, self._stats = rule, threshold, best, stats
        self._gap = gap
        self._posterior = posterior or Posterior(members)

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
        whole = self.complete and not self._rule.conditions
        return self._error_bound(len(self), self._threshold) if whole else None

    def predict(self, rows: Any, *, each: bool = False, whole: bool = False) -> np.ndarray:
        """The posterior mean for each row, or with `each`, every member's: `[members, rows]`.

        `rows` is any table that `fit` takes. A row that lacks a feature gives NaN.
        """
        cells, places = self._design.encode(rows)
        if each and whole:
            raise ValueError("each=True lists the set's members, so it cannot go with whole=True.")
        if each:
            return by_cell.each(self._members, cells, places)
        if whole:
            means, _ = self._posterior.expect(cells[:, None], np.ones((len(cells), 1)))
        else:
            means = by_cell.means(self._some, cells)
        return np.append(means, np.nan)[places]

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
        quantity = Quantity.check(
            self._problem, None, average=average, weighted=weighted, where=where
        )
        return self._table(quantity, interval, whole)

    def lack_of_fit(self) -> pd.DataFrame:
        """For each feature, a test (`p`) of whether the residuals still depend on its level.

        A small `p` means that the set has pooled away a difference that the data show.
        """
        return direct.lack_of_fit(self._problem, by_cell.means(self._some, self._design.cells))

    def splits(self, *, whole: bool = False) -> pd.DataFrame:
        """The `probability` of a cut between each two adjacent levels, in each profile."""
        return by_cell.splits(self._some, self._posterior if whole else None)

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
            self._problem,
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

    def best(
        self, *, lowest: bool = False, where: Where = None, draws: int | None = None
    ) -> pd.DataFrame:
        """The chance that each cell is in the highest, or lowest, pool.

        `probability` goes by the members' estimates. `with_noise` allows for each estimate's own
        noise too, from so many `draws`: by default 4,000, or fewer among very many cells.
        """
        cells, sign = self._listed(where), -1 if lowest else 1
        affordable = np.clip(2**23 // (len(cells) + len(self._design.cells)), 100, 4000)
        draws = checks.count("draws", affordable if draws is None else draws)
        results = {
            "probability": by_cell.best(self._some, cells, sign),
            "with_noise": by_cell.best_with_noise(self._some, cells, sign, draws),
        }
        return self._design.frame(cells, results)

    def sample(self, draws: int, seed: int | None = None, *, where: Where = None) -> pd.DataFrame:
        """Cell means drawn from the posterior: a row for each draw, a column for each cell."""
        cells = self._listed(where)
        values = by_cell.sample(self._some, cells, checks.count("draws", draws), seed)
        columns = pd.MultiIndex.from_frame(self._design.frame(cells, {}))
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
            own = dataclasses.replace(self._rule, conditions=(*self._rule.conditions, *words))
            met = self._with(self._members[np.flatnonzero(kept)], own, self._threshold)
        if rule is None:
            return met
        size, highest = met._cut(rule)
        return met._with(
            met._members[:size], dataclasses.replace(rule, conditions=met._rule.conditions), highest
        )

    def _with(self, members: Members, rule: Threshold, threshold: float) -> Self:
        return type(self)(
            members.copy(), rule, threshold, self._best, self._stats, self._gap, self._posterior
        )

    @property
    def _state(self) -> tuple[Members, Threshold, float, float, Stats, float | None]:
        return self._members, self._rule, self._threshold, self._best, self._stats, self._gap

    @property
    def _some(self) -> Members:
        if not len(self) and self._rule.conditions:
            raise ValueError(f"The set is empty: no member is left at {self._rule}.")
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

    def _listed(self, where: Where) -> np.ndarray:
        return self._design.listed(self._design.choices(where))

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
                f"{rule} reaches past this set ({self._rule}, {len(self):,} members), so members "
                "would be missing. Call fit again with it."
            )
        if rule.top:
            return len(self), self._threshold
        size = int(np.searchsorted(self.scores, inclusive(highest), "right"))
        cut_among_ties = self._rule.kind in ("top", "mass") and len(self) != self._posterior.size
        if size == len(self) and cut_among_ties:
            raise ValueError(
                f"{rule} reaches the last member of this set ({self._rule}), whose ties may be "
                "missing. Call fit again with it."
            )
        return size, highest


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
