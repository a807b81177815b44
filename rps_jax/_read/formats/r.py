"""R's .rds and .rda files. An ordered factor keeps its order."""

import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._read.dialect import Dialect
from rps_jax._read.formats.file import File
from rps_jax._read.formats.labels import labelled
from rps_jax._read.header import Wanted
from rps_jax._read.table import Table


def holds(file: File) -> bool:
    return bool(re.match(rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]", file.start))


def read(file: File, wanted: Wanted, dialect: Dialect) -> Table:
    frames = file.choose(tables(file), dialect, "table")
    complete = [name for name, frame in frames.items() if wanted.all_in(list(frame.columns))]
    file.only(complete, "table")
    frame = frames[(complete or list(frames))[0]]
    return labelled(frame, frame.attrs.pop("labels", {}), wanted, dialect)


def tables(file: File) -> dict[str, pd.DataFrame]:
    rdata = checks.require("rdata", "stats")
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": _dates("D"),
        "POSIXct": _dates("s"),
        "integer64": _long_integers,
        "haven_labelled": _labelled,
        "haven_labelled_spss": _labelled,
        "data.frame": _frame,
    }
    with file.blamed("an R file"), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore",
            "Missing constructor for R class|Unknown encoding|Wrong extension|Unknown file type",
        )
        parsed = rdata.parser.parse_data(
            file.read(), extension=".rda" if file.start.startswith(b"RD") else ".rds"
        )
        content = rdata.conversion.convert(parsed, constructors)
    named = content if isinstance(content, dict) else {"": content}
    frames = {
        str(k): v.rename(columns=str) for k, v in named.items() if isinstance(v, pd.DataFrame)
    }
    if not frames:
        raise ValueError(f"{file.name} holds no data frame.")
    return frames


def _dates(unit: str) -> Any:
    def construct(values: Any, attributes: Mapping[str, Any]) -> Any:
        numbers: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
        in_range = (
            np.abs(numbers) * (86400 if unit == "D" else 1) < 9e9
        )  # R's dates may be infinite
        found = pd.to_datetime(np.where(in_range, numbers, np.nan), unit=unit)
        zone = str(next(iter(attributes.get("tzone", [""]))))
        return (found.tz_localize("UTC").tz_convert(zone) if zone else found).array

    return construct


class _Labelled(NamedTuple):
    values: pd.Series
    labels: dict[Any, str]


def _labelled(values: Any, attributes: Mapping[str, Any]) -> _Labelled:
    """As haven keeps them. What they declare to be missing is missing, as R's `is.na` has it."""
    column = pd.Series(_column(values, len(values)))
    missing = column.isin(np.ravel(attributes.get("na_values", ())))
    if "na_range" in attributes:
        missing |= column.between(*np.ravel(attributes["na_range"]))
    labels: Any = attributes.get("labels")
    names = next(iter(labels.coords.values())).values if hasattr(labels, "coords") else ()
    return _Labelled(column.mask(missing), dict(zip(np.ravel(labels).tolist(), map(str, names))))


def _long_integers(values: Any, attributes: Mapping[str, Any]) -> Any:
    """bit64 keeps them in the bits of doubles, with the lowest for NA."""
    bits = np.ascontiguousarray(np.ma.getdata(values), float).view(np.int64)
    return pd.arrays.IntegerArray(bits.copy(), bits == np.iinfo(np.int64).min)


def _frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
    names = attributes["row.names"]
    is_count = (
        isinstance(names, np.ma.MaskedArray) and len(names) == 2 and np.ma.is_masked(names[0])
    )
    rows = abs(int(names[1])) if is_count else len(names)
    frame = pd.DataFrame({name: _column(values, rows) for name, values in columns.items()})
    frame.attrs["labels"] = {
        str(name): v.labels for name, v in columns.items() if isinstance(v, _Labelled)
    }
    return frame


def _column(values: Any, rows: int) -> Any:
    """A matrix or a table within the frame becomes lists, which are refused only if used."""
    if isinstance(values, _Labelled):
        return values.values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, list | dict | pd.DataFrame) or np.size(values) != rows:
        return pd.Series([[] for _ in range(rows)], dtype=object).array
    flat = np.ma.ravel(values) if isinstance(values, np.ma.MaskedArray) else np.ravel(values)
    if flat.dtype.kind in "ib":
        kind = pd.arrays.IntegerArray if flat.dtype.kind == "i" else pd.arrays.BooleanArray
        return kind(np.ma.getdata(flat).copy(), np.ma.getmaskarray(flat).copy())
    return (
        np.ma.filled(flat, np.nan)
        if flat.dtype.kind == "f"
        else pd.array(flat.tolist(), "string")
        if flat.dtype.kind in "UO"
        else flat
    )
