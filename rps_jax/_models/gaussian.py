"""Squared error around each pool's mean."""

import dataclasses

import numpy as np

from rps_jax._inference.moments import Moments
from rps_jax._kernels.arrays import Array
from rps_jax._models.likelihood import Likelihood


@dataclasses.dataclass(frozen=True)
class SquaredError:
    """Totals are the weight and the centred sum. The sum of squares is the same for every Σ."""

    monotone = True

    def loss(self, totals: Array) -> Array:
        return -(totals[1] ** 2) / totals[0]

    def coefficients(self, totals: Array) -> Array:
        return totals[1:] / totals[0]


def mean(moments: Moments, variance: float, name: str = "mean") -> Likelihood:
    totals = np.column_stack([moments.weight, moments.centred])
    return Likelihood(
        name,
        SquaredError(),
        totals,
        moments.squares,
        moments.mean,
        variance,
        within=float(moments.error.sum()),
    )


def precisions(
    moments: Moments, variance: float, plain: float, *, known: bool
) -> tuple[np.ndarray, float]:
    """[K] each cell's, shrunk towards that of `plain`; and the variance of rows so weighted."""
    factors = (moments.rows + 3) / (moments.error + 4 * plain)
    factors *= moments.n / (factors @ moments.mass)
    if not known:
        weighted = moments.reweighted(factors)
        before, after = moments.error.sum(), weighted.error.sum()
        variance *= after / before if before else weighted.squares / moments.squares
    return factors, variance
