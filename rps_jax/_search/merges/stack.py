"""A block's profiles as arrays, padded so that a problem's blocks share their kernels."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from rps_jax._kernels.merges.blocks import Profiles
from rps_jax._kernels.sigmas import Extent
from rps_jax._search.profile.padding import Padding, bucket
from rps_jax._search.task import Block


def padding_for(blocks: Sequence[Block]) -> Padding:
    """Tighter than a single profile's, since a chain pays for it at every step."""
    tallies = [tally for block in blocks for tally in block.tallies]
    extent = dataclasses.replace(
        Extent.around(tally.grid for tally in tallies),
        axes=max(1, *(len(set().union(*block.features)) for block in blocks)),
        bytes=max(1, *(block.columns[-1] for block in blocks)),
    )
    return Padding(extent, bucket(max(16, *(len(tally.cells) for tally in tallies))), ())


def places(block: Block) -> list[np.ndarray]:
    """For each profile, where its axes lie among the block's. They keep their order."""
    pairs = (
        zip(tally.grid.axes, features) for tally, features in zip(block.tallies, block.features)
    )
    shared = [m for _, m in sorted({(axis.pieces, m) for each in pairs for axis, m in each})]
    return [np.array([shared.index(m) for m in features], int) for features in block.features]


def stack(block: Block, padding: Padding) -> Profiles:
    each = [
        Profiles(padding.fill(tally), padding.extent.layout(tally.grid, at, 8 * column))
        for tally, at, column in zip(block.tallies, places(block), block.columns)
    ]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *each)
