"""The file format of a saved set: a zip archive of a JSON header and `.npy` arrays.

Files of every earlier version must keep opening. To change the format, raise `VERSION`, migrate
older content in `_read`, and add a file of the new version to the tests.
"""

import dataclasses
import io
import os
from typing import IO, Any, NamedTuple

import numpy as np

from rps_jax._base import archive
from rps_jax._base.files import first_bytes, located, replacing
from rps_jax._base.threshold import Threshold
from rps_jax._design.adjusting import Adjusting
from rps_jax._design.adjustment import Adjustment
from rps_jax._design.average import Outcomes
from rps_jax._design.design import Design
from rps_jax._design.feature import Feature
from rps_jax._design.moments import Moments
from rps_jax._design.noise import Noise
from rps_jax._design.request import Request
from rps_jax._design.sample import Sample
from rps_jax._design.treatment import Treatment
from rps_jax._kernels.scoring import pool_losses
from rps_jax._models.basis import Basis
from rps_jax._models.choose import built_in_rule
from rps_jax._models.custom import CustomRule, Model
from rps_jax._models.likelihood import Likelihood
from rps_jax._models.priors import Prior
from rps_jax._read.dialect import Dialect
from rps_jax._results import consistency
from rps_jax._results.candidates import Candidates
from rps_jax._results.members import Members
from rps_jax._results.problem import Fresh, Problem
from rps_jax._runtime.monitor import Stats
from rps_jax._search import Census

FORMAT, VERSION = "rps-jax set", 3


_PLAIN = ("given", "covariates", "alpha", "pair", "averages", "choices")  # fields of a `Problem`


class Saved(NamedTuple):
    members: Members
    rule: Threshold
    threshold: float
    best: float
    stats: Stats
    gap: float | None  # None if the set is complete
    censuses: dict[int, Census]  # by block, where the search left one


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    with replacing(path) as file:
        _write(file, saved)


def load(path: str | os.PathLike[str], model: Model | None) -> Saved:
    file = located(path)
    first_bytes(file)
    with file.open("rb") as content:
        return _read(content, str(path), model)


def to_bytes(saved: Saved) -> bytes:
    _write(content := io.BytesIO(), saved)
    return content.getvalue()


def from_bytes(content: bytes, model: Model | None) -> Saved:
    return _read(io.BytesIO(content), "The pickle", model)


def _write(file: IO[bytes], saved: Saved) -> None:
    members, problem = saved.members, saved.members.problem
    design, likelihood = problem.design, problem.likelihood
    content = {
        "outcome": problem.outcome,
        "features": [_fields(feature) for feature in design.features],
        "pool_across": design.pool_across,
        "cells": design.cells,
        "dialect": _fields(design.dialect),
        "moments": _fields(problem.moments),
        "left_out": list(problem.left_out.items()),
        "likelihood": _fields(likelihood, "rule", "basis"),
        "basis": likelihood.basis and _fields(likelihood.basis),
        "own_model": _fingerprint(problem) if isinstance(likelihood.rule, CustomRule) else None,
        "prior": _fields(problem.prior),
        "eta": problem.eta,
        "g": problem.g,
        "noise": _noise_fields(problem.noise),
        "contrast": getattr(likelihood.rule, "contrast", ()),
        "study": {name: getattr(problem, name) for name in _PLAIN},
        "request": problem.request
        and _fields(problem.request) | {"unordered": sorted(problem.request.unordered)},
        "adjusting": _fields(problem.adjusting, "estimators"),
        "treatment": problem.treatment and _fields(problem.treatment),
        "samples": _sample_fields(problem.samples),
        "outcomes": problem.outcomes,
        "held_out": problem.held_out
        and problem.held_out._replace(samples=_sample_fields(problem.held_out.samples)),
        "censuses": saved.censuses,
        "effect": problem.effect,
        "call": problem.call,
        "candidates": [_fields(each, "problem") for each in members.candidates.values()],
        "choices": list(members.choices.values()),
        "scores": members.scores,
        "rule": _fields(saved.rule),
        "threshold": saved.threshold,
        "best": saved.best,
        "gap": saved.gap,
        "stats": _fields(saved.stats),
    }
    archive.write(file, FORMAT, VERSION, content)


def _read(file: IO[bytes], name: str, model: Model | None) -> Saved:
    version, content = archive.read(file, FORMAT, VERSION, name)
    with archive.damage_reported(name):
        if version == 1:
            content = _from_version_1(content)
        if version <= 2:
            content = _from_version_2(content)
        fingerprint, fitted = content["own_model"], content["likelihood"]
        statistics = fitted["totals"].shape[1] - 1
    rule = _own_rule(fitted["name"], fingerprint is not None, model, name, statistics)
    with archive.damage_reported(name):
        saved = _build(content, rule)
        consistency.check(saved.members, scored=rule is None)
    if rule and not np.allclose(_fingerprint(saved.members.problem), fingerprint, 1e-9, 0, True):
        raise ValueError(
            f"model= gives other results than the {fitted['name']} that {name} was fitted with."
        )
    return saved


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """It lacks the sums of squared weights, so weights count as equal within each cell."""
    rows, weight, error = (content["moments"][name] for name in ("rows", "weight", "error"))
    degrees, own = int(rows.sum()) - len(rows), error * weight / rows
    enough = (rows >= 5) & (error > 0)
    return content | {
        "moments": content["moments"] | {"mass": weight},
        "noise": {
            "degrees": degrees,
            "inflation": 1.0,
            "own": np.where(enough, own * rows.sum() / (degrees or 1), np.nan),
        },
        "adjustment": None,
        "effect": None,
        "call": (),
        "gap": None,
    }


def _from_version_2(content: dict[str, Any]) -> dict[str, Any]:
    """It lacks the sums for tests and the columns' roles. Its adjusted scores were held as one."""
    noise, adjustment = dict(content["noise"]), content["adjustment"]
    if adjustment and noise.get("scores") is not None:
        cells = slice(adjustment["terms"] - adjustment["cells"], adjustment["terms"])
        noise |= {"meat": noise["scores"], "scores": noise["scores"][:, cells]}
    given = tuple(name for name, _ in content["call"] if name in ("variance", "eta"))
    return (
        content
        | dict.fromkeys(("request", "treatment", "outcomes", "held_out"))
        | {
            "noise": noise | {"adjustment": adjustment},
            "contrast": (),
            "study": {"given": given, "covariates": adjustment["names"] if adjustment else ()},
            "adjusting": {"method": "cells"},
            "samples": {},
            "censuses": {},
        }
    )


def _noise_fields(noise: Noise) -> dict[str, Any]:
    return _fields(noise) | {"adjustment": noise.adjustment and _fields(noise.adjustment)}


def _noise(fields: dict[str, Any]) -> Noise:
    adjustment: Any = fields["adjustment"] and Adjustment(**fields["adjustment"])
    return Noise(**fields | {"adjustment": adjustment})


def _sample_fields(samples: Any) -> dict[Any, Any]:
    return {pair: (_fields(m), _noise_fields(noise)) for pair, (m, noise) in samples.items()}


def _samples(fields: dict[Any, Any]) -> dict[Any, Sample]:
    return {pair: Sample(Moments(**m), _noise(noise)) for pair, (m, noise) in fields.items()}


def _build(content: dict[str, Any], own: CustomRule | None) -> Saved:
    features = tuple(Feature(**fields) for fields in content["features"])
    design = Design(
        features, content["pool_across"], content["cells"], Dialect(**content["dialect"])
    )
    basis = content["basis"] and Basis(**content["basis"])
    rule = built_in_rule(content["likelihood"]["name"], basis, content["contrast"])
    request, held_out = content["request"], content["held_out"]
    problem = Problem(
        content["outcome"],
        design,
        Moments(**content["moments"]),
        dict(content["left_out"]),
        Likelihood(
            **content["likelihood"],
            rule=own or rule,
            basis=basis,
        ),
        Prior(**content["prior"]),
        content["eta"],
        content["g"],
        _noise(content["noise"]),
        content["effect"],
        content["call"],
        request=request and Request(**request | {"unordered": frozenset(request["unordered"])}),
        adjusting=Adjusting(**content["adjusting"]),
        treatment=content["treatment"] and Treatment(**content["treatment"]),
        samples=_samples(content["samples"]),
        outcomes=content["outcomes"] and Outcomes(*content["outcomes"]),
        held_out=held_out and Fresh(held_out[0], _samples(held_out[1]), held_out[2]),
        **content["study"],
    )
    candidates = {each["block"]: Candidates(problem, **each) for each in content["candidates"]}
    choices = dict(zip(candidates, content["choices"], strict=True))
    members = Members(problem, candidates, choices, content["scores"])
    wanted, stats = Threshold(**content["rule"]), Stats(**content["stats"])
    return Saved(
        members,
        wanted,
        content["threshold"],
        content["best"],
        stats,
        content["gap"],
        {block: Census(*each) for block, each in content["censuses"].items()},
    )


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


def _fields(record: Any, *skipped: str) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(record))
    return {name: getattr(record, name) for name in names if name not in skipped}
