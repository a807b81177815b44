"""The sparse normal equations of a regression with covariates.

Its columns are the cells' *terms* (a mean for each, then under `effect_of` an effect for each), and
then the covariates. All are scaled to unit length. The terms are orthogonal, and so are the levels
of a fixed effect, so the largest such block is absorbed and only the rest is ever dense.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

MOST_DENSE = 10_000
_SPANNED = 1e-10  # a column with less than this share of its square left is spanned by the others
_ENTRIES = 2**23  # of a dense working array


class _Factors(NamedTuple):
    rest: np.ndarray  # the columns that are not absorbed: independent ones, then spanned ones
    links: sparse.csr_array  # [absorbed, rest]
    upper: np.ndarray  # [independent, rest] the Cholesky factor of what absorbing leaves


@dataclasses.dataclass(frozen=True)
class NormalEquations:
    gram: sparse.csr_array  # [columns, columns]
    scale: np.ndarray  # [columns] what brought each to unit length; 0 for a column of zeros
    cells: int
    terms: int
    absorbed: tuple[int, int]  # a range of columns

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.scale[slice(*self.absorbed)])) + len(self._factors.upper)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """[columns, X] one solution of the normal equations."""
        (rest, links, upper), block = self._factors, slice(*self.absorbed)
        if not len(rest):
            return right
        rank, solution = len(upper), np.zeros_like(right)
        if rank:
            reduced = (right[rest] - links.T @ right[block])[:rank]
            solution[rest[:rank]] = linalg.cho_solve((upper[:, :rank], False), reduced)
        solution[block] = right[block] - links @ solution[rest]
        return solution

    def coefficients(self, right: np.ndarray) -> np.ndarray:
        """[columns] the covariates' shortest solution, with a constant that centres them."""
        solution = self.solve(right[:, None])[:, 0]
        null, inverse = self._confounded
        solution -= null @ (inverse @ solution[self.terms :])
        solution[: self.terms] = 0
        return solution - self._constant * (self._constant @ self.gram @ solution)

    def influence(self, functionals: np.ndarray) -> np.ndarray:
        """[K, X] -> [columns, X] how sums of cells' estimates move with the columns' scores."""
        asked = np.zeros((len(self.scale), functionals.shape[1]))
        asked[self.terms - self.cells : self.terms] = functionals
        asked *= self.scale[:, None]
        means = (self._constant @ self.gram)[self.terms :]
        asked[self.terms :] += np.outer(means, self._constant @ asked)
        null, inverse = self._confounded
        asked[self.terms :] -= inverse.T @ (null.T @ asked)
        return self.scale[:, None] * self.solve(asked)

    def whitened(self, design: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
        """[rows, columns] -> the rows in an orthonormal basis: its absorbed part, and the rest."""
        rest, links, upper = self._factors
        rank, design = len(upper), design.multiply(self.scale).tocsr()
        absorbed = design[:, slice(*self.absorbed)]
        left = (design[:, rest[:rank]] - absorbed @ links[:, :rank]).toarray()
        return absorbed, linalg.solve_triangular(upper[:, :rank], left.T, "T").T if rank else left

    def confounding(self) -> np.ndarray:
        """[columns] a combination of covariates that mimics the terms; 0 if there is none."""
        null, inverse = self._confounded
        shared = self._varying(null[: self.terms])
        mimic = np.random.default_rng(0).normal(size=self.terms) @ shared
        # The shortest such combination leaves out covariates that merely repeat each other.
        combination = null @ (inverse @ (inverse.T @ mimic))
        return combination / (np.linalg.norm(combination) or 1)

    @functools.cached_property
    def _constant(self) -> np.ndarray:
        """[columns] of unit length."""
        constant = np.zeros(len(self.scale))
        constant[: self.cells] = 1 / self.scale[: self.cells]
        return constant / np.linalg.norm(constant)

    def _varying(self, on_terms: np.ndarray) -> np.ndarray:
        constant = self._constant[: self.terms, None]
        return on_terms - constant @ (constant.T @ on_terms)

    @functools.cached_property
    def _confounded(self) -> tuple[np.ndarray, np.ndarray]:
        """The null space [columns, X], if it matters to the cells, and its covariates' inverse."""
        rest, _, upper = self._factors
        probe = np.random.default_rng(0).normal(size=(len(rest) - len(upper), 1))
        matters = np.linalg.norm(self._varying(self._null(probe)[: self.terms])) > _SPANNED**0.5
        null = self._null(np.eye(len(probe), len(probe) * matters))
        return null, linalg.pinv(null[self.terms :], atol=_SPANNED) if null.size else null[
            self.terms :
        ].T

    def _null(self, spanned: np.ndarray) -> np.ndarray:
        """[columns, X] combinations that vanish, with these parts of the spanned columns."""
        rest, links, upper = self._factors
        rank, null = len(upper), np.zeros((len(self.scale), spanned.shape[1]))
        null[rest[rank:]] = spanned
        if rank and spanned.size:
            null[rest[:rank]] = -linalg.solve_triangular(upper[:, :rank], upper[:, rank:] @ spanned)
        null[slice(*self.absorbed)] = -(links @ null[rest])
        return null

    @functools.cached_property
    def _factors(self) -> _Factors:
        first, end = self.absorbed
        rest = np.flatnonzero(self.scale)
        rest = rest[(rest < first) | (rest >= end)]
        if not len(rest):  # as for cells without covariates
            return _Factors(rest, sparse.csr_array((end - first, 0)), np.zeros((0, 0)))
        links = self.gram[first:end][:, rest]
        left = self.gram[rest][:, rest].toarray() - squared(links)
        if not left.diagonal().max(initial=0) > _SPANNED:
            return _Factors(rest, links, left[:0])
        upper, pivots, rank, _ = linalg.lapack.dpstrf(left, tol=_SPANNED, overwrite_a=True)
        return _Factors(rest[pivots - 1], links[:, pivots - 1], np.triu(upper[:rank]))


def squared(links: sparse.csr_array) -> np.ndarray:
    """linksᵀ links. BLAS is about a hundred times quicker for each product than a sparse loop."""
    height, width = links.shape
    if 100 * np.square(np.diff(links.indptr), dtype=float).sum() <= height * width**2:
        return (links.T @ links).toarray()
    step = _ENTRIES // width + 1
    slabs = (links[first : first + step].toarray() for first in range(0, height, step))
    return functools.reduce(np.add, (slab.T @ slab for slab in slabs))
