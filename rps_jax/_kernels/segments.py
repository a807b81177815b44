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
    on_axis = jnp.asarray(cells.on_axis)
    pieces = 1 + _product(cuts, on_axis)  # [B, A]
    strides = lax.cumprod(pieces, axis=1, reverse=True) / pieces
    steps = cuts * jnp.round(_product(strides, on_axis.T))  # [B, J]
    return _product(steps, jnp.asarray(cells.above, dtype))


def bounds(
    cuts: jax.Array,
    undecided: jax.Array,
    real: jax.Array,
    cells: Cells,
    price: Price,
    *,
    rule: Rule,
    capacity: int | None,
) -> jax.Array:
    """[B] lower bounds on the scores below each node; with nothing undecided, the scores.

    Cutting every undecided bit gives the least loss (the paper's fixed and equivalent-point bounds
    together), and pooling every one gives the least penalty (its pool cap). No node may have more
    than `capacity` pools when so cut; `None` lifts that limit at the price of a sort. `real` is
    false for the padding at the end of a batch.
    """
    chex.assert_equal_shape([cuts, undecided])
    chex.assert_shape(cells.above, (cuts.shape[1], jnp.shape(cells.totals)[0]))
    exact_in_float32 = capacity is not None and capacity <= 2**24
    pools = assign_pools(cuts | undecided, cells, jnp.float32 if exact_in_float32 else jnp.float64)
    if capacity is None:
        capacity = pools.shape[1]
        pools = jax.vmap(lambda row: jnp.searchsorted(jnp.sort(row), row))(pools)

    def loss(pools: jax.Array) -> jax.Array:
        segments = pools.astype(jnp.int32)
        totals = jax.ops.segment_sum(cells.totals, segments, capacity, mode="promise_in_bounds")
        return pool_losses(totals.T, rule).sum()

    def one_by_one(pools: jax.Array) -> jax.Array:
        losses = jnp.zeros(len(pools), jnp.result_type(cells.totals))
        return lax.fori_loop(
            0, real.sum(), lambda b, so_far: so_far.at[b].set(loss(pools[b])), losses
        )

    # A CPU scatters one node at a time four times faster than it scatters a batch.
    losses = lax.platform_dependent(pools, cpu=one_by_one, default=jax.vmap(loss))
    return price.per_loss * losses + _penalty(cuts, jnp.asarray(cells.on_axis), price)


def tile_scores(
    cuts: jax.Array, real: jax.Array, *profiles: jax.Array, rule: Rule, capacity: int
) -> jax.Array:
    """[tiles, B, J] -> [tiles, B]. Each tile brings its own profile's `Cells`, then its `Price`."""

    def scores(tile: tuple[jax.Array, ...]) -> jax.Array:
        cuts, real, *cells, price = tile
        decided = (cuts, jnp.zeros_like(cuts), real)
        return bounds(*decided, Cells(*cells), Price(*price), rule=rule, capacity=capacity)

    tiles = (cuts, real, *profiles)
    return lax.platform_dependent(
        tiles, cpu=functools.partial(lax.map, scores), default=jax.vmap(scores)
    )


def _penalty(cuts: jax.Array, on_axis: jax.Array, price: Price) -> jax.Array:
    """Both the number of pools and the sum of their squared sizes are products over the axes."""
    bit = jnp.arange(cuts.shape[1], dtype=on_axis.dtype)
    axis_start = (on_axis.argmax(0).astype(bit.dtype) * on_axis).sum(-1)
    run_start = lax.cummax(jnp.where(cuts, bit + 1, axis_start), axis=1)
    pooled_run = bit + 1 - run_start  # [B, J] pooled bits in a row, up to this one
    squares = 1 + _product(1 + 2 * pooled_run, on_axis)
    pieces = 1 + _product(cuts, on_axis)
    return price.per_pool * pieces.prod(-1) - price.per_pair * squares.prod(-1)


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.matmul(left.astype(right.dtype), right, precision=lax.Precision.HIGHEST)
