"""Least squares within each pool."""

import dataclasses

import numpy as np

from rps_jax._inference.moments import Moments
from rps_jax._kernels.arrays import Array, fold, namespace, put
from rps_jax._models.basis import Basis
from rps_jax._models.likelihood import Likelihood
from rps_jax._study.design import Design

ALIASED = 1e-10  # a column with less than this share of its square left is spanned by earlier ones


@dataclasses.dataclass(frozen=True)
class LeastSquares:
    """Totals are the upper triangle of [XᵀX | Xᵀy], whose first entry is the weight."""

    size: int  # P
    monotone = True

    @property
    def layout(self) -> np.ndarray:
        """[P, P + 1] where each entry of [XᵀX | Xᵀy] lies among the totals."""
        places = np.zeros((self.size, self.size + 1), int)
        upper = np.triu_indices(self.size, m=self.size + 1)
        places[upper] = np.arange(len(upper[0]))
        places[:, :-1] = np.maximum(places[:, :-1], places[:, :-1].T)
        return places

    def loss(self, totals: Array) -> Array:
        return -self.eliminate(totals)[1]

    def coefficients(self, totals: Array) -> Array:
        system, _ = self.eliminate(totals)
        solved = system[np.arange(self.size), np.arange(self.size)] != 0
        return namespace(totals).where(solved, system[:, -1], np.nan)

    def eliminate(self, totals: Array) -> tuple[Array, Array]:
        """Gauss–Jordan, skipping aliased columns. Also gives the sum of squares explained."""
        xp, original = namespace(totals), totals[self.layout]  # [P, P + 1, ...]

        def pivot(state: tuple[Array, Array], j: Array) -> tuple[Array, Array]:
            system, explained = state
            row = xp.where(system[j, j] > ALIASED * original[j, j], system[j] / system[j, j], 0)
            reduced = put(system - system[:, j, None] * row, row[None], j)
            return reduced, explained + row[-1] * system[j, -1]

        return fold(pivot, (original, xp.zeros_like(totals[0])), np.arange(self.size))


def linear(
    design: Design, moments: Moments, variance: float, basis: Basis, name: str
) -> Likelihood:
    x = np.column_stack([np.ones(len(design.cells)), basis.at(design.cells)])
    weighted = np.column_stack([x * moments.weight[:, None], moments.centred])
    row, column = np.triu_indices(x.shape[1], m=x.shape[1] + 1)
    totals = x[:, row] * weighted[:, column]
    rule = LeastSquares(x.shape[1])
    # A slope between close levels far from the origin loses the square of their ratio in digits.
    each = (np.unique(column) for column in x.T) if name == "linear" else ()
    spans = (np.abs(values).max() / np.diff(values).min() for values in each if len(values) > 1)
    rounding = float(np.clip(max(spans, default=0) ** 2 / 16, 1, 1 / ALIASED / 16))
    within = float(moments.error.sum())
    return Likelihood(
        name,
        rule,
        totals,
        moments.squares,
        moments.mean,
        variance,
        basis,
        within=within,
        rounding=rounding,
    )
