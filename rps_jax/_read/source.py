"""The one door for tables: files, DataFrames and their kin."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from rps_jax._base import checks
from rps_jax._base.files import located
from rps_jax._read import margins, matrix
from rps_jax._read.dialect import Dialect
from rps_jax._read.formats import delimited, parquet, r, readstat, stata, workbook
from rps_jax._read.formats.file import File
from rps_jax._read.header import Wanted
from rps_jax._read.table import Table

_FORMATS = (workbook, parquet, stata, readstat, r)  # each has `holds` and `read`


def read_table(data: Any, wanted: Wanted, dialect: Dialect, argument: str = "data") -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        if parquet.is_folder(located(data)):
            return parquet.read_folder(located(data), wanted, dialect)
        file = File.at(located(data), dialect)
        table = next((f for f in _FORMATS if f.holds(file)), delimited).read(file, wanted, dialect)
        if not len(table.frame):
            raise ValueError(f"The file {file.name} has no rows under its header.")
        return table
    frame = _as_frame(data, argument)
    if matrix.is_array(data) and dialect.columns not in (None, frame.shape[1]):
        raise ValueError(
            f"{argument}= has {frame.shape[1]} columns, but the set was fitted to a matrix of "
            f"{dialect.columns}."
        )
    dialect = dataclasses.replace(dialect, columns=matrix.width(frame))
    table = Table(frame, dialect, lambda label: f"row {checks.show(label)}")
    return margins.trim(table, wanted) if argument == "data" else table


def _as_frame(data: Any, argument: str) -> pd.DataFrame:
    if matrix.is_array(data):
        return matrix.frame(data, argument)
    if isinstance(data, Mapping):
        scalars = not any(map(pd.api.types.is_list_like, data.values()))
        columns = {name: _in_pandas(column) for name, column in data.items()}
        try:
            data = pd.DataFrame([columns] if scalars else columns)
        except ValueError as error:
            raise ValueError(f"{argument}= must hold columns of one length: {error}") from None
    data = _in_pandas(data)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"{argument}= must be a DataFrame (pandas or polars), an Arrow table, a dict of "
            f"columns, a matrix or a file's path, not {type(data).__name__}."
        )
    for place, dtype in enumerate(data.dtypes.to_numpy()):
        if getattr(getattr(dtype, "pyarrow_dtype", None), "ordered", False):
            data = data.copy(deep=False)
            data.isetitem(place, data.iloc[:, place].array.__arrow_array__().to_pandas().array)
    return data


def _in_pandas(data: Any) -> Any:
    """Tables and columns of polars and Arrow, whose ordered types become ordered categories."""
    if not hasattr(data, "to_pandas"):
        return data
    checks.require("pyarrow", "arrow")
    converted = data.to_pandas()
    # Some versions of polars forget that an Enum is ordered.
    for column in getattr(data, "get_columns", lambda: [data])():
        if type(dtype := getattr(column, "dtype", None)).__name__ == "Enum":
            ordered = pd.CategoricalDtype(dtype.categories.to_list(), ordered=True)  # type: ignore[union-attr]
            converted = converted.astype(ordered if column is data else {column.name: ordered})
    return converted
