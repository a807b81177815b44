"""From what the columns are to the arguments of `fit`, for one outcome."""

import math
import re
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._base.words import listed
from rps_jax._discover import trouble
from rps_jax._discover.adjustment import adjustment
from rps_jax._discover.columns import Choice, Raw
from rps_jax._discover.survey import Survey
from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._models.custom import Model
from rps_jax._read import text
from rps_jax._read.names import matches
from rps_jax._runtime.hardware import DEFAULT_MEMORY
from rps_jax._search import SufficientStats, largest_cap
from rps_jax._study import folds
from rps_jax._study.feature import MOST_UNORDERED
from rps_jax._study.request import Request, has_groups
from rps_jax._study.rows import stood_for
from rps_jax._study.treatment import is_control

_FINENESS = ((3, 10, 8), (6, 7, 8), (10, 5, 7))  # up to so many features: bins, unordered levels
_COARSEST = (5, 6)
_EVENTS_FOR_A_BIN, _FEWEST_BINS = 10, 3  # of a ratio's regression
_ALL_AT_ONCE = 2**32  # partitions, which need no cap
_BOXES_AT_ONCE = 2**26  # of a few features, likewise
_FIRST_CAP, _HIGHEST_CAP = 3, 5
_WORK = 2**28  # as `largest_cap` counts it: a few seconds
_QUICK_WORK = 2**23  # so little is spent even if a lower cap might do
_LEAST_ROWS, _LEAST_EVENTS = (5, 10), 3  # in each arm of a pool
_NEGATED = re.compile(r"(no|not|non|without)[\W_].+")


class Plan(NamedTuple):
    arguments: dict[str, Any]  # of `fit`, but for the data and any cap that is chosen
    words: list[str]
    caps: range  # to try in turn, while the MAP cuts so many features


def plan(survey: Survey, outcome: Hashable) -> Plan:
    table = survey.table
    given = survey.given
    words = list(survey.words)
    treatment = survey.treatment
    with checks.holding():
        y = table.column(outcome, "outcome").numbers()
    usable = ~np.isnan(y) & (treatment is None or treatment.codes >= 0)
    raws = survey.features(y, usable, words)
    more = {key: given.get(key) for key in ("measure", "horizon")}
    request = Request.check(outcome, list(raws), **survey.several, **survey.single, **more)
    seed = checks.count("seed", given.get("seed", 0), 0)
    held = folds.held_out(table, request, given.get("holdout"), seed)
    sizes = stood_for(table, request)
    rows = usable * (sizes - (0 if held is None else held)).sum(0)
    _warn_of_trouble(survey, request, y, usable, sizes.sum(0))
    rare = _rare_share(survey, request, y, sizes * usable)
    events = rows.sum() * rare if request.measure.endswith("ratio") else math.inf
    chosen, grid = _features(raws, rows, events, given, words)
    if treatment:
        _arms(treatment, chosen, words)
    lacking = [name for name, raw in raws.items() if (raw.codes[usable] < 0).any()]
    if "missing" not in given and lacking:
        words.append(
            f"Missing values are a level of their own in {_names(lacking)}, so their rows stay."
        )
    merged = {key: chosen[key] for key in ("levels", "bins", "unordered")}
    chosen |= {"missing": "level", "time_limit": 60, "partial": True}
    chosen |= _guards(given, treatment, rows.sum(), rare, words)
    grouped = [name for name in raws if has_groups(chosen["levels"].get(name))]
    binned = list(chosen["bins"]) if events > _EVENTS_FOR_A_BIN * 2 * sum(grid.shape) else []
    adjusted = adjustment(table, request, given, rows, grid, raws, grouped, binned, words)
    arguments = chosen | given | adjusted | merged | {"outcome": outcome, "features": list(raws)}
    is_free = "max_features" not in given and not given.get("pool_across")
    return Plan(arguments, words, _caps(grid, int(usable.sum())) if is_free else range(0))


def _warn_of_trouble(
    survey: Survey, request: Request, y: np.ndarray, usable: np.ndarray, sizes: np.ndarray
) -> None:
    column, treatment = survey.table.column(request.outcome, "outcome"), survey.treatment
    codes, values = pd.factorize(y, sort=True)
    outcome = Raw(column, values.tolist(), codes, "number")
    if "trials" not in request.single:
        trouble.note_one_and_two(outcome, "recode it as 0 and 1")
        trouble.warn_of_codes(outcome)
    if not request.is_counted and request.measure in ("difference", "rate_ratio"):
        trouble.warn_of_wild_values(column, y[usable])
    if "event" not in request.single and request.measure == "difference":
        trouble.warn_of_censoring(outcome, survey.table.header)
    if treatment:
        trouble.warn_of_codes(treatment)
        trouble.warn_of_attrition(outcome, treatment, sizes)
        if not matches(treatment.column.name, list(survey.given.get("levels") or ())):
            trouble.note_one_and_two(treatment, "put the control first in levels=")


def _rare_share(survey: Survey, request: Request, y: np.ndarray, sizes: np.ndarray) -> float:
    """Of the rows that have the event, or any outcome but the commonest."""
    if "trials" in request.single:
        return float(sizes.sum(1).min() / (sizes.sum() or 1))
    if "event" in request.single:
        event = survey.raw(request.single["event"], "event")
        return float(event.counts(sizes[0])[-1] / (sizes.sum() or 1))
    return float(1 - np.bincount(pd.factorize(y)[0] + 1, sizes[0]).max() / (sizes.sum() or 1))


def _guards(
    given: dict[str, Any], treatment: Raw | None, rows: float, rare: float, words: list[str]
) -> dict[str, Any]:
    """`alpha` and `min_rows`, against cuts that noise would make."""
    chosen: dict[str, Any] = {}
    is_plain = given.get("prior", "pools") == "pools" and not isinstance(given.get("model"), Model)
    if given.get("penalty") is None and is_plain and "alpha" not in given:
        chosen["alpha"] = 0.05
        words.append(
            "The penalty is raised until noise alone would make a cut in about 5% of studies."
        )
    is_grouped = given.get("exposure") is not None and treatment is None  # a row may be a crowd
    if "min_rows" not in given and not given.get("pool_across") and not is_grouped:
        least = int(np.clip(rows // 20, *_LEAST_ROWS))
        needed = math.ceil(_LEAST_EVENTS / rare) if treatment and rare else 0
        chosen["min_rows"] = max(least, needed)
        arms = " of each arm" * bool(treatment and len(treatment.values) <= MOST_UNORDERED)
        why = "since events are rare" if needed > least else "so that no finding rests on a handful"
        words.append(
            f"A pool must have at least {chosen['min_rows']:,} rows{arms} (min_rows=), {why}."
        )
    return chosen


def _features(
    raws: dict[Hashable, Raw],
    rows: np.ndarray,
    events: float,
    given: dict[str, Any],
    words: list[str],
) -> tuple[dict[str, Any], Grid]:
    """`levels`, `bins` and `unordered`, with the user's own; and about the grid that they make."""
    chosen: dict[str, Any] = {key: dict(given.get(key) or {}) for key in ("levels", "bins")}
    chosen["unordered"] = checks.names("unordered", given.get("unordered"))
    bins, most_unordered = next((rest for most, *rest in _FINENESS if len(raws) <= most), _COARSEST)
    bins = int(np.clip(events / _EVENTS_FOR_A_BIN / len(raws), _FEWEST_BINS, bins))
    apart = [n for key in ("strata", "controls") for n in checks.names(key, given.get(key))]
    settled = [*chosen["levels"], *chosen["bins"], *chosen["unordered"]]
    free = list(chosen["unordered"])
    kinds, axes = dict[str, list[Hashable]](), []
    for name, raw in raws.items():
        choice = raw.choose(rows, bins, most_unordered)
        if matches(name, settled) or (matches(name, apart) and choice.argument != "bins"):
            own = chosen["bins"].get(name, chosen["levels"].get(name, raw.values))
            choice = Choice(own if isinstance(own, int) else len(own), unordered=name in free)
        else:
            kinds.setdefault(choice.kind, []).append(name)
            chosen["unordered"] += [name] * choice.unordered
        if choice.argument:
            chosen[choice.argument][name] = choice.value
        if not matches(name, checks.names("strata", given.get("strata"))) and choice.levels > 1:
            is_ordered = not choice.unordered and not (choice.levels == 3 and len(raw.values) == 2)
            axes.append(Axis(min(choice.levels, 500 if is_ordered else MOST_UNORDERED), is_ordered))
    sentences = {
        "binned": "Cut into bins with round edges, from their own values alone: {}.",
        "ordered": "Put in the order of their numbers or of a common scale: {}.",
        "unordered": "Text with no order, whose levels may be grouped in any way: {}.",
    }
    words += [
        sentences[kind].format(_names(names)) if kind in sentences else kind
        for kind, names in kinds.items()
        if kind
    ]
    return chosen, Grid(tuple(sorted(axes, key=lambda axis: axis.pieces)))


def _arms(treatment: Raw, chosen: dict[str, Any], words: list[str]) -> None:
    name, values = treatment.column.name, treatment.values
    if matches(name, [*chosen["levels"], *chosen["unordered"]]) or len(values) > MOST_UNORDERED:
        return
    if treatment.kind == "number":
        if len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all():
            chosen["unordered"].append(name)
            words.append(
                f"The values of {name} are read as arms, not as a dose, with {values[0]:g} as the "
                "baseline."
            )
        return
    spelt = [text.fold(value) for value in values]
    negated = [
        value
        for value, own in zip(values, spelt)
        if _NEGATED.fullmatch(str(value).casefold()) or (own[:2] == "un" and own[2:] in spelt)
    ]
    controls = list(filter(is_control, values)) or negated
    if len(controls) != 1:
        return
    if treatment.kind == "text":
        chosen["levels"][name] = [*controls, *(value for value in values if value not in controls)]
        words.append(f"The baseline of {name} is {controls[0]}, which by its name is the control.")
    elif controls != values[:1]:
        checks.note(
            f"The baseline of {checks.show(name)} is {checks.show(values[0])}, which its order "
            f"puts first. If {checks.show(controls[0])} is the control, put that first in levels=."
        )


def _caps(grid: Grid, rows: int) -> range:
    """Empty if the whole grid can be searched."""
    few = len(grid.axes) <= _FIRST_CAP + 1 and grid.boxes <= _BOXES_AT_ONCE
    if few or (grid.sigmas <= _ALL_AT_ONCE and len(grid.axes) <= _HIGHEST_CAP):
        return range(0)
    stats = SufficientStats(grid, np.zeros((0, 0)), np.zeros((min(rows, grid.cells), 2)))
    most = min(_HIGHEST_CAP, len(grid.axes) - 1)
    highest, quick = (
        largest_cap(stats, w, DEFAULT_MEMORY * 1e9, most) for w in (_WORK, _QUICK_WORK)
    )
    return range(min(highest, max(_FIRST_CAP, quick)), highest + 1) if highest else range(0)


def _names(names: Iterable[Hashable]) -> str:
    return listed(list(map(str, names)), 100)
