"""The measurements. Each job runs in a process of its own, for a true first call."""

import functools
import importlib
import itertools
import json
import statistics
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import baseline
import numpy as np
import pandas as pd
import problems
from timing import Record, host_share, peak, timed, warm

import rps_jax
from rps_jax import simulate

BASELINE_SECONDS = 10
HARD_SECONDS, EDGE_SECONDS = 60, 20


def fits(table: pd.DataFrame, arguments: Record, *, against_baseline: bool = False) -> Record:
    first, rps = timed(lambda: rps_jax.fit(table, **arguments))
    record = {"first": first, "size": len(rps), "nodes": rps.stats.visited}
    record["warm"] = warm(lambda: rps_jax.fit(table, **arguments))
    if against_baseline:
        record["baseline"] = _baseline(table, arguments, rps)
    return record


def _baseline(table: pd.DataFrame, arguments: Record, rps: rps_jax.RashomonSet) -> float | None:
    columns = {
        k: v for k, v in arguments.items() if k in ("outcome", "features", "levels", "controls")
    }
    settings = {"penalty": rps.penalty, "threshold": rps.threshold, "seconds": BASELINE_SECONDS}
    try:
        seconds, scores = timed(lambda: baseline.rashomon_scores(table, **columns, **settings))
    except TimeoutError:
        return None
    np.testing.assert_allclose(scores, rps.scores, rtol=1e-9)
    return seconds


def problem(path: str) -> Record:
    table, arguments = pd.read_pickle(path)
    return fits(table, arguments) | {"host": host_share(lambda: rps_jax.fit(table, **arguments))}


def questions(path: str) -> Record:
    """Each is fitted and summarised, one after another as in a notebook; and then again."""
    asked = pd.read_pickle(path)

    def ask(table: pd.DataFrame, arguments: Record) -> float:
        return timed(lambda: rps_jax.fit(table, **arguments).summary())[0]

    first, again = (list(itertools.starmap(ask, asked)) for _ in range(2))
    return {"first": sum(first), "slowest": max(first), "warm": sum(again), "count": len(asked)}


def wide(features: int, levels: int, cap: int, rows: int, against_baseline: bool) -> Record:
    study = simulate.trial(levels=[levels] * features, rows=rows, seed=1)
    columns = {"outcome": "y", "features": study.columns["features"], "max_features": cap}
    first, rps = timed(search := functools.partial(rps_jax.fit, study.table, **columns))
    again, host = timed(lambda: host_share(search))
    record = {"first": first, "warm": again, "host": host}
    record |= {"tests": timed(rps.importance)[0], "partitions": rps._posterior.size}
    if cap < 5:
        record["coverage"] = timed(lambda: rps.coverage)[0]
    if against_baseline:
        record["baseline"], best = timed(
            lambda: baseline.capped_best(study.table, **columns, penalty=rps.penalty)
        )
        np.testing.assert_allclose(best, rps.scores[0], rtol=1e-9)
    return record


def discover(path: str) -> Record:
    table, arguments = pd.read_pickle(path)
    seconds, rps = timed(lambda: rps_jax.discover(table, **arguments))
    with tempfile.TemporaryDirectory() as scratch:
        reading = timed(lambda: (rps.summary(), rps.report(Path(scratch) / "page")))[0]
    found = rps.importance()
    record = {"rows": rps.n, "features": len(found), "differ": int((found["p"] < 0.05).sum())}
    return record | {"seconds": seconds, "reading": reading, "complete": rps.complete}


def simulations(kind: str, name: str, runs: int, rows: int = 0, folder: str = "") -> Record:
    import findings
    import inference
    import measures

    designs = {
        "tests": findings.TESTS,
        "confirmations": findings.CONFIRMATIONS,
        "inference": inference.DESIGNS,
        "measures": measures.DESIGNS,
        "accuracy": {name: functools.partial(findings.predicted, name, rows)},
        "reference": {name: functools.partial(measures.reference, folder, name)},
    }
    return findings.mean(designs[kind][name], runs)


def edge(features: int, r: int, spread: float, against_baseline: bool) -> Record:
    """The paper's design with the defaults: 30 rows in a cell, or fewer on the largest grids."""
    per_cell = int(np.clip(5e6 // (r - 1) ** features, 10 if features <= 5 else 2, 30))
    study = simulate.planted([r - 1] * features, per_cell, spread=spread, seed=1)
    limits = {"time_limit": EDGE_SECONDS, "partial": True}
    seconds, rps = timed(lambda: rps_jax.fit(study.table, **study.columns, **limits))
    record = {"seconds": seconds, "complete": rps.complete}
    record["host"] = rps.stats.host_seconds / rps.stats.seconds
    if against_baseline and rps.complete:
        record["baseline"] = _baseline(study.table, study.columns, rps)
    return record


def runtime(features: int, r: int, against_baseline: bool) -> Record:
    """The paper's study. Its R counts the control, so a feature that is on has R − 1 levels."""
    study = simulate.planted([r - 1] * features, seed=2)
    arguments = {**study.columns, "penalty": 0.1, "epsilon": 0.1}
    return fits(study.table, arguments, against_baseline=against_baseline)


def hard(folder: str, name: str = "", data: Record | None = None, **settings: Any) -> Record:
    """One call, compiling included. A run that stops gives its gap."""
    table, arguments = (
        problems.case(folder, name)
        if name
        else (problems.module(folder, "workloads").load(data), {})
    )
    arguments = {"outcome": "y", "features": list(table.columns[:-1])} | arguments | settings
    taken, rps = timed(
        lambda: rps_jax.fit(table, **{"time_limit": HARD_SECONDS} | arguments, partial=True)
    )
    return {"seconds": taken, "size": len(rps), "complete": rps.complete, "gap": rps.gap}


def unordered() -> Record:
    study = simulate.planted([12, 10], seed=1)
    return fits(study.table, study.columns | {"unordered": study.columns["features"][:1]})


def coverage(folder: str, name: str) -> Record:
    """The sampler's estimate, where the sum is also known."""
    from rps_jax._posterior import whole

    table, arguments = problems.case(folder, name)
    exact = rps_jax.fit(table, **arguments).coverage
    whole._MOST_ALIGNED = 0
    seconds, (estimate, error) = timed(rps_jax.fit(table, **arguments).estimate_coverage)
    return {"exact": exact, "estimate": estimate, "error": error, "seconds": seconds}


def sampling(folder: str) -> Record:
    table, arguments = problems.case(folder, "pooling/microcredit")
    rps = rps_jax.fit(table, **arguments)
    seconds, splits = timed(lambda: rps.splits(whole=True))
    return {"seconds": seconds, "error": splits["whole_probability_se"].max()}


def conjoint(folder: str, seconds: float) -> Record:
    """Nine unordered attributes, against the exact best of every three."""
    table = problems.module(folder, "workloads").real("conjoint")
    features = [name for name in table if table[name].dtype.kind not in "iuf"]

    def fit(features: Any, **settings: Any) -> rps_jax.RashomonSet:
        return rps_jax.fit(table, "ChosenImmigrant", features, unordered=features, **settings)

    taken, wide = timed(lambda: fit(features, time_limit=seconds, partial=True))
    same = {"penalty": wide.penalty, "eta": wide.eta, "top": 1, "partial": True, "time_limit": 20}
    used = [name for name, bits in wide.map.sigmas["all"].items() if not bits.all()]
    return {
        "seconds": taken,
        "features": len(features),
        "used": len(used),
        "pools": wide.map.n_pools,
    } | {
        "ahead": wide.eta
        * (
            min(
                fit(three, **same).scores[0]
                for three in itertools.combinations(used, min(3, len(used)))
            )
            - wide.scores[0]
        )
    }


def limits(folder: str) -> Record:
    """With kernels compiled: how late a limit stops a search, and what its checkpoint costs."""
    from rps_jax._search import Checkpoint

    table = problems.module(folder, "workloads").trial([2, 2, 2], [4, 3], 8000, 1)
    writes = []
    save = Checkpoint.save
    Checkpoint.save = lambda self: writes.append(timed(lambda: save(self))[0])  # type: ignore[method-assign]
    columns = list(table.columns[:-1])
    arguments = {
        "controls": columns[:3],
        "pool_across": columns[:3],
        "partial": True,
        "time_limit": 15,
    }
    with tempfile.TemporaryDirectory() as scratch:
        rps_jax.fit(table, "y", columns, **arguments)
        seconds, _ = timed(
            lambda: rps_jax.fit(table, "y", columns, **arguments, checkpoint=Path(scratch) / "a")
        )
    return {"late": seconds - arguments["time_limit"], "writing": sum(writes) / seconds}


def error_rates(seeds: int) -> Record:
    import calibration

    return {"seeds": seeds, "rates": calibration.rates(seeds)}


def adjusted(count: int) -> Record:
    """The plain fit in turn with one that has a fixed effect of 50,000 levels, and clusters."""
    study = _rows(count)
    table = study.table.sample(count, random_state=0)
    table["unit"] = np.random.default_rng(0).integers(50_000, size=count)
    rps_jax.fit(table[:50_000], **study.columns)
    settings: list[Record] = [{}, {"absorb": ["unit"], "clusters": "unit"}]
    turns = [
        [
            timed(functools.partial(rps_jax.fit, table, **study.columns, **more))[0]
            for more in settings
        ]
        for _ in range(3)
    ]
    return dict(zip(("plain", "adjusted"), map(statistics.median, zip(*turns))))


def _rows(count: int) -> simulate.Simulation:
    return simulate.planted([4] * 3, per_cell=-(-count // 4**3))


def write_csv(path: str, count: int) -> Record:
    _rows(count).table.sample(count, random_state=0).round(4).to_csv(path, index=False)
    return {}


def csv(path: str) -> Record:
    from rps_jax._read.dialect import Dialect
    from rps_jax._read.header import Wanted
    from rps_jax._read.source import read_table

    columns = _rows(1).columns
    wanted = Wanted(("y",), tuple(columns["features"]))
    rps_jax.fit(_rows(10_000).table, **columns)
    before = peak()
    record = {"fit": warm(lambda: rps_jax.fit(path, **columns)), "added_gb": peak() - before}
    readers = {
        "read": lambda: read_table(path, wanted, Dialect()),
        "pandas": lambda: pd.read_csv(path),
    }
    turns = [{name: timed(read)[0] for name, read in readers.items()} for _ in range(3)]
    return record | {name: statistics.median(turn[name] for turn in turns) for name in readers}


def analyses(folder: str) -> Record:
    table, arguments = problems.case(folder, "scale/microcredit-million")
    rps = rps_jax.fit(table, **arguments)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "set.rps"
        steps = {
            "predict": lambda: rps.predict(table),
            "splits": rps.splits,
            "contrast": lambda: rps.contrast("treatment", 1, 0),
            "best": rps.best,
            "save": lambda: rps.save(path),
            "load": lambda: rps_jax.load(path),
        }
        return {name: timed(step)[0] for name, step in steps.items()} | {
            "file_mb": path.stat().st_size / 1e6
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rps_jax.fit  # noqa: B018 (importing is no part of a first call)
    module, _, name = sys.argv[1].rpartition(".")
    record = getattr(importlib.import_module(module or __name__), name)(**json.loads(sys.argv[2]))
    print(json.dumps(record | {"peak_gb": peak()}))
