"""Bounds from a table of boxes: pricing an axis for each node, and its children.

A node has decided the axes before one. `piece_costs` sums the relaxation that ends with that axis
over the node's pools. `children` then decides some of the axis's bits in every way, and tiles the
rest at its cheapest. The design is data here: an ordered axis may be padded to more levels, so that
many designs share one compiled kernel.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._base import tuning
from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._kernels import sigmas
from rps_jax._kernels.arrays import Array, Scalar
from rps_jax._kernels.axes import intervals, listed, recursion, walk
from rps_jax._kernels.loops import Chunking
from rps_jax._kernels.scoring import Rule, minimum
from rps_jax._kernels.sigmas import GridArrays
from rps_jax._search.boxes.kernels import boxes


class View(NamedTuple):
    """Where a table keeps its rows."""

    offset: Scalar  # where it starts in its array
    strides: Array  # [A] of the axes to sum over; 0 for the others
    levels: Scalar  # of the axis that its rows run along, without any padding


class Pieces(NamedTuple):
    numbers: Array  # [B, A, L] each axis's pieces, in order
    counts: Array  # [B, A]
    closed: Array  # [B] on the unfinished axis, the levels below its last cut
    real: Array  # [B] false for padding


def decode(
    paths: Array,
    real: Array,
    layout: GridArrays,
    unfinished: Array,
    *,
    chunking: Chunking,
) -> Pieces:
    """[B, bytes]. The last piece of an `unfinished` axis, [A], is still open and is left out."""

    def pieces(paths: Array) -> tuple[Array, ...]:
        labels = sigmas.tilings(sigmas.unpack(paths), layout)
        counts = sigmas.piece_counts(labels) - unfinished
        closed = (unfinished[:, None] & (labels < counts[..., None])).sum((1, 2), dtype=jnp.int32)
        return sigmas.piece_numbers(labels, layout), counts, closed

    return Pieces(*chunking.map(pieces, real, paths), real)  # type: ignore[call-arg]


def pool_rows(pieces: Pieces, view: View, pool: Array) -> Array:
    """[X] pool numbers -> [B, X] where each node has the row of each; −1 past its last pool."""
    places = (pieces.numbers * view.strides[:, None]).reshape(-1, pieces.numbers.shape[2])
    counts = jnp.where(view.strides > 0, pieces.counts, 1)
    digits = sigmas.digits(pool, counts.clip(1)).reshape(-1, len(pool))
    steps = sigmas.read(places, jnp.arange(len(places), dtype=jnp.int32), digits)
    starts = sum(jnp.unstack(steps.reshape(len(counts), -1, len(pool)), axis=1), view.offset)
    return jnp.where(pool < counts.prod(1, dtype=jnp.int32)[:, None], starts, -1)


def add_rows(sums: Array, table: Array, starts: Array) -> Array:
    """[B, X] plus the entries of a flat table from each of `starts` [B, rows], unless −1."""

    def read(start: Array) -> Array:
        return lax.dynamic_slice(table, (start,), sums.shape[1:], allow_negative_indices=False)

    # A product, since `where` would keep a CPU from using vectors.
    return sum(
        ((at[:, None] >= 0).astype(sums.dtype) * jax.vmap(read)(at) for at in starts.T), sums
    )


def piece_costs(
    pieces: Pieces,
    table: Array,
    view: View,
    charges: Array | None,
    *,
    axis: Axis,
    chunking: Chunking,
) -> Array:
    """[B, I + states] each piece's cost, then for a long axis the least to go from each state.

    `charges` are [L, I], by the number of closed levels.
    """
    chex.assert_rank([pieces.numbers, table], [3, 1])
    at_once = int(np.clip(tuning.TURN_ENTRIES // axis.pieces, 4, 8))

    def costs(pieces: Pieces) -> Array:
        def add(turn: Array, costs: Array) -> Array:
            pool = turn * at_once + np.arange(at_once, dtype=np.int32)
            return add_rows(costs, table, lax.optimization_barrier(pool_rows(pieces, view, pool)))

        pools = jnp.where(view.strides > 0, pieces.counts, 1).prod(1, dtype=jnp.int32)
        none = jnp.zeros((len(pools), axis.pieces), table.dtype)
        first = none if charges is None else charges[pieces.closed]
        return with_to_go(
            lax.fori_loop(0, chunking.turns(pools, at_once), add, first), axis, view.levels
        )

    return chunking.map(costs, pieces.real, pieces)


def cheapest(priced: Array, *, axis: Axis) -> Array:
    """[B] the cost of each node's best row."""
    if walk(axis) is listed:
        return boxes.cheapest(priced, axis)
    return priced[:, axis.pieces]


def costs_from_sums(
    paths: Array,
    real: Array,
    source: boxes.Source,
    layout: GridArrays,
    *,
    grid: Grid,
    padded: Axis,
    rule: Rule,
    chunking: Chunking,
) -> Array:
    """As `piece_costs`, for the last axis, where no table is stored."""
    axis, across = grid.axes[-1], grid[:-1].cells
    totals = source.totals.reshape(across, -1)  # [cells, L · S]
    at_once = min(across, max(16, 2**13 // axis.pieces))

    def costs(labels: Array) -> Array:
        counts, pool = sigmas.piece_counts(labels), jnp.zeros((), jnp.int32)
        for a, levels in enumerate(grid.shape[:-1]):
            pool = pool[..., None] * counts[a] + labels[a, :levels]
        capacity = -(-across // at_once) * at_once
        sums = jax.ops.segment_sum(totals, pool.ravel(), capacity)
        cells = jax.ops.segment_sum(jnp.ones(across), pool.ravel(), capacity)

        def add(turn: Array, costs: Array) -> Array:
            some, sizes = (
                lax.dynamic_slice_in_dim(a, turn * at_once, at_once) for a in (sums, cells)
            )
            some = some.reshape(at_once, axis.levels, -1)
            each = boxes.row_costs(some, sizes, axis, source.price, rule)
            return costs + jnp.where(sizes[:, None] > 0, each, 0).sum(0)

        return lax.fori_loop(0, chunking.turns(pool + 1, at_once), add, jnp.zeros(axis.pieces))

    def priced(paths: Array) -> Array:
        found = jax.vmap(costs)(sigmas.tilings(sigmas.unpack(paths), layout))
        found = jnp.pad(found, [(0, 0), (0, padded.pieces - axis.pieces)])
        return with_to_go(found, padded, axis.levels)

    return chunking.map(priced, real, paths)


def children(
    rows: Array,
    parents: Array,
    spent: Array | None,
    priced: Array,
    step: Array,
    *,
    axis: Axis,
    chunking: Chunking,
) -> Array:
    """[B, bytes] the axis's row of Σ so far -> [B, choices] the bound of each child.

    `parents` [B] count from 1 among the rows of `priced`, and are 0 for padding. `step` and `spent`
    are as in `intervals.options`.
    """
    chex.assert_shape([rows, parents, step], [(None, -(-axis.bits // 8)), (len(rows),), (3,)])

    def options(rows: Array, parents: Array, *spent: Array) -> Array:
        row, own = sigmas.unpack(rows)[:, : axis.bits], parents.clip(1) - 1
        return walk(axis).options(row, step, priced, own, axis, *spent)

    return chunking.map(options, parents, rows, parents, *jax.tree.leaves(spent))


def with_to_go(costs: Array, axis: Axis, levels: Array | int) -> Array:
    if walk(axis) is listed:
        return costs
    usable = intervals.shortened(costs, axis, levels) if axis.ordered else costs
    return jnp.hstack([costs, recursion(axis).to_go(usable.T, axis.levels, minimum).T])
