"""What the kernels know of a model and a prior, and how they choose among costs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

Choose = Callable[[Any], jax.Array]  # [ways, ...] -> [...]: `minimum` or `soft_minimum`


class Rule(Protocol):
    """A pool's loss and fit, from its summed statistics. Hashable: kernels compile for each.

    `totals` is [S, ...], and `totals[0]` is the pool's weight. Results for empty pools are ignored.
    """

    def __hash__(self) -> int: ...

    @property
    def monotone(self) -> bool:
        """Whether splitting a pool never raises the loss."""

    def loss(self, totals: jax.Array) -> jax.Array: ...

    def coefficients(self, totals: jax.Array) -> jax.Array:
        """[P, ...]"""


class Price(NamedTuple):
    """A pool of h cells costs `per_loss · loss + per_pool − per_pair · h²`."""

    per_loss: Any  # floats on the host, and scalar arrays in a kernel
    per_pool: Any
    per_pair: Any


def pool_losses(totals: jax.Array, rule: Rule) -> jax.Array:
    """[S, ...] -> [...]. Totals are sums, never differences, so an empty pool weighs exactly 0."""
    return jnp.where(totals[0] > 0, rule.loss(totals), 0)


def pool_costs(totals: jax.Array, cells: Any, price: Price, rule: Rule) -> jax.Array:
    """[S, ...], [...] -> [...]"""
    return price.per_loss * pool_losses(totals, rule) + price.per_pool - price.per_pair * cells**2


def finite_or_nan(costs: jax.Array) -> jax.Array:
    """A minimum would hide an infinite cost, but passes a NaN on to where it is checked."""
    return jnp.where(costs < jnp.inf, costs, jnp.nan)


def row_losses(totals: jax.Array, *, rule: Rule) -> jax.Array:
    """[B, S] -> [B]"""
    return pool_losses(totals.T, rule)


def row_coefficients(totals: jax.Array, *, rule: Rule) -> jax.Array:
    """[B, S] -> [B, P], NaN for an empty pool."""
    return jnp.where(totals[:, :1] > 0, rule.coefficients(totals.T).T, jnp.nan)


def minimum(costs: jax.Array | list[jax.Array]) -> jax.Array:
    """Over the first axis, by folding: on a CPU that is twice as fast as a reduction."""
    if isinstance(costs, list):
        return functools.reduce(jnp.minimum, costs)
    if len(costs) == 1:
        return costs[0]
    part = -(-len(costs) // 8)
    firsts = (min(first, len(costs) - part) for first in range(0, len(costs), part))
    return minimum(minimum([lax.slice_in_dim(costs, first, first + part) for first in firsts]))


def soft_minimum(costs: jax.Array | list[jax.Array]) -> jax.Array:
    return -jax.nn.logsumexp(-jnp.asarray(costs), axis=0)
