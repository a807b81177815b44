"""From the bits of a Σ to the pieces of each axis, and to the pools of cells."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._base.arrays import ragged
from rps_jax._geometry.grid import Grid
from rps_jax._kernels.arrays import Array

_SIZE_BITS = 10  # an axis has at most 500 levels


class GridArrays(NamedTuple):
    """A grid as arrays, so that grids which are padded alike share one compiled kernel."""

    ties: Array  # [A, L, W] the bits between a level and earlier ones; −1 for none
    levels: Array  # [A] 1 for padding
    ordered: Array  # [A]
    slots: Array  # [T] the places in [A, L] of each axis's levels but the lowest

    @property
    def real(self) -> Array:
        """[A, L]"""
        return np.arange(self.ties.shape[1], dtype=np.int32) < self.levels[:, None]


@dataclasses.dataclass(frozen=True)
class Extent:
    """The sizes to which grids are padded."""

    axes: int
    levels: int
    ties: int
    slots: int
    bytes: int

    @classmethod
    def around(cls, grids: Iterable[Grid], least: tuple[int, ...] = (1, 2, 1, 1, 1)) -> Self:
        sizes = [least]
        for grid in grids:
            ties = max((axis.levels - 1 for axis in grid.axes if not axis.ordered), default=1)
            slots = sum(grid.shape) - len(grid.axes)
            sizes.append((len(grid.axes), max(grid.shape, default=1), ties, slots, grid.bytes))
        return cls(*np.max(sizes, axis=0).tolist())

    def layout(
        self, grid: Grid, places: np.ndarray | None = None, first_bit: int = 0
    ) -> GridArrays:
        """With the grid's axes at these `places`, and its Σ from this bit of a path."""
        places = np.arange(len(grid.axes)) if places is None else places
        ties = np.full((self.axes, self.levels, self.ties), -1, np.int32)
        levels, ordered = np.ones(self.axes, np.int32), np.ones(self.axes, bool)
        levels[places], ordered[places] = grid.shape, [axis.ordered for axis in grid.axes]
        (low, high), axis = grid.bit_ends, places[grid.bit_axis]
        ties[axis, high, low * ~ordered[axis]] = first_bit + np.arange(grid.bits)
        axis, level = ragged(levels - 1)
        slots = np.zeros(self.slots, np.int32)
        slots[: len(axis)] = axis * self.levels + level + 1
        return GridArrays(ties, levels, ordered, slots)

    def widen(self, paths: np.ndarray) -> np.ndarray:
        wide = np.zeros((len(paths), self.bytes), np.uint8)
        wide[:, : paths.shape[1]] = paths
        return wide


def unpack(paths: Array) -> Array:
    """[..., bytes] -> [..., J] cuts."""
    return jnp.unpackbits(paths, axis=-1).astype(bool)


def tilings(cuts: Array, layout: GridArrays) -> Array:
    """[..., J] -> [..., A, L] each level's piece. Pieces are numbered by their lowest levels."""
    pooled = (layout.ties >= 0) & ~take(cuts, layout.ties.clip(0))
    opens = ~pooled.any(-1) & layout.real
    latest = running_sum(opens.astype(jnp.int32)) - 1
    if pooled.shape[-1] == 1:
        return latest
    joined = jnp.take_along_axis(latest, lax.argmax(pooled, pooled.ndim - 1, np.int32), -1)
    return jnp.where(opens | layout.ordered[:, None], latest, joined)


def piece_counts(labels: Array) -> Array:
    """[..., A, L] -> [..., A]"""
    return labels.max(-1) + 1


def piece_sums(labels: Array, values: Array, layout: GridArrays) -> Array:
    """[..., A, L] -> the same shape, but by piece: the sum of `values` over its levels."""
    values = jnp.broadcast_to(jnp.where(layout.real, values, 0), labels.shape)
    levels = labels.shape[-1]
    if levels <= 24:  # quadratic, but one fused loop
        piece = np.arange(levels, dtype=np.int32)
        return jnp.where(labels[..., None, :] == piece[:, None], values[..., None, :], 0).sum(
            -1, dtype=values.dtype
        )
    first = levels * jnp.arange(labels.size // levels, dtype=jnp.int32)[:, None]
    places = (first + labels.reshape(-1, levels)).ravel()
    summed = jax.ops.segment_sum(values.ravel(), places, labels.size, mode="promise_in_bounds")
    return summed.reshape(labels.shape)


def piece_numbers(labels: Array, layout: GridArrays) -> Array:
    """[..., A, L] -> the same shape, but by piece: its number, as in `Axis.membership`."""
    size, first, last, mask = describe_pieces(
        summarise_pieces(labels, layout), layout.ordered[:, None]
    )
    return jnp.where(
        size > 0, jnp.where(layout.ordered[:, None], (last * (last + 1) >> 1) + first, mask - 1), 0
    )


def summarise_pieces(labels: Array, layout: GridArrays) -> Array:
    """[..., A, L] -> the same shape, but by piece: one sum, for `describe_pieces` to read.

    Its low bits count the piece's levels. Those above add them up, or for a subset are its mask.
    """
    level, ordered = np.arange(labels.shape[-1], dtype=np.int32), layout.ordered[:, None]
    return piece_sums(
        labels, jnp.where(ordered, level, 1 << level.clip(max=12)) << _SIZE_BITS | 1, layout
    )


def describe_pieces(summed: Array, ordered: Array) -> tuple[Array, ...]:
    """Each piece's size; its first and last level, if it is an interval; and else its mask."""
    size, summed = summed & 2**_SIZE_BITS - 1, summed >> _SIZE_BITS
    middle = summed.astype(jnp.float32) / size.clip(1).astype(jnp.float32)
    first = ordered * (middle + 0.75 - size.astype(jnp.float32) / 2).astype(jnp.int32)
    return size, first, ordered * (first + size - 1), jnp.where(ordered, -1, summed)


def strides(counts: Array) -> Array:
    """[..., A] pieces -> [..., A] the step in pool number from one piece to the next."""
    later = np.arange(counts.shape[-1]) > np.arange(counts.shape[-1])[:, None]
    return jnp.where(later, counts[..., None, :], 1).prod(-1, dtype=counts.dtype)


def digits(pool: Array, counts: Array) -> Array:
    """[X] pool numbers, [..., A] pieces -> [..., A, X] each pool's piece of each axis.

    In float32, which is exact below 2^21 and quicker than integer division.
    """
    base, middle = counts.astype(jnp.float32), pool.astype(jnp.float32) + np.float32(0.5)
    unit, base = strides(base)[..., None], base[..., None]
    return (jnp.floor(middle / unit) - base * jnp.floor(middle / (unit * base))).astype(jnp.int32)


def assign_pools(labels: Array, indicators: Array, layout: GridArrays) -> Array:
    """[..., A, L], [T, K] -> [..., K] row-major pool numbers, in the type of `indicators`."""
    labels = labels.astype(indicators.dtype)
    steps = labels * strides(piece_counts(labels))[..., None]
    steps = take(steps.reshape(*labels.shape[:-2], -1), layout.slots)
    return jnp.matmul(steps, indicators)


def running_sum(values: Array) -> Array:
    """Along the last axis, as a product of matrices: that compiles to far less than `cumsum`."""
    exact = values.astype(jnp.result_type(values, np.float32))  # whole numbers here are small
    earlier = np.tri(values.shape[-1], dtype=exact.dtype).T
    return jnp.matmul(exact, earlier).astype(values.dtype)


def take(values: Array, places: Array) -> Array:
    """Along the last axis, at places that are known to be in range."""
    return (
        jnp.asarray(values)
        .at[..., places]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def read(table: Array, rows: Array, columns: Array) -> Array:
    """[X, Y], [B], [B, ...] -> [B, ...]"""
    return take(
        table.ravel(), table.shape[1] * rows.reshape(-1, *[1] * (columns.ndim - 1)) + columns
    )
