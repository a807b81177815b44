"""What a `GrowthTree` works out before it starts."""

from collections.abc import Sequence

import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import binary, bucket, starts
from rps_jax._geometry.switches import has_chains, is_connected
from rps_jax._runtime.devices import pad
from rps_jax._search.merges.kernels.growth import Outlook, Parts
from rps_jax._search.nodes import Nodes
from rps_jax._search.task import Block, Scoring


def levels(block: Block) -> dict[int, int]:
    """Of each feature that some profile has an axis for."""
    each = zip(block.features, block.profile_stats)
    return {m: n for features, stats in each for m, n in zip(features, stats.grid.shape)}


def losses_and_rest(
    lists: Sequence[Nodes], scoring: Scoring
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each Σ's loss, and [k + 1, X] `Outlook.rest` before each turn and after the last."""
    per_pool = scoring.price.per_pool
    losses = [found.bound - per_pool / len(lists) * found.pools for found in lists]
    least = np.full((len(lists) + 1, 2 + sum(found.pools.max() for found in lists)), np.inf)
    for row, found, loss in zip(least, lists, losses):
        np.minimum.at(row, found.pools, loss)
    least[-1] = 0
    rest = np.minimum.accumulate(least, axis=1)[::-1].cumsum(0)[::-1]
    rest += per_pool * np.arange(rest.shape[1])
    return losses, np.minimum.accumulate(rest[:, ::-1], axis=1)[:, ::-1]


def order(block: Block, scoring: Scoring) -> np.ndarray:
    """The profiles' turns. Controls that matter vary first, so that the real groups form early."""
    on = np.array(block.switches)
    is_on = on >> np.arange(int(on.max()).bit_length())[:, None] & 1 == 1
    halves = np.vstack([is_on, ~is_on]) @ np.array([t.totals.sum(0) for t in block.profile_stats])
    losses = scoring.losses(halves).reshape(2, -1).sum(0)
    return np.lexsort(~is_on[np.argsort(losses, kind="stable")])


def parts(block: Block, turns: np.ndarray, lists: Sequence[Nodes]) -> Parts:
    """`lists` are in the order of the profiles' `turns`."""
    sizes = levels(block)
    shifts = dict(zip(sizes, starts(np.array(list(sizes.values()), int) + 1).tolist()))
    spares = sum(1 << shifts[m] + sizes[m] for m in sizes)
    # A control that is off is one step from the lowest dose or, if it is unordered, from any.
    when_off = {
        m: (1 if axis.ordered else 2**axis.levels - 1) << shifts[m]
        for stats, features in zip(block.profile_stats, block.features)
        for m, axis in zip(features, stats.grid.axes)
    }
    totals = [np.zeros_like(block.profile_stats[0].totals[:1])]
    extents = [np.array([~spares % 2**64], np.uint64)]
    for profile, found in zip(turns, lists):
        stats, features = block.profile_stats[profile], block.features[profile]
        cuts = stats.grid.unpack(found.path)
        owner, digits = stats.grid.digits(cuts)
        extent = np.full(len(owner), sum(when_off[m] for m in sizes.keys() - features), np.uint64)
        for m, tiling, digit in zip(features, stats.grid.tilings(cuts), digits.T):
            bits = 1 << np.arange(shifts[m], shifts[m] + sizes[m], dtype=np.uint64)
            extent += (tiling[owner] == digit[:, None]) @ bits
        totals.append(stats.pool_totals(cuts))
        extents.append(extent)
    size = bucket(max(tuning.GROWN_PADDING, sum(map(len, extents))))
    return Parts(pad(np.vstack(totals), size).T, pad(np.hstack(extents), size), np.uint64(spares))


def outlooks(block: Block, turns: np.ndarray, rest: np.ndarray) -> tuple[Outlook, Outlook]:
    """The true one, and one with no dead ends: its groups do not wait for later profiles."""
    on, k = [block.switches[profile] for profile in turns], len(turns)
    steps = np.bitwise_count(np.array(on)[:, None] ^ on) == 1
    nearest = np.argsort(~steps, axis=1, kind="stable")[:, : steps.sum(1).max()]
    neighbours = np.where(np.take_along_axis(steps, nearest, 1), nearest, np.arange(k)[:, None])
    present = binary(k)[:, ::-1]
    permissible = has_chains(present, on) & is_connected(present, on)
    viable = np.zeros((k, 2**k), bool)
    for turn in range(k):
        viable[turn, np.flatnonzero(permissible) % 2 ** (turn + 1)] = True
    padding = bucket(max(tuning.GROWN_PADDING, rest.shape[1])) - rest.shape[1]
    true = Outlook(
        neighbours.astype(np.int32), viable, np.pad(rest[1:], [(0, 0), (0, padding)], "edge")
    )
    return true, true._replace(viable=np.tile(permissible, (k, 1)))
