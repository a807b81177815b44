"""The problems that are timed: simulated ones, and the reference cases if there are any."""

import importlib
import json
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from rps_jax import simulate

Problem = tuple[pd.DataFrame, dict[str, Any]]


def simulated() -> dict[str, Problem]:
    def planted(levels: list[int], spread: float, merged: int = 0, **more: Any) -> Problem:
        study = simulate.planted(levels, spread=spread, seed=1)
        controls = dict.fromkeys(("controls", "pool_across"), study.columns["features"][:merged])
        return study.table, study.columns | controls | more

    return {
        "four features of 5 levels": planted([5] * 4, 1),
        "eight features of 3 levels": planted([3] * 8, 1),
        "one feature of 60 levels by two of 3": planted([60, 3, 3], 2, top=100),
        "three features of 19 levels": planted([19] * 3, 2),
        "a weak signal on four features of 9 levels": planted([9] * 4, 0.3),
        "one treatment by two features, with merges": planted([2, 4, 3], 0.5, 1, top=100),
        "two treatments by two features, with merges": planted([2, 2, 4, 3], 0.3, 2, top=100),
    }


def questions() -> list[Problem]:
    """Twelve ordinary ones, of one simulated trial."""
    table = simulate.raw_trial().table
    asked = [
        ({"age": 6}, ["sex"]),
        ({"age": 10}, ["sex", "smoker"]),
        ({}, ["age", "sex"]),
        ({"age": 8, "bmi": 5}, ["household"]),
        ({"pressure": 6, "sleep": 4}, ["region"]),
        ({"age": 5, "distance": 4}, ["active", "insured"]),
    ]
    return [
        (
            table,
            {
                "outcome": "score",
                "features": [*bins, *others],
                "bins": bins,
                **settings,
                "unordered": sorted({"region", "active"} & set(others)),
            },
        )
        for bins, others in asked
        for settings in ({}, {"effect_of": "group", "levels": {"group": ["control", "coaching"]}})
    ]


def module(folder: str, name: str) -> Any:
    sys.path.insert(0, folder)
    sys.dont_write_bytecode = True
    return importlib.import_module(name)


def cases(folder: str) -> dict[str, Any]:
    files = (Path(folder) / file for file in ("cases.json", "more_cases.json"))
    return {name: case for file in files for name, case in json.loads(file.read_text()).items()}


def case(folder: str, name: str) -> Problem:
    found = cases(folder)[name]
    return module(folder, "workloads").load(found["data"]), found["fit"]


def afternoon(folder: str) -> list[Problem]:
    asked = module(folder, "afternoon")
    return [
        (asked.real(study), {"outcome": outcome, "features": features, **settings})
        for study, outcome, features, settings in asked.QUESTIONS
    ]


def studies(folder: str) -> dict[str, Problem]:
    """Arguments of `discover`, without the columns that come after the treatment or reveal it."""
    real = module(folder, "workloads").real
    roles = {
        "welfare": ("y", "w", []),
        "pension": ("net_tfa", "e401", ["p401"]),
        "actg175": ("cd420", "arms", ["treat", "offtrt", "cens", "days"]),
        "schoolrct": ("outcome.test.score", "treatment", []),
        "lalonde": ("re78", "treat", []),
        "resume": ("call", "ethnicity", ["name"]),
    }
    found = {
        name: (real(name).drop(columns=unused), {"outcome": outcome, "effect_of": treatment})
        for name, (outcome, treatment, unused) in roles.items()
    }
    found["schoolrct"][1]["clusters"] = "school"
    return found | {"lalonde": (found["lalonde"][0].query("sample == 'nsw'"), found["lalonde"][1])}
