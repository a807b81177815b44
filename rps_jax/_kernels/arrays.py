"""What lets one function run either compiled, on JAX's arrays, or at once on NumPy's.

A small table is ready in less time than its kernel would take to compile.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._base import tuning

Array = jax.Array | np.ndarray
Scalar = Any  # a number on the host, and an array of no dimensions in a kernel
State = TypeVar("State")


def namespace(array: object) -> ModuleType:
    return jnp if isinstance(array, jax.Array) else np


def fold(step: Callable[..., State], state: State, *columns: np.ndarray) -> State:
    """`state = step(state, *row)` for each row of `columns`."""
    if namespace(jax.tree.leaves(state)[0]) is jnp:
        return lax.scan(lambda so_far, row: (step(so_far, *row), None), state, columns)[0]
    for row in zip(*columns):
        state = step(state, *row)
    return state


def rows_from(array: Array, first: Array | int, count: int) -> Array:
    if isinstance(array, np.ndarray):
        return array[first : first + count]
    return lax.dynamic_slice_in_dim(array, first, count, allow_negative_indices=False)


def put(whole: Array, part: Array, first: Array | int) -> Array:
    """Overwrite rows of `whole`, which must not be used again."""
    if isinstance(whole, np.ndarray):
        whole[first : first + len(part)] = part
        return whole
    part = lax.optimization_barrier(part)  # a CPU would not use vectors for work fused with this
    return lax.dynamic_update_slice_in_dim(whole, part, first, 0, allow_negative_indices=False)


def contract(values: Array, matrices: Sequence[Array]) -> Array:
    """[L₁, …, Lₖ, X] and k matrices [Lₐ, Iₐ] -> [X · I₁ ⋯ Iₖ], one axis at a time."""
    for matrix in matrices:
        values = values.reshape(len(matrix), -1).T @ matrix
    return values.ravel()


def joined(matrices: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Fewer matrices for the same contraction. Each pass over a large table costs about alike."""
    fewer = [matrices[0]]
    for matrix in matrices[1:]:
        if max(np.multiply(fewer[-1].shape, matrix.shape)) <= tuning.JOINED_PIECES:
            matrix = np.kron(fewer.pop(), matrix)
        fewer.append(matrix)
    return fewer
