"""What the cells' own data say, whatever the partition."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from rps_jax._analyses.quantity import Quantity
from rps_jax._base.arrays import ratio
from rps_jax._results.problem import Problem


def direct(problem: Problem, quantity: Quantity) -> dict[str, np.ndarray]:
    """The unpooled estimate of each row, and its robust standard error."""
    design = problem.design
    moments = problem.moments
    sample = problem.sample
    family = problem.family
    if quantity.pooled is not None:
        sums, sides = quantity.pooled
        estimates = sample.estimates(sums) if family else np.full(len(quantity.keys), np.nan)
        if moments.tallies is not None and len(quantity.signs) == 1:
            estimates = problem.measure.corrected(estimates, (sums != 0) @ moments.tallies)
        errors = sample.about_groups(sides, sides.max() + 1).errors(sums)
        return {"direct": estimates, "direct_se": np.where(np.isnan(estimates), np.nan, errors)}
    own = moments.estimates if family else problem.coefficients(problem.likelihood.totals)[:, 0]
    if moments.tallies is not None and len(quantity.row) == len(quantity.keys):
        own = problem.measure.corrected(own, moments.tallies)  # an average needs every cell's
    cells = quantity.cells.reshape(-1, len(design.features))
    places = design.at(cells, np.arange(len(own)) + 1).reshape(quantity.cells.shape[:2]) - 1
    values = np.append(own, np.nan)[places] @ quantity.signs
    estimates, errors = quantity.average(values), np.full(len(quantity.keys), np.nan)
    known = np.flatnonzero(~np.isnan(values))
    if family and len(known):
        entries = quantity.shares(np.ones((1, len(known))), known).T * quantity.signs
        at = (quantity.row[known].repeat(len(quantity.signs)), places[known].ravel())
        sums = sparse.csr_array((entries.ravel(), at), (len(estimates), len(own)))
        errors = sample.errors(sums)
    return {"direct": estimates, "direct_se": np.where(np.isnan(estimates), np.nan, errors)}


def lack_of_fit(problem: Problem, fitted: np.ndarray) -> pd.DataFrame:
    """For each feature, an F test of the residuals of `fitted` [K] between its levels."""
    moments, sandwich, family, rows = problem.moments, problem.sample.sandwich, problem.family, []
    dispersion = problem.dispersion
    residuals = np.nan_to_num(moments.weight * (moments.estimates - fitted))
    variances = np.full(len(fitted), np.nan)
    if family:
        variances = sandwich.information * family.unit_variances(moments, np.nan_to_num(fitted))
    effects = np.nan_to_num(dispersion.design_effects(problem.design), nan=np.inf)
    largest = dispersion.clustering(problem.design)
    given = "variance" in problem.given
    for feature, level, effect in zip(problem.design.features, problem.design.cells.T, effects):
        # The model's variance is that of the most clustered feature. This one may have less.
        modelled = variances * (1 if given else np.clip(effect, 1, largest) / largest)
        robust = np.where(np.isnan(sandwich.own), modelled, sandwich.own)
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
        left = sandwich.all_degrees
        known = given or np.isinf(left) or (family is None and sandwich.clusters is None)
        p = (
            special.chdtrc(degrees, degrees * statistic)
            if known
            else special.fdtrc(degrees, left, statistic)
        )
        rows.append((feature.name, degrees, statistic, p))
    return pd.DataFrame(rows, columns=["feature", "df", "statistic", "p"])
