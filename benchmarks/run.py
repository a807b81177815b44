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
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

import findings
import inference as crossing
import measures as scales
import page
import pandas as pd
import problems

HERE = Path(__file__).parent
RESULTS = HERE / "results.json"
EDGE = {  # for so many features, the R to try in turn
    2: (4, 6, 10, 20, 50, 100, 200, 400),
    3: (4, 6, 10, 20, 30, 50, 70, 100, 130),
    4: (4, 6, 10, 15, 20, 30, 40),
    5: (4, 6, 8, 10, 15, 20),
    7: (3, 4, 5, 6, 8),
    10: (3, 4, 5),
    13: (3, 4),
}
Rows = Iterator[tuple[str, dict[str, Any]]]


def measure(job: str, **arguments: Any) -> dict[str, Any]:
    """The `job` is a function of jobs.py, or names its own module."""
    command = [sys.executable, str(HERE / "jobs.py"), job, json.dumps(arguments)]
    return dict(json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))


def measured(job: str, problem: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        pd.to_pickle(problem, path := str(Path(scratch) / "problem"))
        return measure(job, path=path)


def speed() -> Rows:
    yield "questions", measured("questions", problems.questions())
    for name, problem in problems.simulated().items():
        yield name, measured("problem", problem)


def cases(folder: str) -> Rows:
    yield "questions", measured("questions", problems.afternoon(folder))
    for name in problems.cases(folder):
        if name.startswith(("scale/", "pooling/", "reach/", "large/")):
            yield f"`{name}`", measured("problem", problems.case(folder, name))


def wide() -> Rows:
    for features, levels, cap, rows, against_baseline in [
        (30, 5, 2, 10_000, True),
        (30, 5, 3, 10_000, True),
        (30, 5, 4, 10_000, False),
        (30, 5, 5, 10_000, False),
        (20, 5, 4, 10_000, True),
        (60, 5, 3, 10_000, False),
        (100, 2, 3, 20_000, True),
        (200, 2, 3, 20_000, False),
        (30, 5, 3, 100_000, False),
        (30, 5, 3, 1_000_000, False),
    ]:
        design = {"features": features, "levels": levels, "cap": cap, "rows": rows}
        yield (
            str(list(design.values())),
            design | measure("wide", **design, against_baseline=against_baseline),
        )


def edge() -> Rows:
    """Each line of the picture ends at the first search that does not finish."""
    for signal, spread in (("clear", 2), ("weak", 0.3)):
        for m, sizes in EDGE.items():
            goes_on = True
            for r in sizes:
                found = measure("edge", features=m, r=r, spread=spread, against_baseline=goes_on)
                yield f"{signal}, M={m}, R={r}", found | {"signal": signal, "M": m, "R": r}
                goes_on = found.get("baseline") is not None
                if not found["complete"]:
                    break


def arrays() -> Rows:
    for levels in ([4] * 3, [5] * 4):
        job = functools.partial(measure, "batches.replications", levels=levels, count=1000)
        yield " × ".join(map(str, levels)), job(is_mapped=True) | {"loop": job(is_mapped=False)}


def many(folder: str = "") -> Rows:
    asked = [("4 × 4 × 4", 1000), ("4 × 4 × 4", 4000), *[("microcredit", 12)] * bool(folder)]
    for study, count in asked:
        job = functools.partial(
            measure, "batches.outcomes", study=study, count=count, folder=folder
        )
        yield f"{study}, {count:,} outcomes", job(is_batched=True) | {"loop": job(is_batched=False)}


def discover(folder: str) -> Rows:
    for name, problem in problems.studies(folder).items():
        yield name, measured("discover", problem)


def simulations(designs: dict[str, dict[str, Any]]) -> Rows:
    """These are not timed, so two run at once."""
    with ThreadPoolExecutor(2) as pool:
        yield from zip(
            designs, pool.map(lambda each: measure("simulations", **each), designs.values())
        )


def tests() -> Rows:
    return simulations(
        {name: {"kind": "tests", "name": name, "runs": 400} for name in findings.TESTS}
    )


def inference() -> Rows:
    return simulations(
        {
            name: {"kind": "inference", "name": name, "runs": 100 if "learned" in name else 200}
            for name in crossing.DESIGNS
        }
    )


def measures() -> Rows:
    return simulations(
        {name: {"kind": "measures", "name": name, "runs": 400} for name in scales.DESIGNS}
    )


def reference(folder: str) -> Rows:
    designs = {
        name: {"kind": "reference", "name": name, "runs": 200, "folder": folder}
        for name in scales.REFERENCE
    }
    for name, found in list(simulations(designs)):  # all must end before anything is timed
        theirs = dict(zip(("their null", "their step"), scales.REFERENCE[name][-1]))
        yield name, found | theirs | measure("measures.times", name=name)


def confirmations() -> Rows:
    return simulations(
        {
            name: {"kind": "confirmations", "name": name, "runs": 200}
            for name in findings.CONFIRMATIONS
        }
    )


def accuracy() -> Rows:
    designs = {
        f"{name}, {rows:,} rows": {
            "kind": "accuracy",
            "name": name,
            "rows": rows,
            "runs": 100 if "," in name and rows > 2000 else 200,
        }
        for name in findings.GRF
        for rows in (2000, 20_000)
    }
    theirs = (error for errors in findings.GRF.values() for error in errors)
    return (
        (name, found | {"grf": grf}) for (name, found), grf in zip(simulations(designs), theirs)
    )


def hard(folder: str) -> Rows:
    for arms, levels, seed in [
        ([2], [66], 2),
        ([2], [30, 3], 2),
        ([2, 2], [5, 4, 2], 2),
        ([2, 2, 2], [4, 3], 1),
        ([2, 2, 2], [4], 1),
        ([4, 4, 4], [2], 0),
    ]:
        data = {"kind": "trial", "arms": arms, "levels": levels, "rows": 8000, "seed": seed}
        merged = dict.fromkeys(
            ("controls", "pool_across"), tuple(f"t{m}" for m in range(len(arms)))
        )
        yield (
            f"`trial({arms}, {levels})`, seed {seed}",
            measure("hard", folder=folder, data=data, top=100, **merged),
        )
    merged = dict.fromkeys(("controls", "pool_across"), ("x0", "x1"))
    data = {"kind": "planted", "levels": [2, 2, 4, 4, 4], "seed": 5, "spread": 1}
    yield (
        "a planted 2 × 2 × 4 × 4 × 4, merged across two",
        measure("hard", folder=folder, data=data, top=20, **merged),
    )
    merged = dict.fromkeys(("controls", "pool_across"), ("t0", "t1", "t2"))
    data = {"kind": "trial", "arms": [5] * 3, "levels": [4, 4], "rows": 8000, "seed": 92}
    yield (
        "`trial([5, 5, 5], [4, 4])`, `time_limit=20`",
        measure("hard", folder=folder, data=data, time_limit=20, **merged),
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
    for seed in range(2):
        data = {"kind": "planted", "levels": [19] * 3, "seed": seed, "spread": 0.3}
        yield (
            f"a weak signal on 19 × 19 × 19, seed {seed}",
            measure("hard", folder=folder, data=data),
        )


def studies(folder: str) -> Rows:
    for name in ("unordered/voting", "unordered/conjoint"):
        yield name, measured("problem", problems.case(folder, name))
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
        "python": platform.python_version(),
        **{package: version(package) for package in ("jax", "numpy", "pandas")},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", metavar="FOLDER", help="holds cases.json and workloads.py")
    parser.add_argument(
        "--only", nargs="*", metavar="SUITE", help="by default, all that can be run"
    )
    flags = parser.parse_args()
    timed, simulated = (speed, edge, runtime, wide, arrays, many, rows), (inference, measures)
    simulated += (tests, accuracy, confirmations, calibration)
    suites: dict[str, Callable[[], Rows]] = {f.__name__: f for f in (*timed, *simulated)}
    if flags.cases:
        real = (cases, many, discover, reference, hard, studies)
        suites |= {f.__name__: functools.partial(f, flags.cases) for f in real}
    if unknown := set(flags.only or ()) - set(suites):
        parser.error(f"no suite {unknown.pop()}; choose from {', '.join(suites)}")

    for suite in suites if flags.only is None else flags.only:
        records = {}
        for name, record in suites[suite]():
            records[name] = record
            print(suite, name, record, flush=True)
        results = json.loads(RESULTS.read_text()) | {"machine": machine(), suite: records}
        short = json.loads(
            json.dumps(results), parse_float=lambda text: float(f"{float(text):.3g}")
        )
        RESULTS.write_text(json.dumps(short, indent=1, ensure_ascii=False) + "\n")
    page.update(json.loads(RESULTS.read_text()), HERE.parent / "docs")


if __name__ == "__main__":
    main()
