"""Kaplan and Meier's (1958) curves for any group of cells, from sums on a grid of times."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rps_jax._base.arrays import ratio
from rps_jax._study.rows import Rows

_MOST_TIMES = 1000  # more distinct ones are rounded up to so many quantiles


class Curves(NamedTuple):
    times: np.ndarray  # [T]
    events: sparse.csr_array  # [K · arms, T] their weight
    exits: sparse.csr_array  # the same, with the rows that were censored

    @classmethod
    def of(cls, rows: Rows, event: np.ndarray) -> "Curves":
        times, (cells, arms) = np.unique(rows.outcome), rows.arm_sizes.shape
        if len(times) > _MOST_TIMES:
            times = times[np.linspace(0, len(times) - 1, _MOST_TIMES).astype(int)]
        arm = rows.doses.astype(np.intp) if arms > 1 else 0
        at = rows.places * arms + arm, np.searchsorted(times, rows.outcome)
        events, exits = (
            sparse.csr_array((rows.weighted(each), at), (cells * arms, len(times)))
            for each in (event, np.ones(len(event)))
        )
        return cls(times, events, exits)

    def survival(self, inside: np.ndarray) -> np.ndarray:
        """[arms, T] among the cells that are `inside` [K]; NaN once an arm has no rows left."""
        arms = self.exits.shape[0] // len(inside)
        picked = np.kron(inside, np.eye(arms))
        at_risk = (picked @ self.exits)[:, ::-1].cumsum(1)[:, ::-1]
        return np.cumprod(1 - ratio(picked @ self.events, at_risk), axis=1).clip(0)
