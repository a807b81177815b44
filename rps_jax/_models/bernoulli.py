"""The negative log-likelihood of a 0/1 outcome at each pool's rate."""

import dataclasses

import numpy as np
from scipy import special

from rps_jax._inference.evidence import Evidence
from rps_jax._inference.moments import Moments
from rps_jax._kernels.arrays import Array, namespace
from rps_jax._models.family import Asked, Belief, Family
from rps_jax._models.likelihood import Likelihood
from rps_jax._study.rows import Rows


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


class Bernoulli(Family):
    """Under Jeffreys' prior, a pool's rate has a beta posterior."""

    names = ("bernoulli",)
    rules = (LogLoss,)
    support = (0.0, 1.0)

    @classmethod
    def fitted(cls, rows: Rows, evidence: Evidence, asked: Asked) -> Likelihood:
        rows.column.refuse(
            (rows.outcome != 0) & (rows.outcome != 1),
            "is not 0/1 or boolean, as model='bernoulli' needs. Recode the outcome, change model=, "
            "or if it counts successes, name the column of trials=.",
        )
        moments = evidence.first.moments
        return Likelihood("bernoulli", LogLoss(), np.column_stack([moments.weight, moments.total]))

    def belief(self, totals: np.ndarray) -> Belief:
        ones, zeros = self._shapes(totals)
        mean = ones / (ones + zeros)
        return Belief.scalar(mean, mean * (1 - mean) / (ones + zeros + 1), totals[:, 0])

    def draw(self, totals: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return random.beta(*self._shapes(totals))[:, None]

    @staticmethod
    def below(x: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        size = np.maximum(mean * (1 - mean) / variance - 1, 1)
        return special.betainc(mean * size, (1 - mean) * size, x)

    def unit_variances(self, moments: Moments, means: np.ndarray | None = None) -> np.ndarray:
        means = np.full(len(moments.rows), moments.mean) if means is None else means
        least = 0.5 / (moments.n + 1)
        return self.likelihood.design_effect * means.clip(least, 1) * (1 - means).clip(least, 1)

    def curvature(self, moments: Moments) -> float:
        return 1 / (2 * moments.mean * (1 - moments.mean))

    def noise(self, moments: Moments) -> float:
        return float(np.sqrt(moments.error.sum() / max(moments.n - len(moments.rows), 1)))

    def _shapes(self, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight, ones = totals.T / self.likelihood.design_effect
        return ones + 0.5, np.maximum(weight - ones, 0) + 0.5
