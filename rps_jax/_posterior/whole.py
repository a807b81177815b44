"""The whole posterior, as a product of factors: summed where that is affordable, else sampled."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from rps_jax._base.arrays import ratio
from rps_jax._base.errors import TooLargeError
from rps_jax._base.threshold import Threshold
from rps_jax._posterior.sampled import REPLICATES, Sampled
from rps_jax._posterior.swept import Swept, can_sweep
from rps_jax._results.members import Members
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.hardware import DEFAULT_MEMORY
from rps_jax._runtime.monitor import Monitor
from rps_jax._runtime.process import host_device, local_devices
from rps_jax._search import Alignment, Planner, Solver, is_small

_MOST_BITS = 16  # of one factor, if it is to be listed
_MOST_LISTED = 2**18
_MOST_ALIGNED = 2**29  # additions
_DRAWS = 2**13

Blocks = tuple[int, ...]
Figure = tuple[np.ndarray, np.ndarray | None]  # with its Monte Carlo error, unless it is exact


class Posterior:
    """`members` are only where chains start."""

    def __init__(self, members: Members) -> None:
        self._members, self._problem = members, members.problem
        everything = tuple(range(len(members.problem.blocks)))
        self._groups = (
            [(block,) for block in everything]
            if members.problem.prior.is_additive
            else [everything]
        )
        self._exact = functools.cache(self._sum)
        self._sampled = functools.cache(self._sample)
        self._drawn = functools.cache(self._draw)

    @functools.cached_property
    def log_evidence(self) -> float | None:
        """log Σ exp(−eta · score) over every partition; None unless it is exact."""
        if not all(self._is_summable(blocks) or self._alignment(blocks) for blocks in self._groups):
            return None
        logs = [self._exact_evidence(blocks) for blocks in self._groups]
        return (
            None if None in logs else self._with_constant([log for log in logs if log is not None])
        )

    def estimate_evidence(self, seed: int) -> tuple[float, float]:
        """`log_evidence` and its standard error."""
        if self.log_evidence is not None:
            return self.log_evidence, 0.0
        found = [
            self._sampled(blocks).log_evidence(seed)
            if (log := self._exact_evidence(blocks)) is None
            else (log, 0.0)
            for blocks in self._groups
        ]
        logs, errors = zip(*found)
        return self._with_constant(logs), math.hypot(*errors)

    @property
    def size(self) -> int | None:
        """The number of partitions, if it is known."""
        problem = self._problem
        if problem.prior.max_pools is None and all(len(b.tallies) == 1 for b in problem.blocks):
            return math.prod(block.sigmas for block in problem.blocks)
        if not all(map(self._is_summable, self._groups)) or None in (
            factors := list(map(self._exact, self._groups))
        ):
            return None
        return math.prod(
            len(factor) if isinstance(factor, Members) else problem.blocks[blocks[0]].sigmas
            for blocks, factor in zip(self._groups, factors)
        )

    def expect(
        self,
        cells: np.ndarray,
        signs: np.ndarray,
        summary: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> Figure:
        """A linear `summary` of `Members.expect`. Each factor adds its own terms."""
        home = self._problem.design.block_of(cells.reshape(-1, cells.shape[-1])).reshape(
            signs.shape
        )
        means, sampled = np.tile(np.where((home < 0).any(1), np.nan, 0), (REPLICATES, 1)), False
        for blocks in self._groups:
            inside = np.isin(home, blocks)
            if not len(rows := np.flatnonzero(inside.any(1))):
                continue
            # Another factor's term is swapped for one of this factor's, with sign 0.
            terms = np.where(inside, np.arange(signs.shape[1]), inside.argmax(1)[:, None])[rows]
            parts = self._parts(blocks)
            each = np.array(
                [part.expect(cells[rows[:, None], terms], (signs * inside)[rows]) for part in parts]
            )
            means[:, rows] += np.where(np.isnan(each), _mean(each), each)
            sampled |= len(parts) > 1
        return pooled([summary(row) for row in means[: REPLICATES if sampled else 1]])

    def cut_probabilities(self, block: int) -> dict[int, Figure]:
        blocks = self._groups[block if len(self._groups) > 1 else 0]
        each = [part.cut_probabilities(block) for part in self._parts(blocks)]
        return {profile: pooled([found[profile] for found in each]) for profile in each[0]}

    @functools.cached_property
    def mixture(self) -> list[Members]:
        """Every partition as one set, if they can be listed; else REPLICATES sets of draws."""
        everything = tuple(range(len(self._problem.blocks)))
        if (self.size or math.inf) <= _MOST_LISTED and (listed := self._list(everything)):
            return [listed]
        draws = [self._drawn(blocks, _DRAWS) for blocks in self._groups]
        candidates = {block: each for part in draws for block, each in part.candidates.items()}
        choices = {block: each for part in draws for block, each in part.choices.items()}
        return _replicates(Members(self._problem, candidates, choices, np.zeros(_DRAWS)))

    def _parts(self, blocks: Blocks) -> Sequence[Members | Swept]:
        if (exact := self._exact(blocks)) is not None:
            return [exact]
        return _replicates(self._drawn(blocks, len(self._sampled(blocks))))

    def _draw(self, blocks: Blocks, count: int) -> Members:
        """Equal scores give the draws equal weights."""
        if isinstance(exact := self._exact(blocks), Members):
            picks = np.random.default_rng(blocks).choice(len(exact), count, p=exact.weights)
            return Members(
                self._problem,
                exact.candidates,
                {b: c[picks] for b, c in exact.choices.items()},
                np.zeros(count),
            )
        return Members.of_draws(self._problem, self._sampled(blocks).draws(count))

    def _sample(self, blocks: Blocks) -> Sampled:
        if not len(self._members):
            raise ValueError("The set is empty, so chains have nowhere to start. Raise threshold=.")
        first = local_devices()[0]
        place: Sequence[jax.Device] = [first] if first.platform == "gpu" else host_device()
        share = 1 / max(1, sum(not self._is_summable(group) for group in self._groups))
        return Sampled(self._members, blocks, _budgeted(place), share)

    def _sum(self, blocks: Blocks) -> Members | Swept | None:
        if self._is_swept(blocks):
            return Swept(self._problem, blocks[0])
        return self._list(blocks) if self._is_summable(blocks) else None

    def _list(self, blocks: Blocks) -> Members | None:
        problem = self._problem
        objective = dataclasses.replace(problem.objective, constant=0.0)
        solver = Solver([problem.blocks[b] for b in blocks], objective, self._planner, _MOST_LISTED)
        try:
            return Members.of(problem, blocks, solver.solve(Threshold("threshold", math.inf)))
        except TooLargeError:
            return None

    @functools.cached_property
    def _planner(self) -> Planner:
        return Planner(self._problem.blocks, _budgeted(host_device()))

    def _exact_evidence(self, blocks: Blocks) -> float | None:
        if (exact := self._exact(blocks)) is not None:
            return exact.log_evidence
        if aligned := self._alignment(blocks):
            return aligned.log_evidence(
                self._problem.objective.scoring, self._problem.eta, self._planner.devices
            )
        return None

    def _with_constant(self, logs: Sequence[float]) -> float:
        return math.fsum([*logs, -self._problem.eta * self._problem.objective.constant])

    def _alignment(self, blocks: Blocks) -> Alignment | None:
        found = (
            Alignment.of(self._problem.blocks[blocks[0]])
            if self._problem.prior.is_additive
            else None
        )
        return found if found and found.work * len(self._groups) <= _MOST_ALIGNED else None

    def _is_swept(self, blocks: Blocks) -> bool:
        tally, *others = self._problem.blocks[blocks[0]].tallies
        if others or not self._problem.prior.is_additive:
            return False
        return not is_small(tally) and can_sweep(tally)

    def _is_summable(self, blocks: Blocks) -> bool:
        """Bits are about log2 of the partitions: each cell of a smaller profile may merge."""
        sigmas, bits = 1, 0
        for block in (self._problem.blocks[index] for index in blocks):
            sigmas *= block.sigmas
            bits += sum(sorted(tally.grid.cells for tally in block.tallies)[:-1])
        return (sigmas - 1).bit_length() + bits <= _MOST_BITS or self._is_swept(blocks)


def pooled(replicates: Sequence[np.ndarray]) -> Figure:
    """One exact figure as it is, or the mean of replicates with its standard error."""
    if len(replicates) == 1:
        return replicates[0], None
    each = np.array(replicates)
    mean = _mean(each)
    return mean, np.sqrt(_mean((each - mean) ** 2) / (len(each) - 1))


def _mean(values: np.ndarray) -> np.ndarray:
    return ratio(np.nansum(values, axis=0), (~np.isnan(values)).sum(0))


def _replicates(draws: Members) -> list[Members]:
    return [draws[replicate::REPLICATES].copy() for replicate in range(REPLICATES)]


def _budgeted(devices: Sequence[jax.Device]) -> Devices:
    return Devices(devices, Monitor(memory=DEFAULT_MEMORY * 1e9))
