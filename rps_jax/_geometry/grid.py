"""The geometry of one profile on the host: from Σs to pools."""

import dataclasses
import functools
import math

import numpy as np

from rps_jax._base.arrays import ragged, starts


@dataclasses.dataclass(frozen=True)
class Grid:
    """A profile's axes. Bits run axis by axis, and pools are numbered in row-major order."""

    shape: tuple[int, ...]  # [A] levels of each axis, ascending, all 2 or more

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def bits(self) -> int:
        return sum(self.shape) - len(self.shape)

    @property
    def bytes(self) -> int:
        """The length of a packed Σ."""
        return -(-self.bits // 8)

    @functools.cached_property
    def bit_axis(self) -> np.ndarray:
        """[J] the axis of each bit."""
        return np.repeat(np.arange(len(self.shape)), np.array(self.shape, int) - 1)

    @functools.cached_property
    def bit_level(self) -> np.ndarray:
        """[J] the level just below each bit's boundary."""
        return np.arange(self.bits) - np.searchsorted(self.bit_axis, self.bit_axis)

    @functools.cached_property
    def on_axis(self) -> np.ndarray:
        """[J, A]"""
        return self.bit_axis[:, None] == np.arange(len(self.shape))

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """[C, bytes] -> [C, J] cuts."""
        return np.unpackbits(packed, axis=1, count=self.bits).view(bool)

    def above(self, cells: np.ndarray) -> np.ndarray:
        """[Q, A] -> [J, Q] whether the cell lies above the bit's boundary."""
        return cells.T[self.bit_axis] > self.bit_level[:, None]

    def pieces(self, cuts: np.ndarray) -> np.ndarray:
        """[C, J] -> [C, A] the number of intervals on each axis."""
        return 1 + (cuts @ self.on_axis.astype(np.float32)).astype(np.int64)

    def pools(self, cuts: np.ndarray) -> np.ndarray:
        """[C, J] -> [C]"""
        return self.pieces(cuts).prod(1)

    def strides(self, cuts: np.ndarray) -> np.ndarray:
        """[C, J] -> [C, A] the step in pool number from one interval of an axis to the next."""
        pieces = self.pieces(cuts)
        return np.cumprod(pieces[:, ::-1], axis=1)[:, ::-1] // pieces

    def labels(self, cuts: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """[C, J], [Q, A] -> [C, Q] pool numbers."""
        steps = cuts * self.strides(cuts)[:, self.bit_axis]
        return (steps.astype(float) @ self.above(cells).astype(float)).astype(np.int64)

    def boxes(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[C, J] -> the first and last level on each axis, [pools, A], of every Σ's pools."""
        owner, pool = ragged(self.pools(cuts))
        pieces, strides = self.pieces(cuts), self.strides(cuts)
        first, last = np.empty((2, len(pool), len(self.shape)), np.int32)
        for axis in range(len(self.shape)):
            row = cuts[:, self.bit_axis == axis]
            piece = (
                starts(pieces[:, axis])[owner] + pool // strides[owner, axis] % pieces[owner, axis]
            )
            edge = np.ones((len(cuts), 1), bool)
            first[:, axis] = np.hstack([edge, row]).nonzero()[1][piece]
            last[:, axis] = np.hstack([row, edge]).nonzero()[1][piece]
        return first, last
