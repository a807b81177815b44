"""A profile's table of boxes and its relaxations, which stay on the devices."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rps_jax._kernels import boxes, sheets, tolls
from rps_jax._kernels.axes import intervals, walk
from rps_jax._runtime.devices import Devices
from rps_jax._search.profile import float32
from rps_jax._search.profile.joint_table import JointTable, bands
from rps_jax._search.task import Scoring, Tally, check_losses

_CHEAP = 2**21  # entries: a larger table is stored only once the search has proved long
_AT_ONCE = 2**27  # entries that one launch streams
_QUICK = 10**8  # entries to stream
_LOPSIDED = 0.55
_FEW_BOXES = 2**15
_FEW_POOLS = 2  # have too little to disagree on to need a joint bound


def table_bytes(tally: Tally, devices: Devices, *, stored: bool) -> float:
    statistics = tally.totals.shape[1]
    return boxes.table_bytes(tally.grid, statistics, slab_entries(devices), stored=stored)


def slab_entries(devices: Devices) -> int:
    return max(1, devices.scratch // 32)


def _heavy_end_first(tally: Tally) -> tuple[Tally, np.ndarray | None]:
    """Turn long axes round if most rows lie at their high end: a walk then prunes far sooner.

    Also gives the order of the bits that turns a Σ round, or back again; None if nothing turned.
    """
    grid, cells, bits = tally.grid, tally.cells.copy(), np.arange(tally.grid.bits)
    for place, (axis, span) in enumerate(zip(grid.axes[:-1], grid.spans)):
        lean = (cells[:, place] - _LOPSIDED * axis.bits) @ tally.totals[:, 0]
        if walk(axis) is intervals and lean > 0:
            cells[:, place], bits[span] = axis.bits - cells[:, place], bits[span][::-1]
    return dataclasses.replace(tally, cells=cells), bits if (np.diff(bits) < 0).any() else None


class BoxTable:
    """The table itself is `L(L+1)/2` times the size of the rest, and need not be stored."""

    def __init__(self, tally: Tally, scoring: Scoring, devices: Devices) -> None:
        tally, self._turned = _heavy_end_first(tally)
        grid, exact = tally.grid, devices.exact
        self.grid, self.scoring, self.devices, self._tally = grid, scoring, devices, tally
        self.source = exact.share(boxes.Source(tally.dense, scoring.price))
        self.stored: jax.Array | None = None
        self.joint: JointTable | None = None
        self.is_joined = False
        self.tolls: tolls.Tolls | None = None
        # For each axis that follows a long one, as `tolls.closed_tolls` gives them.
        self.charges: dict[int, jax.Array] = {
            place: exact.share(np.zeros((before.levels, axis.pieces)))
            for place, (before, axis) in enumerate(itertools.pairwise(grid.axes), 1)
            if walk(before) is intervals
        }
        self._fits = table_bytes(tally, exact, stored=True) <= devices.monitor.memory / 2
        *wider, narrowest = bands(grid, scoring)
        quick = (b for b in wider if self._fits or grid[:-1].boxes * b.pieces <= _QUICK)
        self._band = next(quick, narrowest)
        if grid.boxes <= _CHEAP:
            self.store()
        self._relax()
        check_losses(np.array(self.root))

    @functools.cached_property
    def root(self) -> float:
        """No Σ costs less."""
        return float(self.devices.fetch(self._root))

    @property
    def pass_work(self) -> int:
        """What relaxing the table costs, in entries read. Making one costs several reads."""
        return 8 * self.grid[:-1].boxes * self._band.pieces

    def turn(self, paths: np.ndarray) -> np.ndarray:
        """Σs as the table has its axes, or the other way."""
        if self._turned is None:
            return paths
        return np.packbits(self.grid.unpack(paths)[:, self._turned], axis=1)

    def is_joint(self, place: int) -> bool:
        """Whether the axis at `place` is priced from the joint table."""
        is_earlier = place < len(self.grid.axes) - 1
        return self.joint is not None and is_earlier and self.grid[:place].cells > _FEW_POOLS

    def store(self) -> None:
        """Keep the table itself from now on, if it fits in memory."""
        if self._fits and self.stored is None:
            self.stored = self._over_slabs(tolls.stored)

    def join(self) -> None:
        """Prepare for joint bounds, as far as they fit in memory."""
        grid, exact = self.grid, self.devices.exact
        self.is_joined = True
        if len(grid.axes) - 1 in self.charges:
            self.store()
        if grid[:-2].cells > _FEW_POOLS:
            room = 0.75 * exact.monitor.memory - table_bytes(self._tally, exact, stored=self._fits)
            self.joint = JointTable.within(room, self._tally, self.scoring, exact, self.root)
            self._tile()

    def tighten(self, unit: float, steps: int) -> None:
        """Raise the bounds by tuning tolls on the bits. `unit` is about a pool's price."""
        exact, rule = self.devices.exact, self.scoring.rule
        self.tolls = self.tolls or exact.share(tolls.Tolls.none(self.grid))
        for step in range(steps):
            if step:
                self._relax()
            self._root.block_until_ready()  # or the clock would not see the steps that are queued
            state = (self.source, self._relaxed, self.tolls, np.float64(unit))
            self.tolls = exact.launch(tolls.uphill, (), *state, grid=self.grid, rule=rule)
        self.charge(self.tolls)

    def charge(self, charged: tolls.Tolls) -> None:
        self.tolls = charged
        self._relax()
        self._tile()
        for place in self.charges:
            # Tiles hold the last axis's tolls, and bounds from them have no others.
            if place == len(self.grid.axes) - 1 or not self.is_joint(place - 1):
                on_cells, grid = charged.on_cells[place - 1], self.grid[: place + 1]
                self.charges[place] = self.devices.exact.launch(
                    tolls.closed_tolls, (), on_cells, grid=grid, code="hasty"
                )

    @functools.cached_property
    def rough(self) -> tuple[Devices, jax.Array]:
        """The relaxations in the precision for pruning, if they can safely be put in it."""
        devices, exact = self.devices, self.devices.exact
        if devices is not exact:
            terms = np.float64(self.grid.cells + 64)
            lowered, safe = exact.launch(float32.lowered, (), self._relaxed, terms)
            if exact.fetch(safe):
                elsewhere = devices.devices != exact.devices
                return devices, devices.share(exact.fetch(lowered)) if elsewhere else lowered
        return exact, self._relaxed

    def _relax(self) -> None:
        exact, grid = self.devices.exact, self.grid
        widest: Any = self.stored
        if self.stored is None:
            parts = -(-grid[:-1].boxes * self._band.pieces // _AT_ONCE)
            stream = functools.partial(self._over_slabs, sheets.stream, self._last_tolls)
            # Waiting for each, so that the clock can stop the work.
            widest = [
                stream(part, parts=parts, band=self._band).block_until_ready()
                for part in np.arange(parts)
            ]
        self._relaxed, self._root = exact.launch(
            tolls.relaxations,
            (),
            widest,
            self.tolls,
            grid=grid,
            entries=slab_entries(exact),
            code="hasty" if grid.boxes < _FEW_BOXES else "plain",
        )
        for outdated in ("root", "rough"):
            vars(self).pop(outdated, None)

    def _tile(self) -> None:
        if joint := self.joint:
            joint.tiles = None  # so that two are never held at once
            static = {"band": joint.band, "lower": joint.lower}
            joint.tiles = self._over_slabs(sheets.tiles, self._last_tolls, **static)

    @property
    def _last_tolls(self) -> jax.Array | None:
        return self.tolls.on_cells[-1] if self.tolls else None

    def _over_slabs(self, kernel: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        exact = self.devices.exact
        static |= {"grid": self.grid, "rule": self.scoring.rule, "entries": slab_entries(exact)}
        return exact.launch(kernel, (), self.source, *arguments, code="fenced", **static)
