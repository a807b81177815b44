"""The outcome's weight, mean and spread in each occupied cell."""

import dataclasses
from typing import Self

import numpy as np

from rps_jax._base import checks
from rps_jax._design.rows import Rows

_FEW_DEGREES = 30


@dataclasses.dataclass(frozen=True)
class Moments:
    rows: np.ndarray  # [K]
    weight: np.ndarray  # [K] summing to the number of rows
    total: np.ndarray  # [K] of weight · (outcome − origin)
    error: np.ndarray  # [K] weighted squared error around the cell's mean
    origin: float

    @classmethod
    def of(cls, rows: Rows) -> Self:
        low, high = float(rows.outcome.min()), float(rows.outcome.max())
        if not 1e-140 < high - low < 1e140:
            raise ValueError(
                f"The outcome {checks.show(rows.column.name)} spans {high - low:.3g}, whose "
                "square cannot be computed. Rescale it."
            )
        # Far from zero, subtracting the lowest value is exact and saves the digits that matter.
        origin = low if min(abs(low), abs(high)) > high - low else 0.0
        y = rows.outcome - origin if origin else rows.outcome
        counts = np.bincount(rows.places)
        weight = counts.astype(float) if rows.weights is None else rows.total(np.ones(len(y)))
        total = rows.total(y)
        residuals = (total / weight).take(rows.places)
        residuals -= y
        error = rows.total(np.square(residuals, out=residuals))
        dust = (2.0**-50 * total) ** 2 / weight  # all that a constant cell leaves
        return cls(counts, weight, total, np.where(error > dust, error, 0), origin)

    @property
    def n(self) -> int:
        return int(self.rows.sum())

    @property
    def mean(self) -> float:
        return self.origin + float(self.total.sum() / self.weight.sum())

    @property
    def centred(self) -> np.ndarray:
        """[K] sums of weight · (outcome − mean)."""
        return self.total - self.weight * (self.total.sum() / self.weight.sum())

    @property
    def squares(self) -> float:
        """The weighted squared error around the grand mean."""
        return float(self.error.sum() + (self.centred**2 / self.weight).sum())

    def reweighted(self, factors: np.ndarray) -> Self:
        """With each cell's weights multiplied by its factor, then scaled to mean 1 again."""
        factors = factors * (self.n / (factors @ self.weight))
        weight, total, error = self.weight * factors, self.total * factors, self.error * factors
        return dataclasses.replace(self, weight=weight, total=total, error=error)

    def variance(self, *, warn: bool) -> float:
        """The noise's variance, from the spread within cells."""
        degrees, error = self.n - len(self.rows), float(self.error.sum())
        if degrees and error:
            if warn and degrees < _FEW_DEGREES:
                checks.warn(
                    f"The noise's variance is estimated with only {degrees} degrees of freedom, "
                    "so the defaults that rest on it are rough. Give variance= if you know it."
                )
            return error / degrees
        if warn:
            reason = "no cell's rows differ" if degrees else "no cell has two rows"
            checks.warn(
                f"The noise's variance cannot be estimated, because {reason}. The outcome's "
                "variance is used instead, which favours pooling. Give variance= if you know it."
            )
        return self.squares / (self.n - 1)
