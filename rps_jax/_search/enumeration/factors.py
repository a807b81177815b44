"""Arranging a profile's axes as the factors of small tables."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rps_jax._base import tuning
from rps_jax._base.arrays import power_of_four, strides
from rps_jax._geometry.grid import Grid
from rps_jax._runtime.devices import Devices
from rps_jax._search.enumeration.kernels.dense import Factors


class Shape(NamedTuple):
    levels: int
    pieces: int
    rows: int


@dataclasses.dataclass(frozen=True)
class Factor:
    """Some axes of a profile, side by side as one. A row of it gives each of them a row of Σ."""

    grid: Grid  # the whole profile's
    places: tuple[int, ...]
    rank: int  # of its first axis, from 1
    cuts_one: bool = False  # whether a row cuts exactly one axis, or in the first factor none

    @functools.cached_property
    def own(self) -> Grid:
        return Grid(tuple(self.grid.axes[place] for place in self.places))

    @property
    def shape(self) -> Shape:
        own, uncut = self.own, self.rank == 1
        if not self.cuts_one:
            return Shape(own.cells, own.boxes, own.sigmas)
        pieces, rows = (sum(getattr(a, n) - 1 for a in own.axes) for n in ("pieces", "rows"))
        return Shape(own.cells, pieces + uncut, rows + uncut)

    def levels(self, cells: np.ndarray) -> np.ndarray:
        """[K, A] -> [K]"""
        return cells[:, list(self.places)] @ strides(self.own.shape)

    @functools.cached_property
    def paths(self) -> np.ndarray:
        """[R, bytes] each row, as a Σ of the whole profile."""
        spans = [self.grid.spans[place] for place in self.places]
        cuts = np.zeros((self.shape.rows, self.grid.bits), bool)
        cuts[:, np.r_[0:0, *spans]] = self._cuts
        return np.packbits(cuts, axis=1)

    @functools.cached_property
    def pools(self) -> np.ndarray:
        """[R]"""
        return self.own.pools(self._cuts)

    def padded(self, shape: Shape) -> Factors:
        """With no first axis."""
        holds, uses, rank = self._matrices
        levels, pieces, rows = ((0, more - own) for more, own in zip(shape, self.shape))
        return Factors(
            np.pad(holds.astype(float), [levels, pieces]),
            np.pad(uses.T.astype(float), [pieces, rows]),
            np.pad(holds.mean(0), pieces),
            np.pad(rank.astype(np.int32), rows, constant_values=-1),
        )

    @functools.cached_property
    def _cuts(self) -> np.ndarray:
        """[R, own bits]"""
        if not self.cuts_one:
            return self.own.every_sigma()
        each = [axis.every_row()[1:] for axis in self.own.axes]
        return linalg.block_diag(np.zeros((int(self.rank == 1), 0)), *each).astype(bool)

    @property
    def _matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The levels in each piece [L, I], the pieces in each row [R, I], and the ranks [R]."""
        axes, one = self.own.axes, np.ones((1, 1), bool)
        if not self.cuts_one:
            holds = functools.reduce(np.kron, (axis.membership for axis in axes), one)
            uses = functools.reduce(np.kron, (axis.uses for axis in axes), one)
            return holds, uses, np.full(len(uses), self.rank)
        uncut, levels = int(self.rank == 1), np.indices(self.own.shape).reshape(len(axes), -1)
        each_holds, each_uses = [np.ones((self.own.cells, uncut), bool)], [one[:uncut, :uncut]]
        for axis, level in zip(axes, levels):
            proper = axis.lengths < axis.levels  # the whole axis is a piece only if it is not cut
            each_holds.append(axis.membership[level][:, proper])
            each_uses.append(axis.uses[1:, proper])
        ranks = np.repeat([0, *self.rank + np.arange(len(axes))], list(map(len, each_uses)))
        return np.hstack(each_holds), linalg.block_diag(*each_uses), ranks


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    """Factors that are padded to one shape."""

    factors: tuple[Factor, ...]
    first: int  # the number of the first, among all the profile's factors
    shape: Shape
    _copies: dict[Hashable, Factors] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def arrays(self) -> Factors:
        return Factors(*map(np.stack, zip(*(each.padded(self.shape) for each in self.factors))))

    def on(self, devices: Devices) -> Factors:
        """Its `arrays`, which are copied there only once."""
        if devices.devices not in self._copies:
            self._copies[devices.devices] = devices.share(self.arrays)
        return self._copies[devices.devices]

    def count(self, size: int) -> int:
        """Of the `choices`."""
        ways = np.ones(1, object)
        for most in self._repeats(size):
            ways = np.convolve(ways, np.ones(most + 1, object))[: size + 1]
        return int(ways[size]) if size < len(ways) else 0

    def choices(self, size: int) -> np.ndarray:
        """[X, size] the ways to fill so many axes. A factor may fill as many as it has."""
        most, chosen = np.array(self._repeats(size)), np.zeros((1, 0), np.int32)
        for _ in range(size):
            following = np.arange(len(most), dtype=np.int32)
            last = chosen[:, -1:] if chosen.size else np.zeros((1, 1), np.int32)
            full = (chosen == last).sum(1, keepdims=True) >= most[last]
            row, column = np.nonzero(following >= last + full)
            chosen = np.column_stack([chosen[row], following[column]])
        return chosen

    def _repeats(self, size: int) -> list[int]:
        uncut = (each.cuts_one and each.rank == 1 for each in self.factors)
        return [size if free else max(1, len(f.places)) for f, free in zip(self.factors, uncut)]


def whole(grid: Grid, *, pads: bool = True) -> tuple[Kind, ...]:
    """The axes of the one table that holds every Σ. If it `pads`, small grids share a kernel."""
    groups: list[list[int]] = [[]]
    for place in range(len(grid.axes)):
        joined = Grid(tuple(grid.axes[at] for at in (*groups[-1], place)))
        if groups[-1] and (
            joined.cells > tuning.JOINED_LEVELS or joined.boxes > tuning.JOINED_PIECES
        ):
            groups.append([])
        groups[-1].append(place)
    if len(groups) == 1:  # one axis shares the kernel of two
        groups.insert(0, [])
    factors = [Factor(grid, tuple(group), 1 + rank) for rank, group in enumerate(groups)]
    factors.sort(key=lambda factor: factor.shape.rows)
    shapes, least = [each.shape for each in factors], (tuning.JOINED_LEVELS, tuning.JOINED_PIECES)
    padded = [
        Shape(*(max(n, power_of_four(size)) for n, size in zip(least + least[1:], shape)))
        for shape in shapes
    ]
    if pads and max(map(math.prod, zip(*padded))) <= tuning.DENSE_PADDED:
        shapes = padded
    ranked = (dataclasses.replace(each, rank=1 + rank) for rank, each in enumerate(factors))
    return tuple(Kind((each,), at, shape) for at, (each, shape) in enumerate(zip(ranked, shapes)))


def capped(grid: Grid, cap: int, order: Sequence[int], fewest_rows: int) -> tuple[Kind, ...]:
    """Factors of which a table takes `cap`. Short axes are packed together, in this `order`.

    One pass over the rows then serves every subset with an axis from each of the table's factors.
    Every factor is padded to at least `fewest_rows`.
    """
    most_levels = tuning.MARGINAL_CELLS ** (1 / max(cap, 2)) + 0.5

    def size(place: int) -> int:
        return max(fewest_rows, power_of_four(grid.axes[place].rows))

    kinds: list[Kind] = []
    rank = 1
    for rows, places in itertools.groupby(sorted(order, key=size), size):
        factors: list[Factor] = []
        for place in places:
            grown = factors and dataclasses.replace(
                factors[-1], places=(*factors[-1].places, place)
            )
            if grown and grown.shape.levels <= most_levels and grown.shape.rows <= rows:
                factors[-1] = grown
            else:
                factors.append(Factor(grid, (place,), rank, cuts_one=True))
            rank += 1
        shape = Shape(*map(max, zip(*(each.shape for each in factors))))
        kinds.append(Kind(tuple(factors), sum(len(kind.factors) for kind in kinds), shape))
    return tuple(kinds)
