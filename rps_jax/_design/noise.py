"""How large the noise is, and how it moves the cells' own estimates.

A row's *score* is its weighted residual (times its centred treatment, for an effect). A cell's
estimate is off by the sum of its rows' scores over its weight.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._design.adjustment import Adjustment, squared
from rps_jax._design.design import Design
from rps_jax._design.moments import Moments

_ENOUGH = 9  # degrees of freedom, with which a sum is judged by its own rows alone
_FEW_DEGREES = 30
_ENTRIES = 2**22
_MOST_COMPRESSED = 2048  # cells


class Scatter(NamedTuple):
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
class Noise:
    """Sets of formats 1 and 2 lack the fields from `squares` on."""

    degrees: int  # rows, less the regression's rank
    inflation: float  # Σ (w e)² / Σ w e²
    own: np.ndarray  # [K] the variance of each cell's score; NaN if it has too few rows to say
    clusters: str | None = None  # the column's name
    scores: sparse.csr_array | None = None  # [clusters, K]
    adjustment: Adjustment | None = None  # of the saturated regression
    meat: sparse.csr_array | None = None  # its scores [clusters, columns], or else their products
    by_feature: np.ndarray | None = None  # [M] each feature's own variance, with clusters
    squares: np.ndarray | None = None  # [3, K] Σ u², Σ u v and Σ v², for scores u and weights v
    reference: np.ndarray | None = None  # [K] the fitted values that the residuals are from
    doubt: np.ndarray | None = None  # [K] the squared weight over the degrees of freedom
    weights: sparse.csr_array | None = None  # [clusters, K] each cluster's part of a cell's weight
    exposure: sparse.csr_array | None = None  # [clusters, K] of the scores to a cluster's own shock
    correction: float = 1.0  # of the cluster's scores, for the degrees of freedom
    residual: float | None = None  # the plain variance, if the regression was not saturated
    outcome: float | None = None  # the outcome's variance
    collinearity: np.ndarray | None = None  # [M] where there are covariates but no `adjustment`

    def plain(self, moments: Moments) -> float:
        """The variance without clusters, or 0 if that cannot be had."""
        if self.residual is not None:
            return self.residual
        return self.inflation * float(moments.error.sum()) / self.degrees if self.degrees else 0.0

    def about(self, fitted: np.ndarray, moments: Moments) -> "Noise":
        """With residuals from these fitted values [K], each row counting for itself."""
        assert self.squares is not None
        step, (own, cross, fourth) = np.nan_to_num(fitted - self.reference), self.squares
        moved = (own - 2 * step * cross + step**2 * fourth).clip(0)
        scores = self.scores
        if scores is not None and self.weights is not None:
            scores = (scores - self.weights.multiply(self.correction * step)).tocsr()
        return dataclasses.replace(
            self,
            own=moved * moments.n / (self.degrees or moments.n),
            scores=scores,
            squares=np.array([moved, cross - step * fourth, fourth]),
            reference=self.reference + step,
            doubt=fourth,
        )

    def negated(self) -> "Noise":
        assert self.squares is not None
        assert self.reference is not None
        scores = None if self.scores is None else -self.scores
        squares = self.squares * [[1], [-1], [1]]
        return dataclasses.replace(self, scores=scores, squares=squares, reference=-self.reference)

    def summed(self, place: np.ndarray, common: np.ndarray, plain: float) -> "Noise":
        """With each cell added to the one at its `place`, as far as `scatter` needs."""
        adding = sparse.csr_array((np.ones(len(place)), (np.arange(len(place)), place)))
        scores, weights, exposure = (
            None if each is None else each @ adding
            for each in (self.scores, self.weights, self.exposure)
        )
        doubt = None if self.doubt is None else self.doubt @ adding
        own = self._independent(common) @ adding
        return _Summed(
            self.degrees,
            self.inflation,
            own,
            self.clusters,
            scores,
            by_feature=self.by_feature,
            residual=plain,
            doubt=doubt,
            weights=weights,
            exposure=exposure,
        )

    def design_effects(self, moments: Moments, design: Design) -> np.ndarray:
        """[M] each feature's own variance over the plain one; NaN with too few clusters."""
        if self.by_feature is None or not self.plain(moments):
            return np.ones(len(design.features))
        return self.by_feature / self.plain(moments)

    def clustering(self, moments: Moments, design: Design, *, needed: bool) -> float:
        """What clusters multiply the plain variance by."""
        effects = self.design_effects(moments, design)
        if needed and np.isnan(effects).any():
            assert self.scores is not None
            name = checks.show(design.features[np.isnan(effects).argmax()].name)
            raise ValueError(
                f"clusters= makes {self.scores.shape[0]:,} clusters, and the default variance "
                f"needs more than {name} has levels. Group its levels with bins=, or give "
                "variance= or eta=."
            )
        return float(np.nanmax([1, *effects]))

    def variance(self, moments: Moments, *, warn: bool) -> float:
        """The plain variance, or failing that the outcome's."""
        if plain := self.plain(moments):
            if warn and self.degrees < _FEW_DEGREES:
                checks.warn(
                    f"The noise's variance is estimated with only {self.degrees} degrees of "
                    "freedom, so the defaults that rest on it are rough. Give variance= if you "
                    "know it."
                )
            return plain
        if warn:
            reason = "no cell's rows differ" if self.degrees else "no cell has rows to spare"
            checks.warn(
                f"The noise's variance cannot be estimated, because {reason}. The outcome's "
                "variance is used instead, which favours pooling. Give variance= if you know it."
            )
        return self.outcome or moments.squares / (moments.n - 1) or math.ulp(1.0)

    def scatter(
        self, loadings: sparse.csr_array, weight: np.ndarray, common: np.ndarray, together: int = 1
    ) -> Scatter:
        """The noise of sums of the scores, with these `loadings` [X, K].

        It is robust, and drawn towards the `common` variances [K] as far as a sum rests on few rows
        or clusters. Each run of so many sums goes `together` with its first.
        """
        lent = self._lent(loadings[::together], weight).repeat(together)[:, None]
        row = np.repeat(np.arange(len(lent)), np.diff(loadings.indptr))
        own, column = loadings.copy(), loadings.indices
        own.data *= np.sqrt(
            (1 - lent[row, 0]) * self._independent(common)[column] + lent[row, 0] * common[column]
        )
        if self.scores is None:
            return Scatter(own, sparse.csr_array((own.shape[0], 0)))
        roots = [
            loadings.multiply(np.sqrt(part)) @ root
            for part, root in zip((1 - lent, lent), self._roots[:2])
        ]
        return Scatter(own, sparse.hstack(roots, format="csr"))

    @property
    def width(self) -> int:
        """Of a `Scatter`'s `shared`."""
        return sum(root.shape[1] for root in self._roots[:2])

    def errors(self, sums: sparse.csr_array, moments: Moments, common: np.ndarray) -> np.ndarray:
        """[X, K] -> [X] robust standard errors of these sums of the cells' own estimates."""
        on_scores = sums.multiply(np.nan_to_num(ratio(1, moments.weight))).tocsr()
        held = self.width if self.meat is None else max(self.meat.shape)
        step, variances = _ENTRIES // (held + 1) + 1, np.zeros(sums.shape[0])
        for some in (slice(first, first + step) for first in range(0, sums.shape[0], step)):
            variances[some] = self.scatter(on_scores[some], moments.weight, common).variances
            if self.adjustment is None:
                continue
            # The robust part is swapped for one that allows for the covariates' coefficients.
            influence = self.adjustment.influence(sums[some].toarray().T)
            moved = self.meat @ influence
            if self.scores is None:
                change = (moved * influence).sum(0) - on_scores[some].power(2) @ np.nan_to_num(
                    self.own
                )
            else:
                change = (moved**2).sum(0) - (on_scores[some] @ self._roots[0]).power(2).sum(1)
            variances[some] += (1 - self._lent(on_scores[some], moments.weight)) * change
        return np.sqrt(np.maximum(variances, 0))

    def _independent(self, common: np.ndarray) -> np.ndarray:
        """[K] the variance of each cell's score, beside what the clusters' scores carry."""
        if self.scores is None:
            return np.where(np.isnan(self.own), common, self.own)
        return np.where(np.isnan(self.own), (common - self._carried).clip(0), 0)

    def _lent(self, loadings: sparse.csr_array, weight: np.ndarray) -> np.ndarray:
        """[X] the common variance's share: all with no degrees of freedom, none with enough."""
        squares = loadings.power(2)
        if self.weights is not None:
            degrees = ratio((squares @ weight) ** 2, (squares @ self._roots[2]).power(2).sum(1)) - 1
        elif self.doubt is not None and self.scores is None:
            degrees = ratio((squares @ weight) ** 2, squares.power(2) @ self.doubt)
        else:
            return np.zeros(loadings.shape[0])
        return (1 - np.nan_to_num(degrees) / _ENOUGH).clip(0, 1) ** 2

    @functools.cached_property
    def _carried(self) -> np.ndarray:
        assert self.scores is not None
        return np.asarray(self.scores.power(2).sum(0))

    @functools.cached_property
    def _roots(self) -> list[sparse.csr_array]:
        """[K, X] for `scores`, `exposure` and `weights`: as the transpose, but perhaps narrower."""
        none = sparse.csr_array((len(self.own), 0))
        return [
            none if each is None else _root(each)
            for each in (self.scores, self.exposure, self.weights)
        ]


class _Summed(Noise):
    def _independent(self, common: np.ndarray) -> np.ndarray:
        return self.own


def _root(matrix: sparse.csr_array) -> sparse.csr_array:
    if not matrix.shape[1] <= min(_MOST_COMPRESSED, matrix.nnz / matrix.shape[1] / 2):
        return matrix.T.tocsr()
    values, vectors = np.linalg.eigh(squared(matrix))
    return sparse.csr_array(vectors * np.sqrt(values.clip(0)))
