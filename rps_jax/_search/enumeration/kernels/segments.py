"""Bounds from segment sums over a profile's occupied cells."""

from typing import Any, NamedTuple

import chex
import jax.numpy as jnp

from rps_jax._kernels import sigmas
from rps_jax._kernels.arrays import Array
from rps_jax._kernels.loops import Chunking
from rps_jax._kernels.scoring import Price, Rule, summed_loss
from rps_jax._kernels.sigmas import GridArrays


class Cells(NamedTuple):
    """One profile, padded with zeros so that many profiles share one compiled kernel."""

    totals: Array  # [K, S]
    indicators: Array  # [T, K] as `Grid.indicators` gives them


def bounds(
    coarsest: Array,
    finest: Array,
    real: Array,
    cells: Cells,
    layout: GridArrays,
    price: Price,
    *,
    rule: Rule,
    capacity: int | None,
    chunking: Chunking,
) -> Array:
    """[B] lower bounds on the scores between two packed Σs; if they are the same, the scores.

    The finest has the least loss (the paper's fixed and equivalent-point bounds together), and the
    coarsest the least penalty (its pool cap). The finest may have at most `capacity` pools; `None`
    lifts that limit at the price of a sort.
    """
    chex.assert_equal_shape([coarsest, finest])
    exact_in_float32 = capacity is not None and capacity <= 2**24
    indicators = cells.indicators.astype(jnp.float32 if exact_in_float32 else jnp.float64)

    def loss(pools: Array) -> Array:
        segments = pools if capacity else jnp.searchsorted(jnp.sort(pools), pools)
        count = capacity or len(pools)
        return summed_loss(cells.totals, segments.astype(jnp.int32), segments=count, rule=rule)

    def bound(coarsest: Array, finest: Array, real: Array) -> Array:
        coarse, fine = sigmas.tilings(sigmas.unpack(jnp.stack([coarsest, finest])), layout)
        pools = sigmas.assign_pools(fine, indicators, layout)
        losses = chunking.each(loss, real, pools)
        return price.per_loss * losses + _penalty(coarse, fine, layout, price, losses.dtype)

    return chunking.map(bound, real, coarsest, finest, real)


def _penalty(coarse: Array, fine: Array, layout: GridArrays, price: Price, dtype: Any) -> Array:
    """Both the number of pools and the sum of their squared sizes are products over the axes."""
    squares = (sigmas.piece_sums(coarse, jnp.ones((), dtype), layout) ** 2).sum(-1)
    undecided = (coarse != fine).any(-1) & ~layout.ordered  # its levels may yet join any piece
    squares = jnp.where(undecided, layout.levels.astype(dtype) ** 2, squares).prod(-1)
    return (
        price.per_pool * sigmas.piece_counts(coarse).astype(dtype).prod(-1)
        - price.per_pair * squares
    )
