"""Tiling an ordered axis. A *state* is the boundary up to which it is tiled.

The interval of levels `start <= level < end` is number `end(end − 1)/2 + start`.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._base import tuning
from rps_jax._base.arrays import binary
from rps_jax._geometry.axis import Axis
from rps_jax._kernels.arrays import Array, fold, namespace, put, rows_from
from rps_jax._kernels.scoring import Choose, minimum, soft_minimum
from rps_jax._kernels.sigmas import read


def count(levels: Any) -> Any:
    return levels * (levels + 1) >> 1


def number(start: Any, end: Any) -> Any:
    return count(end - 1) + start


def spans(levels: int, longest: int) -> tuple[np.ndarray, np.ndarray]:
    """The start and the end of each interval of at most so many levels, in their usual order."""
    last, start = np.tril_indices(levels)
    return start[last - start < longest], last[last - start < longest] + 1


def to_go(costs: Array, levels: int, choose: Choose) -> Array:
    """[I, X] -> [L + 1, X] the cost of tiling the rest of the axis from each boundary."""
    return reach(costs[_mirror(levels)], levels, choose)[::-1]


def shortened(costs: Array, axis: Axis, levels: Array | int) -> Array:
    """[X, I] costs with which a padded axis is tiled as one of only so many `levels` would be."""
    start, end = (ends.astype(np.int32) for ends in spans(axis.levels, axis.levels))
    return jnp.where(end <= levels, costs, jnp.where(start < levels, jnp.inf, 0))


def whole(costs: Array, levels: int, choose: Choose) -> Array:
    """[I, X] -> [X] the cost of tiling the axis."""
    return reach(costs, levels, choose)[-1]


def unrolled(costs: list[Array], levels: int) -> Array:
    """As `whole`, for the minimum. Several times faster, but with L²/2 steps to compile."""
    best: list[Array] = []
    for end in range(levels):
        first, *later = costs[count(end) : count(end + 1)]
        best.append(minimum([first, *map(operator.add, best, later)]))
    return best[-1]


def reach(costs: Array, levels: int, choose: Choose, longest: int | None = None) -> Array:
    """[L + 1, ...] the cost of tiling up to each boundary. `costs` are those of `spans`."""
    width = longest or levels
    ends = np.arange(1, levels + 1, dtype=np.int32)
    firsts = np.searchsorted(spans(levels, width)[1], ends).astype(np.int32)

    def step(best: Array, end: Array, start: Array, first: Array) -> Array:
        # Entries past `end` belong to other intervals, but `best` is still infinite there.
        before = best[:-1] if width == levels else rows_from(best, start, width)
        return put(best, choose(before + rows_from(costs, first, width))[None], end)

    xp, origin = namespace(costs), np.where(np.arange(levels + 1), np.inf, 0).astype(costs.dtype)
    blank = xp.zeros((1, *costs.shape[1:]), costs.dtype) + origin.reshape(
        -1, *[1] * (costs.ndim - 1)
    )
    return fold(step, blank, ends, (ends - width).clip(0), firsts)


def piece_multipliers(multipliers: Array, axis: Axis, longest: int | None = None) -> Array:
    """[J, X] -> [I, X] charges whose sum over a tiling is that of the bits that it pools.

    The last interval pays for every bit, and each of the others gets back the one that it cuts.
    """
    ends = spans(axis.levels, longest or axis.levels)[1]
    return jnp.vstack([-multipliers, multipliers.sum(0)])[ends - 1]


def prefixes(values: Array) -> Array:
    """[L, ...] -> [2, L + 1, ...] running sums in two parts, whose differences are exact.

    Plain running sums would leave a residue in an empty pool, and drown a small one beside large.
    Each part is rounded to a grid so coarse that adding its terms rounds nothing.
    """
    flat = values.reshape(len(values), -1)
    unit = jnp.ldexp(1.0, (jnp.frexp(jnp.abs(flat).sum(0))[1] - 51).clip(-960))
    high = jnp.round(flat / unit) * unit
    low = jnp.round((flat - high) / unit * 2.0**42) * unit / 2.0**42
    earlier = np.tri(len(values) + 1, len(values), -1)
    sums = jnp.matmul(earlier, jnp.stack([high, low]))
    return sums.reshape(2, -1, *values.shape[1:])


def between(start: Array, end: Array) -> Array:
    """The sum between two entries of `prefixes`."""
    return (end[0] - start[0]) + (end[1] - start[1])


def chances(costs: Array, axis: Axis) -> Array:
    """[X, I] how often each piece is used, if a tiling's chance is exp(−its cost)."""
    last, start = np.tril_indices(axis.levels)
    both = jnp.hstack([costs.T, costs.T[_mirror(axis.levels)]])
    before, after = jnp.split(reach(both, axis.levels, soft_minimum), 2, axis=1)
    return jnp.exp(before[-1] - before[start] - costs.T - after[::-1][last + 1]).T


@functools.lru_cache(maxsize=16)
def _mirror(levels: int) -> np.ndarray:
    last, start = np.tril_indices(levels)
    return number(levels - 1 - last, levels - start)


def steps(axis: Axis, *, short: bool = False) -> list[tuple[int, int]]:
    """Each one's first bit, and how many it decides."""
    size = max(tuning.WINDOW // 2, axis.bits.bit_length() - 2) if short else _window(axis)
    size = min(size, _window(axis))
    return [(first, min(size, axis.bits - first)) for first in range(0, axis.bits, size)]


def choices(axis: Axis) -> int:
    return 2 ** _window(axis)


def options(
    row: Array,
    step: Array,
    priced: Array,
    parents: Array,
    axis: Axis,
    spent: Array | None = None,
) -> Array:
    """[B, J] -> [B, choices] the least cost of the axis, for each way to decide a window of bits.

    Earlier bits count as decided, and the intervals that they close cost at least `spent` [B]. The
    window's first bit is the highest bit of a choice.
    """
    window, (first, size, levels) = _window(axis), step  # fewer levels if the axis is padded
    boundary = np.arange(1, axis.levels + 1, dtype=np.int32)
    inside = (first + boundary[:window]).clip(max=levels - 1)
    opens = lax.cummax(jnp.pad(row * boundary[:-1], [(0, 0), (1, 0)]), axis=1)  # [B, L]
    closed = read(priced, parents, number(opens[:, :-1], boundary[:-1]))
    decided = jnp.where(row, closed, 0).sum(1, keepdims=True)
    if spent is not None:
        decided = jnp.maximum(decided, spent[:, None])

    # A stop is where the open interval may start: at the last cut, or within the window.
    stops = jnp.column_stack([opens[:, -1], jnp.broadcast_to(inside, (len(row), window))])
    costs = read(priced, parents, number(stops[..., None], boundary))  # [B, stops, L]
    beyond = (boundary > first + size) & (boundary < levels) | (boundary == levels)
    onward = jnp.where(beyond, read(priced, parents, axis.pieces + boundary[None]), jnp.inf)
    exits = (costs + onward[:, None]).min(-1, keepdims=True)
    hops = read(priced, parents, number(stops[..., None], inside))
    legs = jnp.concatenate([hops, exits], axis=-1).reshape(len(row), -1)
    routes = jnp.matmul(legs, _routes(window).astype(legs.dtype))
    overhang = (1 << window - size) - 1
    return jnp.where(
        np.arange(2**window, dtype=np.int32) & overhang == 0, decided + routes, jnp.inf
    )


def extend(row: np.ndarray, step: np.ndarray, choice: np.ndarray, axis: Axis) -> np.ndarray:
    """[B, J], [B] -> [B, J] with that choice made."""
    shift = step[0] + _window(axis) - 1 - np.arange(axis.bits, dtype=np.int32)
    inside = (shift >= 0) & (shift < _window(axis))
    return row | (inside & (choice[:, None] >> shift.clip(0, 30) & 1 == 1))


def _window(axis: Axis) -> int:
    fewest_steps = -(-axis.bits // max(tuning.WINDOW, axis.bits.bit_length() - 1))
    return -(-axis.bits // fewest_steps)


def _routes(window: int) -> np.ndarray:
    """[stops · (window + 1), choices] the legs of each choice: hops to cuts, then an exit."""
    taken = np.zeros((window + 1, window + 1, 2**window), bool)
    choice, stop = np.arange(2**window), np.zeros(2**window, int)
    for bit, cut in enumerate(binary(window).T):
        taken[stop, bit, choice] = cut
        stop = np.where(cut, bit + 1, stop)
    taken[stop, window, choice] = True
    return taken.reshape(-1, 2**window)
