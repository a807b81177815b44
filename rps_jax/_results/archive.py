"""Records as a zip archive of one JSON header and `.npy` arrays, with no pickle."""

import datetime
import io
import math
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """JSON, in which any other kind of value is `{"kind": ..., "value": ...}`."""

    def tagged(kind: str, *parts: Any) -> dict[str, Any]:
        return {"kind": kind, "value": encode(parts, arrays)}

    match value:
        case np.ndarray():
            arrays.append(value)
            return tagged("array", f"{len(arrays) - 1}.npy")
        case sparse.csr_array():
            return tagged("sparse", value.data, value.indices, value.indptr, value.shape)
        case np.generic():
            return encode(value.item(), arrays)
        case float() if not math.isfinite(value):
            return tagged("float", str(value))
        case None | bool() | int() | float() | str():
            return value
        case list() | tuple():
            return [encode(item, arrays) for item in value]
        case dict():
            return tagged("record", *value.items())
        case datetime.date():
            return tagged("timestamp", value.isoformat())
        case datetime.time():
            return tagged("time", value.isoformat())
        case datetime.timedelta():
            return tagged("timedelta", pd.Timedelta(value).isoformat())
        case pd.Interval():
            return tagged("interval", value.left, value.right, value.closed)
        case pd.Period():
            return tagged("period", value.start_time, value.freqstr)
        case _:  # levels are also found by their spelling, so this loses nothing that is used
            return str(value)


def decode(value: Any, archive: zipfile.ZipFile) -> Any:
    def array(name: str) -> np.ndarray:
        # Reading the entry whole checks its CRC.
        return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)

    def matrix(*parts: Any) -> sparse.csr_array:
        found = sparse.csr_array(parts[:3], parts[3])
        found.check_format(full_check=True)
        return found

    kinds: dict[str, Callable[..., Any]] = {
        "array": array,
        "sparse": matrix,
        "float": float,
        "record": lambda *items: dict(items),
        "timestamp": pd.Timestamp,
        "time": datetime.time.fromisoformat,
        "timedelta": pd.Timedelta,
        "interval": pd.Interval,
        "period": pd.Period,
    }
    if isinstance(value, dict):
        return kinds[value["kind"]](*decode(value["value"], archive))
    return tuple(decode(item, archive) for item in value) if isinstance(value, list) else value
