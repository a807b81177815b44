"""Scoring every way to decide the boundaries that the presolve has left open."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import binary
from rps_jax._kernels.arrays import Array, contract, joined
from rps_jax._kernels.scoring import pool_costs
from rps_jax._search.presolve import kernels
from rps_jax._search.presolve.rules import Domain
from rps_jax._search.presolve.table import Table
from rps_jax._search.task import check_losses


class _Rows:
    """The rows of Σ that one axis may still have. A *segment* lies between two forced cuts."""

    def __init__(self, domain: Domain) -> None:
        self.edges, self._is_open = domain.edges, domain.spanned
        self.count = 2 ** int(self._is_open.sum())
        forced = np.flatnonzero(~self._is_open)
        self._limits = np.repeat(forced[1:], np.diff(forced))  # [L] where a level's segment ends
        self._levels = np.arange(len(self._limits))

    @functools.cached_property
    def is_cut(self) -> np.ndarray:
        """[R, L + 1]"""
        is_cut = np.ones((self.count, len(self.edges)), bool)
        is_cut[:, self._is_open] = binary(self._is_open.sum())
        return is_cut

    @functools.cached_property
    def intervals(self) -> np.ndarray:
        """[2, I] the start and end of each one within a segment."""
        levels = self._levels
        start, last = np.nonzero((levels[:, None] <= levels) & (levels < self._limits[:, None]))
        return np.array([start, last + 1])

    @functools.cached_property
    def cuts(self) -> np.ndarray:
        """[3, U] for Helmert's contrasts: an interval and the rest of its segment, if any."""
        start, end = self.intervals
        limit = self._limits[start]
        return np.array([start, end, limit])[:, (end < limit) | ~self._is_open[start]]

    def holds(self) -> np.ndarray:
        """[L, I] the levels in each interval."""
        (start, end), level = self.intervals, self._levels[:, None]
        return ((start <= level) & (level < end)).astype(float)

    def uses(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """[I, R] the intervals in each row."""
        is_cut, piece = self.is_cut.T, self.is_cut.T.cumsum(0)
        return (is_cut[start] & is_cut[end] & (piece[start] == piece[end - 1])).astype(float)

    def spans(self) -> np.ndarray:
        """[U, R] the contrasts that span each row's pieces."""
        start, end, limit = self.cuts
        return np.where((end == limit)[:, None], 1.0, self.uses(start, end))


class Remainder:
    def __init__(self, table: Table, domains: Sequence[Domain]) -> None:
        self._table, self._axes = table, [_Rows(domain) for domain in domains]
        # Contrasts cannot tell whether a pool has too few rows.
        self.by_contrasts = table.is_balanced and math.isinf(table.scoring.ceiling)

    def fits(self, most: float) -> bool:
        """Whether no array on the way to the scores has over `most` entries."""
        table, counts = self._table, [rows.count for rows in self._axes]
        each = (rows.cuts if self.by_contrasts else rows.intervals for rows in self._axes)
        sizes = [terms.shape[1] for terms in each]
        entries = math.prod(sizes) * (1 if self.by_contrasts else len(table.sums))
        matrix = max(size * count for size, count in zip(sizes, counts))
        return math.prod(counts) == 1 or max(entries, math.prod(counts), 16 * matrix) <= most

    def scores(self) -> tuple[np.ndarray, np.ndarray]:
        """[N] of every choice of rows, and its number of pools."""
        pieces = [rows.is_cut.sum(1, np.int32) - 1 for rows in self._axes]
        scores = self._of_contrasts(pieces) if self.by_contrasts else self._of_boxes()
        return np.asarray(scores), functools.reduce(np.multiply.outer, pieces).ravel()

    def _of_contrasts(self, pieces: list[np.ndarray]) -> Array:
        table, balanced = self._table, self._table.balanced
        is_small = math.prod(map(len, pieces)) <= tuning.UNCOMPILED_LINES
        scores: Array = table.devices.launch(
            kernels.contrast_scores,
            (),
            balanced.standardised,
            joined([balanced.contrasts(m, rows.cuts).T for m, rows in enumerate(self._axes)]),
            joined([rows.spans() for rows in self._axes]),
            [table.scoring.price.per_pool * pieces[0], *pieces[1:]],
            code="uncompiled" if is_small else "plain",
        )
        return scores

    def _of_boxes(self) -> Array:
        sums, scoring = self._table.sums, self._table.scoring
        boxes = contract(np.moveaxis(sums, 0, -1), [rows.holds() for rows in self._axes])
        costs = pool_costs(boxes.reshape(len(sums), -1), None, scoring.price, scoring.rule)
        uses = [rows.uses(*rows.intervals) for rows in self._axes]
        return contract(check_losses(np.asarray(costs)), uses)

    def chosen(self, places: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """[B, J] the cuts of those choices, on the grid before it collapsed to this one."""
        chosen, parts = np.unravel_index(places, [rows.count for rows in self._axes]), []
        for rows, row, levels in zip(self._axes, chosen, shape):
            is_cut = np.zeros((len(places), levels + 1), bool)
            is_cut[:, rows.edges] = rows.is_cut[row]
            parts.append(is_cut[:, 1:-1])
        return np.hstack(parts)
