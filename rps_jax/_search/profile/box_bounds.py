"""Bounds for a batch of nodes, from the best table that their profile has so far."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._kernels import bounds, tolls
from rps_jax._kernels.axes import intervals, walk
from rps_jax._kernels.sigmas import Extent
from rps_jax._runtime.devices import Code, Devices, pad
from rps_jax._search.nodes import Nodes
from rps_jax._search.profile import float32
from rps_jax._search.profile.box_table import BoxTable

_LEAST_BYTES = 2**13  # for a node, which keeps small batches from being mostly padding
_PAGE = 2**12
_CHUNKS = 16
_LIGHT = 64  # nodes
_LONG_ROW = 2**8  # entries
_MAKING = 16  # an entry of the table costs as much as reading so many


class Step(NamedTuple):
    place: int  # of an axis
    first: int  # of the bits or levels that a step of its walk decides
    size: int


def extent_for(grids: Sequence[Grid]) -> Extent:
    """Only the axes before the last are ever summed over."""
    widest = max((grid.bytes for grid in grids), default=1)
    return dataclasses.replace(Extent.around(grid[:-1] for grid in grids), bytes=widest)


class BoxBounds:
    def __init__(self, table: BoxTable, extent: Extent) -> None:
        self.table, self._grid, self._exact = table, table.grid, table.devices.exact
        self._extent, self._layout = extent, extent.layout(table.grid[:-1])
        self._last, self._made = len(table.grid.axes) - 1, 0
        self._bytes = [_bytes(axis, extent) for axis in table.grid.axes]

    def batch(self, nodes: int) -> int:
        """One size for all the axes, so that they share kernels."""
        table, places = self.table, range(self._last + 1)
        each: float = max(_LEAST_BYTES, *self._bytes)
        if table.devices.wide:  # then kernels take a batch whole, and not in chunks
            jointly = map(table.joint.bytes, filter(table.is_joint, places)) if table.joint else ()
            each = max(each, self._summing_bytes * (table.stored is None), *jointly)
        return table.devices.batch(nodes, each, chunks=_CHUNKS)

    def reads(self, step: Step, pools: float) -> float:
        """About how many entries of a table it takes to expand a node with so many pools."""
        if step.first and not self._has_spent(step):
            return 0
        table, place = self.table, step.place + bool(step.first)
        each = pieces = self._grid.axes[place].pieces
        if table.joint and table.is_joint(place):
            each = table.joint.reads(place) // 2
        elif table.stored is None and place == self._last:
            each *= _MAKING
        return pools * each + _MAKING * pieces

    def price(self, paths: np.ndarray, pools: np.ndarray, place: int, size: int) -> jax.Array:
        """`bounds.price` for nodes that have decided the axes before `place`."""
        grid, table = self._grid, self.table
        most, batch = int(pools.max()), self._padded(paths, size)
        if place < self._last and not table.is_joint(place):
            devices, relaxed = table.rough
            pieces, offset = self._decode(devices, batch), tolls.offset(grid, place + 1)
            return self._read(devices, pieces, (relaxed, offset), None, place, most)
        if place == self._last:
            self._made += int(pools.sum()) * grid.axes[-1].pieces
            if self._made > grid.boxes:
                table.store()
        if self._can_sum_first(place):
            return self._sum_first(self._decode(self._exact, batch), place, most)
        return self._exact.launch(
            bounds.price_from_sums,
            batch,
            table.source,
            self._layout,
            grid=grid,
            rule=table.scoring.rule,
            code="scattering",
            pace=self._exact.pace(self._summing_bytes, most),
        )

    def children(
        self, nodes: Nodes, parents: np.ndarray, priced: jax.Array, step: Step, limit: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The paths and bounds of all the children under `limit`."""
        axis, size = self._grid.axes[step.place], len(priced)
        devices = self._exact if priced.dtype == np.float64 else self.table.devices
        rows, choices = size // len(devices.devices), walk(axis).choices(axis)
        page = min(max(_PAGE, rows), rows * choices)
        batch = (
            self._padded(nodes.path, size)[0],
            pad((parents + 1).astype(np.min_scalar_type(size)), size),
        )
        spent = self._spent(nodes, step, size, devices) if walk(axis) is intervals else None
        is_exact = devices.dtype == np.float64
        highest = min(limit, np.finfo(float).max) if is_exact else float32.round_up(limit)
        shared = priced, np.array([self._grid.spans[step.place].start, *step[1:]], np.int32)
        static: dict[str, Any] = {
            "axis": axis,
            "pace": devices.pace(max(32 * choices + 512 * axis.levels, 2 * _LEAST_BYTES)),
            "code": self._code(step.place, walking=True),
        }
        pruned = devices.launch(
            bounds.prune, (*batch, spent), *shared, devices.dtype(highest), **static
        )
        run = functools.partial(
            devices.launch, bounds.survivors, (*batch, pruned), *shared, page=page, **static
        )
        path, bound = devices.pages(run, pruned[0].total, page) or (nodes.path[:0], np.zeros(0))
        devices.monitor.discard(len(nodes) * choices - len(path))
        return self.table.turn(path[:, : self._grid.bytes]), bound.astype(float)

    def _has_spent(self, step: Step) -> bool:
        table, place = self.table, step.place
        if not (table.is_joined and step.first and place + 1 in table.charges):
            return False
        # The rest of the axis would then have paid tolls that the closed intervals have not.
        lacks_tolls = table.tolls and place < self._last - 2 and not table.is_joint(place)
        return self._can_sum_first(place + 1) and not lacks_tolls

    def _spent(self, nodes: Nodes, step: Step, size: int, devices: Devices) -> Any:
        """[B] the least that the closed intervals cost, if they tile the later axes alike."""
        if not self._has_spent(step):
            return np.full(size, -np.inf, devices.dtype)
        exact, following = self._exact, self._grid.axes[step.place + 1]
        pieces = self._decode(exact, self._padded(nodes.path, size), unfinished=step.place)
        priced = self._sum_first(pieces, step.place + 1, int(nodes.pools.max()))
        spent = exact.launch(bounds.cheapest, (priced,), axis=following, code="hasty")
        if devices is exact:
            return spent
        return float32.round_down(exact.fetch(spent), self._grid.cells)

    def _can_sum_first(self, place: int) -> bool:
        """Whether there is a table whose rows can be summed before any axis is relaxed."""
        return self.table.stored is not None if place == self._last else self.table.is_joint(place)

    def _sum_first(self, pieces: bounds.Pieces, place: int, pools: int) -> jax.Array:
        table, charges = self.table, self.table.charges.get(place)
        if table.joint and table.is_joint(place):
            return table.joint.price(pieces, charges, place, pools)
        assert table.stored is not None
        return self._read(self._exact, pieces, (table.stored, 0), charges, place, pools)

    def _read(
        self,
        devices: Devices,
        pieces: bounds.Pieces,
        table: tuple[jax.Array, int],
        charges: jax.Array | None,
        place: int,
        pools: int,
    ) -> jax.Array:
        """Sum the table that ends with the axis at `place`, and starts at an offset in an array."""
        grid, (array, offset) = self._grid, table
        strides = np.zeros(self._extent.axes, np.int32)
        strides[:place] = [grid[earlier + 1 : place + 1].boxes for earlier in range(place)]
        each = max(self._bytes[place], 2 * _LEAST_BYTES, 8 * grid[:-1].cells)
        code = self._code(place)
        return devices.launch(
            bounds.price,
            (pieces,),
            array,
            bounds.View(np.int32(offset), strides),
            charges,
            axis=grid.axes[place],
            pace=devices.pace(each, pools),
            code="summing" if code == "plain" and grid.axes[place].pieces > _LONG_ROW else code,
        )

    def _decode(self, devices: Devices, batch: Any, unfinished: int = -1) -> bounds.Pieces:
        extent = self._extent
        each = max(64 * extent.axes * extent.levels * extent.ties, 2 * _LEAST_BYTES)
        pieces: bounds.Pieces = devices.launch(
            bounds.decode,
            batch,
            self._layout,
            np.arange(extent.axes) == unfinished,
            pace=devices.pace(each),
            code=self._code(self._last),
        )
        return pieces

    def _padded(self, paths: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        return pad(self._extent.widen(self.table.turn(paths)), size), np.arange(size) < len(paths)

    def _code(self, place: int, *, walking: bool = False) -> Code:
        """Hasty, if few nodes can reach this axis or another like it."""
        return "hasty" if _reach(self._grid, place, walking) <= _LIGHT else "plain"

    @property
    def _summing_bytes(self) -> float:
        """Of scratch, to price one node without a table."""
        grid, statistics = self._grid, self.table.source.totals.shape[-1]
        return self._bytes[-1] + 32 * statistics * (grid.cells + 2**13 + grid.axes[-1].pieces)


def _bytes(axis: Axis, extent: Extent) -> int:
    """Of scratch, to price one node from a table and to bound its children."""
    recursion = axis.pieces if axis.ordered else 3 ** (axis.levels - 1) // 4
    each = 48 * max(axis.pieces, recursion) + 32 * extent.axes * extent.levels * extent.ties
    return max(each, 32 * int(walk(axis).choices(axis)))


@functools.lru_cache(maxsize=256)
def _reach(grid: Grid, place: int, walking: bool) -> int:
    """How many nodes can come to the last axis like this one, or to its later steps."""
    axis = grid.axes[place]
    last = max(at for at, other in enumerate(grid.axes) if other == axis)
    return grid[: last + (walking and len(walk(axis).steps(axis)) > 1)].sigmas
