"""A batch of nodes of a search tree, and the one order in which ties are broken."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from rps_jax._base.arrays import as_keys

LEAF = -1
ROUNDING = 2.0**-44  # scores closer than this, relative to their terms, differ only by rounding


@dataclasses.dataclass(frozen=True)
class Nodes:
    """Partial decisions. Undecided parts of a path are 0, so no descendant sorts before a node."""

    path: np.ndarray  # [B, bytes] packed cuts, then any merges
    bound: np.ndarray  # [B] no descendant scores less; a leaf's score
    pools: np.ndarray  # [B] no descendant has fewer
    depth: np.ndarray  # [B] LEAF when nothing is left to decide

    def __len__(self) -> int:
        return len(self.bound)

    def __getitem__(self, index: np.ndarray | slice) -> Self:
        return type(self)(**{name: array[index] for name, array in vars(self).items()})

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values())

    @property
    def keys(self) -> np.ndarray:
        return as_keys(self.path)

    def ranking(self, scores: np.ndarray, scale: float) -> np.ndarray:
        """The order of the nodes by `scores`, with ties in the order of their paths."""
        order = scores.argsort()
        if len(order) < 2 or _apart(scores[order], scale).all():
            return order
        by_path = np.argsort(self.keys, kind="stable")
        return by_path[tie_order(scores[by_path], scale)]

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        """One batch from many, with narrow arrays padded by zeros."""
        if len(batches) == 1:
            return batches[0]
        columns = {}
        for name in vars(batches[0]):
            arrays = [getattr(batch, name) for batch in batches]
            if len(widths := {array.shape[1:] for array in arrays}) > 1:
                [width] = max(widths)
                arrays = [np.pad(array, [(0, 0), (0, width - array.shape[1])]) for array in arrays]
            columns[name] = np.concatenate(arrays)
        return cls(**columns)


@dataclasses.dataclass(frozen=True)
class Merged(Nodes):
    """Partitions of a block. A *part* is a pool of one profile, numbered profile by profile."""

    groups: np.ndarray  # [B, parts] 1 + the first part of each part's pool; 0 past the last


def tolerance(scores: Any, scale: float) -> Any:
    """How far rounding may have moved these scores, whose terms are about `scale` in size."""
    return ROUNDING * (scale + abs(scores))


def tie_order(scores: np.ndarray, scale: float) -> np.ndarray:
    """An ascending order in which scores that differ only by rounding keep their given order."""
    order = np.argsort(scores)
    if (apart := _apart(scores[order], scale)).all():
        return order
    runs = np.append(0, apart.cumsum()) * len(scores)
    return np.sort(runs + order) - runs


def _apart(ascending: np.ndarray, scale: float) -> np.ndarray:
    return np.asarray(ascending[1:] > ascending[:-1] + tolerance(ascending[:-1], scale))
