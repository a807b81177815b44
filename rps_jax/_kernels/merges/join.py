"""Bounds on layouts of a block whose profiles take their Σs from lists, one after another.

Two bounds hold, for D controls:

- A block has at least as many pools as any one profile: `Σ loss + penalty · max H`.
- It scores no less than its parts do apart, each paying its share of the penalty. Switching one
  control pairs the profiles off, and each pair brings its own merges.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rps_jax._kernels.loops import Pace, pack, select


class Lists(NamedTuple):
    """Place 0 of a list of X stands for "undecided"."""

    loss: Any  # [k, X] 0 if undecided; infinite for padding
    rank: Any  # [k, X] of the Σ's number of pools, among all that occur
    rest: Any  # [k, X] the least that later profiles and the penalty add, by the highest rank
    partner: Any  # [k, D] the profile across each control, or itself
    pairs: Any  # [k, D, X, X] the pair's bound, by the partner's place and then its own; or None


def children(
    chosen: jax.Array,
    real: jax.Array,
    lists: Lists,
    at: jax.Array,
    limit: jax.Array,
    *,
    page: int,
    pace: Pace,
) -> tuple[jax.Array, ...]:
    """[B, k] -> one page of the children under `limit`: parents, places, bounds, and their count.

    `at` holds the profile whose turn it is, and the number of survivors on earlier pages.
    """
    turn, skip = at
    profile = np.arange(chosen.shape[1])

    def bounds(chosen: jax.Array) -> jax.Array:
        rank = jnp.maximum(lists.rank[profile, chosen].max(), lists.rank[turn])
        bound = lists.loss[profile, chosen].sum() + lists.loss[turn] + lists.rest[turn][rank]
        if lists.pairs is None:
            return bound
        for control, partner in enumerate(lists.partner.T):
            each = lists.pairs[profile, control, chosen[partner], chosen]
            share = jnp.where(partner == profile, each, each / 2)
            others = jnp.where((profile == turn) | (partner == turn), 0, share).sum()
            bound = jnp.maximum(bound, others + lists.pairs[turn, control, chosen[partner[turn]]])
        return bound

    found = pace.map(jax.vmap(bounds), real, chosen)
    decided = (np.arange(found.shape[1]) > 0) & real[:, None]
    parent, choice, count = select(pack((found <= limit) & (found < jnp.inf) & decided), skip, page)
    return parent, choice, found[parent, choice], count
