"""Bounds from segment sums over a profile's occupied cells."""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from rps_jax._kernels.scoring import Price, Rule, pool_losses


class Cells(NamedTuple):
    """One profile, padded with zeros so that many profiles share one compiled kernel."""

    totals: ArrayLike  # [K, S]
    above: ArrayLike  # [J, K] 1 where the cell lies above the bit's boundary
    on_axis: ArrayLike  # [J, A] 1 where the bit belongs to the axis


def assign_pools(cuts: jax.Array, cells: Cells, dtype: DTypeLike) -> jax.Array:
    """[B, J] -> [B, K] pool numbers, row-major: each cut below a cell adds its axis's stride."""
    pieces = 1 + _sum_by_axis(cuts, cells)
    later = jnp.triu(jnp.ones((pieces.shape[1],) * 2, bool), 1)
    strides = jnp.where(later, pieces[:, None, :], 1).prod(-1)  # [B, A]
    steps = cuts * (strides[:, None, :] * cells.on_axis).sum(-1)  # [B, J]
    above = jnp.asarray(cells.above, dtype)
    return jnp.matmul(steps.astype(dtype), above, precision=lax.Precision.HIGHEST)


def bounds(
    cuts: jax.Array,
    undecided: jax.Array,
    cells: Cells,
    price: Price,
    *,
    rule: Rule,
    capacity: int | None,
) -> jax.Array:
    """[B] lower bounds on the scores below each node; with nothing undecided, the scores.

    Cutting every undecided bit gives the least loss (the paper's fixed and equivalent-point bounds
    together), and pooling every one gives the least penalty (its pool cap). No node may have more
    than `capacity` pools when so cut; `None` lifts that limit at the price of a sort.
    """
    chex.assert_equal_shape([cuts, undecided])
    chex.assert_shape(cells.above, (cuts.shape[1], jnp.shape(cells.totals)[0]))
    exact_in_float32 = capacity is not None and capacity <= 2**24
    pools = assign_pools(cuts | undecided, cells, jnp.float32 if exact_in_float32 else jnp.float64)
    if capacity is None:
        capacity = pools.shape[1]
        pools = jax.vmap(lambda row: jnp.searchsorted(jnp.sort(row), row))(pools)

    def loss(pools: jax.Array) -> jax.Array:
        totals = jax.ops.segment_sum(cells.totals, pools, capacity, mode="promise_in_bounds")
        return pool_losses(totals.T, rule).sum()

    # A CPU scatters one node at a time four times faster than it scatters a batch.
    losses = lax.platform_dependent(
        pools.astype(jnp.int32), cpu=functools.partial(lax.map, loss), default=jax.vmap(loss)
    )
    return price.per_loss * losses + _penalty(cuts, cells, price)


def _penalty(cuts: jax.Array, cells: Cells, price: Price) -> jax.Array:
    """Both the number of pools and the sum of their squared sizes are products over the axes."""
    on_axis = jnp.asarray(cells.on_axis)
    bit = jnp.arange(cuts.shape[1])
    axis_start = (on_axis.argmax(0) * on_axis).sum(-1)
    run_start = lax.cummax(jnp.where(cuts, bit + 1, axis_start), axis=1)
    pooled_run = bit + 1 - run_start  # [B, J] pooled bits in a row, up to this one
    squares = 1 + _sum_by_axis(1 + 2 * pooled_run, cells)
    pieces = 1 + _sum_by_axis(cuts, cells)
    return price.per_pool * pieces.prod(-1) - price.per_pair * squares.prod(-1)


def _sum_by_axis(values: jax.Array, cells: Cells) -> jax.Array:
    return (values[:, :, None] * cells.on_axis).sum(1)  # [B, J] -> [B, A]
