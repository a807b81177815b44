"""Maximum likelihood for any `Link`, on the blocks and the normal equations of a `Regression`.

Newton's matrix is factored only while the fit moves far. Between times, and for the part of Cox's
that it lacks, it is corrected as in L-BFGS (Nocedal and Wright 2006, section 7.2).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rps_jax._nuisance.columns import Block
from rps_jax._nuisance.links import Link
from rps_jax._nuisance.regression import Regression
from rps_jax._study.rows import Rows

_MOST_STEPS, _STEPS_OF_A_MATRIX = 200, 12
_MOVED = 0.3  # the mean change in the predictor, with which the matrix is out of date
_LONGEST = 5.0  # change in any row's predictor, in one step


class Fitted(NamedTuple):
    predictor: np.ndarray  # [rows]
    coefficients: list[np.ndarray]  # of each block, in one of the solutions
    rank: int


def fit(
    rows: Rows, link: Link, terms: Sequence[Block], start: np.ndarray, tolerance: float = 1e-10
) -> Fitted:
    """Add the `terms` and the covariates to the predictor `start` [rows].

    It stops when a step would gain less than `tolerance` in chi-square. A level without events has
    no finite coefficient, but by then it has no weight either.
    """
    predictor, mean = start, link.mean(start)
    solution: np.ndarray | float = 0.0
    factored, history = start + np.inf, list[tuple[np.ndarray, np.ndarray]]()
    for _ in range(_MOST_STEPS):
        variance = link.variance(mean)
        moved = rows.mean(np.minimum(np.abs(predictor - factored), 1) * variance)
        if moved >= _MOVED * rows.mean(variance) or len(history) >= _STEPS_OF_A_MATRIX:
            regression = Regression.of(rows.reweighted(variance), terms, rows.covariates)
            factored, history = predictor, []
            gradient = regression.sums(rows.weighted(link.y - mean))
        step = _direction(regression, gradient, history)
        if (gain := gradient @ step) <= tolerance:
            break
        change = regression.times(step)
        length = min(1, _LONGEST / np.abs(change).max())
        while True:  # the likelihood is concave, so a step's last slope tells if it went too far
            mean = link.mean(predictor + length * change)
            if not (left := rows.weighted(link.y - mean)) @ change < -gain / 2:
                break
            length /= 2
        before, gradient = gradient, regression.sums(left)
        predictor, solution = predictor + length * change, solution + length * step
        if step @ (before - gradient) > 0:
            history.append((length * step, before - gradient))
    edges = np.cumsum([block.width for block in regression.blocks])
    return Fitted(predictor, np.split(solution + 0 * step, edges[:-1]), regression.equations.rank)


def _direction(
    regression: Regression, gradient: np.ndarray, history: Sequence[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    if not history:
        return regression.solve(gradient)
    step, fall = history[-1]
    along = step @ gradient / (step @ fall)
    rest = _direction(regression, gradient - along * fall, history[:-1])
    return np.asarray(rest + step * (along - fall @ rest / (step @ fall)))
