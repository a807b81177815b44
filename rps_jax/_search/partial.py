"""Searches that may not finish: their progress, and the best set that they can leave."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from rps_jax._base import checks, tuning
from rps_jax._base.errors import DeviceFull, OutOfMemory
from rps_jax._base.threshold import Threshold
from rps_jax._base.words import large
from rps_jax._runtime.monitor import OutOfTime
from rps_jax._runtime.process import own_settings
from rps_jax._search.combine import combine
from rps_jax._search.nodes import Nodes, tolerance
from rps_jax._search.planner import Planner
from rps_jax._search.sampling.local import distinct
from rps_jax._search.solve import Solution, Solver
from rps_jax._search.task import Objective

_LAST_SECONDS = {OutOfTime: 0.3, KeyboardInterrupt: 0.3, OutOfMemory: 5.0}  # of it, after a stop


class Stopped(Exception):
    """`cause` is the error for the user. `solution` is None if no partition is known."""

    def __init__(self, cause: BaseException, solution: Solution | None) -> None:
        self.cause, self.solution = cause, solution

    @property
    def limit(self) -> str:
        names: dict[type, str] = {
            TimeoutError: "time_limit=",
            OutOfMemory: "memory=",
            DeviceFull: "the device's memory",
        }
        return names.get(type(self.cause), "Ctrl-C")


class Attempt:
    """One run of a `Solver`, which gives a partial set if it is stopped."""

    def __init__(self, objective: Objective, planner: Planner, max_size: int) -> None:
        self._blocks, self._objective, self._planner = planner.blocks, objective, planner
        self._monitor, self._max_size = planner.devices.monitor, max_size
        self._solver = Solver(self._blocks, objective, planner, max_size, self._between_steps)
        self._pending = [(tuning.HOPELESS_SECONDS, self._warn_if_hopeless)]  # by when each is due
        if (limit := self._monitor.time_limit) < math.inf:
            self._pending = [(limit / 2, lambda: self._search_locally(tuning.LOCAL_SHARE * limit))]
        self._extremes: list[tuple[Nodes, float]] = []

    def solve(self, threshold: Threshold) -> Solution:
        monitor = self._monitor
        monitor.describe = self._progress
        try:
            with own_settings(), _device_memory():
                return self._solver.solve(threshold)
        except (OutOfTime, OutOfMemory, KeyboardInterrupt) as stop:
            task = monitor.lift_limits()
            self._planner.checkpoint.save()
            if seconds := _LAST_SECONDS.get(type(stop)):
                self._search_locally(seconds, only_blank=not isinstance(stop, OutOfMemory))
            solution, lower = self._partial(threshold)
            cause = self._timeout(task, solution, lower) if isinstance(stop, OutOfTime) else stop
            raise Stopped(cause, solution) from None
        finally:
            monitor.close()
            # These all point back here, and would keep the tables until Python next collects.
            monitor.describe = str
            del self._solver, self._pending

    def _between_steps(self) -> None:
        if self._pending and self._monitor.has_passed(self._pending[0][0]):
            self._pending.pop(0)[1]()

    def _warn_if_hopeless(self) -> None:
        if self._solver.settled == len(self._blocks):
            return
        block, gap = self._blocks[self._solver.settled], self._gap()
        if (
            gap > tuning.HOPELESS_GAP
            and block.sigmas > tuning.DENSE_SCORES
            and not block.profile_stats[0].cap
        ):
            tabled = "boxes" in self._monitor.kernels  # its bounds go on improving for a while
            if tabled and not self._monitor.has_passed(4 * tuning.HOPELESS_SECONDS):
                self._pending.append((4 * tuning.HOPELESS_SECONDS, self._warn_if_hopeless))
                return
            checks.warn(
                f"The search of {block.name} is unlikely to finish soon: it has "
                f"{large(block.sigmas)} partitions or more, and its bound is still far from the "
                "best found. Stop it, and limit the features that a partition may cut with "
                "max_features=3, or use fewer levels with bins=. Or set time_limit= and "
                "partial=True."
            )

    def _gap(self) -> float:
        """In log posterior, for the block at hand."""
        search = self._solver.searches[self._solver.settled]
        return self._objective.eta * max(0, search.best[0] - search.lower)

    def _search_locally(self, seconds: float, *, only_blank: bool = False) -> None:
        """Share the time among the blocks whose best is not proved."""
        solver, monitor = self._solver, self._monitor
        pending = list(zip(self._blocks, solver.searches))[solver.settled :]
        pending = [(block, search) for block, search in pending if not (only_blank and search.seen)]
        # Under a cap, the tables that come first are those that promise most.
        pending = [each for each in pending if each[0].profile_stats[0].cap is None]
        # Chains sum every cell at every step, so on a large grid even their first launch is late.
        pending = [each for each in pending if each[0].cells <= tuning.LOCAL_CELLS]
        end = monitor.agreed_seconds + seconds

        def goes_on(share: float, started: list[float], launches: int) -> bool:
            if launches == 1:  # which may have had to compile
                started.append(monitor.agreed_seconds)
            return launches < tuning.LOCAL_LAUNCHES and not monitor.has_passed(started[0] + share)

        for done, (block, search) in enumerate(pending):
            if monitor.has_passed(end):
                break
            share = (end - monitor.agreed_seconds) / (len(pending) - done)
            solver.local.improve(block, search, functools.partial(goes_on, share, []))

    def _partial(self, threshold: Threshold) -> tuple[Solution | None, float]:
        """The best members that have been seen, and a lower bound on the MAP."""
        objective, lower = self._objective, self._lower()
        top = min(threshold.top or tuning.PARTIAL_MEMBERS, self._max_size, tuning.PARTIAL_MEMBERS)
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
        gap = objective.eta * gap if gap > 8 * tolerance(lower, objective.scoring.scale) else 0.0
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
        """For each block: its partition without cuts, and the equivalent-point bound."""
        scoring, each = self._objective.scoring, (block.profile_stats for block in self._blocks)
        return [(scoring.uncut(s), scoring.floor(s) + scoring.price.per_pool) for s in each]

    def _progress(self) -> str:
        """The gap in the block at hand."""
        solver = self._solver
        if solver.settled == len(self._blocks):
            return "gap 0, listing the set"
        gap = self._gap()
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
            "fewer levels (bins=) or fewer controls in pool_across=, or set max_features=."
        )


@contextlib.contextmanager
def _device_memory() -> Iterator[None]:
    """A device that runs out stops the search as `memory=` does."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise DeviceFull(
            "The device ran out of memory. Lower memory=, so that the search asks less of it, or "
            "stop other processes that share it."
        ) from None
