"""The negative log-likelihood of a 0/1 outcome at each pool's rate."""

import dataclasses

import numpy as np

from rps_jax._design.moments import Moments
from rps_jax._design.rows import Rows
from rps_jax._kernels.arrays import Array, namespace
from rps_jax._models.likelihood import Likelihood


@dataclasses.dataclass(frozen=True)
class LogLoss:
    """Totals are the weight and the weight of the ones."""

    monotone = True

    def loss(self, totals: Array) -> Array:
        xp, (weight, ones) = namespace(totals), totals

        def log_likelihood(count: Array) -> Array:
            return xp.where(count > 0, count * xp.log(count / weight), 0)

        return -log_likelihood(ones) - log_likelihood(weight - ones)

    def coefficients(self, totals: Array) -> Array:
        return totals[1:] / totals[0]


def bernoulli(rows: Rows, moments: Moments) -> Likelihood:
    rows.column.refuse(
        (rows.outcome != 0) & (rows.outcome != 1),
        "is not 0/1 or boolean, as model='bernoulli' needs. Recode the outcome, change model=, or "
        "if it counts successes, name the column of trials=.",
    )
    return Likelihood("bernoulli", LogLoss(), np.column_stack([moments.weight, moments.total]))
