"""A set as a list of members: their scores, how much they hold, and narrower sets."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterator, Mapping
from typing import Any, Self, overload

import numpy as np
import pandas as pd

from rps_jax._analyses import conditions
from rps_jax._base import checks
from rps_jax._base.threshold import Threshold
from rps_jax._posterior.whole import Posterior
from rps_jax._results import path
from rps_jax._results.members import Members
from rps_jax._results.partition import Partition
from rps_jax._results.problem import Problem
from rps_jax._results.storage import Saved
from rps_jax._runtime import hardware
from rps_jax._runtime.monitor import Stats
from rps_jax._search import Census
from rps_jax._study.treatment import Pair


class Listing:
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

    def __contains__(self, partition: object) -> bool:
        return self._place(partition) is not None

    def index(self, partition: Partition) -> int:
        """The rank of the member that pools the same cells, whichever set `partition` is from."""
        if (place := self._place(partition)) is None:
            raise ValueError(f"{partition!r} is not in the set.")
        return place

    def _place(self, partition: object) -> int | None:
        if not isinstance(partition, Partition) or not len(self):
            return None
        designs = self._design, partition._design
        own, theirs = ([p.lengths.tolist() for p in each.profiles] for each in designs)
        if own != theirs:
            return None
        alike = self.n_pools == partition.n_pools
        for block, candidates in self._members.candidates.items():
            same = np.ones(len(candidates), bool)
            for index, profile, cuts in candidates.profiles():
                for m, axis, span in zip(profile.axes, profile.grid.axes, profile.grid.spans):
                    same &= (cuts[:, span] == axis.cuts(partition._tilings[index][m])).all(1)
            alike &= same.take(self._members.choices[block])
        return next((int(at) for at in np.flatnonzero(alike) if self[int(at)] == partition), None)

    @property
    def bits(self) -> np.ndarray:
        """[members, rows of `splits()`] True where a member pools. Merges are not in it."""
        return self._members.bits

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
        """The search's `visited` and `pruned` nodes, `seconds`, `kernels` and `devices`.

        Its `trace` has a row for each step. `compile_seconds`, `device_seconds` and `host_seconds`
        are the parts of `seconds`.
        """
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
        """The exact share of the whole posterior in the set; None where that is too costly.

        It is worked out on first use, which under `max_features` may take longer than the search.
        """
        whole = self._posterior.log_evidence
        return None if whole is None else math.exp(min(0, self._members.log_evidence - whole))

    @property
    def _quick_coverage(self) -> float | None:
        return None if self._posterior.is_costly else self.coverage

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

    def path(self, lowest: float | None = None, *, time_limit: float | None = None) -> pd.DataFrame:
        """A row for each `partition` that is the MAP at some penalty, with fewest pools first.

        It is the MAP from the penalty `low` to `high`. Its `loss` is over n.

        Args:
            lowest: The lowest penalty to try. By default a tenth of the set's own.
            time_limit: Seconds. Each row takes about two searches, and low penalties take longest.
        """
        lowest = checks.number(
            "lowest", self.penalty / 10 if lowest is None else lowest, at_least=0
        )
        runner = hardware.choose(time_limit=time_limit)
        try:
            found = path.vertices(self._problem, lowest, runner)
        except TimeoutError:
            raise TimeoutError(
                f"time_limit ran out before the path reached a penalty of {lowest:.3g}. Low "
                "penalties are the hardest to search, so raise lowest=, or time_limit=."
            ) from None
        ties = [left.ties(right) for left, right in itertools.pairwise(found)]
        columns = {
            "n_pools": [int(each.member.pools[0]) for each in found],
            "loss": [each.loss for each in found],
            "low": [*ties, lowest],
            "high": [math.inf, *ties],
            "partition": [Partition(each.member) for each in found],
        }
        return pd.DataFrame(columns)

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
