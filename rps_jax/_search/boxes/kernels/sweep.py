"""Summing over every Σ of a profile, from its table of boxes."""

import functools

import chex
import jax
import numpy as np
from jax import lax

from rps_jax._base import tuning
from rps_jax._geometry.grid import Grid
from rps_jax._kernels.arrays import Array, namespace
from rps_jax._kernels.axes import recursion
from rps_jax._kernels.scoring import soft_minimum


def work(grid: Grid) -> int:
    """About how many steps `free_energy` takes. The last axis is summed by a recursion."""
    last = grid.axes[-1]
    return (
        grid[:-1].sigmas * (last.levels**2 if last.ordered else 3 ** (last.levels - 1)) + grid.boxes
    )


def free_energy(costs: Array, *, grid: Grid) -> Array:
    """[boxes] -> −log Σ exp(−the Σ's total cost), over every Σ."""
    chex.assert_shape(costs, (grid.boxes,))
    return _sweep(costs[:, None], grid)


def pool_probabilities(costs: Array, *, grid: Grid) -> Array:
    """[boxes] the probability that each is a pool, which is the free energy's gradient."""
    return jax.grad(functools.partial(free_energy, grid=grid))(costs)


def _sweep(costs: Array, grid: Grid) -> Array:
    """`costs` is [boxes, X], for X ways to have decided the axes before `grid`."""
    axis, later = grid.axes[0], grid[1:]
    if not later.axes:
        return soft_minimum(recursion(axis).whole(costs, axis.levels, soft_minimum))

    def decide(rows: Array) -> Array:
        table = costs.reshape(axis.pieces, -1)
        summed = table.T @ rows.astype(costs.dtype).T
        return _sweep(summed.reshape(later.boxes, -1), later)

    rows, most = axis.uses, max(4, tuning.SWEEP_ENTRIES // (costs.size // axis.pieces))
    at_once = max(size for size in range(1, min(most, len(rows)) + 1) if len(rows) % size == 0)
    if at_once == len(rows):
        return decide(namespace(costs).asarray(rows))
    if isinstance(costs, np.ndarray):
        return soft_minimum(
            np.array([decide(some) for some in rows.reshape(-1, at_once, axis.pieces)])
        )
    return soft_minimum(lax.map(jax.checkpoint(decide), rows.reshape(-1, at_once, axis.pieces)))
