"""Least squares within each pool."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._design.design import Design
from rps_jax._design.moments import Moments
from rps_jax._models.basis import Basis
from rps_jax._models.likelihood import Likelihood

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

    def loss(self, totals: jax.Array) -> jax.Array:
        return -self._eliminate(totals)[1]

    def coefficients(self, totals: jax.Array) -> jax.Array:
        system, _ = self._eliminate(totals)
        solved = system[np.arange(self.size), np.arange(self.size)] != 0
        return jnp.where(solved, system[:, -1], jnp.nan)

    def _eliminate(self, totals: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Gauss–Jordan, skipping aliased columns. Also gives the sum of squares explained."""
        original = totals[self.layout]  # [P, P + 1, ...]

        def pivot(j: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            system, explained = state
            row = jnp.where(system[j, j] > ALIASED * original[j, j], system[j] / system[j, j], 0)
            explained += row[-1] * system[j, -1]
            return (system - system[:, j, None] * row).at[j].set(row), explained

        return lax.fori_loop(0, self.size, pivot, (original, jnp.zeros_like(totals[0])))


def linear(
    design: Design, moments: Moments, variance: float, basis: Basis, name: str
) -> Likelihood:
    x = np.column_stack([np.ones(len(design.cells)), basis.at(design.cells)])
    weighted = np.column_stack([x * moments.weight[:, None], moments.centred])
    row, column = np.triu_indices(x.shape[1], m=x.shape[1] + 1)
    totals = x[:, row] * weighted[:, column]
    rule = LeastSquares(x.shape[1])
    return Likelihood(name, rule, totals, moments.squares, moments.mean, variance, basis)
