"""What the search is given."""

import dataclasses

import numpy as np

from rps_jax._base.arrays import segment_sums, starts
from rps_jax._geometry.grid import Grid
from rps_jax._kernels.scoring import Price, Rule, row_losses
from rps_jax._runtime.devices import Devices


@dataclasses.dataclass(frozen=True)
class Tally:
    """One profile's statistics."""

    grid: Grid
    cells: np.ndarray  # [K, A] the occupied ones
    totals: np.ndarray  # [K, S]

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
    def bits(self) -> int:
        return sum(tally.grid.bits for tally in self.tallies)


@dataclasses.dataclass(frozen=True)
class Scoring:
    """The part of the score that adds over pools."""

    rule: Rule
    price: Price
    scale: float  # about the size of the terms in a score, which sets the size of its rounding

    def losses(self, totals: np.ndarray, devices: Devices) -> np.ndarray:
        """[pools, S] -> [pools] in units of the score."""
        size = 2**14 // totals.shape[1] + 1
        losses = devices.exact.map(row_losses, [totals], size=size, rule=self.rule)
        return self.price.per_loss * check_losses(losses)


def check_losses(losses: np.ndarray) -> np.ndarray:
    if not np.isfinite(losses.sum()):
        raise ValueError(
            "The model gives some pool a loss that is NaN or infinite. If model= is your own, "
            "guard its logarithms and divisions; otherwise rescale the outcome or the weights."
        )
    return losses
