"""A profile's table as tiles, for joint bounds."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from rps_jax._base import tuning
from rps_jax._geometry.grid import Grid
from rps_jax._runtime.devices import Devices
from rps_jax._search import float32
from rps_jax._search.boxes.kernels import bounds, joint, sheets
from rps_jax._search.boxes.kernels.sheets import LANES, Band
from rps_jax._search.task import Scoring, SufficientStats


def bands(grid: Grid, scoring: Scoring) -> list[Band]:
    """The whole of the last axis, and then ever narrower bands, if they bound it."""
    axis = grid.axes[-1]
    may_split = axis.ordered and scoring.rule.monotone and not scoring.price.per_pair
    widths = (width for width in tuning.BANDS if may_split and 2 * width <= axis.levels)
    return [Band(axis), *(Band(axis, width) for width in widths)]


@dataclasses.dataclass(frozen=True)
class JointTable:
    grid: Grid
    band: Band
    lower: Callable[[jax.Array], jax.Array] | None  # puts entries in float32, which is faster
    devices: Devices
    tiles: jax.Array | None = None

    @classmethod
    def within(
        cls, room: float, stats: SufficientStats, scoring: Scoring, devices: Devices, root: float
    ) -> Self | None:
        """A plan for tiles of at most `room` bytes. `root` is about the size of a bound."""
        grid = stats.grid
        additions = grid[:-2].cells + grid.shape[-1] + 8  # that any term of a bound goes through
        lower = float32.lowering(stats, scoring, additions, abs(root))
        entries = min(room / (4 if lower else 8), tuning.JOINT_ENTRIES)
        columns = LANES * sheets.tile_count(grid)
        fitting = (band for band in bands(grid, scoring) if columns * band.pieces <= entries)
        return next((cls(grid, band, lower, devices) for band in fitting), None)

    def reads(self, place: int) -> int:
        """The entries under one pool of the axes before `place`."""
        return sheets.tile_count(self.grid[place:]) * LANES * self.band.pieces

    def bytes(self, place: int) -> int:
        """Of scratch, for one node of a group."""
        grid = self.grid
        return (
            32 * LANES * (sheets.tile_count(grid[place:]) + self.band.pieces)
            + 32 * len(grid.axes) * grid[:place].cells
        )

    def piece_costs(
        self, pieces: bounds.Pieces, charges: jax.Array | None, place: int
    ) -> jax.Array:
        grid, devices, pools = self.grid, self.devices, self.grid[:place].cells
        strides = np.zeros(pieces.counts.shape[1], np.int32)
        strides[:place] = [self.reads(earlier + 1) for earlier in range(place)]
        chunk = np.clip(
            grid[:place].sigmas / 64, *tuning.JOINT_CHUNK
        )  # small, if few nodes can come
        inner = devices.chunking(max(4 * LANES * self.band.pieces, devices.scratch / chunk), pools)
        outer = devices.chunking(max(self.bytes(place) / 16, devices.scratch / tuning.JOINT_GROUP))
        return devices.launch(
            joint.piece_costs,
            (pieces,),
            self.tiles,
            bounds.View(np.int32(0), strides, np.int32(grid.shape[place])),
            charges,
            grid=grid[place:],
            band=self.band,
            pools=inner.pools or grid[:place].cells,
            entries=max(1, devices.scratch // 12),
            chunkings=(outer, inner),
            code="summing",
        )
