"""What each occupied cell says of its own mean, rate or effect."""

import dataclasses
import functools
from typing import Self

import numpy as np

from rps_jax._base.arrays import ratio, segment_sums


@dataclasses.dataclass(frozen=True)
class Moments:
    """A cell's own estimate is `origin + total / weight`."""

    rows: np.ndarray  # [K]
    mass: np.ndarray  # [K] the rows' weights, which sum to their number
    weight: np.ndarray  # [K] the mass; the exposure; or for an effect Σ w t̃², which may be 0
    total: np.ndarray  # [K]
    error: np.ndarray  # [K] the weighted squared residuals of the saturated regression
    origin: float
    tallies: np.ndarray | None = None  # [K, Y] any more sums that a `Measure` needs of a pool
    is_joint: bool = False  # whether it is one of several arms that are fitted across the cells

    @functools.cached_property
    def n(self) -> int:
        return int(self.rows.sum())

    @property
    def informing(self) -> np.ndarray:
        """[K] the rows that bear on the estimate: none, if a cell's treatment never varies."""
        return self.rows if self.is_joint else self.rows * (self.weight > 0)

    def summed(self, place: np.ndarray) -> "Moments":
        """With each cell added to the one at its `place`. `error` is left as it was within them."""
        rows, mass, weight, total, error = (
            np.bincount(place, a)
            for a in (self.informing, self.mass, self.weight, self.total, self.error)
        )
        rows, tallies = rows.astype(np.int64), self.tallied(place, len(rows))
        return Moments(rows, mass, weight, total, error, self.origin, tallies, self.is_joint)

    def tallied(self, group: np.ndarray, count: int) -> np.ndarray | None:
        """[count, Y] for each `group` [K] of cells. Group −1 is none."""
        if self.tallies is None:
            return None
        return segment_sums(group[None] + 1, self.tallies, count + 1)[1:]

    def negated(self) -> "Moments":
        return dataclasses.replace(self, total=-self.total, origin=-self.origin)

    @property
    def mean(self) -> float:
        return self.origin + float(self.total.sum() / self.weight.sum())

    @property
    def estimates(self) -> np.ndarray:
        """[K] NaN in a cell whose treatment never varies."""
        return self.origin + ratio(self.total, self.weight)

    @property
    def centred(self) -> np.ndarray:
        """[K] the totals, measured from the mean."""
        return self.total - self.weight * (self.total.sum() / self.weight.sum())

    @functools.cached_property
    def squares(self) -> float:
        """The weighted squared error if all cells share one estimate."""
        return float(self.error.sum() + ratio(self.centred**2, self.weight, 0).sum())

    def reweighted(self, factors: np.ndarray) -> Self:
        """With each cell's weights multiplied by its factor."""
        scaled = {
            name: getattr(self, name) * factors for name in ("mass", "weight", "total", "error")
        }
        return dataclasses.replace(self, **scaled)
