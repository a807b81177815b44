"""A block's profiles as arrays, padded so that a problem's blocks share their kernels."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from rps_jax._base.arrays import bucket
from rps_jax._kernels.sigmas import Extent
from rps_jax._search.enumeration.padding import Padding
from rps_jax._search.merges.kernels.blocks import Profiles
from rps_jax._search.task import Block


def padding_for(blocks: Sequence[Block]) -> Padding:
    """Tighter than a single profile's, since a chain pays for it at every step."""
    profile_stats = [stats for block in blocks for stats in block.profile_stats]
    extent = dataclasses.replace(
        Extent.around(stats.grid for stats in profile_stats),
        axes=max(1, *(len(set().union(*block.features)) for block in blocks)),
        bytes=max(1, *(block.columns[-1] for block in blocks)),
    )
    return Padding(extent, bucket(max(16, *(len(stats.cells) for stats in profile_stats))), ())


def places(block: Block) -> list[np.ndarray]:
    """For each profile, where its axes lie among the block's. They keep their order."""
    pairs = (
        zip(stats.grid.axes, features)
        for stats, features in zip(block.profile_stats, block.features)
    )
    shared = [m for _, m in sorted({(axis.pieces, m) for each in pairs for axis, m in each})]
    return [np.array([shared.index(m) for m in features], int) for features in block.features]


def stack(block: Block, padding: Padding) -> Profiles:
    each = [
        Profiles(padding.fill(stats), padding.extent.layout(stats.grid, at, 8 * column))
        for stats, at, column in zip(block.profile_stats, places(block), block.columns)
    ]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *each)
