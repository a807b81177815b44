"""Learning a feature's levels from its column, from `levels=` or from `bins=`."""

import dataclasses
import datetime
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._design.feature import Feature, Role, blanks, find_spellings, level_name, rounded
from rps_jax._read import text
from rps_jax._read.table import Column, Distinct, as_number, seconds

MOST_LEVELS = 500
MOST_PROFILES = 10_000
_FEW_LEVELS = 30  # so many are never taken for an identifier
_GLANCE = 50_000
_SPELLINGS = 4  # allowed for each level before any value is looked at
_SELF_ORDERED = (pd.Period, pd.Interval, datetime.timedelta, datetime.time)


class Levelled:
    """A column whose distinct values are the levels."""

    def __init__(
        self, column: Column, role: Role, declared: Any, *, unordered: bool = False
    ) -> None:
        self._name, self._role, self._unordered = column.name, role, unordered
        dtype = column.values.dtype
        if declared is None and isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            declared = dtype.categories
        self._declared = None if declared is None else self._check_declared(declared)
        if len(column.values) > 4 * _GLANCE:  # spares us listing millions of identifiers
            start = dataclasses.replace(column, values=column.values.iloc[:_GLANCE])
            self._refuse_many(len(start.distinct().values) // _SPELLINGS)
        self._distinct = column.distinct()
        self._refuse_many(len(self._distinct.values) // _SPELLINGS)
        blank = blanks(self._distinct, self._declared or ())
        self.missing = (
            self._distinct.spread(blank, True) if blank.any() else self._distinct.codes < 0
        )

    def learn(
        self, rows: np.ndarray, counts: np.ndarray | None = None
    ) -> tuple[Feature, np.ndarray]:
        """The feature that these rows show, and their levels."""
        distinct = self._distinct.keep(rows)
        if self._declared is None:
            self._refuse_many(
                len(distinct.values), len(distinct.codes) if counts is None else int(counts.sum())
            )
            feature = self._discover(distinct)
        else:
            feature = Feature(self._name, self._role, self._declared, _meanings(self._declared))
        if feature.values is None:
            _report_spellings(feature, distinct)
        return feature, feature.match(distinct)

    def _discover(self, distinct: Distinct) -> Feature:
        everything = range(len(distinct.values))
        numbers = distinct.numbers(everything)
        if None not in numbers:
            return self._numeric(distinct, [number for number in numbers if number])
        if dates := distinct.dates(everything):
            levels = tuple(sorted(set(dates)))
            return Feature(self._name, self._role, levels, levels)
        if all(isinstance(value, _SELF_ORDERED) for value in distinct.values):
            return Feature(self._name, self._role, tuple(sorted(distinct.values)))
        if self._role != "stratum" and 3 * numbers.count(None) <= len(numbers):
            raise distinct.error(
                numbers.index(None),
                f"is not a number, unlike most of its values ({checks.listing(distinct.values)}). "
                "Mend it, or list them all from lowest to highest in levels=.",
            )
        return self._textual(distinct)

    def _numeric(self, distinct: Distinct, numbers: list[text.Number]) -> Feature:
        labels: dict[float, Any] = {}
        for index in sorted(range(len(numbers)), key=lambda index: str(distinct.values[index])):
            original, value = distinct.values[index], rounded(numbers[index].value)
            if math.isinf(value):
                raise distinct.error(index, "is infinite. Mend or blank it.")
            if text.fold(original) in ("true", "false"):
                labels.setdefault(value, bool(value))
            elif numbers[index].unit:
                labels.setdefault(value, text.tidy(original))
            elif text.fold(original).isdecimal():  # exactly: a float would round a long code
                labels.setdefault(int(text.fold(original)), int(text.fold(original)))
            else:
                labels.setdefault(value, int(value) if value.is_integer() else value)
        values = tuple(sorted(labels))
        return Feature(self._name, self._role, tuple(labels[value] for value in values), values)

    def _textual(self, distinct: Distinct) -> Feature:
        commonest: dict[str, str] = {}
        for _, value in sorted(zip(-np.bincount(distinct.codes), map(str, distinct.values))):
            commonest.setdefault(text.fold(value), text.tidy(value))
        levels = tuple(commonest[key] for key in sorted(commonest))
        if self._role == "control" or (self._role == "ordered" and len(levels) > 2):
            otherwise = (
                " (the first means 'off')" if self._role == "control" else ", or use strata="
            )
            raise ValueError(
                f"The values of {checks.show(self._name)} are text, which has no order of its "
                f"own: {checks.listing(levels, _FEW_LEVELS)}. List them from lowest to highest "
                f"in levels={otherwise}."
            )
        for key, level in commonest.items():
            if (bare := key.rstrip(".,;:")) != key and bare in commonest:
                checks.warn(
                    f"{checks.show(self._name)} has both {level!r} and {commonest[bare]!r}, which "
                    "are kept apart. If they are one level, mend the table."
                )
        return Feature(self._name, self._role, levels)

    def _check_declared(self, declared: Any) -> tuple[Any, ...]:
        argument = f"levels= for {checks.show(self._name)}"
        if isinstance(declared, str | Set | Mapping) or not isinstance(declared, Iterable):
            raise TypeError(f"{argument} must be a list from lowest to highest, not {declared!r}.")
        levels = tuple(map(_plain, declared))
        if not levels or any(not isinstance(v, Hashable) or pd.isna(v) is True for v in levels):
            raise ValueError(f"{argument} must list one or more values, none of them missing.")
        self._refuse_many(len(levels))
        meanings = _meanings(levels)
        for keys in (levels, [level_name(level) for level in levels], meanings or levels):
            if len(set(keys)) < len(keys):
                again = next(levels[i] for i, key in enumerate(keys) if key in keys[:i])
                raise ValueError(f"{argument} lists {checks.show(again)} twice.")
        return levels

    def _refuse_many(self, levels: int, rows: float = math.inf) -> None:
        most = MOST_PROFILES if self._role == "stratum" else MOST_LEVELS
        name = checks.show(self._name)
        if levels > most:
            raise ValueError(
                f"{name} has more than {most:,} distinct values, the most that a feature may have. "
                "If it is continuous, group it with bins=; if it is an identifier, leave it out."
            )
        if levels > max(_FEW_LEVELS, rows / 2):
            raise ValueError(
                f"{name} has {levels:,} distinct values in {rows:,} rows, like an identifier or a "
                "continuous column. Group it with bins=, or list them in levels= to keep them all."
            )


class Binned:
    """A column of numbers or dates, to be cut into bins."""

    def __init__(self, column: Column, role: Role, bins: Any, *, unordered: bool = False) -> None:
        self._column, self._role, self._bins = column, role, bins
        self._argument = f"bins= for {checks.show(column.name)}"
        first = column.values.dropna().head(20)
        self._dated = any(
            isinstance(value, datetime.date)
            or (isinstance(value, str) and any(text.dates([value], o) for o in ("dmy", "mdy")))
            for value in ([] if column.is_numeric else first)
        )
        self._measured = column.measure(dates=self._dated)
        self.missing = np.isnan(self._measured)

    def learn(
        self, rows: np.ndarray, counts: np.ndarray | None = None
    ) -> tuple[Feature, np.ndarray]:
        measured = self._measured[rows]
        listed = pd.api.types.is_list_like(self._bins)
        edges = self._check_edges() if listed else self._quantiles(measured, counts)
        if len(edges) > MOST_LEVELS + 1:
            raise ValueError(f"{self._argument} makes more than {MOST_LEVELS} bins. Use fewer.")
        names = _edge_names(edges, shortest=15 if listed else 4)
        first, *others = (f"({low}, {high}]" for low, high in itertools.pairwise(names))
        feature = Feature(self._column.name, self._role, ("[" + first[1:], *others), edges=edges)
        return feature, feature.bin(self._column.keep(rows), measured)

    def _check_edges(self) -> tuple[Any, ...]:
        kind = "dates" if self._dated else "numbers"
        try:
            edges = tuple(pd.Timestamp(e) if self._dated else float(e) for e in self._bins)
            places = [seconds(edge) if self._dated else edge for edge in edges]
        except (TypeError, ValueError):
            raise TypeError(f"{self._argument} must list {kind}, not {self._bins!r}.") from None
        if len(edges) < 2 or not all(low < high for low, high in itertools.pairwise(places)):
            raise ValueError(f"{self._argument} must list two or more increasing {kind}.")
        return edges

    def _quantiles(self, measured: np.ndarray, counts: np.ndarray | None) -> tuple[Any, ...]:
        count = checks.count("bins", self._bins)
        shares = np.linspace(0, 1, min(count, MOST_LEVELS + 1) + 1)
        edges = np.unique(_quantiles(measured, counts, shares)).tolist()
        if len(edges) < len(shares):
            checks.warn(
                f"{self._argument} asks for {count} quantile bins, but ties allow only "
                f"{max(1, len(edges) - 1)}. Give the edges to choose them yourself."
            )
        if self._dated:
            whole = [math.floor(edges[0]), *map(math.ceil, edges[1:])]
            edges = [pd.Timestamp(edge, unit="s") for edge in whole]
        return tuple(edges * 2 if len(edges) == 1 else edges)


def _edge_names(edges: Sequence[Any], shortest: int) -> list[str]:
    """With as few digits as tell the edges apart."""
    if isinstance(edges[0], pd.Timestamp):
        return [level_name(edge) for edge in edges]
    for digits in range(shortest, 18):
        short = [edge if edge % 1 == 0 else float(f"{edge:.{digits}g}") for edge in edges]
        if len(set(short)) == len(set(edges)):
            break
    return [repr(edge).removesuffix(".0") for edge in short]


def _plain(level: Any) -> Any:
    if isinstance(level, datetime.date | np.datetime64):
        return pd.Timestamp(level)
    if isinstance(level, np.timedelta64):
        return pd.Timedelta(level)
    return level.item() if isinstance(level, np.generic) else level


def _meanings(levels: Sequence[Any]) -> tuple[Any, ...] | None:
    """The number or the date of each declared level, if they all have one."""
    if all(isinstance(level, pd.Timestamp) for level in levels):
        return tuple(levels)
    for mark in ".,":
        numbers = [number for level in levels if (number := as_number(level, mark))]
        if len(numbers) == len(levels):
            return tuple(
                v if isinstance(v, int) else rounded(n.value) for v, n in zip(levels, numbers)
            )
    if all(isinstance(level, str) for level in levels):
        dates = text.dates(levels, "dmy")
        if dates and dates == text.dates(levels, "mdy"):
            return tuple(dates)
    return None


def _report_spellings(feature: Feature, distinct: Distinct) -> None:
    codes = find_spellings(distinct.values, feature.levels)
    notes = []
    for code in np.flatnonzero(np.bincount(codes + 1)[1:] > 1):
        spellings = sorted(map(str, itertools.compress(distinct.values, codes == code)))
        notes.append(f"{checks.listing(spellings)} as {checks.show(feature.levels[code])}")
    if notes:
        checks.warn(
            f"In {checks.show(feature.name)}, spellings that differ only in case or spaces were "
            f"read as one level: {'; '.join(notes)}. To keep them apart, list each in levels=."
        )


def _quantiles(values: np.ndarray, counts: np.ndarray | None, shares: np.ndarray) -> np.ndarray:
    """NumPy's, of the values repeated by their counts."""
    if counts is None:
        return np.quantile(values, shares)
    order = np.argsort(values)
    ends = counts[order].cumsum()
    places = shares * (ends[-1] - 1)
    low, high = (
        values[order[np.searchsorted(ends, f(places), "right")]] for f in (np.floor, np.ceil)
    )
    return low + (high - low) * (places % 1)
