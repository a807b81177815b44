"""Bounds on layouts of a block whose profiles take their Σs from lists, one after another.

Two bounds hold, for D controls:

- A block has at least as many pools as any one profile: `Σ loss + penalty · max H`.
- It scores no less than its parts do apart, each paying its share of the penalty. Switching one
  control pairs the profiles off, and each pair brings its own merges.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from rps_jax._kernels.arrays import Array
from rps_jax._kernels.loops import Chunking


class Lists(NamedTuple):
    """Place 0 of a list of X stands for "undecided"."""

    loss: Array  # [k, X] 0 if undecided; infinite for padding
    rank: Array  # [k, X] of the Σ's number of pools, among all that occur
    rest: Array  # [k, X] the least that later profiles and the penalty add, by the highest rank
    partner: Array | None  # [k, D] the profile across each control, or itself
    pairs: (
        Array | None
    )  # [k, D, X, X] the pair's bound, by the partner's place and then its own; or None


def children(chosen: Array, real: Array, lists: Lists, turn: Array, *, chunking: Chunking) -> Array:
    """[B, k] -> [B, X] each node's bound with each Σ of the profile whose `turn` it is."""
    chex.assert_shape(chosen, (len(real), len(lists.loss)))
    profile = np.arange(len(lists.loss))

    def bounds(chosen: Array) -> Array:
        rank = jnp.maximum(lists.rank[profile, chosen].max(), lists.rank[turn])
        bound = lists.loss[profile, chosen].sum() + lists.loss[turn] + lists.rest[turn][rank]
        if lists.pairs is not None and lists.partner is not None:
            for control, partner in enumerate(lists.partner.T):
                each = lists.pairs[profile, control, chosen[partner], chosen]
                share = jnp.where(partner == profile, each, each / 2)
                others = jnp.where((profile == turn) | (partner == turn), 0, share).sum()
                bound = jnp.maximum(
                    bound, others + lists.pairs[turn, control, chosen[partner[turn]]]
                )
        return jnp.where(np.arange(len(bound)) > 0, bound, jnp.inf)

    return chunking.map(jax.vmap(bounds), real, chosen)
