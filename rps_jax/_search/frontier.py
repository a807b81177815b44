"""The one search loop."""

import abc
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from rps_jax._runtime.monitor import Step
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

    def prune(nodes: Nodes, origin: Step) -> Nodes:
        keep = solutions.admits(nodes)
        origin.pruned += len(nodes) - int(keep.sum())
        return nodes if keep.all() else nodes[keep]

    def harvest(grow: Callable[[], Nodes], depth: int) -> list[tuple[Nodes, Step]]:
        with monitor.step(tree.kernel, depth) as step:
            monitor.count(len(nodes := grow()))
            nodes = prune(nodes, step)
            if (done := nodes.depth == LEAF).any():
                solutions.add(nodes[done])
                nodes = nodes[~done]
        return [(nodes, step)] if len(nodes) else []

    starts = [functools.partial(Nodes.__getitem__, nodes, slice(None)) for nodes in frontier or ()]
    starts = [functools.partial(tree.roots, solutions)] if frontier is None else starts
    stack, ranked = [batch for start in starts for batch in harvest(start, 0)], 0
    while stack:
        yield [nodes for nodes, _ in stack]
        monitor.tick()
        nodes, origin = stack.pop()
        if not len(nodes := prune(nodes, origin)):
            ranked = min(ranked, len(stack))
            continue
        if len(nodes) > (width := beam or tree.width(nodes, solutions)):
            if len(stack) >= ranked:  # it is not the rest of a batch that was ranked before
                nodes = nodes[nodes.ranking(nodes.bound, solutions.scale)]
            if not beam:
                stack.append((nodes[width:], origin))
                monitor.reserve(sum(batch.nbytes for batch, _ in stack))
            nodes = nodes[:width]
        ranked = len(stack)
        stack += harvest(functools.partial(tree.expand, nodes, solutions), origin.depth + 1)


def exhaust(tree: Tree, solutions: Solutions, *, beam: int | None = None) -> None:
    """`explore` to the end, for a search that is itself one step of a larger one."""
    for _ in explore(tree, solutions, beam=beam):
        pass
