"""From blocks to the set: find the MAP, then every combination of candidates near it."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from rps_jax._base import tuning
from rps_jax._base.errors import TooLargeError
from rps_jax._base.threshold import TOLERANCE, Threshold
from rps_jax._search.block_search import BlockSearch
from rps_jax._search.combine import Combination, combine
from rps_jax._search.nodes import ROUNDING, Nodes
from rps_jax._search.planner import Planner, ProfileSearch
from rps_jax._search.sampling.local import LocalSearch
from rps_jax._search.search import Search
from rps_jax._search.solutions import Goal, Overfull, cap_only
from rps_jax._search.task import Block, Objective


@dataclasses.dataclass(frozen=True)
class Solution:
    lists: list[Nodes]  # each block's candidates
    choices: list[np.ndarray]  # for each block, [N] places in its list
    scores: np.ndarray  # [N]
    best: float  # the MAP's score, even if the set is empty
    threshold: float
    gap: float | None = None  # of a partial set, in log posterior


class Solver:
    def __init__(
        self,
        blocks: Sequence[Block],
        objective: Objective,
        planner: Planner,
        max_size: int,
        between_steps: Callable[[], None] = lambda: None,
    ) -> None:
        self._blocks, self._objective, self._max_size = blocks, objective, max_size
        self._monitor = planner.devices.monitor
        self.local = LocalSearch(blocks, objective, planner.devices)
        self.searches: list[Search] = [
            ProfileSearch(
                block.name, block.profile_stats[0], objective.scoring, planner, between_steps
            )
            if len(block.profile_stats) == 1
            else BlockSearch(block, self.local, planner, between_steps)
            for block in blocks
        ]
        self._coupled = objective.surcharge is not None and len(blocks) > 1
        self._first: list[Nodes] = []  # each block's candidates from the first pass
        self._first_slack = 0.0
        self.best: float | None = None  # the MAP's score, less the constant

    @property
    def settled(self) -> int:
        """How many blocks, from the first, have their best candidate proved."""
        return len(self._first)

    def solve(self, threshold: Threshold) -> Solution:
        try:
            return self._solve(threshold)
        except Overfull as overfull:
            raise TooLargeError(
                f"The set has at least {overfull.size:,} partitions, more than "
                f"max_size={self._max_size:,}. Ask for the best few with top=, tighten the "
                "threshold, or raise max_size=."
            ) from None

    def _solve(self, threshold: Threshold) -> Solution:
        objective = self._objective
        self.best = self._find_map(threshold)
        best = float(objective.total(self.best))
        if threshold.top is not None:
            lists, found = self._best_few(threshold.top, self.best)
            highest = float(objective.total(found.scores[-1]))
        else:
            highest = threshold.score(best, objective.eta)
            limit = objective.inclusive(highest) - objective.constant
            lists, found = self._under(max(limit, self.best), limit - self.best)
            if limit < self.best:
                found = Combination([choice[:0] for choice in found.choices], found.scores[:0])
        scores = objective.total(found.scores)
        best = float(scores[0]) if len(scores) else best
        return Solution(lists, found.choices, scores, best, highest)

    def _find_map(self, threshold: Threshold) -> float:
        objective, surcharge = self._objective, self._objective.for_one_of(len(self._blocks))
        goal = Goal(top=1, surcharge=cap_only(surcharge) if self._coupled else surcharge)
        if threshold.kind == "tau" and not self._coupled:  # the slack is known in advance
            ties = 1e3 * TOLERANCE * (abs(objective.constant) + objective.scoring.scale)
            self._first_slack = threshold.score(0, objective.eta) + ties
            goal = dataclasses.replace(goal, slack=self._first_slack, top=tuning.FIRST_LOOK)
        for index in range(len(self._blocks)):
            if (found := self._search(index, goal)) is None:
                raise ValueError(_TOO_FEW_POOLS)
            self._first.append(found)

        apart = sum(float(found.bound[0]) for found in self._first)
        if objective.surcharge is None:
            return apart
        pools = np.array([len(self._blocks), sum(int(found.pools[0]) for found in self._first)])
        least, charged = apart + objective.surcharge(pools)
        if not self._coupled or charged == least:
            return float(charged)
        _, members = self._best_few(1, least)
        if not len(members.scores):
            raise ValueError(_TOO_FEW_POOLS)
        return float(members.scores[0])

    def _best_few(self, top: int, least: float) -> tuple[list[Nodes], Combination]:
        """Raise the limit from `least` until `top` members are under it, or all there are."""
        gap = 1 / self._objective.eta
        while True:
            lists, found = self._under(least + gap, 0 if top == 1 else gap, top)
            if (size := len(found.scores)) == top or math.isinf(gap):
                return lists, found
            # Both the set and the search grow about exponentially, so it is dear to overshoot.
            gap *= float(np.clip(math.log(2 * top) / math.log(max(size, 1.1)), *tuning.GAP_GROWTH))
            gap = gap if gap * self._objective.eta < tuning.WIDEST_GAP else math.inf

    def _under(
        self, limit: float, slack: float, top: int | None = None
    ) -> tuple[list[Nodes], Combination]:
        """The members that score at most `limit`, which is `slack` above the MAP."""
        bests = np.array([found.bound[0] for found in self._first])
        ceilings = limit - (bests.sum() - bests)
        goal = Goal(
            slack=max(slack, 0),
            top=1 if slack < 0 else top,
            surcharge=self._objective.for_one_of(len(self._blocks)),
            coupled=self._coupled,
            max_size=math.inf if self._coupled or top else self._max_size,
        )
        lists = []
        for index, first in enumerate(self._first):
            if 0 < slack <= self._first_slack and len(first) < tuning.FIRST_LOOK:
                lists.append(first)
                continue
            found = self._search(index, dataclasses.replace(goal, ceiling=ceilings[index]))
            if self._objective.surcharge is None and (
                found is None
                or found.bound[0]
                > first.bound[0] + max(slack, 0) + self._objective.scoring.rounding(first.bound[0])
            ):
                found = first[:1]  # rounding must not lose a best candidate that was once found
            if found is None:
                return lists, Combination([], np.empty(0))
            lists.append(found)
        self._monitor.task = "the set's members"
        if self._objective.surcharge is None:
            limit = max(limit, sum(float(found.bound[0]) for found in lists))
        return lists, combine(
            lists,
            limit + ROUNDING * abs(limit),
            surcharge=self._objective.surcharge,
            top=goal.top,
            max_size=self._max_size,
            scale=self._objective.scoring.scale,
            monitor=self._monitor,
        )

    def _search(self, index: int, goal: Goal) -> Nodes | None:
        self._monitor.task = self._blocks[index].name
        return self.searches[index].candidates(goal)


_TOO_FEW_POOLS = (
    "No partition has so few pools: every profile with data needs one, unless pool_across= lets "
    "profiles share it. Raise max_pools= (or the point at which prior= becomes infinite)."
)
