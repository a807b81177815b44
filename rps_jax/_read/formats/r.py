"""R's .rds and .rda files. An ordered factor keeps its order."""

import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._read import dates
from rps_jax._read.dialect import Dialect
from rps_jax._read.formats.file import File
from rps_jax._read.formats.labels import labelled, warn_of_lost_dates
from rps_jax._read.header import Wanted
from rps_jax._read.table import Table

_CODE = ("CLO", "ENV", "PROM", "LANG", "SPECIAL", "BUILTIN", "BCODE", "EXTPTR", "S4", "NAMESPACE")


def holds(file: File) -> bool:
    return bool(
        re.match(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}\r?\n", file.start)
    )


def read(file: File, wanted: Wanted, dialect: Dialect) -> Table:
    frames = file.choose(tables(file), dialect, "table")
    complete = [name for name, frame in frames.items() if wanted.all_in(list(frame.columns))]
    file.only(complete, "table")
    frame = frames[(complete or list(frames))[0]]
    warn_of_lost_dates(frame.attrs.pop("lost", {}), list(frame.columns), wanted)
    return labelled(frame, frame.attrs.pop("labels", {}), wanted, dialect)


def tables(file: File) -> dict[str, pd.DataFrame]:
    rdata = checks.require("rdata", "stats")
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": _dates(86_400),
        "POSIXct": _dates(1),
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
        named = _converted(rdata, parsed, constructors)
    frames = {
        str(k): v.rename(columns=str) for k, v in named.items() if isinstance(v, pd.DataFrame)
    }
    if not frames:
        raise ValueError(f"{file.name} holds no data frame.")
    return frames


def _converted(rdata: Any, parsed: Any, constructors: Mapping[str, Any]) -> Mapping[Any, Any]:
    """By name. Code, such as a workspace's functions, is passed over: it is never a table."""
    kinds = rdata.parser.RObjectType
    code = {getattr(kinds, name, None) for name in _CODE}

    class Converter(rdata.conversion.SimpleConverter):
        def _convert_next(self, data: Any) -> Any:
            is_code = getattr(data, "info", None) is not None and data.info.type in code
            return None if is_code else super()._convert_next(data)

    content = Converter(constructors).convert(parsed)
    return content if isinstance(content, dict) else {"": content}


class _Annotated(NamedTuple):
    values: Any
    labels: dict[Any, str]
    lost: int = 0  # dates


def _dates(unit: int) -> Any:
    def construct(values: Any, attributes: Mapping[str, Any]) -> _Annotated:
        found, lost = dates.of_seconds(unit * np.ma.filled(np.ma.asarray(values, float), np.nan))
        zone = str(next(iter(attributes.get("tzone", [""]))))
        found = found.tz_localize("UTC").tz_convert(zone) if zone else found
        return _Annotated(found, {}, lost)

    return construct


def _labelled(values: Any, attributes: Mapping[str, Any]) -> _Annotated:
    """As haven keeps them. What they declare to be missing is missing, as R's `is.na` has it."""
    column = pd.Series(_column(values, len(values)))
    missing = column.isin(np.ravel(attributes.get("na_values", ())))
    if "na_range" in attributes:
        missing |= column.between(*np.ravel(attributes["na_range"]))
    labels: Any = attributes.get("labels")
    names = next(iter(labels.coords.values())).values if hasattr(labels, "coords") else ()
    return _Annotated(column.mask(missing), dict(zip(np.ravel(labels).tolist(), map(str, names))))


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
    annotated = {str(name): v for name, v in columns.items() if isinstance(v, _Annotated)}
    frame.attrs["labels"] = {name: each.labels for name, each in annotated.items()}
    frame.attrs["lost"] = {name: each.lost for name, each in annotated.items()}
    return frame


def _column(values: Any, rows: int) -> Any:
    """A matrix or a table within the frame becomes lists, which are refused only if used."""
    if isinstance(values, _Annotated):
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
