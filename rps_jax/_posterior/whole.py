"""The whole posterior, as a product of factors: summed where that is affordable, else sampled."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np

from rps_jax._base.arrays import ratio
from rps_jax._base.errors import TooLargeError
from rps_jax._base.threshold import Threshold
from rps_jax._posterior import capped
from rps_jax._posterior.sampled import REPLICATES, Sampled
from rps_jax._posterior.swept import Swept, can_sweep
from rps_jax._results.candidates import Candidates
from rps_jax._results.members import Members
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.hardware import DEFAULT_MEMORY
from rps_jax._runtime.monitor import Monitor
from rps_jax._runtime.process import host_device, local_devices
from rps_jax._search import LEAF, Alignment, Census, Enumeration, Nodes, Planner, Solver, is_small

_MOST_BITS = 16  # of one factor, if it is to be listed
_MOST_LISTED = 2**18
_MOST_ALIGNED = 2**29  # additions
_DRAWS = 2**13
_MOST_READ = 2**23  # members times cells, under a cap
_NEARLY_ALL = 28.0  # in log posterior

_Result = TypeVar("_Result")
Blocks = tuple[int, ...]
Figure = tuple[np.ndarray, np.ndarray | None]  # with its Monte Carlo error, unless it is exact


def _remembered(method: Callable[..., _Result]) -> Callable[..., _Result]:
    @functools.wraps(method)
    def remembered(self: "Posterior", *arguments: Any) -> _Result:
        if (key := (method.__name__, *arguments)) not in self._known:
            self._known[key] = method(self, *arguments)
        return cast(_Result, self._known[key])

    return remembered


class Posterior:
    """`members` are only where chains start. The search may have left `censuses` of some blocks."""

    def __init__(
        self,
        members: Members,
        censuses: Mapping[int, Census],
        *,
        complete: bool,
        found_on: Sequence[str] = (),
    ) -> None:
        self._found_on = found_on  # the names of the devices that the search used
        self._members, self._problem = members, members.problem
        self.censuses, self._given, self._complete = dict(censuses), set(censuses), complete
        self._known: dict[tuple[Any, ...], Any] = {}

    @functools.cached_property
    def _groups(self) -> list[Blocks]:
        """Blocks that are independent of all the others."""
        everything = tuple(range(len(self._problem.blocks)))
        is_additive = self._problem.prior.is_additive
        return [(block,) for block in everything] if is_additive else [everything]

    @functools.cached_property
    def log_evidence(self) -> float | None:
        """log Σ exp(−eta · score) over every partition; None unless it is exact."""
        if not all(
            self._is_summable(b) or self._is_counted(b) or self._alignment(b) for b in self._groups
        ):
            return None
        logs = [self._exact_evidence(blocks) for blocks in self._groups]
        return (
            None if None in logs else self._with_constant([log for log in logs if log is not None])
        )

    @functools.cached_property
    def is_costly(self) -> bool:
        """Whether `log_evidence` must score many tables that the search could skip."""
        blocks = enumerate(self._problem.blocks)
        capped = (
            at for at, block in blocks if block.profile_stats[0].cap and at not in self._given
        )
        return self._complete and any(self._enumeration(at).is_costly for at in capped)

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
        is_sized = problem.objective.scoring.ceiling < math.inf
        is_apart = all(len(block.profile_stats) == 1 for block in problem.blocks)
        if problem.prior.max_pools is None and is_apart and not is_sized:
            return math.prod(block.sigmas for block in problem.blocks)
        if is_sized and any(self._is_swept(b) or self._is_long(b) for b in self._groups):
            return None
        if not all(map(self._is_summable, self._groups)) or None in (
            factors := list(map(self._exact, self._groups))
        ):
            return None
        return math.prod(
            len(factor) if isinstance(factor, Members) else problem.blocks[blocks[0]].sigmas
            for blocks, factor in zip(self._groups, factors)
        )

    def distance_to_cap(self) -> float | None:
        """In log posterior, from the MAP to the best partition that cuts `max_features` somewhere.

        Infinite if it is too far to have been scored. None if it is not known.
        """
        blocks = [at for at, block in enumerate(self._problem.blocks) if block.profile_stats[0].cap]
        if (
            self.is_costly
            or not (self._complete and self._problem.prior.is_additive)
            or any(self._enumeration(b).plan.long for b in blocks)
        ):
            return None
        each = (census.at_cap - census.lowest for census in map(self._census, blocks))
        return self._problem.eta * min(each, default=math.inf)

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
        if (self.size or math.inf) <= self._most_listed and (listed := self._list(everything)):
            return [listed]
        if (
            len(self._groups) == 1
            and self._is_tabled(everything)
            and isinstance(nearly := self._exact(everything), Members)
        ):
            return [nearly]
        draws = [self._drawn(blocks, self._draws) for blocks in self._groups]
        candidates = {block: each for part in draws for block, each in part.candidates.items()}
        choices = {block: each for part in draws for block, each in part.choices.items()}
        return _replicates(Members(self._problem, candidates, choices, np.zeros(self._draws)))

    def _parts(self, blocks: Blocks) -> Sequence[Members | Swept]:
        if (exact := self._exact(blocks)) is not None:
            return [exact]
        count = self._draws if self._is_tabled(blocks) else len(self._sampled(blocks))
        return _replicates(self._drawn(blocks, count))

    @_remembered
    def _drawn(self, blocks: Blocks, count: int) -> Members:
        """Equal scores give the draws equal weights."""
        if isinstance(exact := self._exact(blocks), Members):
            picks = np.random.default_rng(blocks).choice(len(exact), count, p=exact.weights)
            return Members(
                self._problem,
                exact.candidates,
                {b: c[picks] for b, c in exact.choices.items()},
                np.zeros(count),
            )
        if self._is_tabled(blocks):
            paths, pools = self._enumeration(blocks[0]).draw(count, np.random.default_rng(blocks))
            leaves = Nodes(paths, np.zeros(count), pools, np.full(count, LEAF))
            return Members.of_draws(
                self._problem, {blocks[0]: Candidates.of(self._problem, blocks[0], leaves)}
            )
        return Members.of_draws(self._problem, self._sampled(blocks).draws(count))

    @_remembered
    def _sampled(self, blocks: Blocks) -> Sampled:
        if not len(self._members):
            raise ValueError("The set is empty, so chains have nowhere to start. Raise threshold=.")
        known = {str(device): device for device in local_devices() if device.platform == "gpu"}
        place = [known[name] for name in self._found_on if name in known] or host_device()
        share = 1 / max(1, sum(not self._is_summable(group) for group in self._groups))
        return Sampled(self._members, blocks, _budgeted(place), share)

    @_remembered
    def _exact(self, blocks: Blocks) -> Members | Swept | None:
        if self._is_swept(blocks):
            return Swept(self._problem, blocks[0])
        if not self._is_long(blocks) and self._is_summable(blocks):
            return self._list(blocks)
        if not self._is_tabled(blocks):
            return None
        # Under a clear signal, a short list holds all of the posterior that float64 can show.
        census = self._census(blocks[0])
        found = self._list(
            blocks, census.lowest + _NEARLY_ALL / self._problem.eta, self._most_listed
        )
        return found if found and found.log_evidence > census.log_mass - 1e-9 else None

    def _list(
        self, blocks: Blocks, limit: float = math.inf, most: int = _MOST_LISTED
    ) -> Members | None:
        problem = self._problem
        objective = dataclasses.replace(problem.objective, constant=0.0)
        solver = Solver([problem.blocks[b] for b in blocks], objective, self._planner, most)
        try:
            return Members.of(problem, blocks, solver.solve(Threshold("threshold", limit)))
        except TooLargeError:
            return None

    @functools.cached_property
    def _planner(self) -> Planner:
        return Planner(self._problem.blocks, _budgeted(host_device()))

    @property
    def _most_listed(self) -> int:
        """Among many features, each member is read row by row."""
        if self._problem.prior.max_features is None:
            return _MOST_LISTED
        return int(np.clip(_MOST_READ // 2 // len(self._problem.design.cells), 64, _MOST_LISTED))

    @property
    def _draws(self) -> int:
        if self._problem.prior.max_features is None:
            return _DRAWS
        rounds = np.clip(_MOST_READ // len(self._problem.design.cells), 256, _DRAWS) // REPLICATES
        return int(rounds) * REPLICATES

    def _enumeration(self, block: int) -> Enumeration:
        return self._planner.enumeration(
            self._problem.blocks[block].profile_stats[0], self._problem.objective.scoring
        )

    def _census(self, block: int) -> Census:
        if block not in self.censuses:
            self.censuses[block] = self._enumeration(block).census()
        return self.censuses[block]

    def _is_counted(self, blocks: Blocks) -> bool:
        """Whether they are single profiles in small tables, which the search has got through."""
        each = [self._problem.blocks[block].profile_stats for block in blocks]
        if not (self._problem.prior.is_additive or self._problem.prior.max_features):
            return False
        seen = self._complete or all(block in self.censuses for block in blocks)
        return seen and all(len(s) == 1 and self._planner.kernel(s[0]) == "dense" for s in each)

    def _is_tabled(self, blocks: Blocks) -> bool:
        """Whether it is one profile under a cap, with all its Σs in small tables."""
        cap = (
            self._problem.prior.is_additive and self._problem.blocks[blocks[0]].profile_stats[0].cap
        )
        return bool(cap) and self._is_counted(blocks) and not self._enumeration(blocks[0]).plan.long

    def _is_long(self, blocks: Blocks) -> bool:
        sigmas = self._problem.blocks[blocks[0]].sigmas
        return self._is_tabled(blocks) and sigmas > self._most_listed

    @_remembered
    def _exact_evidence(self, blocks: Blocks) -> float | None:
        if self._is_counted(blocks):
            if not self._problem.prior.is_additive:
                return capped.with_surcharge(
                    list(map(self._enumeration, blocks)), self._problem.objective
                )
            log_mass = self._census(blocks[0]).log_mass
            if self._problem.blocks[blocks[0]].profile_stats[0].cap is None:
                return log_mass
            return capped.with_long_subsets(self._enumeration(blocks[0]), log_mass)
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
        stats, *others = self._problem.blocks[blocks[0]].profile_stats
        if others or not self._problem.prior.is_additive:
            return False
        return not is_small(stats) and can_sweep(stats)

    def _is_summable(self, blocks: Blocks) -> bool:
        """Bits are about log2 of the partitions: each cell of a smaller profile may merge."""
        sigmas, bits = 1, 0
        for block in (self._problem.blocks[index] for index in blocks):
            sigmas *= block.sigmas
            bits += sum(sorted(stats.grid.cells for stats in block.profile_stats)[:-1])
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
