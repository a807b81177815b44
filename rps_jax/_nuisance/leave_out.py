"""Least-squares residuals from the fit without a row, or without its cluster."""

import numpy as np
from scipy import sparse

from rps_jax._nuisance.regression import Regression

_ENTRIES = 2**21
_WHOLE = 1 - 1e-8  # a leverage above this is 1


def residuals(regression: Regression, values: np.ndarray) -> np.ndarray:
    """[X, rows] NaN for a row of leverage 1, of which the others predict nothing."""
    rows = regression.rows
    within = np.array([regression.residuals(each) for each in values])
    if rows.clusters is None:
        leverage = _leverages(regression)
        return within / np.where(leverage < _WHOLE, 1 - leverage, np.nan)
    roots = np.sqrt(rows.weighted(np.ones(len(rows.places))))
    centred = np.array([each - rows.mean(each) for each in values])
    order = np.argsort(rows.clusters.values, kind="stable")
    for cluster in np.split(order, np.bincount(rows.clusters.values).cumsum()[:-1]):
        absorbed, rest = _whitened(regression, cluster)
        design = np.hstack([absorbed[:, np.unique(absorbed.indices)].toarray(), rest])
        vectors, singular, _ = np.linalg.svd(design * roots[cluster, None], full_matrices=False)
        leverage = singular**2
        left, whole = ((each[:, cluster] * roots[cluster]) @ vectors for each in (within, centred))
        # Where only this cluster can fit a direction, nothing is taken out along it.
        alone = np.where(leverage < _WHOLE, left / (1 - leverage.clip(max=_WHOLE)), whole)
        within[:, cluster] += (alone - left) @ vectors.T / roots[cluster]
    return within


def _leverages(regression: Regression) -> np.ndarray:
    """[rows] of one of the rows that each stands for."""
    rows, equations = regression.rows, regression.equations
    dense = len(equations.scale) - np.ptp(equations.absorbed)
    count, squares = len(rows.places), []
    for some in np.array_split(np.arange(count), count * dense // _ENTRIES + 1):
        absorbed, rest = _whitened(regression, some)
        squares.append(absorbed.power(2).sum(1) + np.square(rest).sum(1))
    return np.concatenate(squares) * (1 if rows.weights is None else rows.weights)


def _whitened(regression: Regression, some: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    design = sparse.hstack([block.matrix(some) for block in regression.blocks], format="csr")
    return regression.equations.whitened(design)
