"""A profile's table of boxes and its relaxations, which stay on the devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._kernels import bounds, boxes, tolls
from rps_jax._kernels.axes import walk
from rps_jax._kernels.loops import Pace
from rps_jax._kernels.sigmas import Extent
from rps_jax._runtime.devices import Code, Devices, pad
from rps_jax._search.profile import float32
from rps_jax._search.profile.row_cache import RowCache
from rps_jax._search.task import Scoring, Tally, check_losses

_CHEAP = 2**25  # entries: a larger table is stored only once the search has proved long
_DEAR = 2**10  # entries: so long a row is worth keeping
_AT_ONCE = 2**27  # entries that one launch streams
_LEAST_BYTES = 2**13  # for a node, which keeps small batches from being mostly padding
_PAGE = 2**12
_FEW_BOXES = 2**15
_CHUNKS = 16
_LIGHT = 64


def table_bytes(tally: Tally, devices: Devices, *, stored: bool) -> float:
    return boxes.table_bytes(
        tally.grid, tally.totals.shape[1], slab_entries(devices), stored=stored
    )


def slab_entries(devices: Devices) -> int:
    return max(1, devices.scratch // 32)


class BoxTable:
    """The table itself is `L(L+1)/2` times the size of the rest, and need not be stored."""

    def __init__(self, tally: Tally, scoring: Scoring, devices: Devices, extent: Extent) -> None:
        self.grid, self.extent = tally.grid, extent
        self.tolls: tolls.Tolls | None = None
        self._devices, self._exact, self._rule = devices, devices.exact, scoring.rule
        self._source = self._exact.share(boxes.Source(tally.dense, scoring.price))
        self._layout = extent.layout(tally.grid)
        self._cache: RowCache | None = None
        self._fits = table_bytes(tally, self._exact, stored=True) <= devices.monitor.memory / 2
        self._table: jax.Array | None = None
        if not self._fits and tally.grid.axes[-1].pieces >= _DEAR:
            room = devices.monitor.memory / 2 - table_bytes(tally, self._exact, stored=False) / 4
            self._cache = RowCache(tally.grid, self._source, self._rule, self._exact, room)
        if tally.grid.boxes <= _CHEAP:
            self._store()
        self._relax()
        check_losses(np.array(self.root))

    @property
    def root(self) -> float:
        """No Σ costs less."""
        return float(self._exact.fetch(self._root))

    @property
    def pass_work(self) -> int:
        """What relaxing the table costs, in entries read. Making one costs several reads."""
        return self.grid.boxes * (1 if self._fits else 8)

    def tighten(self, unit: float, steps: int) -> None:
        """Raise the bounds by tuning tolls on the bits. `unit` is about a pool's price."""
        for _ in range(steps):
            self._root.block_until_ready()  # or the clock would not see the steps that are queued
            charged = self.tolls or self._exact.share(tolls.Tolls.none(self.grid))
            state = (self._source, self._relaxed, charged, np.float64(unit))
            self.charge(
                self._exact.launch(tolls.uphill, (), *state, grid=self.grid, rule=self._rule)
            )

    def charge(self, charged: tolls.Tolls) -> None:
        self.tolls = charged
        self._store()
        self._relax()

    def devices(self, place: int) -> Devices:
        """Where the axis at `place` is searched. The last gives scores, which need float64."""
        return self._exact if place == len(self.grid.axes) - 1 else self._rough()[0]

    def batch(self, place: int, nodes: int) -> int:
        axis = self.grid.axes[place]
        each = max(self._bytes(place), 32 * walk(axis).choices(axis), _LEAST_BYTES)
        return self.devices(place).batch(nodes, each, chunks=_CHUNKS)

    def price(self, paths: np.ndarray, place: int, size: int, pools: int) -> jax.Array:
        """`bounds.price` for nodes that have decided the axes before `place`."""
        grid, real = self.grid, np.arange(size) < len(paths)
        batch = pad(self.extent.widen(paths), size), real
        if place == len(grid.axes) - 1:
            if self._cache and (found := self._cache.gather(paths, size)):
                static: dict[str, Any] = {
                    "axis": grid.axes[-1],
                    "pace": self._exact.pace(self._bytes(-1), pools),
                }
                return self._exact.launch(bounds.price, found[:1], *found[1:], **static)
            return self._price_given_the_rest(batch, place, pools)
        view = self._view(grid[: place + 1], place, tolls.offset(grid, place + 1))
        return self._read(*self._rough(), view, batch, place, pools)

    def children(
        self,
        paths: np.ndarray,
        parents: np.ndarray,
        priced: jax.Array,
        place: int,
        step: int,
        limit: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The paths and bounds of all the children under `limit`."""
        axis, devices, size = self.grid.axes[place], self.devices(place), len(priced)
        rows, choices = size // len(devices.devices), walk(axis).choices(axis)
        page = min(max(_PAGE, rows), rows * choices)
        batch = (
            pad(self.extent.widen(paths), size),
            pad((parents + 1).astype(np.min_scalar_type(size)), size),
        )
        highest = (
            min(limit, np.finfo(float).max)
            if devices.dtype == np.float64
            else float32.round_up(limit)
        )
        at = np.array([self.grid.spans[place].start, step], np.int32)
        static: dict[str, Any] = {
            "axis": axis,
            "pace": self._walking_pace(devices, axis),
            "code": self._code(place, walking=True),
        }
        pruned = devices.launch(bounds.prune, batch, priced, at, devices.dtype(highest), **static)
        run = functools.partial(
            devices.launch, bounds.survivors, (*batch, pruned), priced, at, page=page, **static
        )
        path, bound = devices.pages(run, pruned[0].total, page) or (paths[:0], np.zeros(0))
        devices.monitor.discard(len(paths) * choices - len(path))
        return path[:, : self.grid.bytes], bound.astype(float)

    def descend(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each axis in turn its best row, given the others. Returns paths and their scores."""
        grid, devices, results = self.grid, self._exact, []
        self._store()
        size = min(self.batch(place, len(paths)) for place in range(len(grid.axes)))
        for first in range(0, len(paths), size):
            some = self.extent.widen(paths[first : first + size])
            moved, real = pad(some, size), np.arange(size) < len(some)
            for place, (axis, span) in enumerate(zip(grid.axes, grid.spans)):
                priced = self._price_given_the_rest(
                    (moved, real), place, grid.cells // axis.levels, strided=True
                )
                static: dict[str, Any] = {
                    "axis": axis,
                    "pace": _few(self._walking_pace(devices, axis)),
                    "code": "hasty",
                }
                moved, scores = devices.launch(
                    bounds.best_rows, (moved, real, priced), np.int32(span.start), **static
                )
            results.append([column[real] for column in devices.fetch((moved, scores))])
        moved, scores = map(np.concatenate, zip(*results))
        return moved[:, : grid.bytes], scores

    def _store(self) -> None:
        if self._fits and self._table is None:
            self._table = self._over_slabs(tolls.stored)

    def _over_slabs(self, kernel: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        static |= {"grid": self.grid, "rule": self._rule, "entries": slab_entries(self._exact)}
        return self._exact.launch(kernel, (), self._source, *arguments, **static)

    @staticmethod
    def _walking_pace(devices: Devices, axis: Axis) -> Pace:
        return devices.pace(
            max(32 * walk(axis).choices(axis) + 512 * axis.levels, 2 * _LEAST_BYTES)
        )

    def _price_given_the_rest(
        self, batch: Any, place: int, pools: int, *, strided: bool = False
    ) -> jax.Array:
        grid, devices = self.grid, self._exact
        if self._table is None:
            static: dict[str, Any] = {
                "grid": grid,
                "place": place,
                "rule": self._rule,
                "pace": devices.pace(self._bytes(-1), pools),
            }
            return devices.launch(
                bounds.price_from_sums, batch, self._source, self._layout, **static
            )
        view = self._view(grid, place, 0)
        view = view._replace(step=np.int32(grid[place + 1 :].boxes)) if strided else view
        return self._read(devices, self._table, view, batch, place, pools)

    def _read(
        self,
        devices: Devices,
        table: jax.Array,
        view: bounds.View,
        batch: Any,
        place: int,
        pools: int,
    ) -> jax.Array:
        extent, code = self.extent, self._code(place)
        pace = devices.pace(max(64 * extent.axes * extent.levels * extent.ties, 2 * _LEAST_BYTES))
        pieces = devices.launch(bounds.decode, batch, self._layout, pace=pace, code=code)
        static: dict[str, Any] = {
            "axis": self.grid.axes[place],
            "pace": devices.pace(
                max(self._bytes(place), 2 * _LEAST_BYTES, 8 * self.grid[:place].cells), pools
            ),
        }
        if view.step is not None:
            static["pace"] = _few(static["pace"])
        return devices.launch(bounds.price, (pieces,), table, view, code=code, **static)

    def _code(self, place: int, *, walking: bool = False) -> Code:
        """Hasty, if few nodes can reach this axis or another like it."""
        axis = self.grid.axes[place]
        last = max(at for at, other in enumerate(self.grid.axes) if other == axis)
        nodes = self.grid[: last + (walking and walk(axis).steps(axis) > 1)].sigmas
        return "hasty" if nodes <= _LIGHT else "plain"

    def _view(self, grid: Grid, place: int, offset: int) -> bounds.View:
        strides = np.zeros(self.extent.axes, np.int32)
        strides[: len(grid.axes)] = [grid[a + 1 :].boxes for a in range(len(grid.axes))]
        strides[place] = 0
        return bounds.View(np.int32(offset), strides)

    def _bytes(self, place: int) -> float:
        """Of scratch, to price one node."""
        axis, extent = self.grid.axes[place], self.extent
        recursion = axis.pieces if axis.ordered else 3 ** (axis.levels - 1) // 4
        each = 48 * max(axis.pieces, recursion) + 32 * extent.axes * extent.levels * extent.ties
        if self._table is None and axis is self.grid.axes[-1]:
            statistics = self._source.totals.shape[-1]
            each += (
                32 * statistics * (self.grid.cells + 2**12 + (self._cache is None) * axis.pieces)
            )
        return each

    def _relax(self) -> None:
        devices = self._exact
        widest: Any = self._table
        if self._table is None:
            parts, widest = -(-self.grid.boxes // _AT_ONCE), []
            on_cells = self.tolls and self.tolls.on_cells[-1]
            for part in np.arange(parts):  # waiting for each, so that the clock can stop the work
                widest.append(
                    self._over_slabs(boxes.stream, on_cells, part, parts=parts).block_until_ready()
                )
        static: dict[str, Any] = {"grid": self.grid, "entries": slab_entries(devices)}
        static["code"] = "hasty" if self.grid.boxes < _FEW_BOXES else "plain"
        self._relaxed, self._root = devices.launch(
            tolls.relaxations, (), widest, self.tolls, **static
        )
        self._lowered: tuple[Devices, jax.Array] | None = None

    def _rough(self) -> tuple[Devices, jax.Array]:
        """The relaxations in the precision for pruning, if they can safely be put in it."""
        if self._lowered is None:
            self._lowered = self._exact, self._relaxed
            if self._devices is not self._exact:
                terms = np.float64(self.grid.cells + 64)
                lowered, safe = self._exact.launch(float32.lowered, (), self._relaxed, terms)
                if self._exact.fetch(safe):
                    elsewhere = self._devices.devices != self._exact.devices
                    lowered = (
                        self._devices.share(self._exact.fetch(lowered)) if elsewhere else lowered
                    )
                    self._lowered = self._devices, lowered
        return self._lowered


def _few(pace: Pace) -> Pace:
    """For the few dozen nodes of a descent, whose numbers of pools differ widely."""
    return pace._replace(chunk=pace.chunk and min(pace.chunk, 8))
