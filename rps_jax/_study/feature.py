"""A feature's levels, and finding a column's values among them."""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._base.errors import UnknownLevel
from rps_jax._read import text
from rps_jax._read.dates import seconds
from rps_jax._read.table import Column, Distinct

Role = Literal["ordered", "control", "stratum"]
MISSING = -1
MISSING_LEVEL = "missing"
MOST_LEVELS = 500
MOST_UNORDERED = 12  # 13 levels can be grouped in 27 million ways


@dataclasses.dataclass(frozen=True)
class Feature:
    name: Hashable
    role: Role
    levels: tuple[Any, ...]  # lowest first, as the user knows them
    values: tuple[Any, ...] | None = None  # the number or date of each level, if they have one
    edges: tuple[Any, ...] | None = None  # of its bins
    open_ended: bool = False  # whether the outer bins take any value beyond them
    unordered: bool = False  # whether its levels may be grouped in any way
    has_missing: bool = False  # whether the first level is for missing values; it has no number
    aliases: tuple[tuple[Any, Any], ...] = ()  # values, each with the level that it counts as

    def __post_init__(self) -> None:
        if self.unordered:
            refuse_many_unordered(self.name, len(self))

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def is_ordered(self) -> bool:
        return self.role != "stratum" and not self.unordered

    @functools.cached_property
    def observed(self) -> "Feature":
        """Without the level for missing values."""
        if not self.has_missing:
            return self
        return dataclasses.replace(self, levels=self.levels[1:], has_missing=False)

    def with_missing(self) -> "Feature":
        """Between two levels there is no order that missing values could come before."""
        name = MISSING_LEVEL
        while name in self.names:
            name = f"({name})"
        unordered = self.unordered or (len(self) == 2 and self.role == "ordered")
        return dataclasses.replace(
            self, levels=(name, *self.levels), unordered=unordered, has_missing=True
        )

    @property
    def spellings(self) -> tuple[Any, ...]:
        return (*self.levels, *(value for value, _ in self.aliases))

    def encode(self, column: Column) -> np.ndarray:
        """[rows] each row's level, or MISSING."""
        if self.has_missing:  # results name that level, and may be fed back in
            values = column.values
            blanked = values if column.is_numeric else values.mask(values.isin(self.levels[:1]))
            return self.observed.encode(dataclasses.replace(column, values=blanked)) + np.int16(1)
        if self.edges is None:
            return self.match(column.distinct())
        if not column.is_numeric:  # results name their bins, and may be fed back in
            distinct = column.distinct()
            if (find_spellings(distinct.values, self._labels) != MISSING).any():
                return self.match(distinct)
        return self.bin(column, measure(column, self.edges[0]))

    def match(self, distinct: Distinct) -> np.ndarray:
        means = [*range(len(self)), *(self.levels.index(v) for _, v in self.aliases), MISSING]
        codes = np.array(means, np.int16)[find_spellings(distinct.values, self.spellings)]
        unnamed = np.flatnonzero(codes == MISSING)
        unnamed = unnamed[~distinct.blank()[unnamed]] if len(unnamed) else unnamed
        if len(unnamed) and self.values is not None:
            meanings: Sequence[Any]
            if isinstance(self.values[0], pd.Timestamp):
                meanings = distinct.dates(unnamed) or [None] * len(unnamed)
            else:
                meanings = [found and rounded(found.value) for found in distinct.numbers(unnamed)]
            places = {value: code for code, value in enumerate(self.values)}
            codes[unnamed] = [places.get(meaning, MISSING) for meaning in meanings]
        for index in unnamed[codes[unnamed] == MISSING]:
            problem = (
                f"is not one of its levels ({checks.listing(self.levels)}). Mend the value, or "
                "fit with it listed in levels=."
            )
            raise UnknownLevel(*distinct.error(index, problem).args)
        return distinct.spread(codes, np.int16(MISSING))

    def bin(self, column: Column, measured: np.ndarray) -> np.ndarray:
        assert self.edges is not None
        first = self.edges[0]
        edges = np.array(
            [seconds(e, first) if isinstance(e, pd.Timestamp) else e for e in self.edges]
        )
        margins = leeway(edges)
        if column.is_single_precision:  # or its 0.1 would lie above an edge at 0.1
            measured = measured.astype(np.float32)
            edges = edges.astype(np.float32)
            margins = 0 * margins
        if not self.open_ended:
            column.refuse(
                (measured < edges[0] - margins[0]) | (measured > edges[-1] + margins[-1]),
                f"is outside its bins, which run from {level_name(self.edges[0])} to "
                f"{level_name(self.edges[-1])}. Widen the edges in bins=.",
                UnknownLevel,
            )
        codes = np.searchsorted((edges + margins)[1:-1], measured).astype(np.int16)
        codes[np.isnan(measured)] = MISSING
        return codes

    def code(self, level: Any, argument: str) -> int:
        """The place of one level, which may be spelt in any way that a table's value may."""
        column = Column.of(self.name, [level])
        with contextlib.suppress(ValueError):
            if (code := int(self.encode(column)[0])) != MISSING:
                return code
        raise ValueError(
            f"{argument}= is {checks.show(level)}, which is not a level of "
            f"{checks.show(self.name)}. Its levels are {checks.listing(self.levels)}."
        )

    def column(self, codes: np.ndarray) -> pd.Categorical | pd.Index:
        """Levels for a table of results. Text keeps its order as categories."""
        levels = pd.Index(self.levels, tupleize_cols=False)
        if pd.api.types.is_numeric_dtype(levels) or isinstance(levels, pd.DatetimeIndex):
            return levels.take(codes)
        return pd.Categorical.from_codes(codes, levels, ordered=self.is_ordered)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(map(level_name, self.levels))

    @property
    def _labels(self) -> list[str]:
        """Of bins. That of a single value, such as a control's 0, is read as a number."""
        return [name for name in self.names if name[0] in "[("]

    def span(self, codes: Sequence[int] | np.ndarray) -> str:
        """The name of a piece."""
        if (
            self.edges
            and (len(codes) == 1 or not self.unordered)
            and self.names[codes[-1]].endswith("]")
            and codes[0] >= self.has_missing
        ):
            return self._range(codes[0], codes[-1])
        if self.unordered or len(codes) == 1:
            return ", ".join(self.names[code] for code in codes)
        if self.has_missing and codes[0] == 0:
            return f"{self.names[0]} or {self.span(codes[1:])}"
        return f"{self.names[codes[0]]} to {self.names[codes[-1]]}"

    def _range(self, first: int, last: int) -> str:
        """Of bins."""
        low, high = self.names[first].split(", ")[0], self.names[last].split(", ")[-1]
        low = low if low[0] in "[(" else f"[{low}"
        if low == "[-inf":
            return "of any size" if high == "inf]" else f"up to {high[:-1]}"
        return (
            f"{'over' if low[0] == '(' else 'from'} {low[1:]}"
            if high == "inf]"
            else f"{low}, {high}"
        )


def refuse_many_unordered(name: Hashable, levels: int) -> None:
    if levels > MOST_UNORDERED:
        raise ValueError(
            f"{checks.show(name)} has {levels:,} levels or more, and unordered= allows "
            f"{MOST_UNORDERED}. Group them first, keep them apart with strata=, or adjust for them "
            "with covariates=."
        )


def level_name(level: Any) -> str:
    if isinstance(level, pd.Timestamp) and level == level.normalize():
        return str(level.date())
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def find_spellings(values: Sequence[Any], levels: Sequence[Any]) -> np.ndarray:
    """[values] the level that each is as typed, or else in any letter case and spacing."""
    exact = {level: code for code, level in enumerate(levels)}
    if None not in (found := list(map(exact.get, values))):
        return np.array(found, np.int16)
    folded: dict[str, int] = {}
    for level, code in exact.items():
        folded[text.fold(level)] = MISSING if text.fold(level) in folded else code
    codes = (exact[v] if v in exact else folded.get(text.fold(v), MISSING) for v in values)
    return np.fromiter(codes, np.int16, len(values))


def blanks(distinct: Distinct, levels: Sequence[Any]) -> np.ndarray:
    """[values] whether each means "missing". A level never does, even if it is called "NA"."""
    blank = distinct.blank()
    return blank & (find_spellings(distinct.values, levels) == MISSING) if blank.any() else blank


def rounded(value: float) -> float:
    """Without the rounding that makes 0.1 + 0.2 differ from 0.3."""
    return value if float(value).is_integer() else float(f"{value:.15g}")


def measure(column: Column, like: Any) -> np.ndarray:
    """[rows] numbers or, if `like` is a date, seconds on its scale; NaN where missing."""
    if not isinstance(like, pd.Timestamp):
        return column.numbers(limits=True)
    times = column.times()
    return times.spread(np.array([seconds(date, like) for date in times.values]), np.nan)


def leeway(edges: np.ndarray) -> np.ndarray:
    """How far from each edge a number may lie, and still differ from it only by rounding."""
    finite = np.where(np.isfinite(edges), edges, np.nan)
    steps = np.diff(finite, prepend=np.nan, append=np.nan)
    gaps = np.nan_to_num(np.fmin(steps[:-1], steps[1:]))
    return 4 * np.nan_to_num(np.spacing(np.abs(finite))) * (np.abs(edges) < 1e12) + 1e-13 * gaps
