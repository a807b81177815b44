"""What the search is given."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import segment_sums, starts, strides
from rps_jax._base.threshold import TOLERANCE
from rps_jax._geometry.grid import Grid
from rps_jax._kernels.scoring import BARRED, Price, Rule, Sized, pool_losses
from rps_jax._search.nodes import LEAF, ROUNDING, Merged, Nodes, tolerance

Surcharge = Callable[[np.ndarray], np.ndarray]  # by the number of pools; never decreasing


@dataclasses.dataclass(frozen=True)
class SufficientStats:
    """One profile's sufficient statistics."""

    grid: Grid
    cells: np.ndarray  # [K, A] the occupied ones
    totals: np.ndarray  # [K, S]
    cap: int | None = None  # the most axes that a Σ may cut, if that is fewer than all

    @functools.cached_property
    def sigmas(self) -> int:
        return self.grid.sigmas if self.cap is None else self.grid.sigmas_cutting(self.cap)

    def marginal(self, axes: Sequence[int]) -> "SufficientStats":
        """Summed over the other axes."""
        grid = Grid(tuple(self.grid.axes[a] for a in axes))
        flat = self.cells[:, list(axes)] @ strides(grid.shape)
        _, first, place = np.unique(flat, return_index=True, return_inverse=True)
        totals = segment_sums(place[None], self.totals, len(first))
        return SufficientStats(grid, self.cells[first][:, list(axes)], totals)

    @property
    def dense(self) -> np.ndarray:
        """[*shape, S]"""
        totals = np.zeros((*self.grid.shape, self.totals.shape[1]))
        totals[tuple(self.cells.T)] = self.totals
        return totals

    def pool_totals(self, cuts: np.ndarray) -> np.ndarray:
        """[C, J] -> [pools, S] for every Σ's pools, end to end."""
        pools = self.grid.pools(cuts)
        step = max(1, 2**20 // len(self.cells))
        parts = []
        for first in range(0, len(cuts), step):
            some = slice(first, first + step)
            labels = starts(pools[some])[:, None] + self.grid.labels(cuts[some], self.cells)
            parts.append(segment_sums(labels, self.totals, pools[some].sum()))
        return np.concatenate(parts)


@dataclasses.dataclass(frozen=True)
class Block:
    """Profiles whose pools may merge; usually just one."""

    name: str  # in the user's terms
    profile_stats: tuple[SufficientStats, ...]
    features: tuple[tuple[int, ...], ...]  # for each profile, the feature of each of its axes
    switches: tuple[int, ...]  # for each profile, bit m is set if feature m is a control that is on

    @property
    def sigmas(self) -> int:
        """The number of ways to give each profile a Σ."""
        return math.prod(stats.sigmas for stats in self.profile_stats)

    @property
    def cells(self) -> int:
        """Those with rows."""
        return sum(len(stats.cells) for stats in self.profile_stats)

    @functools.cached_property
    def columns(self) -> list[int]:
        """[k + 1] the byte of a path at which each profile's Σ starts, and the end of the last."""
        return np.cumsum([0, *(stats.grid.bytes for stats in self.profile_stats)]).tolist()

    def unpack(self, paths: np.ndarray) -> list[np.ndarray]:
        """For each profile, [C, J] cuts."""
        return [
            t.grid.unpack(paths[:, at : at + t.grid.bytes])
            for t, at in zip(self.profile_stats, self.columns)
        ]

    def counts(self, paths: np.ndarray) -> np.ndarray:
        """[C, k] each profile's pools, before any merges."""
        return np.column_stack(
            [t.grid.pools(c) for t, c in zip(self.profile_stats, self.unpack(paths))]
        )


@dataclasses.dataclass(frozen=True)
class Scoring:
    """The part of the score that adds over pools."""

    rule: Rule
    price: Price
    scale: float  # about the size of the terms in a score, which sets the size of its rounding
    eta: float = 1.0

    def share(self, part: float) -> "Scoring":
        """For profiles that bear this part of a block's penalty, so that the parts bound the whole.

        A merged pool pays at most once in each part, and (Σh)² ≤ Σ h²/part by Cauchy–Schwarz.
        """
        per_loss, per_pool, per_pair = self.price
        return dataclasses.replace(self, price=Price(per_loss, per_pool * part, per_pair / part))

    @property
    def ceiling(self) -> float:
        """Under `min_rows`, a score above this has a pool that is barred."""
        return BARRED / 2 if isinstance(self.rule, Sized) else math.inf

    def allows(self, sums: np.ndarray, pools: int) -> bool:
        """Whether there are so many pools among these [S, X] with enough rows."""
        return not isinstance(self.rule, Sized) or bool(np.sum(~self.rule.is_short(sums)) >= pools)

    def rounding(self, scores: Any) -> Any:
        return tolerance(scores, self.scale)

    def within(self, cells: float) -> "Scoring":
        """For a table in which each cell stands for so many."""
        price = self.price._replace(per_pair=self.price.per_pair * cells**2)
        return dataclasses.replace(self, price=price)

    def losses(self, totals: np.ndarray) -> np.ndarray:
        """[pools, S] -> [pools] in units of the score."""
        chunk = max(1, tuning.CACHE // totals[:1].nbytes) if len(totals) else 1
        parts = [totals[first : first + chunk].T for first in range(0, len(totals), chunk)]
        losses = np.concatenate([np.zeros(0), *(pool_losses(part, self.rule) for part in parts)])
        return self.price.per_loss * check_losses(losses)

    def uncut(self, profile_stats: Sequence[SufficientStats]) -> Nodes:
        """The leaf in which each of these profiles is one pool."""
        k, sizes = len(profile_stats), np.array([stats.grid.size for stats in profile_stats])
        loss = self.losses(np.array([stats.totals.sum(0) for stats in profile_stats])).sum()
        score = loss + self.price.per_pool * k - self.price.per_pair * sizes @ sizes
        path = np.zeros((1, sum(stats.grid.bytes for stats in profile_stats)), np.uint8)
        leaf = path, np.array([score]), np.array([k]), np.array([LEAF])
        return Nodes(*leaf) if k == 1 else Merged(*leaf, np.arange(1, k + 1, dtype=np.uint16)[None])

    def floor(self, profile_stats: Sequence[SufficientStats]) -> float:
        """The equivalent-point bound: no partition scores less than this and its pools' price."""
        if not self.rule.monotone:
            return -math.inf
        loss = sum(self.losses(stats.totals).sum() for stats in profile_stats)
        return float(loss - self.price.per_pair * sum(s.grid.size for s in profile_stats) ** 2)


@dataclasses.dataclass(frozen=True)
class Objective:
    """score = constant + the pools' costs + surcharge(total pools)"""

    scoring: Scoring
    constant: float
    surcharge: Surcharge | None

    @property
    def eta(self) -> float:
        return self.scoring.eta

    def total(self, scores: np.ndarray | float) -> np.ndarray:
        """With the constant. A perfect fit that costs nothing is 0, not a little less."""
        total = self.constant + np.asarray(scores)
        return np.where(np.abs(total) < ROUNDING * self.scoring.scale, 0, total)

    def inclusive(self, threshold: float) -> float:
        """The threshold, widened to take in its ties."""
        return threshold + TOLERANCE * abs(threshold) + ROUNDING * self.scoring.scale

    def for_one_of(self, blocks: int) -> Surcharge | None:
        """The least surcharge for a block's pools, given that every other block has one."""
        surcharge = self.surcharge
        return None if surcharge is None else lambda pools: surcharge(pools + blocks - 1)


def check_losses(losses: np.ndarray) -> np.ndarray:
    if not np.isfinite(losses.sum()):
        raise ValueError(
            "The model gives some pool a loss that is NaN or infinite. If model= is your own, "
            "guard its logarithms and divisions; otherwise rescale the outcome or the weights."
        )
    return losses
