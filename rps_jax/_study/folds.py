"""Random shares of the rows: those that are held out, and the folds of cross-fitting.

They depend on the seed, and not on the order of the rows, the units or the names of the columns.
A counted row is divided as the rows that it stands for would be.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._read.table import Table
from rps_jax._study.request import Request
from rps_jax._study.rows import Rows, stood_for

FOLDS = 5


def held_out(table: Table, request: Request, share: Any, seed: int) -> np.ndarray | None:
    """How many of the rows that `stood_for` counts are set aside, in the same shape."""
    if share is None:
        return None
    share = checks.number("holdout", share, above=0, below=1)
    request.check_columns(table.header)
    sizes, random = stood_for(table, request), np.random.default_rng(seed)
    if (name := request.single.get("clusters")) is not None:
        clusters = table.column(name, "clusters").groups()
        return sizes * (_shuffled_groups(clusters, random) < round(share * (clusters.max() + 1)))
    outcome, *others = (table.column(name, "features").groups() for name in request.columns)
    order = _shuffled_rows(others, outcome, random)
    aside = np.zeros_like(sizes)
    if request.is_counted:
        aside[:, order] = random.binomial(sizes[:, order].astype(np.int64), share)
    else:
        aside[:, order[: round(share * len(order))]] = 1
    return aside


def in_folds(rows: Rows, seed: int) -> tuple[Rows, np.ndarray]:
    """The rows in a random order, and the fold of each. Clusters stay whole."""
    random = np.random.default_rng(seed)
    variables = (*rows.covariates, *filter(None, [rows.clusters]))
    columns = [
        *(levels.take(rows.places) for levels in rows.design.cells.T),
        *rows.unbinned.values(),
        # A missing value takes a mean, whose last bit depends on the order of the rows.
        *(each.values.astype(np.float32) for each in variables),
        *(each for each in (rows.doses, rows.counts, rows.weights) if each is not None),
        *(each for each in (rows.event, rows.instrument) if each is not None),
    ]
    ranks = (np.unique(column, return_inverse=True)[1] for column in columns)
    order = _shuffled_rows(ranks, rows.outcome, random)
    if rows.clusters is not None:
        return rows.take(order), _shuffled_groups(rows.clusters.values, random)[order] % FOLDS
    if rows.counts is None:
        return rows.take(order), np.arange(len(order)) % FOLDS
    divided = random.multinomial(rows.counts[order].astype(np.int64), np.full(FOLDS, 1 / FOLDS))
    row, fold = np.nonzero(divided)
    return rows.take(order[row], divided[row, fold].astype(float)), fold


def _shuffled_groups(groups: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """[rows] the place of each row's group in a random order. Group −1 comes last."""
    count = groups.max() + 1
    return np.append(random.permutation(count), count)[groups]


def _shuffled_rows(
    columns: Iterable[np.ndarray], outcome: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """[rows] a random order of them, given the ranks of their values. −1 is a missing one.

    Rows are first sorted by what they hold. Values and columns are told apart by how often they
    occur, which no unit or name can change. The outcome only breaks ties.
    """
    described = []
    for ranks in columns:
        counts = np.bincount(ranks.astype(np.intp) + 1)
        by_count = np.argsort(np.argsort(counts, kind="stable"))
        described.append((np.sort(counts).tolist(), by_count[ranks.astype(np.intp) + 1]))
    keys = np.zeros(len(outcome), np.uint64)
    for _, codes in sorted(described, key=lambda column: column[0]):
        keys = pd.util.hash_array(keys * np.uint64(3) + pd.util.hash_array(codes))
    return random.permutation(np.lexsort([outcome, keys]))
