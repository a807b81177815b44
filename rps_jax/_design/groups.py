"""Estimates for groups of cells from their own rows, and a test that they are alike."""

import numpy as np
from scipy import sparse, special

from rps_jax._base.arrays import ratio
from rps_jax._design.moments import Moments
from rps_jax._design.noise import Noise


def pooling(moments: Moments, group: np.ndarray, count: int) -> sparse.csr_array:
    """[groups, K] each cell's share in the estimate of its `group`. Group −1 is none."""
    cells = np.flatnonzero((group >= 0) & (moments.weight > 0))
    weight, group = moments.weight[cells], group[cells]
    return sparse.csr_array(
        (weight / np.bincount(group, weight)[group], (group, cells)), (count, len(moments.weight))
    )


def estimates(moments: Moments, sums: sparse.csr_array) -> np.ndarray:
    """[X] NaN where a sum has no cells."""
    return np.where(np.diff(sums.indptr) > 0, sums @ np.nan_to_num(moments.estimates), np.nan)


def covariance(
    moments: Moments, noise: Noise, sums: sparse.csr_array, common: np.ndarray
) -> np.ndarray:
    """[X, X] robust."""
    loadings = sums.multiply(np.nan_to_num(ratio(1, moments.weight))).tocsr()
    return noise.scatter(loadings, moments.weight, common).covariance


def wald(contrasts: np.ndarray, covariance: np.ndarray, noise: Noise) -> float:
    """The p-value that all are zero; with clusters, from Hotelling's distribution."""
    if not len(contrasts) or not (degrees := np.linalg.matrix_rank(covariance, hermitian=True)):
        return np.nan
    statistic = contrasts @ np.linalg.pinv(covariance, hermitian=True) @ contrasts
    if noise.scores is None:
        return float(special.fdtrc(degrees, max(noise.degrees, 1), statistic / degrees))
    clusters = noise.scores.shape[0]
    left = clusters - degrees
    return (
        float(special.fdtrc(degrees, left, statistic / degrees * left / (clusters - 1)))
        if left > 0
        else np.nan
    )


def reach(noise: Noise, interval: float = 0.95) -> float:
    """In standard errors, half a confidence interval."""
    degrees = noise.degrees if noise.scores is None else noise.scores.shape[0] - 1
    return float(special.stdtrit(max(degrees, 1), (1 + interval) / 2))
