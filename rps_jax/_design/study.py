"""The columns that say how a study was run: amounts, the treatment, covariates and clusters."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np

from rps_jax._base import checks
from rps_jax._design.levels import Levelled
from rps_jax._design.sums import sum_by
from rps_jax._read.table import Column

_NOUNS = {"weights": "weight", "frequencies": "frequency"}


@dataclasses.dataclass(frozen=True)
class Variable:
    """Numbers, or the codes of groups."""

    name: Hashable
    values: np.ndarray  # [rows] floats with NaN for missing, or integers with −1

    @property
    def is_grouping(self) -> bool:
        return self.values.dtype.kind == "i"

    @property
    def missing(self) -> np.ndarray:
        return self.values < 0 if self.is_grouping else np.isnan(self.values)

    def __getitem__(self, rows: np.ndarray | slice) -> "Variable":
        """Groups are numbered afresh, so that each has rows."""
        values = self.values[rows]
        if self.is_grouping:
            values = values.astype(np.intp)  # or NumPy would convert them at every use
            if not (occurs := np.bincount(values) > 0).all():
                values = (occurs.cumsum() - 1).take(values)
        return Variable(self.name, values)


def amounts(column: Column, argument: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """[rows] a column of `request.AMOUNTS`, and the reasons that it gives to leave rows out."""
    values, noun = column.numbers(), _NOUNS.get(argument, argument)
    column.refuse(values < 0, f"is negative, which {argument}= cannot be.")
    if argument in ("frequencies", "trials"):
        column.refuse(
            values % 1 > 0,
            f"is not a whole number, as {argument}= must be. For a survey's weights, use weights=.",
        )
    return values, {
        f"missing {noun} ({column.name})": np.isnan(values),
        f"zero {noun}": values == 0,
    }


def covariate(column: Column, *, absorbed: bool) -> Variable:
    if absorbed or not column.holds_numbers():
        return Variable(column.name, column.groups())
    return Variable(column.name, column.numbers())


class Treatment:
    """A column of two values, which become 0 and 1, or of numbers."""

    def __init__(self, column: Column, declared: Any) -> None:
        self._column, self._levelled = column, None
        if declared is None and column.holds_numbers():
            self._numbers = column.numbers()
            self.missing = np.isnan(self._numbers)
        else:
            self._levelled = Levelled(column, "stratum", declared)
            self.missing = self._levelled.missing

    def learn(self, rows: np.ndarray) -> tuple[np.ndarray, str]:
        """The treatment in these rows, and in words what its effect compares."""
        name = self._column.name
        if self._levelled is None:
            values = self._numbers[rows]
            binary = ((values == 0) | (values == 1)).all()
            return values, str(name) if binary else f"one unit of {name}"
        feature, codes = self._levelled.learn(rows)
        present = np.flatnonzero(np.bincount(codes))
        if len(present) != 2:
            raise ValueError(
                f"effect_of= needs two values or numbers, but {checks.show(name)} has "
                f"{checks.listing(feature.levels[code] for code in present)}. Keep the rows of "
                "two, or make it a feature, in unordered= if its levels have no order."
            )
        off, on = (feature.names[code] for code in present)
        return (codes == present[1]).astype(float), f"{name} ({on} vs {off})"


def relative_weights(name: Hashable, weights: np.ndarray, counts: np.ndarray | None) -> np.ndarray:
    """Scaled to mean 1 over the rows that these stand for."""
    if counts is None and weights.max() > 1 and not (weights % 1).any():
        checks.warn(
            f"The weights in {checks.show(name)} are whole numbers. If each says how many rows its "
            "row stands for, give the column as frequencies=: weights= would lose that evidence."
        )
    weights = weights / weights.max()
    counted = weights if counts is None else weights * counts
    total = sum_by(np.zeros(len(weights), np.intp), counted, 1)[0]
    return weights / (total / (len(weights) if counts is None else counts.sum()))
