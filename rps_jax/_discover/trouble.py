"""Signs that a table does not mean what it seems to. Each warning names a column and a remedy."""

import numpy as np

from rps_jax._base import checks
from rps_jax._read.table import Column

_FEW_WILD, _WILD_SHARE, _ROWS_TO_JUDGE = 3, 0.75, 50


def warn_of_wild_values(outcome: Column, usable: np.ndarray) -> None:
    """A few values that make up most of the outcome's variance decide every estimate."""
    y = outcome.numbers()[usable]
    if len(y) < _ROWS_TO_JUDGE or not np.isfinite(y).all() or len(np.unique(y)) <= 2:
        return
    squares = np.square((y - np.median(y)) / np.ptp(y))
    wildest = np.argsort(-squares)[:_FEW_WILD]
    shares = squares[wildest].cumsum() / squares.sum()
    if shares[-1] > _WILD_SHARE:
        count = int(np.argmax(shares > _WILD_SHARE)) + 1
        values = ", ".join(f"{value:g}" for value in y[wildest[:count]])
        checks.warn(
            f"In {checks.show(outcome.name)}, {shares[count - 1]:.0%} of the variance comes from "
            f"{count} extreme value{'s' * (count > 1)} ({values}), which can decide the result. "
            "Check for a typing error or a missing-value code, or cap or transform the outcome."
        )
