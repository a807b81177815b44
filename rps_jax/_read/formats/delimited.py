"""Reading CSV and its relatives. The layout is guessed from a sample; pandas reads the rest."""

import codecs
import contextlib
import csv
import dataclasses
import gzip
import io
import itertools
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._read import text
from rps_jax._read.dialect import Dialect, option
from rps_jax._read.header import Header, Wanted, find_header
from rps_jax._read.table import Table, matches

_SAMPLE_BYTES = 2**20
_SAMPLE_ROWS = 200
_MARKS = {  # the longer marks first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950)]


def read(path: Path, wanted: Wanted, dialect: Dialect, *, gzipped: bool) -> Table:
    try:
        with (gzip.open if gzipped else open)(path, "rb") as file:
            sample = file.read(_SAMPLE_BYTES)
            encoding = dialect.encoding or _unicode_encoding(sample, path)
            try:
                return _File(path, gzipped, encoding, wanted, dialect).table()
            except UnicodeError:
                if dialect.encoding or encoding != "utf-8":
                    raise
            file.seek(0)
            _refuse_mixed_encodings(file, path)
        encoding = _code_page(sample, wanted, path)
        return _File(path, gzipped, encoding, wanted, dialect).table()
    except UnicodeError:
        raise ValueError(f"{path} is not valid {encoding}. Set {option('encoding')}.") from None
    except (EOFError, gzip.BadGzipFile, zlib.error, csv.Error) as error:
        raise ValueError(f"{path} is damaged, or is not a table: {error}") from None


def _unicode_encoding(sample: bytes, path: Path) -> str:
    for mark, encoding in _MARKS.items():
        if sample.startswith(mark):
            return encoding
    if b"\0" not in sample:
        return "utf-8"
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) < len(sample) // 8 or min(even, odd) > max(even, odd) // 8:
        raise ValueError(
            f"{path} is not a table that rps-jax reads: CSV, TSV, xlsx, Parquet or Stata."
        )
    return "utf-16-be" if even > odd else "utf-16-le"


def _refuse_mixed_encodings(lines: Iterable[bytes], path: Path) -> None:
    """UTF-8 with a stray byte is not a code page: read as one, each accented level would split."""
    accented = ((number, line) for number, line in enumerate(lines, 1) if not line.isascii())
    valid, invalid = 0, []
    for number, line in itertools.islice(accented, 10_000):
        if "\ufffd" in line.decode(errors="replace"):
            invalid.append(number)
        else:
            valid += 1
    if valid > len(invalid):
        where = f"line {invalid[0]}" if invalid else "a late line"
        raise ValueError(
            f"{path} is mostly UTF-8, but {where} is not. Mend it, or set {option('encoding')}."
        )


def _code_page(sample: bytes, wanted: Wanted, path: Path) -> str:
    """The code page in which most of the user's own words appear. The file cannot say."""
    words = [text.fold(word) for word in (*wanted.columns, *wanted.levels)]
    words = [word for word in words if not word.isascii()]

    def merit(page: str) -> tuple[int, bool]:
        decoded = text.fold(sample.decode(page, "replace"))
        return sum(word in decoded for word in words), "\ufffd" not in decoded[:-1]

    page = max([*_CODE_PAGES, "mac-roman"], key=merit)
    if not merit(page)[0]:
        checks.warn(
            f"{path} is not UTF-8, so it was read as {page}. If names look wrong, set "
            f"{option('encoding')}."
        )
    return page


class _File:
    def __init__(
        self, path: Path, gzipped: bool, encoding: str, wanted: Wanted, dialect: Dialect
    ) -> None:
        self._path, self._gzipped, self._encoding, self._wanted = path, gzipped, encoding, wanted
        self._newline: str | None = "\n"
        with self._open() as file:
            sample = file.read(_SAMPLE_BYTES).lstrip("\ufeff")
        if re.search("\r[^\n]", sample):  # translating line ends is slow, so only old Macs' are
            self._newline = None
        if not sample.strip():
            raise ValueError(f"The file {path} is empty.")
        layouts: dict[str, tuple[Header, list[list[str]]]] = {}
        for delimiter in dialect.delimiter or ",;\t|":
            reader = csv.reader(
                io.StringIO(sample, None), delimiter=delimiter, skipinitialspace=True
            )
            rows = _first_rows(reader, _SAMPLE_ROWS + (dialect.header_row or 0))
            if rows:
                header = find_header(rows, wanted, dialect.header_row)
                layouts[delimiter] = header, rows[header.row + 1 :]
        if not layouts:
            raise csv.Error("its first line has no end")
        self._delimiter = max(
            layouts, key=lambda d: (layouts[d][0].found, len(layouts[d][0].names))
        )
        self._header, self._sample = layouts[self._delimiter]
        self._dialect = dataclasses.replace(dialect, delimiter=self._delimiter)

    def table(self) -> Table:
        names = self._header.names
        if not self._wanted.all_in(names):  # the caller's error will name the missing column
            return Table(pd.DataFrame([names], columns=names), self._dialect, self._place)
        decimal = self._dialect.decimal or self._usual_decimal()
        numeric = {place for name in self._wanted.numeric for place in matches(name, names)}
        places = self._wanted.places(names)
        # Plain numbers parse twice as fast as categories do.
        worded = {p for p in places if p not in numeric and not self._looks_plain(p)}
        types = {place: self._text_type(place) for place in worded}
        frame = self._parse(types, numeric, decimal or ".")
        # Anything else, or under a doubtful decimal mark, is left to the careful reader.
        plain = "iuf" if decimal else "iu"
        if unsure := [p for p in places if p not in worded and frame[p].dtype.kind not in plain]:
            types |= {
                place: str if place in numeric else self._text_type(place) for place in unsure
            }
            frame = self._parse(types, numeric, ".")

        blank = _is_blank(frame[len(names) - 1])
        empty = blank
        if blank.any():  # the mark of an empty row, and of a short one
            empty = blank.copy()
            empty[blank] = np.all([_is_blank(frame[place][blank]) for place in frame], axis=0)
        extra = any(not _is_blank(frame[place]).all() for place in frame.columns[len(names) :])
        if extra or ((blank & ~empty).any() and not self._evenly_delimited(frame)):
            self._check_widths()
        frame = frame.iloc[:, : len(names)].set_axis(names, axis=1)
        if empty.any():
            frame = frame[~empty]
        records = frame.index
        return Table(
            frame, self._dialect, lambda row: self._place(records[row]), decimal, typed=False
        )

    def _looks_plain(self, place: int) -> bool:
        cells = (row[place] for row in self._sample if len(row) > place)
        return all(re.fullmatch(r"-?[0-9]*(\.[0-9]+)?", cell) for cell in cells)

    def _text_type(self, place: int) -> Any:
        """Categories are compact for levels, but very slow to build for an identifier."""
        distinct = {row[place] for row in self._sample if len(row) > place}
        return "category" if 2 * len(distinct) <= len(self._sample) else str

    def _usual_decimal(self) -> str | None:
        cells = itertools.chain.from_iterable(row[:200] for row in self._sample)
        votes, _ = text.decimal_marks(cells)
        if votes[","] > votes["."]:
            return ","
        return "." if votes["."] or self._delimiter == "," else None

    def _parse(
        self, types: dict[int, Any], numeric: set[int], decimal: str, width: int = 0
    ) -> pd.DataFrame:
        width = width or max(map(len, [self._header.names, *self._sample]))
        marks = {place: text.MISSING if place in numeric else [""] for place in range(width)}
        with self._open() as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            reader = self._reader(file)
            _first_rows(reader, self._header.row + 1)
            # Given the path of a plain file, pandas can read it on several cores.
            plain = reader.line_num == 1 and self._newline and self._encoding == "utf-8"
            by_path = plain and not self._gzipped
            try:
                return pd.read_csv(
                    self._path if by_path else file,
                    skiprows=1 if by_path else 0,
                    compression=None,
                    sep=self._delimiter,
                    names=range(width),
                    dtype=types,
                    decimal=decimal if decimal != self._delimiter else "\x01",
                    na_values=marks,
                    keep_default_na=False,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                )
            except pd.errors.ParserError as error:
                widest = self._check_widths()
                if widest <= width:
                    raise csv.Error(error) from None
        return self._parse(types, numeric, decimal, widest)

    def _evenly_delimited(self, frame: pd.DataFrame) -> bool:
        """A quick proof that no row is short, for files without quotes."""
        delimiters = 0
        with self._open() as file:
            _first_rows(self._reader(file), self._header.row + 1)
            while chunk := file.read(2**22):
                if '"' in chunk:
                    return False
                delimiters += chunk.count(self._delimiter)
        return bool(delimiters == len(frame) * (frame.shape[1] - 1))

    def _check_widths(self) -> int:
        """Refuse a ragged row. Returns the widest row's width, empty trailing fields included."""
        names = self._header.names
        named = max(place for place, name in enumerate(names) if name) + 1
        widest = 0
        for line, fields in self._records():
            widest = max(widest, len(fields))
            if named <= len(fields) <= len(names) or not "".join(fields).strip():
                continue
            where = f"{self._path}, line {line}"
            if len(fields) < named:
                raise ValueError(
                    f"{where}: the row has {len(fields)} of {named} fields. It ends with "
                    f"{fields[-1][:80]!r}, before the column {names[len(fields)]!r}. "
                    "Mend or delete the row."
                )
            if extra := next((field for field in fields[len(names) :] if field.strip()), None):
                raise ValueError(
                    f"{where}: the row has {len(fields)} fields, but the header has {len(names)}. "
                    f"The value {extra[:80]!r} lies past the last column, {names[named - 1]!r}. "
                    f"Put quotes around any value that holds {self._delimiter!r}."
                )
        return widest

    def _place(self, record: int) -> str:
        line, _ = next(itertools.islice(self._records(), record, None))
        return f"line {line}"

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """The rows under the header, each with the line on which it starts."""
        with self._open() as file:
            reader = self._reader(file)
            _first_rows(reader, self._header.row + 1)
            line = reader.line_num + 1
            for fields in reader:
                yield line, fields
                line = reader.line_num + 1

    def _reader(self, file: IO[str]) -> Any:
        return csv.reader(iter(file.readline, ""), delimiter=self._delimiter, skipinitialspace=True)

    def _open(self) -> IO[str]:
        opener: Any = gzip.open if self._gzipped else open
        return opener(self._path, "rt", encoding=self._encoding, newline=self._newline)


def _first_rows(reader: Iterator[list[str]], count: int) -> list[list[str]]:
    """Up to `count` rows. Under the wrong delimiter, a quote may open a field that never ends."""
    rows: list[list[str]] = []
    with contextlib.suppress(csv.Error):
        rows.extend(itertools.islice(reader, count))
    return rows


def _is_blank(column: pd.Series) -> np.ndarray:
    return column.isna().to_numpy()
