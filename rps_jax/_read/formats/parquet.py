"""Parquet."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from rps_jax._base import checks
from rps_jax._read.dialect import Dialect
from rps_jax._read.formats import lakes
from rps_jax._read.formats.file import File, numbered
from rps_jax._read.header import Wanted
from rps_jax._read.table import Table


def holds(file: File) -> bool:
    return file.start.startswith(b"PAR1")


def read(file: File, wanted: Wanted, dialect: Dialect) -> Table:
    parquet = checks.require("pyarrow.parquet", "arrow")
    with file.blamed("a Parquet file"), file.open() as content:
        reader = parquet.ParquetFile(content)
        header = reader.schema_arrow.names
        columns = [header[p] for p in wanted.places(header)] if wanted.all_in(header) else None
        found = reader.read(columns)
    return _table(found, wanted, dialect)


def read_folder(path: Path, wanted: Wanted, dialect: Dialect) -> Table:
    """Of parts, as Spark and polars write them, perhaps under folders named `key=value`."""
    parquet, arrow = (checks.require(name, "arrow") for name in ("pyarrow.parquet", "pyarrow"))
    files, parts = lakes.live_files(path), []
    keys = [lakes.keys(file.relative_to(path)) for file in files]
    with File(str(path), io.BytesIO).blamed("a folder of Parquet files"):
        for file, own in zip(files, keys):
            with parquet.ParquetFile(file) as reader:
                names = reader.schema_arrow.names
                header = [*names, *(key for key in own if key not in names)]
                used = (
                    [header[p] for p in wanted.places(header)] if wanted.all_in(header) else header
                )
                parts.append(reader.read([name for name in used if name in names]))
        found = arrow.concat_tables(parts, promote_options="permissive")
    by_file = pd.DataFrame(keys).drop(columns=found.column_names, errors="ignore")
    for key, values in by_file.items():
        column = lakes.typed(values).repeat([part.num_rows for part in parts])
        found = found.append_column(key, arrow.array(column, from_pandas=True))
    return _table(found, wanted, dialect)


def is_folder(path: Path) -> bool:
    return path.is_dir() and (
        path.suffix == ".parquet" or any(path.glob("*.parquet")) or any(path.glob("*=*/"))
    )


def _table(content: Any, wanted: Wanted, dialect: Dialect) -> Table:
    frame, schema = content.to_pandas(), content.schema
    for column in (schema.pandas_metadata or {}).get("columns", ()):
        name, was_ordered = column["name"], (column["metadata"] or {}).get("ordered")
        is_lost = (
            was_ordered and name in frame and not isinstance(frame[name].dtype, pd.CategoricalDtype)
        )
        if is_lost and not set(frame[name].dropna().unique()) <= set(wanted.levels):
            checks.warn(
                f"{checks.show(name)} was an ordered category, but Parquet keeps no order for "
                "numbers, so its levels are sorted. If they had another order, give it in levels=."
            )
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
