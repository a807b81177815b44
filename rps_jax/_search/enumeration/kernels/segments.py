"""Bounds from segment sums over a profile's occupied cells."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from rps_jax._kernels import sigmas
from rps_jax._kernels.arrays import Array
from rps_jax._kernels.loops import Chunking
from rps_jax._kernels.scoring import BARRED, Price, Rule, Sized, summed_loss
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

    def numbered(pools: Array) -> tuple[Array, int]:
        segments = pools if capacity else jnp.searchsorted(jnp.sort(pools), pools)
        return segments.astype(jnp.int32), capacity or len(pools)

    def loss(pools: Array) -> Array:
        segments, count = numbered(pools)
        return summed_loss(cells.totals, segments, segments=count, rule=rule)

    def filled(pools: Array) -> Array:
        assert isinstance(rule, Sized)
        return jnp.sum(~rule.is_short(jax.ops.segment_sum(cells.totals, *numbered(pools)).T))

    def bound(coarsest: Array, finest: Array, real: Array) -> Array:
        coarse, fine = sigmas.tilings(sigmas.unpack(jnp.stack([coarsest, finest])), layout)
        losses = chunking.each(loss, real, sigmas.assign_pools(fine, indicators, layout))
        undecided = (coarse != fine).any(-1) & ~layout.ordered  # its levels may yet join any piece
        pools = sigmas.piece_counts(coarse).astype(losses.dtype).prod(-1)
        squares = _squares(coarse, undecided, layout, losses.dtype)
        bounds = price.per_loss * losses + (price.per_pool * pools - price.per_pair * squares)
        if not isinstance(rule, Sized):
            return bounds
        # Cutting a pool that has too few rows only makes more of them.
        enough = chunking.each(filled, real, sigmas.assign_pools(coarse, indicators, layout))
        return bounds + BARRED * ((enough < pools) & ~undecided.any(-1))

    return chunking.map(bound, real, coarsest, finest, real)


def _squares(coarse: Array, undecided: Array, layout: GridArrays, dtype: Any) -> Array:
    """The most that the pools' squared sizes can add up to. It is a product over the axes."""
    squares = (sigmas.piece_sums(coarse, jnp.ones((), dtype), layout) ** 2).sum(-1)
    return jnp.where(undecided, layout.levels.astype(dtype) ** 2, squares).prod(-1)
