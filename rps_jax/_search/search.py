"""The search of one block: what it has learnt so far, whether or not it finishes."""

import abc
import math
from collections.abc import Callable

import numpy as np

from rps_jax._runtime.devices import Devices
from rps_jax._search.checkpoint import Checkpoint, Entry
from rps_jax._search.frontier import Frontier, Tree, explore
from rps_jax._search.nodes import Nodes
from rps_jax._search.solutions import NO_LEAF, Goal, Solutions
from rps_jax._search.task import Scoring


class Search(abc.ABC):
    def __init__(
        self,
        name: str,
        scoring: Scoring,
        devices: Devices,
        checkpoint: Checkpoint,
        between_steps: Callable[[], None],
    ) -> None:
        self._between_steps = between_steps
        self.best = NO_LEAF  # the score and the pools of the best candidate seen so far
        self._name = name
        self._scoring = scoring
        self._devices = devices
        self._checkpoint = checkpoint
        self._seen: list[Nodes] = []
        self._solutions: Solutions | None = None
        self._proved, self._frontier, self._beyond = -math.inf, Frontier(), -math.inf

    @abc.abstractmethod
    def candidates(self, goal: Goal) -> Nodes | None:
        """The wanted leaves, best first, or None if there are none."""

    @property
    def seen(self) -> list[Nodes]:
        """Good candidates, perhaps with repeats, for a set that must be left unfinished."""
        running = self._solutions
        return self._seen + (running.warm_starts + running.held if running else [])

    @property
    def lower(self) -> float:
        """No candidate scores less, as far as a search for the best one has got."""
        bounds = (float(nodes.bound.min()) for nodes in self._frontier)
        self._proved = max(self._proved, min(self.best[0], self._beyond, *bounds))
        return self._proved

    def warm_start(self, leaves: Nodes) -> None:
        """Take in candidates that were found in another way."""
        if self._solutions:
            self._solutions.warm_start(leaves)
        else:
            self._seen.append(leaves)

    def _seed(self, solutions: Solutions) -> None:  # noqa: B027
        """Offer some good candidates before any tree is grown, if there is a quick way to them."""

    def _run(
        self, grow: Callable[[], Tree], goal: Goal, variant: str, beyond: float = math.inf
    ) -> tuple[Solutions, Tree | None]:
        """Search a tree to the end, or take up where the checkpoint says that it stopped.

        `variant` tells this search's trees apart. Leaves outside the tree score at least `beyond`.
        Also gives the tree as it ended, unless none was needed.
        """
        key, monitor = f"{self._name}, {variant}, {goal.key}", self._devices.monitor
        started, entry = monitor.seconds, self._checkpoint.read(key)
        solutions = self._begin(goal, entry)
        frontier, tree = entry and entry.frontier, None
        if frontier != []:
            if solutions.incumbent == NO_LEAF:
                self._seed(solutions)
                self.best = solutions.incumbent
            tree = grow().resumed(entry.state) if entry else grow()
            steps = explore(tree, solutions, frontier)
            while frontier := next(steps, None):
                self.best, self._frontier, self._beyond = solutions.incumbent, frontier, beyond
                self._proved = max(self._proved, min(tree.floor, beyond))
                self._checkpoint.write(key, Entry(frontier, solutions.held, self.best, tree.state))
                self._between_steps()
                if stronger := tree.strengthened(frontier, solutions):
                    tree, frontier = stronger.tree, None if stronger.afresh else frontier
                    if stronger.afresh:
                        self.best, self._proved = solutions.incumbent, self.lower
                        solutions = self._begin(goal, None)
                    steps = explore(tree, solutions, frontier)
        self.best, self._frontier, self._beyond = solutions.incumbent, [], beyond
        finished = Entry([], solutions.held, self.best, {})
        self._checkpoint.write(
            key, finished, seconds=math.inf if entry else monitor.seconds - started
        )
        return solutions, tree

    def _begin(self, goal: Goal, entry: Entry | None) -> Solutions:
        self._seen, self._beyond = self.seen, -math.inf
        solutions = Solutions(goal, self._scoring.scale, self._devices.monitor, self.best)
        if entry and entry.best != NO_LEAF:
            solutions.note(np.array(entry.best[:1]), np.array(entry.best[1:]))
        for leaves in entry.leaves if entry else ():
            solutions.add(leaves)
        self._solutions = solutions
        return solutions
