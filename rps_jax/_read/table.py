"""A table as it was given, and its columns as numbers or as distinct values."""

import copy
import dataclasses
import datetime
import functools
import itertools
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._read import dates, marks, text
from rps_jax._read.dialect import Dialect, option
from rps_jax._read.names import find

_BLANKS = frozenset(map(text.fold, text.MISSING))
_ANSWERS = {
    word: text.Number(float(index), "")
    for pair in (("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"))
    for index, word in enumerate(pair)
}


@dataclasses.dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    dialect: Dialect
    place: Callable[[Any], str]  # a row's label in the frame -> "line 7", for messages
    typed: bool = True  # whether text was meant as text
    witness: Callable[[], tuple[str, str] | None] = lambda: None  # as `marks.witness`
    # For a column whose numbers were replaced by labels, the number of each label.
    labelled: Mapping[Hashable, Mapping[Any, float]] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def header(self) -> list[Hashable]:
        return list(self.frame.columns.tolist())

    def column(self, name: Hashable, argument: str) -> "Column":
        return Column(name, self.frame[self.header[find(name, self.header, argument)]], self)


@dataclasses.dataclass(frozen=True)
class Column:
    name: Hashable
    values: pd.Series
    table: Table
    kept: np.ndarray | slice | None = None  # the table's rows that row numbers count, if not all

    @classmethod
    def of(cls, name: Hashable, values: Sequence[Any]) -> "Column":
        """Values that the user typed as arguments."""
        frame = pd.DataFrame({"value": pd.Series(values, dtype=object)})
        return cls(name, frame["value"], Table(frame, Dialect(decimal="."), str))

    @property
    def declared(self) -> list[Any] | None:
        """The levels of an ordered type, less those that `missing` names."""
        dtype = self.values.dtype
        if not (isinstance(dtype, pd.CategoricalDtype) and dtype.ordered):
            return None
        return [level for level in dtype.categories if not self.is_marked_missing(level)]

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind in "biuf"

    @property
    def is_single_precision(self) -> bool:
        return str(self.values.dtype).lower() in ("float32", "float[pyarrow]")

    def keep(self, rows: np.ndarray | slice | None) -> "Column":
        """What is already known of the whole column carries over."""
        kept = copy.copy(self)
        object.__setattr__(kept, "kept", rows)
        return kept

    def refuse(self, faulty: np.ndarray, problem: str, kind: type[Exception] = ValueError) -> None:
        """[rows] raises an error about the first that is true."""
        if faulty.any():
            raise kind(*self.error(int(faulty.argmax()), problem).args)

    def holds_numbers(self) -> bool:
        """Text does only if it came from a file without types, and most of it spells amounts."""
        if self.is_numeric or (
            isinstance(self.values.dtype, pd.CategoricalDtype) and self.table.typed
        ):
            return self.is_numeric
        distinct = self.distinct()
        values = list(
            itertools.islice(itertools.compress(distinct.values, ~distinct.blank()), 1000)
        )
        spelt = [value for value in values if isinstance(value, str)]
        if (self.table.typed and spelt) or any(re.fullmatch(r"0\d+", value) for value in spelt):
            return False
        return 3 * sum(map(text.is_number, values)) > 2 * len(values)

    def groups(self, declared: Sequence[Any] = ()) -> np.ndarray:
        """[rows] each value's rank, whether numbers are held as text or not; −1 if missing."""
        distinct = self.distinct()
        if pd.api.types.is_numeric_dtype(self.values.dtype) and not self._missing[0]:
            return distinct.spread(np.argsort(np.argsort(distinct.values)), np.int32(-1))
        distinct.refuse_errors(declared)
        trimmed = pd.Series(
            [v.strip() if isinstance(v, str) else v for v in distinct.values], dtype=object
        )
        codes, groups = pd.factorize(trimmed)
        keys = list(map(_natural_order, map(str, groups)))
        ranks = np.argsort(sorted(range(len(keys)), key=keys.__getitem__)).astype(int)
        blank = distinct.blank() & ~trimmed.isin(declared).to_numpy()
        ranks = np.unique(np.append(np.where(blank, -1, ranks[codes]), -1), return_inverse=True)[1]
        return distinct.spread(ranks[:-1] - 1, np.int32(-1))

    def error(self, row: int, problem: str) -> ValueError:
        row = row if self.kept is None else int(np.arange(len(self.values))[self.kept][row])
        place = self.table.place(self.values.index[row])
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

    @property
    def holds_durations(self) -> bool:
        kind = self.values.dtype.kind
        return kind == "m" or (kind == "O" and pd.api.types.infer_dtype(self.values) == "timedelta")

    def numbers(self, *, limits: bool = False) -> np.ndarray:
        """[rows] as float64, NaN where missing. Yes and no are 1 and 0, and durations are days.

        With `limits`, "<5" is just under 5, which is enough to put it in a bin.
        """
        if self.is_numeric:
            values = self.values.to_numpy(float, na_value=np.nan)
        elif self.holds_durations:
            checks.note(f"The durations in {checks.show(self.name)} are counted in days.")
            days = pd.to_timedelta(self.values) / pd.Timedelta(days=1)
            values = days.to_numpy(float, na_value=np.nan)
        else:
            values = self._parsed(limits)
        if codes := list(self._missing[1]):
            # A code that was stored in single precision may since have been widened.
            coded = np.isin(values, [*codes, *np.clip(codes, -3e38, 3e38).astype(np.float32)])
            values = np.where(coded, np.nan, values)
        self.refuse(np.isinf(values), "is infinite. Mend or blank it.")
        return values

    def _parsed(self, limits: bool) -> np.ndarray:
        """pandas reads the plain numbers, which leaves few for the careful reader."""
        values = np.full(len(self.values), np.nan)
        if pd.api.types.infer_dtype(self.values) == "string":
            spelt = self.values.astype("string")
            pattern = rf"-?[0-9]+([{self.decimal_mark}][0-9]+)?([eE][-+]?[0-9]+)?"
            plain = spelt.str.fullmatch(pattern).to_numpy(bool, na_value=False)
            values[plain] = spelt[plain].str.replace(",", ".").to_numpy(object).astype(float)
        rest = np.isnan(values)
        rest[np.nan_to_num(values).astype(bool).argmax()] = True  # so that units are compared
        distinct = dataclasses.replace(self, values=self.values[rest]).distinct()
        distinct = dataclasses.replace(distinct, column=self.keep(rest))
        values[rest] = distinct.require_numbers(limits)
        return values

    def is_marked_missing(self, value: Any) -> bool:
        """Whether the user's `missing` names it, by its spelling or by its value."""
        spellings, codes, days = self._missing
        if not spellings or text.fold(value) in spellings:
            return bool(spellings)
        if codes and (found := text.as_number(value, self._own_mark)):
            return found.value in codes or (
                float(f"{found.value:.7g}") in codes and _is_single(found.value)
            )
        if not days or not isinstance(value, str | datetime.date):
            return False
        orders = [self.table.dialect.date_order or order for order in ("dmy", "mdy")]
        read = (
            dates.read([value], o) if isinstance(value, str) else [pd.Timestamp(value)]
            for o in orders
        )
        return any(found[0].tz_localize(None) in days for found in read if found)

    @functools.cached_property
    def _missing(self) -> tuple[set[str], set[float], set[pd.Timestamp]]:
        """The user's marks as spellings, as numbers and as dates."""
        if not (given := self.table.dialect.missing):
            return set(), set(), set()
        readings = ([text.number(each, mark) for mark in ".,"] for each in given)
        codes = {found.value for point, comma in readings if (found := point or comma)}
        order = self.table.dialect.date_order or "dmy"
        days = {day.tz_localize(None) for each in given for day in dates.read([each], order) or ()}
        return set(map(text.fold, given)), codes, days

    @functools.cached_property
    def _evidence(self) -> marks.Evidence:
        if self.is_numeric:
            return marks.weigh(())
        spellings = self._missing[0]

        def weigh(values: Any) -> marks.Evidence:
            return marks.weigh(v for v in values if not (spellings and text.fold(v) in spellings))

        first = weigh(self.values.iloc[:1000].tolist())
        return first if first.mark else weigh(self.distinct().values)

    @property
    def _own_mark(self) -> str:
        return self.table.dialect.decimal or self._evidence.mark or "."

    @functools.cached_property
    def decimal_mark(self) -> str:
        """The column's own values settle it. Failing that, a guess is told or the user asked."""
        dialect, (mark, ambiguous, trimmed) = self.table.dialect, self._evidence
        if dialect.decimal or mark or ambiguous is None:
            return self._own_mark
        witness = self.table.witness()
        foreign = trimmed and "." in ambiguous
        if dialect.delimiter == "," and not foreign and not (witness and witness[0] == ","):
            return "."
        if not witness and ("," in ambiguous or dialect.delimiter == ";" or foreign):
            raise dataclasses.replace(self, kept=None).error(
                int((self.values == ambiguous).to_numpy(bool, na_value=False).argmax()),
                f"is ambiguous: the mark may set off decimals or thousands. Set "
                f"{option('decimal')} to '.' or ','.",
            )
        mark = witness[0] if witness else "."
        if witness or not self.table.typed:
            checks.warn(
                f"Nothing in the column {checks.show(self.name)} shows whether {ambiguous!r} has "
                f"decimals or thousands. It was read with {mark!r} as the decimal mark"
                f"{f', as in {witness[1]!r} elsewhere' if witness else ''}. To be sure, set "
                f"{option('decimal')}."
            )
        return mark

    def times(self) -> "Distinct":
        """The rows as codes into the dates that they hold."""
        distinct = self.distinct()
        wanted = np.flatnonzero(~distinct.blank())
        found = distinct.dates(wanted)
        if found is None:
            odd = next((i for i in wanted.tolist() if distinct.dates([i]) is None), wanted[0])
            raise distinct.error(odd, "is not a date like the others. Mend or blank it.")
        codes = np.full(len(distinct.values), -1)
        codes[wanted] = np.arange(len(wanted))
        return Distinct(self, distinct.spread(codes, np.int32(-1)), found)

    def holds_serials(self) -> bool:
        """Whether it is named like a date, and has numbers only where a spreadsheet's days are."""
        if not dates.NAMED.search(str(self.name)):
            return False
        values = (
            self.values if self.is_numeric else pd.to_numeric(self.values.astype(str), "coerce")
        )
        numbers = values.to_numpy(float, na_value=np.nan)
        return dates.are_serials(
            numbers[~np.isnan(numbers) & ~np.isin(numbers, list(self._missing[1]))]
        )

    def holds_dates(self) -> bool:
        return not self.is_numeric and any(
            isinstance(value, datetime.date)
            or (isinstance(value, str) and any(dates.read([value], o) for o in ("dmy", "mdy")))
            for value in self.values.dropna().head(20)
        )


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

        def is_blank(value: Any) -> bool:
            usual = text.fold(value) in _BLANKS if isinstance(value, str) else value != value
            return usual or self.column.is_marked_missing(value)

        return np.fromiter(map(is_blank, self.values), bool, len(self.values))

    def refuse_errors(self, declared: Sequence[Any] = ()) -> None:
        for index, value in enumerate(self.values):
            failed = isinstance(value, str) and text.SPREADSHEET_ERROR.fullmatch(value.strip())
            if failed and value not in declared and not self.column.is_marked_missing(value):
                raise self.error(
                    index,
                    "is a spreadsheet's error, not a value. Mend its formula or, to leave such "
                    f"rows out, list it in {option('missing')}.",
                )

    def require_numbers(self, limits: bool = False) -> np.ndarray:
        """[rows] as float64, NaN where missing."""
        wanted = np.flatnonzero(~self.blank())
        values = np.full(len(self.values), np.nan)
        self.refuse_errors()
        labels = [text.coded(self.values[index]) for index in wanted[:20]]
        words = [each[1] if each else self.values[index] for each, index in zip(labels, wanted)]
        answers = [_ANSWERS.get(text.fold(each)) for each in words]
        if 0 < len(labels) < 20 and all(labels) and not all(answers):
            read = [each and text.Number(each[0], "") for each in labels]
        elif len(answers) < 20 and 2 * answers.count(None) <= len(answers) and any(answers):
            read = answers
        else:
            read = self.numbers(wanted)
        if limits and None in read:
            mark = self.column.decimal_mark
            read = [found or text.limit(self.values[at], mark) for at, found in zip(wanted, read)]
        for index, found in zip(wanted, read):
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
        mark = self.column.decimal_mark
        found = [text.as_number(self.values[index], mark) for index in indices]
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
        if any(map(text.is_number, values)) and self.column.holds_serials():
            checks.note(
                f"The numbers in {checks.show(self.column.name)} are read as a spreadsheet's "
                "dates, in days since 30 December 1899."
            )
            values = [dates.of_serial(float(v)) if text.is_number(v) else v for v in values]
        texts = [value for value in values if not isinstance(value, datetime.date)]
        if not all(isinstance(value, str) for value in texts):
            return None
        order = self.column.table.dialect.date_order
        readings = [dates.read(texts, each) for each in ([order] if order else ["dmy", "mdy"])]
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
        found = [parsed[v] if isinstance(v, str) else pd.Timestamp(v) for v in values]
        for index, date in zip(indices, found):
            if (date.tz is None) != (found[0].tz is None):
                raise self.error(
                    index, f"and {values[0]!r} are not both in a time zone. Write them alike."
                )
        return found


def _natural_order(spelt: str) -> tuple[Any, ...]:
    """A key that puts 9 before 10, and "village 9" before "village 10"."""
    if re.fullmatch(r"-?\d+(\.\d*)?([eE][-+]?\d+)?", spelt):
        return float(spelt), "", spelt
    return np.inf, re.sub(r"\d+", lambda digits: digits[0].zfill(20), spelt), spelt


def _is_single(value: float) -> bool:
    return abs(value) < 3e38 and float(np.float32(value)) == value and not value.is_integer()
