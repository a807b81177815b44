"""The saturated regression, which gives every cell its own mean, rate or effects."""

import dataclasses

import numpy as np
from scipy import sparse

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._design.columns import Columns, cross, gram
from rps_jax._design.moments import Moments
from rps_jax._design.noise import Noise
from rps_jax._design.regression import Regression, swallowed
from rps_jax._design.rows import Rows
from rps_jax._design.sample import ArmSums, Fitted, Sample, clustered, direction, noise_of
from rps_jax._design.treatment import FIRST

_MOST_IDLE = 0.2  # share of rows in cells whose treatment never varies
_MOST_USED = 0.1  # share of the treatment's variation that covariates may take unnoticed
_NONE_LEFT = 1e-9  # of that variation
_FEWEST_CLUSTERS = 1.5  # behind a cell's effect, as so many of equal weight


def of_means(rows: Rows) -> Fitted:
    y, origin = measured(rows)
    moments, residuals = cell_moments(rows, y, origin)
    if not rows.covariates:
        return Fitted({FIRST: _sample(rows, moments, residuals, None, len(moments.rows))})
    regression = Regression.of(rows, [Columns(len(moments.rows), rows.places)], rows.covariates)
    regression.warn_of(confounded := regression.confounded(), "cells")
    shift, coefficients = regression.shift(residuals)
    moments, residuals = cell_moments(rows, y - shift, origin, adjusted=True)
    sample = _sample(rows, moments, residuals, None, regression.adjustment.rank)
    left = [(regression.covariates[at], coefficients[at]) for at in confounded]
    if not (left := [(each, effects) for each, effects in left if each.is_grouping]):
        return Fitted({FIRST: Sample(moments, _allowing_for(regression, sample, residuals))})
    # Fixed effects that stay with the cells are part of their noise, group by group.
    _, carried = cell_moments(rows, residuals + sum(e[each.values] for each, e in left), origin)
    wider = noise_of(rows, moments, carried, None, sample.noise.degrees, moments.estimates)
    wider = clustered(rows, moments, wider, carried, None, rows.clusters or left[0][0])
    kept = {name: getattr(sample.noise, name) for name in ("inflation", "clusters", "by_feature")}
    return Fitted({FIRST: Sample(moments, dataclasses.replace(wider, **kept))})


def of_effects(rows: Rows) -> Fitted:
    assert rows.treatment is not None
    y, _ = measured(rows)
    cells, residuals = cell_moments(rows, y, 0.0)
    centred = np.array([_centre(rows, t, cells.mass) for t in rows.treatment.columns(rows.doses)])
    products = rows.products(centred)
    _check_variation(cells.rows, np.trace(products, axis1=1, axis2=2))
    inverse, size = _inverse(products), len(centred)
    rank = len(cells.rows) + round(np.einsum("kab,kba->", products, inverse))

    def within(centred_y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        effects = np.einsum("kab,bk->ka", inverse, [rows.total(t * centred_y) for t in centred])
        return effects, centred_y - _fitted(rows, effects, centred)

    effects, residuals = within(residuals)
    regression = None
    if rows.covariates:
        means = Columns(len(cells.rows), rows.places)
        terms = [means, means._replace(entries=centred[0])]
        if size > 1:  # a mean for each arm of each cell spans the same, and is orthogonal
            groups, place = np.unique(rows.places * (size + 1) + rows.doses, return_inverse=True)
            terms = [Columns(len(groups), place)]
        regression = Regression.of(rows, terms, rows.covariates)
        baselines = (
            regression.without_later_terms()
            if size == 1
            else Regression.of(rows, [means], rows.covariates)
        )
        left = np.array([baselines.residuals(t) for t in centred])
        kept = sum(rows.total(t**2).sum() for t in left) / np.einsum("kaa->", products)
        if kept < _NONE_LEFT:
            raise swallowed(rows, "the cells")
        regression.warn_of(regression.confounded(), "cells and their effects")
        effects, residuals = within(cell_moments(rows, y - regression.shift(residuals)[0], 0.0)[1])
        rank = regression.adjustment.rank
        if kept < 1 - _MOST_USED:
            known = products @ inverse  # a cell still says nothing of an effect that it lacks
            centred = np.array([_fitted(rows, known[:, arm], left) for arm in range(size)])
            remaining = np.trace(rows.products(centred), axis1=1, axis2=2)
            centred *= (remaining > _NONE_LEFT * np.trace(products, axis1=1, axis2=2))[rows.places]
            inverse = _inverse(products := rows.products(centred))
    error = _without_rounding(rows.total(residuals**2), cells.mass, y, adjusted=bool(regression))
    outcome = rows.total((y - cells.mean) ** 2).sum() / (cells.n - 1)

    samples = {}
    for pair in rows.treatment.pairs:
        contrast = direction(pair, size)
        toward = inverse @ contrast
        is_known = np.abs(np.einsum("kab,kb->ka", products, toward) - contrast).max(1) < 1e-6
        weight = (
            products[:, 0, 0] if size == 1 else np.nan_to_num(ratio(is_known, toward @ contrast))
        )
        own = centred[0] if size == 1 else _fitted(rows, toward * weight[:, None], centred)
        moments = Moments(cells.rows, cells.mass, weight, weight * (effects @ contrast), error, 0.0)
        sample = _sample(rows, moments, residuals, own, rank)
        noise = (
            _allowing_for(regression, sample, residuals)
            if regression and size == 1
            else sample.noise
        )
        samples[pair] = Sample(moments, dataclasses.replace(noise, outcome=outcome))
    _check_clusters(samples[FIRST])
    if size == 1:
        return Fitted(samples)
    right = np.einsum("kab,kb->ka", products, effects)
    common = np.linalg.lstsq(products.sum(0), right.sum(0))[0]
    right -= products @ common
    return Fitted(
        samples, ArmSums(products, right, common, error.sum() + np.sum((effects - common) * right))
    )


def measured(rows: Rows) -> tuple[np.ndarray, float]:
    """The outcome, from an origin that saves the digits that matter."""
    low, high = float(rows.outcome.min()), float(rows.outcome.max())
    if rows.exposure is None and not 1e-140 < high - low < 1e140:
        raise ValueError(
            f"The outcome {checks.show(rows.column.name)} spans {high - low:.3g}, whose "
            "square cannot be computed. Rescale it."
        )
    # Far from zero, subtracting the lowest value is exact.
    origin = low if min(abs(low), abs(high)) > high - low and rows.exposure is None else 0.0
    return rows.outcome - origin if origin else rows.outcome, origin


def cell_moments(
    rows: Rows, y: np.ndarray, origin: float, *, adjusted: bool = False
) -> tuple[Moments, np.ndarray]:
    """Each cell's mean or rate, and the residuals [rows]."""
    counts = np.bincount(rows.places, rows.counts).astype(np.int64)
    mass = counts.astype(float) if rows.weights is None else rows.total(np.ones(len(y)))
    weight, total = mass if rows.exposure is None else rows.total(rows.exposure), rows.total(y)
    residuals = (-total / weight).take(rows.places)
    if rows.exposure is not None:
        residuals *= rows.exposure
    residuals += y
    error = _without_rounding(rows.total(residuals**2), mass, y, adjusted=adjusted)
    return Moments(counts, mass, weight, total, error, origin), residuals


def _without_rounding(
    error: np.ndarray, mass: np.ndarray, y: np.ndarray, *, adjusted: bool
) -> np.ndarray:
    rounding = mass * (2.0 ** (-36 if adjusted else -50) * max(y.max(), -y.min())) ** 2
    return np.where(error > rounding, error, 0)


def _sample(
    rows: Rows, moments: Moments, residuals: np.ndarray, centred: np.ndarray | None, rank: int
) -> Sample:
    noise = noise_of(rows, moments, residuals, centred, max(moments.n - rank, 0))
    if rows.clusters is not None:
        noise = clustered(rows, moments, noise, residuals, centred, rows.clusters)
    return Sample(moments, noise)


def _allowing_for(regression: Regression, sample: Sample, residuals: np.ndarray) -> Noise:
    """With the scores of all the regression's columns, for the covariates' part in the errors."""
    rows, (moments, noise) = regression.rows, sample
    if rows.clusters is None:
        squares = rows.weighted(residuals**2) * (1 if rows.weights is None else rows.weights)
        squares *= ~np.isnan(noise.own).take(rows.places) * moments.n / (noise.degrees or 1)
        meat = gram(regression.blocks, squares)
    else:
        scores = Columns(
            int(rows.clusters.values.max()) + 1, rows.clusters.values, rows.weighted(residuals)
        )
        parts = [cross(scores, block) for block in regression.blocks if isinstance(block, Columns)]
        meat = sparse.hstack(parts, format="csr") * noise.correction
    return dataclasses.replace(noise, adjustment=regression.adjustment, meat=meat)


def _centre(rows: Rows, treatment: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """[rows] exactly 0 throughout a cell in which the treatment never varies."""
    highest = np.full(len(mass), -np.inf)
    np.maximum.at(highest, rows.places, treatment)
    below = treatment - highest.take(rows.places)
    return below - (rows.total(below) / mass).take(rows.places)


def _inverse(products: np.ndarray) -> np.ndarray:
    if products.shape[1] == 1:
        return np.nan_to_num(ratio(1, products))
    return np.linalg.pinv(products, _NONE_LEFT, hermitian=True)


def _fitted(rows: Rows, coefficients: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """[K, D], [D, rows] -> [rows]"""
    return np.sum([each.take(rows.places) * t for each, t in zip(coefficients.T, columns)], axis=0)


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


def _check_clusters(sample: Sample) -> None:
    moments, noise = sample
    if noise.weights is not None:
        size = ratio(moments.weight.sum() ** 2, np.square(noise.weights.sum(1)).sum())
        if size < _FEWEST_CLUSTERS:
            checks.warn(
                "One of the clusters= carries nearly all the evidence on the effect, so its "
                "standard error assumes that this cluster is as noisy as the others."
            )
