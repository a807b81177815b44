"""Summing over every Σ of a profile, from its table of boxes."""

import functools
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._kernels import boxes, intervals

_ENTRIES = 2**18  # in the largest array that is held at once


def work(shape: boxes.Shape) -> int:
    """About how many steps `free_energy` takes. The last axis is summed by a recursion."""
    return 2 ** (sum(shape[:-1]) - len(shape) + 1) * shape[-1] ** 2 + boxes.size(shape)


@functools.partial(jax.jit, static_argnames="shape")
def free_energy(costs: jax.Array, *, shape: boxes.Shape) -> jax.Array:
    """[boxes] -> −log Σ exp(−the Σ's total cost), over every Σ."""
    chex.assert_shape(costs, (boxes.size(shape),))
    return _sweep(costs[:, None], shape)


@functools.partial(jax.jit, static_argnames="shape")
def pool_probabilities(costs: jax.Array, *, shape: boxes.Shape) -> jax.Array:
    """[boxes] the probability that each is a pool, which is the free energy's gradient."""
    return jax.grad(functools.partial(free_energy, shape=shape))(costs)


def _sweep(costs: jax.Array, shape: boxes.Shape) -> jax.Array:
    """`costs` is [boxes of `shape`, X], for X ways to have decided the earlier axes."""
    if len(shape) == 1:
        return intervals.soft_minimum(intervals.tile(costs, shape[0], intervals.soft_minimum))

    def decide(rows: jax.Array) -> jax.Array:
        table = costs.reshape(rows.shape[1], -1)
        summed = jnp.einsum("ix,ri->xr", table, rows, precision=lax.Precision.HIGHEST)
        return _sweep(summed.reshape(boxes.size(shape[1:]), -1), shape[1:])

    rows = jnp.asarray(_uses(shape[0]), costs.dtype)
    for_each_row = costs.size // rows.shape[1]
    at_once = max(4, 2 ** int(math.log2(max(1, _ENTRIES // for_each_row))))
    if at_once >= len(rows):
        return decide(rows)
    chunks = rows.reshape(-1, at_once, rows.shape[1])
    return intervals.soft_minimum(lax.map(jax.checkpoint(decide), chunks))


def _uses(levels: int) -> np.ndarray:
    """[2^(L−1), I] which intervals each row of Σ is made of."""
    start, end = intervals.limits(levels)
    edges = (np.arange(2 ** (levels - 1)) << 1 | 1 | 1 << levels)[:, None]  # bit b: boundary b
    return edges & (2 << end) - (1 << start) == 1 << start | 1 << end
