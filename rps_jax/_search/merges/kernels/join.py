"""Bounds on layouts of a block whose profiles take their Σs from lists, one after another.

Two bounds hold, for D controls:

- A block has at least as many pools as any one profile: `Σ loss + penalty · max H`.
- It scores no less than its parts do apart, each paying its share of the penalty. Switching one
  control pairs the profiles off, and each pair brings its own merges.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rps_jax._kernels.arrays import Array
from rps_jax._kernels.loops import Chunking, Flags, count_flags, for_each_flag, pack


class Lists(NamedTuple):
    """Place 0 of a list of X stands for "undecided"."""

    loss: Array  # [k, X] 0 if undecided; infinite for padding
    rank: Array  # [k, X] of the Σ's number of pools, among all that occur
    rest: Array  # [k, X] the least that later profiles and the penalty add, by the highest rank
    partner: Array | None  # [k, D] the profile across each control, or itself
    pairs: (
        Array | None
    )  # [k, D, X, X] the pair's bound, by the partner's place and then its own; or None


def prune(
    chosen: Array,
    real: Array,
    lists: Lists,
    turn: Array,
    limit: Array,
    *,
    chunking: Chunking,
) -> Flags:
    """[B, k] -> which Σs of the profile whose `turn` it is leave each node at most `limit`."""

    def alive(chosen: Array, real: Array) -> Array:
        found = jax.vmap(lambda chosen: _bounds(chosen, slice(None), lists, turn))(chosen)
        return pack(
            (found <= limit) & (found < jnp.inf) & (np.arange(found.shape[1]) > 0) & real[:, None]
        )

    return count_flags(chunking.map(alive, real, chosen, real))


def survivors(
    chosen: Array,
    flags: Flags,
    lists: Lists,
    turn: Array,
    skip: Array,
    *,
    page: int,
    chunking: Chunking,
) -> tuple[Array, Array]:
    """One page of the children that `prune` left: their choices [page, k], and their bounds."""

    def build(parent: Array, own: Array) -> tuple[Array, Array]:
        bounds = jax.vmap(_bounds, (0, 0, None, None))(chosen[parent], own, lists, turn)
        return jnp.where(np.arange(chosen.shape[1]) == turn, own[:, None], chosen[parent]), bounds

    return for_each_flag(build, flags, skip, page, chunking)


def _bounds(chosen: Array, own: Array | slice, lists: Lists, turn: Array) -> Array:
    profile = np.arange(len(chosen))
    rank = jnp.maximum(lists.rank[profile, chosen].max(), lists.rank[turn][own])
    bound = lists.loss[profile, chosen].sum() + lists.loss[turn][own] + lists.rest[turn][rank]
    if lists.pairs is None or lists.partner is None:
        return bound
    for control, partner in enumerate(lists.partner.T):
        each = lists.pairs[profile, control, chosen[partner], chosen]
        share = jnp.where(partner == profile, each, each / 2)
        others = jnp.where((profile == turn) | (partner == turn), 0, share).sum()
        bound = jnp.maximum(bound, others + lists.pairs[turn, control, chosen[partner[turn]], own])
    return bound
