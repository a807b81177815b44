"""The one search loop."""

from typing import Protocol

import numpy as np

from rps_jax._runtime.monitor import Interruption
from rps_jax._search.nodes import LEAF, Nodes
from rps_jax._search.shortlist import Shortlist


class StartAgain(Interruption):
    """A tree's bounds have so improved that a new search will beat finishing this one."""


class Tree(Protocol):
    """A way to decide a partition bit by bit. Every leaf is reached by exactly one route."""

    def roots(self, shortlist: Shortlist) -> Nodes: ...

    def width(self, frontier: Nodes, shortlist: Shortlist) -> int:
        """How many of these nodes to expand at once."""

    def expand(self, nodes: Nodes, shortlist: Shortlist) -> Nodes:
        """The children, with their bounds. Those that `shortlist` rules out may be left out."""


def explore(tree: Tree, shortlist: Shortlist, *, beam: int | None = None) -> None:
    """Put every wanted leaf of `tree` on `shortlist`.

    The search is breadth first. A frontier too wide to expand at once is finished in chunks, best
    first. With `beam`, only that many of the best go on: a quick way to good leaves, not to all.
    """
    monitor = shortlist.monitor
    waiting: list[Nodes] = []  # the rest of each split frontier, best first

    def prune(nodes: Nodes) -> Nodes:
        keep = shortlist.admits(nodes)
        monitor.pruned += len(nodes) - int(keep.sum())
        return nodes if keep.all() else nodes[keep]

    def harvest(nodes: Nodes) -> Nodes:
        monitor.visited += len(nodes)
        nodes = prune(nodes)
        done = nodes.depth == LEAF
        if not done.any():
            return nodes
        shortlist.add(nodes[done])
        return prune(nodes[~done])

    frontier = harvest(tree.roots(shortlist))
    try:
        while len(frontier) or waiting:
            monitor.tick()
            resumed = not len(frontier)
            if resumed:
                frontier = prune(waiting.pop())
                if not len(frontier):
                    continue
            width = beam or tree.width(frontier, shortlist)
            if len(frontier) > width:
                if not resumed:
                    frontier = frontier[frontier.ranking(frontier.bound, shortlist.scale)]
                if not beam:
                    waiting.append(frontier[width:])
                    monitor.reserve(sum(nodes.nbytes for nodes in waiting))
                frontier = frontier[:width]
            frontier = harvest(tree.expand(frontier, shortlist))
    except Interruption as stop:
        if not beam:
            stop.bound = min(np.min(nodes.bound, initial=np.inf) for nodes in [frontier, *waiting])
        raise
