"""Padding profiles to a few shapes, because the segment kernels compile anew for each."""

import dataclasses
from collections.abc import Iterable
from typing import Self

import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import bucket
from rps_jax._kernels.sigmas import Extent
from rps_jax._search.enumeration.kernels.segments import Cells
from rps_jax._search.task import SufficientStats


@dataclasses.dataclass(frozen=True)
class Padding:
    extent: Extent
    cells: int
    capacities: tuple[int, ...]  # the numbers of segments on offer, ascending

    @classmethod
    def around(cls, profile_stats: Iterable[SufficientStats]) -> Self:
        grids, cells = [], 32
        for stats in profile_stats:
            grids.append(stats.grid)
            # Which cells have rows changes with the data, so only large grids go by their number.
            cells = max(cells, stats.grid.cells if stats.grid.cells <= 2**12 else len(stats.cells))
        pools = max([cells, *(grid.cells for grid in grids)])
        capacity = bucket(min(pools, 2 * bucket(cells)))
        few = (
            size for size in tuning.CAPACITIES if capacity > max(8 * size, tuning.CAPACITIES[-1])
        )
        sizes = dataclasses.astuple(Extent.around(grids, least=(4, 4, 1, 8, 2)))
        return cls(Extent(*map(bucket, sizes)), bucket(cells), (*few, capacity))

    def fill(self, stats: SufficientStats, dtype: type[np.floating] = np.float64) -> Cells:
        totals = np.zeros((self.cells, stats.totals.shape[1]), dtype)
        totals[: len(stats.cells)] = stats.totals
        used = stats.grid.indicators(stats.cells)
        indicators = np.zeros((self.extent.slots, self.cells), np.float32)
        indicators[: len(used), : len(stats.cells)] = used
        return Cells(totals, indicators)

    def bytes(self, statistics: int, capacity: int) -> float:
        """Of scratch, to sum the pools of one Σ."""
        extent = self.extent
        decoding = 64 * extent.axes * extent.levels * extent.ties
        return decoding + self.cells * (12 + 8 * statistics) + 32 * statistics * capacity
