"""A difference within cells, from the regression that gives each its own baseline and effects."""

import numpy as np

from rps_jax._base import checks
from rps_jax._estimands.mean import ADJUSTED, EXACT, cell_means
from rps_jax._inference.scores import SINGULAR, Scores, combined, inverse
from rps_jax._nuisance.columns import Columns
from rps_jax._nuisance.least_squares import Nuisances
from rps_jax._nuisance.regression import Regression, swallowed
from rps_jax._study.rows import Rows

_MOST_IDLE = 0.2  # share of rows in cells whose treatment never varies
_MOST_USED = 0.1  # share of the treatment's variation that covariates may take unnoticed


def scores(nuisances: Nuisances, y: np.ndarray) -> Scores:
    rows = nuisances.rows
    centred = np.array([_centre(rows, t) for t in nuisances.assigned])
    gram = rows.products(centred)
    variation, inverses = np.einsum("kaa->k", gram), inverse(gram)
    _check_variation(rows.sizes, variation)

    def within(outcome: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, left = cell_means(rows, outcome)
        effects = np.einsum("kab,bk->ka", inverses, [rows.total(t * left) for t in centred])
        return effects, left - combined(rows, effects, centred)

    origin, largest = np.zeros(len(centred)), max(y.max(), -y.min())
    if not rows.covariates:
        rank = len(gram) + round(np.einsum("kab,kba->", gram, inverses))
        effects, residuals = within(y)
        return Scores(rows, centred, residuals, origin, effects, rank, True, EXACT * largest)

    kept = sum(rows.total(t**2).sum() for t in nuisances.treatment) / variation.sum()
    if kept < SINGULAR:
        raise swallowed(rows, "the cells")
    regression = Regression.of(rows, _terms(rows, centred), rows.covariates)
    regression.warn_of(regression.confounded(), "cells and their effects")
    effects, residuals = within(y - regression.shift(cell_means(rows, y)[1])[0])
    if kept < 1 - _MOST_USED:
        known = gram @ inverses  # a cell still says nothing of an effect that it lacks
        centred = np.array(
            [combined(rows, each, nuisances.treatment) for each in known.swapaxes(0, 1)]
        )
        remaining = rows.total(np.square(centred).sum(0))
        centred *= (remaining > SINGULAR * variation)[rows.places]
    return Scores(
        rows,
        centred,
        residuals,
        origin,
        effects,
        regression.equations.rank,
        saturated=True,
        rounding=ADJUSTED * largest,
        regression=regression if len(centred) == 1 else None,
    )


def _terms(rows: Rows, centred: np.ndarray) -> list[Columns]:
    if len(centred) == 1:
        means = Columns(len(rows.design.cells), rows.places)
        return [means, means._replace(entries=centred[0])]
    # A mean for each arm of each cell spans the same, and is orthogonal.
    groups, place = np.unique(rows.places * (len(centred) + 1) + rows.doses, return_inverse=True)
    return [Columns(len(groups), place)]


def _centre(rows: Rows, treatment: np.ndarray) -> np.ndarray:
    """[rows] exactly 0 throughout a cell in which the treatment never varies."""
    highest = np.full(len(rows.masses), -np.inf)
    np.maximum.at(highest, rows.places, treatment)
    return cell_means(rows, treatment - highest.take(rows.places))[1]


def _check_variation(counts: np.ndarray, weight: np.ndarray) -> None:
    idle = counts[weight == 0].sum() / counts.sum()
    advice = "Compare rows across cells with adjust='additive' or 'learned', or use fewer features"
    if idle == 1:
        raise ValueError(
            "The treatment in effect_of= never varies within a cell, so no effect can be told from "
            f"the cells' baselines. Leave out any feature that decides it. {advice} or bins=."
        )
    if idle > _MOST_IDLE:
        checks.warn(
            f"{idle:.0%} of the rows lie in cells where the treatment in effect_of= never varies, "
            f"so they say nothing of its effect. {advice} or bins=."
        )
