"""The table of boxes, laid out for tiling its last axis.

A *sheet* holds the costs of that axis's pieces under many boxes of the earlier axes, [I, X]. With
the boxes side by side, each step of the recursion works on whole vectors.

Along a long feature a sheet may hold only the intervals of up to `longest` levels. A longer one is
then made of several, all but the last of full length and free of the penalty. Splitting a pool
must never raise its loss, so that this still gives a lower bound.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._base import tuning
from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._kernels.arrays import Array
from rps_jax._kernels.axes import intervals, recursion
from rps_jax._kernels.loops import in_chunks
from rps_jax._kernels.scoring import Price, Rule, finite_or_nan, minimum, pool_costs, unsized
from rps_jax._search.boxes.kernels import boxes

LANES = 8  # boxes in a tile


class Band(NamedTuple):
    """The pieces of an axis that a sheet holds."""

    axis: Axis
    longest: int | None = None

    @property
    def pieces(self) -> int:
        left_out = intervals.count(self.axis.levels - self.longest) if self.longest else 0
        return int(self.axis.pieces - left_out)

    def cheapest(self, sheets: Array) -> Array:
        """[B, I, X] -> [B, X]"""
        axis = self.axis
        if axis.ordered and axis.levels <= tuning.UNROLLED_SHEET and not self.longest:
            return intervals.unrolled(list(jnp.unstack(sheets, axis=1)), axis.levels)
        sheet = sheets.swapaxes(0, 1).reshape(self.pieces, -1)
        if self.longest:
            least = intervals.reach(sheet, axis.levels, minimum, self.longest)[-1]
        else:
            least = recursion(axis).whole(sheet, axis.levels, minimum)
        return least.reshape(len(sheets), -1)


def stream(
    source: boxes.Source,
    multipliers: Array | None,
    part: Array,
    *,
    parts: int,
    **static: Any,
) -> Array:
    """One of so many parts of the first relaxation, made without storing the table.

    `multipliers` are on cells. The parts are of one length, so the last may run past the end.
    """

    def some(*rows: Any) -> Any:
        length = -(-len(rows[0]) // parts)
        places = part * length + np.arange(length)
        return rows if parts == 1 else jax.tree.map(lambda a: a.at[places].get(mode="clip"), rows)

    def relaxed(sheet: Array) -> Array:
        return static["band"].cheapest(finite_or_nan(sheet)[None])[0]

    return _over_sheets(relaxed, source, multipliers, pick=some, **static).ravel()


def tiles(
    source: boxes.Source,
    multipliers: Array | None,
    *,
    grid: Grid,
    lower: Callable[[Array], Array] | None,
    **static: Any,
) -> Array:
    """[tiles, I, LANES] the whole table, with the last axis but one padded to whole tiles."""
    pieces = grid.axes[-2].pieces

    def tiled(sheet: Array) -> Array:
        sheet = lax.optimization_barrier(lower(sheet) if lower else sheet)
        return sheet.reshape(len(sheet), -1, LANES).swapaxes(0, 1)

    def padded(columns: Array) -> Array:
        rows = columns.reshape(*columns.shape[:-1], -1, pieces)
        rows = jnp.pad(rows, [*[(0, 0)] * columns.ndim, (0, -pieces % LANES)])
        return lax.optimization_barrier(rows.reshape(*columns.shape[:-1], -1))

    table = _over_sheets(tiled, source, multipliers, grid=grid, pad=padded, **static)
    return table.reshape(tile_count(grid), -1, LANES)


def tile_count(grid: Grid) -> int:
    return grid[:-2].boxes * -(-grid.axes[-2].pieces // LANES)


def _over_sheets(
    function: Callable[[Array], Array],
    source: boxes.Source,
    multipliers: Array | None,
    *,
    grid: Grid,
    band: Band,
    rule: Rule,
    entries: int,
    pad: Callable[[Array], Array] | None = None,
    pick: Callable[..., Any] = lambda *rows: rows,
) -> Array:
    """[slabs, X, ...] `function(sheet)`, for a few slabs at a time.

    If there is a way to `pad` its boxes, a slab holds every piece of the last axis but one.
    """
    levels, statistics = source.totals.shape[-2:]
    split = min(boxes.outer_axes(grid, 1, entries), len(grid.axes) - 1 - bool(pad))
    outer, inner = grid[:split], grid[split:-1]

    def run(slabs: Array, cells: Array, multipliers: Array | None) -> Array:
        totals = boxes.box_totals(slabs, inner, levels * statistics, barriers=True)
        totals = totals.reshape(levels, statistics, -1)
        cells = (cells[:, None] * sizes).ravel()
        if multipliers is not None:
            multipliers = boxes.box_totals(multipliers, inner, band.axis.bits)
        if pad:
            totals, cells, multipliers = jax.tree.map(pad, (totals, cells, multipliers))
        results = function(_sheet(totals, cells, multipliers, source.price, band, rule))
        return results.reshape(len(slabs), -1, *results.shape[1:])

    sizes = boxes.box_cells(inner, source.totals)
    chunk = max(entries // band.pieces, tuning.SHEET_COLUMNS) // inner.boxes
    slabs = (
        boxes.by_slab(source.totals, outer),
        boxes.box_cells(outer, source.totals),
        boxes.by_slab(multipliers, outer),
    )
    return in_chunks(run, chunk, *pick(*slabs))


def _sheet(
    totals: Array,
    cells: Array,
    multipliers: Array | None,
    price: Price,
    band: Band,
    rule: Rule,
) -> Array:
    """[L, S, X], [X] cells at one level, [J, X] -> [I, X]"""
    axis, longest = band
    # A band bounds a long piece by its parts, which may be too small to be pools themselves.
    cost = functools.partial(pool_costs, price=price, rule=unsized(rule) if longest else rule)
    if axis.ordered and (longest or axis.levels > tuning.SHORT_AXIS):
        costs = _by_length(totals.swapaxes(0, 1), cells, cost, longest or axis.levels)
    else:
        held = axis.membership[..., None].astype(totals.dtype)
        sums = functools.reduce(jnp.add, map(jnp.multiply, held, totals[:, :, None]))
        costs = cost(sums, axis.lengths[:, None] * cells)
    charged = (
        costs
        if multipliers is None
        else costs + recursion(axis).piece_multipliers(multipliers, *band)
    )
    if not longest:
        return charged
    start, end = intervals.spans(axis.levels, longest)
    may_go_on = (end - start == longest) & (end < axis.levels)
    return jnp.where(may_go_on[:, None], jnp.minimum(charged, costs - price.per_pool), charged)


def _by_length(totals: Array, cells: Array, cost: Callable[..., Array], longest: int) -> Array:
    """[S, L, X] -> [I, X], lengthening all the intervals together."""
    levels = totals.shape[1]
    padded = jnp.pad(totals, [(0, 0), (0, longest), (0, 0)])

    def lengthen(sums: jax.Array, before: Array) -> tuple[jax.Array, Array]:
        sums += lax.dynamic_slice_in_dim(padded, before, levels, 1, allow_negative_indices=False)
        return sums, cost(sums, cells * (before + 1))

    costs = lax.scan(lengthen, jnp.zeros_like(totals), np.arange(longest, dtype=np.int32))[1]
    start, end = intervals.spans(levels, longest)
    return costs.reshape(longest * levels, -1)[(end - start - 1) * levels + start]
