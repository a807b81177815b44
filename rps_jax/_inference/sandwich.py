"""The one variance of estimates, and the one rule for degrees of freedom.

A cell's estimate is off by the sum of its rows' scores over its weight. So the error of any sum of
estimates is a sum of the cells' scores, with *loadings* that are the bread. This is the meat.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rps_jax._base.arrays import ratio
from rps_jax._nuisance.equations import NormalEquations, squared

_ENOUGH = 9  # degrees of freedom, with which a sum is judged by its own rows alone
_FEW_CLUSTERS = 5  # of equal weight: a cell's own fit takes too much of their scores
_MOST_COMPRESSED = 2048  # cells


class Root(NamedTuple):
    """The covariance of X sums of scores is `own ownᵀ + shared sharedᵀ`."""

    own: sparse.csr_array  # [X, K]
    shared: sparse.csr_array  # [X, Z] through the clusters

    @property
    def variances(self) -> np.ndarray:
        return np.asarray(self.own.power(2).sum(1) + self.shared.power(2).sum(1))

    @property
    def covariance(self) -> np.ndarray:
        return np.asarray((self.own @ self.own.T + self.shared @ self.shared.T).toarray())


@dataclasses.dataclass(frozen=True)
class Clusters:
    """Sums for each cluster in each cell, [clusters, K]. Sets of format 2 have only `scores`."""

    scores: sparse.csr_array  # times the `correction`
    weights: sparse.csr_array | None = None
    information: sparse.csr_array | None = None  # None if it is the `weights`
    shocks: sparse.csr_array | None = None  # what a shock to the whole cluster adds to the scores
    correction: float = 1.0  # the root of the usual small-sample factor, CR1

    def __len__(self) -> int:
        return int(self.scores.shape[0])

    def mapped(self, change: Callable[[sparse.csr_array], sparse.csr_array]) -> "Clusters":
        sums = (self.scores, self.weights, self.information, self.shocks)
        scores, weights, information, shocks = (
            each if each is None else change(each) for each in sums
        )
        return Clusters(scores, weights, information, shocks, self.correction)

    @functools.cached_property
    def roots(self) -> list[sparse.csr_array]:
        """[K, X] of the scores, shocks and information: as the transposes, but perhaps narrower."""
        none = sparse.csr_array((self.scores.shape[1], 0))
        information = self.weights if self.information is None else self.information
        return [none if m is None else _root(m) for m in (self.scores, self.shocks, information)]

    @property
    def thin(self) -> np.ndarray:
        """[K] whether a cell rests on few clusters."""
        if self.weights is None:
            return np.zeros(self.scores.shape[1], bool)
        return self.weights.sum(0) ** 2 < _FEW_CLUSTERS * self.weights.power(2).sum(0)


@dataclasses.dataclass(frozen=True)
class Coefficients:
    """The saturated regression, whose covariates' coefficients are estimates too."""

    equations: NormalEquations
    meat: sparse.csr_array  # its scores [clusters, columns], or without clusters their products
    alone: sparse.csr_array | np.ndarray  # the cells' scores [clusters, K], or their variances [K]

    def added_variance(self, sums: sparse.csr_array, loadings: sparse.csr_array) -> np.ndarray:
        """[X] for these `sums` [X, K] of the cells' estimates. It may be negative."""
        influence = self.equations.influence(sums.toarray().T)
        moved = self.meat @ influence
        if isinstance(self.alone, np.ndarray):
            return (moved * influence).sum(0) - loadings.power(2) @ np.nan_to_num(self.alone)
        return (moved**2).sum(0) - (self.alone @ loadings.T).power(2).sum(0)


@dataclasses.dataclass(frozen=True)
class Sandwich:
    """Sets of formats 1 and 2 lack `squares`, `reference` and `satterthwaite`."""

    degrees: int  # rows, less the rank of all that was fitted
    saturated: bool  # whether the residuals are from each cell's own estimate
    own: np.ndarray  # [K] the variance of each cell's score; NaN if it has too few rows to say
    common: np.ndarray  # [K] the same, if all rows are equally noisy
    information: np.ndarray  # [K] the sum of the squared loadings of the rows
    squares: np.ndarray | None = None  # [3, K] Σ u², Σ u a and Σ a², for scores u and weights a
    reference: np.ndarray | None = None  # [K] the fitted values that the residuals are from
    satterthwaite: np.ndarray | None = None  # [K] squared information over degrees of freedom
    clusters: Clusters | None = None
    coefficients: Coefficients | None = None
    independent: np.ndarray | None = None  # [K] stands for `own` and `common` in summed cells
    is_known: bool = False  # whether `common` follows from the means, as for counts
    as_saved: bool = False  # in format 3 or earlier, whose sets keep the errors that they had
    by_feature: np.ndarray | None = None  # as saved: each comparison had its own `Dispersion`

    @property
    def all_degrees(self) -> float:
        """Of the common variance. With none to estimate it from, it is the model's own."""
        if self.clusters:
            return len(self.clusters) - 1
        return self.degrees if self.degrees and not self.is_known else np.inf

    @property
    def width(self) -> int:
        """Of a `Root`'s `shared`."""
        return sum(root.shape[1] for root in self.clusters.roots[:2]) if self.clusters else 0

    def root(self, loadings: sparse.csr_array, together: int = 1) -> Root:
        """Of the covariance of sums of the scores, with these `loadings` [X, K].

        It is robust, and drawn towards the common variance as far as a sum rests on few rows or
        clusters. Each run of so many sums goes `together` with its first.
        """
        shrinkage = self.shrinkage(loadings[::together]).repeat(together)
        own, cell = loadings.copy(), loadings.indices
        share = shrinkage.repeat(np.diff(loadings.indptr))
        own.data *= np.sqrt((1 - share) * self._independent[cell] + share * self.common[cell])
        if self.clusters is None:
            return Root(own, sparse.csr_array((own.shape[0], 0)))
        parts = zip((1 - shrinkage, shrinkage), self.clusters.roots[:2])
        shared = [loadings.multiply(np.sqrt(part)[:, None]) @ root for part, root in parts]
        return Root(own, sparse.hstack(shared, format="csr"))

    def shrinkage(self, loadings: sparse.csr_array) -> np.ndarray:
        """[X] the common variance's share: all with no degrees of freedom, none with enough."""
        return (1 - self._own_degrees(loadings) / _ENOUGH).clip(0, 1) ** 2

    def degrees_of(self, loadings: sparse.csr_array) -> np.ndarray:
        """[X] Satterthwaite's, for the mixture of a sum's own variance and the common one."""
        if self.as_saved:
            return np.full(loadings.shape[0], dataclasses.replace(self, is_known=False).all_degrees)
        share, own = self.shrinkage(loadings), self._own_degrees(loadings).clip(1)
        inverse = (1 - share) ** 2 / own + share**2 / self.all_degrees
        degrees = np.nan_to_num(ratio(1, inverse), nan=np.inf)
        return np.minimum(degrees.clip(1), self.all_degrees)

    def about(self, fitted: np.ndarray, n: int) -> "Sandwich":
        """With residuals from these values [K] where they are not NaN, each row for itself."""
        assert self.squares is not None
        step, (own, cross, fourth) = np.nan_to_num(fitted - self.reference), self.squares
        moved = (own - 2 * step * cross + step**2 * fourth).clip(0)
        return dataclasses.replace(
            self,
            own=moved * n / (self.degrees or n),
            squares=np.array([moved, cross - step * fourth, fourth]),
            reference=self.reference + step,
            satterthwaite=fourth
            if self.satterthwaite is None or self.saturated
            else self.satterthwaite,
            clusters=self._clusters_about(step),
        )

    def about_best(self, fitted: np.ndarray, n: int) -> "Sandwich":
        """With the MAP's residuals, except in cells whose own can be trusted."""
        if not self.saturated:
            return self.about(fitted, n)
        if self.clusters is None or self.squares is None:
            return self
        moved = self.about(np.where(self.clusters.thin, fitted, np.nan), n)
        return dataclasses.replace(moved, own=self.own, satterthwaite=self.satterthwaite)

    def scaled(self, factors: np.ndarray) -> "Sandwich":
        """With each cell's weights and scores multiplied by its factor."""
        return dataclasses.replace(
            self,
            own=self.own * factors**2,
            common=self.common * factors**2,
            squares=self.squares * factors**2,
            coefficients=None,
            clusters=self.clusters and self.clusters.mapped(lambda m: m.multiply(factors).tocsr()),
        )

    def widened(self, factors: np.ndarray) -> "Sandwich":
        """With each cell's errors, but not its weights, multiplied by its factor."""
        assert self.squares is not None
        clusters = self.clusters and dataclasses.replace(
            self.clusters, scores=self.clusters.scores.multiply(factors).tocsr()
        )
        return dataclasses.replace(
            self,
            own=self.own * factors**2,
            common=self.common * factors**2,
            squares=self.squares * factors ** np.array([[2], [1], [0]]),
            clusters=clusters,
        )

    def negated(self) -> "Sandwich":
        assert self.squares is not None
        assert self.reference is not None
        clusters = self.clusters and dataclasses.replace(
            self.clusters, scores=-self.clusters.scores
        )
        squares = self.squares * [[1], [-1], [1]]
        return dataclasses.replace(
            self, clusters=clusters, squares=squares, reference=-self.reference
        )

    def summed(self, place: np.ndarray) -> "Sandwich":
        """With each cell added to the one at its `place`, as far as `root` needs."""
        adding = sparse.csr_array((np.ones(len(place)), (np.arange(len(place)), place)))
        own = self._independent @ adding
        return Sandwich(
            self.degrees,
            self.saturated,
            own,
            self.common @ adding,
            self.information @ adding,
            satterthwaite=None if self.satterthwaite is None else self.satterthwaite @ adding,
            clusters=self.clusters and self.clusters.mapped(lambda m: m @ adding),
            independent=own,
            by_feature=self.by_feature,
        )

    def _clusters_about(self, step: np.ndarray) -> Clusters | None:
        if (clusters := self.clusters) is None or clusters.weights is None:
            return clusters
        scores = clusters.scores - clusters.weights.multiply(clusters.correction * step)
        return dataclasses.replace(clusters, scores=scores.tocsr())

    def _own_degrees(self, loadings: sparse.csr_array) -> np.ndarray:
        """[X] about the number of equally heavy rows or clusters that a sum rests on."""
        squares = loadings.power(2)
        expected = (squares @ self.information) ** 2
        if self.clusters and self.clusters.weights is not None:
            by_cluster = (squares @ self.clusters.roots[2]).power(2).sum(1)
            return np.nan_to_num(ratio(expected, by_cluster) - 1)
        if self.satterthwaite is not None and self.clusters is None:
            return np.nan_to_num(ratio(expected, squares.power(2) @ self.satterthwaite))
        return np.full(loadings.shape[0], np.inf)

    @functools.cached_property
    def _independent(self) -> np.ndarray:
        """[K] the variance of each cell's score, beside what the clusters' scores carry."""
        if self.independent is not None:
            return self.independent
        if self.clusters is None:
            return np.where(np.isnan(self.own), self.common, self.own)
        carried = self.clusters.scores.power(2).sum(0)
        return np.where(np.isnan(self.own), (self.common - carried).clip(0), 0)


def _root(matrix: sparse.csr_array) -> sparse.csr_array:
    if not matrix.shape[1] <= min(_MOST_COMPRESSED, matrix.nnz / matrix.shape[1] / 2):
        return matrix.T.tocsr()
    values, vectors = np.linalg.eigh(squared(matrix))
    return sparse.csr_array(vectors * np.sqrt(values.clip(0)))
