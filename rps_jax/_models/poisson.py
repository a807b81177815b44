"""The negative log-likelihood of counts of events at each pool's rate."""

import dataclasses

import numpy as np
from scipy import special

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._inference.evidence import Evidence
from rps_jax._inference.moments import Moments
from rps_jax._kernels.arrays import Array, namespace
from rps_jax._models.family import Asked, Belief, Family
from rps_jax._models.likelihood import Likelihood
from rps_jax._study.rows import Rows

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


class Poisson(Family):
    """Under Jeffreys' prior, a pool's rate has a gamma posterior."""

    names = ("poisson",)
    rules = (RateLoss,)
    support = (0.0, np.inf)

    @classmethod
    def fitted(cls, rows: Rows, evidence: Evidence, asked: Asked) -> Likelihood:
        y, exposure = rows.outcome, 1.0 if rows.exposure is None else rows.exposure
        rows.column.refuse(
            (y < 0) | (y % 1 > 0),
            "is not a count of events, as model='poisson' needs. For a rate, give the events as "
            "the outcome, and the time or population in exposure=.",
        )
        moments = evidence.first.moments
        _warn_of_overdispersion(rows, moments, exposure)
        constant = rows.total(special.gammaln(y + 1) - special.xlogy(y, exposure)).sum()
        totals = np.column_stack([moments.weight, moments.total + moments.origin * moments.weight])
        return Likelihood("poisson", RateLoss(), totals, float(constant))

    @classmethod
    def default_g(cls, likelihood: Likelihood, n: int) -> float:
        return float(likelihood.totals[:, 1].sum())

    def belief(self, totals: np.ndarray) -> Belief:
        shape, scale = self._shapes(totals)
        return Belief.scalar(shape * scale, shape * scale**2, totals[:, 0])

    def draw(self, totals: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return random.gamma(*self._shapes(totals))[:, None]

    @staticmethod
    def below(x: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return special.gammainc(mean**2 / variance, x * mean / variance)

    def unit_variances(self, moments: Moments, means: np.ndarray | None = None) -> np.ndarray:
        least = np.minimum(moments.mean, 1 / moments.weight)
        means = moments.estimates if means is None else means  # a count tells its own variance
        return self.likelihood.design_effect * np.maximum(means, least)

    def curvature(self, moments: Moments) -> float:
        return 1 / (2 * moments.mean)

    def noise(self, moments: Moments) -> float:
        return float(np.sqrt(moments.mean * moments.n / moments.weight.sum()))

    def _shapes(self, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exposure, events = totals.T / self.likelihood.design_effect
        return events + 0.5, np.nan_to_num(ratio(1, exposure))


def _warn_of_overdispersion(rows: Rows, moments: Moments, exposure: np.ndarray | float) -> None:
    y = rows.outcome
    expected = moments.estimates.take(rows.places) * exposure
    degrees = int((moments.rows - 1)[moments.estimates > 0].sum())
    pearson = rows.total(np.nan_to_num(ratio((y - expected) ** 2, expected))).sum()
    if pearson > _OVERDISPERSED * degrees > 0 and special.chdtrc(degrees, pearson) < _SIGNIFICANT:
        checks.warn(
            f"The counts are overdispersed: within cells they vary {pearson / degrees:.1f} times "
            "as much as model='poisson' allows, so it will find too many pools. Divide eta= by "
            "that (its default is the number of rows), or use model='mean'."
        )
