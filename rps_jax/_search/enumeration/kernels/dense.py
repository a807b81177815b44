"""Every score of a batch of small tables, by matrix products alone.

An axis of a table is a *factor*: one feature, or a few short ones. Contracting the cells' sums with
the levels in each piece gives the boxes. Contracting the boxes' costs with the pieces in each row
of Σ gives the scores.
"""

import functools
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

    def table(chosen: Array) -> Array:
        places = sum(levels[at].astype(jnp.int32) * step for at, step in zip(chosen, strides))
        return jax.ops.segment_sum(totals, places, cells, mode="promise_in_bounds")

    tables = chunking.each(table, real, chosen)
    return tables, pool_losses(jnp.moveaxis(tables, 2, 0), rule).sum(1)


def scores(
    chosen: Array,
    which: Array,
    real: Array,
    tables: Array,
    factors: tuple[Factors, ...],
    price: Price,
    eta: Array,
    *,
    rule: Rule,
    by_size: bool,
    chunking: Chunking,
) -> tuple[Array, Array]:
    """For `tables[which]`, whose axes are the `chosen` [B, k] factors: all scores, [B, R₁ ⋯ Rₖ].

    Also [B, 3]: the lowest, the lowest that cuts on every axis, and log Σ exp(−eta · score). Rows
    that do not go together score infinity. `by_size` says whether a pool's cells affect its price.
    """
    chex.assert_shape(chosen, (len(real), len(factors)))
    chex.assert_rank(tables, 3)

    def score(table: tuple[Array, Array]) -> tuple[Array, Array]:
        picked = (Factors(*(a[at] for a in each)) for each, at in zip(factors, table[0]))
        holds, uses, shares, ranks = zip(*picked)
        filled = math.prod(map(len, holds))
        sums = contract(tables[table[1], :filled], holds).reshape(tables.shape[2], -1)
        cells = functools.reduce(jnp.kron, shares) if by_size else None
        summed = contract(finite_or_nan(pool_costs(sums, cells, price, rule)), uses)
        ranks = jnp.ix_(*ranks)
        allowed = ranks[0] >= 0
        for earlier, later in zip(ranks, ranks[1:]):  # noqa: RUF007
            allowed &= (earlier < later) | (later == 0) & (earlier == 0)
        found = jnp.where(allowed, summed.reshape(allowed.shape), jnp.inf)
        found = found.reshape(len(found), -1)
        by_first = found.min(1)
        lowest, fullest = by_first.min(), jnp.where(ranks[0].ravel() > 0, by_first, jnp.inf).min()
        mass = jnp.log(jnp.exp(eta * (lowest - found)).sum()) - eta * lowest
        return found.ravel(), jnp.stack([lowest, fullest, mass])

    return chunking.each(score, real, (chosen, which))
