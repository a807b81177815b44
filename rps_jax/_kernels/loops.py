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


def pack(flags: Array) -> Array:
    """[B, X] -> [B, words], in which column `bit · words + word` is that bit of that word."""
    bits = min(32, flags.shape[1])
    flags = jnp.pad(flags, [(0, 0), (0, -flags.shape[1] % bits)]).reshape(len(flags), bits, -1)
    return (flags << np.arange(bits, dtype=np.uint32)[:, None]).sum(1, dtype=jnp.uint32)


class Flags(NamedTuple):
    """From `count_flags`. Quicker than `nonzero`: the running sum is over words, not flags."""

    words: Array  # [B, words]
    ends: Array  # [B, words] the flags up to the end of each
    total: Array  # [1]


def count_flags(words: Array) -> Flags:
    ends = jnp.cumsum(lax.population_count(words), dtype=jnp.int32)
    return Flags(words, ends.reshape(words.shape), ends[-1:])


def for_each_flag(
    build: Callable[[Array, Array], Any],
    flags: Flags,
    skip: Array,
    page: int,
    chunking: Chunking,
) -> Any:
    """`build(rows, columns)` for one page of the flags that are set."""
    width, words, ends = np.int32(flags.words.shape[1]), flags.words.ravel(), flags.ends.ravel()

    def find(wanted: Array) -> Any:
        place = jnp.searchsorted(ends, wanted, side="right").clip(max=len(words) - 1)
        word, above = words[place], ends[place] - wanted  # flags in the word, from this one up
        bit = jnp.zeros(len(wanted), jnp.uint32)
        for half in (16, 8, 4, 2, 1):
            bit += half * (
                lax.population_count(word >> bit + half).astype(jnp.int32) >= above
            ).astype(jnp.uint32)
        column = jnp.where(above > 0, bit.astype(jnp.int32) * width + lax.rem(place, width), 0)
        return build(*lax.optimization_barrier((lax.div(place, width), column)))

    wanted = skip + jnp.arange(page, dtype=jnp.int32)
    return chunking._replace(chunk=chunking.chunk and 256).map(find, wanted < ends[-1], wanted)
