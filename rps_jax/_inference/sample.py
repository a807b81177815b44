"""Estimates, errors and tests for any sums of the cells' own estimates, whatever they are of."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from rps_jax._base.arrays import ratio
from rps_jax._inference.moments import Moments
from rps_jax._inference.sandwich import Sandwich

_ENTRIES = 2**22


class Estimate(NamedTuple):
    """Numbers, or arrays of one shape."""

    value: Any
    se: Any
    degrees: Any

    def columns(self, interval: float = 0.95) -> dict[str, Any]:
        """With a confidence interval from Student's distribution."""
        critical = special.stdtrit(np.clip(self.degrees, 1, 1e12), (1 + interval) / 2)
        lower, upper = self.value - critical * self.se, self.value + critical * self.se
        return {"estimate": self.value, "se": self.se, "lower": lower, "upper": upper}

    def negated(self) -> "Estimate":
        return self._replace(value=-self.value)


@dataclasses.dataclass(frozen=True)
class Sample:
    """What the rows say of one number in each cell: a mean, a rate or one comparison of arms."""

    moments: Moments
    sandwich: Sandwich

    def pooling(self, group: np.ndarray, count: int) -> sparse.csr_array:
        """[groups, K] each cell's share in the estimate of its `group`. Group −1 is none."""
        weights = self.moments.weight
        cells = np.flatnonzero((group >= 0) & (weights > 0))
        weight, group = weights[cells], group[cells]
        shares = weight / np.bincount(group, weight)[group]
        return sparse.csr_array((shares, (group, cells)), (count, len(weights)))

    def estimates(self, sums: sparse.csr_array) -> np.ndarray:
        """[X, K] -> [X] NaN where a sum has no cells."""
        values = sums @ np.nan_to_num(self.moments.estimates)
        return np.where(np.diff(sums.indptr) > 0, values, np.nan)

    def errors(self, sums: sparse.csr_array) -> np.ndarray:
        """[X, K] -> [X] robust standard errors; NaN where a sum has no cells."""
        sandwich, loadings = self.sandwich, self._loadings(sums)
        coefficients, variances = sandwich.coefficients, np.zeros(sums.shape[0])
        held = max(coefficients.meat.shape) if coefficients else sandwich.width
        step = _ENTRIES // (held + 1) + 1
        for some in (slice(first, first + step) for first in range(0, len(variances), step)):
            variances[some] = sandwich.root(loadings[some]).variances
            if coefficients:
                added = coefficients.added_variance(sums[some], loadings[some])
                variances[some] += (1 - sandwich.shrinkage(loadings[some])) * added
        return np.where(np.diff(sums.indptr) > 0, np.sqrt(variances.clip(0)), np.nan)

    def covariance(self, sums: sparse.csr_array) -> np.ndarray:
        """[X, K] -> [X, X]"""
        covariance = self.sandwich.root(self._loadings(sums)).covariance
        if self.sandwich.coefficients is None or self.sandwich.as_saved:
            return covariance
        scales = np.nan_to_num(ratio(self.errors(sums), np.sqrt(covariance.diagonal())))
        return covariance * np.outer(scales, scales)

    def estimate(self, sums: sparse.csr_array) -> Estimate:
        degrees = self.sandwich.degrees_of(self._loadings(sums))
        return Estimate(self.estimates(sums), self.errors(sums), degrees)

    def of_groups(self, group: np.ndarray, count: int) -> Estimate:
        """[count] with errors for the population that each group's rows were drawn from."""
        return self.about_groups(group, count).estimate(self.pooling(group, count))

    def overall(self) -> Estimate:
        estimate = self.of_groups(np.zeros(len(self.moments.rows), int), 1)
        return Estimate(*(float(each[0]) for each in estimate))

    def about_groups(self, group: np.ndarray, count: int) -> "Sample":
        """With residuals from the groups' estimates, so errors count the mix of their cells."""
        if self.sandwich.squares is None or (self.sandwich.as_saved and self.sandwich.saturated):
            return self
        fitted = np.append(self.estimates(self.pooling(group, count)), np.nan)[group]
        sandwich, n = self.sandwich, self.moments.n
        if sandwich.saturated:  # the cells' own estimates no longer cost degrees of freedom
            freed = np.count_nonzero(self.moments.weight[group >= 0]) - len(np.unique(group))
            sandwich = dataclasses.replace(sandwich, degrees=sandwich.degrees + max(int(freed), 0))
        return Sample(self.moments, sandwich.about(fitted, n))

    def test(self, contrasts: np.ndarray, covariance: np.ndarray) -> float:
        """Wald's p-value that all are zero; with clusters, from Hotelling's distribution."""
        if not len(contrasts) or not (rank := np.linalg.matrix_rank(covariance, hermitian=True)):
            return np.nan
        statistic = contrasts @ np.linalg.pinv(covariance, hermitian=True) @ contrasts / rank
        degrees = min(self.sandwich.all_degrees, 1e9)
        left = degrees - rank + 1 if self.sandwich.clusters else degrees
        return float(special.fdtrc(rank, left, statistic * left / degrees)) if left > 0 else np.nan

    def test_alike(self, sums: sparse.csr_array) -> float:
        """The p-value that these sums [X, K] are all equal; NaN for fewer than two."""
        steps = np.eye(sums.shape[0])[1:] - np.eye(sums.shape[0])[:1]
        return self.test(steps @ self.estimates(sums), steps @ self.covariance(sums) @ steps.T)

    def with_common(self, variances: np.ndarray) -> "Sample":
        """With a model's variances [K] for each unit of weight as the common ones."""
        common = variances * self.sandwich.information
        return Sample(self.moments, dataclasses.replace(self.sandwich, common=common))

    def with_known(self, variances: np.ndarray) -> "Sample":
        """The same, for variances that follow from the means and cost no degrees of freedom."""
        sandwich = self.with_common(variances).sandwich
        return Sample(self.moments, dataclasses.replace(sandwich, is_known=True))

    def negated(self) -> "Sample":
        return Sample(self.moments.negated(), self.sandwich.negated())

    def reweighted(self, factors: np.ndarray) -> "Sample":
        return Sample(self.moments.reweighted(factors), self.sandwich.scaled(factors))

    def summed(self, place: np.ndarray) -> "Sample":
        return Sample(self.moments.summed(place), self.sandwich.summed(place))

    def _loadings(self, sums: sparse.csr_array) -> sparse.csr_array:
        return sums.multiply(np.nan_to_num(ratio(1, self.moments.weight))).tocsr()
