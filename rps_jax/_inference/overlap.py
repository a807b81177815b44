"""What the arms were and did before any adjustment, and how far they overlap."""

from typing import NamedTuple

import numpy as np

from rps_jax._base import checks
from rps_jax._study.rows import Rows

BINS = 20  # of the propensity, from 0 to 1
_NEAR = 0.02  # a chance of an arm below this is near 0, unless the arm is itself rare
_MANY = 0.05  # of the rows


class Overlap(NamedTuple):
    mass: np.ndarray  # [K, arms]
    total: np.ndarray  # [K, arms] of the outcome
    histogram: np.ndarray  # [arms, BINS] rows by their chance of any arm but the baseline
    extreme: int  # rows whose chance of some arm is near 0

    @property
    def is_poor(self) -> bool:
        return bool(self.extreme > _MANY * self.histogram.sum())

    def warn_if_poor(self) -> None:
        if self.is_poor:
            checks.warn(
                f"The arms overlap poorly: {self.extreme:,} of {self.histogram.sum():,} rows have "
                "a propensity near 0 or 1, so the average effect over all rows rests on "
                "extrapolation. See average_effect('overlap') and plot.overlap, or keep to "
                "comparable rows."
            )


def measure(rows: Rows, y: np.ndarray, chances: np.ndarray) -> Overlap:
    """From each row's outcome, and its chance of each arm [arms, rows]."""
    arm, shape = rows.doses.astype(np.intp), (len(rows.design.cells), len(chances))
    mass, total = (
        np.bincount(rows.places * len(chances) + arm, each, np.prod(shape)).reshape(shape)
        for each in (rows.mass, rows.weighted(y))
    )
    bins = ((1 - chances[0]) * BINS).astype(int).clip(0, BINS - 1)
    histogram = np.bincount(arm * BINS + bins, rows.counts, len(chances) * BINS).reshape(-1, BINS)
    near = (chances < least_chances(mass.sum(0))[:, None]).any(0)
    extreme = int(near.sum() if rows.counts is None else rows.counts @ near)
    return Overlap(mass.astype(float), total, histogram.astype(np.int64), extreme)


def least_chances(mass: np.ndarray) -> np.ndarray:
    """[arms] below which a chance is near 0, for arms of these sizes."""
    return np.minimum(_NEAR, mass / mass.sum() / 4)
