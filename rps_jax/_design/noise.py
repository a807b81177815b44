"""How large the noise is, and how it moves the cells' own estimates.

A row's *score* is its weighted residual (times its centred treatment, for an effect). A cell's
estimate is off by the sum of its rows' scores over its weight.
"""

import dataclasses
import functools
import math

import numpy as np
from scipy import sparse

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._design.adjustment import Adjustment, squared
from rps_jax._design.design import Design
from rps_jax._design.moments import Moments

FEW_ROWS = 5  # or clusters: a cell with fewer cannot judge its own noise
_FEW_DEGREES = 30
_ENTRIES = 2**22
_MOST_COMPRESSED = 2048  # cells


@dataclasses.dataclass(frozen=True)
class Noise:
    degrees: int  # rows, less the saturated regression's rank
    inflation: float  # Σ (w e)² / Σ w e²
    own: np.ndarray  # [K] the variance of each cell's score; NaN if it has too few rows to say
    clusters: str | None = None  # the column's name
    scores: sparse.csr_array | None = None  # [clusters, K], or [clusters, columns] if adjusted
    meat: sparse.csr_array | None = None  # [columns, columns] if adjusted without clusters
    adjustment: Adjustment | None = None
    by_feature: np.ndarray | None = None  # [M] each feature's own variance, with clusters

    def plain(self, moments: Moments) -> float:
        """Σ (w e)² / (n − r), or 0 if that cannot be had."""
        return self.inflation * float(moments.error.sum()) / self.degrees if self.degrees else 0.0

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
            reason = "no cell's rows differ" if self.degrees else "no cell has two rows"
            checks.warn(
                f"The noise's variance cannot be estimated, because {reason}. The outcome's "
                "variance is used instead, which favours pooling. Give variance= if you know it."
            )
        return moments.squares / (moments.n - 1) or math.ulp(1.0)

    def borrowed(self, common: np.ndarray) -> np.ndarray:
        """[K] what to add to the variance of the scores of cells that have too few rows."""
        if self.scores is not None:  # their rows stay in, for what they share with other cells
            common = np.maximum(common - self.cell_scores.power(2).sum(0), 0)
        return np.where(np.isnan(self.own), common, 0)

    def errors(self, sums: sparse.csr_array, moments: Moments, common: np.ndarray) -> np.ndarray:
        """[X, K] -> [X] robust standard errors of these sums of the cells' own estimates."""
        on_scores = sums.multiply(np.nan_to_num(ratio(1, moments.weight))).tocsr()
        variances = on_scores.power(2) @ self.borrowed(common)
        if self.adjustment is None and self.scores is None:
            return np.sqrt(variances + on_scores.power(2) @ np.nan_to_num(self.own))
        held = self.meat if self.scores is None else self.scores
        assert held is not None
        step = _ENTRIES // max(held.shape) + 1
        for first in range(0, sums.shape[0], step):
            some = slice(first, first + step)
            if self.adjustment is None:
                variances[some] += (on_scores[some] @ self.root).power(2).sum(1)
                continue
            influence = self.adjustment.influence(sums[some].toarray().T)
            moved = held @ influence
            variances[some] += (moved * (influence if self.scores is None else moved)).sum(0)
        return np.sqrt(np.maximum(variances, 0))

    @functools.cached_property
    def cell_scores(self) -> sparse.csr_array:
        """[clusters, K]"""
        assert self.scores is not None
        if self.adjustment is None:
            return self.scores
        return self.scores[:, self.adjustment.terms - len(self.own) : self.adjustment.terms]

    @functools.cached_property
    def root(self) -> sparse.csr_array:
        """[K, X] times its transpose is the cluster-robust covariance of the cells' scores."""
        scores = self.cell_scores
        if not scores.shape[1] <= min(_MOST_COMPRESSED, scores.nnz / scores.shape[1] / 2):
            return scores.T.tocsr()
        values, vectors = np.linalg.eigh(squared(scores))
        return sparse.csr_array(vectors * np.sqrt(values.clip(0)))
