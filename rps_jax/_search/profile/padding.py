"""Padding profiles to a few shapes, because the segment kernel compiles anew for each."""

import dataclasses
from collections.abc import Iterable
from typing import Self

import numpy as np

from rps_jax._kernels.segments import Cells
from rps_jax._search.task import Tally

_FEW_POOLS = 256  # in a wide design most nodes are this coarse, and need not pay for more segments


@dataclasses.dataclass(frozen=True)
class Padding:
    bits: int
    axes: int
    cells: int
    capacities: tuple[int, ...]  # the numbers of segments on offer, ascending

    @classmethod
    def around(cls, tallies: Iterable[Tally]) -> Self:
        bits, axes, cells, pools = 16, 8, 32, 1
        for tally in tallies:
            bits, axes = max(bits, tally.grid.bits), max(axes, len(tally.grid.shape))
            pools = max(pools, tally.grid.cells)
            # Which cells have rows changes with the data, so only large grids go by their number.
            cells = max(cells, tally.grid.cells if tally.grid.cells <= 2**12 else len(tally.cells))
        capacity = _bucket(min(max(pools, cells), 2 * _bucket(cells)))
        few = (_FEW_POOLS,) if capacity > 16 * _FEW_POOLS else ()
        return cls(_bucket(bits), _bucket(axes), _bucket(cells), (*few, capacity))

    def fill(self, tally: Tally, dtype: type[np.floating]) -> Cells:
        grid, occupied = tally.grid, len(tally.cells)
        totals = np.zeros((self.cells, tally.totals.shape[1]), dtype)
        totals[:occupied] = tally.totals
        above = np.zeros((self.bits, self.cells), np.float32)
        above[: grid.bits, :occupied] = grid.above(tally.cells)
        on_axis = np.zeros((self.bits, self.axes), dtype)
        on_axis[: grid.bits, : len(grid.shape)] = grid.on_axis
        return Cells(totals, above, on_axis)


def _bucket(count: int) -> int:
    """Round up to 1 or 1.5 times a power of two."""
    power = 1 << (count - 1).bit_length()
    return 3 * power // 4 if 4 * count <= 3 * power else power
