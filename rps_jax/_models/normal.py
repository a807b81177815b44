"""The models of least squares, under the g-prior."""

import numpy as np
from scipy import special

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._inference.evidence import Evidence
from rps_jax._inference.moments import Moments
from rps_jax._inference.sample import Sample
from rps_jax._kernels.scoring import pool_coefficients
from rps_jax._models import arms, gaussian, linear
from rps_jax._models.basis import Basis
from rps_jax._models.family import Asked, Belief, Family
from rps_jax._models.likelihood import Likelihood
from rps_jax._models.linear import ALIASED, LeastSquares
from rps_jax._study.design import Design
from rps_jax._study.rows import Rows

_UNEQUAL, _ROWS_AT_A_LEVEL, _ROWS_IN_A_CELL = 4, 200, 5


class Normal(Family):
    names = ("mean", "unequal_variance", "linear")
    rules = (gaussian.SquaredError, LeastSquares, arms.ArmsLoss)
    support = (-np.inf, np.inf)
    has_variance = True

    @classmethod
    def fitted(cls, rows: Rows, evidence: Evidence, asked: Asked) -> Likelihood:
        design, moments, dispersion = rows.design, evidence.first.moments, evidence.dispersion
        model, variance, eta = asked
        if variance is None and (eta is None or model == "unequal_variance"):
            dispersion.warn_if_rough()
        plain = variance or dispersion.variance
        used, factors = variance or plain * dispersion.clustering(design), None
        if model == "unequal_variance":
            factors, used = gaussian.precisions(moments, used, plain, known=variance is not None)
        elif variance is None and eta is None and evidence.refit is None:
            _warn_of_unequal_variances(design, evidence.first)
        if model in ("mean", "unequal_variance"):
            return means(evidence, used, factors, model)
        if evidence.arms:
            raise ValueError(
                "A pool has one effect for each of several arms, and no slopes. Leave out model=."
            )
        if model == "linear":
            return linear.linear(design, moments, used, Basis.linear(design), "linear")
        return linear.linear(design, moments, used, Basis.of(model, design), "basis")

    def belief(self, totals: np.ndarray) -> Belief:
        if self.likelihood.centres:  # read one contrast of the arms as if it were a mean
            [estimate] = pool_coefficients(totals.T, self.likelihood.rule)
            weight = np.where(totals[:, -1] > 0, totals[:, -1], totals[:, 0]) * ~np.isnan(estimate)
            totals = np.column_stack([weight, weight * np.nan_to_num(estimate)])
        system = totals[:, LeastSquares(self.likelihood.coefficients).layout]  # [pools, P, P + 1]
        size, diagonal = system.shape[1], system.diagonal(axis1=1, axis2=2).copy()
        for j in range(size):  # Cholesky, skipping aliased columns as the fit does
            pivot = system[:, j, j]
            pivot = np.where(pivot > ALIASED * diagonal[:, j], pivot, np.inf)
            system[:, j] /= np.sqrt(pivot)[:, None]
            system[:, j + 1 :] -= system[:, j, j + 1 : size, None] * system[:, j, None]
        aliased = system.diagonal(axis1=1, axis2=2) == 0
        factor = np.triu(system[..., :-1]) + aliased[..., None] * np.eye(size)
        root = (1 / factor if size == 1 else np.linalg.inv(factor)) * ~aliased[:, None]
        shrink = self.g / (1 + self.g)
        mean = shrink * np.einsum("pij,pj->pi", root, system[..., -1])
        return Belief(mean, root, np.full(len(totals), shrink * (self.likelihood.variance or 0)))

    def draw(self, totals: np.ndarray, random: np.random.Generator) -> np.ndarray:
        mean, root, dispersion = self.belief(totals)
        noise = random.normal(size=mean.shape) * np.sqrt(dispersion)[:, None]
        return mean + np.einsum("pij,pj->pi", root, noise)

    @staticmethod
    def below(x: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return special.ndtr((x - mean) / np.sqrt(variance))

    def unit_variances(self, moments: Moments, means: np.ndarray | None = None) -> np.ndarray:
        precision = ratio(self.likelihood.weight, moments.weight)
        return (self.likelihood.variance or 0) / np.nan_to_num(precision, nan=1)

    def curvature(self, moments: Moments) -> float:
        return 1.0

    def noise(self, moments: Moments) -> float:
        return float(np.sqrt(self.likelihood.variance or 0))


def means(
    evidence: Evidence, variance: float, factors: np.ndarray | None = None, name: str = "mean"
) -> Likelihood:
    """One for each pool, or one for each of its arms. `factors` [K] multiply the cells' weights."""
    moments = evidence.first.moments
    if evidence.arms:
        factors = np.ones(len(moments.rows)) if factors is None else factors
        return arms.arms(evidence.arms, moments, variance, factors, name)
    return gaussian.mean(
        moments if factors is None else moments.reweighted(factors), variance, name
    )


def _warn_of_unequal_variances(design: Design, sample: Sample) -> None:
    """Unless cells have too few rows for that model to tell their variances."""
    moments, own = sample.moments, sample.sandwich.own
    known = ~np.isnan(own)
    if moments.n < max(_ROWS_IN_A_CELL * len(known), 2 * _ROWS_AT_A_LEVEL):
        return
    rows, squares, weight = (each[known] for each in (moments.informing, own, moments.weight))
    for feature, levels in zip(design.features, design.cells[known].T):
        if (large := np.bincount(levels, rows) >= _ROWS_AT_A_LEVEL).sum() < 2:
            continue
        variances = np.bincount(levels, squares)[large] / np.bincount(levels, weight)[large]
        if variances.max() > _UNEQUAL * variances.min() > 0:
            checks.warn(
                f"The noise's variance is {variances.max() / variances.min():.0f} times as large "
                f"at some levels of {checks.show(feature.name)} as at others. Intervals and tests "
                "allow for that, but scores do not, so the set may cut noisy levels and pool "
                "quiet ones. Consider model='unequal_variance'."
            )
            return
