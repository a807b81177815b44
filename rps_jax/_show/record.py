"""A set's findings as one JSON object, for other programs."""

import json
import math
from typing import Any

import pandas as pd

from rps_jax._analyses import additive
from rps_jax._findings.findings import Findings


def record(findings: Findings) -> dict[str, Any]:
    rps, problem = findings.rps, findings.problem
    figures = {
        "n": rps.n,
        "left_out": rps.left_out,
        "size": len(rps),
        "complete": rps.complete,
        "gap": rps.gap,
        "map_score": rps._best,
        "threshold": rps.threshold,
        "coverage": rps.coverage,
        "error_bound": rps.error_bound,
        "eta": rps.eta,
        "penalty": rps.penalty,
        "map_pools": rows(rps.map.pools) if len(rps) else [],
    }
    if not len(rps):
        return figures
    confirmed, decision = findings.confirmation, findings.decision
    rival = None if additive.why_none(problem) else rps.additive()
    return figures | {
        "importance": rows(rps._importance),
        "average_effect": rows(rps.average_effect()) if problem.effect else None,
        "additive": rival and vars(rival) | {"table": rows(rival.table)},
        "confirmation": confirmed and vars(confirmed) | {"pools": rows(confirmed.pools)},
        "policy": decision and rows(decision.policy),
    }


def rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return [dict(zip(map(str, frame.columns), row)) for row in frame.to_numpy(object).tolist()]


def as_json(content: dict[str, Any]) -> str:
    return json.dumps(_steady(content), allow_nan=False, default=str)


def _steady(value: Any) -> Any:
    """Rounded past the digits that vary between devices. JSON has no NaN, so that is null."""
    if isinstance(value, dict):
        return {key: _steady(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_steady, value))
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return value
