"""The geometry of one profile on the host: from Σs to pools."""

import dataclasses
import functools
import math
from typing import Self

import numpy as np

from rps_jax._base.arrays import ragged
from rps_jax._geometry.axis import Axis


@dataclasses.dataclass(frozen=True)
class Grid:
    """A profile's axes. Bits run axis by axis, and pools are numbered in row-major order."""

    axes: tuple[Axis, ...]  # [A] from the fewest pieces to the most, all of 2 levels or more

    def __getitem__(self, axes: slice) -> Self:
        return type(self)(self.axes[axes])

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.levels for axis in self.axes)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def size(self) -> float:
        """The cells, as a float whose square is finite."""
        return float(min(self.cells, 10**150))

    def sigmas_cutting(self, most: int) -> int:
        """How many Σs cut at most so many axes."""
        ways = [1] + [0] * most  # by the number cut
        for axis in self.axes:
            ways = [own + fewer * (axis.rows - 1) for own, fewer in zip(ways, [0, *ways])]
        return sum(ways)

    @property
    def boxes(self) -> int:
        """Possible pools: products of one piece of each axis."""
        return math.prod(axis.pieces for axis in self.axes)

    @functools.cached_property
    def sigmas(self) -> int:
        return math.prod(axis.rows for axis in self.axes)

    @functools.cached_property
    def bits(self) -> int:
        return sum(axis.bits for axis in self.axes)

    @property
    def bytes(self) -> int:
        """The length of a packed Σ."""
        return -(-self.bits // 8)

    @functools.cached_property
    def spans(self) -> list[slice]:
        """[A] where each axis's row lies among the bits."""
        ends = np.cumsum([0, *(axis.bits for axis in self.axes)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @functools.cached_property
    def bit_axis(self) -> np.ndarray:
        """[J]"""
        return ragged(np.array([axis.bits for axis in self.axes], int))[0]

    @functools.cached_property
    def bit_ends(self) -> np.ndarray:
        """[2, J] each bit's lower and higher level."""
        return np.hstack([np.zeros((2, 0), int), *(axis.ends for axis in self.axes)])

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """[C, bytes] -> [C, J] cuts."""
        return np.unpackbits(packed, axis=1, count=self.bits).view(bool)

    def every_sigma(self) -> np.ndarray:
        """[sigmas, J]"""
        cuts = np.zeros((1, 0), bool)
        for rows in (axis.every_row() for axis in self.axes):
            cuts = np.hstack([cuts.repeat(len(rows), axis=0), np.tile(rows, (len(cuts), 1))])
        return cuts

    def tilings(self, cuts: np.ndarray) -> list[np.ndarray]:
        """[C, J] -> for each axis, [C, L] each level's piece."""
        return [axis.labels(cuts[:, span]) for axis, span in zip(self.axes, self.spans)]

    def pieces(self, cuts: np.ndarray) -> np.ndarray:
        """[C, J] -> [C, A] the number on each axis."""
        pieces = 1 + (cuts @ self._on_axis).astype(np.int64)
        for place, (axis, span) in enumerate(zip(self.axes, self.spans)):
            if not axis.ordered:
                pieces[:, place] = 1 + axis.labels(cuts[:, span]).max(1)
        return pieces

    def pools(self, cuts: np.ndarray) -> np.ndarray:
        """[C, J] -> [C]"""
        return self.pieces(cuts).prod(1)

    def strides(self, cuts: np.ndarray) -> np.ndarray:
        """[C, J] -> [C, A] the step in pool number from one piece of an axis to the next."""
        pieces = self.pieces(cuts)
        return np.cumprod(pieces[:, ::-1], axis=1)[:, ::-1] // pieces

    def indicators(self, cells: np.ndarray) -> np.ndarray:
        """[Q, A] -> [T, Q] whether the cell has each level, for all but each axis's lowest."""
        axis, level = ragged(np.array(self.shape, int) - 1)
        return cells.T[axis] == level[:, None] + 1

    def labels(self, cuts: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """[C, J], [Q, A] -> [C, Q] pool numbers."""
        parts = zip(self.tilings(cuts), self.strides(cuts).T)
        steps = [tiling[:, 1:] * stride[:, None] for tiling, stride in parts]
        summed = np.hstack([np.zeros((len(cuts), 0)), *steps]) @ self.indicators(cells)
        return summed.astype(np.int64)

    def digits(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[C, J] -> for every Σ's pools, end to end: the Σ [pools], and its pieces [pools, A]."""
        owner, pool = ragged(self.pools(cuts))
        return owner, pool[:, None] // self.strides(cuts)[owner] % self.pieces(cuts)[owner]

    def sizes(self, cuts: np.ndarray) -> np.ndarray:
        """[C, J] -> [pools] the cells in each of every Σ's pools."""
        owner, digits = self.digits(cuts)
        sizes = np.ones(len(owner))
        for tiling, digit in zip(self.tilings(cuts), digits.T):
            sizes *= (tiling[owner] == digit[:, None]).sum(1)
        return sizes

    @functools.cached_property
    def _on_axis(self) -> np.ndarray:
        """[J, A]"""
        return (self.bit_axis[:, None] == np.arange(len(self.axes))).astype(np.float32)
