"""Margins that make a bound computed in float32 safe to prune with.

A float32 sum of n terms, in any order, is off by at most `_drift(n)` times the sum of their
magnitudes. Leaves that survive are always rescored in float64.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rps_jax._models.gaussian import SquaredError
from rps_jax._search.task import Scoring, SufficientStats

_ROUNDOFF = 2.0**-24
_RANGE = 1e12  # squares of numbers within this factor of 1 neither overflow nor vanish
_LOOSEST = 1 / 32  # of a pool's price
_MOST_TERMS = 2**20  # beyond this the margin would be too wide to prune anything


def lowered(table: jax.Array, terms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A float32 table in which no sum of `terms` entries rounds above its true value, if safe."""
    safe = (terms <= _MOST_TERMS) & (jnp.abs(table).max() <= _RANGE)
    return _lower_entries(table, terms), safe


@functools.cache  # a kernel compiles anew for each function
def _lowering(terms: int) -> Callable[[jax.Array], jax.Array]:
    return functools.partial(_lower_entries, terms=terms)


def lowering(
    stats: SufficientStats, scoring: Scoring, terms: int, size: float
) -> Callable[[jax.Array], jax.Array] | None:
    """As `lowered`, for sums of about this `size`. None unless it is safe and loosens little."""
    is_tight = _drift(terms) * size < _LOOSEST * scoring.price.per_pool and terms <= _MOST_TERMS
    return _lowering(terms) if is_tight and segment_margin(stats, scoring) is not None else None


def _lower_entries(table: jax.Array, terms: Any) -> jax.Array:
    return (table - _drift(terms) * jnp.abs(table) - 1 / _RANGE**3).astype(jnp.float32)


def round_up(limit: float) -> float:
    """A finite limit that is no lower in float32, as far as a table's sums can tell."""
    limit = float(np.clip(limit, -(_RANGE**3), _RANGE**3))
    return limit + 4 * _ROUNDOFF * abs(limit) + 1 / _RANGE**3


def round_down(bounds: np.ndarray, terms: int) -> np.ndarray:
    """Bounds that may join a sum of so many terms from a `lowered` table."""
    lower = np.minimum(bounds - _drift(terms + 64) * np.abs(bounds) - 1 / _RANGE**3, _RANGE**3)
    return np.where(lower < -(_RANGE**3), -np.inf, lower).astype(np.float32)


def segment_margin(stats: SufficientStats, scoring: Scoring) -> float | None:
    """How far the segment kernel's loss can be off; None if that is not known for this model.

    A pool's loss is −s²/w. The error in s is within the drift of Σ|s_k|, whose square over w is at
    most Σ s_k²/w_k by Cauchy–Schwarz. That sum over all cells thus scales every error.
    """
    if not isinstance(scoring.rule, SquaredError) or len(stats.cells) > _MOST_TERMS:
        return None
    weights, sums = stats.totals.T
    sizes = np.array(
        [weights.min(), weights.sum(), np.abs(sums).sum(), *filter(None, scoring.price)]
    )
    if not ((sizes > 1 / _RANGE) & (sizes < _RANGE)).all():
        return None
    between = scoring.price.per_loss * (sums**2 / weights).sum()
    pairs = scoring.price.per_pair * stats.grid.cells**2
    return 5 * _drift(len(weights) + 64) * between + 2 * _drift(64) * pairs


def lower(bounds: np.ndarray, margin: float) -> np.ndarray:
    """Allow for the loss's margin, and for the rounding of the penalty's product."""
    return bounds - margin - 2 * _drift(64) * np.abs(bounds)


def _drift(terms: Any) -> Any:
    return terms * _ROUNDOFF / (1 - terms * _ROUNDOFF) * (1 + 2 * terms * _ROUNDOFF)
