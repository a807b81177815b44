"""The negative log-likelihood of counts of events at each pool's rate."""

import dataclasses

import numpy as np
from scipy import special

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._design.moments import Moments
from rps_jax._design.rows import Rows
from rps_jax._kernels.arrays import Array, namespace
from rps_jax._models.likelihood import Likelihood

_OVERDISPERSED, _SIGNIFICANT = 1.2, 0.001


@dataclasses.dataclass(frozen=True)
class RateLoss:
    """Totals are the exposure and the events."""

    monotone = True

    def loss(self, totals: Array) -> Array:
        xp, (exposure, events) = namespace(totals), totals
        return xp.where(events > 0, events * (1 - xp.log(events / exposure)), 0)

    def coefficients(self, totals: Array) -> Array:
        return totals[1:] / totals[0]


def poisson(rows: Rows, moments: Moments) -> Likelihood:
    y, exposure = rows.outcome, 1.0 if rows.exposure is None else rows.exposure
    rows.column.refuse(
        (y < 0) | (y % 1 > 0),
        "is not a count of events, as model='poisson' needs. For a rate, give the events as the "
        "outcome, and the time or population in exposure=.",
    )
    expected = moments.estimates.take(rows.places) * exposure
    degrees = int((moments.rows - 1)[moments.estimates > 0].sum())
    pearson = rows.total(np.nan_to_num(ratio((y - expected) ** 2, expected))).sum()
    if pearson > _OVERDISPERSED * degrees > 0 and special.chdtrc(degrees, pearson) < _SIGNIFICANT:
        checks.warn(
            f"The counts are overdispersed: within cells they vary {pearson / degrees:.1f} times "
            "as much as model='poisson' allows, so it will find too many pools. Divide eta= by "
            "that (its default is the number of rows), or use model='mean'."
        )
    constant = rows.total(special.gammaln(y + 1) - special.xlogy(y, exposure)).sum()
    totals = np.column_stack([moments.weight, moments.total + moments.origin * moments.weight])
    return Likelihood("poisson", RateLoss(), totals, float(constant))
