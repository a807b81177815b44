"""From what the columns are to a call of `fit`."""

import dataclasses
import inspect
import numbers
import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from rps_jax._base import checks
from rps_jax._base.words import listed
from rps_jax._discover import trouble
from rps_jax._discover.adjustment import adjustment
from rps_jax._discover.columns import Choice, Raw, words_among_numbers
from rps_jax._fit import fit
from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._models.custom import Model
from rps_jax._nuisance import learners
from rps_jax._read import text
from rps_jax._read.dialect import Dialect
from rps_jax._read.header import Wanted
from rps_jax._read.names import find, matches
from rps_jax._read.source import read_table
from rps_jax._read.table import Table
from rps_jax._runtime.hardware import DEFAULT_MEMORY
from rps_jax._search import SufficientStats, largest_cap
from rps_jax._set import RashomonSet
from rps_jax._study import folds
from rps_jax._study.feature import MOST_UNORDERED
from rps_jax._study.request import AMOUNTS, Request, has_groups
from rps_jax._study.rows import stood_for
from rps_jax._study.treatment import is_control

_SINGLE = (*AMOUNTS, "effect_of", "clusters", "propensity")
_FINENESS = ((3, 10, 8), (6, 7, 8), (10, 5, 7))  # up to so many features: bins, unordered levels
_COARSEST = (5, 6)
_ALL_AT_ONCE = 2**32  # partitions, which need no cap
_BOXES_AT_ONCE = 2**26  # of a few features, likewise
_FIRST_CAP, _HIGHEST_CAP = 3, 5
_WORK = 2**28  # as `largest_cap` counts it: a few seconds
_QUICK_WORK = 2**26  # so little is spent even if a lower cap might do


def discover(
    data: Any,
    outcome: Hashable,
    features: Iterable[Hashable] | None = None,
    *,
    effect_of: Hashable | None = None,
    **settings: Any,
) -> RashomonSet:
    """Look at the raw columns, choose the arguments of `fit`, and call it.

    The summary lists each choice, and ends with the call to `fit` that gives the same set.

    Args:
        features: By default, every column that has no other role and can be one.
        settings: Any of `fit`'s arguments, which override what would be chosen.
    """
    known = inspect.signature(fit).parameters
    for name in settings.keys() - known:
        raise TypeError(f"discover() has no argument {name}=.{checks.suggestion(name, known)}")
    given: dict[str, Any] = settings | {"effect_of": effect_of}
    named = None if features is None else checks.names("features", features)
    single = {
        key: given[key]
        for key in _SINGLE
        if isinstance(given.get(key), Hashable) and given.get(key) is not None
    }
    if isinstance(single.get("propensity"), numbers.Real):
        del single["propensity"]
    covariates, absorbed = (checks.names(key, given.get(key)) for key in ("covariates", "absorb"))
    numeric = (outcome, *(single[key] for key in (*AMOUNTS, "propensity") if key in single))
    groups = (*absorbed, *checks.names("clusters", given.get("clusters")))
    either = (*checks.names("effect_of", effect_of), *covariates, *(named or ()))
    wanted = Wanted(numeric, groups, spelt=groups, either=either, rest=named is None)
    roles = {key: [name] for key, name in ({"outcome": outcome} | single).items()}
    roles |= {"covariates": covariates, "absorb": absorbed}
    words = list[str]()
    with warnings.catch_warnings(action="ignore"):  # `fit` reads it again, and warns then
        table = read_table(data, wanted, Dialect.check(given.get("read")))
        header = list(table.frame.columns)
        taken = {find(name, header, key) for key, names in roles.items() for name in names}
        free = [name for at, name in enumerate(header) if at not in taken]
        if marks := _marks(table, free if named is None else named, taken, given, words):
            given["read"] = dict(given.get("read") or {}, missing=[*table.dialect.missing, *marks])
            table = read_table(data, wanted, Dialect.check(given["read"]))
        usable = ~np.isnan(table.column(outcome, "outcome").numbers())
        treatment = None if effect_of is None else Raw.of(table.column(effect_of, "effect_of"))
    usable &= treatment is None or treatment.codes >= 0
    if named is None:
        raws = _screened(table, free, usable, treatment, words)
    else:
        raws = {name: Raw.of(table.column(name, "features")) for name in named}

    request = Request.check(outcome, list(raws), covariates=covariates, absorb=absorbed, **single)
    seed = checks.count("seed", given.get("seed", 0), 0)
    held = folds.held_out(table, request, given.get("holdout"), seed)
    rows = usable * (stood_for(table, request) - (0 if held is None else held)).sum(0)
    if not request.is_counted:
        trouble.warn_of_wild_values(table.column(outcome, "outcome"), usable)
    chosen, grid = _features(raws, rows, given, words)
    if treatment:
        _arms(treatment, given, chosen, words)
    if "missing" not in given and (
        lacking := [n for n, raw in raws.items() if (raw.codes[usable] < 0).any()]
    ):
        words.append(
            f"Missing values are a level of their own in {_names(lacking)}, so their rows stay."
        )
    chosen |= {"missing": "level", "time_limit": 60, "partial": True}
    if (
        given.get("penalty") is None
        and given.get("prior", "pools") == "pools"
        and not isinstance(given.get("model"), Model)
    ):
        chosen["alpha"] = 0.05
        if "alpha" not in given:
            words.append(
                "The penalty is raised until noise alone would make a cut in about 5% of studies."
            )
    first = highest = None
    if "max_features" not in given and not given.get("pool_across"):
        highest, quick = (
            _highest_cap(grid, int(usable.sum()), work) for work in (_WORK, _QUICK_WORK)
        )
        first = highest and min(highest, max(_FIRST_CAP, quick or 0))
    grouped = [name for name in raws if has_groups(chosen["levels"].get(name))]
    given |= adjustment(table, given, rows, grid, raws, grouped, list(chosen["bins"]), words)

    def attempt(cap: int | None) -> RashomonSet:
        merged = {key: chosen[key] for key in ("levels", "bins", "unordered")}
        return fit(
            data, outcome, list(raws), **chosen | dict[str, Any](max_features=cap) | given | merged
        )

    with learners.remembering():
        rps = attempt(cap := first)
        while (
            cap
            and highest
            and cap < highest
            and rps.complete
            and len(rps)
            and _cuts_so_many(rps, cap)
        ):
            with warnings.catch_warnings(action="ignore"):  # they have been given once
                if not (further := attempt(cap + 1)).complete:
                    break
            rps, cap = further, cap + 1
    if cap:
        why = (
            "as many as could be searched in seconds"
            if cap == highest
            else "more than the best one does"
        )
        words.append(f"A partition may cut up to {cap} features, {why}.")
    return rps._reread(dataclasses.replace(rps._problem, choices=tuple(words)))


def _marks(
    table: Table, names: list[Hashable], taken: set[int], given: dict[str, Any], words: list[str]
) -> list[str]:
    """Words such as "refused" among a feature's numbers, which are then read as missing."""
    columns = [table.column(name, "features") for name in names]
    found = {
        column.name: strays
        for column in columns
        if not matches(column.name, list(given.get("levels") or ()))
        and (strays := words_among_numbers(column))
    }
    for place in taken if found else ():  # a mark holds for every column, and must drop no row
        values = set(map(text.fold, table.frame.iloc[:, place].unique()))
        found = {n: each for n, each in found.items() if values.isdisjoint(map(text.fold, each))}
    words += [
        f"Among the numbers of {name}, these are read as missing: {checks.listing(strays)}."
        for name, strays in found.items()
    ]
    return sorted({stray for strays in found.values() for stray in strays})


def _screened(
    table: Table, names: list[Hashable], usable: np.ndarray, treatment: Raw | None, words: list[str]
) -> dict[Hashable, Raw]:
    raws, reasons = {}, {}
    arms = treatment.codes if treatment and len(treatment.values) <= MOST_UNORDERED else None
    for name in names:
        try:
            with warnings.catch_warnings(action="ignore"):
                raw = Raw.of(table.column(name, "features"))
            reason = raw.unfit(usable, arms)
        except (ValueError, TypeError) as error:
            checks.warn(f"{checks.show(name)} is left out. {error}")
            reason = "unreadable"
        if reason:
            reasons[name] = reason
        else:
            raws[name] = raw
    if reasons:
        words.append(
            f"Left out: {listed([f'{name} ({why})' for name, why in reasons.items()], 100)}."
        )
    if not raws:
        raise ValueError(
            f"No column is left to be a feature. {' '.join(words)} Name some in features=."
        )
    words.insert(0, f"The features are the {len(raws)} columns that have no other role.")
    if treatment:
        checks.warn(
            "Every other column is taken as a feature. Each must have been measured before the "
            "treatment, or the effects will be biased. If any was not, list the rest in features=."
        )
    return raws


def _features(
    raws: dict[Hashable, Raw], rows: np.ndarray, given: dict[str, Any], words: list[str]
) -> tuple[dict[str, Any], Grid]:
    """`levels`, `bins` and `unordered`, with the user's own; and about the grid that they make."""
    chosen: dict[str, Any] = {key: dict(given.get(key) or {}) for key in ("levels", "bins")}
    chosen["unordered"] = checks.names("unordered", given.get("unordered"))
    fineness = next((rest for most, *rest in _FINENESS if len(raws) <= most), _COARSEST)
    apart = [n for key in ("strata", "controls") for n in checks.names(key, given.get(key))]
    settled = [*chosen["levels"], *chosen["bins"], *chosen["unordered"]]
    free = list(chosen["unordered"])
    kinds, axes = dict[str, list[Hashable]](), []
    for name, raw in raws.items():
        raw.warn_of_codes()
        choice = raw.choose(rows, *fineness)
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


def _arms(treatment: Raw, given: dict[str, Any], chosen: dict[str, Any], words: list[str]) -> None:
    name, values = given["effect_of"], treatment.values
    if matches(name, [*chosen["levels"], *chosen["unordered"]]) or len(values) > MOST_UNORDERED:
        return
    if (
        treatment.kind == "number"
        and len(values) > 2
        and values[0] in (0, 1)
        and (np.diff(values) == 1).all()
    ):
        chosen["unordered"].append(name)
        words.append(
            f"The values of {name} are read as arms, not as a dose, with {values[0]:g} as the "
            "baseline."
        )
    elif treatment.kind == "text" and len(controls := list(filter(is_control, values))) == 1:
        chosen["levels"][name] = [*controls, *(value for value in values if value not in controls)]
        words.append(f"The baseline of {name} is {controls[0]}.")


def _highest_cap(grid: Grid, rows: int, work: float) -> int | None:
    """None if the whole grid can be searched."""
    few = len(grid.axes) <= _FIRST_CAP + 1 and grid.boxes <= _BOXES_AT_ONCE
    if few or (grid.sigmas <= _ALL_AT_ONCE and len(grid.axes) <= _HIGHEST_CAP):
        return None
    stats = SufficientStats(grid, np.zeros((0, 0)), np.zeros((min(rows, grid.cells), 2)))
    return largest_cap(stats, work, DEFAULT_MEMORY * 1e9, min(_HIGHEST_CAP, len(grid.axes) - 1))


def _cuts_so_many(rps: RashomonSet, cap: int) -> bool:
    return any(sum(tiling.any() for tiling in tilings) >= cap for tilings in rps.map._tilings)


def _names(names: Iterable[Hashable]) -> str:
    return listed(list(map(str, names)), 100)
