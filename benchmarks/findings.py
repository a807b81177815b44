"""Whether findings survive a check, by simulation. Each design gives figures for one seed."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import rps_jax
from rps_jax import simulate

Figures = dict[str, Any]
ROWS, FEATURES = 2000, [f"x{m}" for m in range(20)]
NARROW = (5, 4, 4, 3)
WIDE = NARROW + (2, 3, 4, 2) * 4

# The error of grf 2.6's causal forest on the same designs, at 2,000 and at 20,000 rows.
GRF = {
    "null": (0.144, 0.047),
    "step": (0.166, 0.050),
    "smooth": (0.161, 0.070),
    "additive": (0.171, 0.083),
    "step, 20 features": (0.177, 0.037),
    "step, curved confounding": (0.238, 0.044),
}


def tested(noise: str, effect: float, seed: int) -> Figures:
    """Twenty features of five levels. Any `effect` is in the top two levels of the last."""
    random, settings = np.random.default_rng([seed, 1]), dict[str, Any](max_features=2)
    table = pd.DataFrame(random.integers(5, size=(ROWS, len(FEATURES))), columns=FEATURES)
    table["t"], table["y"] = random.integers(2, size=ROWS), random.normal(size=ROWS)
    features = FEATURES
    match noise:
        case "unordered":
            table["x0"], features = random.integers(12, size=ROWS), ["x0"]
            settings = {"unordered": features}
        case "skewed":
            table["y"] = (random.lognormal(size=ROWS) - np.exp(0.5)) * (1 + table.x0 / 2)
        case "binary":
            table["y"] = 1 * (random.random(ROWS) < 0.05 + 0.1 * table.x0)
        case "weighted":
            table["w"], settings["weights"] = random.lognormal(0, 0.8, ROWS), "w"
        case "clustered" | "assigned":
            table["school"], settings["clusters"] = (school := np.arange(ROWS) % 40), "school"
            shared = FEATURES[: 10 if noise == "clustered" else 2]  # constant within clusters
            table[shared] = random.integers(5, size=(40, len(shared)))[school]
            table["t"] = table.t if noise == "clustered" else school % 2
            baseline, response = random.normal(0, [[0.5], [0.2]], (2, 40))[:, school]
            table["y"] += baseline + response * table.t
    table["y"] += effect * table.t * (table[features[-1]] >= 3)
    rps = rps_jax.fit(table, "y", features, effect_of="t", alpha=0.05, top=1, **settings)
    return {"p": rps.importance()["p"].min() < 0.05, "split": rps.map.n_pools > 1}


def predicted(name: str, rows: int, seed: int) -> Figures:
    """The conditional effect, blended; and the average effect."""
    shape, _, kind = name.partition(", ")
    levels = WIDE if kind == "20 features" else NARROW
    confounding = "curved" if kind == "curved confounding" else None
    study = simulate.trial(shape, levels, rows, confounding=confounding, seed=seed)
    settings = {"adjust": "learned"} if kind else {}
    rps = rps_jax.fit(
        study.table, **study.columns, **settings, max_features=3 if levels == WIDE else None
    )
    found, truth = rps.predict(study.table, interval=0.95, blend=True), study.truth["effect"]
    [average] = rps.average_effect().itertuples()
    return {
        "error": np.sqrt(np.mean((found["mean"] - truth) ** 2)),
        "covers": truth.between(found["lower"], found["upper"]).mean(),
        "average covers": average.lower <= truth.mean() <= average.upper,
    }


def confirmed(shape: str, levels: tuple[int, ...], seed: int) -> Figures:
    study = simulate.trial(shape, levels, 4000, seed=seed)
    rps = rps_jax.fit(study.table, **study.columns, max_features=3, holdout=0.3, seed=seed)
    pools, truth = rps.confirm().pools, study.truth["effect"].groupby(rps.map.labels(study.table))
    return {"covers": truth.mean().between(pools["lower"], pools["upper"]).mean()}


NOISES = {
    "plain": "20 features",
    "unordered": "12 unordered levels",
    "skewed": "skewed noise, wider at some levels",
    "binary": "a 0/1 outcome with unequal rates",
    "weighted": "survey weights",
    "clustered": "40 clusters",
    "assigned": "40 clusters, treated whole",
}
TESTS: dict[str, Callable[[int], Figures]] = {
    **{f"no difference: {name}": functools.partial(tested, key, 0) for key, name in NOISES.items()},
    **{
        f"a difference of 0.4: {NOISES[key]}": functools.partial(tested, key, 0.4)
        for key in ("plain", "clustered")
    },
}
CONFIRMATIONS: dict[str, Callable[[int], Figures]] = {
    f"{shape}, {len(levels)} features": functools.partial(confirmed, shape, levels)
    for shape, levels in (("null", WIDE), ("step", WIDE), ("smooth", NARROW))
}


def mean(design: Callable[[int], Figures], runs: int) -> Figures:
    return pd.DataFrame(map(design, range(runs))).mean().to_dict() | {"runs": runs}
