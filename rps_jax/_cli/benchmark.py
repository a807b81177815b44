"""`rps-jax benchmark`: time a fixed suite on the devices here, and check it against the CPU."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rps_jax import simulate
from rps_jax._fit import fit
from rps_jax._runtime.process import local_devices
from rps_jax._set import RashomonSet

_COMPARED = 200  # members, pool by pool


def suite() -> Iterator[tuple[str, dict[str, Any]]]:
    """Between them, these use every kind of search."""

    def planted(
        levels: list[int], spread: float, per_cell: int = 30, **more: Any
    ) -> dict[str, Any]:
        study = simulate.planted(levels, spread=spread, per_cell=per_cell, seed=1)
        return {"data": study.table, **study.columns, **more}

    def merged(arguments: dict[str, Any], controls: int) -> dict[str, Any]:
        return arguments | dict.fromkeys(
            ("controls", "pool_across"), arguments["features"][:controls]
        )

    yield "small", planted([4, 4, 4], 1)
    yield "clear signal", planted([16, 16, 16], 2)
    yield "weak signal", planted([9, 9, 9, 9], 0.3)
    yield "weak and long", planted([30, 30], 0.3)
    yield "ten features", planted([3] * 10, 2, per_cell=3)
    yield "large grid", planted([45, 45, 45], 2, per_cell=10)
    uneven = planted([49, 49, 49], 2)
    yield "uneven grid", uneven | {"data": uneven["data"].sample(frac=0.7, random_state=0)}
    yield "weak and balanced", planted([3] * 12, 0.3, per_cell=2)
    yield "large pools", planted([5, 5, 5], 0.5, min_rows=200)
    yield "wide", planted([2] * 14, 0.2, per_cell=2, max_pools=16, kernel="segments")
    for name, levels, cap in [
        ("thirty features, three cut", [5] * 30, 3),
        ("twenty features, four cut", [5] * 20, 4),
        ("sixty binary", [2] * 60, 3),
    ]:
        trial = simulate.trial(levels=levels, rows=10_000, seed=1)
        yield name, {"data": trial.table, **trial.columns, "max_features": cap}
    unordered = planted([9, 8], 2)
    yield "unordered", unordered | {"unordered": unordered["features"][:1]}
    yield "merged pair", merged(planted([2, 40], 0.5, top=100), 1)
    yield "merged four", merged(planted([2, 2, 4, 3], 0.3, top=100), 2)
    yield "merged eight", merged(planted([2, 2, 2, 3], 0.1, top=100), 3)


def run() -> str:
    rows, default = [], local_devices()
    for name, arguments in suite():
        (first, _), (warm, rps) = (_timed(arguments, devices=len(default)) for _ in range(2))
        _timed(arguments, devices=local_devices("cpu")[:1])
        on_cpu, reference = _timed(arguments, devices=local_devices("cpu")[:1])
        rows.append((name, len(rps), rps.stats.visited, first, warm, on_cpu, _same(rps, reference)))
    columns = ["problem", "members", "nodes", "first call, s", "warm, s", "one CPU, s", "same set"]
    table = pd.DataFrame(rows, columns=columns)
    text = (
        f"{len(default)} × "
        f"{default[0].device_kind}\n\n{table.to_string(index=False, float_format='{:.2f}'.format)}"
    )
    if not table["same set"].all():
        raise ValueError(f"Some sets differ from the CPU's. Please report this.\n{text}")
    return text


def _timed(arguments: dict[str, Any], **more: Any) -> tuple[float, RashomonSet]:
    started, rps = time.perf_counter(), fit(**arguments, **more)
    return time.perf_counter() - started, rps


def _same(one: RashomonSet, other: RashomonSet) -> bool:
    if len(one) != len(other) or not np.allclose(one.scores, other.scores, rtol=1e-10, atol=0):
        return False
    return all(np.array_equal(a._occupied, b._occupied) for a, b in zip(one[:_COMPARED], other))
