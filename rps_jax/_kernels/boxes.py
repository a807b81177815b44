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
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._kernels.axes import intervals, recursion
from rps_jax._kernels.scoring import Price, Rule, minimum, pool_costs

_SHORT = 9
_LONGEST_MATRIX = 32  # a membership matrix has L³/2 entries


class Source(NamedTuple):
    """What a table is made from."""

    totals: Any  # [*shape, S]
    price: Price


def piece_sums(values: jax.Array, axis: Axis) -> jax.Array:
    """[L, X] -> [X, I]"""
    if axis.levels <= _LONGEST_MATRIX:
        return _contract(values, axis.membership.astype(values.dtype))
    (last, start), sums = np.tril_indices(axis.levels), intervals.prefixes(values)
    return intervals.between(sums[:, start], sums[:, last + 1]).T


def row_costs(
    totals: jax.Array, cells: jax.Array, axis: Axis, price: Price, rule: Rule
) -> jax.Array:
    """[X, L, S], [X] cells at one level -> [X, I]"""
    sums = piece_sums(totals.transpose(1, 2, 0).reshape(axis.levels, -1), axis)
    return pool_costs(
        sums.reshape(-1, len(totals), axis.pieces), cells[:, None] * axis.lengths, price, rule
    )


def write_rows(
    table: jax.Array, first: jax.Array, rows: jax.Array, source: Source, *, grid: Grid, rule: Rule
) -> jax.Array:
    """Put the table's rows for these boxes of the earlier axes into a flat array, from `first`."""
    inside, axis = jnp.ones((len(rows), 1)), grid.axes[-1]
    for earlier, piece in zip(
        grid.axes, jnp.unravel_index(rows, [a.pieces for a in grid.axes[:-1]])
    ):
        inside = narrow(inside, piece, earlier)
    return lax.dynamic_update_slice(
        table, rows_of(inside, source, axis, rule).ravel(), [first * axis.pieces]
    )


def narrow(inside: jax.Array, piece: jax.Array, axis: Axis) -> jax.Array:
    """[X, cells] which cells each box holds, [X] -> the same, with a piece of one more axis."""
    return (inside[..., None] * jnp.asarray(axis.membership.T)[piece][:, None]).reshape(
        len(piece), -1
    )


def rows_of(inside: jax.Array, source: Source, axis: Axis, rule: Rule) -> jax.Array:
    """[X, I] the table's rows for boxes that hold these cells of the earlier axes."""
    totals = jnp.matmul(
        inside, source.totals.reshape(inside.shape[1], -1), precision=lax.Precision.HIGHEST
    )
    return row_costs(
        totals.reshape(len(inside), axis.levels, -1), inside.sum(1), axis, source.price, rule
    )


def box_sums(values: jax.Array, grid: Grid) -> jax.Array:
    """[*shape, X] -> [X, boxes]"""
    axes = list(grid.axes)
    while axes:
        axis = axes.pop(0)
        if axes and axis.levels * axes[0].levels <= _SHORT:  # two at once make a better matrix
            matrix = np.kron(axis.membership, axes.pop(0).membership).astype(values.dtype)
            values = _contract(values.reshape(len(matrix), -1), matrix)
        else:
            values = piece_sums(values.reshape(axis.levels, -1), axis)
    return values.reshape(-1, grid.boxes)


def _contract(values: jax.Array, matrix: np.ndarray) -> jax.Array:
    return jnp.einsum("lx,li->xi", values, matrix, precision=lax.Precision.HIGHEST)


def cell_sums(values: jax.Array, grid: Grid) -> jax.Array:
    """[X, boxes] -> [cells, X] the sum over the boxes around each cell."""
    count = len(values)
    for axis in reversed(grid.axes):
        matrix, values = jnp.asarray(axis.membership), values.reshape(-1, axis.pieces)
        values = jnp.einsum(
            "xi,li->lx", values, matrix.astype(values.dtype), precision=lax.Precision.HIGHEST
        )
    return values.reshape(grid.cells, count)


def box_cells(grid: Grid) -> jax.Array:
    """[boxes] the number of cells in each."""
    lengths = (axis.lengths.astype(float) for axis in grid.axes)
    return functools.reduce(jnp.kron, lengths, jnp.ones(1))


def outer_axes(grid: Grid, statistics: int, entries: int) -> int:
    """How many axes to loop over, so that the rest make a slab of at most `entries`."""
    fits = (k for k in range(len(grid.axes)) if statistics * grid[k:].boxes <= entries)
    return next(fits, len(grid.axes) - 1)


def tabulate(source: Source, *, grid: Grid, rule: Rule, entries: int) -> jax.Array:
    """[boxes] the table."""
    costs = functools.partial(pool_costs, price=source.price, rule=rule)
    return _over_slabs(costs, source, grid, entries).ravel()


def box_means(
    source: Source, chances: jax.Array, *, grid: Grid, rule: Rule, entries: int
) -> jax.Array:
    """[boxes] -> [cells, 1 + P]

    Sums over the occupied boxes around each cell: of chance, and of chance · coefficients.
    """
    outer = outer_axes(grid, source.totals.shape[-1], entries)

    def spread(totals: jax.Array, _: jax.Array, chances: jax.Array) -> jax.Array:
        terms = jnp.insert(jnp.nan_to_num(rule.coefficients(totals)), 0, 1, axis=0)
        terms = jnp.where(totals[0] > 0, chances * terms, 0).swapaxes(0, 1)
        sums = cell_sums(terms.reshape(-1, terms.shape[-1]), grid[outer:])
        return sums.reshape(len(sums), len(terms), -1).swapaxes(0, 1)

    sums = _over_slabs(spread, source, grid, entries, chances.reshape(grid[:outer].boxes, -1))
    return cell_sums(sums.reshape(len(sums), -1).T, grid[:outer]).reshape(grid.cells, -1)


def relax(table: jax.Array, tolls: jax.Array | None, grid: Grid, entries: int) -> jax.Array:
    """[boxes] -> [boxes / I] drop the last axis. `tolls` are [cells of the others, J]."""
    chex.assert_shape(table, (grid.boxes,))
    split = outer_axes(grid, 1, entries)
    cheapest = functools.partial(_cheapest, grid=grid[split:])
    slabs = table.reshape(grid[:split].boxes, -1), _by_slab(tolls, grid[:split])
    return in_chunks(cheapest, entries // grid[split:].boxes, *slabs).ravel()


def _cheapest(costs: jax.Array, tolls: jax.Array | None, *, grid: Grid) -> jax.Array:
    """For B slabs: [B, boxes], [B, cells of all but the last axis · J] -> [B, boxes / I]"""
    slabs, last = len(costs), grid.axes[-1]
    if tolls is not None:
        tolls = tolls.reshape(slabs, -1, last.bits).transpose(1, 2, 0)
        tolls = box_sums(tolls, grid[:-1]).reshape(last.bits, -1)
    return (
        recursion(last)
        .whole(costs.reshape(-1, last.pieces).T, last.levels, minimum, tolls)
        .reshape(slabs, -1)
    )


def _by_slab(values: jax.Array | None, outer: Grid) -> jax.Array | None:
    return None if values is None else box_sums(values, outer).T


def stream(
    source: Source,
    tolls: jax.Array | None,
    part: jax.Array,
    *,
    parts: int,
    grid: Grid,
    rule: Rule,
    entries: int,
) -> jax.Array:
    """One of so many parts of the first relaxation, made without storing the table.

    `tolls` are on cells. The parts are of one length, so the last may run past the end.
    """
    last, price = grid.axes[-1], source.price

    def some(*rows: Any) -> Any:
        length = -(-len(rows[0]) // parts)
        places = part * length + np.arange(length)
        return rows if parts == 1 else jax.tree.map(lambda a: a.at[places].get(mode="clip"), rows)

    if last.levels > _LONGEST_MATRIX:  # even one slab's sums would leave the cache
        totals = box_sums(source.totals, grid[:-1]).T.reshape(grid[:-1].boxes, last.levels, -1)
        cheapest = functools.partial(_cheapest_from_sums, price=price, rule=rule)
        chunk = max(64, entries // (4 * totals[0].size))
        return in_chunks(
            cheapest, chunk, *some(totals, box_cells(grid[:-1]), _by_slab(tolls, grid[:-1]))
        )

    split = outer_axes(grid, source.totals.shape[-1], entries)

    def relaxed(totals: jax.Array, cells: jax.Array, tolls: jax.Array | None) -> jax.Array:
        return _cheapest(pool_costs(totals, cells, price, rule), tolls, grid=grid[split:])

    return _over_slabs(
        relaxed, source, grid, entries, _by_slab(tolls, grid[:split]), pick=some
    ).ravel()


def in_chunks(function: Callable[..., jax.Array], chunk: int, *rows: Any) -> jax.Array:
    """`function(*rows)`, so many rows at a time. The last chunk overlaps the one before."""
    count = len(rows[0])
    turns = -(-count // max(1, chunk))
    if turns == 1:
        return function(*rows)
    chunk = -(-count // turns)

    @jax.jit
    def run(first: jax.Array) -> jax.Array:
        return function(*jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, chunk), rows))

    def fill(turn: jax.Array, results: jax.Array) -> jax.Array:
        return lax.dynamic_update_slice_in_dim(results, run(turn * chunk), turn * chunk, 0)

    shape = run.eval_shape(jnp.int32(0))
    blank = jnp.zeros((count, *shape.shape[1:]), shape.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(turns), fill, blank)


def _over_slabs(
    function: Callable[..., jax.Array],
    source: Source,
    grid: Grid,
    entries: int,
    *more: Any,
    pick: Callable[..., Any] = lambda *rows: rows,
) -> jax.Array:
    """`function(totals [S, B, boxes], cells [B, boxes], *more)` for B slabs at a time."""
    statistics = source.totals.shape[-1]
    split = outer_axes(grid, statistics, entries)
    outer, inner = grid[:split], grid[split:]

    def run(slabs: jax.Array, cells: jax.Array, *more: Any) -> jax.Array:
        totals = slabs.reshape(len(slabs), inner.cells, statistics).transpose(1, 2, 0)
        totals = box_sums(totals, inner).reshape(statistics, len(slabs), -1)
        return function(totals, cells[:, None] * sizes, *more)

    sizes, chunk = box_cells(inner), entries // (statistics * inner.boxes)
    return in_chunks(run, chunk, *pick(box_sums(source.totals, outer).T, box_cells(outer), *more))


def _cheapest_from_sums(
    totals: jax.Array, cells: jax.Array, tolls: jax.Array | None, *, price: Price, rule: Rule
) -> jax.Array:
    """[X, L, S] -> [X] for an ordered axis, pricing each interval when the recursion needs it."""
    edge = np.arange(totals.shape[1] + 1, dtype=np.int32)
    sums = intervals.prefixes(totals.transpose(1, 2, 0)).swapaxes(1, 2)  # [2, S, L + 1, X]
    tolls = jnp.zeros((len(totals), len(edge) - 2)) if tolls is None else tolls
    refunds = jnp.column_stack([-tolls.sum(1), tolls]).T

    def push(best: jax.Array, start: Any) -> tuple[jax.Array, None]:
        between = intervals.between(sums[:, :, start, None], sums)
        costs = pool_costs(between, cells * (edge - start)[:, None], price, rule)
        return jnp.minimum(
            best, best[start] - refunds[start] + jnp.where((edge > start)[:, None], costs, jnp.inf)
        ), None

    return lax.scan(push, jnp.full((len(edge), len(totals)), jnp.inf).at[0].set(0), edge[:-1])[0][
        -1
    ]


def table_bytes(grid: Grid, statistics: int, entries: int, *, stored: bool) -> float:
    """The memory for the relaxations and what they are made from, and if `stored` for the table."""
    widest = grid.boxes if stored else grid[:-1].boxes
    if widest >= 2**30 or grid.cells > 2**21:  # beyond the kernels' index arithmetic
        return math.inf
    split = outer_axes(grid, statistics, entries)
    sums = statistics * (grid[:split].boxes * grid[split:].cells + grid[split:].boxes)
    return 8.0 * (stored * grid.boxes + 4 * grid[:-1].boxes + 3 * sums)
