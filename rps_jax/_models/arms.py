"""Several arms' effects in each pool, by least squares on their centred indicators."""

import dataclasses

import numpy as np

from rps_jax._inference.evidence import ArmSums
from rps_jax._inference.moments import Moments
from rps_jax._inference.scores import SINGULAR
from rps_jax._kernels.arrays import Array, namespace
from rps_jax._models.likelihood import Likelihood
from rps_jax._models.linear import LeastSquares


@dataclasses.dataclass(frozen=True)
class ArmsLoss:
    """Totals are the trace of t̃ᵀt̃, the normal equations, and the weight behind the `contrast`.

    The loss is that of all the effects. The one coefficient is that contrast of them.
    """

    contrast: tuple[float, ...]
    monotone = True

    @property
    def equations(self) -> LeastSquares:
        return LeastSquares(len(self.contrast))

    def loss(self, totals: Array) -> Array:
        return self.equations.loss(totals[1:-1])

    def coefficients(self, totals: Array) -> Array:
        xp, (system, _) = namespace(totals), self.equations.eliminate(totals[1:-1])
        row = xp.stack([part * each for part, each in zip(self.contrast, system)]).sum(0)
        # A pool can estimate the contrast only if that is a combination of its equations.
        missed = sum(xp.abs(found - part) for found, part in zip(row[:-1], self.contrast))
        return xp.where(missed < 1e-6, row[-1], np.nan)[None]


def arms(
    sums: ArmSums, moments: Moments, variance: float, factors: np.ndarray, name: str
) -> Likelihood:
    """For the first arm against the baseline. `factors` [K] multiply the cells' weights."""
    size = len(sums.common)
    row, column = np.triu_indices(size, m=size + 1)
    equations = np.concatenate([sums.gram, sums.right[..., None]], axis=2)[:, row, column]
    totals = np.column_stack([np.einsum("kaa->k", sums.gram), equations, moments.weight])
    rule, squares = ArmsLoss((1.0,) + (0.0,) * (size - 1)), sums.squares
    if np.ptp(factors):
        with np.errstate(all="ignore"):
            between = -np.nan_to_num(rule.loss(totals.T))
        squares = float(
            factors
            @ (between + moments.error * (squares - between.sum()) / (moments.error.sum() or 1))
        )
    centres = tuple(sums.common.tolist())
    return Likelihood(
        name, rule, totals * factors[:, None], squares, centres[0], variance, centres=centres
    )


def compare(likelihood: Likelihood, contrast: np.ndarray, weight: np.ndarray) -> Likelihood:
    """The same scores, with estimates of another contrast, which has this `weight` [K]."""
    totals = np.column_stack([likelihood.totals[:, :-1], weight])
    rule, centre = ArmsLoss(tuple(contrast.tolist())), float(contrast @ likelihood.centres)
    return dataclasses.replace(likelihood, rule=rule, totals=totals, centre=centre)


def whitened(likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights [K], centred sums [K, D], and [D] what turns their means into the estimate.

    Several arms are turned into independent ones, as if each cell had the same mix of them.
    """
    if not isinstance(rule := likelihood.rule, ArmsLoss):
        return likelihood.totals[:, 0], likelihood.totals[:, [likelihood.coefficients]], np.ones(1)
    system, weight = likelihood.totals[:, 1:-1][:, rule.equations.layout], likelihood.totals[:, 0]
    values, vectors = np.linalg.eigh(system[..., :-1].sum(0) / weight.sum())
    whiten = vectors[:, values > SINGULAR] / np.sqrt(values[values > SINGULAR])
    return weight, system[..., -1] @ whiten, np.array(rule.contrast) @ whiten
