"""Comparing rows across cells, once an additive fit or a learner has been taken out of them."""

import dataclasses
from typing import Any

import numpy as np

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._design import learners
from rps_jax._design.columns import Block, Columns, Dummies
from rps_jax._design.moments import Moments
from rps_jax._design.regression import Regression, collinearity, swallowed
from rps_jax._design.rows import Rows
from rps_jax._design.sample import ArmSums, Fitted, Sample, clustered, direction, noise_of
from rps_jax._design.saturated import cell_moments, measured
from rps_jax._design.treatment import FIRST

_SHRUNK = 0.05  # of every effect: more is worth a warning, and so is half a standard error
_NONE_LEFT = 1e-9  # of the treatment's variance, or of a row's share of its standard deviation


def of_means(rows: Rows) -> Fitted:
    """The additive fit gives the covariates' coefficients, and the residuals."""
    y, origin = measured(rows)
    if rows.exposure is None:
        regression = Regression.of(rows, _additive(rows), rows.covariates)
        residuals = regression.residuals(y)
    else:  # of the rates, each weighted by its exposure
        exposed = rows.exposure * (1 if rows.weights is None else rows.weights)
        regression = Regression.of(dataclasses.replace(rows, weights=exposed), _additive(rows), ())
        residuals = rows.exposure * regression.residuals(y / rows.exposure)
    if rows.covariates:
        regression.warn_of(regression.confounded(), "features' levels")
        y = y - regression.shift(y - y.mean())[0]
    moments, _ = cell_moments(rows, y, origin, adjusted=bool(rows.covariates))
    if np.abs(residuals).max() < 2.0**-36 * np.ptp(y):  # a perfect fit, but for rounding
        residuals = np.zeros(len(y))
    degrees = max(moments.n - regression.adjustment.rank, 0)
    reference = moments.estimates - rows.total(residuals) / moments.weight
    noise = noise_of(rows, moments, residuals, None, degrees, reference)
    assert noise.squares is not None
    noise = dataclasses.replace(
        noise, residual=float(noise.squares[0].sum() / degrees) if degrees else 0.0
    )
    if rows.covariates:
        noise = dataclasses.replace(noise, collinearity=collinearity(rows))
    if rows.clusters is not None:
        noise = clustered(rows, moments, noise, residuals, None, rows.clusters)
    return Fitted({FIRST: Sample(moments, noise)})


def by_least_squares(rows: Rows, known: np.ndarray | None, *, within_cells: bool) -> Fitted:
    assert rows.treatment is not None
    terms = [Columns(len(rows.design.cells), rows.places)] if within_cells else _additive(rows)
    regression = Regression.of(rows, terms, rows.covariates)
    given = rows.treatment.columns(rows.doses) - (0 if known is None else known)
    return _after(regression, measured(rows)[0], given, is_known=known is not None)


def by_learners(
    rows: Rows, known: np.ndarray | None, estimators: tuple[Any, Any] | None, seed: int
) -> Fitted:
    """Fixed effects of many levels are too many to learn, so least squares takes them out after."""
    assert rows.treatment is not None
    given, absorbed = rows.treatment.columns(rows.doses), learners.unlearnt(rows)
    if known is None and (groupings := [each for each in rows.covariates if each.is_grouping]):
        within = Regression.of(rows, _additive(rows)[:1], groupings).residuals
        if not all(np.abs(within(t)).max() > _NONE_LEFT**0.5 * np.ptp(t) for t in given):
            raise swallowed(rows, "the features")
    crossed = learners.CrossFit(rows, seed)
    y = rows.outcome - crossed.outcome(estimators and estimators[0])
    centred = given - (crossed.treatment(estimators and estimators[1]) if known is None else known)
    if not absorbed:
        return _r_loss(rows, y, centred, 0)
    regression = Regression.of(rows, _additive(rows)[:1], absorbed)
    return _after(regression, y, centred, is_known=known is not None)


def warn_of_shrinking(fitted: Fitted) -> None:
    if fitted.unshrunk is None:
        return
    (moments, noise), share = fitted.samples[FIRST], fitted.rank / fitted.samples[FIRST].moments.n
    shift = fitted.unshrunk.samples[FIRST].moments.mean - moments.mean
    if share > _SHRUNK or 4 * shift**2 * moments.weight.sum() > (noise.residual or np.inf):
        checks.warn(
            f"With propensity=, the outcome's fit on {fitted.rank:,} terms takes about {share:.1%} "
            "off every pool's effect. average_effect() and confirm() allow for that. To avoid it, "
            "leave out propensity=, or use adjust='learned' with no large fixed effects."
        )


def _after(regression: Regression, y: np.ndarray, given: np.ndarray, *, is_known: bool) -> Fitted:
    """The treatment [D, rows] is regressed too, unless its known expectation has been taken out."""
    rows, rank = regression.rows, regression.adjustment.rank
    y, left = regression.residuals(y), np.array(list(map(regression.residuals, given)))
    regressed = _r_loss(rows, y, left, rank)
    if not is_known:
        return regressed
    # The fit took out of y the part of the effect that it could predict by chance.
    effects = np.array([regressed.samples[arm + 1, 0].moments.mean for arm in range(len(left))])
    kept = np.sum(rows.weighted(left) * left) / np.sum(rows.weighted(given) * given)
    whole = effects @ given + (y - effects @ left) / np.sqrt(kept)
    return _r_loss(rows, y, given, rank)._replace(unshrunk=_r_loss(rows, whole, given, rank))


def _additive(rows: Rows) -> list[Block]:
    design = rows.design
    return [
        Columns(1, np.zeros(len(rows.places), np.intp)),
        Dummies(design.cells, design.shape, rows.places),
    ]


def _r_loss(rows: Rows, y: np.ndarray, centred: np.ndarray, rank: int) -> Fitted:
    """From the residuals of the outcome [rows] and the treatment [D, rows]."""
    assert rows.treatment is not None
    spread, size = rows.treatment.columns(rows.doses).std(1, keepdims=True), len(centred)
    centred = np.where(np.abs(centred) > _NONE_LEFT * spread, centred, 0)
    cells, products = cell_moments(rows, y, 0.0)[0], rows.products(centred)
    overall = products.sum(0)
    if (
        not spread.all()
        or np.linalg.eigvalsh(overall / spread / spread.T)[0] < _NONE_LEFT * cells.n
    ):
        raise swallowed(rows, "the features")
    common = np.linalg.solve(overall, [rows.total(t * y).sum() for t in centred])
    residuals = y - common @ centred
    right = np.column_stack([rows.total(t * residuals) for t in centred])
    errors = rows.total(residuals**2)
    degrees, weights = max(cells.n - rank - size, 0), 1 if rows.weights is None else rows.weights
    squares = rows.total(weights * np.square(centred * residuals).sum(0)).sum()
    variance = float(squares / np.trace(overall) * cells.n / degrees) if degrees else 0.0

    samples = {}
    for pair in rows.treatment.pairs:
        # The part of the indicators that bears on this contrast alone (Frisch–Waugh–Lovell).
        contrast = direction(pair, size)
        toward = np.linalg.solve(overall, contrast)
        toward /= toward @ contrast
        own, effect = toward @ centred, float(common @ contrast)
        weight, total = rows.total(own**2), right @ toward
        error = (errors - np.nan_to_num(ratio(total**2, weight))).clip(0)
        moments = Moments(cells.rows, cells.mass, weight, total, error, effect)
        noise = noise_of(rows, moments, residuals, own, degrees, np.full(len(weight), effect))
        noise = dataclasses.replace(noise, residual=variance, outcome=float(rows.outcome.var()))
        if rows.clusters is not None:
            noise = clustered(rows, moments, noise, residuals, own, rows.clusters)
        samples[pair] = Sample(moments, noise)
    arms = ArmSums(products, right, common, float(errors.sum())) if size > 1 else None
    return Fitted(samples, arms, (y, centred), rank)
