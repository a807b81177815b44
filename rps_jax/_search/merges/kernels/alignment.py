"""Two profiles along one long axis, as an alignment.

Fix both profiles' other rows of Σ, which leaves each a few *strips*. Merges between the two tilings
of the long axis cannot cross, so they can be decided from left to right. One side has an *open*
interval `start:end`, with a mask of its strips that have not merged. The other side stands `at` a
boundary within that interval, and takes its next one. Whichever reaches further is then open. When
both end together, side 1 is left open with nothing to offer.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._kernels.arrays import Array
from rps_jax._kernels.axes import intervals
from rps_jax._kernels.loops import Chunking
from rps_jax._kernels.scoring import Choose, Price, Rule, minimum, pool_costs


class Strips(NamedTuple):
    """With room for X strips a side, and as many contacts."""

    totals: Array  # [2, X, L, S]
    cells: Array  # [2, X] at one level; 0 for padding
    contacts: Array  # [2, X] pairs of strips that touch
    matchings: Array  # [2^X, X] which contacts each holds
    used: Array  # [2, 2^X] the strips that each merges, as a mask
    barred: Array  # [2^X] infinite for those that use a strip twice, or padding


class Tables(NamedTuple):
    sums: Array  # [S, 2, X, L + 1, L + 1] by start and end
    alone: Array  # [2, L + 1, L + 1] the cost of an interval's unmerged pools
    onward: Array  # [L + 1, 2, 2^X, L + 1, L + 1] by `at`, open side, mask, start and end
    fresh: Array  # [L + 1] the cost to go from a boundary of both sides


def blank(strips: Strips) -> Tables:
    """For `tabulate` to fill."""
    (_, room, levels, statistics), masks = strips.totals.shape, len(strips.barred)
    square = (levels + 1, levels + 1)
    onward = jnp.full((levels + 1, 2, masks, *square), jnp.inf)
    fresh = jnp.full(levels + 1, jnp.inf)
    return Tables(
        jnp.zeros((statistics, 2, room, *square)),
        jnp.zeros((2, *square)),
        onward,
        fresh.at[-1].set(0),
    )


def schedule(levels: int, parts: int) -> np.ndarray:
    """[parts, steps, 2] every interval, last first. The first may be repeated without harm."""
    order = np.column_stack(np.triu_indices(levels + 1, 1))[::-1]
    return np.pad(order, [(-len(order) % parts, 0), (0, 0)], "edge").reshape(parts, -1, 2)


def tabulate(
    tables: Tables, order: Array, strips: Strips, price: Price, *, rule: Rule, choose: Choose
) -> Tables:
    """Add one part of the `schedule`. With `soft_minimum`, `fresh[0]` ends as the sum over all."""
    levels, masks = strips.totals.shape[2], len(strips.barred)
    edge, mask, side = np.arange(levels + 1), np.arange(masks, dtype=np.int32), np.arange(2)
    sums, cells, lone, alone = _intervals(strips, price, rule)
    in_contact = (side[:, None], strips.contacts)
    open_sums, open_cells, open_lone = sums[:, *in_contact], cells[in_contact], lone[in_contact]

    def take(state: Any, interval: Any) -> tuple[Any, None]:
        (onward, fresh, best), (at, end) = state, interval
        new_sums, new_cells, new_lone = (
            a[..., ::-1, :, at, end, None, None] for a in (open_sums, open_cells, open_lone)
        )
        extra = (
            pool_costs(open_sums + new_sums, open_cells + new_cells, price, rule)
            - open_lone
            - new_lone
        )
        shorter = onward[end]
        longer = lax.dynamic_slice(onward, (0, 0, 0, at, end), (*onward.shape[:3], 1, 1))[
            :, ::-1, :, 0, 0
        ]
        ways = [jnp.where(end == levels, jnp.inf, best)]
        for held, used, barred in zip(strips.matchings, strips.used.T, strips.barred):
            merges: Any = sum(
                jnp.where(held[c], extra[:, c], 0) for c in range(len(held))
            )  # [2, L, L]
            stays = shorter[side[:, None], mask & ~used[:, None]]
            passes = jnp.where(edge == end, fresh[end], longer[:, side, masks - 1 - used[::-1]].T)
            then = jnp.where(end < edge, stays, passes[:, None, None])
            cost = jnp.where(
                mask & used[:, None] == used[:, None], barred + alone[::-1, at, end, None], jnp.inf
            )
            ways.append(cost[..., None, None] + merges[:, None] + then)
        best = choose(ways)
        fresh = fresh.at[at].set(choose(alone[0, at] + best[0, -1, at]))
        return (onward.at[at].set(best), fresh, best), None

    start = (tables.onward, tables.fresh, tables.onward[order[0, 0]])
    onward, fresh, _ = lax.scan(take, start, order)[0]
    return Tables(sums, alone, onward, fresh)


def children(
    state: Array,
    spent: Array,
    real: Array,
    tables: Tables,
    strips: Strips,
    price: Price,
    *,
    rule: Rule,
    chunking: Chunking,
) -> tuple[Array, Array]:
    """For each end of the next interval: the bound [B, L + 1], and what is spent [B, L + 1, 2^X].

    `state` [B, 4] is the open side, its start and end, and `at`. `spent` [B, 2^X] is the least cost
    so far that leaves each mask. The bound is the best score of any layout that goes on from there.
    """
    edge, mask = np.arange(len(tables.fresh)), np.arange(len(strips.barred), dtype=np.int32)

    def extend(state: Array, spent: Array) -> tuple[Array, Array]:
        side, start, end, at = state
        old, new = strips.contacts[side], strips.contacts[1 - side]
        sums = (
            tables.sums[:, side, :, start, end][:, old, None],
            tables.sums[:, 1 - side, :, at][:, new],
        )
        cells = (
            strips.cells[side, old, None] * (end - start),
            strips.cells[1 - side, new, None] * (edge - at),
        )
        extra = pool_costs(sums[0] + sums[1], cells[0] + cells[1], price, rule)
        extra -= sum(pool_costs(*pool, price, rule) for pool in zip(sums, cells))
        merges = jnp.where(strips.matchings[..., None], extra, 0).sum(1) + strips.barred[:, None]

        used, given = strips.used[side][:, None], strips.used[1 - side][:, None]  # [matchings, 1]
        stays = jnp.where(mask & used == 0, spent[mask | used], jnp.inf)
        before = stays.min(1, keepdims=True)
        passes = jnp.where(mask == mask[-1] - given, before, jnp.inf)
        closes = jnp.where(mask == 0, before, jnp.inf)
        cases = [(edge < end)[:, None], (edge > end)[:, None]]
        after = minimum(
            jnp.select(cases, [stays[:, None], passes[:, None]], closes[:, None])
            + merges[..., None]
        )
        after += tables.alone[1 - side, at][:, None]
        longer = tables.onward[end, 1 - side, :, at].T
        to_go = jnp.select(
            cases, [tables.onward[:, side, :, start, end], longer], tables.fresh[end]
        )
        return (after + to_go).min(1), after

    return chunking.map(jax.vmap(extend), real, state, spent)


def apart(strips: Strips, price: Price, *, rule: Rule) -> Array:
    """The two sides' best tilings, with no merges."""
    alone, levels = _intervals(strips, price, rule)[-1], strips.totals.shape[2]
    last, start = np.tril_indices(levels)
    return intervals.whole(alone[:, start, last + 1].T, levels, minimum).sum()


def _intervals(strips: Strips, price: Price, rule: Rule) -> tuple[Array, ...]:
    """By start and end: each strip's sums, cells and cost, and each side's cost."""
    edge = np.arange(strips.totals.shape[2] + 1)
    running = intervals.prefixes(strips.totals.transpose(2, 3, 0, 1)).transpose(0, 2, 3, 4, 1)
    sums = intervals.between(running[..., None], running[..., None, :])
    cells = strips.cells[..., None, None] * (edge - edge[:, None])
    lone = jnp.where(cells > 0, pool_costs(sums, cells, price, rule), 0)
    alone = jnp.where(edge > edge[:, None], lone.sum(1), jnp.inf)
    return sums, cells, lone, alone
