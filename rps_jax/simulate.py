"""The paper's simulated designs, seeded, each with its truth."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks

__all__ = ["Simulation", "best_profile", "planted", "slopes", "treatment_effects", "two_drugs"]


@dataclasses.dataclass(frozen=True)
class Simulation:
    """Fit it with `rps_jax.fit(simulation.table, **simulation.columns)`."""

    table: pd.DataFrame  # the features, and the outcome "y"
    truth: pd.DataFrame  # a row for each cell, in the order of `cells()`: features, "pool", "mean"
    columns: dict[str, Any]  # `fit`'s outcome, features and controls


def two_drugs(per_cell: int = 20, *, seed: int = 0) -> Simulation:
    """Four doses of each of two drugs. Amoxicillin helps, and ibuprofen does nothing."""
    cells = _cells(amoxicillin=range(1, 5), ibuprofen=range(1, 5))
    pool = cells["amoxicillin"] - 1
    return _draw(cells, pool, 1.5 * pool, per_cell, seed)


def planted(
    levels: Iterable[int], per_cell: int = 30, *, spread: float = 2.0, seed: int = 0
) -> Simulation:
    """The runtime study: each boundary is cut on a coin's toss. Means lie within `spread` of 4."""
    lengths = [checks.count("levels", length) for length in levels]
    cells = _cells(**{f"x{m}": range(length) for m, length in enumerate(lengths)})
    random, pool = np.random.default_rng([seed, 1]), np.zeros(len(cells), int)
    for name, length in zip(cells, lengths):
        piece = np.append(0, random.integers(2, size=length - 1).cumsum())
        pool = pool * (piece[-1] + 1) + piece[cells[name]]
    means = 4 + checks.number("spread", spread, at_least=0) * random.uniform(-1, 1, pool[-1] + 1)
    return _draw(cells, pool, means[pool], per_cell, seed)


def treatment_effects(per_cell: int = 10, *, seed: int = 0) -> Simulation:
    """The comparison with forests: twelve effects of a treatment, and controls that are all 0."""
    cells = _cells(treatment=range(2), a=range(1, 4), b=range(1, 5), c=range(1, 5))
    treated = cells["treatment"].to_numpy()
    pool = treated * (1 + 4 * (cells["a"] - 1) + 2 * (cells["b"] > 2) + (cells["c"] > 3))
    means = np.array([0, 2, 4, 2, 0, 3, 5, 7, 1, 1, -1, -1, -2], float)
    return _draw(cells, pool, means[pool], per_cell, seed, treated, controls=["treatment"])


def best_profile(per_cell: int = 30, *, seed: int = 0) -> Simulation:
    """Four treatments, each off or at one of three doses. Only which are on matters.

    Five of the sixteen profiles have nearly equal effects. The best, `a` with `c`, is the noisiest.
    """
    cells = _cells(a=range(4), b=range(4), c=range(4), d=range(4))
    pool = (cells.to_numpy() > 0) @ [8, 4, 2, 1]
    means = np.zeros(16)
    means[[0b0001, 0b0100, 0b0101, 0b1010, 0b1111]] = 4.4, 4.3, 4.45, 4.5, 4.35
    noise = np.where(pool == 0b1010, np.sqrt(1.5), 1)
    return _draw(cells, pool, means[pool], per_cell, seed, noise, controls=list(cells))


def slopes(per_cell: int = 10, *, seed: int = 0) -> Simulation:
    """Twelve pools, each linear in age (0 young, 1 old) and in the doses of two drugs.

    This is the paper's profile in which both drugs are given. Its others have no effect.
    """
    cells = _cells(old=range(2), drug_a=range(1, 4), drug_b=range(1, 6))
    pool = 6 * cells["old"] + 2 * (cells["drug_a"] - 1) + (cells["drug_b"] > 2)
    intercepts = [0, 1.5, 0, 4.5, 4, 1, -3, 0, 4, 0, 5, 5]
    on_age = [-1, -4, -1, -4, -2, 1, 2, 0, 2, 0, 2, -1]
    on_a = [0, 0, 0, 0, -1, 1, -3, 0, -3, 0, -3, 0]
    on_b = [1, 1.5, 1, 0.5, 1, -1, 1, 0, -1, 0, 0, -1]
    lines = np.column_stack([intercepts, on_age, on_a, on_b])[pool]
    return _draw(cells, pool, lines[:, 0] + (lines[:, 1:] * cells).sum(axis=1), per_cell, seed)


def _cells(**levels: range) -> pd.DataFrame:
    grid = np.meshgrid(*(np.array(each, np.int16) for each in levels.values()), indexing="ij")
    return pd.DataFrame({name: column.ravel() for name, column in zip(levels, grid)})


def _draw(
    cells: pd.DataFrame,
    pool: Any,
    mean: Any,
    per_cell: int,
    seed: int,
    noise: Any = 1.0,
    controls: Iterable[str] = (),
) -> Simulation:
    rows = np.repeat(np.arange(len(cells)), checks.count("per_cell", per_cell))
    errors = np.random.default_rng(seed).normal(size=len(rows))
    y = np.asarray(mean)[rows] + np.broadcast_to(noise, len(cells))[rows] * errors
    table = cells.take(rows).reset_index(drop=True).assign(y=y)
    columns = {"outcome": "y", "features": list(cells), "controls": list(controls)}
    return Simulation(table, cells.assign(pool=pool, mean=mean), columns)
