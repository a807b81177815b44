"""Squared error when the cells' weights are a product over the axes, whose projections commute."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import ratio


def is_product(weights: np.ndarray) -> bool:
    """To within rounding, and of factors that are alike enough to be subtracted safely."""
    if not weights.min() > weights.max() / tuning.MOST_UNEVEN:
        return False
    corner = weights.flat[0]
    factors = (each / corner for each in _factors(weights))
    product = functools.reduce(np.multiply.outer, factors, corner)
    return bool(np.abs(product / weights - 1).max() < 2.0**-46)


class Balanced:
    """A table of weights and totals [2, *shape]. A loss is minus the sum of squares explained."""

    def __init__(self, sums: np.ndarray, per_loss: float) -> None:
        self._weights = _factors(sums[0])
        self.standardised = sums[1] * np.sqrt(per_loss / sums[0])
        self._explained = float(np.vdot(self.standardised, self.standardised))
        self._losses: dict[int, np.ndarray] = {}

    def losses(self, axis: int) -> np.ndarray:
        """[L + 1, L + 1] of the slab between two edges."""
        if axis not in self._losses:
            # Every line weighs its levels alike, so the lines' products are all that matters.
            weights = self._weights[axis]
            lines = np.moveaxis(self.standardised, axis, 0).reshape(len(weights), -1)
            products = lines @ lines.T * np.sqrt(np.outer(weights, weights))
            squares = np.pad(products.cumsum(0).cumsum(1), (1, 0))
            totals = np.add.outer(squares.diagonal(), squares.diagonal()) - 2 * squares
            below = np.append(0, weights.cumsum())
            losses = -ratio(totals, below - below[:, None])
            self._losses[axis] = np.where(np.tri(len(below), dtype=bool), np.inf, losses)
        return self._losses[axis]

    def contrasts(self, axis: int, cuts: np.ndarray) -> np.ndarray:
        """[3, U] -> [U, L] of unit length: from each start to its middle, against any rest."""
        weights, (start, middle, end) = self._weights[axis], cuts
        level, root = np.arange(len(weights))[:, None], np.sqrt(weights)[:, None]
        before, after = (start <= level) & (level < middle), (middle <= level) & (level < end)
        means = [side / (weights @ side).clip(weights.min()) for side in (before, after)]
        contrasts = root * (means[0] - means[1])
        return np.asarray(contrasts / np.linalg.norm(contrasts, axis=0)).T

    def worth_cutting(
        self, axis: int, allowed: Sequence[np.ndarray], most_loss: float, needed: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The starts and ends of intervals in which a cut gains over `needed`, a few at a time.

        That holds however the other axes are tiled, with the intervals that are `allowed`, so long
        as none of them loses more than `most_loss` by itself.
        """
        # About so much of a gain is left if each other axis takes its share. It only saves work.
        left = self._explained - (len(allowed) - 1) * (self._explained + most_loss)
        if left <= 0:
            return
        losses, (start, end) = self.losses(axis), np.nonzero(allowed[axis])
        apart = losses[start] + losses.T[end]
        promising = left * (losses[start, end] - apart.min(1)) > needed * self._explained
        cuts = np.array([start, apart.argmin(1), end])[:, promising]
        at_once = max(1, tuning.SLAB_ENTRIES * len(losses) // self.standardised.size)
        for first in range(0, cuts.shape[1], at_once):
            some = cuts[:, first : first + at_once]
            certain = self._least_gains(axis, some, allowed, most_loss) > needed
            yield some[0, certain], some[2, certain]

    def _least_gains(
        self, axis: int, cuts: np.ndarray, allowed: Sequence[np.ndarray], most_loss: float
    ) -> np.ndarray:
        """[3, U] each cut's start, middle and end -> [U]"""
        slabs = np.tensordot(self.contrasts(axis, cuts), self.standardised, (1, axis))
        whole = np.square(slabs).reshape(len(slabs), -1).sum(1)  # with the other axes finest
        multipliers = np.outer(tuning.GAIN_MULTIPLIERS, whole / self._explained)  # [K, U]
        gains = whole.copy()
        for place, other in enumerate(m for m in range(len(allowed)) if m != axis):
            start, end = np.nonzero(allowed[other])
            kept = _projected(np.moveaxis(slabs, 1 + place, 0), self._weights[other], start, end)
            costs = kept[:, None] + self.losses(other)[start, end, None, None] * multipliers
            gains -= whole - (_least_cost(costs, start, end) - multipliers * most_loss).max(0)
        return gains


def _factors(weights: np.ndarray) -> list[np.ndarray]:
    first = (slice(None),) + (0,) * (weights.ndim - 1)
    return [np.moveaxis(weights, axis, 0)[first] for axis in range(weights.ndim)]


def _projected(
    lines: np.ndarray, weights: np.ndarray, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """[L, U, ...] -> [I, U] the squared length of each slab's projection on each interval."""
    levels, slabs = lines.shape[:2]
    running = np.zeros((levels + 1, slabs, lines[0, 0].size))
    for level, root in enumerate(np.sqrt(weights)):
        running[level + 1] = running[level] + root * lines[level].reshape(slabs, -1)
    squares = np.empty((len(start), slabs))
    for row, first, last in zip(squares, start, end):
        totals = running[last] - running[first]
        np.einsum("ux,ux->u", totals, totals, out=row)
    below = np.append(0, weights.cumsum())
    return np.asarray(squares / (below[end] - below[start])[:, None])


def _least_cost(costs: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """[I, ...] -> [...] of any tiling with these intervals."""
    best = np.zeros((end.max(initial=0) + 1, *costs.shape[1:]))
    for edge in range(1, len(best)):
        ending = np.flatnonzero(end == edge)
        best[edge] = (best[start[ending]] + costs[ending]).min(0, initial=np.inf)
    return np.asarray(best[-1])
