"""Searches that may not finish: their progress, and the best set that they can leave."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rps_jax._base.errors import OutOfMemory
from rps_jax._base.threshold import Threshold
from rps_jax._runtime.monitor import OutOfTime
from rps_jax._runtime.process import own_settings
from rps_jax._search.combine import combine
from rps_jax._search.merges.local import distinct
from rps_jax._search.nodes import LEAF, Merged, Nodes, dust
from rps_jax._search.profile.planner import Planner
from rps_jax._search.solve import Solution, Solver
from rps_jax._search.task import Block, Objective

_LOCAL_SHARE = 0.15  # of `time_limit`, spent on local search once half has gone
_LAST_SECONDS = {OutOfTime: 0.3, KeyboardInterrupt: 0.3, OutOfMemory: 5.0}  # of it, after a stop
_MOST_LAUNCHES = 2**8
_MOST_MEMBERS = 2**16


class Stopped(Exception):
    """`cause` is the error for the user. `solution` is None if no partition is known."""

    def __init__(self, cause: BaseException, solution: Solution | None) -> None:
        self.cause, self.solution = cause, solution

    @property
    def limit(self) -> str:
        names: dict[type, str] = {TimeoutError: "time_limit=", OutOfMemory: "memory="}
        return names.get(type(self.cause), "Ctrl-C")


class Attempt:
    def __init__(self, objective: Objective, planner: Planner, max_size: int) -> None:
        self._blocks, self._objective, self._planner = planner.blocks, objective, planner
        self._monitor, self._max_size = planner.devices.monitor, max_size
        self._solver = Solver(self._blocks, objective, planner, max_size)
        self._extremes: list[tuple[Nodes, float]] = []

    def solve(self, threshold: Threshold) -> Solution:
        monitor = self._monitor
        monitor.describe = self._progress
        monitor.at_half_time = lambda limit: self._search_locally(_LOCAL_SHARE * limit)
        try:
            with own_settings():
                return self._solver.solve(threshold)
        except (OutOfTime, OutOfMemory, KeyboardInterrupt) as stop:
            task = monitor.lift_limits()
            self._planner.journal.save()
            self._search_locally(
                _LAST_SECONDS[type(stop)], only_blank=not isinstance(stop, OutOfMemory)
            )
            solution, lower = self._partial(threshold)
            cause = self._timeout(task, solution, lower) if isinstance(stop, OutOfTime) else stop
            raise Stopped(cause, solution) from None
        finally:
            monitor.close()

    def _search_locally(self, seconds: float, *, only_blank: bool = False) -> None:
        """Share the time among the blocks whose best is not proved."""
        solver, monitor = self._solver, self._monitor
        pending = list(zip(self._blocks, solver.searches))[solver.settled :]
        pending = [(block, search) for block, search in pending if not (only_blank and search.seen)]
        end = monitor.seconds + seconds

        def goes_on(share: float, started: list[float], launches: int) -> bool:
            if launches == 1:  # which may have had to compile
                started.append(monitor.seconds)
            return launches < _MOST_LAUNCHES and not monitor.has_passed(started[0] + share)

        for done, (block, search) in enumerate(pending):
            if monitor.has_passed(end):
                break
            share = (end - monitor.seconds) / (len(pending) - done)
            solver.local.improve(block, search, functools.partial(goes_on, share, []))

    def _partial(self, threshold: Threshold) -> tuple[Solution | None, float]:
        """The best members that have been seen, and a lower bound on the MAP."""
        objective, lower = self._objective, self._lower()
        top = min(threshold.top or _MOST_MEMBERS, self._max_size, _MOST_MEMBERS)
        lists = []
        for block, search, (simplest, _) in zip(
            self._blocks, self._solver.searches, self._extremes
        ):
            leading = [leaves[np.argsort(leaves.bound)[:top]] for leaves in search.seen]
            found = distinct(block, [simplest, *leading])
            assert found is not None
            lists.append(found)

        def under(limit: float, top: int) -> Solution:
            settings: dict[str, Any] = {
                "max_size": math.inf,
                "scale": objective.scoring.scale,
                "monitor": self._monitor,
            }
            found = combine(lists, limit, surcharge=objective.surcharge, top=top, **settings)
            return Solution(lists, found.choices, objective.total(found.scores), best, highest, gap)

        best = highest = gap = math.inf
        if not len(leaders := under(math.inf, top if threshold.top else 1).scores):
            return None, lower
        best = float(leaders[0])
        highest = float(leaders[-1]) if threshold.top else threshold.score(best, objective.eta)
        gap = best - lower
        gap = objective.eta * gap if gap > 8 * dust(lower, objective.scoring.scale) else 0.0
        return under(objective.inclusive(highest) - objective.constant, top), lower

    def _lower(self) -> float:
        objective, solver = self._objective, self._solver
        self._extremes = self._extremes or self._simplest_and_floors()
        if solver.best is not None:
            return objective.constant + solver.best
        each = (
            max(search.lower, floor) for search, (_, floor) in zip(solver.searches, self._extremes)
        )
        least = (
            0.0
            if objective.surcharge is None
            else objective.surcharge(np.array([len(self._blocks)]))[0]
        )
        return float(objective.constant + sum(each) + least)

    def _simplest_and_floors(self) -> list[tuple[Nodes, float]]:
        """For each block: its partitions without cuts, and the equivalent-point bound."""
        scoring, sums = self._objective.scoring, [_sums(block) for block in self._blocks]
        losses = scoring.losses(np.concatenate(sums), self._planner.devices)
        found = []
        for block, loss in zip(
            self._blocks, np.split(losses, np.cumsum(list(map(len, sums)))[:-1])
        ):
            k, price = len(block.tallies), scoring.price
            cells = np.array([tally.grid.cells for tally in block.tallies], float)
            apart = loss[:k].sum() + price.per_pool * k - price.per_pair * cells @ cells
            simplest = (
                np.zeros((1, block.columns[-1]), np.uint8),
                np.array([apart]),
                np.array([k]),
                np.array([LEAF]),
            )
            floor = loss[k:].sum() + price.per_pool - price.per_pair * cells.sum() ** 2
            leaves = (
                Nodes(*simplest)
                if k == 1
                else Merged(*simplest, np.arange(1, k + 1, dtype=np.uint16)[None])
            )
            found.append((leaves, floor if scoring.rule.monotone else -math.inf))
        return found

    def _progress(self) -> str:
        """The gap in the block at hand."""
        solver = self._solver
        if solver.settled == len(self._blocks):
            return "gap 0, listing the set"
        search = solver.searches[solver.settled]
        gap = self._objective.eta * max(0, search.best[0] - search.lower)
        place = f" in block {solver.settled + 1} of {len(self._blocks)}" * (len(self._blocks) > 1)
        return f"gap {gap:.1f}{place}" if math.isfinite(gap) else f"no bound yet{place}"

    def _timeout(self, task: str, solution: Solution | None, lower: float) -> TimeoutError:
        best, gap = (solution.best, solution.gap) if solution else (math.inf, math.inf)
        state = (
            f"The gap is {gap:.1f} in log posterior"
            if gap
            else "That is the MAP, but its set was not finished"
        )
        return TimeoutError(
            f"time_limit ran out after {self._monitor.seconds:.1f} s, while working on {task}. The "
            f"best score found is {best:.9g} and the best lower bound is {min(lower, best):.9g}. "
            f"{state}. Take the best members so far with partial=True, raise time_limit=, use "
            "fewer levels (bins=) or fewer controls in pool_across=, or set max_pools=."
        )


def _sums(block: Block) -> np.ndarray:
    """Each profile's totals, and then each cell's."""
    tallies: Sequence[np.ndarray] = [tally.totals for tally in block.tallies]
    return np.vstack([*(totals.sum(0) for totals in tallies), *tallies])
