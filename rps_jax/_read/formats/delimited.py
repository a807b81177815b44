"""Reading CSV and its relatives. The layout is guessed from a sample; pandas reads the rest."""

import contextlib
import csv
import dataclasses
import functools
import io
import itertools
import lzma
import re
import warnings
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pandas as pd

from rps_jax._read import margins, marks, text
from rps_jax._read.dialect import Dialect, option
from rps_jax._read.formats import encodings
from rps_jax._read.formats.file import File
from rps_jax._read.header import Header, Wanted, find_header
from rps_jax._read.table import Table

_SAMPLE_BYTES = 2**20
_SAMPLE_ROWS = 200
_BLANKS = {form(mark) for mark in text.MISSING for form in (str, str.lower, str.upper, str.title)}
_WHOLE = re.compile(r"-?(0|[1-9][0-9]*)")
_AMOUNT = re.compile(rf"{_WHOLE.pattern}([.,][0-9]+)?([eE][-+]?[0-9]+)?")


def read(file: File, wanted: Wanted, dialect: Dialect) -> Table:
    try:
        sample = file.read(_SAMPLE_BYTES)
        if encodings.has_stray_nuls(sample):  # at which pandas would cut a value short
            file = File(
                file.name, functools.partial(io.BytesIO, file.read().replace(b"\0", b"\x1a"))
            )
            sample = file.read(_SAMPLE_BYTES)
        encoding = dialect.encoding or encodings.unicode_encoding(sample, file.name)
        try:
            return _Text(file, encoding, wanted, dialect).table()
        except UnicodeError:
            if dialect.encoding or encoding != "utf-8":
                raise
        with file.open() as lines:
            encodings.refuse_mixed_encodings(lines, file.name)
        encoding = encodings.code_page(sample, wanted, file.name)
        return _Text(file, encoding, wanted, dialect).table()
    except UnicodeError:
        raise ValueError(
            f"{file.name} is not valid {encoding}. Set {option('encoding')}."
        ) from None
    except (EOFError, OSError, zlib.error, lzma.LZMAError, csv.Error) as error:
        raise ValueError(f"{file.name} is damaged, or is not a table: {error}") from None


class _Text:
    def __init__(self, file: File, encoding: str, wanted: Wanted, dialect: Dialect) -> None:
        self._file, self._encoding, self._wanted = file, encoding, wanted
        self._quoting = csv.QUOTE_NONE if dialect.quotes == "plain" else csv.QUOTE_MINIMAL
        self._newline: str | None = "\n"
        with self._open() as content:
            sample = content.read(_SAMPLE_BYTES).lstrip("\ufeff")
        if re.search("\r[^\n]", sample):  # translating line ends is slow, so only old Macs' are
            self._newline = None
        if not sample.strip():
            raise ValueError(f"The file {file.name} is empty.")
        layouts: dict[str, tuple[Header, list[list[str]]]] = {}
        for delimiter in dialect.delimiter or ",;\t| ":
            reader = self._split(io.StringIO(sample, None), delimiter)
            if rows := _first_rows(reader, _SAMPLE_ROWS + (dialect.header_row or 0)):
                header = find_header(rows, wanted, dialect.header_row)
                if delimiter != " " or not layouts or wanted.all_in(header.names):
                    layouts[delimiter] = header, rows[header.row + 1 :]
        if not layouts:
            raise csv.Error("its first line has no end")
        self._delimiter = max(
            layouts, key=lambda d: (layouts[d][0].found, d != " ", len(layouts[d][0].names))
        )
        header, rows = layouts[self._delimiter]
        names, further = margins.whole_header(header.names, rows)
        self._skipped, self._sample = header.row + 1 + further, rows[further:]
        self._names = ["", *names] if _has_row_names(header, self._sample) else names
        self._dialect = dataclasses.replace(dialect, delimiter=self._delimiter)

    def table(self) -> Table:
        names = self._names
        if not self._wanted.all_in(names):  # the caller's error will name the missing column
            return Table(pd.DataFrame([names], columns=names), self._dialect, self._place)
        frame = self._frame()
        blank = _is_blank(frame[len(names) - 1])
        empty = blank
        if blank.any():  # the mark of an empty row, and of a short one
            empty = blank.copy()
            empty[blank] = np.all([_is_blank(frame[place][blank]) for place in frame], axis=0)
        extra = any(not _is_blank(frame[place]).all() for place in frame.columns[len(names) :])
        lines, delimiters, quoted = self._census()
        if quoted and lines > len(frame):
            self._check_quotes()
        ragged = extra or (
            (blank & ~empty).any() and (quoted or delimiters != len(frame) * (frame.shape[1] - 1))
        )

        frame = frame.iloc[:, : len(names)].set_axis(names, axis=1)
        frame = frame[~empty] if empty.any() else frame
        witness = functools.partial(
            marks.witness, list(map(self._sampled, range(len(names))[:200]))
        )
        table = Table(frame, self._dialect, self._place, typed=False, witness=witness)
        table = margins.trim(table, self._wanted)
        if ragged:
            self._check_widths(set(frame.index.difference(table.frame.index)))
        return table

    def _frame(self) -> pd.DataFrame:
        """pandas reads what is plainly numbers. The rest stays text, for the careful reader."""
        wanted, names = self._wanted, self._names
        places = wanted.places(names)
        numeric = set(wanted.places(names, wanted.numeric))
        numeric |= {p for p in wanted.undecided(names) if self._looks_like(p, _AMOUNT)}
        numeric -= set(wanted.places(names, wanted.spelt))
        evidence = {place: marks.weigh(self._sampled(place)) for place in sorted(numeric)}
        decimal = self._dialect.decimal or next((e.mark for e in evidence.values() if e.mark), ".")
        usual = self._delimiter == "," and decimal == "."

        def is_trusted(place: int, column: pd.Series) -> bool:
            if types.get(place) == "category":  # pandas may have made numbers of them
                return all(isinstance(level, str) for level in column.cat.categories)
            if column.dtype.kind != "f":
                return place in types or column.dtype.kind in "iu"
            if place not in numeric:  # levels with fractions may be codes, as 1.1 and 1.10 are
                return usual and not (column % 1 > 0).any()
            mark, _, trimmed = evidence[place]
            return bool(
                self._dialect.decimal or mark == decimal or (usual and not (mark or trimmed))
            )

        # Plain numbers parse twice as fast as categories do.
        spelt = wanted.places(names, wanted.spelt)
        worded = [
            p for p in places if p in spelt or not (p in numeric or self._looks_like(p, _WHOLE))
        ]
        types = {place: self._text_type(place) for place in worded}
        frame = self._parse(types, numeric, decimal)
        if unsure := [p for p in places if not is_trusted(p, frame[p])]:
            frame = self._parse(types | dict.fromkeys(unsure, str), numeric, decimal)
        return frame

    def _sampled(self, place: int) -> list[str]:
        return [row[place] for row in self._sample if len(row) > place]

    def _looks_like(self, place: int, pattern: re.Pattern[str]) -> bool:
        return all(cell in _BLANKS or pattern.fullmatch(cell) for cell in self._sampled(place))

    def _text_type(self, place: int) -> Any:
        """Categories are compact for levels, but very slow to build for an identifier."""
        values = set(self._sampled(place))
        few = 2 * len(values) <= len(self._sample)
        return "category" if few and not all(map(_AMOUNT.fullmatch, values)) else str

    def _parse(
        self, types: dict[int, Any], numeric: set[int], decimal: str, width: int = 0
    ) -> pd.DataFrame:
        width = width or max(map(len, [self._names, *self._sample]))
        words = [mark for mark in self._dialect.missing if not text.is_number(mark)]
        blanks = {p: [*_BLANKS, *words] if p in numeric else [""] for p in range(width)}
        with self._open() as content, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            reader = self._under_header(content)
            # Given the path of a plain file, pandas can read it on several cores.
            plain = reader.line_num == 1 and self._newline and self._encoding == "utf-8"
            by_path = plain and self._file.path and str(self._file.path).isprintable()
            try:
                return pd.read_csv(
                    self._file.path if by_path else content,
                    skiprows=1 if by_path else 0,
                    compression=None,
                    sep=self._delimiter,
                    quoting=self._quoting,
                    names=range(width),
                    dtype=types,
                    decimal=decimal if decimal != self._delimiter else "\x01",
                    na_values=blanks,
                    keep_default_na=False,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                )
            except pd.errors.ParserError as error:
                self._check_quotes()
                widest = max(len(fields) for _, fields in self._records())
                if widest <= width:
                    self._check_widths(set())
                    raise csv.Error(error) from None
        return self._parse(types, numeric, decimal, widest)

    def _census(self) -> tuple[int, int, bool]:
        """The lines and delimiters under the header, and whether there is a quotation mark."""
        lines, delimiters, quoted, last = 0, 0, False, "\n"
        with self._open() as content:
            self._under_header(content)
            while chunk := content.read(2**22):
                lines = lines + chunk.count("\n")
                delimiters = delimiters + chunk.count(self._delimiter)
                quoted, last = quoted or '"' in chunk, chunk[-1]
        return lines + (last != "\n"), delimiters, quoted and self._quoting != csv.QUOTE_NONE

    def _check_quotes(self) -> None:
        """A value may span lines, but not lines that are rows of the table."""
        places = self._wanted.places(self._names, self._wanted.numeric)
        line = 0
        try:
            for line, fields in self._records():  # noqa: B007
                first, *others = self._delimiter.join(fields).split("\n")
                # A stray quote opens in a row that is whole without the next line.
                for swallowed in others * (first.count(self._delimiter) + 1 >= len(self._names)):
                    cells = swallowed.split(self._delimiter)
                    if len(cells) >= len(self._names) and all(
                        text.is_number(cells[p]) for p in places
                    ):
                        raise csv.Error
        except csv.Error:
            raise ValueError(
                f"{self._file.name}, line {line}: a stray quotation mark there, or just after, "
                "would swallow the rows that follow. Remove it or, if no value is in quotes on "
                f"purpose, set {option('quotes')} to 'plain'."
            ) from None

    def _check_widths(self, skipped: set[int]) -> None:
        names = self._names
        named = max(place for place, name in enumerate(names) if name) + 1
        for record, (line, fields) in enumerate(self._records()):
            if (
                named <= len(fields) <= len(names)
                or record in skipped
                or not "".join(fields).strip()
            ):
                continue
            where = f"{self._file.name}, line {line}"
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

    def _place(self, record: int) -> str:
        line, _ = next(itertools.islice(self._records(), record, None))
        return f"line {line}"

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """The rows under the header, each with the line on which it starts."""
        with self._open() as content:
            reader = self._under_header(content)
            line = reader.line_num + 1
            for fields in reader:
                yield line, fields
                line = reader.line_num + 1

    def _under_header(self, content: IO[str]) -> Any:
        reader = self._split(content, self._delimiter)
        _first_rows(reader, self._skipped)
        return reader

    def _split(self, content: IO[str], delimiter: str) -> Any:
        options: dict[str, Any] = {"quoting": self._quoting, "skipinitialspace": True}
        return csv.reader(iter(content.readline, ""), delimiter=delimiter, **options)

    def _open(self) -> IO[str]:
        return io.TextIOWrapper(self._file.open(), self._encoding, newline=self._newline)


def _has_row_names(header: Header, rows: list[list[str]]) -> bool:
    """R writes them without a heading, so that every row is one field longer than the header."""
    rows = [row for row in rows[:-1] if row]  # the sample's last may be cut short
    longer = all(len(row) == len(header.names) + 1 for row in rows) and any(row[-1] for row in rows)
    names = {row[0] for row in rows}
    return (
        longer
        and len(names) == len(rows) > 1
        and not any(marks.weigh([name]).mark for name in names)
    )


def _first_rows(reader: Iterator[list[str]], count: int) -> list[list[str]]:
    """Up to `count` rows. Under the wrong delimiter, a quote may open a field that never ends."""
    rows: list[list[str]] = []
    with contextlib.suppress(csv.Error):
        rows.extend(itertools.islice(reader, count))
    return rows


def _is_blank(column: pd.Series) -> np.ndarray:
    return column.isna().to_numpy()
