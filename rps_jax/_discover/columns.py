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
from rps_jax._discover.order import in_order
from rps_jax._read import text
from rps_jax._read.table import Column
from rps_jax._study.feature import MOST_UNORDERED, level_name

_MANY = 30  # distinct values: fewer are never an identifier
_UNBINNED = 7  # values in order: so few are kept as they are
_FEW_WORDS = 8  # among numbers: more are hardly marks of a missing value
_LISTED = 200  # values: more are too many to list in levels=
_LONG_TEXT = 40  # letters, on average
_NAMED_ID = re.compile(r"(?i:(^|[\W_])(id|uuid|index|row|unnamed: \d+))$|[a-z](ID|Id)$|^$")
_CODES = (-99999, -9999, -999, -998, -99, -98, -9, 99, 998, 999, 9999, 99999, 999999)


def words_among_numbers(column: Column) -> list[str]:
    """The few values that keep a column from being binned, unless they have a place in order."""
    if column.is_numeric or column.declared is not None:
        return []
    try:
        distinct = column.distinct()
    except TypeError:  # it is refused later, with the other columns
        return []
    values = list(itertools.compress(distinct.values, ~distinct.blank()))
    strays = itertools.filterfalse(text.is_number, values)
    found = sorted(map(str, itertools.islice(strays, _FEW_WORDS + 1)))
    if len(found) > _FEW_WORDS or len(values) - len(found) <= MOST_UNORDERED:
        return []
    return [] if len(values) <= _LISTED and in_order(values) else found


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
        if column.holds_dates():
            times = column.times()
            places, dates = pd.factorize(
                pd.DatetimeIndex([d.tz_localize(None) for d in times.values]), sort=True
            )
            return cls(column, list(dates), times.spread(places, np.intp(-1)), "date")
        if column.values.dtype.kind == "m":
            codes, durations = pd.factorize(column.values, sort=True)
            if len(durations) <= _UNBINNED:
                return cls(column, list(durations), codes, "ordered")
            raise TypeError(
                f"Column {checks.show(column.name)} holds durations, which cannot be binned. Give "
                "them as numbers, as with .dt.days or .dt.total_seconds()."
            )
        distinct = column.distinct()
        present = np.flatnonzero(~distinct.blank())
        spelt = [distinct.values[index] for index in present[:1000]]
        if column.is_numeric or (
            all(map(text.is_number, spelt)) and not any(re.match(r"0\d", str(v)) for v in spelt)
        ):
            codes, numbers = pd.factorize(column.numbers(), sort=True)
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

    def unfit(self, rows: np.ndarray, treatment: np.ndarray | None) -> str | None:
        """Why it should be no feature, if it should not."""
        counts = self.counts(rows)
        distinct, size = np.count_nonzero(counts), counts.sum()
        if distinct + (self.codes[rows] < 0).any() < 2:
            return "constant"
        if (
            self.kind == "text"
            and distinct > _MANY
            and np.mean(list(map(len, self.values))) > _LONG_TEXT
        ):
            return "free text"
        whole = self.kind == "number" and not (np.array(self.values) % 1).any()
        numbered = whole and distinct == size and np.ptp(self.values) < 2 * len(self.codes)
        named = (whole or self.kind == "text") and _NAMED_ID.search(str(self.column.name))
        if distinct > _MANY and (
            numbered or named or (self.kind == "text" and distinct > size / 2)
        ):
            return "an identifier"
        if treatment is not None and size >= 5 * distinct:
            seen = rows & (self.codes >= 0)
            pairs = len(pd.unique(self.codes[seen] * (treatment.max() + 1) + treatment[seen]))
            if pairs == distinct and len(pd.unique(treatment[seen])) > 1:
                return "it gives the treatment away"
        return None

    def warn_of_codes(self) -> None:
        """A round number far beyond all the others."""
        values = (
            np.array(self.values) if self.kind == "number" and len(self.values) > 2 else np.zeros(0)
        )
        rest = values[~np.isin(values, _CODES)]
        for code in np.intersect1d(values, _CODES) if len(rest) > 1 else ():
            beyond = max(rest.min() - code, code - rest.max())
            if beyond > np.ptp(rest) or (code < -9 and rest.min() >= 0):
                checks.warn(
                    f"In {checks.show(self.column.name)}, {code:g} looks like a code for a missing "
                    f"value. If it is, give read={{'missing': [{code:g}]}}."
                )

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
        if order := self.values if self.kind == "ordered" else in_order(self.values):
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
            return Choice(len(levels) + has_missing, "ordered", "levels", levels)
        if len(self.values) + has_missing <= most_unordered:
            return Choice(len(self.values) + has_missing, "unordered", unordered=True)
        order = [self.values[at] for at in np.argsort(-counts, kind="stable")]
        kept = order[: most_unordered - 1 - has_missing]
        rare = order[most_unordered - 1 - has_missing :]
        name = "other"
        while text.fold(name) in map(text.fold, kept):
            name = f"({name})"
        words = f"In {self.column.name}, {name!r} stands for the rarest levels: {listed(rare, 8)}."
        return Choice(
            most_unordered, words, "levels", [*sorted(kept), {name: sorted(rare)}], unordered=True
        )
