"""Walking an axis with few tilings, ordered or not: one product of matrices prices them all."""

import jax
import jax.numpy as jnp
import numpy as np

from rps_jax._geometry.axis import Axis
from rps_jax._kernels.arrays import Array
from rps_jax._kernels.sigmas import read


def steps(axis: Axis, *, short: bool = False) -> list[tuple[int, int]]:
    return [(0, axis.bits)]


def choices(axis: Axis) -> int:
    return axis.rows


def options(row: Array, step: Array, priced: Array, parents: Array, axis: Axis) -> Array:
    """[B, J] -> [B, rows]"""
    uses = axis.uses.T.astype(priced.dtype)
    return jnp.matmul(jnp.asarray(priced).at[parents].get(mode="promise_in_bounds"), uses)


def extend(row: Array, step: Array, choice: Array, axis: Axis) -> Array:
    return jnp.asarray(axis.every_row()).at[choice].get(mode="promise_in_bounds")


def chances(costs: Array, axis: Axis) -> Array:
    uses = axis.uses.astype(costs.dtype)
    return jax.nn.softmax(-costs @ uses.T) @ uses


def cost(priced: Array, parents: Array, choice: Array, axis: Axis) -> Array:
    """[B] one of each node's `options`."""
    pieces = np.argsort(~axis.uses, axis=1, kind="stable")[:, : axis.levels].astype(np.int32)
    used = jnp.asarray(np.where(np.take_along_axis(axis.uses, pieces, 1), pieces, -1))[choice]
    return sum(
        jnp.unstack(jnp.where(used >= 0, read(priced, parents, used.clip(0)), 0), axis=1),
        jnp.zeros((), priced.dtype),
    )
