"""A profile's table of boxes and its relaxations, which stay on the devices."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from rps_jax._base import tuning
from rps_jax._geometry.grid import Grid
from rps_jax._kernels.arrays import Array
from rps_jax._kernels.axes import intervals, walk
from rps_jax._runtime.devices import Devices, Kernel
from rps_jax._search import float32
from rps_jax._search.boxes.joint_table import JointTable, bands
from rps_jax._search.boxes.kernels import boxes, lagrangian, sheets
from rps_jax._search.boxes.kernels.lagrangian import Multipliers
from rps_jax._search.task import Scoring, SufficientStats, check_losses


def table_bytes(stats: SufficientStats, devices: Devices, *, stored: bool) -> float:
    statistics = stats.totals.shape[1]
    return boxes.table_bytes(stats.grid, statistics, slab_entries(devices), stored=stored)


def slab_entries(devices: Devices) -> int:
    return max(1, devices.scratch // 32)


def _heavy_end_first(stats: SufficientStats) -> tuple[SufficientStats, np.ndarray | None]:
    """Turn long axes round if most rows lie at their high end: a walk then prunes far sooner.

    Also gives the order of the bits that turns a Σ round, or back again; None if nothing turned.
    """
    grid, cells, bits = stats.grid, stats.cells.copy(), np.arange(stats.grid.bits)
    for place, (axis, span) in enumerate(zip(grid.axes[:-1], grid.spans)):
        lean = (cells[:, place] - tuning.LOPSIDED * axis.bits) @ stats.totals[:, 0]
        if walk(axis) is intervals and lean > 0:
            cells[:, place], bits[span] = axis.bits - cells[:, place], bits[span][::-1]
    return dataclasses.replace(stats, cells=cells), bits if (np.diff(bits) < 0).any() else None


@dataclasses.dataclass(frozen=True)
class BoxTable:
    """The table itself is `L(L+1)/2` times the size of the rest, and need not be stored.

    Each improvement gives a new table.
    """

    stats: SufficientStats  # with its long axes turned
    scoring: Scoring
    devices: Devices
    source: boxes.Source
    turned: np.ndarray | None  # as `_heavy_end_first` gives it
    band: sheets.Band  # that is streamed, if the table is not stored
    charges: Mapping[int, jax.Array]  # `closed_multipliers`, for each axis that follows a long one
    stored: jax.Array | None = None
    relaxed: jax.Array | None = None
    root: float = -math.inf  # no Σ costs less
    joint: JointTable | None = None
    multipliers: Multipliers | None = None

    @classmethod
    def of(cls, stats: SufficientStats, scoring: Scoring, devices: Devices) -> "BoxTable":
        stats, turned = _heavy_end_first(stats)
        grid, source = stats.grid, boxes.Source(stats.dense, scoring.price)
        charges = {
            place: devices.share(np.zeros((before.levels, axis.pieces)))
            for place, (before, axis) in enumerate(itertools.pairwise(grid.axes), 1)
            if walk(before) is intervals
        }
        fits, (*wider, narrowest) = _fits(stats, devices), bands(grid, scoring)
        quick = (b for b in wider if fits or grid[:-1].boxes * b.pieces <= tuning.QUICK_STREAM)
        table = cls(
            stats, scoring, devices, devices.share(source), turned, next(quick, narrowest), charges
        )
        if devices.wide or not fits or grid.boxes * stats.totals.shape[1] > tuning.UNCOMPILED_SUMS:
            return (table.kept() if devices.wide else table)._relaxed()
        static: dict[str, Any] = {
            "grid": grid,
            "entries": slab_entries(devices),
            "code": "uncompiled",
        }
        stored = devices.launch(lagrangian.stored, (), source, rule=scoring.rule, **static)
        relaxed, root = devices.launch(lagrangian.relaxations, (), stored, None, **static)
        stored, relaxed = devices.share((stored, relaxed))
        return dataclasses.replace(
            table, stored=stored, relaxed=relaxed, root=float(check_losses(root))
        )

    @property
    def grid(self) -> Grid:
        return self.stats.grid

    @property
    def pass_work(self) -> int:
        """What relaxing the table costs, in entries read. Making one costs several reads."""
        return 8 * self.grid[:-1].boxes * self.band.pieces

    def turn(self, paths: np.ndarray) -> np.ndarray:
        """Σs as the table has its axes, or the other way."""
        if self.turned is None:
            return paths
        return np.packbits(self.grid.unpack(paths)[:, self.turned], axis=1)

    def is_joint(self, place: int) -> bool:
        """Whether the axis at `place` is bounded from the joint table."""
        is_earlier = place < len(self.grid.axes) - 1
        return self.joint is not None and is_earlier and self.grid[:place].cells > tuning.FEW_POOLS

    def kept(self) -> "BoxTable":
        """With the table itself stored, if it fits in memory."""
        if self.stored is not None or not _fits(self.stats, self.devices):
            return self
        return dataclasses.replace(self, stored=self._over_slabs(lagrangian.stored))

    def joined(self) -> "BoxTable":
        """Ready for joint bounds, as far as they fit in memory."""
        if self.joint or self.grid[:-2].cells <= tuning.FEW_POOLS:
            return self
        stats, devices = self.stats, self.devices
        room = 0.75 * devices.monitor.memory - table_bytes(
            stats, devices, stored=_fits(stats, devices)
        )
        joint = JointTable.within(room, stats, self.scoring, devices, self.root)
        return dataclasses.replace(self, joint=joint)._tiled()

    def tightened(self, unit: float, steps: int) -> "BoxTable":
        """After so many steps of dual ascent. `unit` is about a pool's price."""
        multipliers = self.multipliers or self.devices.share(Multipliers.none(self.grid))
        table, grid, rule = self, self.grid, self.scoring.rule
        for step in range(steps):
            table = (
                dataclasses.replace(table, multipliers=multipliers)._relaxed() if step else table
            )
            state = (self.source, table.relaxed, multipliers, np.float64(unit))
            multipliers = self.devices.launch(lagrangian.ascend, (), *state, grid=grid, rule=rule)
        return self.charged(multipliers)

    def charged(self, multipliers: Multipliers) -> "BoxTable":
        """With these multipliers. This table gives up its tiles, so that two are never held."""
        if self.joint and self.joint.tiles is not None:
            self.joint.tiles.delete()
        charges = dict(self.charges)
        for place in charges:
            # Tiles hold the last axis's multipliers, and bounds from them have no others.
            if place == len(self.grid.axes) - 1 or not self.is_joint(place - 1):
                on_cells, grid = multipliers.on_cells[place - 1], self.grid[: place + 1]
                charges[place] = self.devices.launch(
                    lagrangian.closed_multipliers, (), on_cells, grid=grid, code="unoptimised"
                )
        return (
            dataclasses.replace(self, multipliers=multipliers, charges=charges)._relaxed()._tiled()
        )

    @functools.cached_property
    def for_pruning(self) -> tuple[Devices, jax.Array | None]:
        """The relaxations in float32, if that was asked for and they can safely be put in it."""
        devices, rough = self.devices, self.devices.for_pruning
        if rough is not devices:
            terms = np.float64(self.grid.cells + 64)
            lowered, safe = devices.launch(float32.lowered, (), self.relaxed, terms)
            if devices.fetch(safe):
                elsewhere = rough.devices != devices.devices
                return rough, rough.share(devices.fetch(lowered)) if elsewhere else lowered
        return devices, self.relaxed

    def _relaxed(self) -> "BoxTable":
        widest: jax.Array | list[jax.Array] | None = self.stored
        if widest is None:
            parts = -(-self.grid[:-1].boxes * self.band.pieces // tuning.STREAMED)
            stream = functools.partial(self._over_slabs, sheets.stream, self._last_multipliers)
            # Waiting for each, so that the clock can stop the work.
            widest = [
                stream(part, parts=parts, band=self.band).block_until_ready()
                for part in np.arange(parts)
            ]
        static: dict[str, Any] = {"grid": self.grid, "entries": slab_entries(self.devices)}
        relaxed, root = self.devices.launch(
            lagrangian.relaxations, (), widest, self.multipliers, **static
        )
        return dataclasses.replace(
            self, relaxed=relaxed, root=float(check_losses(np.asarray(root)))
        )

    def _tiled(self) -> "BoxTable":
        if not (joint := self.joint):
            return self
        static: dict[str, Any] = {"band": joint.band, "lower": joint.lower}
        tiles = self._over_slabs(sheets.tiles, self._last_multipliers, **static)
        return dataclasses.replace(self, joint=dataclasses.replace(joint, tiles=tiles))

    @property
    def _last_multipliers(self) -> Array | None:
        return self.multipliers.on_cells[-1] if self.multipliers else None

    def _over_slabs(self, kernel: Kernel, *arguments: object, **static: Any) -> jax.Array:
        static |= {
            "grid": self.grid,
            "rule": self.scoring.rule,
            "entries": slab_entries(self.devices),
        }
        return self.devices.launch(kernel, (), self.source, *arguments, code="barriers", **static)


def _fits(stats: SufficientStats, devices: Devices) -> bool:
    return table_bytes(stats, devices, stored=True) <= devices.monitor.memory / 2
