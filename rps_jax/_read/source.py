"""The one door for tables: files, DataFrames and their kin."""

import dataclasses
import os
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from rps_jax._base import checks
from rps_jax._read.dialect import Dialect, option
from rps_jax._read.formats import delimited
from rps_jax._read.header import Wanted, find_header
from rps_jax._read.table import Table, matches


def read_table(data: Any, wanted: Wanted, dialect: Dialect, argument: str = "data") -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        return _read_file(Path(data).expanduser(), wanted, dialect)
    if isinstance(data, Mapping):
        scalars = not any(map(pd.api.types.is_list_like, data.values()))
        try:
            data = pd.DataFrame([data] if scalars else dict(data))
        except ValueError as error:
            raise ValueError(f"{argument}= must hold columns of one length: {error}") from None
    elif hasattr(data, "to_pandas"):  # polars and Arrow
        checks.require("pyarrow", "arrow")
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"{argument}= must be a DataFrame (pandas or polars), an Arrow table, a dict of "
            f"columns or a file's path, not {type(data).__name__}."
        )
    return Table(data, dialect, lambda row: f"row {checks.show(data.index[row])}")


class NoSuchFileError(ValueError, FileNotFoundError):
    """Bad input, and also what `open` would raise."""


def first_bytes(path: Path) -> bytes:
    """The start of a file, or an error that says why there is none."""
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except FileNotFoundError:
        nearby = [other.name for other in path.parent.glob("*")]
        raise NoSuchFileError(
            f"The file {path} does not exist.{checks.suggestion(path.name, nearby)}"
        ) from None
    except OSError as error:
        raise ValueError(f"The file {path} cannot be read: {error.strerror}.") from None
    if not start:
        raise ValueError(f"The file {path} is empty.")
    return start


def _read_file(path: Path, wanted: Wanted, dialect: Dialect) -> Table:
    start = first_bytes(path)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted workbook. Save it as .xlsx or CSV.")
    if start.startswith(b"PK\x03\x04"):
        table = _read_workbook(path, wanted, dialect)
    elif start.startswith(b"PAR1"):
        table = _read_parquet(path, wanted, dialect)
    elif start.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
        table = _read_stata(path, wanted, dialect)
    else:
        table = delimited.read(path, wanted, dialect, gzipped=start.startswith(b"\x1f\x8b"))
    if not len(table.frame):
        raise ValueError(f"The file {path} has no rows under its header.")
    return table


def _damaged(path: Path, kind: str, error: Exception) -> ValueError:
    return ValueError(f"{path} is damaged, or is not {kind}: {error}")


def _numbered(frame: pd.DataFrame, dialect: Dialect) -> Table:
    return Table(frame, dialect, lambda row: f"row {row + 1}")


def _read_parquet(path: Path, wanted: Wanted, dialect: Dialect) -> Table:
    parquet = checks.require("pyarrow.parquet", "arrow")
    try:
        header = parquet.read_schema(path).names
        columns = [header[p] for p in wanted.places(header)] if wanted.all_in(header) else None
        frame = parquet.read_table(path, columns=columns).to_pandas()
    except (OSError, ValueError) as error:
        raise _damaged(path, "a Parquet file", error) from None
    if any(frame.index.names):
        frame = frame.reset_index()
    return _numbered(frame, dialect)


def _read_stata(path: Path, wanted: Wanted, dialect: Dialect) -> Table:
    """Value labels become ordered levels, except in columns that are wanted as numbers."""
    try:
        frame = pd.read_stata(path, convert_categoricals=False)
    except Exception as error:  # the parser lets all kinds through
        raise _damaged(path, "a Stata file", error) from None
    places = {place for name in wanted.levelled for place in matches(name, frame.columns)}
    if labelled := list(frame.columns[sorted(places)]):
        frame[labelled] = pd.read_stata(path, columns=labelled)
    return _numbered(frame, dialect)


def _read_workbook(path: Path, wanted: Wanted, dialect: Dialect) -> Table:
    checks.require("openpyxl", "excel")
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and such
            sheets = pd.read_excel(
                file, None, header=None, dtype=object, na_filter=False, engine="openpyxl"
            )
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
        raise _damaged(path, "an .xlsx workbook", error) from None
    if dialect.sheet is not None:
        named = matches(dialect.sheet, list(sheets))
        if not named:
            raise ValueError(
                f"{path} has no sheet {dialect.sheet!r}. Set {option('sheet')} to one of "
                f"{checks.listing(sheets)}."
            )
        sheets = dict([list(sheets.items())[named[0]]])
    headers = {
        name: find_header(cells.head(1000).to_numpy().tolist(), wanted, dialect.header_row)
        for name, cells in sheets.items()
        if cells.size
    }
    if not headers:
        raise ValueError(f"The file {path} is empty.")
    complete = [name for name, header in headers.items() if wanted.all_in(header.names)]
    if len(complete) > 1:
        raise ValueError(
            f"The sheets {checks.listing(complete)} of {path} all have these columns. "
            f"Choose one with {option('sheet')}."
        )
    name = max(headers, key=lambda name: headers[name].found)
    frame = sheets[name].iloc[headers[name].row + 1 :].set_axis(headers[name].names, axis=1)
    frame = frame[~frame.map(lambda cell: isinstance(cell, str) and not cell.strip()).all(axis=1)]
    dialect = dataclasses.replace(dialect, sheet=name)
    return Table(frame, dialect, lambda row: f"row {frame.index[row] + 1} of sheet {name!r}")
