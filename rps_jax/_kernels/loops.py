"""Loops whose length suits the device.

A CPU wants small chunks that stay in its cache, and stops for free where the padding starts. A GPU
wants the whole batch at once, and would wait for the host at each turn of a loop that depends on
the data. The caller's `Pace` says which it is, so that a kernel is written once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


class Pace(NamedTuple):
    chunk: int | None = None  # rows at a time; None for all at once
    pools: int | None = None  # no row has more; None if a loop may stop where the data do

    def turns(self, pools: jax.Array, at_once: int = 1) -> jax.Array | int:
        """How many turns visit every pool of every row."""
        return -(-(pools.max().astype(jnp.int32) if self.pools is None else self.pools) // at_once)

    def map(self, function: Callable[..., Any], real: jax.Array, *rows: Any) -> Any:
        """`function(*rows)`, which treats rows alike. Those past the `real` ones may give zeros."""
        if self.chunk is None or len(real) <= self.chunk:
            return function(*rows)
        chunk = self.chunk

        def run(first: jax.Array | int) -> Any:
            return function(
                *jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, chunk), rows)
            )

        def fill(turn: jax.Array, results: Any) -> Any:
            def put(whole: jax.Array, part: jax.Array) -> jax.Array:
                return lax.dynamic_update_slice_in_dim(whole, part, turn * chunk, 0)

            return jax.tree.map(put, results, jitted(turn * chunk))

        jitted = jax.jit(run)  # so that it is traced once
        shapes = jitted.eval_shape(jnp.int32(0))
        blank = jax.tree.map(lambda s: jnp.zeros((len(real), *s.shape[1:]), s.dtype), shapes)
        turns = -(-jnp.count_nonzero(real).astype(jnp.int32) // chunk)
        return lax.fori_loop(jnp.int32(0), turns, fill, blank)


def pack(flags: jax.Array) -> jax.Array:
    """[B, X] -> [B, words], in which column `bit · words + word` is that bit of that word."""
    bits = min(32, flags.shape[1])
    flags = jnp.pad(flags, [(0, 0), (0, -flags.shape[1] % bits)]).reshape(len(flags), bits, -1)
    return (flags << np.arange(bits, dtype=np.uint32)[:, None]).sum(1, dtype=jnp.uint32)


def select(words: jax.Array, skip: jax.Array, size: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The rows and columns of `size` packed flags after the first `skip`, and the number of all.

    Quicker than `nonzero`, which takes a running sum over every flag: this takes one over words.
    """
    width, words = np.int32(words.shape[1]), words.ravel()
    counts = lax.population_count(words).astype(jnp.int32)
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    wanted = skip + jnp.arange(size, dtype=jnp.int32)
    place = jnp.searchsorted(ends, wanted, side="right").clip(max=len(words) - 1)
    word, rank, bit = words[place], wanted - (ends - counts)[place], jnp.zeros(size, jnp.uint32)
    for half in (16, 8, 4, 2, 1):
        below = lax.population_count(word & (jnp.uint32(1) << bit + half) - 1)
        bit += half * (below.astype(jnp.int32) <= rank).astype(jnp.uint32)
    column = jnp.where(wanted < ends[-1], bit.astype(jnp.int32) * width + lax.rem(place, width), 0)
    return lax.div(place, width), column, ends[-1:]
