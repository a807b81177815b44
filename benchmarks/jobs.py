"""The measurements. Each job runs in a process of its own, for a true first call."""

import json
import resource
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import baseline
import numpy as np
import pandas as pd

import rps_jax
from rps_jax import simulate

Record = dict[str, Any]
BASELINE_SECONDS = 30


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def warm(work: Callable[[], Any]) -> float:
    """The median of up to nine calls, stopping after three seconds and two calls."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 9 and sum(times) < 3):
        times.append(timed(work)[0])
    return statistics.median(times)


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


def _case(folder: str, name: str) -> tuple[pd.DataFrame, Record]:
    sys.path.insert(0, folder)
    sys.dont_write_bytecode = True
    import workloads

    case = json.loads((Path(folder) / "cases.json").read_text())[name]
    return workloads.load(case["data"]), case["fit"]


def case(folder: str, name: str) -> Record:
    compared = ("core/m4-r4", "core/m3-r6", "core/charity", "core/microcredit", "scale/m5-r4")
    return fits(*_case(folder, name), against_baseline=name in compared)


def runtime(features: int, r: int, against_baseline: bool) -> Record:
    """The paper's study. Its R counts the control, so a feature that is on has R − 1 levels."""
    runs = []
    for seed in range(3):
        study = simulate.planted([r - 1] * features, seed=seed)
        for epsilon in (0.01, 0.05, 0.1):
            arguments = {**study.columns, "penalty": 0.1, "epsilon": epsilon}
            seconds, rps = timed(lambda a=arguments, t=study.table: rps_jax.fit(t, **a))
            runs.append({"seed": seed, "epsilon": epsilon, "seconds": seconds})
            runs[-1] |= {"size": len(rps), "nodes": rps.stats.visited}
    record = {
        "first": runs[0]["seconds"],
        "warm": statistics.median(r["seconds"] for r in runs[1:]),
    }
    record |= {"size": max(r["size"] for r in runs), "nodes": max(r["nodes"] for r in runs)}
    if against_baseline:
        same = fits(study.table, arguments, against_baseline=True)
        record["baseline"] = same["baseline"]
        record["speedup"] = same["baseline"] and same["baseline"] / same["warm"]
    return record | {"runs": runs}


def weak(levels: list[int], spread: float, seeds: int) -> Record:
    """Default settings, with 30 s for each seed. The first call is on a clear signal."""
    clear = simulate.planted(levels, seed=0)
    first, _ = timed(lambda: rps_jax.fit(clear.table, **clear.columns))
    studies = (simulate.planted(levels, spread=spread, seed=seed) for seed in range(seeds))
    return {"first": first, "runs": [_within_30_s(s.table, s.columns) for s in studies]}


def _within_30_s(table: pd.DataFrame, arguments: Record) -> Record:
    start = time.perf_counter()
    try:
        rps = rps_jax.fit(table, **arguments, time_limit=30)
    except TimeoutError as error:
        gap = float(str(error).split(" in log posterior")[0].split()[-1])
        return {"seconds": time.perf_counter() - start, "gap": gap}
    return {"seconds": rps.stats.seconds, "nodes": rps.stats.visited}


def hardest(folder: str) -> Record:
    _, arguments = _case(folder, "scale/m3-r20")
    return _within_30_s(sys.modules["workloads"].planted([19] * 3, 1, 0.3), arguments)


def _rows(count: int) -> simulate.Simulation:
    return simulate.planted([4] * 5, per_cell=-(-count // 4**5))


def rows(count: int) -> Record:
    study = _rows(count)
    return fits(study.table.sample(count, random_state=0), study.columns)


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
    before = _peak()
    record = {"fit": warm(lambda: rps_jax.fit(path, **columns)), "added_gb": _peak() - before}
    readers = {
        "read": lambda: read_table(path, wanted, Dialect()),
        "pandas": lambda: pd.read_csv(path),
    }
    turns = [{name: timed(read)[0] for name, read in readers.items()} for _ in range(5)]
    return record | {name: statistics.median(turn[name] for turn in turns) for name in readers}


def devices(count: int) -> Record:
    study = simulate.planted([9] * 4, spread=0.3, seed=1)
    return fits(study.table, {**study.columns, "devices": count})


def sweep(levels: list[int]) -> Record:
    """`coverage` sums over every partition. Each call here is on a fresh set."""
    study = simulate.planted(levels, spread=0.3)
    sets = [rps_jax.fit(study.table, **study.columns) for _ in range(4)]
    first, *later = (timed(lambda rps=rps: rps.coverage)[0] for rps in sets)
    seconds = statistics.median(later)
    return {"first": first, "warm": seconds, "rate": rps_jax.count_partitions(levels) / seconds}


def outcomes(folder: str) -> Record:
    table, arguments = _case(folder, "pooling/microcredit")
    each = {
        name: timed(lambda y=name: rps_jax.fit(table, **arguments | {"outcome": y, "top": 1000}))[0]
        for name in table.columns[7:]
    }
    return {"seconds": sum(each.values()), "each": each}


def analyses(folder: str) -> Record:
    table, arguments = _case(folder, "scale/microcredit-million")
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


def bernoulli() -> Record:
    """Both models on one 0/1 outcome: whether the planted one is above its median."""
    study = simulate.planted([19] * 3, seed=1)
    table = study.table.assign(y=study.table.y > study.table.y.median())
    return {m: fits(table, {**study.columns, "model": m})["warm"] for m in ("mean", "bernoulli")}


def _peak() -> float:
    """GB of resident memory, Python and JAX included. macOS counts in bytes, Linux in KiB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The noise's variance")
    record = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    print(json.dumps(record | {"peak_gb": _peak()}))
