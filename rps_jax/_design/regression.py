"""A weighted least-squares fit of the rows on some terms and the covariates."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from rps_jax._base import checks
from rps_jax._design import columns
from rps_jax._design.adjustment import MOST_DENSE, Adjustment
from rps_jax._design.columns import Block, Columns, Dummies
from rps_jax._design.rows import Rows
from rps_jax._design.study import Variable

_NOTHING = 1e-5  # of a combination of unit length


@dataclasses.dataclass(frozen=True)
class Regression:
    rows: Rows
    blocks: list[Block]  # the terms, the fixed effects, and then the numbers
    covariates: list[Variable]  # in the order of their columns
    adjustment: Adjustment

    @classmethod
    def of(cls, rows: Rows, terms: Sequence[Block], covariates: Sequence[Variable]) -> Self:
        """The first of the `terms` adds up to the constant."""
        groupings = [each for each in covariates if each.is_grouping]
        numbers = [each for each in covariates if not each.is_grouping]
        blocks = [*terms, *(Columns(int(each.values.max()) + 1, each.values) for each in groupings)]
        if numbers:
            values = np.array([each.values for each in numbers])
            values -= values.min(1, keepdims=True)
            values /= np.where((spans := values.max(1, keepdims=True)) > 0, spans, 1)
            values -= values.mean(1, keepdims=True)
            blocks.append(Columns(len(numbers), None, values))
        edges = np.cumsum([0, *(block.width for block in blocks)]).tolist()
        count, first = edges[len(terms)], len(terms)
        orthogonal = [(0, edges[1] if isinstance(terms[-1], Dummies) else count)]
        orthogonal += zip(edges[first : first + len(groupings)], edges[first + 1 :])
        absorbed = max(orthogonal, key=lambda span: span[1] - span[0])
        if (dense := edges[-1] - absorbed[1] + absorbed[0]) > MOST_DENSE:
            raise ValueError(
                "Beside the largest set of fixed effects, the cells and covariates= have "
                f"{dense:,} "
                f"columns, and the limit is {MOST_DENSE:,}. Leave out any that another is nested "
                "in."
            )
        gram = columns.gram(blocks, rows.mass)
        lengths = np.sqrt(gram.diagonal())
        scale = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        gram.data *= np.repeat(scale, np.diff(gram.indptr)) * scale[gram.indices]
        adjustment = Adjustment(describe(covariates), gram, scale, edges[1], count, absorbed)
        return cls(rows, blocks, groupings + numbers, adjustment)

    def without_later_terms(self) -> Self:
        """On the first block of terms and the covariates, from the same products."""
        old = self.adjustment
        kept = np.r_[: old.cells, old.terms : len(old.scale)]
        first, end = (min(at, old.cells) + max(0, at - old.terms) for at in old.absorbed)
        new = Adjustment(
            old.names, old.gram[kept][:, kept], old.scale[kept], old.cells, old.cells, (first, end)
        )
        blocks = [self.blocks[0], *self.blocks[1 + (old.terms > old.cells) :]]
        return dataclasses.replace(self, blocks=blocks, adjustment=new)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        centred = values - np.average(values, weights=self.rows.mass)
        solution = self.adjustment.solve(self._products(centred)[:, None])[:, 0]
        return centred - self._fitted(solution)

    def shift(self, values: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """[rows] `(X − X̄) γ`; and for each covariate, its part of γ."""
        solution = self.adjustment.coefficients(self._products(values))
        return self._fitted(solution), self._by_covariate(self.adjustment.scale * solution)

    def confounded(self) -> list[int]:
        """The covariates of which a part cannot be told from the terms."""
        scales, involved = self._by_covariate(self.adjustment.scale), []
        for place, part in enumerate(self._by_covariate(self.adjustment.confounding())):
            constant = 1 / np.where(scales[place] > 0, scales[place], 1)
            if len(part) > 1:  # the levels of a fixed effect always add up to the constant
                part = part - constant * (constant @ part) / (constant @ constant)
            if np.linalg.norm(part) > _NOTHING or not scales[place][0]:
                involved.append(place)
        return involved

    def warn_of(self, confounded: Sequence[int], terms: str) -> None:
        if confounded:
            names = checks.listing(str(self.covariates[place].name) for place in confounded)
            checks.warn(
                f"In covariates=, part of {names} cannot be told from the {terms}, because it is "
                "constant within them. That part is left with the cells, not adjusted for."
            )

    def _by_covariate(self, vector: np.ndarray) -> list[np.ndarray]:
        widths = [int(each.values.max()) + 1 if each.is_grouping else 1 for each in self.covariates]
        return np.split(vector[self.adjustment.terms :], np.cumsum(widths, dtype=int))[:-1]

    def _products(self, values: np.ndarray) -> np.ndarray:
        weighted = self.rows.weighted(values)
        return self.adjustment.scale * np.concatenate([b.sums(weighted) for b in self.blocks])

    def _fitted(self, solution: np.ndarray) -> np.ndarray:
        parts = np.split(
            self.adjustment.scale * solution, np.cumsum([b.width for b in self.blocks])
        )
        return functools.reduce(np.add, (b.times(part) for b, part in zip(self.blocks, parts)))


def describe(covariates: Sequence[Variable]) -> tuple[str, ...]:
    """Each covariate, and how it enters."""
    return tuple(
        f"{each.name} ({each.values.max() + 1:,} fixed effects)"
        if each.is_grouping
        else f"{each.name} (as a number)"
        for each in covariates
    )


def swallowed(rows: Rows, by: str) -> ValueError:
    names = checks.listing(str(each.name) for each in rows.covariates)
    return ValueError(
        f"The treatment in effect_of= is decided by {by}{f' and {names}' * bool(names)}, so no "
        "effect can be told from theirs. Leave out of features=, covariates= and absorb= whatever "
        "decides it. If it was assigned to whole groups, name those in clusters= instead."
    )


def collinearity(rows: Rows) -> np.ndarray:
    """[M] the variance inflation factor of each feature's trend, from the covariates.

    It is 1 for a feature that they decide, since it is then not adjusted for them.
    """
    found = np.ones(len(rows.design.shape))
    if rows.covariates:
        regression = Regression.of(
            rows, [Columns(1, np.zeros(len(rows.places), np.intp))], rows.covariates
        )
        for m, levels in enumerate(rows.design.cells.T):
            trend = levels.take(rows.places).astype(float)
            trend -= np.average(trend, weights=rows.mass)
            whole, left = (
                rows.weighted(each) @ each for each in (trend, regression.residuals(trend))
            )
            found[m] = whole / left if left > _NOTHING * whole else 1
    return found
