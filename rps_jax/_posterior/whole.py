"""The whole posterior, as a product of factors that are each small enough to sum."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from rps_jax._base.errors import TooLargeError
from rps_jax._base.threshold import Threshold
from rps_jax._posterior.swept import Swept, can_sweep
from rps_jax._results.members import Members
from rps_jax._results.problem import Problem
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.hardware import DEFAULT_MEMORY
from rps_jax._runtime.monitor import Monitor
from rps_jax._runtime.process import host_device
from rps_jax._search import Planner, Solver, is_small

_MOST_BITS = 16  # of one factor, if it is to be listed
_MOST_LISTED = 2**18


class Posterior:
    """Sums are exact. Where one would be too costly, `factors` is None."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @functools.cached_property
    def factors(self) -> dict[tuple[int, ...], Members | Swept] | None:
        problem = self._problem
        everything = tuple(range(len(problem.blocks)))
        groups = [(block,) for block in everything] if problem.prior.is_additive else [everything]
        swept = set(filter(self._is_swept, groups))
        listed = [blocks for blocks in groups if blocks not in swept]
        if any(self._least_bits(blocks) > _MOST_BITS for blocks in listed):
            return None
        factors: dict[tuple[int, ...], Members | Swept] = {b: Swept(problem, b[0]) for b in swept}
        objective = dataclasses.replace(problem.objective, constant=0.0)
        devices = Devices(host_device(), Monitor(memory=DEFAULT_MEMORY * 1e9))
        planner = Planner(problem.blocks, devices)
        try:
            for blocks in listed:
                solver = Solver(
                    [problem.blocks[b] for b in blocks], objective, planner, _MOST_LISTED
                )
                solution = solver.solve(Threshold("threshold", math.inf))
                factors[blocks] = Members.of(problem, blocks, solution)
        except TooLargeError:
            return None
        return factors

    @property
    def log_evidence(self) -> float | None:
        """log Σ exp(−eta · score) over every partition."""
        if self.factors is None:
            return None
        logs = [factor.log_evidence for factor in self.factors.values()]
        return math.fsum([*logs, -self._problem.eta * self._problem.objective.constant])

    @property
    def size(self) -> int | None:
        """The number of partitions, if it is known."""
        problem = self._problem
        if problem.prior.max_pools is None and all(len(b.tallies) == 1 for b in problem.blocks):
            return math.prod(block.sigmas for block in problem.blocks)
        if self.factors is None:
            return None
        return math.prod(
            len(factor) if isinstance(factor, Members) else problem.blocks[blocks[0]].sigmas
            for blocks, factor in self.factors.items()
        )

    def expect(self, cells: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """As `Members.expect`. Factors are independent, so each supplies its own terms."""
        home = self._problem.design.block_of(cells.reshape(-1, cells.shape[-1]))
        home = home.reshape(signs.shape)
        means = np.where((home < 0).any(1), np.nan, 0)
        for blocks, factor in self._required.items():
            inside = np.isin(home, blocks)
            rows = np.flatnonzero(inside.any(1))
            # Another factor's term is swapped for one of this factor's, with sign 0.
            terms = np.where(inside, np.arange(signs.shape[1]), inside.argmax(1)[:, None])[rows]
            if len(rows):
                means[rows] += factor.expect(cells[rows[:, None], terms], (signs * inside)[rows])
        return means

    def cut_probabilities(self, block: int) -> dict[int, np.ndarray]:
        factors = self._required
        return (factors.get((block,)) or next(iter(factors.values()))).cut_probabilities(block)

    @property
    def _required(self) -> dict[tuple[int, ...], Members | Swept]:
        if self.factors is None:
            raise ValueError(
                "The whole posterior is too costly to sum here (coverage is None). "
                "Leave out whole=True."
            )
        return self.factors

    def _is_swept(self, blocks: tuple[int, ...]) -> bool:
        tally, *others = self._problem.blocks[blocks[0]].tallies
        if others or not self._problem.prior.is_additive:
            return False
        return not is_small(tally) and can_sweep(tally)

    def _least_bits(self, blocks: Sequence[int]) -> int:
        """Roughly log2 of the number of partitions: each cell of a smaller profile may merge."""
        bits = 0
        for block in (self._problem.blocks[index] for index in blocks):
            bits += (block.sigmas - 1).bit_length() + sum(
                sorted(tally.grid.cells for tally in block.tallies)[:-1]
            )
        return bits
