"""Run the benchmarks, write results.json, and bring docs/benchmarks.md up to date."""

import argparse
import functools
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import page

HERE = Path(__file__).parent
RESULTS = HERE / "results.json"
RELEASE = "e26dee3"
Rows = Iterator[tuple[str, dict[str, Any]]]


def measure(job: str, source: str | None = None, **arguments: Any) -> dict[str, Any]:
    """`source` is a folder with another copy of the package."""
    command = [sys.executable, str(HERE / "jobs.py"), job, json.dumps(arguments)]
    environment = os.environ | ({"PYTHONPATH": source} if source else {})
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return dict(json.loads(done.stdout))


def release(folder: str) -> Rows:
    names = [
        "scale/m4-r10-weak",
        "scale/m5-r8-weak",
        "scale/m10-r4",
        "scale/m3-r20",
        "scale/wide-binary",
    ]
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", RELEASE, "rps_jax"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for name in [*names, "pooling/microcredit", "reach/square", "reach/wages", "core/charity"]:
            before = measure("case", earlier, folder=folder, name=name)
            yield name, measure("case", folder=folder, name=name) | {"before": before}


def hard(folder: str) -> Rows:
    for name in ("line", "telomere", "strip", "diamonds"):
        yield f"`reach/{name}`", measure("hard", folder=folder, name=f"reach/{name}")
    for arms, levels, seed in [
        ([2], [66], 2),
        ([2], [30, 3], 2),
        ([2, 2], [5, 4, 2], 2),
        ([2, 2], [5, 4, 2], 3),
        ([2, 2, 2], [4, 3], 1),
        ([2, 2, 2], [4], 1),
        *(([4, 4, 4], [2], seed) for seed in range(3)),
    ]:
        data = {"kind": "trial", "arms": arms, "levels": levels, "rows": 8000, "seed": seed}
        merged = dict.fromkeys(
            ("controls", "pool_across"), tuple(f"t{m}" for m in range(len(arms)))
        )
        yield (
            f"`trial({arms}, {levels})`, seed {seed}",
            measure("hard", folder=folder, data=data, top=100, **merged),
        )
    across = {"name": "pooling/microcredit", "pool_across": ["treatment", "children"]}
    yield (
        "microcredit, merged across treatment and children",
        measure("hard", folder=folder, top=100, **across),
    )
    voting = {
        "data": {"kind": "real", "name": "voting", "query": "mailer in ['Control', 'Neighbors']"},
        "outcome": "voted",
        "frequencies": "count",
        "features": ["mailer", "voted_before", "age"],
        "levels": {"mailer": ["Control", "Neighbors"]},
    } | dict.fromkeys(("controls", "pool_across"), ("mailer",))
    yield (
        "voting, one mailer merged with control",
        measure("hard", folder=folder, top=100, **voting),
    )
    for seed in range(5):
        data = {"kind": "planted", "levels": [19] * 3, "seed": seed, "spread": 0.3}
        yield (
            f"a weak signal on 19 × 19 × 19, seed {seed}",
            measure("hard", folder=folder, data=data),
        )


def studies(folder: str) -> Rows:
    for name in ("unordered/voting", "unordered/conjoint"):
        yield name, measure("case", folder=folder, name=name)
    yield "unordered", measure("unordered")
    yield "coverage", measure("coverage", folder=folder, name="reach/line")
    for job in ("sampling", "limits", "analyses"):
        yield job, measure(job, folder=folder)
    yield "conjoint", measure("conjoint", folder=folder, seconds=30)


def runtime() -> Rows:
    for m, r in [(3, 4), (5, 4), (8, 4), (3, 6), (3, 20)]:
        record = measure("runtime", features=m, r=r, against_baseline=m * (r - 2) <= 14)
        yield f"M={m}, R={r}", record | {"M": m, "R": r}


def rows() -> Rows:
    for count in (10**6, 10**7):
        with tempfile.TemporaryDirectory() as scratch:
            path = str(Path(scratch) / "rows.csv")
            measure("write_csv", path=path, count=count)
            yield (
                f"{count:,}",
                measure("adjusted", count=count) | {"csv": measure("csv", path=path)},
            )


def calibration() -> Rows:
    yield "rates", measure("error_rates", seeds=200)


def machine() -> dict[str, Any]:
    import jax

    info = Path("/proc/cpuinfo")
    model = re.search("model name.*: (.*)", info.read_text()) if info.exists() else None
    return {
        "processor": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "device": jax.devices()[0].device_kind,
        "gb_per_s": measure("bandwidth")["gb_per_s"],
        "python": platform.python_version(),
        **{package: version(package) for package in ("jax", "numpy", "pandas")},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", metavar="FOLDER", help="holds cases.json and workloads.py")
    parser.add_argument("--only", nargs="*", metavar="SUITE", help="keep the other suites' results")
    flags = parser.parse_args()
    suites: dict[str, Callable[[], Rows]] = {f.__name__: f for f in (runtime, rows, calibration)}
    if flags.cases:
        suites |= {f.__name__: functools.partial(f, flags.cases) for f in (release, hard, studies)}
    if unknown := set(flags.only or ()) - set(suites):
        parser.error(f"no suite {unknown.pop()}; choose from {', '.join(suites)}")

    measured: dict[str, Any] = {}
    for suite in suites if flags.only is None else flags.only:
        for name, record in suites[suite]():
            measured.setdefault(suite, {})[name] = record
            print(suite, name, record, flush=True)
    results = {} if flags.only is None else json.loads(RESULTS.read_text())
    results |= measured | {"machine": machine()}
    short = json.loads(json.dumps(results), parse_float=lambda text: float(f"{float(text):.3g}"))
    RESULTS.write_text(json.dumps(short, indent=1, ensure_ascii=False) + "\n")
    page.update(short, HERE.parent / "docs")


if __name__ == "__main__":
    main()
