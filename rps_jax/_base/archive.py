"""Records as a zip archive of one JSON header and `.npy` arrays, with no pickle."""

import contextlib
import datetime
import io
import json
import math
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy import sparse

_HEADER = "rps-jax.json"


def write(file: IO[bytes], kind: str, version: int, content: Any, *, compress: bool = True) -> None:
    arrays: list[np.ndarray] = []
    header = {"format": kind, "version": version, "content": _encode(content, arrays)}
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        archive.writestr(_HEADER, json.dumps(header, allow_nan=False))
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array, order="C"), allow_pickle=False)


def read(file: IO[bytes], kind: str, newest: int, name: str) -> tuple[int, Any]:
    """The file's version and its content."""
    with damage_reported(name):
        archive = zipfile.ZipFile(file) if file.read(2) == b"PK" else None
        header = (
            json.loads(archive.read(_HEADER)) if archive and _HEADER in archive.namelist() else {}
        )
        version = int(header["version"]) if header and header["format"] == kind else None
    if archive is None or version is None:
        raise ValueError(f"{name} is not a saved {kind}.")
    if version > newest:
        raise ValueError(
            f"{name} was saved by a newer rps-jax, in format {version}; this one reads formats "
            f"up to {newest}. Upgrade rps-jax."
        )
    with damage_reported(name):
        return version, _decode(header["content"], archive)


@contextlib.contextmanager
def damage_reported(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # damage can surface from zip, zlib, JSON, NumPy or a missing field
        raise ValueError(f"{name} is truncated or damaged, and cannot be opened: {error}") from None


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """JSON, in which any other kind of value is `{"kind": ..., "value": ...}`."""

    def tagged(kind: str, *parts: Any) -> dict[str, Any]:
        return {"kind": kind, "value": _encode(parts, arrays)}

    match value:
        case np.ndarray():
            arrays.append(value)
            return tagged("array", f"{len(arrays) - 1}.npy")
        case sparse.csr_array():
            return tagged("sparse", value.data, value.indices, value.indptr, value.shape)
        case np.generic():
            return _encode(value.item(), arrays)
        case float() if not math.isfinite(value):
            return tagged("float", str(value))
        case None | bool() | int() | float() | str():
            return value
        case list() | tuple():
            return [_encode(item, arrays) for item in value]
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


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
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
        return kinds[value["kind"]](*_decode(value["value"], archive))
    return tuple(_decode(item, archive) for item in value) if isinstance(value, list) else value
