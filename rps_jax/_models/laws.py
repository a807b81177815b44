"""The posterior of a pool's coefficients, given a partition."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from rps_jax._base.arrays import ratio
from rps_jax._design.moments import Moments
from rps_jax._kernels.scoring import pool_coefficients
from rps_jax._models.arms import ArmsLoss
from rps_jax._models.bernoulli import LogLoss
from rps_jax._models.gaussian import SquaredError
from rps_jax._models.likelihood import Likelihood
from rps_jax._models.linear import ALIASED, LeastSquares
from rps_jax._models.poisson import RateLoss


class Belief(NamedTuple):
    """The covariance is `dispersion · root rootᵀ`. All is 0 for what a pool cannot estimate."""

    mean: np.ndarray  # [pools, P] measured from the model's centre
    root: np.ndarray  # [pools, P, P] of the inverse of XᵀWX
    dispersion: np.ndarray  # [pools]


@dataclasses.dataclass(frozen=True)
class Normal:
    """Under the g-prior."""

    likelihood: Likelihood
    g: float
    support = (-np.inf, np.inf)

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

    def unit_variances(self, moments: Moments, means: np.ndarray) -> np.ndarray:
        """[K] of a cell's score for each unit of its weight, if the cells have these means."""
        precision = ratio(self.likelihood.weight, moments.weight)
        return (self.likelihood.variance or 0) / np.nan_to_num(precision, nan=1)

    @staticmethod
    def below(x: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The distribution function of the member of this family with these moments."""
        return special.ndtr((x - mean) / np.sqrt(variance))


@dataclasses.dataclass(frozen=True)
class Beta:
    """Under Jeffreys' prior."""

    design_effect: float
    support = (0.0, 1.0)

    def belief(self, totals: np.ndarray) -> Belief:
        ones, zeros = self._shapes(totals)
        mean = ones / (ones + zeros)
        return _scalar(mean, mean * (1 - mean) / (ones + zeros + 1), totals[:, 0])

    def draw(self, totals: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return random.beta(*self._shapes(totals))[:, None]

    def unit_variances(self, moments: Moments, means: np.ndarray) -> np.ndarray:
        doubt = 0.5 / (moments.n + 1)
        return self.design_effect * means.clip(doubt, 1) * (1 - means).clip(doubt, 1)

    @staticmethod
    def below(x: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        size = np.maximum(mean * (1 - mean) / variance - 1, 1)
        return special.betainc(mean * size, (1 - mean) * size, x)

    def _shapes(self, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight, ones = totals.T / self.design_effect
        return ones + 0.5, np.maximum(weight - ones, 0) + 0.5


@dataclasses.dataclass(frozen=True)
class Gamma:
    """Under Jeffreys' prior."""

    design_effect: float
    support = (0.0, np.inf)

    def belief(self, totals: np.ndarray) -> Belief:
        shape, scale = self._shapes(totals)
        return _scalar(shape * scale, shape * scale**2, totals[:, 0])

    def draw(self, totals: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return random.gamma(*self._shapes(totals))[:, None]

    def unit_variances(self, moments: Moments, means: np.ndarray) -> np.ndarray:
        return self.design_effect * np.maximum(means, np.minimum(moments.mean, 1 / moments.weight))

    @staticmethod
    def below(x: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return special.gammainc(mean**2 / variance, x * mean / variance)

    def _shapes(self, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exposure, events = totals.T / self.design_effect
        return events + 0.5, np.nan_to_num(ratio(1, exposure))


Law = Normal | Beta | Gamma


def law(likelihood: Likelihood, g: float) -> Law | None:
    """None for a user's own model."""
    match likelihood.rule:
        case SquaredError() | LeastSquares() | ArmsLoss():
            return Normal(likelihood, g)
        case LogLoss():
            return Beta(likelihood.design_effect)
        case RateLoss():
            return Gamma(likelihood.design_effect)
    return None


def _scalar(mean: np.ndarray, variance: np.ndarray, weight: np.ndarray) -> Belief:
    root = np.nan_to_num(ratio(1, np.sqrt(weight)))
    return Belief((mean * (weight > 0))[:, None], root[:, None, None], variance * weight)
