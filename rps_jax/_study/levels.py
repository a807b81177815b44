"""Learning a feature's levels from its column, or from `levels=`."""

import dataclasses
import datetime
import itertools
import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._read import dates, text
from rps_jax._read.table import Column, Distinct
from rps_jax._read.text import as_number
from rps_jax._study.feature import (
    MOST_LEVELS,
    Feature,
    Role,
    blanks,
    find_spellings,
    level_name,
    refuse_many_unordered,
    rounded,
)

MOST_PROFILES = 10_000
_FEW_LEVELS = 30  # so many are never taken for an identifier
_GLANCE = 50_000
_SPELLINGS = 4  # allowed for each level before any value is looked at
SELF_ORDERED = (pd.Period, pd.Interval, datetime.timedelta, datetime.time)


class Levelled:
    """A column whose distinct values are the levels."""

    def __init__(
        self, column: Column, role: Role, declared: Any, *, unordered: bool = False
    ) -> None:
        self.name, self._role, self._unordered = column.name, role, unordered
        declared = column.declared if declared is None else declared
        self._aliases: tuple[tuple[Any, Any], ...] = ()
        if isinstance(declared, list | tuple):
            self._aliases = _aliases(declared)
            declared = [n for v in declared for n in (v if isinstance(v, Mapping) else [v])]
        self._declared = None if declared is None else self._check_declared(declared)
        self._labelled = column.table.labelled.get(column.values.name, {})
        self.numbers = None  # what the levels stand for, if they are bins
        if len(column.values) > 4 * _GLANCE:  # spares us listing millions of identifiers
            start = dataclasses.replace(column, values=column.values.iloc[:_GLANCE])
            self._refuse_many((len(start.distinct().values) - len(self._aliases)) // _SPELLINGS)
        self._distinct = column.distinct()
        self._refuse_many((len(self._distinct.values) - len(self._aliases)) // _SPELLINGS)
        self._distinct.refuse_errors(self._declared or ())
        blank = blanks(self._distinct, self._declared or ())
        self.missing = (
            self._distinct.spread(blank, True) if blank.any() else self._distinct.codes < 0
        )

    def learn(
        self, rows: np.ndarray, counts: np.ndarray | None = None, chosen: np.ndarray | None = None
    ) -> tuple[Feature, np.ndarray]:
        """The feature that these rows show, and their levels."""
        distinct = self._distinct.keep(rows)
        if self._declared is None:
            self._refuse_many(
                len(distinct.values), len(distinct.codes) if counts is None else int(counts.sum())
            )
            feature = self._discover(distinct)
        else:
            numbers = tuple(map(self._labelled.get, self._declared))
            values = _meanings(self._declared) if None in numbers else numbers
            feature = Feature(self.name, self._role, self._declared, values)
        feature = dataclasses.replace(feature, unordered=self._unordered, aliases=self._aliases)
        if feature.values is None:
            _report_spellings(feature, distinct)
        return feature, feature.match(distinct)

    def _discover(self, distinct: Distinct) -> Feature:
        if all(type(value) is int for value in distinct.values):
            whole = tuple(sorted(distinct.values))
            return Feature(self.name, self._role, whole, whole)
        everything = range(len(distinct.values))
        nominal = self._role == "stratum" or self._unordered
        if nominal and _lookalikes(distinct.values, zeros=True):
            return self._textual(distinct)
        numbers = distinct.numbers(everything)
        if None not in numbers:
            if alike := _lookalikes(distinct.values, zeros=False):
                checks.warn(
                    f"In {checks.show(self.name)}, {checks.listing(alike)} are one number, so "
                    "they were read as one level. If they are different codes, list each in "
                    "levels=."
                )
            return self._numeric(distinct, [number for number in numbers if number])
        if times := distinct.dates(everything):
            levels = tuple(sorted(set(times)))
            return Feature(self.name, self._role, levels, levels)
        if all(isinstance(value, SELF_ORDERED) for value in distinct.values):
            return Feature(self.name, self._role, tuple(sorted(distinct.values)))
        if not nominal and 3 * numbers.count(None) <= len(numbers):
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
        return Feature(self.name, self._role, tuple(labels[value] for value in values), values)

    def _textual(self, distinct: Distinct) -> Feature:
        commonest: dict[str, str] = {}
        for _, value in sorted(zip(-np.bincount(distinct.codes), map(str, distinct.values))):
            commonest.setdefault(text.fold(value), text.tidy(value))
        levels = tuple(commonest[key] for key in sorted(commonest))
        amounts = [amount for level in levels if (amount := text.amount(level))]
        if len(amounts) == len(levels) and len({amount.unit for amount in amounts}) == 1:
            levels = tuple(level for _, level in sorted(zip(amounts, levels)))
        if self._role == "control" or (
            self._role == "ordered" and len(levels) > 2 and not self._unordered
        ):
            otherwise = (
                ", or name it in unordered= to let any of them pool, or in strata= to let none"
            )
            if self._role == "control":
                otherwise = (
                    " (the first means 'off'), and if the rest have no order, in unordered= too"
                )
            raise ValueError(
                f"The values of {checks.show(self.name)} are text, which has no order of its "
                f"own: {checks.listing(levels, _FEW_LEVELS)}. List them from lowest to highest "
                f"in levels={otherwise}."
            )
        for key, level in commonest.items():
            if (bare := key.rstrip(".,;:")) != key and bare in commonest:
                checks.warn(
                    f"{checks.show(self.name)} has both {level!r} and {commonest[bare]!r}, which "
                    "are kept apart. If they are one level, mend the table."
                )
        return Feature(self.name, self._role, levels)

    def _check_declared(self, declared: Any) -> tuple[Any, ...]:
        argument = f"levels= for {checks.show(self.name)}"
        if isinstance(declared, str | Set | Mapping) or not isinstance(declared, Iterable):
            raise TypeError(f"{argument} must be a list from lowest to highest, not {declared!r}.")
        levels = tuple(map(_plain, declared))
        if not levels or any(not isinstance(v, Hashable) or pd.isna(v) is True for v in levels):
            raise ValueError(f"{argument} must list one or more values, none of them missing.")
        self._refuse_many(len(levels))
        for keys in (levels, [level_name(level) for level in levels], _meanings(levels) or levels):
            if len(set(keys)) < len(keys):
                again = next(levels[i] for i, key in enumerate(keys) if key in keys[:i])
                raise ValueError(f"{argument} lists {checks.show(again)} twice.")
        return levels

    def _refuse_many(self, levels: int, rows: float = math.inf) -> None:
        most = MOST_PROFILES if self._role == "stratum" else MOST_LEVELS
        name = checks.show(self.name)
        if self._unordered and levels > _FEW_LEVELS:  # too many, however they are spelt
            refuse_many_unordered(self.name, levels)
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


def _aliases(declared: Sequence[Any]) -> tuple[tuple[Any, Any], ...]:
    """From entries of the form {level: [the values that count as it]}."""
    groups = (item for entry in declared if isinstance(entry, Mapping) for item in entry.items())
    return tuple(
        (_plain(v), name)
        for name, values in groups
        for v in checks.names("levels", values)
        if v != name
    )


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
            values = tuple(
                v if isinstance(v, int) else rounded(n.value) for v, n in zip(levels, numbers)
            )
            # Text that spells one number in two ways is codes.
            codes = len(set(values)) < len(values) and all(isinstance(v, str) for v in levels)
            return None if codes else values
    if all(isinstance(level, str) for level in levels):
        times = dates.read(levels, "dmy")
        if times and times == dates.read(levels, "mdy"):
            return tuple(times)
    return None


def _report_spellings(feature: Feature, distinct: Distinct) -> None:
    codes = find_spellings(distinct.values, feature.levels)
    notes = []
    for code in np.flatnonzero(np.bincount(codes + 1)[1:] > 1):
        spellings = sorted(map(str, itertools.compress(distinct.values, codes == code)))
        notes.append(f"{checks.listing(spellings)} as {checks.show(feature.levels[code])}")
    if notes:
        checks.warn(
            f"In {checks.show(feature.name)}, spellings that differ only in case or spaces, or in "
            "the kind of dash or quotation mark, were "
            f"read as one level: {'; '.join(notes)}. To keep them apart, list each in levels=."
        )


def _lookalikes(values: Iterable[Any], *, zeros: bool) -> list[str]:
    """Spellings of one number that may be different codes: 1.1 and 1.10; with `zeros`, 01 and 1."""
    spellings: dict[float, dict[str, str]] = {}
    for value in values:
        if isinstance(value, str) and (found := text.number(value, ".")) and not found.unit:
            bare = re.sub(r"\.0*$", "", text.fold(value))
            if (bare.isdecimal() and len(bare) > 15) or "," in bare:  # long codes are read exactly
                continue
            spellings.setdefault(found.value, {})[bare if zeros else bare.lstrip("+0")] = value
    return next((sorted(forms.values()) for forms in spellings.values() if len(forms) > 1), [])
