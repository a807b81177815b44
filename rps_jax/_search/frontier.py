"""The one search loop."""

import abc
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from rps_jax._search.nodes import LEAF, Nodes
from rps_jax._search.solutions import Solutions

Frontier = list[Nodes]  # a stack of batches: the rest of each level that was split, then the newest


State = dict[str, Any]  # numbers, arrays and tuples of them


class Tree(abc.ABC):
    """A way to decide a partition bit by bit. Every leaf is reached by exactly one route."""

    kernel: str  # its name in `stats`

    @property
    def floor(self) -> float:
        """No leaf scores less. Open nodes may be older than that bound."""
        return -math.inf

    @abc.abstractmethod
    def roots(self, solutions: Solutions) -> Nodes: ...

    @abc.abstractmethod
    def width(self, nodes: Nodes, solutions: Solutions) -> int:
        """How many of these nodes to expand at once."""

    @abc.abstractmethod
    def expand(self, nodes: Nodes, solutions: Solutions) -> Nodes:
        """The children, with their bounds. Those that `solutions` rules out may be left out."""

    def strengthened(self, frontier: Frontier, solutions: Solutions) -> "Stronger | None":
        """A tree with better bounds, if the search has proved long enough to repay them."""
        return None

    @property
    def state(self) -> State:
        """All that the frontier's meaning depends on, besides the problem itself."""
        return {}

    def resumed(self, state: State) -> "Tree":
        """The tree that had this `state`."""
        return self


class Stronger(NamedTuple):
    tree: Tree
    afresh: bool  # whether to drop the frontier, and start again from the root


def explore(
    tree: Tree, solutions: Solutions, frontier: Frontier | None = None, *, beam: int | None = None
) -> Iterator[Frontier]:
    """Put every wanted leaf of `tree` on `solutions`, yielding the open nodes before each step.

    The search is breadth first. A frontier too wide to expand at once is finished in chunks, best
    first. With `beam`, only that many of the best go on: a quick way to good leaves, not to all.
    """
    monitor = solutions.monitor

    def prune(nodes: Nodes) -> Nodes:
        keep = solutions.admits(nodes)
        monitor.pruned += len(nodes) - int(keep.sum())
        return nodes if keep.all() else nodes[keep]

    def harvest(nodes: Nodes) -> Frontier:
        monitor.visited += len(nodes)
        nodes = prune(nodes)
        if (done := nodes.depth == LEAF).any():
            solutions.add(nodes[done])
            nodes = nodes[~done]
        return [nodes] if len(nodes) else []

    monitor.kernels.add(tree.kernel)
    frontier, ranked = harvest(tree.roots(solutions)) if frontier is None else frontier, 0
    while frontier:
        yield frontier
        monitor.tick()
        *frontier, nodes = frontier
        if not len(nodes := prune(nodes)):
            ranked = min(ranked, len(frontier))
            continue
        if len(nodes) > (width := beam or tree.width(nodes, solutions)):
            if len(frontier) >= ranked:  # it is not the rest of a batch that was ranked before
                nodes = nodes[nodes.ranking(nodes.bound, solutions.scale)]
            if not beam:
                frontier.append(nodes[width:])
                monitor.reserve(sum(batch.nbytes for batch in frontier))
            nodes = nodes[:width]
        ranked = len(frontier)
        frontier += harvest(tree.expand(nodes, solutions))


def exhaust(tree: Tree, solutions: Solutions, *, beam: int | None = None) -> None:
    """`explore` to the end, for a search that is itself one step of a larger one."""
    for _ in explore(tree, solutions, beam=beam):
        pass
