"""Drawing pools' coefficients from their posterior, given a partition."""

import numpy as np

from rps_jax._models.bernoulli import LogLoss
from rps_jax._models.gaussian import SquaredError
from rps_jax._models.likelihood import Fit, Likelihood
from rps_jax._models.linear import ALIASED, LeastSquares


def sampler(likelihood: Likelihood, g: float, random: np.random.Generator) -> Fit:
    rule, shrink = likelihood.rule, g / (1 + g)

    def rates(totals: np.ndarray) -> np.ndarray:
        """Under Jeffreys' prior."""
        weight, ones = totals.T
        drawn = random.beta(ones + 0.5, weight - ones + 0.5)
        return np.where(weight > 0, drawn, np.nan)[:, None]

    def normals(totals: np.ndarray) -> np.ndarray:
        """Under the g-prior: noise goes into the triangular system that gives the estimates."""
        system = totals[:, LeastSquares(likelihood.coefficients).layout]  # [pools, P, P + 1]
        size, diagonal = system.shape[1], system.diagonal(axis1=1, axis2=2).copy()
        for j in range(size):
            pivot = system[:, j, j]
            pivot = np.where(pivot > ALIASED * diagonal[:, j], pivot, np.inf)
            system[:, j] /= np.sqrt(pivot)[:, None]
            system[:, j + 1 :] -= system[:, j, j + 1 : size, None] * system[:, j, None]
        noise = random.normal(0, np.sqrt(shrink * (likelihood.variance or 0)), diagonal.shape)
        aliased = system.diagonal(axis1=1, axis2=2) == 0
        target = np.where(aliased, 0, shrink * system[..., -1] + noise)
        factor = np.triu(system[..., :-1]) + aliased[..., None] * np.eye(size)
        return np.where(aliased, np.nan, np.linalg.solve(factor, target[..., None])[..., 0])

    if isinstance(rule, LogLoss):
        return rates
    if isinstance(rule, SquaredError | LeastSquares):
        return normals
    raise ValueError(
        f"sample() needs a posterior for each pool, which {likelihood.name} in model= does not "
        "define. Use predict(rows, each=True) with weights for the spread over members."
    )
