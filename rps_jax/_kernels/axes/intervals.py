"""Tiling an ordered axis. A *state* is the boundary up to which it is tiled.

The interval of levels `start <= level < end` is number `end(end − 1)/2 + start`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._base.arrays import binary
from rps_jax._geometry.axis import Axis
from rps_jax._kernels.scoring import Choose, minimum, soft_minimum
from rps_jax._kernels.sigmas import read

_LONGEST_UNROLLED = (
    12  # unrolled, the recursion is five times faster, but has L²/2 steps to compile
)
_WINDOW = 6  # bits to decide in one step


def count(levels: Any) -> Any:
    return levels * (levels + 1) >> 1


def number(start: Any, end: Any) -> Any:
    return count(end - 1) + start


def to_go(costs: jax.Array, levels: int, choose: Choose) -> jax.Array:
    """[I, X] -> [L + 1, X] the cost of tiling the rest of the axis from each boundary."""
    return jnp.asarray(_reach(costs, _mirror(levels), levels, choose)[::-1])


def whole(
    costs: jax.Array, levels: int, choose: Choose, tolls: jax.Array | None = None
) -> jax.Array:
    """[I, X] -> [X] the cost of tiling the axis, with `tolls` [J, X] on the bits that it pools."""
    if tolls is None:
        return _reach(costs, None, levels, choose)[-1]
    # It pays for every bit, and gets back what it cuts.
    return _reach(costs, None, levels, choose, jnp.pad(tolls, [(0, 1), (0, 0)]))[-1] + tolls.sum(0)


def _reach(
    costs: jax.Array,
    order: np.ndarray | None,
    levels: int,
    choose: Choose,
    refunds: jax.Array | None = None,
) -> Any:
    """[L + 1, X] the cost of tiling up to each boundary, with the intervals read in this order."""
    if levels <= _LONGEST_UNROLLED and choose is minimum:
        order, best = np.arange(len(costs)) if order is None else order, [jnp.zeros_like(costs[0])]
        for end in range(1, levels + 1):
            pieces = (
                lax.index_in_dim(costs.T, int(order[number(at, end)]), 1, False)
                for at in range(end)
            )
            least = minimum(list(map(lax.add, best, pieces)))
            best.append(least if refunds is None else least - refunds[end - 1])
        return best
    costs = costs if order is None else costs[order]

    def reach(best: jax.Array, end: Any) -> tuple[jax.Array, None]:
        # Entries past `end` belong to other intervals, but `best` is still infinite there.
        least = choose(best[:-1] + lax.dynamic_slice_in_dim(costs, count(end - 1), levels))
        return best.at[end].set(least if refunds is None else least - refunds[end - 1]), None

    start = jnp.full((levels + 1, costs.shape[1]), jnp.inf, costs.dtype).at[0].set(0)
    return lax.scan(reach, start, np.arange(1, levels + 1, dtype=np.int32))[0]


def prefixes(values: jax.Array) -> jax.Array:
    """[L, ...] -> [2, L + 1, ...] running sums in two parts, whose differences are exact.

    Plain running sums would leave dust in an empty pool, and drown a small pool beside large ones.
    Each part is rounded to a grid so coarse that adding its terms rounds nothing.
    """
    flat = values.reshape(len(values), -1)
    unit = jnp.ldexp(1.0, (jnp.frexp(jnp.abs(flat).sum(0))[1] - 51).clip(-960))
    high = jnp.round(flat / unit) * unit
    low = jnp.round((flat - high) / unit * 2.0**42) * unit / 2.0**42
    earlier = np.tri(len(values) + 1, len(values), -1)
    sums = jnp.matmul(earlier, jnp.stack([high, low]), precision=lax.Precision.HIGHEST)
    return sums.reshape(2, -1, *values.shape[1:])


def between(start: jax.Array, end: jax.Array) -> jax.Array:
    """The sum between two entries of `prefixes`."""
    return (end[0] - start[0]) + (end[1] - start[1])


def chances(costs: jax.Array, axis: Axis) -> jax.Array:
    """[X, I] how often each piece is used, if a tiling's chance is exp(−its cost)."""
    last, start = np.tril_indices(axis.levels)
    both = jnp.hstack([costs.T, costs.T[_mirror(axis.levels)]])
    before, after = jnp.split(_reach(both, None, axis.levels, soft_minimum), 2, axis=1)
    return jnp.exp(before[-1] - before[start] - costs.T - after[::-1][last + 1]).T


def _mirror(levels: int) -> np.ndarray:
    last, start = np.tril_indices(levels)
    return number(levels - 1 - last, levels - start)


def steps(axis: Axis) -> int:
    return -(-axis.bits // max(_WINDOW, axis.bits.bit_length()))


def choices(axis: Axis) -> int:
    return 2 ** _window(axis)


def options(
    row: jax.Array, step: jax.Array, priced: jax.Array, parents: jax.Array, axis: Axis
) -> jax.Array:
    """[B, J] -> [B, choices] the least cost of the axis, for each way to decide a window of bits.

    Earlier bits count as decided. The window's first bit is the highest bit of a choice.
    """
    levels, window = axis.levels, _window(axis)
    boundary, first = np.arange(1, levels + 1, dtype=np.int32), step * window
    inside = (first + boundary[:window]).clip(max=levels - 1)
    opens = lax.cummax(jnp.pad(row * boundary[:-1], [(0, 0), (1, 0)]), axis=1)  # [B, L]
    closed = read(priced, parents, number(opens[:, :-1], boundary[:-1]))
    decided = jnp.where(row, closed, 0).sum(1, keepdims=True)

    # A stop is where the open interval may start: at the last cut, or within the window.
    stops = jnp.column_stack([opens[:, -1], jnp.broadcast_to(inside, (len(row), window))])
    costs = read(priced, parents, number(stops[..., None], boundary))  # [B, stops, L]
    beyond = (boundary > first + window) | (boundary == levels)
    onward = jnp.where(beyond, read(priced, parents, axis.pieces + boundary[None]), jnp.inf)
    exits = (costs + onward[:, None]).min(-1, keepdims=True)
    hops = read(priced, parents, number(stops[..., None], inside))
    legs = jnp.concatenate([hops, exits], axis=-1).reshape(len(row), -1)
    routes = jnp.matmul(legs, _routes(window).astype(legs.dtype), precision=lax.Precision.HIGHEST)
    overhang = (1 << jnp.maximum(0, first + window - axis.bits)) - 1
    return jnp.where(
        np.arange(2**window, dtype=np.int32) & overhang == 0, decided + routes, jnp.inf
    )


def extend(row: jax.Array, step: jax.Array, choice: jax.Array, axis: Axis) -> jax.Array:
    """[B, J], [B] -> [B, J] with that choice made."""
    shift = (step + 1) * _window(axis) - 1 - np.arange(axis.bits, dtype=np.int32)
    inside = (shift >= 0) & (shift < _window(axis))
    return row | (inside & (choice[:, None] >> shift.clip(0, 30) & 1 == 1))


def _window(axis: Axis) -> int:
    return -(-axis.bits // steps(axis))


def _routes(window: int) -> np.ndarray:
    """[stops · (window + 1), choices] the legs of each choice: hops to cuts, then an exit."""
    taken = np.zeros((window + 1, window + 1, 2**window), bool)
    choice, stop = np.arange(2**window), np.zeros(2**window, int)
    for bit, cut in enumerate(binary(window).T):
        taken[stop, bit, choice] = cut
        stop = np.where(cut, bit + 1, stop)
    taken[stop, window, choice] = True
    return taken.reshape(-1, 2**window)
