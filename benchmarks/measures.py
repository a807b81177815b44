"""Ratios, censored times and instruments, by simulation. Each design gives figures for one seed."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import problems
from timing import Record, timed

import rps_jax

ROWS, CLUSTERS, EFFECT = 3000, 60, -0.7
ASKED: dict[str, Record] = {
    "risk ratio": {"outcome": "sick", "measure": "risk_ratio"},
    "odds ratio": {"outcome": "cured", "measure": "odds_ratio"},
    "rate ratio": {"outcome": "events", "measure": "rate_ratio", "exposure": "years"},
    "hazard ratio": {"outcome": "time", "event": "event"},
    "restricted mean": {"outcome": "time", "event": "event", "measure": "rmst", "horizon": 4},
    "survival": {"outcome": "time", "event": "event", "measure": "survival", "horizon": 4},
    "instrument": {"outcome": "y", "instrument": "z"},
}
# On the reference designs: the column of the truth, and a prototype's errors for "null" and "step".
REFERENCE = {
    "risk ratio": ("ratio", {}, "log_risk_ratio", (0.069, 0.140)),
    "odds ratio": ("ratio", {}, "log_odds_ratio", (0.062, 0.152)),
    "rate ratio": ("ratio", {}, "log_rate_ratio", (0.038, 0.085)),
    "hazard ratio": ("censored", {}, "log_hazard_ratio", (0.047, 0.102)),
    "restricted mean": ("censored", {"scale": "rmst"}, "rmst_difference", (0.039, 0.086)),
    "survival": ("censored", {"scale": "survival"}, "survival_difference", (0.015, 0.040)),
    "instrument": ("encouraged", {}, "effect", (0.099, 0.185)),
}


def study(name: str, kind: str, levels: list[int], rows: int, seed: int) -> tuple[Record, float]:
    """The arguments of `fit`, and the effect. That is constant, though much else varies."""
    random = np.random.default_rng([seed, 3])
    table = pd.DataFrame(random.integers(levels, size=(rows, len(levels)))).add_prefix("x")
    more: Record = {"features": list(table), "effect_of": "t"}
    base, lean = 0.4 * table.x0 + 0.3 * (table.x1 > 0), np.zeros(rows)
    effect = 0.0 if "horizon" in ASKED[name] else EFFECT  # the only one that is constant there
    if kind == "confounded":
        table["c"], more["covariates"] = random.uniform(-1, 1, rows), ["c"]
        base, lean = base + 0.5 * table.c, table.c + 0.3 * (table.x0 - 1.5)
    treated = 1 * (random.logistic(size=rows) < lean)
    if kind == "weights":
        table["w"], more["weights"] = random.lognormal(0, 0.6, rows), "w"
    if kind == "clusters":  # which are treated whole, and have their own base rates
        table["g"], more["clusters"] = np.arange(rows) % CLUSTERS, "g"
        treated, base = table.g % 2, base + random.uniform(-0.3, 0.3, CLUSTERS)[table.g]
    table["t"] = treated
    if kind == "three arms":  # the third is a placebo
        table["t"], more["unordered"] = random.integers(3, size=rows), ["t"]
        treated = 1 * (table.t == 1)
    predictor, years = base + effect * treated, random.uniform(0.5, 2, rows)
    time = (random.exponential(size=rows) / (0.04 * np.exp(predictor))) ** (1 / 1.5)
    end = random.exponential(20 * np.exp(-0.25 * table.x0 - treated * (table.x1 > 0))).clip(max=6)
    table = table.assign(
        sick=1 * (random.random(rows) < 0.12 * np.exp(predictor)),
        cured=1 * (random.logistic(size=rows) < predictor - 1),
        events=random.poisson(0.3 * years * np.exp(predictor) * random.gamma(2, 0.5, rows)),
        years=years,
        time=np.minimum(time, end),
        event=1 * (time <= end),
    )
    if name == "instrument":
        reluctance = random.random(rows)
        took = 1 * (reluctance < 0.1 + (0.1 + 0.3 * table.x1) * treated)
        y = base + effect * took - 2 * reluctance + random.normal(0, 0.7, rows)
        table = table.assign(z=treated, t=took, y=y)
    return {"data": table, **ASKED[name], **more}, effect


def constant(name: str, kind: str, seed: int) -> Record:
    arguments, effect = study(name, kind, [4, 3, 2], ROWS, seed)
    with warnings.catch_warnings(action="ignore"):
        rps = rps_jax.fit(**arguments, alpha=0.05, seed=seed)
    average, levels = rps.average_effect().iloc[0], rps.subgroups().head(9)
    return {
        "average": average.lower <= effect <= average.upper,
        "subgroups": ((levels.lower <= effect) & (levels.upper >= effect)).mean(),
        "p": rps.importance()["p"].min() < 0.05,
        "split": rps.map.n_pools > 1,
    }


DESIGNS: dict[str, Callable[[int], Record]] = {
    ", ".join(each): functools.partial(constant, *each)
    for each in itertools.product(
        ASKED, ("plain", "weights", "clusters", "confounded", "three arms")
    )
    if each != ("instrument", "three arms")
}


def reference(folder: str, name: str, seed: int) -> Record:
    """With the default penalty, on one effect for all and on a step in two features."""
    design, options, column, _ = REFERENCE[name]
    figures = {}
    for shape in ("null", "step"):
        table = getattr(problems.module(folder, "workloads"), design)(shape, 4000, seed, **options)
        rps = rps_jax.fit(table, features=table.columns[:4], effect_of="t", **ASKED[name])
        truth, pools = table[column], rps.map.pools
        figures[shape] = np.sqrt(np.mean((rps.predict(table) - truth) ** 2))
        figures[f"{shape} cut"] = rps.map.n_pools > 1
    in_pools = truth.groupby(rps.map.labels(table)).mean().to_numpy()
    return figures | {"covers": ((pools.lower <= in_pools) & (in_pools <= pools.upper)).mean()}


def times(name: str) -> Record:
    """A hundred thousand rows with twenty features, in turn with a difference of that outcome."""
    arguments, _ = study(name, "plain", [4, 3, 2, 5] * 5, 100_000, 0)
    plain = {key: arguments[key] for key in ("data", "outcome", "features", "effect_of")}

    def seconds(asked: dict[str, Any]) -> float:
        return timed(lambda: rps_jax.fit(**asked, max_features=3))[0]

    turns = np.array([[seconds(plain), seconds(arguments)] for _ in range(4)])[1:]
    return dict(zip(("difference", "measure"), np.median(turns, axis=0)))
