"""The one search loop."""

import abc
import math
from collections.abc import Iterator
from typing import Any

from rps_jax._search.nodes import LEAF, Nodes
from rps_jax._search.shortlist import Shortlist

Frontier = list[Nodes]  # a stack of batches: the rest of each level that was split, then the newest


class Tree(abc.ABC):
    """A way to decide a partition bit by bit. Every leaf is reached by exactly one route."""

    @property
    def floor(self) -> float:
        """No leaf scores less. Open nodes may be older than that bound."""
        return -math.inf

    @abc.abstractmethod
    def roots(self, shortlist: Shortlist) -> Nodes: ...

    @abc.abstractmethod
    def width(self, nodes: Nodes, shortlist: Shortlist) -> int:
        """How many of these nodes to expand at once."""

    @abc.abstractmethod
    def expand(self, nodes: Nodes, shortlist: Shortlist) -> Nodes:
        """The children, with their bounds. Those that `shortlist` rules out may be left out."""

    def strengthen(self, frontier: Frontier, shortlist: Shortlist) -> bool:
        """Find better incumbents or bounds, if the search has proved long enough to repay them.

        True if the bounds have so improved that a new search will beat finishing this one.
        """
        return False

    def state(self) -> dict[str, Any]:
        """What a checkpoint must keep beside the frontier, as arrays and numbers."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:  # noqa: B027
        pass


def explore(
    tree: Tree, shortlist: Shortlist, frontier: Frontier | None = None, *, beam: int | None = None
) -> Iterator[Frontier]:
    """Put every wanted leaf of `tree` on `shortlist`, yielding the open nodes before each step.

    The search is breadth first. A frontier too wide to expand at once is finished in chunks, best
    first. With `beam`, only that many of the best go on: a quick way to good leaves, not to all.
    """
    monitor = shortlist.monitor

    def prune(nodes: Nodes) -> Nodes:
        keep = shortlist.admits(nodes)
        monitor.pruned += len(nodes) - int(keep.sum())
        return nodes if keep.all() else nodes[keep]

    def harvest(nodes: Nodes) -> Frontier:
        monitor.visited += len(nodes)
        nodes = prune(nodes)
        if (done := nodes.depth == LEAF).any():
            shortlist.add(nodes[done])
            nodes = nodes[~done]
        return [nodes] if len(nodes) else []

    frontier, ranked = harvest(tree.roots(shortlist)) if frontier is None else frontier, 0
    while frontier:
        yield frontier
        monitor.tick()
        *frontier, nodes = frontier
        if not len(nodes := prune(nodes)):
            ranked = min(ranked, len(frontier))
            continue
        if len(nodes) > (width := beam or tree.width(nodes, shortlist)):
            if len(frontier) >= ranked:  # it is not the rest of a batch that was ranked before
                nodes = nodes[nodes.ranking(nodes.bound, shortlist.scale)]
            if not beam:
                frontier.append(nodes[width:])
                monitor.reserve(sum(batch.nbytes for batch in frontier))
            nodes = nodes[:width]
        ranked = len(frontier)
        frontier += harvest(tree.expand(nodes, shortlist))


def exhaust(tree: Tree, shortlist: Shortlist, *, beam: int | None = None) -> None:
    """`explore` to the end, for a search that is itself one step of a larger one."""
    for _ in explore(tree, shortlist, beam=beam):
        pass
