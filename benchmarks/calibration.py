"""Error rates, by simulation where the truth is known. Each design gives figures for one seed."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import rps_jax
from rps_jax import simulate

Figures = dict[str, Any]
Random = np.random.Generator


def placebo(random: Random) -> Figures:
    table = pd.DataFrame(
        {"age": random.integers(20, size=4000), "t": random.integers(2, size=4000)}
    )
    table["y"] = np.sin(table.age / 6) + random.normal(size=4000)
    cells = rps_jax.fit(table, "y", ["age"], effect_of="t").cells()
    return {"no cell's interval leaves out zero": ((cells.lower <= 0) & (cells.upper >= 0)).all()}


def _clusters(random: Random) -> pd.DataFrame:
    """Forty of fifty rows, half of them treated, with an intra-cluster correlation of 0.2."""
    cluster = np.arange(40).repeat(50)
    y = random.normal(0, 0.2**0.5, 40)[cluster] + random.normal(0, 0.8**0.5, 2000)
    return pd.DataFrame(
        {"cluster": cluster, "t": cluster % 2, "x": random.integers(4, size=2000), "y": y}
    )


def clustered_null(random: Random) -> Figures:
    [row] = (
        rps_jax.fit(_clusters(random), "y", ["t"], clusters="cluster")
        .contrast("t", 1, 0)
        .itertuples()
    )
    return {
        "sure of an effect": max(row.negative, row.positive) > 0.95,
        "`direct` covers": abs(row.direct) <= 1.96 * row.direct_se,
    }


def clustered_effect(random: Random) -> Figures:
    table = _clusters(random)
    table["y"] += 0.5 * table.t * (table.x >= 2)
    rps = rps_jax.fit(table, "y", ["x"], effect_of="t", clusters="cluster")
    return {"the best partition has the cut": not rps.map.sigmas["all"]["x"][1]}


def survey_weights(random: Random) -> Figures:
    table = pd.DataFrame(
        {
            "x": random.integers(4, size=2000),
            "y": random.normal(size=2000),
            "w": random.lognormal(size=2000),
        }
    )
    return {
        "the best partition splits": rps_jax.fit(table, "y", ["x"], weights="w").map.n_pools > 1
    }


def effect(errors: float, random: Random) -> Figures:
    x, truth = np.arange(1000) % 2, errors * 2 / 1000**0.5
    table = pd.DataFrame({"x": x, "y": truth * x + random.normal(size=1000)})
    [row] = rps_jax.fit(table, "y", ["x"]).contrast("x", 1, 0).itertuples()
    return {
        "the credible interval covers": row.lower <= truth <= row.upper,
        "`direct` covers": abs(row.direct - truth) <= 1.96 * row.direct_se,
    }


def planted(random: Random) -> Figures:
    study = simulate.planted([4, 4, 4], seed=int(random.integers(2**31)))
    return {
        "lack of fit is reported": (
            rps_jax.fit(study.table, **study.columns).lack_of_fit().p < 0.001
        ).any()
    }


def noise(levels: int, random: Random) -> Figures:
    table = pd.DataFrame(
        {"x": np.arange(levels).repeat(100), "y": random.normal(size=100 * levels)}
    )
    return {
        f"the best partition splits, {kind}": rps_jax.fit(
            table, "y", ["x"], unordered=free, top=1
        ).map.n_pools
        > 1
        for kind, free in (("unordered", ["x"]), ("ordered", []))
    }


DESIGNS: dict[str, Callable[[Random], Figures]] = {
    "a placebo over a smooth baseline, with `effect_of`": placebo,
    "no effect, 40 clusters of 50": clustered_null,
    "the same, with an effect of 0.5 for half of a feature": clustered_effect,
    "noise with lognormal survey weights": survey_weights,
    **{f"an effect of {n} standard errors": functools.partial(effect, n) for n in (0, 2, 3, 9)},
    "a planted partition with a clear signal": planted,
    **{f"noise at {n} levels of 100 rows": functools.partial(noise, n) for n in (4, 8, 12)},
}


def rates(seeds: int) -> dict[str, dict[str, float]]:
    return {
        name: pd.DataFrame([design(np.random.default_rng(seed)) for seed in range(seeds)])
        .mean()
        .to_dict()
        for name, design in DESIGNS.items()
    }
