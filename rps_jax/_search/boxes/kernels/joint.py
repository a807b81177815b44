"""Joint bounds: a node's pools must all tile the later axes alike.

`bounds.piece_costs` relaxes the table and then sums it over a node's pools, which lets each pool
choose its own later cuts. Summing first and relaxing afterwards reads far more, but under a weak
signal it leaves far fewer nodes.
"""

import functools

import chex
import jax.numpy as jnp
import numpy as np
from jax import lax

from rps_jax._base import tuning
from rps_jax._geometry.grid import Grid
from rps_jax._kernels.arrays import Array, rows_from
from rps_jax._kernels.loops import Chunking, in_chunks
from rps_jax._search.boxes.kernels import bounds, boxes, sheets


def piece_costs(
    pieces: bounds.Pieces,
    tiles: Array,
    view: bounds.View,
    charges: Array | None,
    *,
    grid: Grid,
    band: sheets.Band,
    pools: int,
    entries: int,
    chunkings: tuple[Chunking, Chunking],
) -> Array:
    """As `bounds.piece_costs`, for the first axis of `grid`, which holds the undecided ones.

    A node has at most so many `pools`. The `chunkings` are for a group of nodes, which goes through
    the table together so that they find its tiles in the cache, and for a chunk of that group.
    """
    chex.assert_rank([pieces.numbers, tiles], [3, 3])
    (outer, inner), size, count = chunkings, tiles[0].size, sheets.tile_count(grid)
    at_once = tuning.TURN_POOLS if pools > 2 * tuning.TURN_POOLS else tuning.TURN_POOLS // 2
    pool = np.arange(pools + -pools % at_once, dtype=np.int32)
    tiles_at_once = entries // (size * (inner.chunk or len(pieces.real)))

    def relaxed(some: Array, starts: Array) -> Array:
        """[tiles] in a row, [B, H] -> [B, tiles, LANES]"""

        def add(turn: Array, sums: Array) -> Array:
            at = rows_from(starts.T, turn * at_once, at_once).T
            return bounds.add_rows(sums, tiles.ravel(), jnp.where(at < 0, at, at + some[0] * size))

        none = jnp.zeros((len(starts), len(some) * size), tiles.dtype)
        sums = lax.fori_loop(0, inner.turns((starts >= 0).sum(1), at_once), add, none)
        least = band.cheapest(sums.reshape(-1, *tiles.shape[1:]))
        return least.reshape(len(starts), len(some), -1)

    def costs(pieces: bounds.Pieces) -> Array:
        starts = bounds.pool_rows(pieces, view, pool)

        def for_the_group(some: Array) -> Array:
            return inner.map(functools.partial(relaxed, some), pieces.real, starts).swapaxes(0, 1)

        least = in_chunks(for_the_group, tiles_at_once, jnp.arange(count, dtype=jnp.int32))
        least = least.swapaxes(0, 1).reshape(len(starts), grid[:-2].boxes, -1)
        least = least[..., : grid.axes[-2].pieces].astype(float)
        for axis in grid.axes[-2:0:-1]:
            least = boxes.cheapest(least.reshape(-1, axis.pieces), axis)
        least = least.reshape(len(starts), -1) + (0 if charges is None else charges[pieces.closed])
        return bounds.with_to_go(least, grid.axes[0], grid.shape[0])

    return outer.map(costs, pieces.real, pieces)
