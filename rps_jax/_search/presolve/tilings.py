"""Dynamic programs over the ways to tile one axis with the intervals that it may still use."""

import functools

import numpy as np

from rps_jax._base.arrays import ragged


class Tilings:
    """`allowed` and `losses` are [L + 1, L + 1], by an interval's two edges."""

    def __init__(self, allowed: np.ndarray, losses: np.ndarray) -> None:
        self.start, self.end = np.nonzero(allowed)  # [I]
        self._levels, self._losses = len(allowed) - 1, losses[allowed]
        self._pairs: tuple[np.ndarray, np.ndarray] | None = None  # None if any may be neighbours

    @property
    def pair_count(self) -> int:
        return int(self._starting[self.end].sum())

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """[X] each interval, beside each that starts where it ends."""
        left, place = ragged(self._starting[self.end])
        return left, np.searchsorted(self.start, self.end)[left] + place

    def restrict(self, left: np.ndarray, right: np.ndarray) -> None:
        """Let only these intervals be neighbours. It must come before any program is run."""
        self._pairs = left, right

    @functools.cached_property
    def least(self) -> np.ndarray:
        """[counts] the least loss of a tiling with 1, 2, … intervals."""
        return self._forward[:, self.end == self._levels].min(1, initial=np.inf)

    def excess(self, most: np.ndarray) -> np.ndarray:
        """[I] how far the best tiling with each interval is above the `most` [counts] loss."""
        is_last = self.end == self._levels
        behind, excess = np.full((2, len(self.start)), np.inf)
        for count in reversed(range(np.flatnonzero(most > -np.inf).max(initial=-1) + 1)):
            behind = np.where(is_last, -most[count], self._best_beside(behind + self._losses, 1))
            np.minimum(excess, self._forward[count] + behind, out=excess)
        return excess

    @functools.cached_property
    def _starting(self) -> np.ndarray:
        return np.bincount(self.start, minlength=self._levels + 1)

    @functools.cached_property
    def _forward(self) -> np.ndarray:
        """[counts, I] the least loss up to each interval's end, if it is the 1st, 2nd, …."""
        rows = [np.where(self.start == 0, self._losses, np.inf)]
        while (ahead := self._best_beside(rows[-1], 0)).min(initial=np.inf) < np.inf:
            rows.append(ahead + self._losses)
        return np.array(rows)

    def _best_beside(self, values: np.ndarray, side: int) -> np.ndarray:
        """[I] the least of the values of each interval's neighbours, on its left (0) or right."""
        if self._pairs is None:
            theirs, own = (self.start, self.end) if side else (self.end, self.start)
            best = np.full(self._levels + 1, np.inf)
            np.minimum.at(best, theirs, values)
            return best[own]
        best = np.full(len(values), np.inf)
        np.minimum.at(best, self._pairs[1 - side], values[self._pairs[side]])
        return best


def cheapest(costs: np.ndarray) -> np.ndarray:
    """[L + 1, L + 1] -> the edges of the tiling whose intervals cost least."""
    best, previous = np.zeros(len(costs)), np.zeros(len(costs), int)
    for end in range(1, len(costs)):
        totals = best[:end] + costs[:end, end]
        previous[end] = totals.argmin()
        best[end] = totals[previous[end]]
    edges = [len(costs) - 1]
    while edges[-1]:
        edges.append(previous[edges[-1]])
    return np.array(edges[::-1])
