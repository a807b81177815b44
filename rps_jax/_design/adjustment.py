"""Adjusting for covariates, from the sparse normal equations of the saturated regression.

Its columns are the cells' *terms* (a mean for each, then under `effect_of` an effect for each), and
then the covariates. All are scaled to unit length. The terms are orthogonal, and so are the levels
of a fixed effect, so the largest such block is absorbed and only the rest is ever dense.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from rps_jax._base import checks
from rps_jax._design import columns
from rps_jax._design.columns import Columns
from rps_jax._design.rows import Rows

MOST_DENSE = 10_000
_SPANNED = 1e-10  # a column with less than this share of its square left is spanned by the others
_ENTRIES = 2**23  # of a dense working array


class _Factors(NamedTuple):
    rest: np.ndarray  # the columns that are not absorbed: independent ones, then spanned ones
    links: sparse.csr_array  # [absorbed, rest]
    upper: np.ndarray  # [independent, rest] the Cholesky factor of what absorbing leaves


@dataclasses.dataclass(frozen=True)
class Adjustment:
    names: tuple[str, ...]  # each covariate, and how it entered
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
        return null, np.linalg.pinv(null[self.terms :])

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
        links = self.gram[first:end][:, rest]
        left = self.gram[rest][:, rest].toarray() - squared(links)
        if not left.diagonal().max(initial=0) > _SPANNED:
            return _Factors(rest, links, left[:0])
        upper, pivots, rank, _ = linalg.lapack.dpstrf(left, tol=_SPANNED, overwrite_a=True)
        return _Factors(rest[pivots - 1], links[:, pivots - 1], np.triu(upper[:rank]))


def adjust(
    rows: Rows, centred: np.ndarray | None, residuals: np.ndarray
) -> tuple[np.ndarray, Adjustment, list[Columns]]:
    """[rows] `(X − X̄) γ`; how it was found; and the regression's columns.

    `centred` is the treatment within cells, and `residuals` are those without the covariates.
    """
    cells = len(rows.design.cells)
    terms = cells if centred is None else 2 * cells
    blocks, widths = _columns(rows, centred)
    edges = np.cumsum([0, terms, *widths.values()]).tolist()
    largest = int(np.diff(edges).argmax())
    if (dense := edges[-1] - np.diff(edges)[largest]) > MOST_DENSE:
        raise ValueError(
            f"Beside the largest set of fixed effects, the cells and covariates= have {dense:,} "
            f"columns, and the limit is {MOST_DENSE:,}. Leave out any that another is nested in."
        )
    gram = columns.gram(blocks, rows.mass)
    lengths = np.sqrt(gram.diagonal())
    scale = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    gram.data *= np.repeat(scale, np.diff(gram.indptr)) * scale[gram.indices]
    described = tuple(
        f"{each.name} ({widths[each.name]:,} fixed effects)"
        if each.is_grouping
        else f"{each.name} (as a number)"
        for each in rows.covariates
    )
    absorbed = (edges[largest], edges[largest + 1])
    adjustment = Adjustment(described, gram, scale, cells, terms, absorbed)
    _report_confounding(adjustment, list(map(str, widths)), edges[1:])

    scores = rows.weighted(residuals)
    right = np.concatenate([block.sums(scores) for block in blocks])
    solution = scale * adjustment.coefficients(scale * right)
    by_block = np.split(solution, np.cumsum([block.width for block in blocks]))
    return functools.reduce(np.add, map(Columns.times, blocks, by_block)), adjustment, blocks


def _columns(rows: Rows, centred: np.ndarray | None) -> tuple[list[Columns], dict[Hashable, int]]:
    """The terms, the fixed effects and the numbers; and the covariates' widths, in that order."""
    cells = len(rows.design.cells)
    blocks, widths = [Columns(cells, rows.places)], {}
    if centred is not None:
        blocks.append(Columns(cells, rows.places, centred))
    for each in rows.covariates:
        if each.is_grouping:
            widths[each.name] = int(each.values.max()) + 1
            blocks.append(Columns(widths[each.name], each.values))
    if numbers := [each for each in rows.covariates if not each.is_grouping]:
        values = np.array([each.values for each in numbers])
        values -= values.min(1, keepdims=True)
        values /= np.where((spans := values.max(1, keepdims=True)) > 0, spans, 1)
        values -= values.mean(1, keepdims=True)
        blocks.append(Columns(len(numbers), None, values))
    return blocks, widths | {each.name: 1 for each in numbers}


def squared(links: sparse.csr_array) -> np.ndarray:
    """linksᵀ links. BLAS is about a hundred times quicker for each product than a sparse loop."""
    height, width = links.shape
    if 100 * np.square(np.diff(links.indptr), dtype=float).sum() <= height * width**2:
        return (links.T @ links).toarray()
    step = _ENTRIES // width + 1
    slabs = (links[first : first + step].toarray() for first in range(0, height, step))
    return functools.reduce(np.add, (slab.T @ slab for slab in slabs))


def _report_confounding(adjustment: Adjustment, names: Sequence[str], edges: Sequence[int]) -> None:
    scale, combination, involved = adjustment.scale, adjustment.confounding(), []
    for name, first, end in zip(names, edges, edges[1:]):
        part, constant = combination[first:end], 1 / np.where(scale > 0, scale, 1)[first:end]
        if end - first > 1:  # the levels of a fixed effect always add up to the constant
            part = part - constant * (constant @ part) / (constant @ constant)
        if np.linalg.norm(part) > _SPANNED**0.5 or not scale[first]:
            involved.append(name)
    if involved:
        cells = "cells and their effects" if adjustment.terms > adjustment.cells else "cells"
        checks.warn(
            f"In covariates=, part of {checks.listing(involved)} cannot be told from the {cells}, "
            "because it is constant within them. That part is left with the cells, not adjusted "
            "for."
        )
