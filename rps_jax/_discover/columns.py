"""What one raw column is, and how to make a feature of it. The outcome is never looked at."""

import dataclasses
import itertools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._base.words import listed
from rps_jax._discover import edges
from rps_jax._discover.order import in_order, with_strays
from rps_jax._read import text
from rps_jax._read.table import Column
from rps_jax._study.feature import MOST_UNORDERED, level_name
from rps_jax._study.levels import SELF_ORDERED

_UNBINNED = 7  # values in order: so few are kept as they are
_FEW_WORDS = 8  # among numbers: more are hardly marks of a missing value
_LISTED = 30  # values: more numbers than this are binned, and not listed in levels=


def words_among_numbers(column: Column) -> list[str]:
    """The few values that keep a column from being binned, unless they have a place in order."""
    if column.is_numeric or column.declared is not None or column.holds_dates():
        return []
    try:
        distinct = column.distinct()
    except TypeError:  # it is refused later, with the other columns
        return []
    values = list(itertools.compress(distinct.values, ~distinct.blank()))
    found = sorted(
        map(str, itertools.islice(itertools.filterfalse(is_amount, values), _FEW_WORDS + 1))
    )
    if all(map(text.SPREADSHEET_ERROR.fullmatch, found)):
        return found
    if len(found) > _FEW_WORDS or len(values) - len(found) <= MOST_UNORDERED:
        return []
    return [] if len(values) <= _LISTED and in_order(values) else found


def is_amount(value: Any) -> bool:
    return text.is_number(value) or bool(text.limit(value))


class Choice(NamedTuple):
    levels: int  # that the feature will have
    kind: str = ""  # what was done, for the summary
    argument: str | None = None  # "bins" or "levels"
    value: Any = None
    unordered: bool = False


@dataclasses.dataclass(frozen=True)
class Raw:
    column: Column
    values: list[Any]  # the distinct ones, ascending if they are numbers or dates
    codes: np.ndarray  # [rows] −1 where missing
    kind: str  # "number", "date", "ordered" or "text"

    @classmethod
    def of(cls, column: Column) -> "Raw":
        if column.declared is not None:
            return cls(
                column,
                column.declared,
                pd.Index(column.declared).get_indexer(column.values),
                "ordered",
            )
        if column.holds_dates() or (column.holds_serials() and column.values.nunique() > _UNBINNED):
            times = column.times()
            places, dates = pd.factorize(
                pd.DatetimeIndex([d.tz_localize(None) for d in times.values]), sort=True
            )
            return cls(column, list(dates), times.spread(places, np.intp(-1)), "date")
        distinct = column.distinct()
        present = np.flatnonzero(~distinct.blank())
        spelt = [distinct.values[index] for index in present[:1000]]
        is_long = column.holds_durations and len(spelt) > _UNBINNED
        if spelt and all(isinstance(value, SELF_ORDERED) for value in spelt) and not is_long:
            codes, ordered = pd.factorize(column.values, sort=True)
            return cls(column, list(map(str, ordered)), codes, "ordered")
        are_numbers = map(is_amount if len(spelt) > _LISTED else text.is_number, spelt)
        has_codes = any(re.match(r"0\d", str(value)) for value in spelt)
        if column.is_numeric or is_long or (all(are_numbers) and not has_codes):
            codes, numbers = pd.factorize(column.numbers(limits=True), sort=True)
            return cls(column, numbers.tolist(), codes, "number")
        folded = np.full(len(distinct.values), None, object)
        folded[present] = [text.fold(distinct.values[index]) for index in present]
        places, _ = pd.factorize(folded, sort=True)
        spellings = {
            places[i]: text.tidy(str(distinct.values[i]))
            for i in sorted(present, key=lambda i: str(distinct.values[i]))
        }
        return cls(
            column,
            [spellings[at] for at in range(len(spellings))],
            distinct.spread(places, np.intp(-1)),
            "text",
        )

    def counts(self, rows: np.ndarray) -> np.ndarray:
        """[values] from how much each row counts."""
        return np.bincount(self.codes + 1, rows, len(self.values) + 1)[1:]

    def choose(self, rows: np.ndarray, bins: int, most_unordered: int) -> Choice:
        """`rows` says how much each counts; those that are held out count for nothing."""
        counts, has_missing = self.counts(rows), bool((self.codes[rows > 0] < 0).any())
        if len(self.values) <= 2 or (
            self.kind != "text" and len(self.values) <= max(bins, _UNBINNED)
        ):
            return Choice(len(self.values) + has_missing)
        seen = np.flatnonzero(counts)
        if self.kind in ("number", "date"):
            if self.kind == "number":
                found: list[Any] = edges.of_numbers(np.array(self.values)[seen], counts[seen], bins)
            else:
                dates = pd.DatetimeIndex(self.values)
                found = edges.of_dates(dates[seen], counts[seen], bins, dates)
            return Choice(len(found) - 1 + has_missing, "binned", "bins", found)
        strays: list[Any] = []
        order = self.values if self.kind == "ordered" else in_order(self.values)
        if order is None and (apart := with_strays(self.values)):
            strays, order = apart
        if order:
            sizes = counts[[self.values.index(value) for value in order]]
            runs = (
                np.arange(len(order))
                if len(order) <= max(bins, 8)
                else (bins * (sizes.cumsum() - sizes / 2) / sizes.sum())
                .clip(max=bins - 1)
                .astype(int)
            )
            groups = [[v for v, at in zip(order, runs) if at == run] for run in np.unique(runs)]
            levels = [
                g[0] if len(g) == 1 else {f"{level_name(g[0])} to {level_name(g[-1])}": g}
                for g in groups
            ]
            kind = "ordered"
            if strays:
                kind = (
                    f"In {self.column.name}, {checks.listing(strays)} has no place in the order of "
                    "the other answers, so it is put first. To move it, give levels=."
                )
            return Choice(len(strays) + len(levels) + has_missing, kind, "levels", strays + levels)
        if len(self.values) + has_missing <= most_unordered:
            return Choice(len(self.values) + has_missing, "unordered", unordered=True)
        order = [self.values[at] for at in np.argsort(-counts, kind="stable")]
        kept = order[: most_unordered - 1 - has_missing]
        rare = order[most_unordered - 1 - has_missing :]
        name = "other"
        while text.fold(name) in map(text.fold, kept):
            name = f"({name})"
        words = f"In {self.column.name}, {name!r} stands for the rarest levels: {listed(rare, 8)}."
        if counts[self.values.index(kept[-1])] == counts[self.values.index(rare[0])]:
            words += " Some that are kept are as common, and the tie went by the alphabet."
        return Choice(
            most_unordered, words, "levels", [*sorted(kept), {name: sorted(rare)}], unordered=True
        )
