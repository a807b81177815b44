"""A weighted least-squares fit of the rows on some terms and the covariates."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from rps_jax._base import checks
from rps_jax._nuisance import columns
from rps_jax._nuisance.columns import Block, Columns, Dummies
from rps_jax._nuisance.equations import MOST_DENSE, NormalEquations
from rps_jax._study.rows import Rows
from rps_jax._study.variables import Variable

_NOTHING = 1e-5  # of a combination of unit length


@dataclasses.dataclass(frozen=True)
class Regression:
    rows: Rows
    blocks: list[Block]  # the terms, the fixed effects, and then the numbers
    covariates: list[Variable]  # in the order of their columns
    equations: NormalEquations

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
        equations = NormalEquations(gram, scale, edges[1], count, absorbed)
        return cls(rows, blocks, groupings + numbers, equations)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """[rows] -> [columns] Xᵀ values, without the rows' weights."""
        return np.concatenate([block.sums(values) for block in self.blocks])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """[columns] -> [rows]"""
        parts = np.split(coefficients, np.cumsum([block.width for block in self.blocks]))
        return functools.reduce(np.add, (b.times(part) for b, part in zip(self.blocks, parts)))

    def solve(self, sums: np.ndarray) -> np.ndarray:
        """[columns] one solution of XᵀWX β = sums."""
        scale = self.equations.scale
        return np.asarray(scale * self.equations.solve((scale * sums)[:, None])[:, 0])

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """[rows] also for any rows that have no weight in the fit."""
        centred = values - self.rows.mean(values)
        return centred - self.times(self.solve(self.sums(self.rows.weighted(centred))))

    def shrunk(self, values: np.ndarray) -> np.ndarray:
        """[rows] the fit, shrunk as by James and Stein to the mean."""
        rows, mean, left = self.rows, self.rows.mean(values), self.residuals(values)
        explained, rank = values - left - mean, self.equations.rank
        noise = rows.mean(left**2) * rank / max(rows.n - rank, 1)
        return mean + explained * max(0, 1 - noise / (rows.mean(explained**2) or 1))

    def shift(self, values: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """[rows] `(X − X̄) γ`; and for each covariate, its part of γ."""
        scale = self.equations.scale
        solution = scale * self.equations.coefficients(
            scale * self.sums(self.rows.weighted(values))
        )
        return self.times(solution), self._by_covariate(solution)

    def confounded(self) -> list[int]:
        """The covariates of which a part cannot be told from the terms."""
        scales, involved = self._by_covariate(self.equations.scale), []
        for place, part in enumerate(self._by_covariate(self.equations.confounding())):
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
        return np.split(vector[self.equations.terms :], np.cumsum(widths, dtype=int))[:-1]


def constant(rows: Rows) -> Columns:
    return Columns(1, np.zeros(len(rows.places), np.intp))


def cell_terms(rows: Rows) -> list[Block]:
    """A mean for each cell."""
    return [Columns(len(rows.design.cells), rows.places)]


def additive_terms(rows: Rows) -> list[Block]:
    """A constant, and a dummy for each level of each feature."""
    return [constant(rows), Dummies(rows.design.cells, rows.design.shape, rows.places)]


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
    factors = np.ones(len(rows.design.shape))
    if rows.covariates:
        regression = Regression.of(rows, [constant(rows)], rows.covariates)
        for m, levels in enumerate(rows.design.cells.T):
            trend = levels.take(rows.places).astype(float)
            trend -= rows.mean(trend)
            whole, left = (
                rows.weighted(each) @ each for each in (trend, regression.residuals(trend))
            )
            factors[m] = whole / left if left > _NOTHING * whole else 1
    return factors
