"""One block's candidates, and what each says about any cell."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from rps_jax._base.arrays import segment_sums, starts
from rps_jax._results.problem import Problem
from rps_jax._search import Merged, Nodes
from rps_jax._study.design import Profile

ENTRIES = 2**20  # in the largest working array


def chunks(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows, so that an array of `width` columns stays small."""
    step = max(1, ENTRIES // max(1, width))
    return (slice(first, first + step) for first in range(0, count, step))


class Gathered(NamedTuple):
    """The pools of C candidates, numbered so that no two candidates share a number."""

    labels: np.ndarray  # [C, Q] as `Candidates.labels` gives them
    of_asked: np.ndarray  # [C, Q]
    of_occupied: np.ndarray  # [C, K]
    totals: np.ndarray  # [pools, S]
    tallies: np.ndarray | None  # [pools, Y]


@dataclasses.dataclass(frozen=True)
class Candidates:
    """A *part* is a box of one profile. Without merges, the parts are the pools."""

    problem: Problem
    block: int
    sigmas: np.ndarray  # [C, bytes] packed cuts, profile by profile
    groups: np.ndarray  # [C, parts] 1 + the first part of each part's pool; [C, 0] without merges
    pools: np.ndarray  # [C]

    @classmethod
    def of(cls, problem: Problem, block: int, leaves: Nodes) -> "Candidates":
        groups = (
            leaves.groups if isinstance(leaves, Merged) else np.zeros((len(leaves), 0), np.uint16)
        )
        sigmas = leaves.path[:, : problem.blocks[block].columns[-1]]
        return cls(problem, block, sigmas, groups, leaves.pools)

    def __len__(self) -> int:
        return len(self.pools)

    def __getitem__(self, which: np.ndarray | slice) -> "Candidates":
        arrays = (self.sigmas[which], self.groups[which], self.pools[which])
        return Candidates(self.problem, self.block, *arrays)

    @property
    def occupied(self) -> np.ndarray:
        """The block's places among the design's occupied cells."""
        design = self.problem.design
        return np.concatenate([design.profiles[p].occupied for p in design.blocks[self.block]])

    def profiles(self) -> Iterator[tuple[int, Profile, np.ndarray]]:
        """Each profile's number, the profile, and its cuts [C, J]."""
        design, first = self.problem.design, 0
        for index in design.blocks[self.block]:
            grid = design.profiles[index].grid
            yield (
                index,
                design.profiles[index],
                grid.unpack(self.sigmas[:, first : first + grid.bytes]),
            )
            first += grid.bytes

    def labels(self, cells: np.ndarray) -> np.ndarray:
        """[Q, M] -> [C, Q] each cell's pool, named by its first part."""
        home = self.problem.design.profile_of(cells)
        labels, earlier = np.empty((len(self), len(cells)), np.int64), np.zeros((len(self), 1), int)
        for index, profile, cuts in self.profiles():
            inside = slice(None) if (home == index).all() else home == index
            labels[:, inside] = earlier + profile.labels(cuts, cells[inside])
            earlier += profile.grid.pools(cuts)[:, None]
        if self.groups.shape[1]:
            return np.take_along_axis(self.groups, labels, axis=1).astype(np.int64) - 1
        return labels

    def gather(self, cells: np.ndarray) -> Iterator[tuple[slice, Gathered]]:
        """The pools of some candidates at a time, with those of `cells` [Q, M] picked out."""
        problem, occupied = self.problem, self.occupied
        asked = np.concatenate([problem.design.cells[occupied], cells])
        totals, tallies = problem.likelihood.totals[occupied], problem.moments.tallies
        for some in chunks(len(self), len(asked) * problem.likelihood.coefficients**2):
            labels = self[some].labels(asked)
            pools = _number_apart(labels)
            of_occupied, of_asked = np.split(pools, [len(occupied)], axis=1)
            summed = segment_sums(of_occupied, totals, pools.max() + 1)
            more = None
            if tallies is not None:
                more = segment_sums(of_occupied, tallies[occupied], len(summed))
            yield some, Gathered(labels[:, len(occupied) :], of_asked, of_occupied, summed, more)

    def read(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[Q, M] -> labels and estimates, both [C, Q]. An empty pool estimates NaN."""
        size, problem = (len(self), len(cells)), self.problem
        labels, values = np.empty(size, np.int64), np.empty(size)
        for some, pools in self.gather(cells):
            fitted = problem.coefficients(pools.totals, pools.tallies).take(pools.of_asked, axis=0)
            labels[some], values[some] = pools.labels, problem.likelihood.predict(fitted, cells)
        return labels, values


def _number_apart(labels: np.ndarray) -> np.ndarray:
    """[C, X] small numbers for the pools, with none shared between rows."""
    if labels.max() > 4 * labels.shape[1]:  # a wide design: skip the pools that are not in sight
        labels = pd.factorize(labels.ravel())[0].reshape(labels.shape)
        labels = labels * len(labels) + np.arange(len(labels))[:, None]
        return pd.factorize(labels.ravel())[0].reshape(labels.shape)
    return labels + starts(labels.max(1) + 1)[:, None]
