"""Searching one profile with the segment-sum kernel."""

import functools
import math

import numpy as np

from rps_jax._kernels import segments
from rps_jax._kernels.scoring import Price
from rps_jax._runtime.devices import Devices
from rps_jax._search.nodes import LEAF, Nodes
from rps_jax._search.profile import float32
from rps_jax._search.profile.padding import Padding
from rps_jax._search.shortlist import Shortlist
from rps_jax._search.task import Scoring, Tally, check_losses

_BATCH_ENTRIES = 2**18
_WIDTH = 2**13


class SegmentTree:
    """Decides the bits in the order of how much they matter, after fixing the forced ones."""

    def __init__(self, tally: Tally, scoring: Scoring, devices: Devices, padding: Padding) -> None:
        self._tally, self._grid, self._scoring = tally, tally.grid, scoring
        self._devices, self._padding = devices, padding
        self._order = np.arange(self._grid.bits)  # the bits still to decide, by depth
        self._shared: dict[Devices, segments.Cells] = {}
        devices.monitor.kernels.add("segments")
        devices.monitor.reserve(16 * padding.bits * padding.cells)

    def roots(self, shortlist: Shortlist) -> Nodes:
        self._descend(shortlist)
        cuts, possible = self._probe(shortlist)
        root = self._nodes(cuts[None], 0, np.array([self._floor]), shortlist)
        return root if possible else root[:0]

    def width(self, frontier: Nodes, shortlist: Shortlist) -> int:
        return max(1, min(_WIDTH, int(self._devices.monitor.memory) // (64 * self._padding.bits)))

    def expand(self, nodes: Nodes, shortlist: Shortlist) -> Nodes:
        depth = int(nodes.depth[0])
        cuts = np.repeat(self._grid.unpack(nodes.path), 2, axis=0)
        cuts[1::2, self._order[depth]] = True
        losses = np.repeat(nodes.bound - self._scoring.price.per_pool * nodes.pools, 2)
        return self._nodes(cuts, depth + 1, losses, shortlist, refined=slice(0, None, 2))

    def _nodes(
        self,
        cuts: np.ndarray,
        depth: int,
        inherited: np.ndarray,
        shortlist: Shortlist,
        refined: slice = slice(None),
    ) -> Nodes:
        """Bound nodes that score at least `inherited` plus their pools' price.

        Only the `refined` ones have a new finest descendant, so only they need the kernel.
        """
        undecided = np.isin(np.arange(self._grid.bits), self._order[depth:])
        pieces = self._grid.pieces(cuts)
        pools = pieces.prod(1)
        per_pool = self._scoring.price.per_pool
        bound = inherited + per_pool * pools
        alive = bound <= shortlist.limit(pools)

        # A node that cannot afford one more cut is a leaf already.
        widest = pieces[:, self._grid.bit_axis[undecided]].max(1, initial=1)
        more = pools + pools // widest
        done = ~(inherited + per_pool * more <= shortlist.limit(more)) | ~undecided.any()
        worthwhile = np.zeros(len(cuts), bool)
        worthwhile[refined] = self._scoring.rule.monotone
        worthwhile &= self._grid.pools(cuts | undecided) <= self._padding.capacities[-1]

        inner, leaves = alive & ~done & worthwhile, alive & done
        bound[inner] = self._bounds(cuts[inner], undecided)
        bound[leaves] = self._scores(cuts[leaves], shortlist)
        return Nodes(np.packbits(cuts, axis=1), bound, pools, np.where(leaves, LEAF, depth))

    def _descend(self, shortlist: Shortlist) -> None:
        """Find an incumbent: flip the best bit while that helps, from one pool and from all."""
        flips = np.eye(self._grid.bits + 1, self._grid.bits, -1, bool)
        for cuts in (np.zeros(self._grid.bits, bool), np.ones(self._grid.bits, bool)):
            while True:
                near = cuts ^ flips
                pools = self._grid.pools(near)
                if pools[0] > self._padding.capacities[-1]:
                    break
                scores = self._scores(near)
                shortlist.note(scores, pools)
                best = shortlist.charged(scores, pools).argmin()
                if best == 0:
                    break
                cuts = near[best]

    def _probe(self, shortlist: Shortlist) -> tuple[np.ndarray, bool]:
        """Fix each bit of which one value is ruled out alone, and order the rest."""
        cuts, undecided = np.zeros(self._grid.bits, bool), np.ones(self._grid.bits, bool)
        while True:
            bits = np.flatnonzero(undecided)
            alone = np.eye(self._grid.bits, dtype=bool)[bits]
            probes = np.concatenate([np.broadcast_to(cuts, alone.shape), cuts | alone])
            pools = self._grid.pools(probes)
            bounds = self._floor + self._scoring.price.per_pool * pools
            fine = probes | np.tile(undecided & ~alone, (2, 1))
            if self._scoring.rule.monotone:
                sized = self._grid.pools(fine) <= self._padding.capacities[-1]
                bounds[sized] = self._bounds(probes[sized], (fine & ~probes)[sized])
            may_pool, may_cut = (bounds <= shortlist.limit(pools)).reshape(2, len(bits))
            cuts[bits[~may_pool]] = True
            undecided[bits[~(may_pool & may_cut)]] = False
            if (may_pool & may_cut).all() or not (may_pool | may_cut).all():
                break
        # The most useful cuts go first: leaving one of them out is what raises the bound.
        self._order = bits[np.argsort(self._scores(cuts | alone), kind="stable")]
        return cuts, bool((may_pool | may_cut).all())

    @functools.cached_property
    def _floor(self) -> float:
        return floor(self._tally, self._scoring, self._devices)

    def _scores(self, cuts: np.ndarray, shortlist: Shortlist | None = None) -> np.ndarray:
        """Exact scores, though any that `shortlist` is sure to refuse may be only bounded."""
        nothing = np.zeros(self._grid.bits, bool)
        scores, wanted = np.empty(len(cuts)), np.ones(len(cuts), bool)
        if shortlist is not None and self._devices is not self._devices.exact:
            scores = self._bounds(cuts, nothing)
            wanted = scores <= shortlist.limit(self._grid.pools(cuts))
        scores[wanted] = check_losses(self._run(cuts[wanted], nothing, self._devices.exact))
        return scores

    def _bounds(self, cuts: np.ndarray, undecided: np.ndarray) -> np.ndarray:
        if self._devices is self._devices.exact or self._margin is None:
            return check_losses(self._run(cuts, undecided, self._devices.exact))
        return float32.lower(self._run(cuts, undecided, self._devices), self._margin)

    @functools.cached_property
    def _margin(self) -> float | None:
        return float32.segment_margin(self._tally, self._scoring)

    def _run(self, cuts: np.ndarray, undecided: np.ndarray, devices: Devices) -> np.ndarray:
        padding, bounds = self._padding, np.empty(len(cuts))
        batch = np.zeros((2, len(cuts), padding.bits), bool)
        batch[0, :, : self._grid.bits], batch[1, :, : self._grid.bits] = cuts, undecided
        choice = np.searchsorted(padding.capacities, self._grid.pools(cuts | undecided))
        entries = padding.cells * self._tally.totals.shape[1]
        for index, capacity in enumerate([*padding.capacities, None]):
            if not (chosen := choice == index).any():
                continue
            # Pool numbers past the capacity are too large for float32.
            where = devices if capacity else devices.exact
            bounds[chosen] = where.map(
                segments.bounds,
                [*batch[:, chosen], chosen[chosen]],
                self._cells(where),
                Price(*map(where.dtype, self._scoring.price)),
                size=int(np.clip(_BATCH_ENTRIES // entries, 16, 512)),
                rule=self._scoring.rule,
                capacity=capacity,
            )
        return bounds

    def _cells(self, devices: Devices) -> segments.Cells:
        if devices not in self._shared:
            self._shared[devices] = devices.share(self._padding.fill(self._tally, devices.dtype))
        return self._shared[devices]


def floor(tally: Tally, scoring: Scoring, devices: Devices) -> float:
    """No Σ scores less than this plus its pools' price: the equivalent-point bound at the root."""
    if not scoring.rule.monotone:
        return -math.inf
    return (
        scoring.losses(tally.totals, devices).sum() - scoring.price.per_pair * tally.grid.cells**2
    )
