"""From each block's candidates to the members of the set, without forming the full product."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rps_jax._base.arrays import ragged
from rps_jax._runtime.monitor import Monitor
from rps_jax._search.nodes import Nodes, tie_order
from rps_jax._search.solutions import Overfull
from rps_jax._search.task import Surcharge


@dataclasses.dataclass(frozen=True)
class Combination:
    choices: list[np.ndarray]  # for each block, [N] places in its list
    scores: np.ndarray  # [N] ascending


def combine(
    lists: Sequence[Nodes],
    limit: float,
    *,
    surcharge: Surcharge | None,
    top: int | None,
    max_size: float,
    scale: float,
    monitor: Monitor,
) -> Combination:
    """Every choice of one candidate from each list that scores at most `limit`, or the `top` best.

    Blocks are added one at a time. A partial choice is kept only if its best completion is within
    the limit, so no stage is larger than the set, and each is counted before it is allocated.
    """
    if len(lists) == 1 and surcharge is None:  # its list is in order already
        scores = np.maximum.accumulate(lists[0].bound)
        if (size := len(scores[: scores.searchsorted(limit, "right")][:top])) > max_size:
            raise Overfull(size)
        choice = np.arange(size, dtype=np.min_scalar_type(len(scores) - 1))
        return Combination([choice], scores[:size])
    # Pools are tracked only if something depends on their total.
    levels = [found.pools * (surcharge is not None) for found in lists]
    to_go = _least_to_go(lists, levels, surcharge)
    scores, used = np.zeros(1), np.zeros(1, int)
    stages: list[tuple[np.ndarray, np.ndarray]] = []
    for found, level, rest in zip(lists, levels, to_go[1:]):
        monitor.tick()
        allowance = None if top is None else top // (1 + _ranks(scores, used, scale))
        runs = []
        for pools in np.unique(level) if surcharge else [0]:
            places = np.flatnonzero(level == pools)
            later = rest[used + pools] if surcharge else rest[0]
            with np.errstate(invalid="ignore"):
                room = np.where(np.isfinite(later), limit - later - scores, -np.inf)
            counts = np.searchsorted(np.maximum.accumulate(found.bound[places]), room, "right")
            runs.append((places, counts if allowance is None else np.minimum(counts, allowance)))
        size = sum(int(counts.sum()) for _, counts in runs)
        if min(size, top or size) > max_size:
            raise Overfull(min(size, top or size))
        monitor.reserve(size * (64 + len(lists)) + sum(parent.nbytes for parent, _ in stages))

        parent, choice = _children(runs)
        scores, used = scores[parent] + found.bound[choice], used[parent] + level[choice]
        if top is not None and size > top:
            kept = np.sort(tie_order(scores + rest[used], scale)[:top])
            parent, choice, scores, used = parent[kept], choice[kept], scores[kept], used[kept]
        stages.append((parent, choice.astype(np.min_scalar_type(len(found) - 1))))

    scores += to_go[-1][used]
    member = tie_order(scores, scale)
    return Combination(_trace(stages, member), np.maximum.accumulate(scores[member]))


def _trace(stages: list[tuple[np.ndarray, np.ndarray]], member: np.ndarray) -> list[np.ndarray]:
    """Each stage's choice, for these places in the last stage."""
    choices = []
    for last in reversed(range(len(stages))):
        parent, choice = stages[last]
        if 4 * len(parent) < len(member):  # quicker to trace the few, then copy from them
            earlier = _trace(stages[: last + 1], np.arange(len(parent)))
            choices += [column.take(member) for column in reversed(earlier)]
            break
        choices.append(choice.take(member))
        member = parent.take(member)
    return choices[::-1]


def _least_to_go(
    lists: Sequence[Nodes], levels: list[np.ndarray], surcharge: Surcharge | None
) -> list[np.ndarray]:
    """For each block, by the pools used before it: the least that it and the later ones add."""
    if surcharge is None:
        return list(np.cumsum([0, *(found.bound[0] for found in lists[::-1])])[::-1, None])
    most = sum(int(level.max()) for level in levels)
    to_go = [surcharge(np.arange(most + 1))]
    for found, level in zip(lists[::-1], levels[::-1]):
        most -= int(level.max())
        least = np.full(most + 1, np.inf)
        for pools in np.unique(level):
            best = found.bound[level == pools].min()
            least = np.minimum(least, best + to_go[0][pools : pools + most + 1])
        to_go.insert(0, least)
    return to_go


def _ranks(scores: np.ndarray, used: np.ndarray, scale: float) -> np.ndarray:
    """How many partial choices with the same number of pools are ahead of each."""
    order = tie_order(scores, scale)
    order = order[np.argsort(used[order], kind="stable")]
    ranks = np.empty(len(scores), int)
    ranks[order] = ragged(np.bincount(used))[1]
    return ranks


def _children(runs: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Parents and choices in lexicographic order, which is the order among ties."""
    pairs = [
        (parent, places[place]) for places, counts in runs for parent, place in [ragged(counts)]
    ]
    if len(pairs) == 1:
        return pairs[0]
    parent, choice = map(np.concatenate, zip(*pairs))
    order = np.lexsort((choice, parent))
    return parent[order], choice[order]
