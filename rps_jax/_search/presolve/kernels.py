"""The presolve's passes over a whole table."""

import functools

import chex
import jax
import numpy as np

from rps_jax._kernels.arrays import Array, contract, fold, namespace, put, rows_from
from rps_jax._kernels.loops import Chunking
from rps_jax._kernels.scoring import Rule, pool_losses


def interval_losses(lines: Array, *, rule: Rule, band: int) -> Array:
    """[L, S, X] -> [band, L] each interval's loss, summed over the X lines along its axis.

    They are by length less 1, and by start. Past the end there are no rows.
    """
    chex.assert_rank(lines, 3)
    xp, levels = namespace(lines), len(lines)
    padded = xp.concatenate([lines, xp.zeros((band, *lines.shape[1:]), lines.dtype)])

    def lengthen(state: tuple[Array, Array], length: Array) -> tuple[Array, Array]:
        sums = state[0] + rows_from(padded, length, levels)
        losses = pool_losses(xp.moveaxis(sums, 1, 0), rule).sum(1)
        return sums, put(state[1], losses[None], length)

    empty = xp.zeros_like(lines), xp.zeros((band, levels), lines.dtype)
    return fold(lengthen, empty, np.arange(band, dtype=np.int32))[1]


def sheet_losses(
    sheets: jax.Array, real: jax.Array, *, rule: Rule, band: int, chunking: Chunking
) -> jax.Array:
    """[B, L, S, X] -> [B, band, L] `interval_losses` of each sheet of lines."""
    return chunking.each(lambda lines: interval_losses(lines, rule=rule, band=band), real, sheets)


def contrast_scores(
    standardised: Array, contrasts: list[Array], spans: list[Array], prices: list[Array]
) -> Array:
    """[L₁, …, Lₖ] a balanced table -> [R₁ ⋯ Rₖ] the score of every choice of rows.

    Each axis has its `contrasts` [L, U], and those that span each row [U, R]. The outer product of
    the `prices` is what the pools cost.
    """
    explained = contract(contract(standardised, contrasts) ** 2, spans)
    return functools.reduce(lambda a, b: (a[:, None] * b).ravel(), prices) - explained
