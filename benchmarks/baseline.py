"""Baselines in straightforward NumPy: the paper's queue algorithm, and subsets one by one.

The first is given two advantages. It is handed the threshold, so it need not find the MAP, and it
reads the rows only once, into sums for each cell.
"""

import collections
import itertools
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

Sigma = tuple[tuple[int, ...], ...]


class Profile:
    def __init__(self, codes: pd.DataFrame, y: pd.Series, shape: list[int], n: int) -> None:
        sums = y.groupby([codes[name] for name in codes]).agg(["size", "sum"])
        self.cells = sums.index.to_frame().to_numpy().T
        self.rows, self.sums = sums.to_numpy().T
        self.squares, self.shape, self.n = float(y @ y), shape, n
        self.least = self.loss(tuple((0,) * (length - 1) for length in shape))

    def loss(self, sigma: Sigma) -> float:
        pool = np.zeros(len(self.rows), int)
        for row, levels in zip(sigma, self.cells):
            piece = np.cumsum([0, *(1 - bit for bit in row)])
            pool = pool * (piece[-1] + 1) + piece[levels]
        rows, sums = np.bincount(pool, self.rows), np.bincount(pool, self.sums)
        return (self.squares - (sums[rows > 0] ** 2 / rows[rows > 0]).sum()) / self.n


def pools(sigma: Sigma) -> int:
    return math.prod(1 + row.count(0) for row in sigma)


def _with(sigma: Sigma, i: int, j: int, bits: tuple[int, ...]) -> Sigma:
    return (*sigma[:i], sigma[i][:j] + bits + sigma[i][j + len(bits) :], *sigma[i + 1 :])


def _key(sigma: Sigma, i: int, j: int) -> Sigma:
    """The subproblem: row `i` is open from bit `j` on."""
    return _with(sigma, i, j, (-1,) * (len(sigma[i]) - j))


def enumerate_profile(
    profile: Profile, penalty: float, limit: float, deadline: float
) -> list[float]:
    start: Sigma = tuple((1,) * (length - 1) for length in profile.shape)
    found, seen = {start: profile.loss(start) + penalty}, set()
    queue = collections.deque([(start, i, 0) for i, row in enumerate(start) if row][:1])
    while queue:
        if time.perf_counter() > deadline:
            raise TimeoutError
        sigma, i, j = queue.popleft()
        if _key(sigma, i, j) in seen:
            continue
        seen.add(_key(sigma, i, j))
        if pools(sigma) > limit / penalty:  # the pool cap
            continue
        children = [_with(sigma, i, j, (bit,)) for bit in (1, 0)]
        for child in children:
            for m, row in enumerate(child):
                unseen = (k for k in range(len(row)) if _key(child, m, k) not in seen)
                if (k := next(unseen, None)) is not None:
                    queue.append((child, m, k))
        rest = len(sigma[i]) - j
        bound = profile.loss(_with(sigma, i, j, (0,) * rest))
        if bound + penalty * pools(_with(sigma, i, j, (1,) * rest)) > limit:
            continue  # the fixed and equivalent-point bounds
        for child in children:
            found[child] = profile.loss(child) + penalty * pools(child)
            if rest > 1:
                queue.append((child, i, j + 1))
    return sorted(score for score in found.values() if score <= limit)


def _combine(lists: list[list[float]], room: float) -> Iterator[float]:
    if not lists:
        yield 0.0
        return
    least = sum(scores[0] for scores in lists[1:])
    for score in lists[0]:
        if score + least > room:
            break
        yield from (score + rest for rest in _combine(lists[1:], room - score))


def rashomon_scores(
    table: pd.DataFrame,
    outcome: str,
    features: Sequence[str],
    *,
    penalty: float,
    threshold: float,
    seconds: float,
    levels: Mapping[str, Sequence[Any]] | None = None,
    controls: Sequence[str] = (),
) -> list[float]:
    """The set's scores, ascending. Raises TimeoutError after `seconds`."""
    deadline = time.perf_counter() + seconds
    table = table.dropna(subset=[outcome, *features])
    orders = {name: (levels or {}).get(name) or sorted(table[name].unique()) for name in features}
    codes = pd.DataFrame({n: pd.Index(order).get_indexer(table[n]) for n, order in orders.items()})
    y = (table[outcome] - table[outcome].mean()).reset_index(drop=True)
    on = (codes > 0) & codes.columns.isin(controls)
    profiles = []
    for switches, rows in codes.groupby([on[name] for name in features]):
        shape = [
            len(orders[name]) - switch if switch or name not in controls else 1
            for name, switch in zip(features, switches)
        ]
        profiles.append(Profile(rows - np.array(switches, int), y[rows.index], shape, len(y)))
    threshold *= 1 + 1e-12
    others = sum(profile.least for profile in profiles)
    lists = [
        enumerate_profile(p, penalty, threshold - others + p.least, deadline) for p in profiles
    ]
    return sorted(_combine(lists, threshold))


def capped_best(
    table: pd.DataFrame, outcome: str, features: Sequence[str], max_features: int, penalty: float
) -> float:
    """The best score under a cap, from every Σ of one subset of the features at a time."""
    x = table[list(features)].to_numpy(np.intp).T
    y = (table[outcome] - table[outcome].mean()).to_numpy()
    levels = int(x.max()) + 1
    start, end = np.triu_indices(levels + 1, 1)
    holds = 1.0 * ((start <= np.arange(levels)[:, None]) & (np.arange(levels)[:, None] < end))
    edges = np.array([(1, *cuts, 1) for cuts in itertools.product((0, 1), repeat=levels - 1)])
    uses = (
        1.0
        * (
            edges[:, start]
            & edges[:, end]
            & (edges.cumsum(1)[:, end] - edges.cumsum(1)[:, start] == 1)
        ).T
    )

    def contract(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        for _ in range(max_features):
            values = values.reshape(len(matrix), -1).T @ matrix
        return values

    best = math.inf
    for subset in itertools.combinations(x, max_features):
        cell = np.ravel_multi_index(subset, [levels] * max_features)
        rows, sums = (
            contract(np.bincount(cell, w, levels**max_features), holds) for w in (None, y)
        )
        best = min(best, contract(penalty - sums**2 / rows.clip(1) / len(y), uses).min())
    return best + y @ y / len(y)
