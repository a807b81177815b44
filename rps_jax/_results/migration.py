"""Bringing the content of earlier formats up to the current one, with the numbers that it had."""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy import sparse

from rps_jax._base.arrays import ratio
from rps_jax._inference.dispersion import Dispersion
from rps_jax._inference.evidence import Evidence
from rps_jax._inference.moments import Moments
from rps_jax._inference.overlap import Overlap
from rps_jax._inference.sample import Estimate, Sample
from rps_jax._inference.sandwich import Clusters, Coefficients, Sandwich
from rps_jax._nuisance.equations import NormalEquations
from rps_jax._results.problem import Fresh, Problem
from rps_jax._search import Census
from rps_jax._study.treatment import FIRST, Pair

Content = dict[str, Any]


def migrated(content: Content, version: int) -> Content:
    for step in (_from_version_1, _from_version_2, _from_version_3)[version - 1 :]:
        content = step(content)
    return content


def with_averages(problem: Problem) -> Problem:
    """Up to format 3, an average effect within cells was worked out when it was asked for."""
    evidence, averages = problem.evidence, dict(problem.evidence.averages)
    pairs = [each for pair in evidence.samples for each in (pair, pair[::-1])]
    for pair in pairs if problem.effect else ():
        if (view := problem.comparing(pair)) is problem and pair != FIRST:
            continue
        moments = view.moments
        targets = {"all": moments.mass, "overlap": moments.weight}
        if evidence.overlap is not None:
            targets["treated"] = evidence.overlap.mass[:, pair[0]]
        for target, weights in targets.items():
            if (pair, target) not in averages:
                shares = weights * (moments.weight > 0)
                estimate = view.sample.estimate(
                    sparse.csr_array(shares[None] / (shares.sum() or 1))
                )
                averages[pair, target] = Estimate(*(float(each[0]) for each in estimate))
    by_rows = {
        pair: each.reweighted(np.nan_to_num(ratio(each.moments.mass, each.moments.weight)))
        for pair, each in evidence.samples.items()
        if problem.effect and each.sandwich.saturated and each.sandwich.squares is not None
    }
    evidence = dataclasses.replace(evidence, averages=averages, by_rows=by_rows)
    return dataclasses.replace(problem, evidence=evidence)


def _from_version_1(content: Content) -> Content:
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


def _from_version_2(content: Content) -> Content:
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


def _from_version_3(content: Content) -> Content:
    """Its statistics were one record for each pair of arms, and it named no rule."""
    study, request, held_out = dict(content["study"]), content["request"], content["held_out"]
    evidence = _evidence(content["samples"] or {FIRST: (content["moments"], content["noise"])})
    degrees = evidence.first.sandwich.all_degrees
    evidence = dataclasses.replace(
        evidence,
        averages={
            key: Estimate(each[0], each[1], degrees)
            for key, each in study.pop("averages", {}).items()
        },
        overlap=content["outcomes"] and Overlap(*content["outcomes"]),
    )
    design = {
        "features": tuple(_record("Feature", each) for each in content["features"]),
        "dialect": _record("Dialect", content["dialect"]),
        **{name: content[name] for name in ("pool_across", "cells")},
    }
    likelihood = {"rule": _rule(content), "basis": _record("Basis", content["basis"])}
    problem = {
        **{name: content[name] for name in ("outcome", "eta", "g", "effect", "call")},
        **study,
        "design": _record("Design", design),
        "evidence": evidence,
        "left_out": dict(content["left_out"]),
        "likelihood": _record("Likelihood", content["likelihood"] | likelihood),
        "prior": _record("Prior", content["prior"]),
        "request": request
        and _record("Request", request | {"unordered": frozenset(request["unordered"])}),
        "adjusting": _record("Adjusting", content["adjusting"]),
        "treatment": _record("Treatment", content["treatment"]),
        "held_out": held_out and Fresh(held_out[0], _evidence(held_out[1]), held_out[2]),
    }
    return content | {
        "problem": _record("Problem", problem),
        "rule": _record("Threshold", content["rule"]),
        "stats": _record("Stats", content["stats"]),
        "censuses": {block: Census(*each) for block, each in content["censuses"].items()},
    }


def _record(kind: str, fields: Content | None) -> dict[Any, Any] | None:
    return None if fields is None else {None: kind, **fields}


def _rule(content: Content) -> dict[Any, Any] | None:
    if content["contrast"]:
        return _record("ArmsLoss", {"contrast": content["contrast"]})
    if content["basis"]:
        return _record("LeastSquares", {"size": 1 + len(content["basis"]["names"])})
    kinds = {"bernoulli": "LogLoss", "poisson": "RateLoss"}
    return _record(kinds.get(content["likelihood"]["name"], "SquaredError"), {})


def _evidence(samples: dict[Pair, tuple[Content, Content]]) -> Evidence:
    return Evidence(
        {pair: _sample(*each) for pair, each in samples.items()}, _dispersion(*samples[FIRST])
    )


def _dispersion(sums: Content, noise: Content) -> Dispersion:
    moments, degrees, plain = Moments(**sums), noise["degrees"], noise.get("residual")
    if plain is None:
        plain = noise["inflation"] * float(moments.error.sum()) / degrees if degrees else 0.0
    fallback = noise.get("outcome") or moments.squares / (moments.n - 1) or math.ulp(1.0)
    others: list[Any] = [noise.get(name) for name in ("clusters", "by_feature", "collinearity")]
    return Dispersion(plain, fallback, degrees, noise["inflation"], *others)


def _sample(sums: Content, noise: Content) -> Sample:
    moments, scores, clusters, coefficients = Moments(**sums), noise.get("scores"), None, None
    if scores is not None:
        correction = noise.get("correction", 1.0)
        clusters = Clusters(scores, noise.get("weights"), None, noise.get("exposure"), correction)
    if adjustment := noise["adjustment"]:
        equations = NormalEquations(**{k: v for k, v in adjustment.items() if k != "names"})
        alone = noise["own"] if scores is None else scores
        coefficients = Coefficients(equations, noise["meat"], alone)
    sandwich = Sandwich(
        noise["degrees"],
        noise.get("residual") is None,
        noise["own"],
        moments.weight * _dispersion(sums, noise).variance,
        moments.weight,
        noise.get("squares"),
        noise.get("reference"),
        noise.get("doubt"),
        clusters,
        coefficients,
        as_saved=True,
        by_feature=noise.get("by_feature"),
    )
    return Sample(moments, sandwich)
