"""What the kernels know of a model and a prior."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp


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


def row_losses(totals: jax.Array, *, rule: Rule) -> jax.Array:
    """[B, S] -> [B]"""
    return pool_losses(totals.T, rule)


def row_coefficients(totals: jax.Array, *, rule: Rule) -> jax.Array:
    """[B, S] -> [B, P], NaN for an empty pool."""
    return jnp.where(totals[:, :1] > 0, rule.coefficients(totals.T).T, jnp.nan)
