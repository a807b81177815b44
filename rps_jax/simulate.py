"""Simulated studies, seeded, each with its truth: the paper's designs, and trials."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd

from rps_jax._base import checks

__all__ = [
    "Simulation",
    "best_profile",
    "planted",
    "raw_trial",
    "slopes",
    "treatment_effects",
    "trial",
    "two_drugs",
]


@dataclasses.dataclass(frozen=True)
class Simulation:
    """Fit it with `rps_jax.fit(simulation.table, **simulation.columns)`."""

    table: pd.DataFrame  # the features, and the outcome "y"
    truth: pd.DataFrame  # a row for each cell, in the order of `cells()`: features, "pool", "mean"
    # A trial's truth has a row for each of the table's, with its "effect".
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


def trial(
    shape: Literal["null", "step", "smooth", "additive"] = "step",
    levels: Iterable[int] = (5, 4, 4, 3),
    rows: int = 2000,
    *,
    confounding: Literal["linear", "curved"] | None = None,
    seed: int = 0,
) -> Simulation:
    """A treatment "t" whose effect has mean 0.3 and standard deviation 0.25, in unit noise.

    The effect is constant, or steps up where x0 and x1 are both high, or rises evenly with those
    two, or has a step in each of the first four features. With `confounding`, the covariates z0 and
    z1 drive both the treatment and the outcome, and z2 does nothing.
    """
    lengths = [checks.count("levels", length) for length in levels]
    random = np.random.default_rng(seed)
    if len(lengths) < 4:
        raise ValueError("levels= must give four or more features their numbers of levels.")
    x = np.array([random.integers(length, size=checks.count("rows", rows)) for length in lengths])
    patterns = {
        "null": 0 * x[0],
        "step": (x[0] >= 3) & (x[1] >= 2),
        "smooth": x[0] + x[1],
        "additive": sum(level >= step for level, step in zip(x, (3, 2, 1, 2))),
    }
    if shape not in patterns or confounding not in (None, "linear", "curved"):
        raise ValueError(
            f"shape= must be one of {checks.listing(patterns)}, and confounding= 'linear' or "
            "'curved'."
        )
    pattern = np.asarray(patterns[shape], float)
    effect = 0.3 + (pattern - pattern.mean()) / (4 * pattern.std() or 1)
    table = pd.DataFrame({f"x{m}": column.astype(np.int16) for m, column in enumerate(x)})
    columns = {"outcome": "y", "features": list(table), "effect_of": "t"}
    untreated = 0.3 * x[0] + np.sin(x[1]) / 2 + (x[2] * x[3] > 0) / 2
    log_odds = np.zeros(len(table))
    if confounding:
        z = random.normal(size=(3, len(table)))
        table, columns["covariates"] = table.assign(z0=z[0], z1=z[1], z2=z[2]), ["z0", "z1", "z2"]
        common = (
            z[0] + z[1] / 2 if confounding == "linear" else 0.7 * z[0] + 1.3 * (np.abs(z[1]) - 0.8)
        )
        untreated, log_odds = untreated + common, 0.8 * common + (x[0] - 2) / 5
    treated = (random.logistic(size=len(table)) < log_odds).astype(int)
    y = untreated + effect * treated + random.normal(size=len(table))
    return Simulation(table.assign(t=treated, y=y), pd.DataFrame({"effect": effect}), columns)


def raw_trial(rows: int = 8000, *, seed: int = 0) -> Simulation:
    """A trial of coaching, as twenty raw columns: numbers, text, a date, gaps and an identifier.

    Coaching adds 1 to the score, or 7 for those over 50 who are seldom active. It is for
    `discover`.
    """
    rows, random = checks.count("rows", rows), np.random.default_rng(seed)

    def among(*values: str) -> np.ndarray:
        odds = 1 / np.sqrt(np.arange(1, len(values) + 1))
        return random.choice(values, rows, p=odds / odds.sum())

    def gappy(values: np.ndarray) -> pd.Series:
        return pd.Series(values).mask(random.random(rows) < 0.08)

    table = pd.DataFrame(
        {
            "patient_id": 1000 + np.arange(rows),
            "enrolled": pd.Timestamp("2022-01-01")
            + pd.to_timedelta(random.integers(730, size=rows), "D"),
            "age": random.integers(21, 71, rows),
            "sex": among("female", "male"),
            "region": among("north", "south", "east", "west"),
            "clinic": among(*(f"clinic {letter}" for letter in "ABCDEFGHJKLMNP")),
            "income": gappy(
                among("$25,000 - $50,000", "under $25,000", "$50,000 - $100,000", "$100,000+")
            ),
            "education": among("secondary", "tertiary", "primary"),
            "active": among("rarely", "never", "sometimes", "often"),
            "smoker": among("no", "yes"),
            "household": random.integers(1, 7, rows),
            "bmi": gappy(random.normal(27, 4, rows).round(1)),
            "pressure": random.normal(128, 14, rows).round(),
            "sleep": random.normal(7, 1, rows).round(1),
            "visits": random.poisson(2, rows),
            "spending": (random.lognormal(5, 1, rows) * (random.random(rows) < 0.6)).round(),
            "distance": random.exponential(8, rows).round(1),
            "insured": random.random(rows) < 0.8,
            "score_before": random.normal(50, 10, rows).round(1),
            "consent": "given",
        }
    )
    effect = np.where((table["age"] > 50) & table["active"].isin(["never", "rarely"]), 7.0, 1.0)
    coached = random.random(rows) < 0.5
    score = (
        25
        + 0.6 * table["score_before"]
        - table["age"] / 10
        + effect * coached
        + random.normal(0, 8, rows)
    )
    table = table.assign(group=np.where(coached, "coaching", "control"), score=score.round(1))
    return Simulation(
        table, pd.DataFrame({"effect": effect}), {"outcome": "score", "effect_of": "group"}
    )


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
