"""Relaxations of a table of boxes, and the Lagrange multipliers that tighten them.

A relaxation lets each box of the earlier axes tile an axis in its own way. So charge each of their
cells a multiplier for each bit that it pools, with the multipliers of one bit summing to zero. A
real Σ pools for all the cells or for none, and pays nothing: the bound holds for any multipliers.
Dual ascent raises them where the relaxation pools more than elsewhere, which lifts the bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._base import tuning
from rps_jax._base.arrays import power_of_four
from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._kernels.arrays import Array, Scalar, namespace, put
from rps_jax._kernels.axes import recursion, walk
from rps_jax._kernels.scoring import Rule
from rps_jax._search.boxes.kernels import boxes


class Multipliers(NamedTuple):
    on_cells: tuple[Array, ...]  # for each axis but the first, [cells of the earlier axes, J]
    velocity: tuple[Array, ...]
    steps: Scalar

    @classmethod
    def none(cls, grid: Grid) -> "Multipliers":
        zeros = tuple(
            np.zeros((grid[:a].cells, grid.axes[a].bits)) for a in range(1, len(grid.axes))
        )
        return cls(zeros, zeros, np.float64(0))


def offset(grid: Grid, axes: int) -> int:
    """Where the relaxation over the first `axes` axes starts. They lie end to end, widest first."""
    return sum(grid[:more].boxes for more in range(axes + 1, len(grid.axes)))


def relaxations(
    widest: Array | list[Array],
    multipliers: Multipliers | None,
    *,
    grid: Grid,
    entries: int,
) -> tuple[Array, Array]:
    """From the table, or the parts of its first relaxation. Also gives the root's bound."""
    streamed = isinstance(widest, list)
    costs = jnp.concatenate(widest) if isinstance(widest, list) else widest
    relaxed = [costs[: grid[:-1].boxes if streamed else grid.boxes]]
    for place in reversed(range(len(grid.axes) - streamed)):
        on_cells = multipliers.on_cells[place - 1] if multipliers and place else None
        relaxed.append(boxes.relax(relaxed[-1], on_cells, grid[: place + 1], entries))
    return padded(namespace(costs).concatenate(relaxed[not streamed :]), grid), relaxed[-1][0]


def stored(source: boxes.Source, *, grid: Grid, rule: Rule, entries: int) -> Array:
    return padded(boxes.tabulate(source, grid=grid, rule=rule, entries=entries), grid)


def padded(table: Array, grid: Grid) -> Array:
    """To one of a few sizes, with room for a padded row to be read from the last."""
    size = len(table) + max(padded_axis(grid, place).pieces for place in range(len(grid.axes)))
    wanted = max(tuning.PADDED_TABLE, min(power_of_four(size), size + 2**23))
    whole = namespace(table).zeros(wanted)
    return put(whole, table, 0)


def padded_axis(grid: Grid, place: int) -> Axis:
    """A longer axis whose kernels serve this one: its first pieces are the same."""
    if not grid.axes[place].ordered:
        return grid.axes[place]
    longest = max(axis.levels for axis in grid.axes if axis.ordered)
    return Axis(next(levels for levels in tuning.PADDED_LEVELS if levels >= longest))


def ascend(
    source: boxes.Source,
    relaxed: Array,
    multipliers: Multipliers,
    unit: Array,
    *,
    grid: Grid,
    rule: Rule,
) -> Multipliers:
    """One step, whose direction comes from the boxes that the relaxation is likeliest to use."""
    rows = jnp.zeros(1, jnp.int32)
    weights: Array = jnp.ones(1)
    inside: Array = jnp.ones((1, 1))  # [X, cells] which cells of the earlier axes each box holds
    moved = []
    for place, axis in enumerate(grid.axes):
        if place == len(grid.axes) - 1:
            costs = boxes.rows_of(inside, source, axis, rule)
        else:
            start = offset(grid, place + 1)
            costs = relaxed[start : start + grid[: place + 1].boxes].reshape(-1, axis.pieces)[rows]
        if place:
            on_cells, velocity = multipliers.on_cells[place - 1], multipliers.velocity[place - 1]
            costs = _charged(costs, inside @ on_cells, axis)
        used = weights[:, None] * walk(axis).chances(costs / (tuning.SMOOTHING * unit), axis)
        if place:
            slope, seen = inside.T @ _pooled(used, axis), inside.T @ weights
            slope -= seen[:, None] * slope.sum(0) / seen.sum()
            velocity = tuning.MOMENTUM * velocity + slope
            on_cells += (
                tuning.STEP_SIZE
                / (1 + multipliers.steps / tuning.HALF_LIFE)
                * unit
                * weights.sum()
                / seen.sum()
                * velocity
            )
            moved.append((on_cells - on_cells.mean(0), velocity))
        if place < len(grid.axes) - 1:
            widest = max(grid.axes[place + 1].pieces, grid[: place + 1].cells // 8)
            drawn, weights = _likeliest(
                used.ravel(),
                int(np.clip(tuning.ASCENT_ENTRIES // widest, 128, tuning.ASCENT_BOXES)),
            )
            box, piece = jnp.divmod(drawn, axis.pieces)
            rows, inside = rows[box] * axis.pieces + piece, boxes.narrow(inside[box], piece, axis)
    return Multipliers(
        tuple(m[0] for m in moved), tuple(m[1] for m in moved), multipliers.steps + 1
    )


def _pooled(used: Array, axis: Axis) -> Array:
    """[X, I] -> [X, J] how often each bit is pooled, which is what its multiplier is charged on."""
    none = jnp.zeros((len(used), axis.bits))
    return jax.vjp(lambda multipliers: _charged(used, multipliers, axis), none)[1](used)[0]


def _likeliest(weights: Array, most: int) -> tuple[Array, Array]:
    if len(weights) <= most:
        return jnp.arange(len(weights), dtype=jnp.int32), weights
    kept, places = lax.top_k(weights.astype(jnp.float32), most)
    return places, kept.astype(weights.dtype)


def _charged(costs: Array, multipliers: Array, axis: Axis) -> Array:
    """[X, I], [X, J] -> [X, I]"""
    return costs + recursion(axis).piece_multipliers(multipliers.T, axis).T


def closed_multipliers(on_cells: Array, *, grid: Grid) -> Array:
    """[L, I] the last axis's charges, for the cells below each level of the axis before it."""
    by_level = on_cells.reshape(-1, grid.shape[-2], grid.axes[-1].bits).sum(0)
    return _charged(jnp.zeros(()), by_level.cumsum(0) - by_level, grid.axes[-1])
