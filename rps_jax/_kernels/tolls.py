"""Relaxations of a table of boxes, and the tolls that tighten them.

A relaxation lets each box of the earlier axes tile an axis in its own way. So let each of their
cells pay a toll for each bit that it pools, with the tolls of one bit summing to zero. A real Σ
pools for all the cells or for none, and pays nothing: the bound holds for any tolls. Raising a toll
where the relaxation pools more than it does elsewhere brings the boxes towards agreement, and lifts
the bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._kernels import boxes
from rps_jax._kernels.axes import recursion, walk
from rps_jax._kernels.scoring import Rule, finite_or_nan

_SMALL = 2**17
_MOMENTUM = 0.65
_TEMPERATURE, _RATE = 0.2, 0.8  # in units of a pool's price
_HALF_LIFE = 8  # steps, after which the rate has halved
_BOXES, _ENTRIES = 512, 2**18  # the most that are kept at each depth to set the direction


class Tolls(NamedTuple):
    on_cells: tuple[Any, ...]  # for each axis but the first, [cells of the earlier axes, J]
    velocity: tuple[Any, ...]
    steps: Any

    @classmethod
    def none(cls, grid: Grid) -> "Tolls":
        zeros = tuple(
            np.zeros((grid[:a].cells, grid.axes[a].bits)) for a in range(1, len(grid.axes))
        )
        return cls(zeros, zeros, np.float64(0))


def offset(grid: Grid, axes: int) -> int:
    """Where the relaxation over the first `axes` axes starts. They lie end to end, widest first."""
    return sum(grid[:more].boxes for more in range(axes + 1, len(grid.axes)))


def relaxations(
    widest: jax.Array | list[jax.Array], tolls: Tolls | None, *, grid: Grid, entries: int
) -> tuple[jax.Array, jax.Array]:
    """From the table, or the parts of its first relaxation. Also gives the root's bound."""
    streamed = isinstance(widest, list)
    costs = jnp.concatenate(widest) if isinstance(widest, list) else widest
    relaxed = [costs[: grid[:-1].boxes if streamed else grid.boxes]]
    for place in reversed(range(len(grid.axes) - streamed)):
        on_cells = tolls.on_cells[place - 1] if tolls and place else None
        relaxed.append(boxes.relax(relaxed[-1], on_cells, grid[: place + 1], entries))
    return padded(jnp.concatenate(relaxed[not streamed :])), relaxed[-1][0]


def stored(source: boxes.Source, *, grid: Grid, rule: Rule, entries: int) -> jax.Array:
    costs = boxes.tabulate(source, grid=grid, rule=rule, entries=entries)
    return padded(finite_or_nan(costs))


def padded(table: jax.Array) -> jax.Array:
    """Small tables are all of one size, so that they share the kernels that read them."""
    return jnp.pad(table, (0, max(0, _SMALL - len(table))))


def uphill(
    source: boxes.Source,
    relaxed: jax.Array,
    tolls: Tolls,
    unit: jax.Array,
    *,
    grid: Grid,
    rule: Rule,
) -> Tolls:
    """One step, whose direction comes from the boxes that the relaxation is likeliest to use."""
    rows, weights = jnp.zeros(1, jnp.int32), jnp.ones(1)
    inside = jnp.ones((1, 1))  # [X, cells] which cells of the earlier axes each box holds
    moved = []
    for place, axis in enumerate(grid.axes):
        if place == len(grid.axes) - 1:
            costs = boxes.rows_of(inside, source, axis, rule)
        else:
            start = offset(grid, place + 1)
            costs = relaxed[start : start + grid[: place + 1].boxes].reshape(-1, axis.pieces)[rows]
        if place:
            on_cells, velocity = tolls.on_cells[place - 1], tolls.velocity[place - 1]
            costs = _tolled(costs, inside @ on_cells, axis)
        used = weights[:, None] * walk(axis).chances(costs / (_TEMPERATURE * unit), axis)
        if place:
            slope, seen = inside.T @ _pooled(used, axis), inside.T @ weights
            slope -= seen[:, None] * slope.sum(0) / seen.sum()
            velocity = _MOMENTUM * velocity + slope
            on_cells += (
                _RATE
                / (1 + tolls.steps / _HALF_LIFE)
                * unit
                * weights.sum()
                / seen.sum()
                * velocity
            )
            moved.append((on_cells - on_cells.mean(0), velocity))
        if place < len(grid.axes) - 1:
            widest = max(grid.axes[place + 1].pieces, grid[: place + 1].cells // 8)
            drawn, weights = _likeliest(used.ravel(), int(np.clip(_ENTRIES // widest, 128, _BOXES)))
            box, piece = jnp.divmod(drawn, axis.pieces)
            rows, inside = rows[box] * axis.pieces + piece, boxes.narrow(inside[box], piece, axis)
    return Tolls(tuple(m[0] for m in moved), tuple(m[1] for m in moved), tolls.steps + 1)


def _pooled(used: jax.Array, axis: Axis) -> jax.Array:
    """[X, I] -> [X, J] how often each bit is pooled, which is what its toll is charged on."""
    none = jnp.zeros((len(used), axis.bits))
    return jax.vjp(lambda tolls: _tolled(used, tolls, axis), none)[1](used)[0]


def _likeliest(weights: jax.Array, most: int) -> tuple[jax.Array, jax.Array]:
    if len(weights) <= most:
        return jnp.arange(len(weights), dtype=jnp.int32), weights
    kept, places = lax.top_k(weights.astype(jnp.float32), most)
    return places, kept.astype(weights.dtype)


def _tolled(costs: jax.Array, tolls: jax.Array, axis: Axis) -> jax.Array:
    """[X, I], [X, J] -> [X, I]"""
    return costs + recursion(axis).piece_tolls(tolls.T, axis).T


def closed_tolls(on_cells: jax.Array, *, grid: Grid) -> jax.Array:
    """[L, I] the last axis's charges, for the cells below each level of the axis before it."""
    by_level = on_cells.reshape(-1, grid.shape[-2], grid.axes[-1].bits).sum(0)
    return _tolled(jnp.zeros(()), by_level.cumsum(0) - by_level, grid.axes[-1])
