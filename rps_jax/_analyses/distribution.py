"""A quantity's value in every member, without the noise of its estimates."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rps_jax._analyses.quantity import Quantity
from rps_jax._base.arrays import ratio
from rps_jax._results.candidates import chunks
from rps_jax._results.members import Choices, Joint, Members, distinct, families, pick


class Batch(NamedTuple):
    """The quantity in some rows of the result, for U groups of members that agree on them."""

    rows: np.ndarray  # [r]
    values: np.ndarray  # [U, r] NaN where undefined
    zero: np.ndarray  # [U, r] because the cells share pools
    mass: np.ndarray  # [U]
    members: np.ndarray  # [U]


class Distribution:
    """The quantity in every member, in batches. May be iterated more than once."""

    def __init__(self, members: Members, quantity: Quantity) -> None:
        self._members, self._quantity = members, quantity
        self._families = list(families(members.problem, quantity.cells))
        touched: list[list[int]] = [[] for _ in quantity.keys]
        for index, (comparisons, _) in enumerate(self._families):
            for row in np.unique(quantity.row[comparisons]):
                touched[row].append(index)
        alike: dict[tuple[int, ...], list[int]] = {}
        for row, indices in enumerate(touched):
            if indices:
                alike.setdefault(tuple(indices), []).append(row)
        self._groups = [(np.array(rows), indices) for indices, rows in alike.items()]
        self._joints: dict[frozenset[int], Joint] = {}

    def joints(self) -> Iterator[tuple[np.ndarray, Joint]]:
        """Rows that depend on the same blocks, and how the members choose among those."""
        for rows, indices in self._groups:
            blocks = frozenset(block for index in indices for block in self._families[index][1])
            joint = self._joints.get(blocks) or self._members.joint(sorted(blocks))
            if len(joint.mass) <= 2**16:
                self._joints[blocks] = joint
            yield rows, joint

    def __iter__(self) -> Iterator[Batch]:
        for (rows, joint), (_, indices) in zip(self.joints(), self._groups):
            for some in chunks(len(joint.mass), len(rows)):
                choices = pick(joint.choices, some)
                sums = (self._sums(index, rows, choices) for index in indices)
                total, defined, moving = functools.reduce(np.add, sums)
                zero = (moving == 0) & (defined > 0)
                yield Batch(rows, ratio(total, defined), zero, joint.mass[some], joint.count[some])

    def _sums(self, family: int, rows: np.ndarray, choices: Choices) -> np.ndarray:
        """[3, U, r] one family's weighted values, its defined weight, and its non-zero weight."""
        quantity, (comparisons, blocks) = self._quantity, self._families[family]
        comparisons = comparisons[np.isin(quantity.row[comparisons], rows)]
        cells = quantity.cells[comparisons].reshape(-1, quantity.cells.shape[-1])
        home = self._members.problem.design.block_of(cells).reshape(len(comparisons), -1)
        into = (np.arange(len(comparisons)), np.searchsorted(rows, quantity.row[comparisons]))
        gather = sparse.csr_array(
            (quantity.weight[comparisons], into), (len(comparisons), len(rows))
        )

        choices, places = distinct({block: choices[block] for block in blocks})
        sums = np.empty((3, places.max() + 1, len(rows)))
        for some in chunks(sums.shape[1], len(cells)):
            read = self._members.read(pick(choices, some), cells)
            labels, values = (array.reshape(-1, *home.shape) for array in read)
            effects, zero = values @ quantity.signs, shares_pools(labels, home)
            defined = ~np.isnan(effects)
            if self._members.problem.likelihood.basis is None:
                effects[zero] = 0
            for index, term in enumerate([np.where(defined, effects, 0), defined, defined & ~zero]):
                sums[index, some] = term @ gather
        return sums[:, places]


def shares_pools(labels: np.ndarray, home: np.ndarray) -> np.ndarray:
    """[U, R, T] -> [U, R] whether the terms cancel in pairs."""

    def same(a: int, b: int) -> np.ndarray:
        return (labels[..., a] == labels[..., b]) & (home[:, a] == home[:, b])

    if home.shape[1] == 1:
        return np.zeros(labels.shape[:2], bool)
    if home.shape[1] == 2:
        return same(0, 1)
    return (same(0, 1) & same(2, 3)) | (same(0, 2) & same(1, 3))
