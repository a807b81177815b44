"""R's .rds and .rda files. An ordered factor keeps its order."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._read.dialect import Dialect
from rps_jax._read.formats.file import File, numbered
from rps_jax._read.header import Wanted
from rps_jax._read.table import Table


def holds(file: File) -> bool:
    return bool(re.match(rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]", file.start))


def read(file: File, wanted: Wanted, dialect: Dialect) -> Table:
    frames = file.choose(tables(file), dialect, "table")
    complete = [name for name, frame in frames.items() if wanted.all_in(list(frame.columns))]
    file.only(complete, "table")
    return numbered(frames[(complete or list(frames))[0]], dialect)


def tables(file: File) -> dict[str, pd.DataFrame]:
    rdata = checks.require("rdata", "stats")
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": _dates("D"),
        "POSIXct": _dates("s"),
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
        found = pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit=unit)
        zone = str(next(iter(attributes.get("tzone", [""]))))
        return (found.tz_localize("UTC").tz_convert(zone) if zone else found).array

    return construct
