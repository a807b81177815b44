"""Priors, each split into a part that adds over pools and a part that depends on their total."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from rps_jax._base import checks
from rps_jax._runtime.process import own_settings

NAMES = ("pools", "covariance")
_MOST_TABULATED = 2**20


@dataclasses.dataclass(frozen=True)
class Prior:
    """Adds `constant + Σ over pools (per_pool − per_pair · h²) + surcharge(H)` to the score."""

    name: str
    penalty: float
    per_pool: float = 0.0
    per_pair: float = 0.0
    constant: float = 0.0
    max_pools: int | None = None  # None unless it can bind
    extra: np.ndarray | None = None  # [1 + the most pools] never decreasing
    max_features: int | None = None  # that a profile may cut
    min_rows: int | None = None  # of each arm, in a pool

    @property
    def is_additive(self) -> bool:
        return self.max_pools is None and self.extra is None

    def surcharge(self, pools: np.ndarray) -> np.ndarray:
        extra = 0.0 if self.extra is None else self.extra.take(pools, mode="clip")
        return np.where(
            pools <= (math.inf if self.max_pools is None else self.max_pools), extra, np.inf
        )

    def at(self, penalty: float) -> Self:
        """The same prior with another penalty."""
        if self.name == "pools":
            return dataclasses.replace(self, penalty=penalty, per_pool=penalty)
        if not self.penalty:
            raise ValueError("With penalty=0, this set has lost its prior=. Fit with a penalty.")
        factor = penalty / self.penalty
        return dataclasses.replace(
            self,
            penalty=penalty,
            per_pool=factor * self.per_pool,
            per_pair=factor * self.per_pair,
            constant=factor * self.constant,
            extra=None if self.extra is None else factor * self.extra,
        )

    @classmethod
    def choose(
        cls, prior: Any, penalty: float, max_pools: int | None, cells: float, most: int
    ) -> Self:
        """`cells` is the number in profiles with data, and `most` that of a partition's pools."""
        cap = None if max_pools is None or max_pools >= most else max_pools
        if prior == "pools":
            return cls(prior, penalty, per_pool=penalty, max_pools=cap)
        if prior == "covariance":
            return cls(prior, penalty, per_pair=penalty, constant=penalty * cells**2, max_pools=cap)
        values = penalty * _tabulate(prior, cap or most)
        # The steepest line that fits under f goes into the pools' costs, where bounds can use it.
        slope = float(np.diff(values).min()) if len(values) > 1 else 0.0
        rest = np.maximum.accumulate(values - slope * np.arange(1, len(values) + 1))
        flat = rest[-1] - rest[0] <= 2.0**-48 * np.abs(values).max()
        return cls(
            "function",
            penalty,
            per_pool=slope,
            constant=float(rest[0]),
            max_pools=len(values) if len(values) < most else None,
            extra=None if flat else np.insert(rest - rest[0], 0, 0),
        )


def check_prior(prior: Any) -> None:
    if isinstance(prior, str) and prior not in NAMES:
        raise ValueError(
            f"prior= is {prior!r}, which is not one of {checks.listing(NAMES)}."
            f"{checks.suggestion(prior, NAMES)}"
        )
    if not (isinstance(prior, str) or callable(prior)):
        raise TypeError(
            f"prior= must be 'pools', 'covariance' or a function of the number of pools, "
            f"not {prior!r}."
        )


def _tabulate(function: Callable[[int], float], most: int) -> np.ndarray:
    """f(1), f(2), … for as long as it is finite."""
    if most > _MOST_TABULATED:
        raise ValueError(
            f"A function in prior= is checked at every possible number of pools, here {most:,}. "
            f"Set max_pools= to at most {_MOST_TABULATED:,}."
        )
    values = np.full(most, np.inf)
    with own_settings(), np.errstate(over="ignore"), contextlib.suppress(OverflowError):
        for index in range(most):
            values[index] = function(index + 1)
    if np.isnan(values).any() or not math.isfinite(values[0]):
        pools = int(np.isfinite(values).argmin()) + 1
        raise ValueError(f"prior= must give a number, but f({pools}) is {values[pools - 1]}.")
    if (falls := values[1:] < values[:-1]).any():
        index = int(falls.argmax())
        raise ValueError(
            f"prior= must be increasing, but it decreases from f({index + 1}) = "
            f"{values[index]:g} to f({index + 2}) = {values[index + 1]:g}."
        )
    return values[values < 1e300]
