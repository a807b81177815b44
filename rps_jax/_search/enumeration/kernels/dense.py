"""Every score of a batch of small tables, by matrix products alone.

An axis of a table is a *factor*: one feature, or a few short ones. Contracting the cells' sums with
the levels in each piece gives the boxes. Contracting the boxes' costs with the pieces in each row
of Σ gives the scores.
"""

import functools
import itertools
import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from rps_jax._kernels.arrays import Array, contract
from rps_jax._kernels.loops import Chunking
from rps_jax._kernels.scoring import Price, Rule, finite_or_nan, pool_costs, pool_losses


class Factors(NamedTuple):
    """X factors that are padded alike, each with R rows of Σ on offer."""

    holds: Array  # [X, L, I] the levels in each piece
    uses: Array  # [X, I, R] the pieces in each row
    share: Array  # [X, I] each piece's share of the levels
    rank: Array  # [X, R] must rise along a table's axes; 0 cuts nothing and may repeat; −1 pads


def marginals(
    chosen: Array,
    real: Array,
    levels: Array,
    totals: Array,
    strides: Array,
    *,
    cells: int,
    rule: Rule,
    chunking: Chunking,
) -> tuple[Array, Array]:
    """[B, k] factors -> their tables [B, cells, S], and each one's loss if nothing is pooled.

    `levels` [X, K] holds every factor's level in each occupied cell.
    """
    chex.assert_shape([chosen, levels], [(len(real), len(strides)), (None, len(totals))])

    def table(chosen: Array) -> tuple[Array, Array]:
        places = sum(levels[at].astype(jnp.int32) * step for at, step in zip(chosen, strides))
        sums = jax.ops.segment_sum(totals, places, cells, mode="promise_in_bounds")
        return sums, pool_losses(sums.T, rule).sum()

    return chunking.each(table, real, chosen)


def bounds(
    chosen: Array,
    which: Array,
    real: Array,
    per_pool: Array,
    tables: Array,
    factors: tuple[Factors, ...],
    per_loss: Array,
    *,
    cells: int,
    rule: Rule,
    chunking: Chunking,
) -> Array:
    """[B] the least score in `tables[which]`, if all but the first `factors` are left finest.

    Each pool of those first ones pays `per_pool` [B]. A table has so many `cells`.
    """
    chex.assert_shape(chosen, (len(real), len(factors)))

    def bound(table: tuple[Array, Array, Array]) -> Array:
        holds, uses, _, ranks = _picked(factors, table[0])
        sums = contract(tables[table[1], :cells], holds)
        sums = sums.reshape(-1, tables.shape[2], math.prod(map(len, uses)))  # [rest, S, boxes]
        losses = pool_losses(sums.swapaxes(0, 1), rule).sum(0)
        allowed = _allowed(ranks)
        summed = contract(per_loss * losses + table[2], uses).reshape(allowed.shape)
        return jnp.where(allowed, summed, jnp.inf).min()

    return chunking.each(bound, real, (chosen, which, per_pool))


def scores(
    chosen: Array,
    which: Array,
    real: Array,
    prices: Array,
    tables: Array,
    factors: tuple[Factors, ...],
    *,
    rule: Rule,
    by_size: bool,
    chunking: Chunking,
) -> tuple[Array, Array]:
    """For `tables[which]`, whose axes are the `chosen` [B, k] factors: all scores, [B, R₁ ⋯ Rₖ].

    `prices` [B, 4] are each one's `Price` and its eta.

    Also [B, 3]: the lowest, the lowest that cuts on every axis, and log Σ exp(−eta · score). Rows
    that do not go together score infinity. `by_size` says whether a pool's cells affect its price.
    """
    chex.assert_shape(chosen, (len(real), len(factors)))
    chex.assert_rank(tables, 3)

    def score(table: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        price, eta = Price(*table[2][:3]), table[2][3]
        holds, uses, shares, ranks = _picked(factors, table[0])
        filled = math.prod(map(len, holds))
        sums = contract(tables[table[1], :filled], holds).reshape(tables.shape[2], -1)
        cells = functools.reduce(jnp.kron, shares) if by_size else None
        summed = contract(finite_or_nan(pool_costs(sums, cells, price, rule)), uses)
        allowed = _allowed(ranks)
        found = jnp.where(allowed, summed.reshape(allowed.shape), jnp.inf)
        found = found.reshape(len(found), -1)
        by_first = found.min(1)
        lowest, fullest = by_first.min(), jnp.where(ranks[0] > 0, by_first, jnp.inf).min()
        mass = jnp.log(jnp.exp(eta * (lowest - found)).sum()) - eta * lowest
        return found.ravel(), jnp.stack([lowest, fullest, mass])

    return chunking.each(score, real, (chosen, which, prices))


def _picked(factors: tuple[Factors, ...], chosen: Array) -> list[tuple[Array, ...]]:
    """Each field of `Factors`, for a table's axes."""
    return list(zip(*([field[at] for field in each] for each, at in zip(factors, chosen))))


def _allowed(ranks: tuple[Array, ...]) -> Array:
    """[R₁, …, Rₖ] whether these rows go together."""
    spread = jnp.ix_(*ranks)
    allowed = spread[0] >= 0
    for earlier, later in itertools.pairwise(spread):
        allowed &= (earlier < later) | (later == 0) & (earlier == 0)
    return allowed
