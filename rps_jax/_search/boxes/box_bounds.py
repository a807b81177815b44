"""Bounds for a batch of nodes, from the best table that their profile has so far."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import bucket
from rps_jax._geometry.axis import Axis
from rps_jax._kernels.axes import intervals, walk
from rps_jax._kernels.sigmas import Extent
from rps_jax._runtime.devices import Code, Devices, pad
from rps_jax._search import float32
from rps_jax._search.boxes.box_table import BoxTable
from rps_jax._search.boxes.kernels import bounds, lagrangian
from rps_jax._search.nodes import Nodes


class Step(NamedTuple):
    place: int  # of an axis
    first: int  # of the bits or levels that a step of its walk decides
    size: int


class BoxBounds:
    """Shared kernels take a padded design and are not optimised. Others are shaped to this one."""

    def __init__(self, table: BoxTable, *, shared: bool, joined: bool) -> None:
        self.table, self._shared, self._joined = table, shared, joined
        self._grid, self._devices = grid, _ = table.grid, table.devices
        # Unoptimised code gains nothing from long chunks, and pays for their padding.
        self._node_bytes = tuning.NODE_BYTES * (32 if shared else 2)
        self._last = len(grid.axes) - 1
        self.axes = [
            lagrangian.padded_axis(grid, place) if shared else axis
            for place, axis in enumerate(grid.axes)
        ]
        # Only the axes before the last are ever summed over.
        extent = dataclasses.replace(Extent.around([grid[:-1]]), bytes=grid.bytes)
        if shared:
            levels = max(extent.levels, *(axis.levels for axis in self.axes))
            axes, size = max(4, bucket(extent.axes)), max(24, bucket(grid.bytes))
            extent = Extent(axes, levels, extent.ties, axes * levels, size)
        self._extent, self._layout = extent, extent.layout(grid[:-1])
        self._bytes = [_bytes(axis, extent) for axis in self.axes]

    @functools.cached_property
    def steps(self) -> list[Step]:
        """Joint bounds tighten with each interval that a step closes, so they want short steps."""
        return [
            Step(place, first, min(size, own.bits - first))
            for place, (axis, own) in enumerate(zip(self.axes, self._grid.axes))
            for first, size in walk(axis).steps(axis, short=self._joined and place < self._last)
            if first < own.bits
        ]

    @functools.cached_property
    def batch(self) -> int:
        """One size for all the axes, so that they share kernels."""
        table, places = self.table, range(self._last + 1)
        each: float = max(tuning.NODE_BYTES, *self._bytes)
        if self._devices.wide:  # then kernels take a batch whole, and not in chunks
            jointly = map(table.joint.bytes, filter(table.is_joint, places)) if table.joint else ()
            each = max(each, self._summing_bytes * (table.stored is None), *jointly)
        chunks = tuning.BOX_CHUNKS // (4 if self._shared else 1)
        return self._devices.batch(tuning.WIDE_NODES, each, chunks=chunks)

    def reads(self, step: Step, pools: float) -> float:
        """About how many entries of a table it takes to expand a node with so many pools."""
        if step.first and not self._has_spent(step):
            return 0
        table, place = self.table, step.place + bool(step.first)
        each = pieces = self.axes[place].pieces
        if table.joint and table.is_joint(place):
            each = table.joint.reads(place) // 2
        elif table.stored is None and place == self._last:
            each = tuning.MAKING * self._grid.axes[place].pieces
        return pools * each + tuning.MAKING * pieces

    def piece_costs(self, paths: np.ndarray, place: int) -> jax.Array:
        """`bounds.piece_costs` for nodes that have decided the axes before `place`."""
        grid, table, batch = self._grid, self.table, self._padded(paths)
        if place < self._last and not table.is_joint(place):
            devices, relaxed = table.for_pruning
            pieces, offset = self._decode(devices, batch), lagrangian.offset(grid, place + 1)
            return self._read(devices, pieces, (relaxed, offset), None, place)
        if self._can_sum_first(place):
            return self._sum_first(self._decode(self._devices, batch), place)
        return self._devices.launch(
            bounds.costs_from_sums,
            batch,
            table.source,
            self._layout,
            grid=grid,
            padded=self.axes[-1],
            rule=table.scoring.rule,
            code=self._code("scattering"),
            chunking=self._devices.chunking(self._summing_bytes, grid[:-1].cells),
        )

    def children(
        self, nodes: Nodes, parents: np.ndarray, costs: jax.Array, step: Step, limit: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The paths and bounds of all the children under `limit`."""
        axis = self.axes[step.place]
        span = self._grid.spans[step.place]
        is_exact = costs.dtype == np.float64
        devices = self._devices if is_exact else self._devices.for_pruning
        choices = walk(axis).choices(axis)
        cuts = self._grid.unpack(self.table.turn(nodes.path))
        rows = np.pad(cuts[:, span], [(0, 0), (0, axis.bits - cuts[:, span].shape[1])])
        at = np.array([step.first, step.size, self._grid.shape[step.place]], np.int32)
        batch = (
            pad(each, self.batch)
            for each in (np.packbits(rows, axis=1), parents.astype(np.int32) + 1)
        )
        found = devices.launch(
            bounds.children,
            (*batch, self._spent(nodes, step, devices) if walk(axis) is intervals else None),
            costs,
            at,
            axis=axis,
            chunking=devices.chunking(max(32 * choices + 512 * axis.levels, self._node_bytes)),
            code=self._code("plain"),
        )
        node, choice, bound = devices.under(
            found, len(nodes), limit if is_exact else float32.round_up(limit)
        )
        devices.monitor.discard(
            len(nodes) * min(choices, 2**step.size if axis.ordered else choices) - len(node)
        )
        cuts = cuts[node]
        cuts[:, span] = walk(axis).extend(rows[node], at, choice, axis)[:, : span.stop - span.start]
        return self.table.turn(np.packbits(cuts, axis=1)), bound

    def _has_spent(self, step: Step) -> bool:
        table, place = self.table, step.place
        if not (self._joined and step.first and place + 1 in table.charges):
            return False
        # The rest of the axis would then have paid multipliers that the closed intervals have not.
        unpaid = table.multipliers and place < self._last - 2 and not table.is_joint(place)
        return self._can_sum_first(place + 1) and not unpaid

    def _spent(self, nodes: Nodes, step: Step, devices: Devices) -> jax.Array | np.ndarray:
        """[B] the least that the closed intervals cost, if they tile the later axes alike."""
        if not self._has_spent(step):
            return np.full(self.batch, -np.inf, devices.dtype)
        exact, following = self._devices, self.axes[step.place + 1]
        pieces = self._decode(exact, self._padded(nodes.path), unfinished=step.place)
        costs = self._sum_first(pieces, step.place + 1)
        spent: jax.Array = exact.launch(
            bounds.cheapest, (costs,), axis=following, code="unoptimised"
        )
        return (
            spent if devices is exact else float32.round_down(exact.fetch(spent), self._grid.cells)
        )

    def _can_sum_first(self, place: int) -> bool:
        """Whether there is a table whose rows can be summed before any axis is relaxed."""
        return self.table.stored is not None if place == self._last else self.table.is_joint(place)

    def _sum_first(self, pieces: bounds.Pieces, place: int) -> jax.Array:
        table, charges = self.table, self.table.charges.get(place) if self._joined else None
        if table.joint and table.is_joint(place):
            return table.joint.piece_costs(pieces, charges, place)
        return self._read(self._devices, pieces, (table.stored, 0), charges, place)

    def _read(
        self,
        devices: Devices,
        pieces: bounds.Pieces,
        table: tuple[jax.Array | None, int],
        charges: jax.Array | None,
        place: int,
    ) -> jax.Array:
        """Sum the table that ends with the axis at `place`, and starts at an offset in an array."""
        grid, axis, (array, offset) = self._grid, self.axes[place], table
        strides = np.zeros(self._extent.axes, np.int32)
        strides[:place] = [grid[earlier + 1 : place + 1].boxes for earlier in range(place)]
        each = max(self._bytes[place], self._node_bytes, 8 * grid[:-1].cells * (not self._shared))
        return devices.launch(
            bounds.piece_costs,
            (pieces,),
            array,
            bounds.View(np.int32(offset), strides, np.int32(grid.shape[place])),
            charges,
            axis=axis,
            chunking=devices.chunking(each, grid[:-1].cells),
            code=self._code("summing" if axis.pieces > tuning.LONG_ROW else "plain"),
        )

    def _decode(
        self, devices: Devices, batch: tuple[np.ndarray, np.ndarray], unfinished: int = -1
    ) -> bounds.Pieces:
        extent = self._extent
        each = max(64 * extent.axes * extent.levels * extent.ties, self._node_bytes)
        pieces: bounds.Pieces = devices.launch(
            bounds.decode,
            batch,
            self._layout,
            np.arange(extent.axes) == unfinished,
            chunking=devices.chunking(each),
            code=self._code("plain"),
        )
        return pieces

    def _padded(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        widened = self._extent.widen(self.table.turn(paths))
        return pad(widened, self.batch), np.arange(self.batch) < len(paths)

    def _code(self, optimised: Code) -> Code:
        return "unoptimised" if self._shared else optimised

    @property
    def _summing_bytes(self) -> float:
        """Of scratch, to bound one node without a table."""
        grid, statistics = self._grid, self.table.stats.totals.shape[1]
        return self._bytes[-1] + 32 * statistics * (grid.cells + 2**13 + grid.axes[-1].pieces)


def _bytes(axis: Axis, extent: Extent) -> int:
    """Of scratch, to read one node's costs from a table and to bound its children."""
    recursion = axis.pieces if axis.ordered else 3 ** (axis.levels - 1) // 4
    each = 48 * max(axis.pieces, recursion) + 32 * extent.axes * extent.levels * extent.ties
    return max(each, 32 * int(walk(axis).choices(axis)))
