"""The intervals of one axis, and dynamic programmes over the ways to tile it with them.

The interval of levels `start <= level < end` is number `end(end − 1)/2 + start`, so the intervals
of a short axis are the first ones of any longer axis.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_Integers = TypeVar("_Integers", int, np.ndarray, jax.Array)
_LONGEST_MATRIX = 32  # a membership matrix has L³/2 entries
_LONGEST_UNROLLED = (
    20  # unrolled, a programme runs eight times faster, but has L²/2 steps to compile
)


def count(levels: _Integers) -> _Integers:
    return levels * (levels + 1) // 2


def number(start: Any, end: Any) -> Any:
    return count(end - 1) + start


def limits(levels: int) -> tuple[np.ndarray, np.ndarray]:
    """Each interval's start and end, [I]."""
    last, start = np.tril_indices(levels)
    return start, last + 1


def membership(levels: int) -> np.ndarray:
    """[L, I] true where the level is in the interval."""
    start, end = limits(levels)
    level = np.arange(levels)[:, None]
    return (start <= level) & (level < end)


def sums(values: jax.Array) -> jax.Array:
    """[L, X] -> [X, I] sums over every interval. Differences of prefix sums would leave dust."""
    levels = len(values)
    if levels <= _LONGEST_MATRIX:
        matrix = membership(levels).astype(values.dtype)
        return jnp.einsum("lx,li->xi", values, matrix, precision=lax.Precision.HIGHEST)

    def extend(running: jax.Array, level: jax.Array) -> tuple[jax.Array, jax.Array]:
        running += jnp.where(jnp.arange(levels)[:, None] <= level, values[level], 0)
        return running, running

    _, square = lax.scan(extend, jnp.zeros_like(values), jnp.arange(levels))
    return square[np.tril_indices(levels)].T


def cheapest_tiling(costs: jax.Array, tolls: jax.Array | None, levels: int) -> jax.Array:
    """[X, I] -> [X], where each cut also pays its boundary's toll, [X, L − 1]."""
    if levels > _LONGEST_UNROLLED:
        if tolls is not None:
            costs += jnp.pad(tolls, [(0, 0), (0, 1)])[:, limits(levels)[1] - 1]
        return tile(costs.T, levels)
    best = [jnp.zeros_like(costs[:, 0])]
    for end in range(1, levels + 1):
        ways = (best[start] + costs[:, number(start, end)] for start in range(end))
        toll = tolls[:, end - 1] if tolls is not None and end < levels else 0
        best.append(functools.reduce(jnp.minimum, ways) + toll)
    return best[-1]


def tile(costs: jax.Array, levels: int, choose: Callable[..., jax.Array] = jnp.min) -> jax.Array:
    """[I, X] -> [X] the cheapest tiling of the axis, or a soft minimum over all of them."""

    def reach(best: jax.Array, end: jax.Array) -> tuple[jax.Array, None]:
        # Entries past `end` belong to other intervals, but `best` is still infinite there.
        ending_here = lax.dynamic_slice_in_dim(costs, count(end - 1), levels)
        return best.at[end].set(choose(best[:-1] + ending_here, axis=0)), None

    best = jnp.full((levels + 1, costs.shape[1]), jnp.inf, costs.dtype).at[0].set(0)
    return lax.scan(reach, best, jnp.arange(1, levels + 1))[0][-1]


def soft_minimum(costs: jax.Array, axis: int | None = None) -> jax.Array:
    return -jax.nn.logsumexp(-costs, axis=axis)
