"""Squared error around each pool's mean."""

import dataclasses

import jax
import numpy as np

from rps_jax._design.moments import Moments
from rps_jax._models.likelihood import Likelihood


@dataclasses.dataclass(frozen=True)
class SquaredError:
    """Totals are the weight and the centred sum. The sum of squares is the same for every Σ."""

    monotone = True

    def loss(self, totals: jax.Array) -> jax.Array:
        return -(totals[1] ** 2) / totals[0]

    def coefficients(self, totals: jax.Array) -> jax.Array:
        return totals[1:] / totals[0]


def mean(moments: Moments, variance: float, name: str = "mean") -> Likelihood:
    totals = np.column_stack([moments.weight, moments.centred])
    return Likelihood(name, SquaredError(), totals, moments.squares, moments.mean, variance)


def unequal_variance(moments: Moments, variance: float, plain: float, *, known: bool) -> Likelihood:
    """Weights each cell by its precision, shrunk towards the common one, which is `plain`."""
    weighted = moments.reweighted((moments.rows + 3) / (moments.error + 4 * plain))
    if not known:
        before, after = moments.error.sum(), weighted.error.sum()
        variance *= after / before if before else weighted.squares / moments.squares
    return mean(weighted, variance, "unequal_variance")
