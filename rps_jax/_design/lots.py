"""Drawing lots for rows, by their content and a seed, so that their order makes no difference."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from rps_jax._base import checks
from rps_jax._design.request import Request
from rps_jax._read.table import Column, Table


def draw(columns: Iterable[np.ndarray], seed: int) -> np.ndarray:
    """[rows] a random order, as each row's place in it. Rows that are alike are interchangeable."""
    keys = np.zeros(1, np.uint64)
    for column in columns:
        keys = pd.util.hash_array(keys * np.uint64(3) + pd.util.hash_array(column))
    places = np.empty(len(keys), int)
    places[np.argsort(keys, kind="stable")] = np.random.default_rng(seed).permutation(len(keys))
    return places


def of_groups(groups: np.ndarray, seed: int) -> np.ndarray:
    """[rows] the place of each row's group in a random order. Group −1 comes last."""
    return np.append(np.random.default_rng(seed).permutation(groups.max() + 1), groups.max() + 1)[
        groups
    ]


def held_out(table: Table, request: Request, share: Any, seed: int) -> np.ndarray | None:
    """[rows] the part of each row that is set aside: 0 or 1, unless it stands for several."""
    if share is None:
        return None
    share, names = checks.number("holdout", share, above=0, below=1), request.columns
    request.check_columns(list(table.frame.columns))
    clusters, frequencies = map(request.single.get, ("clusters", "frequencies"))
    if clusters is not None:
        groups = table.column(clusters, "clusters").groups()
        return (of_groups(groups, seed) < round(share * (groups.max() + 1))).astype(float)
    places = draw(
        (_content(table.column(name, "features")) for name in sorted(names, key=str)), seed
    )
    if frequencies is None:
        return (places < round(share * len(places))).astype(float)
    counts = np.nan_to_num(table.column(frequencies, "frequencies").numbers()).clip(1)
    chance = np.random.default_rng([seed, 1]).random(len(places))[places]
    return (
        np.ceil(special.bdtrik(chance, counts, share)).clip(0, counts) / counts
    )  # a binomial draw


def _content(column: Column) -> np.ndarray:
    """The same whether a file's numbers were read as text or not."""
    distinct = column.distinct()
    spelt = pd.Series([str(v).strip() for v in distinct.values], dtype=object)
    numbers = pd.to_numeric(spelt, errors="coerce").to_numpy(float).astype(np.float32)
    keys = np.where(
        np.isnan(numbers), pd.util.hash_array(spelt.to_numpy()), pd.util.hash_array(numbers)
    )
    return distinct.spread(np.where(distinct.blank(), np.uint64(0), keys), np.uint64(0))
