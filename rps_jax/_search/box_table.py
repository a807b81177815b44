"""Building a profile's table of boxes, and reading bounds from it."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Self

import numpy as np

from rps_jax._grid import Grid
from rps_jax._kernels import boxes, intervals
from rps_jax._search import float32
from rps_jax._search.devices import Devices, allocate
from rps_jax._search.slabs import SLAB_ENTRIES, Slabs
from rps_jax._search.task import Scoring, Tally

_LONGEST_WINDOW = 6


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
    def window(self) -> int:
        """The bits to decide in one step: an even share of the longest axis."""
        bits = self.levels - 1
        return -(-bits // -(-bits // _LONGEST_WINDOW))


class BoxTable:
    def __init__(self, tally: Tally, scoring: Scoring, devices: Devices, padding: Padding) -> None:
        self.grid, self.window = tally.grid, padding.window
        self._devices, self._padding = devices, padding
        shape = self.grid.shape
        entries = boxes.offset(shape, 0)
        self._tables = allocate(min(padding.entries, 16 ** math.ceil(math.log(entries + 1, 16))))
        Slabs(tally, scoring, devices).tabulate(self._over(len(shape)))
        for axis in reversed(range(1, len(shape))):
            columns = intervals.count(shape[axis])
            devices.exact.map(
                boxes.relax,
                [self._over(axis + 1).reshape(-1, columns)],
                size=min(boxes.size(shape[:-1]), -(-SLAB_ENTRIES // (8 * columns)) * 8),
                out=self._over(axis),
                levels=shape[axis],
            )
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
        return self._read(self._rough, cuts, axis + 1, axis, first)

    def row_scores(self, cuts: np.ndarray, axis: int, first: int) -> np.ndarray:
        """[B, 2^window] the best scores when only the bits of `axis` from `first` on may change."""
        return self._read(self._exact, cuts, len(self.grid.shape), axis, first)

    def scores(self, cuts: np.ndarray) -> np.ndarray:
        """[B] in float64."""
        levels = self.grid.shape[-1]
        return self.row_scores(cuts, len(self.grid.shape) - 1, levels - 1)[:, 0]

    def _over(self, axes: int) -> np.ndarray:
        """The table over the first `axes` axes."""
        start = boxes.offset(self.grid.shape, axes)
        return self._tables[start : start + boxes.size(self.grid.shape[:axes])]

    def _read(
        self, copy: tuple[Devices, object], cuts: np.ndarray, axes: int, axis: int, first: int
    ) -> np.ndarray:
        (devices, tables), padding, shape = copy, self._padding, self.grid.shape
        strides, levels = np.zeros(padding.axes, np.int32), np.ones(padding.axes, np.int32)
        strides[:axes] = [boxes.size(shape[k + 1 : axes]) for k in range(axes)]
        levels[: len(shape)] = shape
        offset = np.int32(boxes.offset(shape, axes))
        view = boxes.View(offset, strides, np.int32(axis), levels, np.int32(first))
        # A batch takes as long as its node with the most pools, so like goes with like.
        order = np.argsort(np.delete(self.grid.pieces(cuts), axis, 1).prod(1), kind="stable")
        rows = np.zeros((len(cuts), padding.axes, padding.levels - 1), bool)
        rows[:, self.grid.bit_axis, self.grid.bit_level] = cuts[order]
        size = int(np.clip(2**13 // intervals.count(padding.levels), 8, 128))
        bounds = np.empty((len(cuts), 2**self.window))
        bounds[order] = devices.map(
            boxes.window_bounds, [rows], tables, view, size=size, window=self.window
        )
        return bounds
