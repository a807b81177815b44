"""The MAP at other penalties, from the cells' sums alone."""

import dataclasses
from typing import NamedTuple

import numpy as np

from rps_jax._base.threshold import Threshold
from rps_jax._results.members import Members
from rps_jax._results.problem import Problem
from rps_jax._runtime import hardware
from rps_jax._runtime.devices import Devices
from rps_jax._search import Attempt, Planner, Stopped

_HUGE = 2.0**16  # times all that any cuts could gain
_TIE = 1e-10  # of that gain


class Vertex(NamedTuple):
    """A partition that scores `loss + penalty · size`. By default its size is its pools."""

    member: Members
    loss: float
    size: float

    def ties(self, other: "Vertex") -> float:
        """The penalty at which the two score the same."""
        return (self.loss - other.loss) / (other.size - self.size)


def best_at(problem: Problem, penalty: float, runner: Devices) -> Members:
    posed = problem.at(penalty)
    planner = Planner(posed.blocks, runner, hardware.overrides.get().kernel)
    try:
        solution = Attempt(posed.objective, planner, 1).solve(Threshold("top", 1))
    except Stopped as stopped:
        raise stopped.cause from None
    return Members.of(posed, range(len(posed.blocks)), solution)


def vertices(problem: Problem, lowest: float, runner: Devices) -> list[Vertex]:
    """Of the lower hull of loss against size, smallest first (Eisner and Severance 1976).

    Between two vertices, the MAP at the penalty where they tie is a third, or else there is none.
    """
    if problem.prior.name != "pools" and not lowest:
        raise ValueError("With this prior=, path() needs lowest= above 0.")
    gain = problem.at(0.0).objective.scoring.scale or 1.0

    def vertex(penalty: float) -> Vertex:
        found = best_at(problem, penalty, runner)
        loss = problem.loss(found.totals)
        is_plain = problem.prior.name == "pools"
        size = float(found.pools[0] if is_plain else (found.scores[0] - loss) / penalty)
        score = np.array([loss + problem.prior.penalty * size])
        return Vertex(dataclasses.replace(found.on(problem), scores=score), loss, size)

    settled, pending = [vertex(max(lowest, _HUGE * gain))], [vertex(lowest)]
    while pending:
        left, right = settled[-1], pending[-1]
        if right.size - left.size < 1e-6 or left.ties(right) <= lowest + _TIE * gain:
            pending.pop()
            continue
        middle = vertex(penalty := left.ties(right))
        if left.loss - middle.loss - penalty * (middle.size - left.size) > _TIE * gain:
            pending.append(middle)
        else:
            settled.append(pending.pop())
    return settled
