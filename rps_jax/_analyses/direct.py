"""What the cells' own data say, whatever the partition."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from rps_jax._analyses.quantity import Quantity
from rps_jax._base.arrays import ratio
from rps_jax._design import groups
from rps_jax._results.problem import Problem


def direct(problem: Problem, quantity: Quantity) -> dict[str, np.ndarray]:
    """The unpooled estimate of each row, and its robust standard error."""
    design, moments, law = problem.design, problem.moments, problem.law
    if quantity.pooled is not None:
        estimates = (
            groups.estimates(moments, quantity.pooled)
            if law
            else np.full(len(quantity.keys), np.nan)
        )
        errors = problem.noise.errors(quantity.pooled, moments, problem.common)
        return {"direct": estimates, "direct_se": np.where(np.isnan(estimates), np.nan, errors)}
    own = moments.estimates if law else problem.coefficients(problem.likelihood.totals)[:, 0]
    cells = quantity.cells.reshape(-1, len(design.features))
    places = design.at(cells, np.arange(len(own)) + 1).reshape(quantity.cells.shape[:2]) - 1
    values = np.append(own, np.nan)[places] @ quantity.signs
    estimates, errors = quantity.average(values), np.full(len(quantity.keys), np.nan)
    known = np.flatnonzero(~np.isnan(values))
    if law and len(known):
        entries = quantity.shares(np.ones((1, len(known))), known).T * quantity.signs
        at = (quantity.row[known].repeat(len(quantity.signs)), places[known].ravel())
        sums = sparse.csr_array((entries.ravel(), at), (len(estimates), len(own)))
        errors = problem.noise.errors(sums, moments, problem.common)
    return {"direct": estimates, "direct_se": np.where(np.isnan(estimates), np.nan, errors)}


def lack_of_fit(problem: Problem, fitted: np.ndarray) -> pd.DataFrame:
    """For each feature, an F test of the residuals of `fitted` [K] between its levels."""
    moments, noise, law, rows = problem.moments, problem.noise, problem.law, []
    residuals = np.nan_to_num(moments.weight * (moments.estimates - fitted))
    variances = np.full(len(fitted), np.nan)
    if law:
        variances = moments.weight * law.unit_variances(moments, np.nan_to_num(fitted))
    effects = np.nan_to_num(noise.design_effects(moments, problem.design), nan=np.inf)
    largest = noise.clustering(moments, problem.design, needed=False)
    given = "variance" in problem.given
    for feature, level, effect in zip(problem.design.features, problem.design.cells.T, effects):
        # The model's variance is that of the most clustered feature. This one may have less.
        modelled = variances * (1 if given else np.clip(effect, 1, largest) / largest)
        robust = np.where(np.isnan(noise.own), modelled, noise.own)
        weight, total, *spreads = (
            np.bincount(level, values) for values in (moments.weight, residuals, modelled, robust)
        )
        levels = weight > 0
        gaps = ratio(total, weight)[levels]
        precisions = ratio(weight**2, np.maximum(*spreads))[levels]
        degrees = len(gaps) - 1
        statistic = (
            precisions @ (gaps - precisions @ gaps / precisions.sum()) ** 2 / (degrees or np.nan)
        )
        left = noise.degrees if noise.scores is None else noise.scores.shape[0] - 1
        known = given or not left or (problem.likelihood.variance is None and noise.scores is None)
        p = (
            special.chdtrc(degrees, degrees * statistic)
            if known
            else special.fdtrc(degrees, left, statistic)
        )
        rows.append((feature.name, degrees, statistic, p))
    return pd.DataFrame(rows, columns=["feature", "df", "statistic", "p"])
