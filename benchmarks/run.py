"""Run the benchmarks, write results.json, and bring docs/benchmarks.md and its plots up to date."""

import argparse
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
Rows = Iterator[tuple[str, dict[str, Any]]]


def measure(job: str, cpus: int = 1, **arguments: Any) -> dict[str, Any]:
    flags = {"XLA_FLAGS": f"--xla_force_host_platform_device_count={cpus}"} if cpus > 1 else {}
    command = [sys.executable, str(HERE / "jobs.py"), job, json.dumps(arguments)]
    done = subprocess.run(command, env=os.environ | flags, stdout=subprocess.PIPE, check=True)
    return dict(json.loads(done.stdout))


def cases(folder: str) -> Rows:
    for name in json.loads((Path(folder) / "cases.json").read_text()):
        yield name, measure("case", folder=folder, name=name)


def studies(folder: str) -> Rows:
    for job in ("outcomes", "analyses", "hardest"):
        yield job, measure(job, folder=folder)


def runtime() -> Rows:
    by_features = [(m, 4) for m in range(3, 11)]
    by_levels = [(3, r) for r in (5, 6, 7, 8, 12, 16, 20)]
    for series in (by_features, by_levels):
        keeps_up = True
        for m, r in series:
            record = measure("runtime", features=m, r=r, against_baseline=keeps_up)
            keeps_up = record.get("baseline") is not None
            yield f"M={m}, R={r}", record | {"M": m, "R": r}


def weak() -> Rows:
    for levels in ([11] * 3, [9] * 4, [7] * 5, [13] * 3, [15] * 3, [11] * 4, [19] * 3):
        yield (
            " × ".join(map(str, levels)),
            measure("weak", levels=levels, spread=0.3, seeds=3)
            | {"bits": sum(levels) - len(levels)},
        )


def rows() -> Rows:
    for count in (10**5, 10**6, 10**7):
        with tempfile.TemporaryDirectory() as scratch:
            path = str(Path(scratch) / "rows.csv")
            measure("write_csv", path=path, count=count)
            yield f"{count:,}", measure("rows", count=count) | {"csv": measure("csv", path=path)}


def others() -> Rows:
    yield "sweep", measure("sweep", levels=[10] * 3)
    yield "bernoulli", measure("bernoulli")
    for count in (1, 2):
        yield f"devices {count}", measure("devices", cpus=count, count=count)


def machine() -> dict[str, Any]:
    import jax

    info = Path("/proc/cpuinfo")
    model = re.search("model name.*: (.*)", info.read_text()) if info.exists() else None
    return {
        "processor": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "device": jax.devices()[0].device_kind,
        "python": platform.python_version(),
        **{package: version(package) for package in ("jax", "numpy", "pandas")},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", metavar="FOLDER", help="holds cases.json and workloads.py")
    parser.add_argument("--only", nargs="*", metavar="SUITE", help="keep the other suites' results")
    flags = parser.parse_args()
    suites: dict[str, Callable[[], Rows]] = {f.__name__: f for f in (runtime, weak, rows, others)}
    if flags.cases:
        suites |= {"cases": lambda: cases(flags.cases), "studies": lambda: studies(flags.cases)}
    if unknown := set(flags.only or ()) - set(suites):
        parser.error(f"no suite {unknown.pop()}; choose from {', '.join(suites)}")

    results = {} if flags.only is None else json.loads(RESULTS.read_text())
    for suite in suites if flags.only is None else flags.only:
        results[suite] = {}
        for name, record in suites[suite]():
            results[suite][name] = record
            print(suite, name, {k: v for k, v in record.items() if k != "each"}, flush=True)
    results["machine"] = machine()
    short = json.loads(json.dumps(results), parse_float=lambda text: float(f"{float(text):.3g}"))
    RESULTS.write_text(json.dumps(short, indent=1, ensure_ascii=False) + "\n")
    page.update(short, HERE.parent / "docs")


if __name__ == "__main__":
    main()
