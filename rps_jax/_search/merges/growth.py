"""Searching a block of many profiles and few pools, by growing its merged pools.

Such a block has far too many layouts to merge each. Deciding a profile's merges together with its Σ
shows early what the layout will cost. The bound lets each later profile have its own means, which
gains about half a unit of log posterior for each of its pools. So it suits only few pools.
"""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import starts
from rps_jax._runtime.devices import Devices
from rps_jax._search.frontier import Tree, exhaust
from rps_jax._search.merges import growth_plan as plan
from rps_jax._search.merges.kernels import growth
from rps_jax._search.nodes import LEAF, Merged, Nodes
from rps_jax._search.solutions import NO_LEAF, Goal, Solutions
from rps_jax._search.task import Block, Scoring


@dataclasses.dataclass(frozen=True)
class Growing(Nodes):
    """The depth is the profile's turn. The path is the Σs, and then `Growth.members`."""

    chosen: np.ndarray  # [B, k] by turn, each profile's place in its list
    left: np.ndarray  # [B] as in `Growth`; 0 until the profile has a Σ
    formed: np.ndarray  # [B] groups


class GrowthTree(Tree):
    """`lists` are scored with each profile's share of the penalty."""

    kernel = "growth"

    def __init__(
        self, block: Block, lists: Sequence[Nodes], scoring: Scoring, devices: Devices
    ) -> None:
        self._block, self._scoring, self._devices = block, scoring, devices
        self._order = plan.order(block, scoring)
        self._lists = [lists[profile] for profile in self._order]
        self._losses, self._rest = plan.losses_and_rest(self._lists, scoring)
        counts = np.concatenate([found.pools for found in self._lists])
        self._before = np.split(starts(counts), np.cumsum(list(map(len, self._lists)))[:-1])
        self._parts = self._devices.share(plan.parts(block, self._order, self._lists))
        outlooks = self._devices.share(plan.outlooks(block, self._order, self._rest))
        self._outlook, self._no_dead_ends = outlooks

    @classmethod
    def if_suited(
        cls,
        block: Block,
        lists: Sequence[Nodes],
        scoring: Scoring,
        devices: Devices,
        *,
        forced: str | None,
    ) -> Self | None:
        is_possible = (
            len(lists) <= tuning.GROWN_MOST
            and scoring.rule.monotone
            and not scoring.price.per_pair
            and sum(levels + 1 for levels in plan.levels(block).values()) <= 64
            and sum(found.pools.sum() for found in lists) <= tuning.GROWN_PARTS
        )
        if not is_possible:
            return None
        rest = plan.losses_and_rest(lists, scoring)[1][0]
        means = len(lists) * np.flatnonzero(rest == rest[0]).max()
        is_better = len(lists) >= tuning.GROWN_FEWEST and means <= tuning.GROWN_MEANS
        is_wanted = forced == "growth" if forced else is_better
        return cls(block, lists, scoring, devices) if is_wanted else None

    def roots(self, solutions: Solutions) -> Growing:
        path, zero = np.zeros((1, self._block.columns[-1]), np.uint8), np.zeros(1, int)
        chosen = np.zeros((1, len(self._lists)), np.int32)
        root = Growing(path, self._rest[0, :1], zero + 1, zero, chosen, zero, zero)
        if solutions.incumbent == NO_LEAF and self._outlook is not self._no_dead_ends:
            self._dive(solutions)
        return root

    def width(self, nodes: Nodes, solutions: Solutions) -> int:
        return max(
            tuning.GROWN_BEAM,
            min(tuning.GROWN_WIDTH, tuning.GROWN_CHOICES // max(map(len, self._lists))),
        )

    def expand(self, nodes: Nodes, solutions: Solutions) -> Nodes:
        assert isinstance(nodes, Growing)
        # Nodes go with those that wait for a Σ at the same turn, or need as many slots.
        slots = tuning.GROWN_SLOTS << np.frexp(nodes.pools // tuning.GROWN_SLOTS)[1]
        kinds = np.where(nodes.left == 0, ~nodes.depth, slots)
        children = Growing.join(
            [
                self._place(nodes[kinds == kind], kind, solutions)
                if kind > 0
                else self._choose(nodes[kinds == kind], ~kind, solutions)
                for kind in np.unique(kinds).tolist()
            ]
        )
        if (done := children.depth == len(self._lists)).any():
            solutions.add(self._leaves(children[done]))
        return children[~done]

    def _dive(self, solutions: Solutions) -> None:
        """An incumbent, from a beam whose groups are permissible at every turn."""
        goal = Goal(top=1, surcharge=solutions.goal.surcharge)
        beam, tree = Solutions(goal, solutions.scale, solutions.monitor), copy.copy(self)
        tree._outlook = self._no_dead_ends
        exhaust(tree, beam, beam=tuning.GROWN_BEAM)
        if leaves := beam.result():
            solutions.warm_start(leaves)

    def _choose(self, nodes: Growing, turn: int, solutions: Solutions) -> Growing:
        """Give the profile each Σ that its loss and its number of pools allow."""
        found, rest = self._lists[turn], self._rest
        pools = np.maximum(nodes.formed[:, None], found.pools)
        so_far = nodes.bound - rest[turn, nodes.formed]
        bounds = so_far[:, None] + self._losses[turn] + rest[turn + 1, pools]
        parent, place = np.nonzero(bounds <= solutions.limit(nodes.pools)[:, None])
        solutions.monitor.discard(bounds.size - len(parent))
        children, column = nodes[parent], self._block.columns[self._order[turn]]
        children.path[:, column : column + found.path.shape[1]] = found.path[place]
        children.chosen[:, turn] = place
        bound, pools = bounds[parent, place], pools[parent, place]
        return dataclasses.replace(children, bound=bound, pools=pools, left=found.pools[place])

    def _place(self, nodes: Growing, slots: int, solutions: Solutions) -> Growing:
        """Give the next part each group."""
        k, sigmas = len(self._lists), self._block.columns[-1]
        held = nodes.path[:, sigmas : sigmas + 2 * slots * k]
        members = np.pad(held, [(0, 0), (0, 2 * slots * k - held.shape[1])]).view(np.uint16)
        members = members.reshape(len(nodes), slots, k)
        before = np.column_stack([first[at] for first, at in zip(self._before, nodes.chosen.T)])
        each = 32 * slots * (slots + k) * self._block.profile_stats[0].totals.shape[1]
        bounds = self._devices.map(
            growth.children,
            [growth.Growth(members, before.astype(np.int32), nodes.depth, nodes.left)],
            self._parts,
            self._outlook,
            self._scoring.price.per_loss,
            each=each,
            chunks=16,
            code="barriers",
            rule=self._scoring.rule,
            chunking=self._devices.chunking(each),
        )
        parent, group = np.nonzero(
            np.isfinite(bounds) & (bounds <= solutions.limit(nodes.pools)[:, None])
        )
        solutions.monitor.discard(int(nodes.formed.sum()) + len(nodes) - len(parent))

        members, turn, left = members[parent], nodes.depth[parent], nodes.left[parent] - 1
        child = np.arange(len(parent))
        members[child, group, turn] = members[child, :, turn].max(1, initial=0) + 1
        formed = np.maximum(nodes.formed[parent], group + 1)
        used = members[:, : formed.max(initial=1)].reshape(len(parent), formed.max(initial=1) * k)
        return Growing(
            np.hstack([nodes.path[parent, :sigmas], used.view(np.uint8)]),
            bounds[parent, group],
            np.maximum(nodes.pools[parent], formed),
            turn + (left == 0),
            nodes.chosen[parent],
            left,
            formed,
        )

    def _leaves(self, nodes: Growing) -> Merged:
        block, k = self._block, len(self._lists)
        members = np.ascontiguousarray(nodes.path[:, block.columns[-1] :]).view(np.uint16)
        members = members.reshape(len(nodes), -1, k)[..., np.argsort(self._order)]
        counts = block.counts(nodes.path)
        parts = members + (counts.cumsum(1) - counts)[:, None]  # from 1, in the block's order
        leaders = np.where(members > 0, parts, counts.sum() + 1).min(2)
        leaf, group, profile = np.nonzero(members)
        groups = np.zeros((len(nodes), counts.sum(1).max()), np.uint16)
        groups[leaf, parts[leaf, group, profile] - 1] = leaders[leaf, group]
        return Merged(nodes.path, nodes.bound, nodes.formed, np.full(len(nodes), LEAF), groups)
