"""Loops whose length suits the device.

A CPU wants small chunks that stay in its cache, and stops for free where the padding starts. A GPU
wants the whole batch at once, and would wait for the host at each turn of a loop that depends on
the data. The caller's `Chunking` says which it is, so that a kernel is written once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._kernels.arrays import Array, put, rows_from


class Chunking(NamedTuple):
    chunk: int | None = None  # rows at a time; None for all at once
    pools: int | None = None  # no row has more; None if a loop may stop where the data do

    def turns(self, pools: Array, at_once: int = 1) -> Array | int:
        """How many turns visit every pool of every row."""
        return -(-(pools.max().astype(jnp.int32) if self.pools is None else self.pools) // at_once)

    def map(self, function: Callable[..., Any], real: Array, *rows: Any) -> Any:
        """`function(*rows)`, which treats rows alike. Those past the `real` ones may give zeros."""
        if self.chunk is None or len(real) <= self.chunk:
            return function(*rows)
        chunk = self.chunk

        def run(first: Array | int) -> Any:
            return function(*jax.tree.map(lambda a: rows_from(a, first, chunk), rows))

        def fill(turn: Array, results: Any) -> Any:
            first = turn * chunk
            return jax.tree.map(lambda whole, part: put(whole, part, first), results, jitted(first))

        jitted = jax.jit(run)  # so that it is traced once
        shapes = jitted.eval_shape(jnp.int32(0))
        blank = jax.tree.map(lambda s: jnp.zeros((len(real), *s.shape[1:]), s.dtype), shapes)
        turns = -(-jnp.count_nonzero(real).astype(jnp.int32) // chunk)
        return lax.fori_loop(jnp.int32(0), turns, fill, blank)

    def each(self, function: Callable[[Any], Any], real: Array, rows: Any) -> Any:
        """As `map`, for a function of one row. A CPU scatters fastest with no batch at all."""
        if self.chunk is None:
            return jax.vmap(function)(rows)

        def alone(one: Any) -> Any:
            return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], one)))

        return Chunking(1).map(alone, real, rows)


def in_chunks(function: Callable[..., Array], chunk: int, *rows: Array | None) -> Array:
    """`function(*rows)`, so many rows at a time. The last chunk overlaps the one before."""
    count = len(jax.tree.leaves(rows)[0])
    turns = -(-count // max(1, chunk))
    if turns == 1:
        return function(*rows)
    chunk = -(-count // turns)
    if isinstance(rows[0], np.ndarray):
        parts = (jax.tree.map(lambda a: a[i : i + chunk], rows) for i in range(0, count, chunk))  # noqa: B023
        return np.concatenate([function(*part) for part in parts])

    @jax.jit
    def run(first: Array) -> Array:
        return function(*jax.tree.map(lambda a: rows_from(a, first, chunk), rows))

    def fill(turn: Array, results: Array) -> Array:
        return put(results, run(turn * chunk), turn * chunk)

    shape = run.eval_shape(jnp.int32(0))
    blank = jnp.zeros((count, *shape.shape[1:]), shape.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(turns), fill, blank)


def page_under(
    bounds: Array, rows: Array, limit: Array, skip: Array, *, page: int
) -> tuple[Array, Array, Array]:
    """[B, X] -> a page of `bounds[:rows]` that is under `limit`, its places, and the count."""
    alive = (bounds <= limit) & (np.arange(len(bounds)) < rows)[:, None]
    ends = jnp.cumsum(alive, dtype=jnp.int32)
    places = jnp.searchsorted(ends, skip + np.arange(page, dtype=np.int32), side="right")
    return jnp.take(bounds.ravel(), places, mode="clip"), places, ends[-1]


def in_turns(function: Callable[..., Any], most: int) -> Callable[..., Any]:
    """The same function, but `vmap` runs it on about so many of a batch at a time.

    Each turn takes every so many, and so finds an equal share on each device of a sharded batch.
    """
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        turns = max(count for count in range(1, max(size // most, 1) + 1) if size % count == 0)
        axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))

        def run(turn: Array) -> Any:
            def part(whole: Array, batched: bool) -> Array:
                return whole.reshape(-1, turns, *whole.shape[1:])[:, turn] if batched else whole

            return jax.vmap(function, axes)(*jax.tree.map(part, arguments, tuple(is_batched)))

        parts = lax.map(run, jnp.arange(turns))
        results = jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(size, *a.shape[2:]), parts)
        return results, jax.tree.map(lambda _: True, results)

    differentiable = jax.custom_jvp(mapped)  # a rule for `vmap` alone cannot be transposed
    differentiable.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return differentiable
