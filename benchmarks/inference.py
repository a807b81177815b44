"""Coverage and false findings for every kind of treatment, sampling and adjustment."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import rps_jax

ROWS, CLUSTERS = 1200, 40


def study(treatment: str, sampling: str, adjust: str, seed: int) -> dict[str, Any]:
    """A feature drives the treatment and the outcome. The effect averages 1 in every cell."""
    random = np.random.default_rng([seed, 2])
    table = pd.DataFrame({name: random.integers(n, size=ROWS) for name, n in zip("abc", (4, 3, 2))})
    drive, cluster = random.random(ROWS) + 0.1 * table.a, np.arange(ROWS) % CLUSTERS
    settings: dict[str, Any] = {"unordered": ["t"] * (treatment == "three arms")}
    edges = {"two arms": [0.65], "three arms": [0.5, 0.8]}.get(treatment)
    table["t"] = drive.round(1) if edges is None else np.digitize(drive, edges)
    effect, noise = random.normal(1, 0.5, ROWS), random.normal(size=ROWS) * (1 + table.c / 3)
    if sampling == "clusters":
        table["g"], settings["clusters"] = cluster, "g"
        noise += random.normal(0, 0.5, CLUSTERS)[cluster]
        effect += random.normal(0, 0.3, CLUSTERS)[cluster]
    table["y"] = 0.5 * table.a + effect * (table.t if edges is None else table.t == 1) + noise
    if sampling == "weights":
        table["w"], settings["weights"] = random.lognormal(0, 0.6, ROWS), "w"
    if sampling == "counts":  # rounding at random keeps the mean, and makes rows repeat
        table["y"] = np.floor(table.y + random.random(ROWS))
        table, settings["frequencies"] = table.value_counts().rename("n").reset_index(), "n"
    with warnings.catch_warnings(action="ignore"):
        rps = rps_jax.fit(
            table, "y", list("abc"), effect_of="t", adjust=adjust, alpha=0.05, seed=seed, **settings
        )
    average, levels = rps.average_effect().iloc[0], rps.subgroups().head(9)
    return {
        "average": average.lower <= 1 <= average.upper,
        "subgroups": ((levels.lower <= 1) & (levels.upper >= 1)).mean(),
        "p": rps.importance()["p"].min() < 0.05,
        "split": rps.map.n_pools > 1,
    }


DESIGNS: dict[str, Callable[[int], dict[str, Any]]] = {
    ", ".join(each): functools.partial(study, *each)
    for each in itertools.product(
        ("two arms", "three arms", "a dose"),
        ("plain", "weights", "counts", "clusters"),
        ("cells", "additive", "learned"),
    )
}
