"""`discover`: plan each outcome's call of `fit`, and make it."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from rps_jax._base import checks
from rps_jax._discover.plan import Plan, plan
from rps_jax._discover.survey import Survey
from rps_jax._fit import checked, fit, refuse_unknown
from rps_jax._many import Outcomes, outcome_names
from rps_jax._nuisance import learners
from rps_jax._read import matrix
from rps_jax._set import RashomonSet
from rps_jax._study.request import SINGLE

Calls = Mapping[Hashable, dict[str, Any]]  # by outcome, the arguments of `fit` but for the data
Sets = dict[Hashable, RashomonSet]


def discover(
    data: Any,
    outcome: Any,
    features: Iterable[Hashable] | None = None,
    *,
    effect_of: Hashable | None = None,
    lowest: bool | None = None,
    **settings: Any,
) -> Any:
    """Look at the raw columns, choose the arguments of `fit`, and call it.

    The summary lists each choice, and ends with the call to `fit` that gives the same set.

    Args:
        outcome: A column, for a `RashomonSet`. Or a list of them, for sets as from `fit_many`.
        features: By default, every column that has no other role and can be one.
        lowest: Whether the outcome is bad. The summary and `policy` then seek less of it.
        settings: Any of `fit`'s arguments, which override what would be chosen.
    """
    refuse_unknown("discover", settings)
    if not isinstance(lowest, bool | np.bool_ | None):
        raise TypeError(f"lowest= must be True or False, not {lowest!r}.")
    given = settings | {"data": data, "outcome": outcome, "features": features}
    given = matrix.as_table(given | {"effect_of": effect_of}, SINGLE)
    data, outcome, features = (given.pop(key) for key in ("data", "outcome", "features"))
    is_one = isinstance(outcome, Hashable)
    names = [outcome] if is_one else outcome_names(outcome)
    survey = Survey(
        data, names, None if features is None else checks.names("features", features), given
    )
    with learners.remembering():
        return (
            _of_one(data, survey, outcome, lowest)
            if is_one
            else _of_many(data, survey, names, lowest)
        )


def _of_one(data: Any, survey: Survey, outcome: Hashable, lowest: bool | None) -> RashomonSet:
    def run(calls: Calls) -> Sets:
        return {outcome: fit(data, **calls[outcome])}

    with checks.holding(passes_on=True) as notices:
        plans = {outcome: plan(survey, outcome)}
    return _told(_capped(plans, run)[outcome], plans[outcome], notices, lowest)


def _of_many(data: Any, survey: Survey, names: list[Hashable], lowest: bool | None) -> Any:
    outcomes, plans, notices = Outcomes(names), {}, {}
    for name in names:
        with outcomes.attempt(name) as notices[name]:
            plans[name] = plan(survey, name)

    def run(calls: Calls) -> Sets:
        outcomes.fit(data, {name: checked(call) for name, call in calls.items()})
        return {name: outcomes.sets.pop(name) for name in calls if name in outcomes.sets}

    for name, rps in _capped(plans, run).items():
        outcomes.sets[name] = _told(rps, plans[name], notices[name], lowest)
    return outcomes.result()


def _capped(plans: Mapping[Hashable, Plan], run: Callable[[Calls], Sets]) -> Sets:
    """Each under the first of its caps that the MAP does not reach, or the last that finishes."""

    def call(name: Hashable, turn: int) -> dict[str, Any]:
        arguments, _, caps = plans[name]
        return arguments | ({"max_features": caps[turn]} if caps else {})

    latest = sets = run({name: call(name, 0) for name in plans}) if plans else {}
    for turn in range(1, max((len(each.caps) for each in plans.values()), default=0)):
        names = [n for n, rps in latest.items() if turn < len(plans[n].caps) and _is_at_cap(rps)]
        if not names:
            break
        with checks.holding():  # they have been given once
            further = run({name: call(name, turn) for name in names})
        latest = {name: rps for name, rps in further.items() if rps.complete}
        sets = sets | latest
    return sets


def _is_at_cap(rps: RashomonSet) -> bool:
    if not (rps.complete and len(rps)):
        return False
    cut = (sum(tiling.any() for tiling in tilings) for tilings in rps.map._tilings)
    return bool(max(cut) == rps._problem.prior.max_features)


def _told(
    rps: RashomonSet, planned: Plan, notices: list[checks.Notice], lowest: bool | None
) -> RashomonSet:
    """With what was chosen, and what was doubted."""
    words, cap = list(planned.words), rps._problem.prior.max_features
    if planned.caps:
        is_last = cap == planned.caps[-1] or _is_at_cap(rps)
        why = (
            "as many as could be searched in seconds" if is_last else "more than the best one does"
        )
        words.append(f"A partition may cut up to {cap} features, {why}.")
    lowest = None if lowest is None else bool(lowest)
    return rps._reread(
        dataclasses.replace(rps._problem.told(notices), choices=tuple(words), lowest=lowest)
    )
