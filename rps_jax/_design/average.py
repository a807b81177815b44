"""Doubly robust average effects, and how far the arms overlap."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rps_jax._base import checks
from rps_jax._design.rows import Rows
from rps_jax._design.sample import Fitted, direction, nested
from rps_jax._design.sums import sum_by
from rps_jax._design.treatment import Pair

BINS = 20  # of the propensity, from 0 to 1
_NEAR = 0.02  # a chance of an arm below this is near 0, unless the arm is itself rare
MANY = 0.05  # of the rows


class Outcomes(NamedTuple):
    """What the arms were and did, before any adjustment."""

    mass: np.ndarray  # [K, arms]
    total: np.ndarray  # [K, arms]
    histogram: np.ndarray  # [arms, BINS] rows by their chance of any arm but the baseline
    extreme: int  # rows whose chance of some arm is near 0


def outcomes(rows: Rows, fitted: Fitted) -> Outcomes | None:
    """None for a dose."""
    if rows.treatment is None or not (count := len(rows.treatment.arms)):
        return None
    arm, cells = rows.doses.astype(np.intp), len(rows.design.cells)
    places = rows.places * count + arm
    mass = np.bincount(places, rows.mass, cells * count).reshape(cells, count).astype(float)
    total = sum_by(places, rows.weighted(rows.outcome), cells * count).reshape(cells, count)
    sizes: np.ndarray | None
    if fitted.residuals is None:  # a cell's own shares are the chances
        sizes = np.bincount(places, rows.counts, cells * count)
        chances = (mass / mass.sum(1, keepdims=True)).repeat(count, 0).T
        arm = np.tile(np.arange(count), cells)
    else:
        sizes, chances = rows.counts, _chances(rows, fitted.residuals[1])
    bins = ((1 - chances[0]) * BINS).astype(int).clip(0, BINS - 1)
    histogram = np.bincount(arm * BINS + bins, sizes, count * BINS).reshape(count, BINS)
    near = (chances < _floors(mass.sum(0))[:, None]).any(0)
    extreme = int(near.sum() if sizes is None else sizes @ near)
    if fitted.residuals is not None and extreme > MANY * histogram.sum():
        checks.warn(
            f"The arms overlap poorly: {extreme:,} of {int(histogram.sum()):,} rows have a "
            "propensity near 0 or 1, so the average effect over all rows rests on extrapolation. "
            "See average_effect('overlap') and plot.overlap, or keep to comparable rows."
        )
    return Outcomes(mass, total, histogram.astype(np.int64), extreme)


def averages(
    rows: Rows, fitted: Fitted, effects: np.ndarray
) -> dict[tuple[Pair, str], tuple[float, float]]:
    """Estimates and standard errors, from `effects` [K, D] corrected by weighted residuals."""
    assert rows.treatment is not None
    found = _by_overlap(fitted.unshrunk) if fitted.unshrunk else {}
    fitted = fitted.unshrunk or fitted
    assert fitted.residuals is not None
    (y, centred), own = fitted.residuals, effects[rows.places].T
    residuals, ones = y - (own * centred).sum(0), np.ones(len(y))
    if not rows.treatment.arms:  # the dose is taken to vary alike everywhere
        correction = centred[0] * residuals / np.average(centred[0] ** 2, weights=rows.mass)
        return found | {((1, 0), "all"): _mean(rows, fitted.rank, (own[0] + correction, ones))}
    given = np.equal.outer(np.arange(len(rows.treatment.arms)), rows.doses)
    floors = _floors(given @ rows.weighted(ones))[:, None] / 2
    chances = np.maximum(_chances(rows, centred), floors)
    for arm, other in ((a, b) for a in range(len(given)) for b in range(len(given)) if a != b):
        effect = direction((arm, other), len(centred)) @ own
        for target, weight in (("all", ones), ("treated", chances[arm])):
            found[(arm, other), target] = _mean(
                rows,
                fitted.rank,
                (effect, ones if target == "all" else given[arm] * ones),
                (residuals, weight * given[arm] / chances[arm]),
                (-residuals, weight * given[other] / chances[other]),
            )
    return found


def _by_overlap(fitted: Fitted) -> dict[tuple[Pair, str], tuple[float, float]]:
    found = dict[tuple[Pair, str], tuple[float, float]]()
    for pair, sample in fitted.samples.items():
        moments, noise = sample
        shares = sparse.csr_array(moments.weight[None] / moments.weight.sum())
        se = float(noise.errors(shares, moments, sample.common)[0])
        found |= {
            (pair, "overlap"): (moments.mean, se),
            (pair[::-1], "overlap"): (-moments.mean, se),
        }
    return found


def _chances(rows: Rows, centred: np.ndarray) -> np.ndarray:
    """[arms, rows]"""
    assert rows.treatment is not None
    treated = rows.treatment.columns(rows.doses) - centred
    return np.vstack([1 - treated.sum(0), treated])


def _floors(mass: np.ndarray) -> np.ndarray:
    return np.minimum(_NEAR, mass / mass.sum() / 4)


def _mean(rows: Rows, rank: int, *terms: tuple[np.ndarray, np.ndarray]) -> tuple[float, float]:
    """The sum of weighted means of (values, weights), and its robust standard error."""
    estimate, influence = 0.0, np.zeros(len(rows.places))
    for values, weights in terms:
        total = rows.weighted(weights).sum()
        estimate += (mean := rows.weighted(weights) @ values / total)
        influence += weights * (values - mean) / total
    n = len(influence) if rows.counts is None else rows.counts.sum()
    weighted = rows.weighted(influence)
    if rows.clusters is None:
        squares = weighted @ (weighted if rows.counts is None else weighted / rows.counts)
        return float(estimate), float(np.sqrt(squares * n / max(n - rank - 1, 1)))
    sums = np.bincount(rows.clusters.values, weighted)
    spent = max(rank - nested(rows, rows.clusters), 0)
    return float(estimate), float(
        np.sqrt(sums @ sums * len(sums) / (len(sums) - 1) * n / max(n - spent, 1))
    )
