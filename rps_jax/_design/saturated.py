"""The saturated regression, which gives every cell its own mean, rate or effect."""

import dataclasses

import numpy as np
from scipy import sparse

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._design.adjustment import Adjustment, adjust
from rps_jax._design.columns import Columns, cross, gram
from rps_jax._design.moments import Moments
from rps_jax._design.noise import FEW_ROWS, Noise
from rps_jax._design.rows import Rows

_MOST_IDLE = 0.2  # share of rows in cells whose treatment never varies


@dataclasses.dataclass(frozen=True)
class _Within:
    """Fits an outcome within cells."""

    rows: Rows
    mass: np.ndarray  # [K]
    weight: np.ndarray  # [K]
    centred: np.ndarray | None  # [rows] the treatment

    def __call__(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells' totals [K], and the residuals [rows]."""
        rows = self.rows
        total = rows.total(y)
        if rows.exposure is not None:
            return total, y - rows.exposure * (total / self.weight).take(rows.places)
        residuals = (-total / self.mass).take(rows.places)
        residuals += y
        if self.centred is not None:
            total = rows.total(residuals * self.centred)
            residuals -= self.centred * np.nan_to_num(ratio(total, self.weight)).take(rows.places)
        return total, residuals


def regress(rows: Rows) -> tuple[Moments, Noise]:
    low, high = float(rows.outcome.min()), float(rows.outcome.max())
    if rows.exposure is None and not 1e-140 < high - low < 1e140:
        raise ValueError(
            f"The outcome {checks.show(rows.column.name)} spans {high - low:.3g}, whose "
            "square cannot be computed. Rescale it."
        )
    # Far from zero, subtracting the lowest value is exact and saves the digits that matter.
    origin = low if min(abs(low), abs(high)) > high - low and rows.exposure is None else 0.0
    y = rows.outcome - origin if origin else rows.outcome
    counts = np.bincount(rows.places, rows.counts).astype(np.int64)
    mass = counts.astype(float) if rows.weights is None else rows.total(np.ones(len(y)))
    centred = None if rows.treatment is None else _centre(rows, rows.treatment, mass)
    information = rows.exposure if centred is None else centred**2
    weight = mass if information is None else rows.total(information)
    within = _Within(rows, mass, weight, centred)
    total, residuals = within(y)
    rank, adjustment, columns = len(mass), None, None
    if centred is not None:
        _check_variation(counts, weight)
        rank, origin = rank + int(np.count_nonzero(weight)), 0.0
    if rows.covariates:
        shift, adjustment, columns = adjust(rows, centred, residuals)
        rank, (total, residuals) = adjustment.rank, within(y - shift)

    error = rows.total(residuals**2)
    dust = mass * (2.0 ** (-50 if adjustment is None else -36) * max(y.max(), -y.min())) ** 2
    moments = Moments(counts, mass, weight, total, np.where(error > dust, error, 0), origin)
    degrees = max(moments.n - int(rank), 0)
    noise = _independent(within, moments, residuals, information, degrees)
    if rows.clusters is not None:
        return moments, _clustered(within, noise, residuals, information, adjustment, columns)
    if columns is not None:
        squares = rows.weighted(residuals**2) * (1 if rows.weights is None else rows.weights)
        squares *= ~np.isnan(noise.own).take(rows.places) * moments.n / (degrees or 1)
        noise = dataclasses.replace(noise, adjustment=adjustment, meat=gram(columns, squares))
    return moments, noise


def _centre(rows: Rows, treatment: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """[rows] exactly 0 throughout a cell in which the treatment never varies."""
    highest = np.full(len(mass), -np.inf)
    np.maximum.at(highest, rows.places, treatment)
    below = treatment - highest.take(rows.places)
    return below - (rows.total(below) / mass).take(rows.places)


def _check_variation(counts: np.ndarray, weight: np.ndarray) -> None:
    idle = counts[weight == 0].sum() / counts.sum()
    if idle == 1:
        raise ValueError(
            "The treatment in effect_of= never varies within a cell, so no effect can be told from "
            "the cells' baselines. Leave out any feature that decides it, or group levels with "
            "bins=."
        )
    if idle > _MOST_IDLE:
        checks.warn(
            f"{idle:.0%} of the rows lie in cells where the treatment in effect_of= never varies, "
            "so they say nothing of its effect. Use fewer features, or group levels with bins=."
        )


def _independent(
    within: _Within,
    moments: Moments,
    residuals: np.ndarray,
    information: np.ndarray | None,
    degrees: int,
) -> Noise:
    """Robust variances are HC1's."""
    rows, own, inflation = within.rows, moments.error, 1.0
    if rows.weights is not None:
        own = rows.total(rows.weights * residuals**2)
        spread, error = (
            (own, moments.error) if moments.error.any() else (rows.total(rows.weights), within.mass)
        )
        inflation = float(spread.sum() / error.sum())
    size = moments.rows.astype(float)
    if rows.weights is not None or information is not None:
        weights = 1.0 if rows.weights is None else rows.weights
        size = ratio(
            moments.weight**2,
            rows.total(weights * np.square(1 if information is None else information)),
        )
        if within.centred is not None:
            own = rows.total(weights * (within.centred * residuals) ** 2)
    enough = (size > FEW_ROWS - 1e-9) & (moments.error > 0) & (degrees > 0)
    return Noise(degrees, inflation, np.where(enough, own * moments.n / (degrees or 1), np.nan))


def _clustered(
    within: _Within,
    noise: Noise,
    residuals: np.ndarray,
    information: np.ndarray | None,
    adjustment: Adjustment | None,
    columns: list[Columns] | None,
) -> Noise:
    rows, weight = within.rows, within.weight
    assert rows.clusters is not None
    cluster, scores = rows.clusters.values, rows.weighted(residuals)
    count = int(cluster.max()) + 1
    if count < 2:
        raise ValueError(f"clusters= names {checks.show(rows.clusters.name)}, which has one value.")
    by_cluster, by_cell = Columns(count, cluster), Columns(len(weight), rows.places)
    weights = cross(by_cluster._replace(entries=rows.mass), by_cell._replace(entries=information))
    size = ratio(weight**2, np.bincount(weights.indices, weights.data**2, len(weight)))
    del weights
    by_cluster = by_cluster._replace(entries=scores)
    summed = cross(by_cluster, by_cell._replace(entries=within.centred))
    by_feature = np.array([_between(summed, level, weight) for level in rows.design.cells.T])
    if rows.exposure is not None:  # for each row, as the plain variance is
        by_feature *= weight.sum() / within.mass.sum()
    if columns is not None:
        known = int(within.centred is not None)  # the block of the cells' own estimates
        parts = [summed if at == known else cross(by_cluster, c) for at, c in enumerate(columns)]
        summed = sparse.hstack(parts, format="csr")
    summed.data *= np.sqrt(count / (count - 1) * (within.mass.sum() - 1) / (noise.degrees or 1))
    own = np.where(size > FEW_ROWS - 1e-9, noise.own, np.nan)
    name = str(rows.clusters.name)
    return Noise(noise.degrees, noise.inflation, own, name, summed, None, adjustment, by_feature)


def _between(scores: sparse.csr_array, level: np.ndarray, weight: np.ndarray) -> float:
    """The cluster-robust expectation of one feature's between-level mean square."""
    of_level = np.bincount(level, weight)
    clusters, levels = scores.shape[0], np.count_nonzero(of_level)
    if levels < 2 or clusters <= levels:
        return 0.0 if levels < 2 else np.nan
    by_level = scores @ sparse.csr_array((np.ones(len(level)), (np.arange(len(level)), level)))
    squares = np.nansum(ratio(by_level.power(2).sum(0), of_level))
    squares -= np.square(by_level.sum(1)).sum() / weight.sum()
    return float(max(squares, 0) / (levels - 1) * clusters / (clusters - levels))
