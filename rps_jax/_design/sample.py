"""What some rows say of each cell, and summing their residuals into its noise."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._design.columns import Columns, cross
from rps_jax._design.moments import Moments
from rps_jax._design.noise import Noise
from rps_jax._design.rows import Rows
from rps_jax._design.study import Variable
from rps_jax._design.treatment import Pair


class Sample(NamedTuple):
    """Of the outcome, or of one arm's effect against another's."""

    moments: Moments
    noise: Noise

    @property
    def common(self) -> np.ndarray:
        """[K] the variance of each cell's score, if all rows have the same noise."""
        return self.moments.weight * self.noise.variance(self.moments, warn=False)


class ArmSums(NamedTuple):
    """The normal equations of several arms' effects, measured from their common values."""

    gram: np.ndarray  # [K, D, D]
    right: np.ndarray  # [K, D]
    common: np.ndarray  # [D]
    squares: float  # the loss of those common effects


class Fitted(NamedTuple):
    samples: dict[Pair, Sample]  # under `treatment.FIRST` if there is only one
    arms: ArmSums | None = None
    residuals: tuple[np.ndarray, np.ndarray] | None = None  # ỹ [rows] and t̃ [D, rows], if adjusted
    rank: int = 0  # of the regression that they come from
    unshrunk: "Fitted | None" = None  # where a known propensity makes these effects too small


def compared(samples: Mapping[Pair, Sample], pair: Pair) -> Sample:
    if pair in samples:
        return samples[pair]
    moments, noise = samples[pair[::-1]]
    return Sample(moments.negated(), noise.negated())


def direction(pair: Pair, effects: int) -> np.ndarray:
    """[D] the contrast of effects that compares two arms."""
    return np.subtract(*np.eye(effects + 1)[list(pair), 1:])


def noise_of(
    rows: Rows,
    moments: Moments,
    residuals: np.ndarray,
    centred: np.ndarray | None,
    degrees: int,
    reference: np.ndarray | None = None,
) -> Noise:
    """Without clusters. The residuals are from the cells' own estimates, or from a `reference`."""
    information = rows.exposure if centred is None else centred**2
    weights = 1.0 if rows.weights is None else rows.weights
    if rows.weights is None and information is None and reference is None:
        squares = np.array([moments.error, np.zeros(len(moments.rows)), moments.rows])
    else:
        scores = residuals if centred is None else centred * residuals
        each = np.ones(len(scores)) if information is None else information
        squares = np.array(
            [
                rows.total(weights * a * b)
                for a, b in ((scores, scores), (scores, each), (each, each))
            ]
        )
    inflation = 1.0
    if rows.weights is not None:
        errors = (
            residuals**2
            if reference is not None or moments.error.any()
            else np.ones(len(residuals))
        )
        inflation = (
            float(rows.total(weights * errors).sum() / (rows.total(errors).sum() or 1)) or 1.0
        )
    own, doubt = squares[0] * moments.n / (degrees or 1), squares[2]  # HC1
    if reference is None:
        size = np.nan_to_num(ratio(moments.weight**2, squares[2]))  # in rows of equal weight
        fewest = 2 + (centred is not None) / 2
        own = np.where((size > fewest - 1e-9) & (moments.error > 0) & (degrees > 0), own, np.nan)
        doubt, reference = moments.weight**2 / (size - 1).clip(1), np.nan_to_num(moments.estimates)
    return Noise(degrees, inflation, own, squares=squares, reference=reference, doubt=doubt)


def clustered(
    rows: Rows,
    moments: Moments,
    noise: Noise,
    residuals: np.ndarray,
    centred: np.ndarray | None,
    clusters: Variable,
) -> Noise:
    count, weight = int(clusters.values.max()) + 1, moments.weight
    if count < 2:
        raise ValueError(f"clusters= names {checks.show(clusters.name)}, which has one value.")
    by_cluster = Columns(count, clusters.values, rows.mass)
    by_cell = Columns(len(weight), rows.places)
    weights = cross(
        by_cluster, by_cell._replace(entries=rows.exposure if centred is None else centred**2)
    )
    weighted = by_cluster._replace(entries=rows.weighted(residuals))
    scores = cross(weighted, by_cell._replace(entries=centred))
    by_feature = np.array([_between(scores, level, weight) for level in rows.design.cells.T])
    if rows.exposure is not None:  # for each row, as the plain variance is
        by_feature *= weight.sum() / moments.mass.sum()
    degrees = noise.degrees + nested(rows, clusters)
    correction = float(
        np.sqrt(count / (count - 1) * (moments.n - 1) / min(degrees or 1, moments.n - 1))
    )
    exposure = weights if centred is None else cross(by_cluster, by_cell._replace(entries=centred))
    return dataclasses.replace(
        noise,
        clusters=str(clusters.name),
        scores=scores * correction,
        by_feature=by_feature,
        weights=weights,
        exposure=exposure * np.sqrt(_shock(rows, by_cluster, weighted)),
        correction=correction,
    )


def nested(rows: Rows, clusters: Variable) -> int:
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
    sizes = mass if rows.exposure is None else mass._replace(entries=rows.weighted(rows.exposure))

    def between_rows(sums: Columns) -> float:
        terms = np.ones(len(rows.places)) if sums.entries is None else sums.entries
        alone = terms if rows.counts is None else terms / rows.counts
        return float(np.square(sums.sums(None)).sum() - terms @ alone)

    pairs = between_rows(sizes)
    return max(between_rows(residuals) / pairs, 0) if pairs > 0.5 else 0.0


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
