"""Which pools of a block may merge, and what each merge saves.

Everything here is batched over T *layouts*: choices of one Σ for each of the block's k profiles.
Their pools lie end to end, layout by layout and then profile by profile. A *group* is a row of k
pool numbers, with −1 where it has no pool of that profile.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rps_jax._base.arrays import as_keys, ragged, starts
from rps_jax._geometry.switches import adjacent, has_chains
from rps_jax._runtime.devices import Devices
from rps_jax._search.task import Block, Scoring


@dataclasses.dataclass(frozen=True)
class Pools:
    """The unmerged pools of T layouts."""

    counts: np.ndarray  # [T, k]
    layout: np.ndarray  # [pools]
    profile: np.ndarray  # [pools]
    totals: np.ndarray  # [pools, S]
    cells: np.ndarray  # [pools]
    loss: np.ndarray  # [pools] in units of the score
    touching: np.ndarray  # [edges, 2] pairs of pools that rule 2 lets merge

    def __len__(self) -> int:
        return len(self.layout)


def touching(
    block: Block, low: int, high: int, low_cuts: np.ndarray, high_cuts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The layout and the two pools' numbers, for all touching pools of two adjacent profiles.

    They are the boxes of the two grids' common refinement: at the lowest dose of the extra control
    or, if that is unordered, at any.
    """
    layout = np.arange(len(low_cuts))
    numbers = [np.zeros(len(layout), int)] * 2
    steps = []  # for each side and feature, [T, L] what each level adds to a pool's number
    for side, cuts in ((low, low_cuts), (high, high_cuts)):
        grid = block.profile_stats[side].grid
        rows = zip(block.features[side], grid.tilings(cuts), grid.strides(cuts).T)
        steps.append({feature: tiling * stride[:, None] for feature, tiling, stride in rows})
    for feature, axis in zip(block.features[high], block.profile_stats[high].grid.axes):
        if axis.ordered and feature not in steps[0]:
            continue
        keys = np.sort(steps[0].get(feature, 0) << 32 | steps[1][feature], axis=1)
        opens = np.diff(keys, prepend=-1) != 0  # [T, L] where a piece of the refinement starts
        pieces = opens.sum(1)
        owner, place = ragged(pieces[layout])
        layout = layout[owner]
        added = np.divmod(keys[opens][starts(pieces)[layout] + place], 2**32)
        numbers = [number[owner] + step for number, step in zip(numbers, added)]
    return layout, numbers[0], numbers[1]


def lay_out(block: Block, cuts: Sequence[np.ndarray], scoring: Scoring, devices: Devices) -> Pools:
    """The pools of the layouts whose Σ for each profile is `cuts[profile]`, [T, J]."""
    counts = np.column_stack([t.grid.pools(c) for t, c in zip(block.profile_stats, cuts)])
    devices.monitor.reserve(float(counts.sum(dtype=float)) * 256)
    # Many layouts share a profile's Σ, so each distinct one is summed once.
    source = np.empty_like(counts)
    totals, cells, held = [], [], 0
    for profile, (stats, rows) in enumerate(zip(block.profile_stats, cuts)):
        _, first, inverse = np.unique(as_keys(rows), return_index=True, return_inverse=True)
        source[:, profile] = held + starts(counts[first, profile])[inverse]
        totals.append(stats.pool_totals(rows[first]))
        held += len(totals[-1])
        if scoring.price.per_pair:
            cells.append(stats.grid.sizes(rows[first]))
    distinct = np.concatenate(totals)
    owner, place = ragged(counts.ravel())
    index = source.ravel()[owner] + place

    offsets = starts(counts.ravel()).reshape(counts.shape)
    edges = []
    for low, high in adjacent(block.switches):
        layout, a, b = touching(block, low, high, cuts[low], cuts[high])
        edges.append(np.column_stack([offsets[layout, low] + a, offsets[layout, high] + b]))
    return Pools(
        counts,
        *np.divmod(owner, len(cuts)),
        totals=distinct.take(index, axis=0),
        cells=np.concatenate(cells)[index] if cells else np.zeros(len(index)),
        loss=scoring.losses(distinct)[index],
        touching=np.concatenate(edges),
    )


def merges(
    block: Block, pools: Pools, room: np.ndarray, scoring: Scoring, devices: Devices
) -> tuple[np.ndarray, np.ndarray]:
    """Permissible groups of two or more pools, [G, k], and by how much each lowers the score.

    Groups that add more than `room` [T] to their layout's loss are left out, with their supersets.
    """
    k = len(block.profile_stats)
    groups = np.full((len(pools.touching), k), -1)
    np.put_along_axis(groups, pools.profile[pools.touching], pools.touching, axis=1)
    found, gains = list[np.ndarray](), []
    for size in range(2, k + 1):
        devices.monitor.tick()
        devices.monitor.reserve(64 * k * (len(groups) + sum(map(len, found))))
        added = scoring.losses(sum_over(groups, pools.totals))
        added -= sum_over(groups, pools.loss)
        if scoring.rule.monotone:
            affordable = added <= room[pools.layout[leaders(groups)]]
            groups, added = groups[affordable], added[affordable]
        gain = scoring.price.per_pool * (size - 1) - added
        if scoring.price.per_pair:
            pairs = sum_over(groups, pools.cells) ** 2 - sum_over(groups, pools.cells**2)
            gain += scoring.price.per_pair * pairs
        allowed = has_chains(groups >= 0, block.switches) if size > 2 else slice(None)
        found.append(groups[allowed])
        gains.append(gain[allowed])
        if size == k or not len(groups):
            break
        groups = _grow(groups, pools, block, devices)
    return np.concatenate(found), np.concatenate(gains)


def sum_over(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """[G, k], [pools, ...] -> [G, ...]"""
    padded = np.concatenate([values, np.zeros_like(values[:1])])  # so that −1 reads a zero
    return functools.reduce(np.add, (padded.take(column, axis=0) for column in groups.T))


def leaders(groups: np.ndarray) -> np.ndarray:
    """[G] each group's lowest pool."""
    return functools.reduce(lambda a, b: np.where(a < 0, b, a), groups.T)


def _grow(groups: np.ndarray, pools: Pools, block: Block, devices: Devices) -> np.ndarray:
    """Every group with one more pool that keeps rules 1 to 3."""
    present = groups >= 0
    ends = np.concatenate([pools.touching, pools.touching[:, ::-1]]).T
    graph = sparse.csr_array((np.ones(ends.shape[1], np.int32), tuple(ends)), (len(pools),) * 2)
    devices.monitor.reserve(32.0 * groups.shape[1] * sum_over(groups, np.diff(graph.indptr)).sum())
    holds = sparse.csr_array(
        (np.ones(present.sum(), np.int32), (present.nonzero()[0], groups[present])),
        (len(groups), len(pools)),
    )
    touches = (holds @ graph).tocoo()  # how many of the group's pools each other pool touches

    neighbours = np.zeros((groups.shape[1],) * 2, np.int32)
    neighbours[tuple(np.transpose(adjacent(block.switches)))] = 1
    must_touch = present @ (neighbours + neighbours.T)  # [G, k]
    group, profile = touches.row, pools.profile[touches.col]
    fits = ~present[group, profile] & (touches.data == must_touch[group, profile])
    grown = groups[group[fits]]
    grown[np.arange(len(grown)), profile[fits]] = touches.col[fits]
    return grown[np.unique(as_keys(grown.astype(np.int32)), return_index=True)[1]]
