"""The seam: what any kind of study says of each row.

A row with weight `w`, regressors `x` and residual `e` has the weight `a = w x xᵀ`, and the total
`b = a θ + w x e`, where θ is the value fitted for its cell. Any group of rows estimates `Σb / Σa`.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from rps_jax._base.arrays import ratio
from rps_jax._nuisance.regression import Regression
from rps_jax._study.rows import Rows
from rps_jax._study.treatment import Pair
from rps_jax._study.variables import Variable

SINGULAR = 1e-9  # a direction with less than this share of the information has none
_LEAST_CHANCE = 1e-3


class Terms(NamedTuple):
    """Each [rows], before the rows' weights, for one number to estimate. None stands for ones."""

    weight: np.ndarray | None  # a
    score: np.ndarray  # b − a θ
    loading: np.ndarray | None  # how much of the residual the score carries
    residual: np.ndarray

    @classmethod
    def of(cls, regressor: np.ndarray | None, residual: np.ndarray) -> "Terms":
        if regressor is None:
            return cls(None, residual, None, residual)
        return cls(regressor**2, regressor * residual, regressor, residual)


@dataclasses.dataclass(frozen=True)
class Scores:
    rows: Rows
    regressors: np.ndarray | None  # [D, rows]; None for a mean
    residuals: np.ndarray  # [rows]
    origin: np.ndarray  # [D] estimates are measured from here, to save the digits that matter
    fitted: np.ndarray  # [K, D] from the origin
    rank: int  # of all that was fitted
    saturated: bool = False  # whether `fitted` is each cell's own estimate
    rounding: float = 0.0  # residuals this small are only rounding
    chances: np.ndarray | None = None  # [arms, rows]; None to go by each cell's own mix of arms
    regression: Regression | None = None  # if its coefficients move the cells' estimates
    carried: tuple[np.ndarray, Variable] | None = None  # noisier residuals, and groups sharing them
    variances: np.ndarray | None = None  # [rows] by whose roots the residuals were divided

    @property
    def noise(self) -> float | None:
        """The variance of a typical residual, where a few with tiny `variances` would swamp it."""
        if self.variances is None:
            return None
        rows, squares = self.rows, self.variances * self.residuals**2
        return rows.mean(squares * (1 if rows.weights is None else rows.weights)) / rows.mean(
            self.variances
        )

    @property
    def is_joint(self) -> bool:
        """Whether several arms are fitted across the cells, so that every row informs them all."""
        return self.chances is not None and len(self.origin) > 1

    @functools.cached_property
    def gram(self) -> np.ndarray:
        """[K, D, D] Σ a"""
        if self.regressors is None:
            return self.rows.masses[:, None, None]
        return self.rows.products(self.regressors)

    def comparing(self, pair: Pair) -> tuple[np.ndarray | None, np.ndarray]:
        """The regressor [rows] and its weight [K] for one arm against another.

        It is the part of the arms' indicators that the effects of the others cannot move.
        """
        rows, x = self.rows, self.regressors
        if x is None or len(x) == 1:
            return None if x is None else x[0], self.gram[:, 0, 0]
        if self.chances is not None:
            regressor = self.regressor(pair)
            return regressor, rows.total(regressor**2)
        contrast = direction(pair, len(x))
        toward = self._inverse @ contrast  # Frisch, Waugh and Lovell, within each cell
        is_known = np.abs(np.einsum("kab,kb->ka", self.gram, toward) - contrast).max(1) < 1e-6
        weight = np.nan_to_num(ratio(is_known, toward @ contrast))
        return combined(rows, toward * weight[:, None], x), weight

    def regressor(self, pair: Pair) -> np.ndarray:
        """[rows] Only the two arms' rows count (Goldsmith-Pinkham, Hull and Kolesár 2024)."""
        assert self.regressors is not None
        if len(x := self.regressors) == 1 or self.chances is None:
            return np.asarray(x[0])
        arm, other = (x[place - 1] if place else -x.sum(0) for place in pair)
        of_arm, of_other = self.chances[list(pair)].clip(_LEAST_CHANCE)
        counts = np.isin(self.rows.doses, pair) | (self.chances[list(pair)] < 0).any(0)
        return np.asarray((arm * of_other - other * of_arm) / (of_arm + of_other) * counts)

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        return inverse(self.gram)


def direction(pair: Pair, effects: int) -> np.ndarray:
    """[D] the contrast of effects that compares two arms."""
    arms = np.arange(1, effects + 1)
    return 1.0 * (arms == pair[0]) - (arms == pair[1])


def inverse(gram: np.ndarray) -> np.ndarray:
    """[K, D, D] with 0 for what a cell cannot estimate."""
    if gram.shape[1] == 1:
        return np.nan_to_num(ratio(1, gram))
    return np.linalg.pinv(gram, SINGULAR, hermitian=True)


def combined(rows: Rows, coefficients: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """[K, D], [D, rows] -> [rows] by the coefficients of each row's cell."""
    return np.sum([each.take(rows.places) * t for each, t in zip(coefficients.T, columns)], axis=0)


def with_baseline(chances: np.ndarray) -> np.ndarray:
    """[D, rows] -> [arms, rows]"""
    return np.vstack([1 - chances.sum(0), chances])
