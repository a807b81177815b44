"""Scoring the profiles of many problems in a few launches, wherever they have one shape."""

import collections
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import power_of_four
from rps_jax._kernels.loops import Chunking
from rps_jax._runtime.devices import Devices, pad
from rps_jax._search.enumeration import tables
from rps_jax._search.enumeration.enumeration import Census, Ready, Scored
from rps_jax._search.enumeration.kernels import dense
from rps_jax._search.task import Block, Scoring, SufficientStats

Profile = tuple[SufficientStats, Scoring]


def held_bytes(blocks: Iterable[Block], devices: Devices) -> float:
    """Of one problem's scores, from `score_together` until its search."""
    return sum(8.0 * stats.sigmas for stats in _whole(blocks, devices))


def score_together(
    problems: Iterable[tuple[Sequence[Block], Scoring]], devices: Devices
) -> dict[int, Ready]:
    """By the `id` of a profile's statistics, for those that are enough to repay their kernel."""
    alike = collections.defaultdict[Hashable, list[Profile]](list)
    for blocks, scoring in problems:
        for stats in _whole(blocks, devices):
            shape = stats.grid, stats.totals.shape[1], scoring.rule, bool(scoring.price.per_pair)
            alike[shape].append((stats, scoring.within(stats.grid.size)))
    return {
        id(stats): ready
        for profiles in alike.values()
        if len(profiles) >= tuning.FEWEST_TOGETHER
        for (stats, _), ready in zip(profiles, _scored(profiles, devices))
    }


def _whole(blocks: Iterable[Block], devices: Devices) -> Iterable[SufficientStats]:
    """The profiles whose every Σ is in one table, and which take no part in a merge."""
    for stats, *others in (block.profile_stats for block in blocks):
        if others or stats.cap is not None or stats.sigmas > tuning.LARGEST_TOGETHER:
            continue
        if tables.whole(stats.grid).is_dense(stats.totals.shape[1], devices.monitor.memory):
            yield stats


def _scored(profiles: Sequence[Profile], devices: Devices) -> Iterable[Ready]:
    (stats, scoring), count = profiles[0], len(devices.devices)
    family = tables.whole(stats.grid, pads=False)
    most = devices.batch(len(profiles), family.bytes(stats.totals.shape[1]), chunks=2**10)
    size = min(most, count * power_of_four(min(len(profiles), tuning.MOST_TOGETHER) / count))
    is_light = len(profiles) * family.size.rows <= tuning.DENSE_LIGHT
    for some in (profiles[first : first + size] for first in range(0, len(profiles), size)):
        place = np.arange(size, dtype=np.int32)
        prices = pad(np.array([[*each.price, each.eta] for _, each in some]), size)
        launched = devices.launch(
            dense.scores,
            (family.chosen.repeat(size, axis=0), place, place < len(some), prices),
            pad(np.array([family.filled(each) for each, _ in some]), size),
            tuple(kind.on(devices) for kind in family.kinds),
            rule=scoring.rule,
            by_size=bool(scoring.price.per_pair),
            chunking=Chunking(None if devices.wide else 1),
            code="unoptimised" if is_light else "plain",
        )
        scores, censuses = devices.fetch(launched)
        for row, census in zip(scores, censuses[: len(some)].tolist()):
            yield Ready(Scored(family, 0, row), Census(*census))
