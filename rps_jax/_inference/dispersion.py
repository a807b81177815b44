"""The one variance by which partitions are scored, and what clusters add to it."""

import dataclasses

import numpy as np
from scipy import sparse

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._study.design import Design

_FEW_DEGREES = 30


@dataclasses.dataclass(frozen=True)
class Dispersion:
    plain: float  # without clusters; 0 if it cannot be estimated
    fallback: float  # the outcome's variance
    degrees: int  # rows, less the rank of all that was fitted
    inflation: float  # Σ (w e)² / Σ w e²
    clusters: str | None = None  # the column's name
    by_feature: np.ndarray | None = None  # [M] each one's own variance; NaN with too few clusters
    collinearity: np.ndarray | None = None  # [M] with covariates that the sandwich leaves out
    effective_rows: float = np.inf  # (Σ u²)² / Σ u⁴, for the scores u of an effect
    noise: float | None = None  # as `Scores.noise`

    @property
    def variance(self) -> float:
        return self.plain or self.fallback

    def design_effects(self, design: Design) -> np.ndarray:
        """[M] each feature's own variance over the plain one."""
        if self.by_feature is None or not self.plain:
            return np.ones(len(design.features))
        return self.by_feature / self.plain

    def clustering(self, design: Design) -> float:
        """What clusters multiply the plain variance by."""
        return float(np.fmax.reduce(self.design_effects(design), initial=1))

    def check_clusters(self, design: Design, count: int) -> None:
        if (unknown := np.isnan(self.design_effects(design))).any():
            raise ValueError(
                f"clusters= makes {count:,} clusters, and the default variance needs more than "
                f"{checks.show(design.features[unknown.argmax()].name)} has levels. Group its "
                "levels with bins=, or give variance= or eta=."
            )

    def warn_if_rough(self) -> None:
        if not self.plain:
            reason = "no cell's rows differ" if self.degrees else "no cell has rows to spare"
            checks.warn(
                f"The noise's variance cannot be estimated, because {reason}. The outcome's "
                "variance is used instead, which favours pooling. Give variance= if you know it."
            )
        elif self.degrees < _FEW_DEGREES:
            checks.warn(
                f"The noise's variance is estimated with only {self.degrees} degrees of freedom, "
                "so the defaults that rest on it are rough. Give variance= if you know it."
            )


def between_levels(scores: sparse.csr_array, level: np.ndarray, weight: np.ndarray) -> float:
    """The cluster-robust expectation of one feature's between-level mean square.

    `scores` is [clusters, K], and `level` and `weight` are [K].
    """
    of_level = np.bincount(level, weight)
    clusters, levels = scores.shape[0], np.count_nonzero(of_level)
    if levels < 2 or clusters <= levels:
        return 0.0 if levels < 2 else np.nan
    by_level = scores @ sparse.csr_array((np.ones(len(level)), (np.arange(len(level)), level)))
    squares = np.nansum(ratio(by_level.power(2).sum(0), of_level))
    squares -= np.square(by_level.sum(1)).sum() / weight.sum()
    return float(max(squares, 0) / (levels - 1) * clusters / (clusters - levels))
