"""A model, applied to one table."""

import dataclasses

import numpy as np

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

    @property
    def coefficients(self) -> int:
        return 1 if self.basis is None else 1 + len(self.basis.names)

    def predict(self, coefficients: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """[..., Q, P], [Q, M] -> [..., Q]. A slope that a pool cannot estimate counts as 0."""
        values = self.centre + coefficients[..., 0]
        if self.basis is None:
            return values
        return values + (np.nan_to_num(coefficients[..., 1:]) * self.basis.at(cells)).sum(-1)
