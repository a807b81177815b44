"""Summing the rows' scores into a sandwich. Only here are weights, counts and clusters met."""

import dataclasses

import numpy as np
from scipy import sparse

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._inference.moments import Moments
from rps_jax._inference.sample import Sample
from rps_jax._inference.sandwich import Clusters, Coefficients, Sandwich
from rps_jax._inference.scores import Terms
from rps_jax._nuisance.columns import Columns, cross, gram
from rps_jax._nuisance.regression import Regression
from rps_jax._study.rows import Rows
from rps_jax._study.variables import Variable


def sandwich(
    rows: Rows,
    terms: Terms,
    moments: Moments,
    *,
    degrees: int,
    variance: float,
    reference: np.ndarray | None,
    clusters: Variable | None,
) -> Sandwich:
    """The scores are about the `reference` [K], or if that is None about the cells' estimates."""
    cells, saturated = Columns(len(moments.rows), rows.places), reference is None
    # A counted row is so many rows, so its count is not squared as its weight is.
    squared = rows.mass if rows.weights is None else rows.weighted(rows.weights)

    def total(*factors: np.ndarray | None) -> np.ndarray:
        given = [factor for factor in factors if factor is not None]
        return cells.sums(np.prod(given, axis=0) if len(given) > 1 else next(iter(given), None))

    if saturated and rows.weights is None and terms.weight is None:
        squares = np.array([moments.error, np.zeros(cells.width), moments.rows])
    else:
        pairs = ((terms.score,) * 2, (terms.score, terms.weight), (terms.weight,) * 2)
        squares = np.array([total(squared, *pair) for pair in pairs])
    spread = None if terms.loading is None else terms.loading**2
    is_weight = spread is terms.weight or np.array_equal(spread, terms.weight)  # type: ignore[arg-type]
    information = moments.weight if is_weight else total(rows.mass, spread)
    satterthwaite = squares[2] if is_weight else total(squared, spread, spread)
    own = squares[0] * moments.n / (degrees or 1)  # HC1
    if reference is None:
        size = ratio(information**2, satterthwaite, 0)  # in rows of equal weight
        fewest = 2.5 if rows.treatment else 2
        own = np.where((size > fewest - 1e-9) & (moments.error > 0) & (degrees > 0), own, np.nan)
        satterthwaite = information**2 / (size - 1).clip(1)
        reference = np.where(moments.weight > 0, moments.estimates, 0)
    by_cluster = (
        None
        if clusters is None
        else _clustered(rows, terms, None if is_weight else spread, clusters, cells, degrees)
    )
    return Sandwich(
        degrees,
        saturated,
        own,
        variance * information,
        information,
        squares,
        reference,
        satterthwaite,
        by_cluster,
    )


def sample(
    rows: Rows, terms: Terms, fitted: np.ndarray, rank: int, noise: float | None = None
) -> Sample:
    """From scores about the `fitted` values [K] of a model of this `rank`."""
    assert terms.weight is not None
    weight, left = (
        np.bincount(rows.places, rows.weighted(each)) for each in (terms.weight, terms.score)
    )
    origin, degrees = float(fitted[0]), max(rows.n - rank, 0)
    total = left + weight * (fitted - origin)
    moments = Moments(rows.sizes, rows.masses, weight, total, 0 * weight, origin)
    squares = terms.residual**2 * (1 if rows.weights is None else rows.weights)
    variance = (noise or rows.mean(squares)) * rows.n / degrees if degrees else np.nan
    summed = sandwich(
        rows,
        terms,
        moments,
        degrees=degrees,
        variance=variance,
        reference=fitted,
        clusters=rows.clusters,
    )
    return Sample(moments, summed)


def allowing_for(regression: Regression, plain: Sandwich, residuals: np.ndarray) -> Sandwich:
    """With the scores of all the regression's columns, for the covariates' part in the errors."""
    rows, equations = regression.rows, regression.equations
    if plain.clusters is None or rows.clusters is None:
        squares = rows.weighted(residuals**2) * (1 if rows.weights is None else rows.weights)
        squares *= ~np.isnan(plain.own).take(rows.places) * rows.n / (plain.degrees or 1)
        coefficients = Coefficients(equations, gram(regression.blocks, squares), plain.own)
    else:
        scores = Columns(len(plain.clusters), rows.clusters.values, rows.weighted(residuals))
        parts = [cross(scores, block) for block in regression.blocks if isinstance(block, Columns)]
        meat = sparse.hstack(parts, format="csr") * plain.clusters.correction
        coefficients = Coefficients(equations, meat, plain.clusters.scores)
    return dataclasses.replace(plain, coefficients=coefficients)


def _clustered(
    rows: Rows,
    terms: Terms,
    information: np.ndarray | None,
    clusters: Variable,
    cells: Columns,
    degrees: int,
) -> Clusters:
    count = int(clusters.values.max()) + 1
    if count < 2:
        raise ValueError(f"clusters= names {checks.show(clusters.name)}, which has one value.")
    mass = Columns(count, clusters.values, rows.mass)

    def table(values: np.ndarray | None) -> sparse.csr_array:
        return cross(mass, cells._replace(entries=values))

    left = min(degrees + _nested(rows, clusters) or 1, rows.n - 1)
    correction = float(np.sqrt(count / (count - 1) * (rows.n - 1) / left))
    weights = table(terms.weight)
    loadings = weights if terms.loading is None else table(terms.loading)
    shock = _shock(rows, mass, mass._replace(entries=rows.weighted(terms.residual)))
    return Clusters(
        table(terms.score) * correction,
        weights,
        None if information is None else table(information),
        loadings * np.sqrt(shock),
        correction,
    )


def _nested(rows: Rows, clusters: Variable) -> int:
    """The fixed effects within the clusters, which cost those no degrees of freedom."""
    most = 0
    for each in (each for each in rows.covariates if each.is_grouping):
        home = np.zeros(each.values.max() + 1, clusters.values.dtype)
        if each is not clusters:
            home[each.values] = clusters.values
        if each is clusters or np.array_equal(home[each.values], clusters.values):
            most = max(most, len(home) - 1)
    return most


def _shock(rows: Rows, mass: Columns, residuals: Columns) -> float:
    """The variance of what a cluster's rows share, from the products of their residuals."""

    def between_rows(sums: Columns) -> float:
        terms = np.ones(len(rows.places)) if sums.entries is None else sums.entries
        alone = terms if rows.counts is None else terms / rows.counts
        return float(np.square(sums.sums(None)).sum() - terms @ alone)

    pairs = between_rows(mass)
    return max(between_rows(residuals) / pairs, 0) if pairs > 0.5 else 0.0
