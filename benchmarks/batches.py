"""Many fits at once, beside a loop over `fit`. Each way is timed in a process of its own."""

from typing import Any

import jax
import numpy as np
import pandas as pd
import problems
from timing import Record, host_share, timed, warm

import rps_jax
from rps_jax import arrays, simulate


def _replications(levels: list[int], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Codes [rows, M], and outcomes [rows, count] that differ in their noise."""
    study = simulate.planted(levels, per_cell=10, spread=0.5)
    x, means = study.table[study.columns["features"]].to_numpy(), study.truth["mean"].to_numpy()
    return x, means.repeat(10)[:, None] + np.random.default_rng(0).normal(size=(len(x), count))


def replications(levels: list[int], count: int, is_mapped: bool) -> Record:
    """Each one's MAP, size, coverage, cuts and means, from its rows."""
    x, y = _replications(levels, count)
    penalty, eta = float(np.log(len(x)) / len(x)), len(x) / 2

    def kernel(outcome: jax.Array) -> arrays.Posterior:
        return arrays.posterior(arrays.tabulate(x, outcome, tuple(levels)), penalty, eta)

    def fitted(outcome: np.ndarray) -> tuple[Any, ...]:
        rps = rps_jax.fit(x, outcome, penalty=penalty, eta=eta)
        return len(rps), rps.map.bits, rps.coverage, rps.splits(), rps.predict(x[::10])

    if not is_mapped:
        return {"first": timed(lambda: [fitted(each) for each in y.T])[0]}
    mapped, outcomes = jax.jit(jax.vmap(kernel)), jax.device_put(y.T)

    def work() -> arrays.Posterior:
        return jax.block_until_ready(mapped(outcomes))

    first, found = timed(work)
    record = {"first": first, "warm": warm(work), "host": host_share(work)}
    np.testing.assert_allclose(found.means[0].ravel(), fitted(y[:, 0])[-1], rtol=1e-3)
    return record


def outcomes(study: str, count: int, is_batched: bool, folder: str = "") -> Record:
    if study == "microcredit":
        table = problems.module(folder, "workloads").real(study)
        features, names = list(table.columns[1:7]), list(table.columns[7:])
        settings: Record = {"effect_of": "treatment"}
    else:
        x, y = _replications([4, 4, 4], count)
        table = pd.DataFrame(x).add_prefix("x").join(pd.DataFrame(y).add_prefix("y"))
        features, names, settings = list(table.columns[:3]), list(table.columns[3:]), {}
    assert len(names) == count

    def work() -> Any:
        if is_batched:
            return rps_jax.fit_many(table, names, features, **settings)
        return [rps_jax.fit(table, name, features, **settings) for name in names]

    rps_jax.fit_many  # noqa: B018 (importing is no part of a first call)
    return {"first": timed(work)[0], "warm": warm(work)}
