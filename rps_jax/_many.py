"""`fit_many`: the three steps of `fit` for many outcomes, with the work that they can share."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

from rps_jax._base import checks, tuning
from rps_jax._base.words import listed
from rps_jax._fit import checked, refuse_unknown
from rps_jax._read import matrix
from rps_jax._read.source import read_table
from rps_jax._results.problem import Problem
from rps_jax._runtime import hardware
from rps_jax._runtime.monitor import counting
from rps_jax._runtime.process import own_settings
from rps_jax._search import Ready, held_bytes, score_together
from rps_jax._set import RashomonSet
from rps_jax._sets import RashomonSets
from rps_jax._settings import Settings
from rps_jax._steps import Preparation, pose, solve
from rps_jax._study.request import SINGLE

_ROW_BYTES = 128  # that a problem holds until it is solved, if it must then be fitted again


def fit_many(
    data: Any, outcomes: Any, features: Iterable[Hashable] | None = None, **settings: Any
) -> RashomonSets:
    """The set that `fit` gives for each of the `outcomes`, by name.

    The features are read once, and searches of one shape share their launches. An outcome that
    fails is named in a warning and in the result's `failed`, and costs none of the others.

    Args:
        outcomes: Columns, which may lack different rows. If `data` is a matrix, a matrix with a
            column for each outcome, which are named y0, y1, ….
        settings: Any of `fit`'s arguments. `time_limit` is for each outcome.
    """
    refuse_unknown("fit_many", settings)
    given = matrix.as_table(
        settings | {"data": data, "outcome": outcomes, "features": features}, SINGLE
    )
    names = outcome_names(given["outcome"])
    common = checked(given | {"outcome": names[0]})
    outcomes = Outcomes(names)
    outcomes.fit(given["data"], {name: common.for_outcome(name) for name in names})
    return outcomes.result()


def outcome_names(outcomes: Any) -> list[Hashable]:
    if not (names := checks.names("outcomes", outcomes)):
        raise ValueError("outcomes= must name at least one column.")
    if len(set(names)) < len(names):
        again = next(name for place, name in enumerate(names) if name in names[:place])
        raise ValueError(f"outcomes= names {checks.show(again)} twice.")
    return names


class Outcomes:
    """What has come of each so far: its set, or its error; and the warnings on the way."""

    def __init__(self, names: list[Hashable]) -> None:
        self.names = names
        self.sets: dict[Hashable, RashomonSet] = {}
        self.errors: dict[Hashable, Exception] = {}
        self._warnings: dict[str, dict[Hashable, None]] = {}

    @contextlib.contextmanager
    def attempt(self, name: Hashable) -> Iterator[list[checks.Notice]]:
        with checks.holding() as held:
            try:
                yield held
            except (ValueError, TypeError, TimeoutError) as error:
                self.errors[name] = error.with_traceback(None)
        for notice in (each for each in held if not each.is_quiet):
            self._warnings.setdefault(notice.message, {})[name] = None

    def fit(self, data: Any, jobs: Mapping[Hashable, Settings]) -> None:
        first = next(iter(jobs.values()))
        wanted = first.request.wanted
        with checks.holding() as of_table:
            numeric = tuple(dict.fromkeys([*wanted.numeric, *jobs]))
            table = read_table(data, dataclasses.replace(wanted, numeric=numeric), first.dialect)
        runner = hardware.choose(**first.hardware | {"progress": False, "time_limit": None})
        preparation, posed, held = Preparation(table), dict[Hashable, Problem](), 0.0
        with counting(len(jobs), " outcomes", first.hardware["progress"]) as advance:
            for done, (name, settings) in enumerate(jobs.items(), 1):
                with self.attempt(name) as notices:
                    notices += of_table
                    posed[name] = pose(preparation.study(settings), settings).told(notices)
                    held += held_bytes(posed[name].blocks, runner)
                    held += _ROW_BYTES * len(table.frame) * bool(posed[name].evidence.refit)
                is_full = len(posed) >= tuning.MOST_TOGETHER or held > runner.monitor.memory / 8
                if not (is_full or done == len(jobs) or not held):
                    continue
                with own_settings():
                    each = ((p.blocks, p.objective.scoring) for p in posed.values())
                    ready = {} if first.search.forced else score_together(each, runner)
                    for outcome, problem in posed.items():
                        self._solve(outcome, problem, jobs[outcome], ready)
                        advance()
                posed, held = {}, 0.0

    def _solve(
        self, name: Hashable, problem: Problem, settings: Settings, ready: Mapping[int, Ready]
    ) -> None:
        search = settings.search
        if search.checkpoint is not None:
            path = f"{search.checkpoint}.{self.names.index(name)}"
            search = dataclasses.replace(search, checkpoint=path)
        with self.attempt(name):
            runner = hardware.choose(**settings.hardware | {"progress": False})
            self.sets[name] = solve(problem, search, runner, ready)

    def result(self) -> RashomonSets:
        """Gives each warning once. If nothing could be fitted, raises the first error."""
        for message, names in self._warnings.items():
            whose = f"For {listed(list(map(str, names)), 3)}: "
            checks.warn(message if len(names) == len(self.names) else whose + message)
        failed = {name: str(self.errors[name]) for name in self.names if name not in self.sets}
        if not self.sets:
            raise self.errors[self.names[0]]
        if failed:
            checks.warn(
                f"{listed(list(map(checks.show, failed)), 8)} could not be fitted. "
                f"{next(iter(failed.values()))}" + " See failed for the rest." * (len(failed) > 1)
            )
        return RashomonSets(
            {name: self.sets.get(name, failed.get(name, "")) for name in self.names}
        )
