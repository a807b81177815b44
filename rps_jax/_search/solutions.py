"""The leaves that a search keeps, and with them the rule for pruning."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from rps_jax._runtime.monitor import Monitor
from rps_jax._search.nodes import Nodes, tolerance

NO_LEAF = (math.inf, 1)  # as a score and a number of pools
_MARGIN = 4  # in tolerances: a bound and the score below it are rounded apart
_ELSEWHERE = 64  # the same for a score that was summed outside the tree


@dataclasses.dataclass(frozen=True)
class Goal:
    """Which candidates of one block are wanted. The default is the best, with its ties."""

    slack: float = 0.0  # within this of the block's best
    top: int | None = None  # among this many best
    ceiling: float = math.inf  # at most this, surcharge included
    # The least that a prior which couples the blocks adds for so many pools. Never decreasing.
    surcharge: Callable[[np.ndarray], np.ndarray] | None = None
    # Whether other blocks' pools matter. If so, only candidates with no more pools are rivals.
    coupled: bool = False
    max_size: float = math.inf  # more than this would overfill the set

    @property
    def key(self) -> str:
        """Tells apart the goals that one problem can give rise to."""
        charges = None if self.surcharge is None else self.surcharge(2 ** np.arange(24)).tolist()
        return repr((float(self.slack), self.top, float(self.ceiling), self.coupled, charges))


def cap_only(
    surcharge: Callable[[np.ndarray], np.ndarray] | None,
) -> Callable[[np.ndarray], np.ndarray] | None:
    """A surcharge that forbids what this one forbids, and charges nothing else."""
    if surcharge is None:
        return None
    return lambda pools: np.where(np.isfinite(surcharge(pools)), 0, np.inf)


class Overfull(Exception):
    """The set has at least `size` members."""

    def __init__(self, size: int) -> None:
        self.size = size


class Solutions:
    def __init__(
        self, goal: Goal, scale: float, monitor: Monitor, known: tuple[float, int] = NO_LEAF
    ) -> None:
        self.goal = goal
        self.scale = scale
        self.monitor = monitor
        self.incumbent = NO_LEAF  # the score and the pools of the best leaf known
        self.warm_starts: list[Nodes] = []  # leaves that were met outside the tree
        self._batches: list[Nodes] = []
        self._held = self._trim_at = self._bytes = 0
        # Step functions of the number of pools; one step unless the goal is coupled.
        self._best_steps, self._best = np.zeros(1, int), np.full(1, np.inf)
        self._last_steps, self._last = np.zeros(1, int), np.full(1, np.inf)  # the `top`th score
        self._last_keys = np.zeros(1, "S1")
        if known != NO_LEAF:
            self.note(np.array(known[:1]), np.array(known[1:]))

    @property
    def is_full(self) -> bool:
        """Whether `top` has begun to shut candidates out."""
        return math.isfinite(self._last[-1])

    @property
    def held(self) -> list[Nodes]:
        """The leaves so far, among them some that are no longer wanted."""
        return list(self._batches)

    @property
    def highest(self) -> float:
        """The highest bound worth keeping, which is that for a single pool."""
        if self.goal.surcharge is not None:
            return float(self.limit(np.ones(1, int))[0])
        best, last = float(self._best[0]), float(self._last[0])
        highest = min(self.goal.ceiling, best + self.goal.slack, last)
        return highest + self.margin(highest)

    def limit(self, pools: np.ndarray) -> np.ndarray:
        """The highest bound worth keeping with so many pools; NaN if they are too many."""
        if self.goal.surcharge is None:  # the usual case, kept quick
            return np.full(len(pools), self.highest)
        level = self._level(pools)
        rivals = np.minimum(
            self._best[np.searchsorted(self._best_steps, level, "right") - 1] + self.goal.slack,
            self._last[np.searchsorted(self._last_steps, level, "right") - 1],
        )
        surcharge = self._surcharge(pools)
        allowed = np.isfinite(surcharge)
        surcharge = np.where(allowed, surcharge, 0)
        limit = np.minimum(
            self.goal.ceiling - surcharge, rivals if self.goal.coupled else rivals - surcharge
        )
        margin = _MARGIN * (tolerance(limit, self.scale) + tolerance(surcharge, 0))
        return np.broadcast_to(np.where(allowed, limit + margin, np.nan), pools.shape)

    def margin(self, score: float) -> float:
        """How far above a score its ties, and the bounds that lead to them, may lie."""
        return float(_MARGIN * tolerance(score, self.scale))

    def admits(self, nodes: Nodes) -> np.ndarray:
        """[B] whether a wanted leaf may lie below each node."""
        keep = nodes.bound <= self.limit(nodes.pools)
        if self.is_full:  # there may be billions of ties for the last place: the first path wins
            step = np.searchsorted(self._last_steps, self._level(nodes.pools), "right") - 1
            with np.errstate(invalid="ignore"):  # bounds and surcharges may both be infinite
                rank = self._rank(nodes.bound, nodes.pools)
                no_better = rank + tolerance(rank, self.scale) >= self._last[step]
            keep &= ~no_better | (nodes.keys <= self._last_keys[step])
        return keep

    def charged(self, scores: np.ndarray, pools: np.ndarray) -> np.ndarray:
        return scores + self._surcharge(pools)

    def note(self, scores: np.ndarray, pools: np.ndarray) -> None:
        """Learn that leaves with these scores exist, without keeping them."""
        ranks = scores
        if self.goal.surcharge is not None:
            ranks = np.where(np.isfinite(self._surcharge(pools)), self._rank(scores, pools), np.inf)
        if (lowest := ranks.min(initial=np.inf)) < self._best[-1]:
            self.incumbent = (float(scores[ranks.argmin()]), int(pools[ranks.argmin()]))
        if not self.goal.coupled:
            self._best = np.minimum(self._best, lowest)
            return
        steps, ranks = np.append(self._best_steps, pools), np.append(self._best, ranks)
        self._best_steps, step = np.unique(steps, return_inverse=True)
        best = np.full(len(self._best_steps), np.inf)
        np.minimum.at(best, step, ranks)
        self._best = np.minimum.accumulate(best)

    def warm_start(self, leaves: Nodes) -> None:
        """`note` leaves that the tree has yet to reach, and remember them in case it never does."""
        self.note(leaves.bound + _ELSEWHERE * tolerance(leaves.bound, self.scale), leaves.pools)
        self.warm_starts.append(leaves)

    def add(self, leaves: Nodes) -> None:
        self.note(leaves.bound, leaves.pools)
        self._batches.append(leaves)
        self._held += len(leaves)
        self._bytes += leaves.nbytes
        if self._held > min(self._trim_at, self.goal.max_size):
            self._trim()
        self.monitor.reserve(2 * self._bytes)

    def result(self) -> Nodes | None:
        """The wanted leaves, best first."""
        if not self._batches:
            return None
        leaves = self._trim()
        return leaves[self._ranking(leaves)] if len(leaves) else None

    def _trim(self) -> Nodes:
        leaves = type(self._batches[0]).join(self._batches)
        leaves = leaves if (wanted := self.admits(leaves)).all() else leaves[wanted]
        top = self.goal.top
        if top is not None and len(leaves) >= top:
            leaves = self._keep_top(leaves[self._ranking(leaves)], top)
        if len(leaves) > self.goal.max_size:
            raise Overfull(len(leaves))
        self._batches, self._held, self._bytes = [leaves], len(leaves), leaves.nbytes
        self._trim_at = min(2 * len(leaves), 5 * (top or len(leaves) * 2) // 4)
        return leaves

    def _keep_top(self, ranked: Nodes, top: int) -> Nodes:
        level = np.broadcast_to(self._level(ranked.pools), len(ranked))
        steps = np.unique(np.append(level, 0))
        rivals = [np.flatnonzero(level <= step)[top - 1 : top] for step in steps]
        last = np.array([place[0] if len(place) else len(ranked) for place in rivals])
        self._last_steps = steps
        self._last = np.append(self._rank(ranked.bound, ranked.pools), np.inf)[last]
        self._last_keys = np.append(ranked.keys, b"")[last]
        return ranked[np.arange(len(ranked)) <= last[np.searchsorted(steps, level)]]

    def _ranking(self, leaves: Nodes) -> np.ndarray:
        return leaves.ranking(self._rank(leaves.bound, leaves.pools), self.scale)

    def _level(self, pools: np.ndarray) -> np.ndarray:
        return pools if self.goal.coupled else np.zeros(1, int)

    def _surcharge(self, pools: np.ndarray) -> np.ndarray:
        return np.zeros(1) if self.goal.surcharge is None else self.goal.surcharge(pools)

    def _rank(self, scores: np.ndarray, pools: np.ndarray) -> np.ndarray:
        return scores if self.goal.coupled else self.charged(scores, pools)
