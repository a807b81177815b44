"""The tables that `contrast` and `cells` return."""

import numpy as np
import pandas as pd

from rps_jax._analyses.direct import direct
from rps_jax._analyses.distribution import Distribution
from rps_jax._analyses.intervals import intervals, moments
from rps_jax._analyses.quantity import Quantity
from rps_jax._base.arrays import ratio
from rps_jax._posterior.whole import Posterior, pooled
from rps_jax._results.candidates import chunks
from rps_jax._results.members import Members
from rps_jax._results.problem import Problem

BINS = ("large_negative", "small_negative", "zero", "small_positive", "large_positive", "undefined")


def contrast_columns(
    members: Members, quantity: Quantity, scale: float | None
) -> tuple[dict[str, np.ndarray], float]:
    """The mean, sd and BINS over members, and the scale that was used."""
    batches, size = Distribution(members, quantity), len(quantity.keys)
    total, defined = np.zeros((2, size))
    plain_total = plain_count = 0.0
    for rows, values, _, mass, count in batches:
        filled, known = np.nan_to_num(values), ~np.isnan(values)
        total[rows] += mass @ filled
        defined[rows] += mass @ known
        plain_total += count @ filled.sum(1)
        plain_count += count @ known.sum(1)
    mean = ratio(total, defined)
    if scale is None:
        centre = plain_total / (plain_count or 1)
        squares = sum(b.members @ np.nansum((b.values - centre) ** 2, axis=1) for b in batches)
        scale = max(float(np.sqrt(squares / (plain_count or 1))), _noise(members.problem) / 10)

    spread, shares = np.zeros(size), np.zeros((len(BINS), size))
    for rows, values, zero, mass, _ in batches:
        spread[rows] += mass @ np.nan_to_num((values - mean[rows]) ** 2)
        shares[:, rows] += [mass @ share for share in _bins(values, zero, scale)]
    return {"mean": mean, "sd": np.sqrt(ratio(spread, defined)), **dict(zip(BINS, shares))}, scale


def figures(members: Members, quantity: Quantity) -> pd.DataFrame:
    """A row for each of the quantity's, with 95% intervals and no names."""
    return pd.DataFrame(posterior(members, quantity) | direct(members.problem, quantity))


def posterior(
    members: Members, quantity: Quantity, interval: float = 0.95
) -> dict[str, np.ndarray]:
    """`contrast_columns` and `intervals` together."""
    members, quantity = quantity.on_marginal(members)
    results, _ = contrast_columns(members, quantity, 0)
    return results | intervals(members, quantity, interval, results["zero"], results["undefined"])


def predicted(members: Members, cells: np.ndarray, interval: float | None) -> np.ndarray:
    """[2, Q] the ends of each cell's interval; or without one, its posterior mean and variance."""
    (fewer, kept), design = members.marginal, members.problem.design
    cells = design.represent(cells, kept)
    _, first, place = np.unique(design.flat(cells), return_index=True, return_inverse=True)
    parts = []
    for some in chunks(len(first), 256):
        quantity = Quantity.of_cells(cells[first[some]])
        found = None if interval is None else posterior(fewer, quantity, interval)
        parts.append(
            moments(fewer, quantity) if found is None else (found["lower"], found["upper"])
        )
    return np.hstack(parts)[:, place]


def table(
    members: Members,
    quantity: Quantity,
    interval: float,
    whole: Posterior | None,
    scale: float | None = None,
) -> pd.DataFrame:
    problem, is_contrast = members.problem, len(quantity.signs) > 1
    fewer = quantity.on_marginal(members)
    results, scale = contrast_columns(*fewer, scale if is_contrast else 0)
    noisy = intervals(*fewer, interval, results["zero"], results["undefined"])
    if not is_contrast:
        rows = problem.design.at(quantity.cells[:, 0], problem.moments.informing)
        if problem.effect:
            noisy["undefined"] = results["undefined"]
        else:  # the sign of an outcome's mean says nothing
            del noisy["negative"], noisy["positive"]
        results = {
            "rows": np.bincount(quantity.row, rows, len(quantity.keys)).astype(int),
            "mean": results["mean"],
        }
    wider = (
        {}
        if whole is None
        else _whole_columns(whole, quantity, interval, [*noisy, *results.keys() & {"zero"}])
    )
    results |= {name: wider.pop(name) for name in ("whole_mean", "whole_mean_se") if name in wider}
    results |= noisy | direct(problem, quantity) | wider
    frame = problem.design.frame(quantity.keys, results, quantity.shown)
    if is_contrast:
        frame.columns.name = quantity.name
        frame.attrs = {"contrast": quantity.name, "scale": scale}
    if quantity.note:
        frame.columns.name = ", ".join(filter(None, [quantity.name, quantity.note]))
        frame.attrs |= {"note": quantity.note}
    frame.attrs |= {"interval": interval, "subject": problem.subject}
    frame.attrs |= {"logarithms": True} if problem.measure.is_ratio else {}
    return frame


def _whole_columns(
    whole: Posterior, quantity: Quantity, interval: float, names: list[str]
) -> dict[str, np.ndarray]:
    """Each figure that was sampled is followed by its Monte Carlo error."""

    signs = np.broadcast_to(quantity.signs, quantity.cells.shape[:2])
    each = [posterior(members, quantity, interval) for members in whole.mixture]
    figures = {"mean": whole.expect(quantity.cells, signs, quantity.average)}
    figures |= {name: pooled([found[name] for found in each]) for name in names}
    columns = (
        (f"whole_{name}{suffix}", column)
        for name, figure in figures.items()
        for suffix, column in zip(("", "_se"), figure)
    )
    return {name: column for name, column in columns if column is not None}


def _noise(problem: Problem) -> float:
    """Its standard deviation. For a rate of events, in a row of the average exposure."""
    modelled = problem.family.noise(problem.moments) if problem.family else 0
    return modelled or float(np.sqrt(problem.evidence.dispersion.variance))


def _bins(values: np.ndarray, zero: np.ndarray, scale: float) -> list[np.ndarray]:
    moving = np.where(zero, np.nan, values)
    level = 0.5 * (moving == 0)  # different pools with equal estimates lean neither way
    return [
        moving < -2 * scale,
        ((moving >= -2 * scale) & (moving < 0)) + level,
        zero,
        ((moving > 0) & (moving <= 2 * scale)) + level,
        moving > 2 * scale,
        np.isnan(values),
    ]
