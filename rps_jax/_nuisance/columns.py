"""Products of a regression's columns, without a matrix that has a row for each of the table's.

Each row has one of a fixed effect's dummies, so the product of two is a two-way table of sums.
Counting that is several times quicker than a general product of sparse matrices.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rps_jax._base.arrays import starts

_ENTRIES = 2**19


class Columns(NamedTuple):
    """A block: a fixed effect's dummies, perhaps each times a number; or else numeric columns."""

    width: int
    places: np.ndarray | None  # [rows] the dummy that each row has
    entries: np.ndarray | None = None  # [rows], None for ones; or numeric columns, [width, rows]

    def sums(self, values: np.ndarray | None) -> np.ndarray:
        """[rows] -> [width] the product with a vector. For dummies, None stands for ones."""
        if self.places is None:
            return np.matmul(self.entries, values)  # type: ignore[arg-type]
        terms = _product(values, self.entries)
        return np.bincount(self.places, terms, self.width).astype(float, copy=False)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """[width] -> [rows]"""
        if self.places is None:
            return coefficients @ self.entries
        own = coefficients.take(self.places)
        return own if self.entries is None else own * self.entries

    def matrix(self, rows: np.ndarray) -> sparse.csr_array:
        """[some rows, width]"""
        if self.places is None:
            assert self.entries is not None
            return sparse.csr_array(self.entries.T[rows])
        entries = np.ones(len(rows)) if self.entries is None else self.entries[rows]
        parts = (entries, self.places[rows], np.arange(len(rows) + 1))
        return sparse.csr_array(parts, (len(rows), self.width))


class Dummies(NamedTuple):
    """Those of many features at once, which are quicker to multiply as dense blocks."""

    cells: np.ndarray  # [K, M]
    shape: tuple[int, ...]
    places: np.ndarray  # [rows] each one's cell

    @property
    def width(self) -> int:
        return sum(self.shape)

    def sums(self, values: np.ndarray) -> np.ndarray:
        by_cell = np.bincount(self.places, values, len(self.cells))
        return np.concatenate(
            [np.bincount(c, by_cell, n) for c, n in zip(self.cells.T, self.shape)]
        )

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        each = np.split(coefficients, np.cumsum(self.shape))
        return functools.reduce(np.add, map(np.take, each, self.cells.T)).take(self.places)

    def matrix(self, rows: np.ndarray) -> sparse.csr_array:
        places = (self.cells[self.places[rows]] + starts(np.array(self.shape))).ravel()
        parts = (np.ones(len(places)), places, np.arange(len(rows) + 1) * len(self.shape))
        return sparse.csr_array(parts, (len(rows), self.width))

    def blocks(self, dtype: type = float) -> Iterator[tuple[slice, np.ndarray]]:
        """Some cells, and their dummies [cells, width]."""
        step, firsts = _ENTRIES // self.width + 1, starts(np.array(self.shape))
        for first in range(0, len(self.cells), step):
            cells = self.cells[first : first + step]
            block: np.ndarray = np.zeros((len(cells), self.width), dtype)
            np.put_along_axis(block, cells + firsts, 1, axis=1)
            yield slice(first, first + step), block

    def gram(self, weights: np.ndarray | None) -> np.ndarray:
        roots = np.sqrt(np.bincount(self.places, weights, len(self.cells)))
        scaled = (np.multiply(block, roots[some, None], out=block) for some, block in self.blocks())
        return functools.reduce(np.add, (block.T @ block for block in scaled))

    def cross(self, other: Columns, weights: np.ndarray | None) -> sparse.csr_array:
        each = (Columns(n, c.take(self.places), weights) for c, n in zip(self.cells.T, self.shape))
        return sparse.vstack([cross(one, other) for one in each], format="csr")


Block = Columns | Dummies


def gram(blocks: Sequence[Block], weights: np.ndarray | None) -> sparse.csr_array:
    """Zᵀ diag(weights) Z"""

    def product(left: Block, right: Block) -> sparse.csr_array:
        if isinstance(left, Dummies):
            if isinstance(right, Dummies):
                return sparse.csr_array(left.gram(weights))
            return left.cross(right, weights)
        if isinstance(right, Dummies):
            return right.cross(left, weights).T.tocsr()
        return cross(left._replace(entries=_product(left.entries, weights)), right)

    parts: dict[tuple[int, int], sparse.csr_array] = {}
    for row, block in enumerate(blocks):
        for column in range(row + 1):
            parts[row, column] = part = product(block, blocks[column])
            parts[column, row] = part.T.tocsr()
    each = range(len(blocks))
    return sparse.block_array([[parts[a, b] for b in each] for a in each], format="csr")


def cross(left: Columns, right: Columns) -> sparse.csr_array:
    """leftᵀ right"""
    if right.places is None:
        assert right.entries is not None
        if left.places is None:
            return sparse.csr_array(left.entries @ right.entries.T)
        return sparse.csr_array(np.column_stack([left.sums(each) for each in right.entries]))
    if left.places is None:
        return cross(right, left).T.tocsr()
    shape, terms = (left.width, right.width), _product(left.entries, right.entries)
    if left.places is not right.places and left.width * right.width <= 2 * len(left.places):
        places = left.places * np.int64(right.width)
        places += right.places
        sums = Columns(left.width * right.width, places).sums(terms)
        held = np.flatnonzero(sums != 0)
        starts = np.searchsorted(held, right.width * np.arange(left.width + 1))
        return sparse.csr_array((sums[held], held % right.width, starts), shape)
    finer = max(left, right, key=lambda block: block.width)._replace(entries=None)
    rows, columns = (_by_group(finer, places) for places in (left.places, right.places))
    if rows is not None and columns is not None:
        return sparse.csr_array((finer.sums(terms), (rows, columns)), shape)
    terms = np.ones(len(left.places)) if terms is None else terms
    return sparse.csr_array((terms, (left.places, right.places)), shape)


def _by_group(groups: Columns, places: np.ndarray) -> np.ndarray | None:
    """[width] the place that all of each group's rows share; None unless they do."""
    if places is groups.places:
        return np.arange(groups.width)
    shared = np.zeros(groups.width, places.dtype)
    shared[groups.places] = places
    return shared if np.array_equal(shared[groups.places], places) else None


def _product(*factors: np.ndarray | None) -> np.ndarray | None:
    given = [factor for factor in factors if factor is not None]
    return functools.reduce(np.multiply, given) if given else None
