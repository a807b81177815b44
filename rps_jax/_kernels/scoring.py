"""What the kernels know of a model and a prior, and how they choose among costs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._kernels.arrays import Array, Scalar, namespace

Choose = Callable[[Any], Array]  # [ways, ...] -> [...]: `minimum` or `soft_minimum`

BARRED = 1e150  # what a pool with too few rows costs: finite, since costs are multiplied by zeros
_ENOUGH = 1 - 1e-10


class Rule(Protocol):
    """A pool's loss and fit, from its summed statistics. Hashable: kernels compile for each.

    `totals` is [S, ...], and `totals[0]` is the pool's weight. Results for empty pools are ignored.
    It must work on NumPy's arrays as well as JAX's.
    """

    def __hash__(self) -> int: ...

    @property
    def monotone(self) -> bool:
        """Whether splitting a pool never raises the loss."""

    def loss(self, totals: Array) -> Array: ...

    def coefficients(self, totals: Array) -> Array:
        """[P, ...]"""


@dataclasses.dataclass(frozen=True)
class Sized:
    """A rule under `min_rows`. After its own statistics come each arm's rows, over the least."""

    rule: Rule
    statistics: int

    @property
    def monotone(self) -> bool:
        return self.rule.monotone

    def loss(self, totals: Array) -> Array:
        return self.rule.loss(totals[: self.statistics])

    def coefficients(self, totals: Array) -> Array:
        return self.rule.coefficients(totals[: self.statistics])

    def is_short(self, totals: Array) -> Array:
        return minimum(list(totals[self.statistics :])) < _ENOUGH


def unsized(rule: Rule) -> Rule:
    return rule.rule if isinstance(rule, Sized) else rule


class Price(NamedTuple):
    """A pool of h cells costs `per_loss · loss + per_pool − per_pair · h²`."""

    per_loss: Scalar
    per_pool: Scalar
    per_pair: Scalar


def pool_losses(totals: Array, rule: Rule) -> Array:
    """[S, ...] -> [...]. Totals are sums, never differences, so an empty pool weighs exactly 0."""
    with np.errstate(all="ignore"):
        return namespace(totals).where(totals[0] > 0, rule.loss(totals), 0)


def summed_loss(totals: Array, pools: Array, *, segments: int, rule: Rule) -> Array:
    """[K, S], [K] -> the loss of one partition, whose pools are numbered below `segments`."""
    sums = jax.ops.segment_sum(totals, pools, segments, mode="promise_in_bounds")
    return pool_losses(sums.T, rule).sum()


def pool_costs(totals: Array, cells: Any, price: Price, rule: Rule) -> Array:
    """[S, ...], [...] -> [...]. `cells` may be None if the price has no part for pairs."""
    costs = price.per_loss * pool_losses(totals, rule) + price.per_pool
    if isinstance(rule, Sized):
        costs += BARRED * rule.is_short(totals).astype(costs.dtype)
    return costs if cells is None else costs - price.per_pair * cells**2


def finite_or_nan(costs: Array) -> Array:
    """A minimum would hide an infinite cost, but passes a NaN on to where it is checked."""
    return namespace(costs).where(costs < np.inf, costs, np.nan)


def pool_coefficients(totals: np.ndarray, rule: Rule) -> np.ndarray:
    """[S, ...] -> [P, ...], NaN for an empty pool."""
    with np.errstate(all="ignore"):
        return np.where(totals[0] > 0, rule.coefficients(totals), np.nan)


def minimum(costs: Array | list[Array]) -> Array:
    """Over the first axis, by folding: compiled for a CPU, that is twice as fast as a reduction."""
    if isinstance(costs, list):
        return functools.reduce(namespace(costs[0]).minimum, costs)
    if isinstance(costs, np.ndarray):
        return costs.min(0)
    if len(costs) == 1:
        return costs[0]
    part = -(-len(costs) // 8)
    firsts = (min(first, len(costs) - part) for first in range(0, len(costs), part))
    return minimum(minimum([lax.slice_in_dim(costs, first, first + part) for first in firsts]))


def soft_minimum(costs: Array | list[Array]) -> Array:
    if not isinstance(costs, np.ndarray):
        return -jax.nn.logsumexp(-jnp.asarray(costs), axis=0)
    least = costs.min(0)  # exp is slow where it underflows, and terms that small change nothing
    return least - np.log(np.exp(np.maximum(least - costs, -700)).sum(0))
