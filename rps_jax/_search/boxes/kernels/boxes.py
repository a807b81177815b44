"""Tables of boxes.

Every pool is a box: a product of one piece of each axis. The *table* holds each box's cost. Its
*relaxations* drop the axes one by one, last first, letting each box of the earlier axes tile the
dropped axis in its own cheapest way. A real Σ must tile them all alike, so it costs no less.

The table is made one *slab* at a time: the part under one box of the first few axes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._base import tuning
from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._kernels.arrays import Array, namespace
from rps_jax._kernels.axes import intervals, recursion
from rps_jax._kernels.loops import in_chunks
from rps_jax._kernels.scoring import Price, Rule, finite_or_nan, minimum, pool_costs


class Source(NamedTuple):
    """What a table is made from."""

    totals: Array  # [*shape, S]
    price: Price


def piece_sums(values: Array, axis: Axis, *, barriers: bool = False) -> Array:
    """[L, X] -> [X, I]"""
    if axis.levels <= tuning.MATRIX_LEVELS or isinstance(values, np.ndarray):
        return _contract(values, axis.membership.astype(values.dtype), barriers)
    (last, start), sums = np.tril_indices(axis.levels), intervals.prefixes(values)
    return intervals.between(sums[:, start], sums[:, last + 1]).T


def row_costs(totals: Array, cells: Array, axis: Axis, price: Price, rule: Rule) -> Array:
    """[X, L, S], [X] cells at one level -> [X, I]"""
    sums = piece_sums(totals.transpose(1, 2, 0).reshape(axis.levels, -1), axis, barriers=True)
    return pool_costs(
        sums.reshape(-1, len(totals), axis.pieces), cells[:, None] * axis.lengths, price, rule
    )


def narrow(inside: Array, piece: Array, axis: Axis) -> Array:
    """[X, cells] which cells each box holds, [X] -> the same, with a piece of one more axis."""
    return (inside[..., None] * jnp.asarray(axis.membership.T)[piece][:, None]).reshape(
        len(piece), -1
    )


def rows_of(inside: Array, source: Source, axis: Axis, rule: Rule) -> Array:
    """[X, I] the table's rows for boxes that hold these cells of the earlier axes."""
    totals = jnp.matmul(inside, source.totals.reshape(inside.shape[1], -1))
    return row_costs(
        totals.reshape(len(inside), axis.levels, -1), inside.sum(1), axis, source.price, rule
    )


def box_sums(values: Array, grid: Grid, *, barriers: bool = False) -> Array:
    """[*shape, X] -> [X, boxes]. `barriers` is quicker, in a kernel whose barriers are kept."""
    axes = list(grid.axes)
    while axes:
        axis = axes.pop(0)
        if (
            axes and axis.levels * axes[0].levels <= tuning.SHORT_AXIS
        ):  # two at once make a better matrix
            matrix = np.kron(axis.membership, axes.pop(0).membership).astype(values.dtype)
            values = _contract(values.reshape(len(matrix), -1), matrix, barriers)
        else:
            values = piece_sums(values.reshape(axis.levels, -1), axis, barriers=barriers)
    return values.reshape(-1, grid.boxes)


def _contract(values: Array, matrix: np.ndarray, barriers: bool) -> Array:
    """A CPU is slow at thin products. Written out, a chain of them must not be fused."""
    if barriers and len(matrix) <= tuning.WRITTEN_LEVELS:
        terms = map(jnp.multiply, values[..., None], matrix)
        return lax.optimization_barrier(functools.reduce(jnp.add, terms))
    return values.T @ matrix


def cell_sums(values: Array, grid: Grid) -> Array:
    """[X, boxes] -> [cells, X] the sum over the boxes around each cell."""
    count = len(values)
    for axis in reversed(grid.axes):
        matrix, values = jnp.asarray(axis.membership), values.reshape(-1, axis.pieces)
        values = jnp.einsum("xi,li->lx", values, matrix.astype(values.dtype))
    return values.reshape(grid.cells, count)


def box_cells(grid: Grid, like: Array) -> Array:
    """[boxes] the number of cells in each."""
    xp, lengths = namespace(like), (axis.lengths.astype(float) for axis in grid.axes)
    return functools.reduce(xp.kron, lengths, xp.ones(1))


def outer_axes(grid: Grid, statistics: int, entries: int) -> int:
    """How many axes to loop over, so that the rest make a slab of at most `entries`."""
    fits = (k for k in range(len(grid.axes)) if statistics * grid[k:].boxes <= entries)
    return next(fits, len(grid.axes) - 1)


def tabulate(source: Source, *, grid: Grid, rule: Rule, entries: int) -> Array:
    """[boxes] the table."""

    def costs(totals: Array, cells: Array) -> Array:
        return finite_or_nan(pool_costs(totals, cells, source.price, rule))

    return _over_slabs(costs, source, grid, entries).ravel()


def box_means(source: Source, chances: Array, *, grid: Grid, rule: Rule, entries: int) -> Array:
    """[boxes] -> [cells, 1 + P]

    Sums over the occupied boxes around each cell: of chance, and of chance · coefficients.
    """
    outer = outer_axes(grid, source.totals.shape[-1], entries)

    def spread(totals: Array, _: Array, chances: Array) -> Array:
        terms = jnp.insert(jnp.nan_to_num(rule.coefficients(totals)), 0, 1, axis=0)
        terms = jnp.where(totals[0] > 0, chances * terms, 0).swapaxes(0, 1)
        sums = cell_sums(terms.reshape(-1, terms.shape[-1]), grid[outer:])
        return sums.reshape(len(sums), len(terms), -1).swapaxes(0, 1)

    sums = _over_slabs(spread, source, grid, entries, chances.reshape(grid[:outer].boxes, -1))
    return cell_sums(sums.reshape(len(sums), -1).T, grid[:outer]).reshape(grid.cells, -1)


def relax(table: Array, multipliers: Array | None, grid: Grid, entries: int) -> Array:
    """[boxes] -> [boxes / I] drop the last axis. `multipliers` are [cells of the others, J]."""
    chex.assert_shape(table, (grid.boxes,))
    split, last = outer_axes(grid, 1, entries), grid.axes[-1]

    def relaxed(slabs: Array, multipliers: Array | None) -> Array:
        costs = slabs.reshape(-1, last.pieces)
        if multipliers is not None:
            multipliers = box_totals(multipliers, grid[split:-1], last.bits)
            costs += recursion(last).piece_multipliers(multipliers, last).T
        return cheapest(costs, last).reshape(len(slabs), -1)

    slabs = table.reshape(grid[:split].boxes, -1), by_slab(multipliers, grid[:split])
    return in_chunks(relaxed, entries // grid[split:].boxes, *slabs).ravel()


def cheapest(costs: Array, axis: Axis) -> Array:
    """[X, I] -> [X] the cost of the best tiling."""
    if axis.ordered and axis.levels <= tuning.UNROLLED_LEVELS:
        return intervals.unrolled(
            list(costs.T.copy() if isinstance(costs, np.ndarray) else jnp.unstack(costs, axis=1)),
            axis.levels,
        )
    return recursion(axis).whole(costs.T.copy(), axis.levels, minimum)


def by_slab(values: Array | None, outer: Grid) -> Array | None:
    """[cells, X] -> [slabs, cells of the other axes · X]"""
    return None if values is None else box_sums(values, outer).T


def box_totals(slabs: Array, inner: Grid, columns: int, *, barriers: bool = False) -> Array:
    """[B, cells · columns] -> [columns, B · boxes]"""
    by_cell = slabs.reshape(len(slabs), inner.cells, columns).transpose(1, 2, 0)
    return box_sums(by_cell, inner, barriers=barriers).reshape(columns, -1)


def _over_slabs(
    function: Callable[..., Array], source: Source, grid: Grid, entries: int, *more: Any
) -> Array:
    """`function(totals [S, B, boxes], cells [B, boxes], *more)` for B slabs at a time."""
    statistics = source.totals.shape[-1]
    split = outer_axes(grid, statistics, entries)
    outer, inner = grid[:split], grid[split:]

    def run(slabs: Array, cells: Array, *more: Any) -> Array:
        totals = box_totals(slabs, inner, statistics).reshape(statistics, len(slabs), -1)
        return function(totals, cells[:, None] * sizes if by_size else None, *more)

    by_size = namespace(source.totals) is jnp or source.price.per_pair
    sizes, chunk = box_cells(inner, source.totals), entries // (statistics * inner.boxes)
    return in_chunks(
        run, chunk, by_slab(source.totals, outer), box_cells(outer, source.totals), *more
    )


def table_bytes(grid: Grid, statistics: int, entries: int, *, stored: bool) -> float:
    """The memory for the relaxations and what they are made from, and if `stored` for the table."""
    widest = grid.boxes if stored else grid[:-1].boxes
    if widest >= 2**30 or grid.cells > 2**21:  # beyond the kernels' index arithmetic
        return math.inf
    split = outer_axes(grid, statistics, entries)
    sums = statistics * (grid[:split].boxes * grid[split:].cells + grid[split:].boxes)
    return 8.0 * (stored * grid.boxes + 4 * grid[:-1].boxes + 3 * sums)
