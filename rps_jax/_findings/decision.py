"""The check on fresh rows, and whether the data favour an arm."""

from typing import Any, NamedTuple

import pandas as pd

from rps_jax._analyses.inference import Inference
from rps_jax._results.confirmation import Confirmation

_CLEAR = 0.95  # the probability that an arm is the best, with which it is called so


class Asked(NamedTuple):
    """`confirm`'s arguments."""

    rows: Any = None
    cost: Any = 0
    lowest: bool | None = None


class Decision(NamedTuple):
    policy: pd.DataFrame
    arms: list[Any]  # that lead in some pool
    clear: list[Any]  # that are clearly the best in some pool
    least: float  # the lowest probability, among the pools, that the leading arm is the best

    @property
    def is_clear(self) -> bool:
        """Whether the data tell that one arm is best everywhere, or that the best differs."""
        return self.least >= _CLEAR if len(self.arms) == 1 else len(self.clear) > 1


def confirmation(rps: Inference, asked: Asked) -> Confirmation | None:
    if asked.rows is None and (rps._problem.held_out is None or rps._problem.family is None):
        return None
    return rps.confirm(asked.rows, cost=asked.cost, lowest=asked.lowest)


def decision(rps: Inference, asked: Asked) -> Decision | None:
    treatment = rps._problem.treatment
    if not (asked.cost or asked.lowest or (treatment and treatment.arms)):
        return None
    policy, first = rps.policy(asked.cost, lowest=asked.lowest), len(rps._design.features)
    arm, probability = policy.iloc[:, first + 1], policy.iloc[:, first + 2]
    leading, clear = (list(dict.fromkeys(each)) for each in (arm, arm[probability >= _CLEAR]))
    return Decision(policy, leading, clear, float(probability.min()))
