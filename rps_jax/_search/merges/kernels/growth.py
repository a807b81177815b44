"""Bounds for partitions of a block that grow by one *part*, a pool of one profile, at a time.

Profiles are numbered in the order of their turns. A node has some merged pools, its *groups*, and a
Σ for the profile whose turn it is. Each of that Σ's parts joins a group or starts one.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rps_jax._kernels import sigmas
from rps_jax._kernels.arrays import Array, Scalar
from rps_jax._kernels.loops import Chunking
from rps_jax._kernels.scoring import Rule, minimum, pool_losses


class Parts(NamedTuple):
    """Of every listed Σ, end to end. Part 0 stands for none: it is empty, and touches all."""

    totals: Array  # [S, X]
    extents: Array  # [X] for each feature, a bit for each level that it holds, and then a spare bit
    spares: Scalar  # [] those spare bits


class Outlook(NamedTuple):
    """By the profile whose turn it is."""

    neighbours: Array  # [k, D] the profiles one step away, or itself
    viable: Array  # [k, 2^k] whether later profiles can make a group of these profiles permissible
    rest: Array  # [k, X] the least that later profiles and the penalty add, by the number of groups


class Growth(NamedTuple):
    members: Array  # [B, H, k] each group's part of each profile, from 1 within its Σ; or 0
    before: Array  # [B, k] the part before the first of each profile's Σ
    turn: Array  # [B]
    left: Array  # [B] parts of this turn's Σ that have no group yet


def children(
    nodes: Growth,
    parts: Parts,
    outlook: Outlook,
    per_loss: Array,
    *,
    rule: Rule,
    chunking: Chunking,
) -> Array:
    """[B, H] the bound if the next part joins each group. The first empty one is a new group."""

    def loss(totals: Array) -> Array:
        return per_loss * pool_losses(totals, rule)

    def bounds(nodes: Growth) -> Array:
        # With the batch last, every step is elementwise along it.
        members, before, turn, left = (jnp.moveaxis(a, 0, -1).astype(jnp.int32) for a in nodes)
        slot, profile = (np.arange(size, dtype=np.int32)[:, None] for size in members.shape[:2])
        held = jnp.where(members > 0, before + members, 0)  # [H, k, B]
        spans = ((members > 0) << profile).sum(1, dtype=jnp.int32)
        groups, own = (spans > 0).sum(0, dtype=jnp.int32), profile == turn
        placed = (members * own).max((0, 1))
        waiting = jnp.where(slot < left, (before * own).sum(0) + placed + 1 + slot, 0)  # [H, B]
        beside = jnp.take_along_axis(held, outlook.neighbours[turn].T[None], 1)  # [H, D, B]

        sums = functools.reduce(jnp.add, jnp.unstack(sigmas.take(parts.totals, held), axis=2))
        sums, new, extent, beside = jax.lax.optimization_barrier(
            (
                sums,
                sigmas.take(parts.totals, waiting),
                parts.extents[waiting],
                parts.extents[beside],
            )
        )
        is_viable = outlook.viable[turn, spans | 1 << turn]
        allowed = is_viable & (spans > 0) & (spans >> turn == 0) & (slot < left)[:, None]
        for other in jnp.unstack(beside, axis=1):
            # Adding ones carries into a spare bit if the two share a level of that feature.
            allowed &= (extent[:, None] & other) + ~parts.spares & parts.spares == parts.spares
        group_loss, new_loss = jax.lax.optimization_barrier((loss(sums), loss(new)))
        added = loss(sums[:, None] + new[:, :, None]) - group_loss - new_loss[:, None]
        added = jax.lax.optimization_barrier(jnp.where(allowed, added, jnp.inf))  # [part, group, B]

        # Each later part joins its nearest group, unless that costs more than starting one.
        nearest = jnp.sort(minimum(added[1:].swapaxes(0, 1)), axis=0)
        joining = jnp.pad(nearest.cumsum(0), [(1, 0), (0, 0)])
        most = groups + (left - 1 - slot).clip(0)
        later = [minimum(joining + outlook.rest[turn, most + more]) for more in (0, 1)]
        starts = (slot == groups) & is_viable
        costs = jnp.where(starts, later[1], added[0] + later[0])

        needy = (spans > 0) & ~outlook.viable[turn, spans]  # for a part of this profile
        costs = jnp.where(needy.sum(0) - needy < left, costs, jnp.inf)
        return (costs + (group_loss + new_loss).sum(0)).T

    return chunking.map(bounds, nodes.left, nodes)
