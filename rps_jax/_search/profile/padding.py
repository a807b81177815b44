"""Padding profiles to a few shapes, because the segment kernels compile anew for each."""

import dataclasses
from collections.abc import Iterable
from typing import Self

import numpy as np

from rps_jax._kernels.segments import Cells
from rps_jax._kernels.sigmas import Extent
from rps_jax._search.task import Tally

_FEW_POOLS = (256, 4096)  # in a wide design most nodes are coarse, and need not pay for more


@dataclasses.dataclass(frozen=True)
class Padding:
    extent: Extent
    cells: int
    capacities: tuple[int, ...]  # the numbers of segments on offer, ascending

    @classmethod
    def around(cls, tallies: Iterable[Tally]) -> Self:
        grids, cells = [], 32
        for tally in tallies:
            grids.append(tally.grid)
            # Which cells have rows changes with the data, so only large grids go by their number.
            cells = max(cells, tally.grid.cells if tally.grid.cells <= 2**12 else len(tally.cells))
        pools = max([cells, *(grid.cells for grid in grids)])
        capacity = bucket(min(pools, 2 * bucket(cells)))
        few = (size for size in _FEW_POOLS if capacity > max(8 * size, _FEW_POOLS[-1]))
        sizes = dataclasses.astuple(Extent.around(grids, least=(4, 4, 1, 8, 2)))
        return cls(Extent(*map(bucket, sizes)), bucket(cells), (*few, capacity))

    def fill(self, tally: Tally, dtype: type[np.floating] = np.float64) -> Cells:
        totals = np.zeros((self.cells, tally.totals.shape[1]), dtype)
        totals[: len(tally.cells)] = tally.totals
        used = tally.grid.indicators(tally.cells)
        indicators = np.zeros((self.extent.slots, self.cells), np.float32)
        indicators[: len(used), : len(tally.cells)] = used
        return Cells(totals, indicators)

    def bytes(self, statistics: int, capacity: int) -> float:
        """Of scratch, to sum the pools of one Σ."""
        extent = self.extent
        decoding = 64 * extent.axes * extent.levels * extent.ties
        return decoding + self.cells * (12 + 8 * statistics) + 32 * statistics * capacity


def bucket(count: int) -> int:
    """Round up to 1 or 1.5 times a power of two."""
    power = 1 << (count - 1).bit_length()
    return 3 * power // 4 if 4 * count <= 3 * power else power
