"""`penalty="cv"`: the penalty whose MAP predicts best in five folds."""

import math
from collections.abc import Callable

import numpy as np

from rps_jax._base import checks
from rps_jax._results.path import best_at
from rps_jax._results.problem import Problem
from rps_jax._runtime.devices import Devices
from rps_jax._study import folds
from rps_jax._study.rows import Rows

_FACTORS = 2.0 ** np.arange(5, -6.5, -0.5)  # of the default penalty
_PATIENCE = 3  # steps down that predict worse, since low penalties are slow to search


def penalty(whole: Problem, rows: Rows, pose: Callable[[Rows], Problem], runner: Devices) -> float:
    """`whole` is the problem of all the `rows`, at the default penalty."""
    rows, fold = folds.in_folds(rows, whole.adjusting.seed)
    if len(np.unique(fold)) < folds.FOLDS:
        unit = "clusters" if rows.clusters else "rows"
        raise ValueError(f"penalty='cv' needs at least {folds.FOLDS} {unit}. Give a number.")
    with checks.holding():  # the whole has given its warnings
        try:
            parts = [pose(rows.only(np.flatnonzero(fold != each))) for each in range(folds.FOLDS)]
        except ValueError as error:
            raise ValueError(
                f"penalty='cv' cannot leave out a fifth of the rows: {error}"
            ) from None
    errors: dict[float, float] = {}
    for factor in _FACTORS:
        try:
            each = (_error(whole, part, factor * whole.prior.penalty, runner) for part in parts)
            errors[factor] = math.fsum(each)
        except TimeoutError:
            if not errors:
                raise
            checks.warn(
                "penalty='cv' ran out of time_limit=, and tried only penalties above "
                f"{factor * whole.prior.penalty:.3g}."
            )
            break
        if factor < 1 and min(list(errors.values())[-_PATIENCE:]) > min(errors.values()):
            break
    best = min(errors, key=lambda factor: (errors[factor], abs(math.log(factor))))
    return float(best * whole.prior.penalty)


def _error(whole: Problem, part: Problem, penalty: float, runner: Devices) -> float:
    """The squared error of the `part`'s MAP in the fold that it lacks, less a constant.

    That fold's sums are what the whole has beyond the part.
    """
    best, cells, error = best_at(part, penalty, runner), whole.design.cells, 0.0
    for pair in whole.pairs:
        every, own = (each.evidence.sample(pair).moments for each in (whole, part))
        view = best.comparing(pair)
        predicted = np.nan_to_num(view.read(view.choices, cells)[1][0], nan=own.mean) - every.mean
        seen = own.total + own.weight * (own.origin - every.mean)
        weight = every.weight - part.design.at(cells, own.weight)
        total = every.centred - part.design.at(cells, seen)
        error += float(predicted @ (weight * predicted - 2 * total))
    return error
