"""A profile's sums as a dense table, which collapses as levels are pooled."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import numpy as np

from rps_jax._base import tuning
from rps_jax._kernels.loops import Chunking
from rps_jax._kernels.scoring import Sized, unsized
from rps_jax._models.gaussian import SquaredError
from rps_jax._runtime.devices import Devices
from rps_jax._search.presolve import kernels
from rps_jax._search.presolve.balanced import Balanced, is_product
from rps_jax._search.task import Scoring, SufficientStats, check_losses


@dataclasses.dataclass(frozen=True)
class Table:
    """An axis's *edges* are its first level, each level that starts a new piece, and its length."""

    sums: np.ndarray  # [S, *shape]
    scoring: Scoring
    devices: Devices
    is_balanced: bool = False  # whether the loss is squared error, and the weights are a product

    @classmethod
    def of(cls, stats: SufficientStats, scoring: Scoring, devices: Devices) -> Self:
        sums = np.zeros((stats.totals.shape[1], stats.grid.cells))
        sums[:, np.ravel_multi_index(tuple(stats.cells.T), stats.grid.shape)] = stats.totals.T
        sums = sums.reshape(-1, *stats.grid.shape)
        is_balanced = unsized(scoring.rule) == SquaredError() and is_product(sums[0])
        return cls(sums, scoring, devices, is_balanced)

    @staticmethod
    def suits(stats: SufficientStats, devices: Devices) -> bool:
        """Whether the grid fits in memory, and is not mostly empty."""
        cells = stats.grid.cells
        is_filled = cells <= tuning.SPARSEST * len(stats.cells) + tuning.SMALL_GRID
        return is_filled and 40 * cells * stats.totals.shape[1] <= devices.monitor.memory

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sums.shape[1:]

    @functools.cached_property
    def balanced(self) -> Balanced:
        assert self.is_balanced
        return Balanced(self.sums, self.scoring.price.per_loss)

    def collapsed(self, edges: Mapping[int, np.ndarray]) -> Self:
        """With the levels between these edges of some axes summed."""
        sums = self.sums
        for axis, ends in sorted(edges.items()):
            if len(ends) <= (levels := sums.shape[1 + axis]):
                level, shape = np.arange(levels), sums.shape
                holds = ((ends[:-1, None] <= level) & (level < ends[1:, None])).astype(float)
                sums = _times(holds, sums.reshape(math.prod(shape[: 1 + axis]), levels, -1))
                sums = sums.reshape(*shape[: 1 + axis], -1, *shape[2 + axis :])
        return dataclasses.replace(self, sums=sums)

    def all_but_one(
        self, edges: Sequence[np.ndarray], axes: range | None = None
    ) -> Iterator[tuple[int, Self]]:
        """Each axis, with the others collapsed to their `edges`, which may change meanwhile."""
        axes = range(len(self.shape)) if axes is None else axes
        if len(axes) == 1:
            yield axes[0], self
            return
        halves = axes[: len(axes) // 2], axes[len(axes) // 2 :]
        for own, others in (halves, halves[::-1]):
            yield from self.collapsed({m: edges[m] for m in others}).all_but_one(edges, own)

    def losses(self, axis: int, band: int) -> np.ndarray:
        """[L + 1, L + 1] of the slab between two edges; perhaps infinite past `band` levels."""
        self.devices.monitor.tick()
        levels = self.shape[axis]
        if self.is_balanced:
            return self.balanced.losses(axis)
        rule = self.scoring.rule
        lines = self._lines(axis, slice(rule.statistics if isinstance(rule, Sized) else None))
        band = min(band, levels)
        if lines.size * band <= tuning.UNCOMPILED_LINES:
            by_length = kernels.interval_losses(lines, rule=unsized(rule), band=band)
        else:
            by_length = self._launched(lines, band)
        length, start = np.nonzero(np.add.outer(np.arange(band), np.arange(levels)) < levels)
        losses = np.full((levels + 1, levels + 1), np.inf)
        losses[start, start + length + 1] = check_losses(np.asarray(by_length)[length, start])
        return self.scoring.price.per_loss * losses

    def barred(self, axis: int) -> np.ndarray:
        """[L + 1, L + 1] whether some pool of the slab between two edges has too few rows."""
        levels, rule = self.shape[axis], self.scoring.rule
        barred = np.zeros((levels + 1, levels + 1), bool)
        if isinstance(rule, Sized):
            lines = self._lines(axis, slice(None)).swapaxes(0, 1)
            for start in range(levels):
                barred[start, start + 1 :] = rule.is_short(lines[:, start:].cumsum(1)).any(1)
        return barred

    def _lines(self, axis: int, statistics: slice) -> np.ndarray:
        """[L, S, X]"""
        sums, levels = self.sums[statistics], self.shape[axis]
        lines = sums.reshape(len(sums), math.prod(self.shape[:axis]), levels, -1)
        return lines.transpose(2, 0, 1, 3).reshape(levels, len(sums), -1)

    def _launched(self, lines: np.ndarray, band: int) -> np.ndarray:
        """In sheets of a few shapes, so that a grid which collapses compiles little."""
        (levels, statistics, count), devices = lines.shape, self.devices
        height = next(size for size in tuning.SHEET_LEVELS if size >= levels)
        width = max(8, tuning.SHEET_ENTRIES // height // statistics)
        sheets = np.zeros((-(-count // width), height, statistics, width))
        for sheet, first in zip(sheets, range(0, count, width)):
            part = lines[..., first : first + width]
            sheet[:levels, :, : part.shape[2]] = part
        by_sheet = devices.map(
            kernels.sheet_losses,
            (sheets, np.ones(len(sheets), bool)),
            each=4 * sheets[0].nbytes,
            chunks=4,
            rule=unsized(self.scoring.rule),
            band=min(height, next(size for size in tuning.SHEET_LEVELS if size >= band)),
            chunking=Chunking(None if devices.wide else 1),
            code="summing",
        )
        return np.asarray(by_sheet.sum(0))


def _times(matrix: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """[I, L], [X, L, Y] -> [X, I, Y]. Many thin products are slower than one wider one."""
    if (inner := stack.shape[2]) * stack.shape[1] > 64 and inner > 1:
        return matrix @ stack
    return stack.reshape(len(stack), -1) @ np.kron(matrix.T, np.eye(inner))
