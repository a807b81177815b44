"""What the search is given."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from rps_jax._base.arrays import segment_sums, starts
from rps_jax._base.threshold import TOLERANCE
from rps_jax._geometry.grid import Grid
from rps_jax._kernels.scoring import Price, Rule, row_losses
from rps_jax._runtime.devices import Devices
from rps_jax._search.nodes import DUST

Surcharge = Callable[[np.ndarray], np.ndarray]  # by the number of pools; never decreasing


@dataclasses.dataclass(frozen=True)
class Tally:
    """One profile's statistics."""

    grid: Grid
    cells: np.ndarray  # [K, A] the occupied ones
    totals: np.ndarray  # [K, S]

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
    tallies: tuple[Tally, ...]
    features: tuple[tuple[int, ...], ...]  # for each profile, the feature of each of its axes
    switches: tuple[int, ...]  # for each profile, bit m is set if feature m is a control that is on

    @property
    def sigmas(self) -> int:
        """The number of ways to give each profile a Σ."""
        return math.prod(tally.grid.sigmas for tally in self.tallies)

    @functools.cached_property
    def columns(self) -> list[int]:
        """[k + 1] the byte of a path at which each profile's Σ starts, and the end of the last."""
        return np.cumsum([0, *(tally.grid.bytes for tally in self.tallies)]).tolist()

    def unpack(self, paths: np.ndarray) -> list[np.ndarray]:
        """For each profile, [C, J] cuts."""
        return [
            t.grid.unpack(paths[:, at : at + t.grid.bytes])
            for t, at in zip(self.tallies, self.columns)
        ]

    def counts(self, paths: np.ndarray) -> np.ndarray:
        """[C, k] each profile's pools, before any merges."""
        return np.column_stack([t.grid.pools(c) for t, c in zip(self.tallies, self.unpack(paths))])


@dataclasses.dataclass(frozen=True)
class Scoring:
    """The part of the score that adds over pools."""

    rule: Rule
    price: Price
    scale: float  # about the size of the terms in a score, which sets the size of its rounding

    def share(self, part: float) -> "Scoring":
        """For profiles that bear this part of a block's penalty, so that the parts bound the whole.

        A merged pool pays at most once in each part, and (Σh)² ≤ Σ h²/part by Cauchy–Schwarz.
        """
        per_loss, per_pool, per_pair = self.price
        return dataclasses.replace(self, price=Price(per_loss, per_pool * part, per_pair / part))

    def losses(self, totals: np.ndarray, devices: Devices) -> np.ndarray:
        """[pools, S] -> [pools] in units of the score."""
        each = 128 * totals.shape[1]
        losses = devices.exact.map(
            row_losses,
            [totals],
            each=each,
            code="hasty" if len(totals) < 2**12 else "plain",
            rule=self.rule,
        )
        return self.price.per_loss * check_losses(losses)


@dataclasses.dataclass(frozen=True)
class Objective:
    """score = constant + the pools' costs + surcharge(total pools)"""

    scoring: Scoring
    constant: float
    surcharge: Surcharge | None
    eta: float

    def total(self, scores: np.ndarray | float) -> np.ndarray:
        """With the constant. A perfect fit that costs nothing is 0, not a little less."""
        total = self.constant + np.asarray(scores)
        return np.where(np.abs(total) < DUST * self.scoring.scale, 0, total)

    def inclusive(self, threshold: float) -> float:
        """The threshold, widened to take in its ties."""
        return threshold + TOLERANCE * abs(threshold) + DUST * self.scoring.scale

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
