"""Walking an axis with few tilings, ordered or not: one product of matrices prices them all."""

import jax
import jax.numpy as jnp
import numpy as np

from rps_jax._geometry.axis import Axis
from rps_jax._kernels.arrays import Array


def steps(axis: Axis, *, short: bool = False) -> list[tuple[int, int]]:
    return [(0, axis.bits)]


def choices(axis: Axis) -> int:
    return axis.rows


def options(row: Array, step: Array, priced: Array, parents: Array, axis: Axis) -> Array:
    """[B, J] -> [B, rows]"""
    uses = axis.uses.T.astype(priced.dtype)
    return jnp.matmul(jnp.asarray(priced).at[parents].get(mode="promise_in_bounds"), uses)


def extend(row: np.ndarray, step: np.ndarray, choice: np.ndarray, axis: Axis) -> np.ndarray:
    return axis.every_row()[choice]


def chances(costs: Array, axis: Axis) -> Array:
    uses = axis.uses.astype(costs.dtype)
    return jax.nn.softmax(-costs @ uses.T) @ uses
