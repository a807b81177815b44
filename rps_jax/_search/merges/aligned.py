"""Layouts of two profiles that share one long axis, with exact bounds from their alignment."""

import dataclasses
import functools
import itertools
import math

import jax
import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import binary
from rps_jax._kernels.scoring import Choose, Price, minimum, soft_minimum
from rps_jax._runtime.devices import Devices
from rps_jax._search.frontier import Tree
from rps_jax._search.merges.groups import touching
from rps_jax._search.merges.kernels import alignment
from rps_jax._search.merges.kernels.alignment import Strips
from rps_jax._search.merges.layouts import LAID_OUT
from rps_jax._search.nodes import Nodes
from rps_jax._search.solutions import Solutions
from rps_jax._search.task import Block, Scoring


@dataclasses.dataclass(frozen=True)
class Aligning(Nodes):
    """The depth is the node's way to cut the two profiles into strips."""

    state: np.ndarray  # [B, 4] as in `alignment.children`
    spent: np.ndarray  # [B, masks]


class Alignment:
    """A pair of profiles, in every way to cut them into strips along their last shared axis."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.levels = block.profile_stats[0].grid.shape[-1]
        self.places = [features.index(block.features[0][-1]) for features in block.features]
        self.room = max(stats.grid.cells for stats in block.profile_stats) // self.levels

    @classmethod
    def of(cls, block: Block) -> "Alignment | None":
        low = block.profile_stats[0].grid
        if len(block.profile_stats) != 2 or not low.axes or not low.axes[-1].ordered:
            return None
        return found if (found := cls(block)).room <= tuning.MOST_STRIPS else None

    @property
    def ways(self) -> int:
        return self.block.sigmas // 4 ** (self.levels - 1)

    @property
    def work(self) -> float:
        """About how many additions the tables take."""
        statistics = self.block.profile_stats[0].totals.shape[1]
        return float(self.ways * self.levels**4 * (4**self.room + self.room * statistics**2))

    @property
    def bytes(self) -> float:
        """Of the tables for one way."""
        return 32.0 * 2**self.room * (self.levels + 1) ** 3

    @functools.cached_property
    def paths(self) -> np.ndarray:
        """[ways, bytes] with no cut on the long axis."""
        sides = []
        for stats, place in zip(self.block.profile_stats, self.places):
            grid = stats.grid
            short = type(grid)(grid.axes[:place] + grid.axes[place + 1 :]).every_sigma()
            cuts = np.zeros((len(short), grid.bits), bool)
            cuts[:, grid.bit_axis != place] = short
            sides.append(np.packbits(cuts, axis=1))
        return np.array([np.concatenate(pair) for pair in itertools.product(*sides)])

    def strips(self, way: int) -> Strips:
        block, room = self.block, self.room
        cuts = block.unpack(self.paths[way : way + 1])
        totals = np.zeros((2, room, self.levels, block.profile_stats[0].totals.shape[1]))
        cells, contacts = np.zeros((2, room)), np.zeros((2, room), np.int32)
        for side, (stats, place) in enumerate(zip(block.profile_stats, self.places)):
            [strip] = stats.grid.labels(cuts[side], stats.cells)
            np.add.at(totals[side], (strip, stats.cells[:, place]), stats.totals)
            sizes = stats.grid.sizes(cuts[side]) / self.levels
            cells[side, : len(sizes)] = sizes
        _, *touches = touching(block, 0, 1, *cuts)
        contacts[:, : len(touches[0])] = touches
        matchings = binary(room)
        used = (1 << contacts) @ matchings.T
        is_one = (np.bitwise_count(used) == matchings.sum(1)).all(0) & ~matchings[
            :, len(touches[0]) :
        ].any(1)
        return Strips(
            totals,
            cells,
            contacts,
            matchings,
            (used * is_one).astype(np.int32),
            np.where(is_one, 0, np.inf),
        )

    def tabulate(
        self, strips: Strips, scoring: Scoring, choose: Choose, devices: Devices
    ) -> alignment.Tables:
        """In parts, between which the clock can stop the work."""
        tables: alignment.Tables = devices.launch(alignment.blank, (), strips, code="unoptimised")
        for order in alignment.schedule(
            self.levels, math.ceil(self.work / self.ways / tuning.ALIGNED_AT_ONCE)
        ):
            jax.block_until_ready(tables.fresh)
            tables = devices.launch(
                alignment.tabulate,
                (),
                tables,
                order,
                strips,
                scoring.price,
                donate=True,
                rule=scoring.rule,
                choose=choose,
            )
        return tables

    def log_evidence(self, scoring: Scoring, eta: float, devices: Devices) -> float:
        """log Σ exp(−eta · score) over every partition of the pair."""
        scaled = dataclasses.replace(scoring, price=Price(*(eta * np.array(scoring.price))))
        tables = (
            self.tabulate(self.strips(way), scaled, soft_minimum, devices)
            for way in range(self.ways)
        )
        return float(np.logaddexp.reduce([-devices.fetch(each.fresh)[0] for each in tables]))


class AlignedTree(Tree):
    """The side that lags takes its next interval. A node's bound is its best layout's score."""

    kernel = "alignment"

    def __init__(self, aligned: Alignment, scoring: Scoring, devices: Devices) -> None:
        self._aligned, self._scoring, self._devices = aligned, scoring, devices
        self._tables = functools.lru_cache(
            max(1, int(min(devices.monitor.memory / 2 / aligned.bytes, 2**10)))
        )(self._tabulate)

    def roots(self, solutions: Solutions) -> Aligning:
        paths, ways = self._aligned.paths, np.arange(self._aligned.ways)
        bounds, pools = np.full(len(ways), -np.inf), self._aligned.block.counts(paths).max(1)
        if len(ways) > 1 and self._scoring.rule.monotone:
            price, rule = self._scoring.share(1 / 2).price, self._scoring.rule
            apart = functools.partial(self._devices.launch, alignment.apart, (), code="unoptimised")
            each = [apart(self._aligned.strips(way), price, rule=rule) for way in ways.tolist()]
            bounds[:] = self._devices.fetch(each)
        for way in np.argsort(bounds, kind="stable").tolist():
            if bounds[way] <= solutions.highest:
                bounds[way] = self._devices.fetch(self._tables(way)[0].fresh)[0]
                if solutions.goal.surcharge is None:  # then no one asks how many pools the best has
                    solutions.note(bounds[[way]], pools[[way]])
        spent = np.tile(np.where(np.arange(2**self._aligned.room), np.inf, 0), (len(ways), 1))
        state = np.tile(np.array([1, 0, 0, 0], np.int32), (len(ways), 1))
        return Aligning(paths, bounds, pools, ways, state, spent)

    def width(self, nodes: Nodes, solutions: Solutions) -> int:
        return tuning.ALIGNED_WIDTH if math.isfinite(solutions.highest) else 16

    def expand(self, nodes: Nodes, solutions: Solutions) -> Aligning:
        assert isinstance(nodes, Aligning)
        return Aligning.join(
            [
                self._expand(nodes[nodes.depth == way], way, solutions)
                for way in np.unique(nodes.depth).tolist()
            ]
        )

    def _expand(self, nodes: Aligning, way: int, solutions: Solutions) -> Aligning:
        block, levels = self._aligned.block, self._aligned.levels
        shared = (*self._tables(way), self._scoring.price)
        each = (
            16
            * levels
            * (
                4**self._aligned.room
                + 8 * self._aligned.room * block.profile_stats[0].totals.shape[1]
            )
        )
        bounds, spent = self._devices.map(
            alignment.children,
            (nodes.state, nodes.spent, np.ones(len(nodes), bool)),
            *shared,
            each=each,
            chunks=8,
            code="unoptimised" if solutions.monitor.visited < tuning.ALIGNED_NODES else "plain",
            chunking=self._devices.chunking(each),
            rule=self._scoring.rule,
        )
        parent, stop = np.nonzero(
            np.isfinite(bounds) & (bounds <= solutions.limit(nodes.pools)[:, None])
        )
        solutions.monitor.discard(int((levels - nodes.state[:, 3]).sum()) - len(parent))

        (side, start, end, at), path = nodes.state[parent].T, nodes.path[parent]
        firsts = [
            8 * column + t.grid.spans[p].start
            for column, t, p in zip(block.columns, block.profile_stats, self._aligned.places)
        ]
        cutting = np.flatnonzero(stop < levels)
        byte, bit = np.divmod((np.take(firsts, 1 - side) + stop - 1)[cutting], 8)
        path[cutting, byte] |= (128 >> bit).astype(np.uint8)
        states = [(side, start, end, stop), (1 - side, at, stop, end)]
        state = np.select(
            [stop < end, stop > end], states, (np.ones_like(end), end, end, end)
        ).T.astype(np.int32)
        depth = np.where(state[:, 3] == levels, LAID_OUT, way)
        return Aligning(
            path, bounds[parent, stop], block.counts(path).max(1), depth, state, spent[parent, stop]
        )

    def _tabulate(self, way: int) -> tuple[alignment.Tables, Strips]:
        strips = self._devices.share(self._aligned.strips(way))
        return self._aligned.tabulate(strips, self._scoring, minimum, self._devices), strips
