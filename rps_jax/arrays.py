"""The engine's kernels for one profile of ordered features, under the mean model.

All are pure functions that work under `jit`, `vmap` and `grad`, on the device and in the precision
of their inputs. Shapes use these letters:

    M       features
    levels  a static tuple with the number of levels of each, (L₁, …, L_M)
    B       boundaries between levels, Σ (Lₘ − 1)

A partition Σ is a boolean `bits` [B]: its rows end to end, in the order of the features, where True
pools two adjacent levels. Leading axes of `bits` are a batch. Map over data sets with `jax.vmap`.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rps_jax._base import checks
from rps_jax._base.arrays import strides
from rps_jax._base.threshold import TOLERANCE
from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._kernels import sigmas
from rps_jax._kernels.arrays import Array, contract
from rps_jax._kernels.loops import in_turns
from rps_jax._kernels.public import public
from rps_jax._kernels.scoring import pool_losses, summed_loss
from rps_jax._models.gaussian import SquaredError
from rps_jax._search import Factor, whole_factors

__all__ = [
    "Cells",
    "Posterior",
    "bound",
    "loss",
    "losses",
    "n_pools",
    "pools",
    "posterior",
    "tabulate",
]

_MOST_BITS, _MOST_BOXES, _MOST_USES = 24, 2**26, 2**24
_SMALL, _SCORES_AT_ONCE = 2**12, 2**21


class Cells(NamedTuple):
    """The sums by which any partition is scored. The rows' weights are scaled to add up to 1."""

    weight: jax.Array  # [*levels]
    total: jax.Array  # [*levels] of weight · (y − mean)
    mean: jax.Array  # [] of the outcome
    variance: jax.Array  # [] about that mean, which is the loss of a single pool


class Posterior(NamedTuple):
    """The MAP, and what the Rashomon set says, as `fit` gives them."""

    bits: jax.Array  # [B] of the MAP
    score: jax.Array  # [] of the MAP
    size: jax.Array  # [] members of the set
    coverage: jax.Array  # [] its share of the whole posterior
    splits: jax.Array  # [B] the probability of each cut, within the set
    means: jax.Array  # [*levels] NaN for a cell whose pool is empty in every member


def tabulate(
    x: ArrayLike, y: ArrayLike, levels: Sequence[int], weights: ArrayLike | None = None
) -> Cells:
    """Sum integer codes `x` [rows, M], outcomes `y` [rows] and `weights` [rows] into cells.

    A row of weight 0 is left out, whatever it holds. A code outside its levels, a negative weight
    or an outcome that is not finite is an error; under `jit` or `vmap` it gives NaN.
    """
    levels, x, y = _levels(levels), jnp.asarray(x), jnp.asarray(y)
    weights = jnp.ones(y.shape, bool) if weights is None else jnp.asarray(weights)
    if x.shape[1:] != (len(levels),) or not y.shape == weights.shape == x.shape[:1]:
        raise ValueError(
            f"For {len(levels)} features, x must be [rows, {len(levels)}], and y and weights "
            f"[rows]. They are {x.shape}, {y.shape} and {weights.shape}. For a batch, use jax.vmap."
        )
    if jnp.issubdtype(x.dtype, jnp.inexact):
        raise TypeError(f"x must hold integer codes, from 0 up, not {x.dtype}.")
    cells = _tabulate(x, y, weights, levels=_countable(levels))
    if not isinstance(cells.mean, jax.core.Tracer) and not jnp.isfinite(cells.mean):
        raise ValueError(
            f"Each code in x must lie from 0 to one less than its levels {levels}, y must be "
            "finite, and weights must not be negative, or all 0."
        )
    return cells


def pools(bits: ArrayLike, levels: Sequence[int]) -> jax.Array:
    """[..., B] -> [..., *levels] each cell's pool, numbered from 0 in row-major order."""
    levels = _countable(_levels(levels))
    return _pools(_bits(bits, levels), levels=levels)


def n_pools(bits: ArrayLike, levels: Sequence[int]) -> jax.Array:
    """[..., B] -> [...] the number of pools, H."""
    levels = _countable(_levels(levels))
    return _n_pools(_bits(bits, levels), levels=levels)


def loss(cells: Cells, bits: ArrayLike) -> jax.Array:
    """[..., B] -> [...] the mean squared error about the pools' means.

    A partition's score is this plus `penalty * n_pools`.
    """
    return _loss(cells, _bits(bits, _levels_of(cells)))


def bound(cells: Cells, bits: ArrayLike, decided: ArrayLike, penalty: ArrayLike) -> jax.Array:
    """[..., B] -> [...] no Σ that agrees with `bits` where `decided` is True scores less.

    It is the paper's: the loss with every other boundary cut, and the penalty with them all pooled.
    """
    levels = _levels_of(cells)
    bits, decided = jnp.broadcast_arrays(_bits(bits, levels), _bits(decided, levels, "decided"))
    return _bound(cells, bits, decided, penalty)


def losses(cells: Cells) -> jax.Array:
    """[2^B] the `loss` of every Σ. Bit `j` of entry `i` is `(i >> j) & 1`."""
    return _losses(cells, tables=_tables(_levels_of(cells)))


def posterior(cells: Cells, penalty: ArrayLike, eta: ArrayLike, tau: ArrayLike = 0.95) -> Posterior:
    """Score every Σ, and read the set of those at least `1 − tau` times as probable as the best.

    The posterior is proportional to `exp(−eta · score)`.
    """
    limits: dict[str, Any] = {"penalty": {}, "eta": {"above": 0}, "tau": {"at_most": 1}}
    for name, value in zip(limits, (penalty, eta, tau)):
        if np.ndim(value):
            raise ValueError(f"{name} must be one number. For several, use jax.vmap.")
        if not isinstance(value, jax.Array):
            checks.number(name, value, at_least=0, **limits[name])
    return _posterior(cells, penalty, eta, tau, tables=_tables(_levels_of(cells)))


class _Smooth(SquaredError):
    """An empty pool's total is 0, so any weight will do for it. A weight of 0 spoils gradients."""

    def loss(self, totals: Array) -> Array:
        return super().loss(self._filled(totals))

    def coefficients(self, totals: Array) -> Array:
        return super().coefficients(self._filled(totals))

    @staticmethod
    def _filled(totals: Array) -> jax.Array:
        return jnp.stack([jnp.where(totals[0] > 0, totals[0], 1), totals[1]])


@public()
def _tabulate(x: jax.Array, y: jax.Array, weights: jax.Array, *, levels: tuple[int, ...]) -> Cells:
    dtype, x = jnp.result_type(y, weights, float), x.astype(int)
    is_valid = ((x >= 0) & (x < np.array(levels))).all(1) & (weights >= 0)
    is_used = (weights != 0) | (is_valid & jnp.isfinite(y))
    # These do not depend on y, so a `vmap` over outcomes works with them only once.
    weights = jnp.where((weights != 0) & ~is_valid, jnp.nan, weights)
    weights = weights.astype(jnp.promote_types(dtype, "f4"))
    weights, y = weights / weights.sum(), jnp.where(is_used, y, 0).astype(weights.dtype)
    rough = weights @ y  # measuring from here keeps the digits of 1,000 ± 1
    shift = weights @ (y - rough)
    centred = y - rough - shift
    # Given constant codes, XLA would otherwise sum the cells as it compiles, which takes minutes.
    place = jax.lax.optimization_barrier((x * strides(levels).astype(x.dtype)).sum(1))
    weight, total = (
        jax.ops.segment_sum(each, place, math.prod(levels)).reshape(levels)
        for each in (weights, weights * centred)
    )
    return Cells(weight, total, rough + shift, weights @ centred**2)


def _tilings(bits: jax.Array, levels: tuple[int, ...]) -> jax.Array:
    """[..., B] -> [..., M, L] each level's piece."""
    grid = Grid(tuple(map(Axis, levels)))
    cuts = jnp.concatenate([~bits, jnp.zeros((*bits.shape[:-1], 1), bool)], axis=-1)  # B may be 0
    return jnp.asarray(sigmas.tilings(cuts, sigmas.Extent.around([grid]).layout(grid)))


@public(batch=0)
def _pools(bits: jax.Array, *, levels: tuple[int, ...]) -> jax.Array:
    tilings = _tilings(bits, levels)
    steps = tilings * sigmas.strides(sigmas.piece_counts(tilings))[..., None]
    along = (
        steps[..., m, :count].reshape(*bits.shape[:-1], *np.where(own, count, 1).tolist())
        for m, (count, own) in enumerate(zip(levels, np.eye(len(levels), dtype=bool)))
    )
    return functools.reduce(jnp.add, along)


@public(batch=0)
def _n_pools(bits: jax.Array, *, levels: tuple[int, ...]) -> jax.Array:
    return jnp.prod(sigmas.piece_counts(_tilings(bits, levels)), axis=-1, dtype=jnp.int32)


@public(batch=1)
def _loss(cells: Cells, bits: jax.Array) -> jax.Array:
    totals = jnp.stack([cells.weight.ravel(), cells.total.ravel()], axis=1)
    labels = _pools(bits, levels=cells.weight.shape).reshape(*bits.shape[:-1], len(totals))
    one = functools.partial(summed_loss, totals, segments=len(totals), rule=_Smooth())
    return cells.variance + jnp.vectorize(one, signature="(k)->()")(labels)


@public(batch=1)
def _bound(cells: Cells, bits: jax.Array, decided: jax.Array, penalty: ArrayLike) -> jax.Array:
    fewest = _n_pools(bits | ~decided, levels=cells.weight.shape).astype(cells.total.dtype)
    return _loss(cells, bits & decided) + jnp.asarray(penalty, fewest.dtype) * fewest


class _Tables(NamedTuple):
    """The engine's plan for scoring every Σ: short features are joined, and the longest is last."""

    order: tuple[int, ...]  # the features, as the plan has them
    factors: tuple[Factor, ...]

    def boxes(self, cells: Cells) -> jax.Array:
        """[2, boxes] the weight and the total of every possible pool."""
        holds = self.matrices(cells.total.dtype, 0)
        return jnp.stack([contract(sums.transpose(self.order), holds) for sums in cells[:2]])

    def matrices(self, dtype: Any, kind: int) -> list[np.ndarray]:
        """Of each factor: the levels in each piece [L, I] (0), or the pieces in each row [I, R]."""
        return [np.asarray(each.padded(each.shape)[kind], dtype) for each in self.factors]

    def in_feature_order(self, values: jax.Array, sizes: Sequence[int]) -> jax.Array:
        """Flat, with so many entries along each feature -> an axis for each."""
        return values.reshape([sizes[m] for m in self.order]).transpose(np.argsort(self.order))


@functools.lru_cache(maxsize=64)
def _tables(levels: tuple[int, ...]) -> _Tables:
    order = tuple(np.argsort(levels, kind="stable").tolist())
    grid = Grid(tuple(Axis(levels[m]) for m in order if levels[m] > 1))
    uses = max((axis.rows * axis.pieces for axis in grid.axes), default=0)
    if grid.bits > _MOST_BITS or grid.boxes > _MOST_BOXES or uses > _MOST_USES:
        raise ValueError(
            f"A grid of {' × '.join(map(str, levels))} levels has 2^{grid.bits} partitions, and is "
            "too large to score whole. Use rps_jax.fit, which searches it."
        )
    factors = (kind.factors[0] for kind in whole_factors(grid))
    return _Tables(order, tuple(sorted(factors, key=lambda factor: factor.places)))


@public()
def _losses(cells: Cells, *, tables: _Tables) -> jax.Array:
    boxes = tables.boxes(cells)
    every = cells.variance + contract(
        pool_losses(boxes, _Smooth()), tables.matrices(boxes.dtype, 1)
    )
    rows = [2 ** (count - 1) for count in cells.weight.shape]
    every = tables.in_feature_order(jnp.asarray(every), rows)
    for m, count in enumerate(cells.weight.shape):  # the engine counts cuts, from the other end
        number = ~Axis(count).every_row() @ 2 ** np.arange(count - 1)
        every = jnp.take(every, np.argsort(number), axis=m)
    return every.T.ravel()


@public()
def _posterior(
    cells: Cells, penalty: ArrayLike, eta: ArrayLike, tau: ArrayLike, *, tables: _Tables
) -> Posterior:
    read: Callable[..., Posterior] = functools.partial(_read_all, tables)
    count = 2 ** sum(levels - 1 for levels in cells.weight.shape)
    if count > _SMALL:  # a large batch of these would fill the memory, and miss the caches
        read = in_turns(read, max(1, _SCORES_AT_ONCE // count))
    return read(cells, *(jnp.asarray(each, cells.total.dtype) for each in (penalty, eta, tau)))


def _read_all(
    tables: _Tables, cells: Cells, penalty: jax.Array, eta: jax.Array, tau: jax.Array
) -> Posterior:
    boxes, levels = tables.boxes(cells), cells.weight.shape
    holds, uses = (tables.matrices(boxes.dtype, kind) for kind in (0, 1))
    scores = jnp.asarray(contract(pool_losses(boxes, _Smooth()) + penalty, uses))  # [2^B]
    lowest = scores.min()
    rounding = TOLERANCE * (cells.variance + lowest) + 8 * jnp.finfo(boxes.dtype).eps * abs(lowest)
    odds = jnp.exp(eta * (lowest - scores))
    is_member = scores <= lowest + rounding - jnp.log1p(-tau) / eta
    kept = jnp.where(is_member, odds, 0)
    mass = kept.sum()
    defined = jnp.where(boxes[0] > 0, _transposed(kept, uses), 0)  # [boxes] odds of being a pool
    weight = _transposed(defined, holds)
    total = _transposed(defined * _Smooth().coefficients(boxes)[0], holds)
    means = jnp.where(weight > 0, cells.mean + total / jnp.where(weight > 0, weight, 1), jnp.nan)
    places = jnp.arange(len(scores), dtype=jnp.int32)
    best = jnp.where(scores <= lowest + rounding, places, len(scores)).min()  # as ties go in `fit`
    splits, bits = _by_boundary(kept, best, tables, levels)
    return Posterior(
        bits,
        cells.variance + lowest,
        is_member.sum(),
        mass / odds.sum(),
        splits / mass,
        tables.in_feature_order(means, levels),
    )


def _transposed(values: Array, matrices: list[np.ndarray]) -> jax.Array:
    """[I₁ ⋯ Iₖ] -> [L₁ ⋯ Lₖ] the transpose of `contract`. It shrinks a table before turning it."""
    for matrix in reversed(matrices):
        values = (values.reshape(-1, matrix.shape[1]) @ matrix.T).T
    return jnp.ravel(values)


def _by_boundary(
    odds: jax.Array, best: jax.Array, tables: _Tables, levels: tuple[int, ...]
) -> tuple[jax.Array, jax.Array]:
    """[B] the total `odds` [2^B] of the Σs with each cut, and the bits of the `best` one."""
    splits, bits = {}, {}
    for m in reversed(tables.order):
        cuts = Axis(levels[m]).every_row()
        odds = odds.reshape(-1, len(cuts))
        splits[m], bits[m] = (
            odds.sum(0) @ cuts.astype(odds.dtype),
            jnp.asarray(~cuts)[best % len(cuts)],
        )
        odds, best = odds.sum(1), best // len(cuts)
    features = range(len(levels))
    return jnp.concatenate([splits[m] for m in features]), jnp.concatenate(
        [bits[m] for m in features]
    )


def _levels(levels: Sequence[int]) -> tuple[int, ...]:
    try:
        counts = tuple(map(operator.index, levels))
    except TypeError:
        raise TypeError(
            f"levels must be a static tuple of whole numbers, not {levels!r}. Under jit, close "
            "over it, or name it in static_argnames."
        ) from None
    if not counts or min(counts) < 1:
        raise ValueError(f"levels must give each feature at least one level, not {counts}.")
    return counts


def _countable(levels: tuple[int, ...]) -> tuple[int, ...]:
    if math.prod(levels) >= 2**31:
        raise ValueError(
            f"levels makes a grid of {math.prod(levels):.2g} cells, which is too large to number. "
            "Use rps_jax.fit, with max_features=."
        )
    return levels


def _levels_of(cells: Cells) -> tuple[int, ...]:
    if not isinstance(cells, Cells):
        raise TypeError(f"cells must come from tabulate, and not be a {type(cells).__name__}.")
    if jnp.ndim(cells.mean):
        raise ValueError(
            f"cells is a batch of shape {cells.mean.shape}. Map over it with jax.vmap."
        )
    chex.assert_equal_shape([cells.weight, cells.total])
    return cells.weight.shape


def _bits(bits: ArrayLike, levels: tuple[int, ...], name: str = "bits") -> jax.Array:
    bits, count = jnp.asarray(bits), sum(levels) - len(levels)
    if bits.shape[-1:] != (count,):
        raise ValueError(
            f"Levels {levels} have {count} boundaries, so {name} must be [..., {count}], not "
            f"{list(bits.shape)}."
        )
    if jnp.issubdtype(bits.dtype, jnp.inexact) and count:
        raise TypeError(f"{name} must be boolean, not {bits.dtype}.")
    return bits.astype(bool)
