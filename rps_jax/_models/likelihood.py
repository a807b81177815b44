"""A model, applied to one table."""

import dataclasses

import numpy as np

from rps_jax._base.arrays import ratio
from rps_jax._kernels.scoring import Rule
from rps_jax._models.basis import Basis


@dataclasses.dataclass(frozen=True)
class Likelihood:
    name: str
    rule: Rule
    totals: np.ndarray  # [K, S] for each occupied cell
    constant: float = 0.0  # the part of the loss that is the same for every partition
    centre: float = 0.0  # estimates are relative to this
    variance: float | None = None  # of the noise, for Gaussian models
    basis: Basis | None = None  # for pools with slopes
    design_effect: float = 1.0  # of weights and clusters, for models without a variance
    centres: tuple[float, ...] = ()  # the common effects of several arms
    within: float | None = None  # the part of `constant` within cells, for least squares
    rounding: float = 1.0  # how many times more a pool's loss may be rounded than a mean's

    @property
    def weight(self) -> np.ndarray:
        """[K] behind each cell's estimate."""
        return self.totals[:, -1 if self.centres else 0]

    @property
    def parameters(self) -> int:
        """That a pool fits."""
        return len(self.centres) or self.coefficients

    def centred(self, block: np.ndarray) -> tuple[np.ndarray, float]:
        """`totals` and `constant` with the outcome measured from the mean of each cell's `block`.

        The scores are the same, but a large offset between blocks no longer rounds them.
        """
        if self.within is None or not block.any():
            return self.totals, self.constant
        size, weight, totals = self.coefficients, self.totals[:, 0], self.totals.copy()
        means = ratio(np.bincount(block, totals[:, size]), np.bincount(block, weight))
        on_outcome = np.triu_indices(size, m=size + 1)[1] == size
        totals[:, on_outcome] -= np.nan_to_num(means)[block, None] * totals[:, :size]
        return totals, self.within + float(np.nansum(ratio(totals[:, size] ** 2, weight)))

    @property
    def coefficients(self) -> int:
        return 1 if self.basis is None else 1 + len(self.basis.names)

    def predict(self, coefficients: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """[..., Q, P], [Q, M] -> [..., Q]. A slope that a pool cannot estimate counts as 0."""
        values = self.centre + coefficients[..., 0]
        if self.basis is None:
            return values
        return values + (np.nan_to_num(coefficients[..., 1:]) * self.basis.at(cells)).sum(-1)
