"""Choosing what rows are compared with, to suit the study's design."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from rps_jax._base import checks
from rps_jax._base.words import listed
from rps_jax._discover.columns import Raw
from rps_jax._geometry.grid import Grid
from rps_jax._read.names import matches
from rps_jax._read.table import Table
from rps_jax._study.folds import FOLDS
from rps_jax._study.request import Request

_ROWS_TO_LEARN = 30
_ROWS_IN_A_CELL = 3
_CARRIED = 0.1  # of the treatment's variance, with which fixed effects carry the design
_DECIDED = 0.999


def adjustment(
    table: Table,
    request: Request,
    given: Mapping[str, Any],
    rows: np.ndarray,
    grid: Grid,
    raws: Mapping[Hashable, Raw],
    grouped: list[Hashable],
    binned: list[Hashable],
    words: list[str],
) -> dict[str, Any]:
    """`adjust`, `absorb` and `covariates`, where they should change. `rows` is what each counts."""
    if "effect_of" not in request.single:
        is_sparse = rows.sum() < _ROWS_IN_A_CELL * grid.size and given.get("exposure") is None
        return {"adjust": "additive"} if is_sparse and "adjust" not in given else {}
    absorbed, covariates = (checks.names(key, given.get(key)) for key in ("absorb", "covariates"))
    treatment, chosen = Raw.of(table.column(given["effect_of"], "effect_of")), dict[str, Any]()
    apart = [
        name
        for name in grouped
        if given.get("adjust") != "cells"
        and not matches(name, [*absorbed, *covariates])
        and _explained(treatment, raws[name].codes, rows) < _DECIDED
    ]
    if apart:
        chosen["absorb"] = [*absorbed, *apart]
        words.append(f"The adjustment keeps every level of {listed(list(map(str, apart)))} apart.")
    if "adjust" in given:
        return chosen
    groups = (table.column(name, "absorb").groups() for name in absorbed)
    clusters = given.get("clusters")
    has_few = (
        clusters is not None and table.column(clusters, "clusters").groups().max() + 1 < 2 * FOLDS
    )
    if request.measure != "difference" or "instrument" in request.single:
        reason = "that is how this kind of effect is estimated"
    elif any(_explained(treatment, each, rows) > _CARRIED for each in groups):
        reason = "the fixed effects in absorb= carry the design"
    elif has_few or rows.sum() < _ROWS_TO_LEARN:
        reason = "they are too few to learn from"
    else:
        words.append(
            "Rows are compared after cross-fitted predictions from the raw columns are taken out."
        )
        return chosen | {"adjust": "learned"}
    words.append(f"Rows are compared after an additive fit, since {reason}.")
    numbers = [
        name
        for name in binned
        if name in raws
        and raws[name].kind == "number"
        and not matches(name, [*absorbed, *covariates])
    ]
    return (
        chosen | {"adjust": "additive"} | ({"covariates": covariates + numbers} if numbers else {})
    )


def _explained(treatment: Raw, groups: np.ndarray, rows: np.ndarray) -> float:
    """The adjusted R² of the treatment, or of its arms' indicators, on some groups."""
    if treatment.kind == "number":
        columns = np.array(treatment.values)[treatment.codes][None]
    else:
        columns = treatment.codes == np.arange(min(len(treatment.values), 13))[:, None]
    groups = groups + 1
    sizes, total, between = np.bincount(groups, rows), 0.0, 0.0
    for column in columns:
        centred = column - np.average(column, weights=rows)
        total += rows @ centred**2
        between += np.sum(np.bincount(groups, rows * centred) ** 2 / np.where(sizes > 0, sizes, 1))
    free = max(rows.sum() - np.count_nonzero(sizes), 1)
    return 1 - (1 - between / (total or 1)) * (rows.sum() - 1) / free
