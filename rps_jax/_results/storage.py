"""The file format of a saved set: a zip archive of a JSON header and `.npy` arrays.

Files of every earlier version must keep opening. To change the format, raise `VERSION`, migrate
older content in `migration.py`, and add a file of the new version to the tests.
"""

import dataclasses
import io
import os
from collections.abc import Hashable
from typing import IO, Any, NamedTuple

import numpy as np

from rps_jax._base import archive
from rps_jax._base.files import first_bytes, located, replacing
from rps_jax._base.threshold import Threshold
from rps_jax._kernels.scoring import pool_losses
from rps_jax._models.custom import CustomRule, Model
from rps_jax._results import consistency, migration, records
from rps_jax._results.candidates import Candidates
from rps_jax._results.members import Members
from rps_jax._results.problem import Problem
from rps_jax._runtime.monitor import Stats
from rps_jax._search import Census

FORMAT, VERSION = "rps-jax set", 4


class Saved(NamedTuple):
    members: Members
    rule: Threshold
    threshold: float
    best: float
    stats: Stats
    gap: float | None  # None if the set is complete
    censuses: dict[int, Census]  # by block, where the search left one


Several = dict[Hashable, Saved | str]  # by outcome; a failure has its reason


def save(path: str | os.PathLike[str], saved: Saved | Several) -> None:
    with replacing(path) as file:
        _write(file, saved)


def load(path: str | os.PathLike[str], model: Model | None) -> Saved | Several:
    file, name = located(path), str(path)
    first_bytes(file)
    with file.open("rb") as opened:
        version, content = archive.read(opened, FORMAT, VERSION, name)
    if not isinstance(content, dict) or "sets" not in content:
        return _opened(content, version, name, model)
    return {
        outcome: each if isinstance(each, str) else _opened(each, version, name, model)
        for outcome, each in content["sets"].items()
    }


def to_bytes(saved: Saved) -> bytes:
    _write(content := io.BytesIO(), saved)
    return content.getvalue()


def from_bytes(content: bytes, model: Model | None) -> Saved:
    version, read = archive.read(io.BytesIO(content), FORMAT, VERSION, "The pickle")
    return _opened(read, version, "The pickle", model)


def _write(file: IO[bytes], saved: Saved | Several) -> None:
    if isinstance(saved, Saved):
        content = _content(saved)
    else:
        each = {name: s if isinstance(s, str) else _content(s) for name, s in saved.items()}
        content = {"sets": each}
    archive.write(file, FORMAT, VERSION, content)


def _content(saved: Saved) -> dict[str, Any]:
    members, problem = saved.members, saved.members.problem
    is_own = isinstance(problem.likelihood.rule, CustomRule)
    content = {
        "problem": problem,
        "own_model": _fingerprint(problem) if is_own else None,
        "candidates": [
            {name: getattr(each, name) for name in ("block", "sigmas", "groups", "pools")}
            for each in members.candidates.values()
        ],
        "choices": list(members.choices.values()),
        "scores": members.scores,
        **{name: getattr(saved, name) for name in Saved._fields[1:]},
    }
    return records.flattened(content)


def _opened(content: dict[str, Any], version: int, name: str, model: Model | None) -> Saved:
    with archive.damage_reported(name):
        content = migration.migrated(content, version)
        problem, fingerprint = records.built(content["problem"]), content["own_model"]
        fitted, statistics = problem.likelihood.name, problem.likelihood.totals.shape[1] - 1
    rule = _own_rule(fitted, fingerprint is not None, model, name, statistics)
    with archive.damage_reported(name):
        if rule:
            likelihood = dataclasses.replace(problem.likelihood, rule=rule)
            problem = dataclasses.replace(problem, likelihood=likelihood)
        problem = migration.with_averages(problem) if version <= 3 else problem
        candidates = {each["block"]: Candidates(problem, **each) for each in content["candidates"]}
        choices = dict(zip(candidates, content["choices"], strict=True))
        members = Members(problem, candidates, choices, content["scores"])
        saved = Saved(members, *(records.built(content[field]) for field in Saved._fields[1:]))
        consistency.check(members, scored=rule is None)
    if rule and not np.allclose(_fingerprint(problem), fingerprint, 1e-9, 0, True):
        raise ValueError(
            f"model= gives other results than the {fitted} that {name} was fitted with."
        )
    return saved


def _own_rule(fitted: str, own: bool, model: Any, name: str, statistics: int) -> CustomRule | None:
    if not own:
        if model is not None:
            raise ValueError(f"{name} holds its own model ({fitted}). Leave out model=.")
        return None
    if not isinstance(model, Model):
        raise ValueError(
            f"{name} was fitted with your own model, and a file holds no code. Open it with "
            f"rps_jax.load(path, model={fitted}())."
        )
    return CustomRule(model, statistics)


def _fingerprint(problem: Problem) -> np.ndarray:
    """A user's model's results on a few cells, by which to know it again."""
    totals = problem.likelihood.totals[:64]
    losses = pool_losses(totals.T, problem.likelihood.rule)
    return np.column_stack([losses, problem.coefficients(totals)])
