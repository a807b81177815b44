"""Building a profile's table of boxes, and reading bounds from it."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Self

import numpy as np

from rps_jax._base.arrays import starts
from rps_jax._geometry.grid import Grid
from rps_jax._kernels import boxes, intervals
from rps_jax._runtime.devices import Devices, allocate
from rps_jax._search.profile import float32
from rps_jax._search.profile.slabs import SLAB_ENTRIES, Slabs
from rps_jax._search.profile.tolls import Tolls
from rps_jax._search.task import Scoring, Tally


@dataclasses.dataclass(frozen=True)
class Padding:
    """The shape to which profiles are padded, so that they share one compiled kernel."""

    axes: int
    levels: int
    entries: int

    @classmethod
    def around(cls, grids: Iterable[Grid]) -> Self:
        sizes = [(len(grid.shape), grid.shape[-1], boxes.offset(grid.shape, 0)) for grid in grids]
        return cls(*np.max([(1, 2, 1), *sizes], axis=0).tolist())

    @property
    def batch(self) -> int:
        """Many axes mean that every node has many pools, and then a narrow batch wastes less."""
        return int(np.clip(2**15 // intervals.count(self.levels), 8, 512 if self.axes < 8 else 64))

    @property
    def window(self) -> int:
        """The bits to decide in one step: an even share of the longest axis."""
        bits = self.levels - 1
        most = max(6, bits.bit_length())  # a step costs L², so a long axis affords more children
        return -(-bits // -(-bits // most))


class BoxTable:
    def __init__(self, tally: Tally, scoring: Scoring, devices: Devices, padding: Padding) -> None:
        self.grid, self.window = tally.grid, padding.window
        self._devices, self._padding = devices, padding
        shape = self.grid.shape
        entries = boxes.offset(shape, 0)
        self._tables = allocate(
            intervals.count(padding.levels)
            + min(padding.entries, 16 ** math.ceil(math.log(entries + 1, 16)))
        )
        Slabs(tally, scoring, devices).tabulate(self._over(len(shape)))
        self._tolls = Tolls(shape)
        self._relax(tolled=False)
        self._publish()

    def tighten(self, unit: float, steps: int) -> None:
        """Raise the bounds by tuning tolls on the cuts. `unit` is about a pool's price."""
        tables = [self._over(axes + 1) for axes in range(len(self.grid.shape))]
        del self._exact, self._rough  # on a CPU these are views of what is about to change
        try:
            for _ in range(steps):
                self._tolls.step(tables, unit)
                self._relax(tolled=True)
        finally:
            self._publish()

    def _relax(self, *, tolled: bool) -> None:
        shape = self.grid.shape
        for axis in reversed(range(1, len(shape))):
            columns = intervals.count(shape[axis])
            costs = self._over(axis + 1).reshape(-1, columns)
            self._devices.exact.map(
                boxes.relax,
                [costs, self._tolls.on_boxes[axis]] if tolled else [costs],
                size=min(boxes.size(shape[:-1]), -(-SLAB_ENTRIES // (2 * columns)) * 8),
                out=self._over(axis),
                levels=shape[axis],
            )

    def _publish(self) -> None:
        """Put the tables where the kernels run."""
        devices, shape = self._devices, self.grid.shape
        self._exact = self._rough = (devices.exact, devices.exact.share(self._tables))
        if devices is not devices.exact:
            terms = self.grid.cells // shape[0] + shape[-1] + self.window
            if (lowered := float32.lowered_table(self._tables, terms)) is not None:
                self._rough = (devices, devices.share(lowered))

    @property
    def is_exact(self) -> bool:
        return self._rough is self._exact

    def bounds(self, cuts: np.ndarray, axis: int, first: int) -> np.ndarray:
        """[B, 2^window] for nodes decided up to bit `first` of `axis`, with later axes relaxed."""
        return self._read(*self._rough, cuts, axis, first)

    def scores(self, cuts: np.ndarray) -> np.ndarray:
        """[B] in float64."""
        shape = self.grid.shape
        return self._read(*self._exact, cuts, len(shape) - 1, shape[-1] - 1)[:, 0]

    def interval_costs(self, cuts: np.ndarray, axis: int) -> np.ndarray:
        """[B, I] what each interval of `axis` would cost, given each Σ's other rows."""
        shape, others = self.grid.shape, cuts & (self.grid.bit_axis != axis)
        first, last = self.grid.boxes(others)
        numbers = intervals.number(first, last + 1)
        numbers[:, axis] = 0
        strides = np.array([boxes.size(shape[k + 1 :]) for k in range(len(shape))])
        along = strides[axis] * np.arange(intervals.count(shape[axis]))
        entries = self._tables.take((numbers @ strides)[:, None] + along)
        return np.add.reduceat(entries, starts(self.grid.pools(others)))

    def _over(self, axes: int) -> np.ndarray:
        """The table over the first `axes` axes."""
        start = boxes.offset(self.grid.shape, axes)
        return self._tables[start : start + boxes.size(self.grid.shape[:axes])]

    def _read(
        self, devices: Devices, tables: object, cuts: np.ndarray, axis: int, first: int
    ) -> np.ndarray:
        padding, shape = self._padding, self.grid.shape
        strides, levels = np.zeros(padding.axes, np.int32), np.ones(padding.axes, np.int32)
        strides[:axis] = [boxes.size(shape[k + 1 : axis + 1]) for k in range(axis)]
        levels[: len(shape)] = shape
        offset = np.int32(boxes.offset(shape, axis + 1))
        view = boxes.View(offset, strides, np.int32(axis), levels, np.int32(first))
        # A batch takes as long as its node with the most pools, so like goes with like.
        # Among those, neighbours in the tree read the same rows.
        pools = self.grid.pieces(cuts)[:, :axis].prod(1)
        order = np.lexsort([*np.packbits(cuts, axis=1).T[::-1], pools])
        rows = np.zeros((len(cuts), padding.axes, padding.levels - 1), bool)
        rows[:, self.grid.bit_axis, self.grid.bit_level] = cuts[order]
        bounds = np.empty((len(cuts), 2**self.window))
        bounds[order] = devices.map(
            boxes.window_bounds, [rows], tables, view, size=padding.batch, window=self.window
        )
        return bounds
