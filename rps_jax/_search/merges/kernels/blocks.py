"""The pools of a block's profiles, which of them may merge, and what that can save.

A *layout* is one Σ for each profile, before any merges. Every profile is laid on the same axes. One
that lacks an axis, because that control is off, has a single level there.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._kernels import sigmas
from rps_jax._kernels.arrays import Array
from rps_jax._kernels.loops import Chunking
from rps_jax._kernels.scoring import Price, Rule, pool_costs
from rps_jax._kernels.sigmas import GridArrays
from rps_jax._search.enumeration.kernels.segments import Cells


class Profiles(NamedTuple):
    """Each array has a first axis of length k."""

    cells: Cells
    layout: GridArrays


class PaddedPools(NamedTuple):
    """Numbered profile by profile, and padded."""

    size: Array  # [] which may exceed H
    profile: Array  # [H]
    totals: Array  # [S, H]
    cells: Array  # [H]
    extent: tuple[Array, ...]  # [A, H] each: the first level, the last and the mask, of each piece


def tilings(paths: Array, profiles: Profiles) -> Array:
    """[bytes] -> [k, A, L]"""
    return jax.vmap(sigmas.tilings, (None, 0))(sigmas.unpack(paths), profiles.layout)


def padded_pools(labels: Array, profiles: Profiles, capacity: int) -> PaddedPools:
    """[k, A, L] -> the pools of one layout."""
    cells, layout = profiles
    counts = sigmas.piece_counts(labels)
    each = counts.astype(float).prod(1).clip(max=capacity + 1).astype(jnp.int32)
    ends, pool = sigmas.running_sum(each), np.arange(capacity, dtype=np.int32)
    numbers = jax.vmap(sigmas.assign_pools)(labels, cells.indicators, layout)
    numbers += (ends - each)[:, None]
    summands = cells.totals.reshape(numbers.size, -1)
    totals = jax.ops.segment_sum(summands, numbers.ravel().astype(jnp.int32), capacity).T

    profile = (pool[:, None] >= ends[:-1]).sum(1, dtype=jnp.int32)
    digits = sigmas.digits((pool - (ends - each)[profile])[:, None, None], counts[profile])
    axis = np.arange(counts.shape[1], dtype=np.int32)[:, None]
    places = (profile * len(axis) + axis) * labels.shape[2] + digits[..., 0].T
    summed = sigmas.take(jax.vmap(sigmas.summarise_pieces)(labels, layout).ravel(), places)
    size, *extent = sigmas.describe_pieces(summed, layout.ordered[profile].T)
    return PaddedPools(ends[-1], profile, totals, size.astype(totals.dtype).prod(0), tuple(extent))


def touching(one: Sequence[Array], other: Sequence[Array]) -> Array:
    """Whether pools with these extents, [A, ...] each, touch if their profiles are adjacent."""
    (first, last, mask), (other_first, other_last, other_mask) = one, other
    overlap = (first <= other_last) & (other_first <= last) & (mask & other_mask != 0)
    return functools.reduce(jnp.logical_and, overlap)


def listed_pools(
    paths: Array, real: Array, profile: Profiles, *, capacity: int, chunking: Chunking
) -> PaddedPools:
    """[B, bytes] -> the pools of each Σ of one profile."""
    return chunking.map(
        jax.vmap(lambda path: padded_pools(tilings(path, profile), profile, capacity)), real, paths
    )


def pair_bounds(
    places: Array,
    real: Array,
    low: PaddedPools,
    high: PaddedPools,
    price: Price,
    *,
    rule: Rule,
    chunking: Chunking,
) -> tuple[Array, Array, Array]:
    """For layouts of two adjacent profiles, given as `places` [B, 2] among their `listed_pools`.

    Gives a lower bound on the score, a score that some merges reach, and their number of pools.
    """

    def bracket(places: Array) -> tuple[Array, Array, Array]:
        # With the batch last, every step is elementwise along it: [H, 1, B] against [1, H, B].
        one, other = (
            jax.tree.map(lambda a: jnp.moveaxis(a[at], 0, -1), pools)  # noqa: B023
            for pools, at in zip((low, high), places.T)
        )
        pool = np.arange(len(one.cells), dtype=np.int32)[:, None]
        costs = [
            jnp.where(pool < p.size, pool_costs(p.totals, p.cells, price, rule), 0)
            for p in (one, other)
        ]
        one, other, costs = lax.optimization_barrier((one, other, costs))
        merged = pool_costs(
            one.totals[:, :, None] + other.totals[:, None],
            one.cells[:, None] + other.cells,
            price,
            rule,
        )
        allowed = touching([a[:, :, None] for a in one.extent], [a[:, None] for a in other.extent])
        allowed &= (pool < one.size)[:, None] & (pool < other.size)
        gains = lax.optimization_barrier(
            jnp.where(allowed, costs[0][:, None] + costs[1] - merged, 0).clip(0)
        )

        # Duals on the pools that cover every gain bound the best matching's.
        rows, columns = gains.max(1), gains.max(0)
        shared = (gains - rows[:, None] / 2).max(0).clip(0)
        covered = shared.sum(0) + (gains - shared).max(1).clip(0).sum(0)
        most = jnp.minimum(covered, jnp.minimum(rows.sum(0), columns.sum(0)))
        # Pools that are each other's best can all merge, unless there are ties.
        mutual = (gains == rows[:, None]) & (gains == columns) & (gains > 0)
        taken = mutual.any(1)
        taken &= (mutual.sum((0, 1)) == mutual.any(0).sum(0)) & (mutual.sum((0, 1)) == taken.sum(0))
        apart = costs[0].sum(0) + costs[1].sum(0)
        return apart - most, apart - (taken * rows).sum(0), one.size + other.size - taken.sum(0)

    return chunking.map(bracket, real, places)
