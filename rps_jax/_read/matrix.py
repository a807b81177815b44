"""Matrices and vectors, as a table whose columns have names."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from rps_jax._base import checks


def is_array(value: Any) -> bool:
    """A structured array is a table already."""
    return isinstance(value, np.ndarray | jax.Array) and not value.dtype.names


def frame(matrix: Any, argument: str, prefix: str = "x") -> pd.DataFrame:
    if np.ndim(matrix) != 2:
        raise ValueError(
            f"{argument}= must be a matrix with a row for each observation, not an array of shape "
            f"{np.shape(matrix)}. For a single column, give x[:, None]."
        )
    values = np.ma.filled(matrix.astype(float), np.nan) if np.ma.is_masked(matrix) else matrix
    return pd.DataFrame(np.asarray(values)).add_prefix(prefix)


def width(table: Any) -> int | None:
    """How many columns of a matrix this table holds, if it was made of one."""
    is_made = isinstance(table, pd.DataFrame) and table.attrs.get("matrix")
    return sum(bool(re.fullmatch(r"x\d+", name)) for name in table.columns) if is_made else None


def as_table(arguments: Mapping[str, Any], vectors: Collection[str]) -> dict[str, Any]:
    """If `data` is a matrix: the same arguments, with each of the `vectors` made into a column.

    The outcome becomes y, or if it is a matrix y0, y1, …; and any other takes its argument's name.
    """
    given = dict(arguments)
    if not is_array(given["data"]):
        return given
    table = frame(given["data"], "data")
    features = list(table.columns)
    for name in ("outcome", *vectors):
        if not (is_array(value := given.get(name)) or isinstance(value, pd.Series | list)):
            continue
        if (values := np.asarray(value)).ndim == 0 or (
            name == "outcome" and values.dtype.kind == "U"
        ):
            continue
        if len(values) != len(table) or values.ndim > 1 + (name == "outcome"):
            raise ValueError(
                f"{name}= has the shape {values.shape}, but the matrix has {len(table):,} rows."
            )
        columns = (
            pd.DataFrame({"y" if name == "outcome" else name: values})
            if values.ndim == 1
            else frame(values, name, "y")
        )
        table = pd.concat([table, columns], axis=1)
        given[name] = columns.columns[0] if values.ndim == 1 else list(columns.columns)
    roles = ("outcome", "covariates", "absorb", *vectors)
    named = (given.get(role) for role in roles if not is_array(given.get(role)))
    taken = [name for each in named for name in checks.names("data", each)]
    if given.get("features") is None:
        given["features"] = [name for name in features if name not in taken]
    table.attrs["matrix"] = True
    return given | {"data": table}
