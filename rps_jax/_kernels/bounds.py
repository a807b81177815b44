"""Bounds from a table of boxes: pricing an axis for each node, and its surviving children.

A node has decided the axes before one. `price` sums the relaxation that ends with that axis over
the node's pools, which gives each of the axis's pieces a cost. `prune` then decides some of the
axis's bits in every way, and tiles the rest at its cheapest. Only `survivors` go to the host.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._kernels import boxes, sigmas
from rps_jax._kernels.axes import listed, recursion, walk
from rps_jax._kernels.loops import Flags, Pace, count_flags, for_each_flag, pack
from rps_jax._kernels.scoring import Rule, minimum
from rps_jax._kernels.sigmas import Layout

_ROWS_AT_ONCE = 2**9  # entries of a table that one node reads in a turn, or one row if longer


class View(NamedTuple):
    """Where a table keeps the costs of one axis's pieces."""

    offset: Any  # where it starts in its array
    strides: Any  # [A] of the axes to sum over; 0 for the others
    step: Any = None  # from one piece to the next, unless they lie side by side


class Pieces(NamedTuple):
    numbers: Any  # [B, A, L] each axis's pieces, in order
    counts: Any  # [B, A]
    real: Any  # [B] false for padding


def decode(paths: jax.Array, real: jax.Array, layout: Layout, *, pace: Pace) -> Pieces:
    """[B, bytes]"""

    def pieces(paths: jax.Array) -> tuple[jax.Array, jax.Array]:
        labels = sigmas.tilings(sigmas.unpack(paths), layout)
        return sigmas.piece_numbers(labels, layout), sigmas.piece_counts(labels)

    return Pieces(*pace.map(pieces, real, paths), real)  # type: ignore[call-arg]


def price(pieces: Pieces, table: jax.Array, view: View, *, axis: Axis, pace: Pace) -> jax.Array:
    """[B, I + states] each piece's cost, then for a long axis the least to go from each state."""
    chex.assert_rank([pieces.numbers, table], [3, 1])
    at_once = int(np.clip(_ROWS_AT_ONCE // axis.pieces, 1, 8))

    def read(start: jax.Array) -> jax.Array:
        if view.step is None:
            return lax.dynamic_slice(table, (start,), (axis.pieces,), allow_negative_indices=False)
        return sigmas.take(table, start + view.step * np.arange(axis.pieces, dtype=np.int32))

    def costs(numbers: jax.Array, counts: jax.Array) -> jax.Array:
        places = (numbers * view.strides[:, None]).reshape(-1, numbers.shape[2])
        counts = jnp.where(view.strides > 0, counts, 1)
        pools, each_axis = counts.prod(1, dtype=jnp.int32), jnp.arange(len(places), dtype=jnp.int32)

        def add(turn: jax.Array, costs: jax.Array) -> jax.Array:
            pool = turn * at_once + np.arange(at_once, dtype=np.int32)
            steps = sigmas.read(places, each_axis, sigmas.digits(pool, counts).reshape(-1, at_once))
            starts = sum(jnp.unstack(steps.reshape(len(counts), -1, at_once), axis=1), view.offset)
            rows = jnp.where(
                (pool < pools[:, None])[..., None], jax.vmap(jax.vmap(read))(starts), 0
            )
            return sum(jnp.unstack(rows, axis=1), costs)

        none = jnp.zeros((len(counts), axis.pieces), table.dtype)
        return _with_to_go(lax.fori_loop(0, pace.turns(pools, at_once), add, none), axis)

    return pace.map(costs, pieces.real, pieces.numbers, pieces.counts)


def price_from_sums(
    paths: jax.Array,
    real: jax.Array,
    source: boxes.Source,
    layout: Layout,
    *,
    grid: Grid,
    place: int,
    rule: Rule,
    pace: Pace,
) -> jax.Array:
    """As `price`, for the axis at `place` given all the others, where no table is stored."""
    axis, others = grid.axes[place], [a for a in range(len(grid.axes)) if a != place]
    across = grid.cells // axis.levels
    totals = jnp.moveaxis(source.totals, place, -2).reshape(across, -1)  # [cells, L · S]
    at_once = min(across, max(16, 2**12 // axis.pieces))

    def costs(labels: jax.Array) -> jax.Array:
        counts, pool = sigmas.piece_counts(labels), jnp.zeros((), jnp.int32)
        for a in others:
            pool = pool[..., None] * counts[a] + labels[a, : grid.shape[a]]
        capacity = -(-across // at_once) * at_once
        sums = jax.ops.segment_sum(totals, pool.ravel(), capacity)
        cells = jax.ops.segment_sum(jnp.ones(across), pool.ravel(), capacity)

        def add(turn: jax.Array, costs: jax.Array) -> jax.Array:
            some, sizes = (
                lax.dynamic_slice_in_dim(a, turn * at_once, at_once) for a in (sums, cells)
            )
            some = some.reshape(at_once, axis.levels, -1)
            each = boxes.row_costs(some, sizes, axis, source.price, rule)
            return costs + jnp.where(sizes[:, None] > 0, each, 0).sum(0)

        return lax.fori_loop(0, pace.turns(pool + 1, at_once), add, jnp.zeros(axis.pieces))

    def priced(paths: jax.Array) -> jax.Array:
        return _with_to_go(jax.vmap(costs)(sigmas.tilings(sigmas.unpack(paths), layout)), axis)

    return pace.map(priced, real, paths)


def prune(
    paths: jax.Array,
    parents: jax.Array,
    priced: jax.Array,
    at: jax.Array,
    limit: jax.Array,
    *,
    axis: Axis,
    pace: Pace,
) -> tuple[Flags, jax.Array | None]:
    """Which children have bounds at most `limit`, and those bounds, [B, choices].

    `parents` [B] count from 1 among the rows of `priced`, and are 0 for padding. `at` holds the
    axis's first bit, and the step to take on it.
    """

    def options(paths: jax.Array, parents: jax.Array) -> tuple[jax.Array, Any]:
        row = _row(sigmas.unpack(paths), at[0], axis)
        bounds = walk(axis).options(row, at[1], priced, parents.astype(jnp.int32).clip(1) - 1, axis)
        # A listed axis has so many choices that it is quicker to price the survivors again.
        return pack((bounds <= limit) & (parents > 0)[:, None]), None if walk(
            axis
        ) is listed else bounds

    alive, bounds = pace.map(options, parents, paths, parents)
    return count_flags(alive), bounds


def survivors(
    paths: jax.Array,
    parents: jax.Array,
    pruned: tuple[Flags, jax.Array | None],
    priced: jax.Array,
    at: jax.Array,
    skip: jax.Array,
    *,
    axis: Axis,
    page: int,
    pace: Pace,
) -> tuple[jax.Array, jax.Array]:
    """One page of the children that `prune` left: their packed Σs and their bounds."""
    flags, bounds = pruned

    def build(node: jax.Array, choice: jax.Array) -> tuple[jax.Array, jax.Array]:
        cuts = sigmas.unpack(paths[node])
        row = walk(axis).extend(_row(cuts, at[0], axis), at[1], choice, axis)
        path = jnp.packbits(lax.dynamic_update_slice_in_dim(cuts, row, at[0], 1), axis=1)
        if bounds is None:
            return path, listed.cost(priced, parents[node].astype(jnp.int32) - 1, choice, axis)
        return path, bounds[node, choice]

    return for_each_flag(build, flags, skip, page, pace)


def best_rows(
    paths: jax.Array,
    real: jax.Array,
    priced: jax.Array,
    first: jax.Array,
    *,
    axis: Axis,
    pace: Pace,
) -> tuple[jax.Array, jax.Array]:
    """Each Σ with the cheapest row for the axis whose bits start at `first`, and its cost."""

    def best(parents: jax.Array) -> tuple[jax.Array, jax.Array]:
        def decide(row: jax.Array, step: Any) -> tuple[jax.Array, jax.Array]:
            bounds = walk(axis).options(row, step, priced, parents, axis)
            return walk(axis).extend(row, step, lax.argmin(bounds, 1, np.int32), axis), bounds.min(
                1
            )

        steps = np.arange(walk(axis).steps(axis), dtype=np.int32)
        row, costs = lax.scan(decide, jnp.zeros((len(parents), axis.bits), bool), steps)
        return row, costs[-1]

    row, costs = pace.map(best, real, jnp.arange(len(paths), dtype=jnp.int32))
    cuts = lax.dynamic_update_slice_in_dim(sigmas.unpack(paths), row, first, axis=1)
    return jnp.packbits(cuts, axis=1), costs


def _with_to_go(costs: jax.Array, axis: Axis) -> jax.Array:
    if walk(axis) is listed:
        return costs
    return jnp.hstack([costs, recursion(axis).to_go(costs.T, axis.levels, minimum).T])


def _row(cuts: jax.Array, first: jax.Array, axis: Axis) -> jax.Array:
    return lax.dynamic_slice_in_dim(cuts, first, axis.bits, 1, allow_negative_indices=False)
