"""Tiling an unordered axis. A *state* is the mask of the levels that are in pieces so far.

The lowest level left always gets the next piece, so that each tiling is reached once. A subset's
number is one less than its mask.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from rps_jax._geometry.axis import Axis
from rps_jax._kernels.arrays import Array, namespace
from rps_jax._kernels.scoring import Choose, soft_minimum
from rps_jax._kernels.sigmas import read


def to_go(costs: Array, levels: int, choose: Choose) -> Array:
    """[I, X] -> [2^L, X] the cost of tiling the rest of the axis from each state."""
    xp, layers = namespace(costs), _layers(levels)
    best = xp.zeros((2**levels, costs.shape[1]), costs.dtype)
    for states, pieces in layers:
        least = choose(costs[pieces - 1] + best[states | pieces])
        if xp is np:
            best[states] = least
        else:
            best = best.at[states].set(least)
    return best


def whole(costs: Array, levels: int, choose: Choose) -> Array:
    """[I, X] -> [X] the cost of tiling the axis."""
    return to_go(costs, levels, choose)[0]


def piece_multipliers(multipliers: Array, axis: Axis, longest: None = None) -> Array:
    """[J, X] -> [I, X] what each piece pays for the bits that it pools."""
    pooling = axis.pooling.T.astype(multipliers.dtype)
    return jnp.matmul(pooling, multipliers)


def chances(costs: Array, axis: Axis) -> Array:
    """[X, I] how often each piece is used, if a tiling's chance is exp(−its cost)."""
    return jax.grad(lambda costs: whole(costs.T, axis.levels, soft_minimum).sum())(costs)


def steps(axis: Axis, *, short: bool = False) -> list[tuple[int, int]]:
    """A step gives one level its piece, unless it has one. The last level has no choice."""
    return [(level, 1) for level in range(axis.levels - 1)]


def choices(axis: Axis) -> int:
    return 2 ** (axis.levels - 1)


def options(row: Array, step: Array, priced: Array, parents: Array, axis: Axis) -> Array:
    """[B, J] -> [B, choices] the least cost of the axis, for each mask of levels to join `step`."""
    entry, step = functools.partial(read, priced, parents), step[0]
    masks, level = _masks(row, axis), np.arange(axis.levels, dtype=np.int32)
    closed = (masks & (1 << level) - 1 == 0) & (level < step)  # lowest levels of decided pieces
    decided = jnp.where(closed, entry(masks - 1), 0).sum(1, keepdims=True)
    state = jnp.where(closed, masks, 0).sum(1, keepdims=True, dtype=jnp.int32)
    others = np.arange(choices(axis), dtype=np.int32) << 1
    piece, has_one = (others | 1 << step)[None], state >> step & 1 == 1
    free = (others & (state | (2 << step) - 1)) == 0
    bounds = entry(piece - 1) + entry(axis.pieces + (state | piece))
    passed = jnp.where(others == 0, entry(axis.pieces + state), jnp.inf)
    return decided + jnp.where(has_one, passed, jnp.where(free, bounds, jnp.inf))


def extend(row: np.ndarray, step: np.ndarray, choice: np.ndarray, axis: Axis) -> np.ndarray:
    """[B, J], [B] -> [B, J] with that choice made. The levels left still share one piece."""
    low, high = (end.astype(np.int32) for end in axis.ends)
    has_one = (~row & (high == step[0])).any(1, keepdims=True)
    piece = choice[:, None] << 1 | 1 << step[0]
    return row | (~has_one & ((piece >> low ^ piece >> high) & 1 == 1))


def _masks(row: Array, axis: Axis) -> Array:
    """[B, J] -> [B, L] each level's piece."""
    low, high = axis.ends
    level = np.arange(axis.levels)
    adds = (level == low[:, None]) << high[:, None] | (level == high[:, None]) << low[:, None]
    others = jnp.where(row[..., None], 0, adds.astype(np.int32)).sum(1, dtype=jnp.int32)
    return others + (1 << level).astype(np.int32)


@functools.cache
def _layers(levels: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """From one level left to all: the states that can occur [X], and their pieces [ways, X]."""
    masks, layers = np.arange(2**levels), []
    for left in range(1, levels + 1):
        states = masks[
            (np.bitwise_count(masks) == levels - left) & ((masks & 1 == 1) | (masks == 0))
        ]
        lowest, *others = (
            1 << np.nonzero(~states[:, None] >> np.arange(levels) & 1)[1].reshape(-1, left).T
        )
        pieces = lowest[None]
        for other in others:
            pieces = np.vstack([pieces, pieces | other])
        layers.append((states.astype(np.int32), pieces.astype(np.int32)))
    return layers
