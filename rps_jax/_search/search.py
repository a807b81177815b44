"""The search of one block: what it has learnt so far, whether or not it finishes."""

import abc
import math
from collections.abc import Callable

import numpy as np

from rps_jax._runtime.devices import Devices
from rps_jax._search.frontier import Frontier, Tree, explore
from rps_jax._search.journal import Entry, Journal
from rps_jax._search.nodes import Nodes
from rps_jax._search.shortlist import NO_LEAF, Goal, Shortlist
from rps_jax._search.task import Scoring


class Search(abc.ABC):
    def __init__(self, name: str, scoring: Scoring, devices: Devices, journal: Journal) -> None:
        self.best = NO_LEAF  # the score and the pools of the best candidate seen so far
        self._name, self._scoring, self._devices, self._journal = name, scoring, devices, journal
        self._seen: list[Nodes] = []
        self._shortlist: Shortlist | None = None
        self._proved, self._frontier, self._beyond = -math.inf, Frontier(), -math.inf

    @abc.abstractmethod
    def candidates(self, goal: Goal) -> Nodes | None:
        """The wanted leaves, best first, or None if there are none."""

    @property
    def seen(self) -> list[Nodes]:
        """Good candidates, perhaps with repeats, for a set that must be left unfinished."""
        running = self._shortlist
        return self._seen + (running.hints + running.held if running else [])

    @property
    def lower(self) -> float:
        """No candidate scores less, as far as a search for the best one has got."""
        bounds = (float(nodes.bound.min()) for nodes in self._frontier)
        self._proved = max(self._proved, min(self.best[0], self._beyond, *bounds))
        return self._proved

    def hint(self, leaves: Nodes) -> None:
        """Take in candidates that were found in another way."""
        if self._shortlist:
            self._shortlist.hint(leaves)
        else:
            self._seen.append(leaves)

    def _run(
        self, grow: Callable[[], Tree], goal: Goal, variant: str, beyond: float = math.inf
    ) -> Shortlist:
        """Search a tree to the end, or take up where the journal says that it stopped.

        `variant` tells this search's trees apart. Leaves outside the tree score at least `beyond`.
        """
        key, monitor = f"{self._name}, {variant}, {goal.key}", self._devices.monitor
        started, entry = monitor.seconds, self._journal.read(key)
        shortlist = self._begin(goal, entry)
        frontier = entry and entry.frontier
        if frontier != []:
            tree = grow()
            if entry:
                tree.restore(entry.state)
            steps = explore(tree, shortlist, frontier)
            while frontier := next(steps, None):
                self.best, self._frontier, self._beyond = shortlist.leader, frontier, beyond
                self._proved = max(self._proved, min(tree.floor, beyond))
                self._journal.write(key, Entry(frontier, shortlist.held, self.best, tree.state()))
                if tree.strengthen(frontier, shortlist):
                    self.best, self._proved = shortlist.leader, self.lower
                    shortlist = self._begin(goal, None)
                    steps = explore(tree, shortlist)
        self.best, self._frontier, self._beyond = shortlist.leader, [], beyond
        finished = Entry([], shortlist.held, self.best, {})
        self._journal.write(key, finished, seconds=math.inf if entry else monitor.seconds - started)
        return shortlist

    def _begin(self, goal: Goal, entry: Entry | None) -> Shortlist:
        self._seen, self._beyond = self.seen, -math.inf
        shortlist = Shortlist(goal, self._scoring.scale, self._devices.monitor, self.best)
        if entry and entry.best != NO_LEAF:
            shortlist.note(np.array(entry.best[:1]), np.array(entry.best[1:]))
        for leaves in entry.leaves if entry else ():
            shortlist.add(leaves)
        self._shortlist = shortlist
        return shortlist
