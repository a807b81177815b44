"""Parquet."""

from collections.abc import Iterator

import pandas as pd

from rps_jax._base import checks
from rps_jax._read.dialect import Dialect
from rps_jax._read.formats.file import File, numbered
from rps_jax._read.header import Wanted
from rps_jax._read.table import Table


def holds(file: File) -> bool:
    return file.start.startswith(b"PAR1")


def read(file: File, wanted: Wanted, dialect: Dialect) -> Table:
    parquet = checks.require("pyarrow.parquet", "arrow")
    with file.blamed("a Parquet file"), file.open() as content:
        reader = parquet.ParquetFile(content)
        schema = reader.schema_arrow
        header = schema.names
        columns = [header[p] for p in wanted.places(header)] if wanted.all_in(header) else None
        frame = reader.read(columns).to_pandas()
    if any(frame.index.names):
        frame = frame.reset_index()
    for field in schema:  # polars keeps an Enum's levels beside it, each after its length
        spelt = next(
            (v for k, v in (field.metadata or {}).items() if b"_PL_ENUM_VALUES" in k), None
        )
        if spelt and field.name in frame:
            levels = list(_enum_levels(spelt))
            frame[field.name] = pd.Categorical(
                frame[field.name].astype(object), levels, ordered=True
            )
    return numbered(frame, dialect)


def _enum_levels(spelt: bytes) -> Iterator[str]:
    while spelt:
        length, _, spelt = spelt.partition(b";")
        yield spelt[: int(length)].decode()
        spelt = spelt[int(length) :]
