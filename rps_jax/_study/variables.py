"""The columns that say how a study was run: amounts, covariates and clusters."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._read import text
from rps_jax._read.table import Column
from rps_jax._study.feature import measure
from rps_jax._study.request import has_groups
from rps_jax._study.sums import sum_by

_MANY_GROUPS, _ROWS_AT_A_DATE = 20, 3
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
        if np.nansum(values) >= 2**53:
            raise ValueError(
                f"The counts in {argument}= add up to {np.nansum(values):.3g}, which is more than "
                "can be counted exactly. If they are a survey's weights, use weights=."
            )
    return values, {
        f"missing {noun} ({column.name})": np.isnan(values),
        f"zero {noun}": values == 0,
    }


def _event(column: Column) -> np.ndarray:
    try:
        values: np.ndarray | None = column.numbers()
    except ValueError:
        values = None
    if values is None or not np.isin(values[~np.isnan(values)], (0, 1)).all():
        codes = sorted(column.distinct().values, key=str)
        raise ValueError(
            f"event= must be 1 or True where the time ended in the event, and 0 where it was "
            f"censored, but {checks.show(column.name)} has {checks.listing(codes)}. Recode it, as "
            f"with data[{checks.show(column.name)}] == {checks.show(codes[-1])} if that is the "
            "event."
        )
    return values


def _instrument(column: Column) -> np.ndarray:
    if column.holds_numbers():
        return column.numbers()
    if (groups := column.groups()).max(initial=0) > 1:
        raise ValueError(
            f"instrument= needs numbers or two values, but {checks.show(column.name)} has "
            f"{checks.listing(column.distinct().values)}. Recode it as 0 and 1."
        )
    return np.where(groups < 0, np.nan, groups)


READERS: dict[str, Callable[[Column], np.ndarray]] = {
    "propensity": Column.numbers,
    "event": _event,
    "instrument": _instrument,
}


def covariate(column: Column, declared: Any, *, absorbed: bool) -> Variable:
    if not absorbed and declared is None and (column.holds_numbers() or column.holds_durations):
        return Variable(column.name, column.numbers())
    groups = column.groups(() if has_groups(declared) else checks.names("levels", declared))
    if not absorbed and declared is None and groups.max(initial=0) >= _MANY_GROUPS:
        if _ROWS_AT_A_DATE * groups.max() > len(groups) and column.holds_dates():
            checks.note(
                f"The covariate {checks.show(column.name)} has too many dates for a fixed effect "
                "each, so it enters as a trend. If fixed effects are meant, name it in absorb=."
            )
            return Variable(column.name, measure(column, pd.Timestamp(0)))
        sample = column.values.dropna().head(200).tolist()
        if 3 * sum(text.is_number(v) and "." in str(v) for v in sample) > 2 * len(sample):
            checks.warn(
                f"The covariate {checks.show(column.name)} holds numbers as text, so each of its "
                f"{groups.max() + 1:,} values becomes a fixed effect. Convert it with "
                "pandas.to_numeric, or name it in absorb= if that is meant."
            )
    return Variable(column.name, groups)


def filled(variable: Variable, weights: np.ndarray | None) -> list[Variable]:
    """Missing values become a group of their own, or take the mean and an indicator."""
    values, missing = variable.values, variable.missing
    if not missing.any():
        return [variable]
    if variable.is_grouping:
        return [Variable(variable.name, values + 1)]
    if missing.all():
        raise ValueError(f"The covariate {checks.show(variable.name)} has no values. Leave it out.")
    mean = np.average(values[~missing], weights=None if weights is None else weights[~missing])
    indicator = Variable(f"{variable.name} is missing", missing.astype(float))
    return [Variable(variable.name, np.where(missing, mean, values)), indicator]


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
