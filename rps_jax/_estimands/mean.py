"""A mean, with `a = w` and `b = w y`; or a rate, with `a = w · exposure`."""

import dataclasses

import numpy as np

from rps_jax._base import checks
from rps_jax._inference import evidence
from rps_jax._inference.evidence import Evidence
from rps_jax._inference.scores import Scores
from rps_jax._nuisance.adjusting import Adjusting
from rps_jax._nuisance.regression import Regression, collinearity
from rps_jax._study.rows import Rows

EXACT, ADJUSTED = 2.0**-50, 2.0**-36  # the rounding of a residual, as a share of the outcome


def weigh(rows: Rows, y: np.ndarray, adjusting: Adjusting) -> Evidence:
    y, origin = measured(rows, y)
    if adjusting.within_cells:
        return evidence.of_scores(_saturated(rows, y, origin, adjusting))
    summed = evidence.of_scores(_additive(rows, y, origin, adjusting))
    factors = collinearity(rows) if rows.covariates else None
    return dataclasses.replace(
        summed, dispersion=dataclasses.replace(summed.dispersion, collinearity=factors)
    )


def measured(rows: Rows, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The outcome, from an origin that saves the digits that matter."""
    low, high = float(y.min()), float(y.max())
    if rows.exposure is None and not 1e-140 < high - low < 1e140:
        raise ValueError(
            f"The outcome {checks.show(rows.column.name)} spans {high - low:.3g}, whose "
            "square cannot be computed. Rescale it."
        )
    # Far from zero, subtracting the lowest value is exact.
    origin = low if min(abs(low), abs(high)) > high - low and rows.exposure is None else 0.0
    return y - origin if origin else y, origin


def cell_means(rows: Rows, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean or rate [K], and the residuals [rows], a rate's over its root exposure."""
    if rows.exposure is None:
        means = rows.total(y) / rows.masses
        return means, y - means.take(rows.places)
    rates = rows.total(y) / rows.total(rows.exposure)
    return rates, (y - rates.take(rows.places) * rows.exposure) / np.sqrt(rows.exposure)


def _saturated(rows: Rows, y: np.ndarray, origin: float, adjusting: Adjusting) -> Scores:
    means, residuals = cell_means(rows, y)
    scores = _scores(rows, y, origin, means, residuals, len(means))
    if not rows.covariates:
        return dataclasses.replace(scores, saturated=True)
    regression = Regression.of(rows, adjusting.terms(rows), rows.covariates)
    regression.warn_of(confounded := regression.confounded(), "cells")
    shift, coefficients = regression.shift(residuals)
    means, residuals = cell_means(rows, y - shift)
    scores = _scores(rows, y - shift, origin, means, residuals, regression.equations.rank)
    scores = dataclasses.replace(scores, saturated=True, regression=regression)
    left = [(regression.covariates[at], coefficients[at]) for at in confounded]
    if not (left := [(each, effects) for each, effects in left if each.is_grouping]):
        return scores
    # Fixed effects that stay with the cells are part of their noise, group by group.
    _, carried = cell_means(rows, residuals + sum(effects[each.values] for each, effects in left))
    return dataclasses.replace(scores, carried=(carried, left[0][0]))


def _additive(rows: Rows, y: np.ndarray, origin: float, adjusting: Adjusting) -> Scores:
    """The additive fit gives the covariates' coefficients, and the residuals."""
    exposure, weighed = 1.0 if rows.exposure is None else rows.exposure, rows
    if rows.exposure is not None:
        weighed = rows.reweighted(rows.exposure)
    regression = Regression.of(weighed, adjusting.terms(rows), rows.covariates)
    residuals = regression.residuals(y / exposure)
    if rows.covariates:
        regression.warn_of(regression.confounded(), "features' levels")
        y = y - regression.shift(y - y.mean())[0]
    if np.abs(residuals).max() < ADJUSTED * np.ptp(y / exposure):  # a perfect fit
        residuals = np.zeros(len(y))
    fitted, _ = cell_means(rows, y - exposure * residuals)
    return _scores(
        rows, y, origin, fitted, residuals * np.sqrt(exposure), regression.equations.rank
    )


def _scores(
    rows: Rows, y: np.ndarray, origin: float, fitted: np.ndarray, residuals: np.ndarray, rank: int
) -> Scores:
    root = None if rows.exposure is None else np.sqrt(rows.exposure)[None]
    scaled = y if root is None else y / root
    rounding = (ADJUSTED if rows.covariates else EXACT) * max(scaled.max(), -scaled.min())
    return Scores(
        rows, root, residuals, np.array([origin]), fitted[:, None], rank, rounding=rounding
    )
