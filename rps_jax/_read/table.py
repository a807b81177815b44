"""A table as it was given, and its columns as numbers or as distinct values."""

import dataclasses
import datetime
import decimal
import itertools
import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._read import text
from rps_jax._read.dialect import Dialect, option

_BLANKS = frozenset(map(text.fold, text.MISSING))


@dataclasses.dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    dialect: Dialect
    place: Callable[[int], str]  # a row's position -> "line 7", for messages
    usual_decimal: str | None = None  # the mark to assume when a column leaves it open
    typed: bool = True  # whether text was meant as text

    def column(self, name: Hashable, argument: str) -> "Column":
        header = self.frame.columns.tolist()
        return Column(name, self.frame[header[find(name, header, argument)]], self)


def matches(name: Hashable, header: Sequence[Hashable]) -> list[int]:
    """Where `name` stands in the header: as typed, or else in any letter case and spacing."""
    exact = [place for place, label in enumerate(header) if label == name]
    return exact or [p for p, label in enumerate(header) if text.fold(label) == text.fold(name)]


def find(name: Hashable, header: Sequence[Hashable], argument: str) -> int:
    places = matches(name, header)
    if len(places) > 1:
        raise ValueError(
            f"The table has {len(places)} columns named {checks.show(name)} (numbers "
            f"{checks.listing(place + 1 for place in places)}), which {argument}= asks for. "
            "Rename or drop all but one."
        )
    if not places:
        raise ValueError(
            f"{argument}= names the column {checks.show(name)}, which the table does not have."
            f"{checks.suggestion(name, header)} Its columns are "
            f"{checks.listing((label for label in header if label != ''), 20)}."
        )
    return places[0]


@dataclasses.dataclass(frozen=True)
class Column:
    name: Hashable
    values: pd.Series
    table: Table
    kept: np.ndarray | slice | None = None  # the table's rows that row numbers count, if not all

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind in "biuf"

    @property
    def is_single_precision(self) -> bool:
        return str(self.values.dtype).lower() in ("float32", "float[pyarrow]")

    def keep(self, rows: np.ndarray | slice) -> "Column":
        return dataclasses.replace(self, kept=rows)

    def refuse(self, faulty: np.ndarray, problem: str) -> None:
        """[rows] raises an error about the first that is true."""
        if faulty.any():
            raise self.error(int(faulty.argmax()), problem)

    def holds_numbers(self) -> bool:
        """Text does only if it came from a file without types, and most of it spells numbers."""
        if self.is_numeric or (
            isinstance(self.values.dtype, pd.CategoricalDtype) and self.table.typed
        ):
            return self.is_numeric
        distinct = self.distinct()
        values = list(
            itertools.islice(itertools.compress(distinct.values, ~distinct.blank()), 1000)
        )
        readable = (v for v in values if not (self.table.typed and isinstance(v, str)))
        return 3 * sum(bool(as_number(v) or as_number(v, ",")) for v in readable) > 2 * len(values)

    def groups(self) -> np.ndarray:
        """[rows] a code that equal values share, and −1 where one is missing."""
        distinct = self.distinct()
        trimmed = [v.strip() if isinstance(v, str) else v for v in distinct.values]
        codes = pd.factorize(pd.Series(trimmed, dtype=object))[0]
        return distinct.spread(np.where(distinct.blank(), -1, codes), np.int32(-1))

    def error(self, row: int, problem: str) -> ValueError:
        row = row if self.kept is None else int(np.arange(len(self.values))[self.kept][row])
        place = self.table.place(row)
        value = checks.show(self.values.iloc[row])
        return ValueError(f"Column {checks.show(self.name)}, {place}: {value} {problem}")

    def distinct(self) -> "Distinct":
        dtype = self.values.dtype
        if isinstance(dtype, np.dtype) and dtype.kind == "i" and len(self.values):
            values = self.values.to_numpy()
            low, high = int(values.min()), int(values.max())
            if high - low < 127:  # counting is several times quicker than hashing
                offsets = (values - low).astype(np.int8, copy=False)
                return Distinct(self, offsets, list(range(low, high + 1))).occurring()
        try:
            codes, uniques = pd.factorize(self.values)
        except TypeError:
            raise TypeError(
                f"Column {checks.show(self.name)} holds lists or other containers. "
                "Give each row one number, date or text."
            ) from None
        if self.is_single_precision:  # 0.1, not 0.10000000149
            uniques = np.asarray(uniques, np.float32).astype(str).astype(float)
        return Distinct(self, codes.astype(np.min_scalar_type(-len(uniques) - 2)), uniques.tolist())

    def numbers(self) -> np.ndarray:
        """[rows] as float64, NaN where missing."""
        if self.is_numeric:
            values = self.values.to_numpy(float, na_value=np.nan)
            marks = (text.number(mark, ".") for mark in self.table.dialect.missing)
            if missing := [mark.value for mark in marks if mark]:
                values = np.where(np.isin(values, missing), np.nan, values)
        else:
            values = self.distinct().require_numbers()
        if np.isinf(values).any():
            raise self.error(np.isinf(values).argmax().item(), "is infinite. Mend or blank it.")
        return values

    def measure(self, *, dates: bool) -> np.ndarray:
        """[rows] numbers, or dates as seconds; NaN where missing."""
        if not dates:
            return self.numbers()
        distinct = self.distinct()
        wanted = np.flatnonzero(~distinct.blank())
        found = distinct.dates(wanted)
        if found is None:
            odd = next((i for i in wanted.tolist() if distinct.dates([i]) is None), wanted[0])
            raise distinct.error(odd, "is not a date like the others. Mend or blank it.")
        values = np.full(len(distinct.values), np.nan)
        values[wanted] = [seconds(date) for date in found]
        return distinct.spread(values, np.nan)


@dataclasses.dataclass(frozen=True)
class Distinct:
    """A column as codes into its distinct values, so that each value is interpreted once."""

    column: Column
    codes: np.ndarray  # [rows] −1 where the table itself holds a missing value
    values: list[Any]

    def error(self, index: int | np.integer, problem: str) -> ValueError:
        return self.column.error(int((self.codes == index).argmax()), problem)

    def keep(self, rows: np.ndarray) -> "Distinct":
        if rows.all():
            return self
        return Distinct(self.column.keep(rows), self.codes[rows], self.values).occurring()

    def occurring(self) -> "Distinct":
        """Without the values that no row has."""
        occurs = np.zeros(len(self.values) + 1, bool)
        for first in range(0, len(self.codes), 2**16):
            occurs[self.codes[first : first + 2**16]] = True
            if occurs[:-1].all():
                return self
        codes = self.spread(occurs[:-1].cumsum() - 1, self.codes.dtype.type(-1))
        return Distinct(self.column, codes, list(itertools.compress(self.values, occurs)))

    def spread(self, for_each_value: np.ndarray, missing: Any) -> np.ndarray:
        """[values] -> [rows]"""
        table = np.append(for_each_value.astype(np.asarray(missing).dtype), missing)
        if table.dtype.kind == "i" and table.tolist() == [*range(len(self.values)), -1]:
            return self.codes
        return table.take(self.codes)

    def blank(self) -> np.ndarray:
        """[values] whether each is a mark for a missing value."""
        extra = self.column.table.dialect.missing
        marks = _BLANKS.union(map(text.fold, extra))
        coded = {found.value for mark in extra if (found := text.number(mark, "."))}

        def is_blank(value: Any) -> bool:
            if not isinstance(value, str):
                return value != value or value in coded
            found = text.number(value, ".") if coded else None
            return text.fold(value) in marks or (found is not None and found.value in coded)

        return np.fromiter(map(is_blank, self.values), bool, len(self.values))

    def require_numbers(self) -> np.ndarray:
        """[rows] as float64, NaN where missing."""
        wanted = np.flatnonzero(~self.blank())
        values = np.full(len(self.values), np.nan)
        for index, found in zip(wanted, self.numbers(wanted)):
            if found is None:
                raise self.error(
                    index,
                    f"is not a number. Mend it or, if it means 'missing', list it in "
                    f"{option('missing')}.",
                )
            values[index] = found.value
        return self.spread(values, np.nan)

    def numbers(self, indices: Sequence[int] | np.ndarray) -> list[text.Number | None]:
        """What number each of these values is, if any."""
        mark = self._decimal_mark()
        found = [as_number(self.values[index], mark) for index in indices]
        if None in found:
            return found
        # A bare number may stand beside dollars, but 5 beside 5% could be either.
        units = {n.unit: index for index, n in zip(indices, found) if n and n.value}
        if len(units.keys() - {""}) > 1 or units.keys() == {"", "%"}:
            one, other = list(units.values())[-2:]
            raise self.error(
                other, f"is in other units than {self.values[one]!r}. Write them all alike."
            )
        return found

    def dates(self, indices: Sequence[int] | np.ndarray) -> list[pd.Timestamp] | None:
        """The dates, if all of these values are dates."""
        values = [self.values[index] for index in indices]
        texts = [value for value in values if not isinstance(value, datetime.date)]
        if not all(isinstance(value, str) for value in texts):
            return None
        order = self.column.table.dialect.date_order
        readings = [text.dates(texts, each) for each in ([order] if order else ["dmy", "mdy"])]
        possible = [reading for reading in readings if reading is not None]
        if not possible:
            return None
        for spelt, one, other in zip(texts, possible[0], possible[-1]):
            if one != other:
                raise self.error(
                    self.values.index(spelt),
                    f"is ambiguous: the day or the month may come first. Set "
                    f"{option('date_order')} to 'dmy' or 'mdy'.",
                )
        parsed = dict(zip(texts, possible[0]))
        return [parsed[v] if isinstance(v, str) else pd.Timestamp(v) for v in values]

    def _decimal_mark(self) -> str:
        table = self.column.table
        if table.dialect.decimal:
            return table.dialect.decimal
        votes, ambiguous = text.decimal_marks(v for v in self.values if isinstance(v, str))
        if any(votes.values()):
            return max(votes, key=votes.__getitem__)
        if ambiguous is None or table.usual_decimal:
            return table.usual_decimal or "."
        if "." in ambiguous and table.dialect.delimiter != ";":
            return "."
        raise self.error(
            self.values.index(ambiguous),
            f"is ambiguous: the mark may set off decimals or thousands. Set {option('decimal')} "
            "to '.' or ','.",
        )


def seconds(date: pd.Timestamp) -> float:
    return float(date.timestamp())


def as_number(value: Any, mark: str = ".") -> text.Number | None:
    if isinstance(value, str):
        return text.number(value, mark)
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return text.Number(float(value), "")
    return None
