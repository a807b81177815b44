"""One feature within a profile: a family of *pieces*, and the ways to tile its levels with them.

An ordered axis's pieces are intervals, and its row of Σ has a bit for each boundary. An unordered
one's are subsets, and its row has a bit for each pair of levels. Either way, a bit says whether two
levels lie in different pieces.
"""

import dataclasses
import functools
import math

import numpy as np


@dataclasses.dataclass(frozen=True, order=True)
class Axis:
    levels: int
    ordered: bool = True

    @property
    def pieces(self) -> int:
        return self.levels * (self.levels + 1) // 2 if self.ordered else 2**self.levels - 1

    @property
    def bits(self) -> int:
        return self.levels - 1 if self.ordered else math.comb(self.levels, 2)

    @functools.cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """[J] each bit's lower and higher level. Bits are sorted by the higher."""
        if self.ordered:
            return np.arange(self.bits), np.arange(1, self.levels)
        high, low = np.tril_indices(self.levels, -1)
        return low, high

    @functools.cached_property
    def tiling_counts(self) -> dict[int, int]:
        """How many tilings have each number of pieces."""
        if self.ordered:
            return {cuts + 1: math.comb(self.bits, cuts) for cuts in range(self.levels)}
        ways = {0: 1}
        for _ in range(self.levels):  # the next level joins a piece, or starts one
            ways = {n: n * ways.get(n, 0) + ways.get(n - 1, 0) for n in range(len(ways) + 1)}
        return {pieces: count for pieces, count in ways.items() if count}

    @property
    def rows(self) -> int:
        return 2**self.bits if self.ordered else sum(self.tiling_counts.values())

    @functools.cached_property
    def membership(self) -> np.ndarray:
        """[L, I] true where the level is in the piece.

        The interval `start <= level < end` is number `end(end − 1)/2 + start`. A subset's number is
        one less than its mask.
        """
        level = np.arange(self.levels)[:, None]
        if not self.ordered:
            return np.arange(1, 2**self.levels) >> level & 1 == 1
        last, start = np.tril_indices(self.levels)
        return (start <= level) & (level <= last)

    @property
    def lengths(self) -> np.ndarray:
        """[I] the levels in each piece."""
        if not self.ordered:
            return self.membership.sum(0)
        last, start = np.tril_indices(self.levels)
        return last - start + 1

    @property
    def pooling(self) -> np.ndarray:
        """[J, I] true where the piece holds both of the bit's levels."""
        low, high = self.ends
        return (membership := self.membership)[low] & membership[high]

    @functools.cached_property
    def uses(self) -> np.ndarray:
        """[rows, I] which pieces each of `every_row` is made of: those it pools and cuts around."""
        (low, high), holds = self.ends, self.membership
        cuts = self.every_row().astype(np.float32)
        return cuts @ self.pooling + (1 - cuts) @ (holds[low] != holds[high]) == 0

    def number(self, held: np.ndarray) -> np.ndarray:
        """[X, L] the levels in some pieces -> [X] their places in `membership`."""
        if not self.ordered:
            return held @ (1 << np.arange(self.levels)) - 1
        last = (start := held.argmax(1)) + held.sum(1) - 1
        return last * (last + 1) // 2 + start

    def every_row(self) -> np.ndarray:
        """[rows, J]"""
        labels = np.zeros((1, 1), np.int8)
        for _ in range(1, self.levels):
            new = labels.max(1, keepdims=True) + 1
            options = np.arange(self.levels, dtype=np.int8)
            lowest = new - 1 if self.ordered else 0
            row, label = np.nonzero((lowest <= options) & (options <= new))
            labels = np.column_stack([labels[row], options[label]])
        return self.cuts(labels)

    def cuts(self, labels: np.ndarray) -> np.ndarray:
        """[..., L] -> [..., J]"""
        low, high = self.ends
        return labels[..., low] != labels[..., high]

    def labels(self, cuts: np.ndarray) -> np.ndarray:
        """[C, J] -> [C, L] each level's piece. Pieces are numbered by their lowest levels."""
        labels = np.zeros((len(cuts), self.levels), np.int64)
        if self.ordered:
            np.cumsum(cuts, axis=1, out=labels[:, 1:])
            return labels
        pooled = np.tile(np.eye(self.levels, dtype=bool), (len(cuts), 1, 1))
        pooled[:, self.ends[1], self.ends[0]] = ~cuts
        lowest = pooled.argmax(2)
        return np.take_along_axis((lowest == np.arange(self.levels)).cumsum(1) - 1, lowest, 1)
