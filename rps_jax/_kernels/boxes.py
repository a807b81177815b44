"""Bounds from a table of boxes.

Every pool is a box: a product of one interval for each axis. The table holds each box's cost. Its
*relaxations* drop the axes one by one, last first, letting each box of the earlier axes tile the
dropped axis in its own cheapest way. A real Σ must tile them all alike, so it costs no less.

The table and its relaxations lie end to end in one flat array, and a `View` says where to read.
One compiled kernel thus serves every depth of the search. The array ends in a row of zeros.
"""

import functools
import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from rps_jax._kernels import intervals
from rps_jax._kernels.scoring import Price, Rule, pool_losses

Shape = tuple[int, ...]
_LONG_AXIS = 48


class View(NamedTuple):
    """A window of bits on one axis, and the table from which to price that axis's intervals."""

    offset: ArrayLike  # where the table starts
    strides: ArrayLike  # [A] of the earlier axes; 0 for this one and the later ones
    axis: ArrayLike
    levels: ArrayLike  # [A] of every axis
    first: ArrayLike  # the window's first bit on that axis


def size(shape: Shape) -> int:
    """The number of boxes."""
    return math.prod(map(intervals.count, shape))


def offset(shape: Shape, axes: int) -> int:
    """Where the table over the first `axes` axes starts. The full table is first."""
    return sum(size(shape[:more]) for more in range(axes + 1, len(shape) + 1))


def box_sums(values: jax.Array, shape: Shape) -> jax.Array:
    """[*shape, X] -> [X, boxes]"""
    for levels in shape:
        values = intervals.sums(values.reshape(levels, -1))
    return values.reshape(-1, size(shape))


def box_cells(shape: Shape) -> np.ndarray:
    """[boxes] the number of cells in each."""
    lengths = (end - start for start, end in map(intervals.limits, shape))
    return functools.reduce(np.kron, lengths, np.ones(1))


def slab_costs(
    slabs: jax.Array, cells: jax.Array, price: Price, *, shape: Shape, rule: Rule
) -> jax.Array:
    """[B, cells of `shape` · S] -> [B, boxes of `shape`]

    A *slab* is the part of the table under one box, of `cells` cells, of the axes before `shape`.
    """
    loss = pool_losses(_slab_totals(slabs, shape), rule)
    pairs = (cells[:, None] * box_cells(shape)) ** 2
    return price.per_loss * loss + price.per_pool - price.per_pair * pairs


def slab_means(slabs: jax.Array, chances: jax.Array, *, shape: Shape, rule: Rule) -> jax.Array:
    """[B, cells · S], [B, boxes] -> [B, cells, 1 + P]

    Sums over the occupied boxes around each cell: of chance, and of chance · coefficients.
    """
    totals = _slab_totals(slabs, shape)
    coefficients = jnp.nan_to_num(rule.coefficients(totals))
    terms = jnp.where(totals[0] > 0, chances * jnp.insert(coefficients, 0, 1, axis=0), 0)
    cells = jnp.zeros((math.prod(shape), *terms.shape[:2]), terms.dtype)
    _, spread = jax.vjp(functools.partial(box_sums, shape=shape), cells)
    return spread(terms.reshape(-1, size(shape)))[0].transpose(2, 0, 1)


def _slab_totals(slabs: jax.Array, shape: Shape) -> jax.Array:
    """[B, cells · S] -> [S, B, boxes]"""
    totals = slabs.reshape(len(slabs), math.prod(shape), -1).transpose(1, 2, 0)
    return box_sums(totals, shape).reshape(-1, len(slabs), size(shape))


def relax(costs: jax.Array, tolls: jax.Array | None = None, *, levels: int) -> jax.Array:
    """[B, I] -> [B] drop a table's last axis, by tiling it in the cheapest way for each row."""
    chex.assert_axis_dimension(costs, 1, intervals.count(levels))
    return intervals.cheapest_tiling(costs, tolls, levels)


def window_bounds(cuts: jax.Array, tables: jax.Array, view: View, *, window: int) -> jax.Array:
    """[B, A, L − 1] -> [B, 2^window] the bound for each way to decide the window's bits.

    Earlier bits of the axis count as decided, and later ones are chosen at their best. The first
    bit of the window is the highest bit of the column's number.
    """
    chex.assert_rank([cuts, tables], [3, 1])
    edges = _piece_edges(cuts, jnp.asarray(view.levels))
    starts, ends = edges[..., :-1], edges[..., 1:]
    numbers = intervals.number(starts, ends)
    costs = _interval_costs(numbers, jnp.sum(starts < ends, -1, jnp.int32), tables, view)

    closed = ends[:, view.axis] <= view.first  # [B, L] pieces that no later bit can change
    decided = jnp.take_along_axis(costs, numbers[:, view.axis], 1, mode="clip")
    last_cut = jnp.where(closed, ends[:, view.axis], 0).max(1)
    to_come = _window_costs(costs, last_cut, view, longest=starts.shape[2], window=window)
    return jnp.where(closed, decided, 0).sum(1, keepdims=True) + to_come


def _piece_edges(cuts: jax.Array, levels: jax.Array) -> jax.Array:
    """[B, A, L + 1] the level at which each piece starts, padded with the axis's end."""
    level = np.arange(cuts.shape[2] + 2, dtype=np.int32)
    if len(level) > _LONG_AXIS:
        piece = jnp.insert(jnp.cumsum(cuts, -1, jnp.int32), 0, 0, axis=-1)
        edges = jnp.vectorize(jnp.searchsorted, signature="(l),(e)->(e)")(piece, level)
    else:  # quadratic, but one fused loop
        piece = jnp.sum(cuts[:, :, None] & (level[:-2] < level[:-1, None]), -1, jnp.int32)
        edges = jnp.sum(piece[:, :, None] < level[:, None], -1, jnp.int32)
    return jnp.minimum(edges, levels[:, None])


def _interval_costs(
    numbers: jax.Array, pieces: jax.Array, tables: jax.Array, view: View
) -> jax.Array:
    """[B, I] the cost of each interval of the view's axis, summed over the earlier axes' pools.

    `numbers` [B, A, L] lists each axis's intervals, and `pieces` [B, A] counts them.
    """
    nodes, axes, longest = numbers.shape
    strides = jnp.asarray(view.strides)
    places = (numbers * strides[:, None]).ravel()
    first_place = longest * np.arange(nodes * axes, dtype=np.int32).reshape(nodes, axes, 1)
    # Pool numbers are split into digits in float32: exact below 2^21, and quicker than int32.
    base = jnp.where(strides > 0, pieces, 1).astype(jnp.float32)[..., None]
    span = jnp.cumprod(base, axis=1)
    pools, unit = span[:, -1], span / base
    columns, at_once = intervals.count(longest), 1 if longest > _LONG_AXIS else 8

    def read_row(start: jax.Array) -> jax.Array:
        return lax.dynamic_slice(tables, (start,), (columns,), allow_negative_indices=False)

    def add_pools(step: jax.Array, costs: jax.Array) -> jax.Array:
        pool = step * at_once + np.arange(at_once, dtype=np.float32) + 0.5
        digits = (jnp.floor(pool / unit) - base * jnp.floor(pool / span)).astype(jnp.int32)
        steps = places.at[first_place + digits].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        rows = sum((steps[:, axis] for axis in range(axes)), jnp.asarray(view.offset))
        for row in jnp.where(pool < pools, rows, len(tables) - columns).T:
            costs += jax.vmap(read_row)(row)
        return costs

    batches = jnp.ceil(pools.max() / at_once).astype(jnp.int32)
    return lax.fori_loop(0, batches, add_pools, jnp.zeros((nodes, columns), tables.dtype))


def _window_costs(
    costs: jax.Array, last_cut: jax.Array, view: View, longest: int, window: int
) -> jax.Array:
    """[B, 2^window] the cheapest way from `last_cut` to the axis's end, by each choice of cuts."""
    levels = jnp.asarray(view.levels)[view.axis]
    boundary = np.arange(longest + 1, dtype=np.int32)

    def back(done: jax.Array, to_go: jax.Array) -> jax.Array:
        start = levels - 1 - done
        steps = costs.at[:, intervals.number(start, boundary)].get(mode="clip")
        return jnp.where(boundary == start, (steps + to_go).min(1, keepdims=True), to_go)

    # [B, L + 1] the cheapest way on from each boundary past the window; infinite at the others.
    to_go = jnp.where(boundary == levels, 0, jnp.full((len(costs), 1), jnp.inf, costs.dtype))
    to_go = lax.fori_loop(0, levels - 1 - view.first - window, back, to_go)

    inside = view.first + 1 + boundary[:window]
    stops = jnp.column_stack([last_cut, jnp.broadcast_to(inside, (len(costs), window))])
    node = np.arange(len(costs))[:, None, None]
    steps = costs.at[node, intervals.number(stops[..., None], boundary)].get(mode="clip")
    exits = (steps + to_go[:, None]).min(-1)  # [B, 1 + window]
    # A window may overhang a short axis, where no cut is possible.
    hops = jnp.where(inside < levels, steps.at[..., inside].get(mode="clip"), jnp.inf)

    paths = jnp.zeros((len(costs), 2**window), costs.dtype)
    latest = np.zeros(2**window, int)  # the stop at which each choice last cut
    for bit in range(window):
        cut = np.arange(2**window) >> (window - 1 - bit) & 1 == 1
        paths += jnp.where(cut, hops[:, latest, bit], 0)
        latest = np.where(cut, bit + 1, latest)
    return paths + exits[:, latest]
