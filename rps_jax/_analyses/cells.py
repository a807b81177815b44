"""What a set says about each cell and each boundary."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rps_jax._analyses.quantity import Quantity
from rps_jax._analyses.spread import Spread
from rps_jax._base.arrays import ratio
from rps_jax._posterior.whole import Posterior
from rps_jax._results.candidates import chunks
from rps_jax._results.members import Members, families, pick


def means(members: Members, cells: np.ndarray) -> np.ndarray:
    """[Q, M] -> [Q]"""
    return members.expect(cells[:, None], np.ones((len(cells), 1)))


def each(members: Members, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
    """[N, rows] every member's estimate for rows at `places` among `cells`; −1 gives NaN."""
    values = np.full((len(members), len(places)), np.nan)
    known = places >= 0
    for some in chunks(len(members), len(places)):
        values[some, known] = members.read(pick(members.choices, some), cells)[1][:, places[known]]
    return values


def splits(members: Members, whole: Posterior | None) -> pd.DataFrame:
    design, rows = members.problem.design, []
    own = {
        p: cuts for block in members.choices for p, cuts in members.cut_probabilities(block).items()
    }
    figures = {
        p: cuts
        for block in members.choices
        if whole
        for p, cuts in whole.cut_probabilities(block).items()
    }
    for index, profile in enumerate(design.profiles):
        for bit in profile.listed_bits:
            feature, low, high = design.boundary(profile, bit)
            chance, error = figures.get(index, (own[index], None))
            numbers = (
                min(1, own[index][bit]),
                min(1, chance[bit]),
                0 if error is None else error[bit],
            )
            rows.append(
                (profile.name, feature.name, feature.levels[low], feature.levels[high], *numbers)
            )
    results = ["probability", "whole_probability", "whole_probability_se"]
    frame = pd.DataFrame(
        rows, columns=["profile", "feature", "below", "above", *results], dtype=object
    )
    kept = 1 + bool(whole) + any(error is not None for _, error in figures.values())
    return frame.astype(dict.fromkeys(results, float)).drop(columns=results[kept:])


def best(members: Members, quantity: Quantity, sign: float) -> np.ndarray:
    """[rows] the probability that no other row has a higher `sign · estimate`."""
    (members, quantity), moments = quantity.on_marginal(members), members.problem.moments
    cells = quantity.cells[:, 0]
    blocks = {found[0]: rows for rows, found in families(members.problem, quantity.cells)}

    def estimates(block: int, some: slice) -> np.ndarray:
        values = members.candidates[block][some].read(cells[blocks[block]])[1]
        values = by_row(values, quantity, blocks[block])
        return np.nan_to_num(sign * values, nan=-np.inf, neginf=-np.inf)

    def pieces(block: int) -> list[slice]:
        return list(chunks(len(members.candidates[block]), len(blocks[block])))

    peaks = {b: np.concatenate([estimates(b, some).max(1) for some in pieces(b)]) for b in blocks}
    each_block = (peaks[block].take(members.choices[block]) for block in blocks)
    highest = functools.reduce(np.maximum, each_block, np.full(len(members), -np.inf))
    rounding = 2.0**-40 * np.sqrt(moments.squares / moments.n) + 2.0**-48 * abs(moments.mean)

    chances = np.zeros(len(quantity.keys))
    for block, rows in blocks.items():
        choice, peak = members.choices[block], peaks[block]
        wins = (peak.take(choice) >= highest - rounding) & np.isfinite(highest)
        mass = np.bincount(choice, members.weights * wins, len(peak))
        for some in pieces(block):
            chances[np.unique(quantity.row[rows])] += mass[some] @ (
                estimates(block, some) >= peak[some, None] - rounding
            )
    return chances.clip(max=1)


def by_row(values: np.ndarray, quantity: Quantity, among: np.ndarray) -> np.ndarray:
    """[X, among] -> [X, their rows] averages, skipping NaN."""
    rows, row = np.unique(quantity.row[among], return_inverse=True)
    if len(rows) == len(among):
        return values[:, np.argsort(row)]
    weights = sparse.csr_array((quantity.weight[among], (np.arange(len(row)), row)))
    return ratio(np.nan_to_num(values) @ weights, ~np.isnan(values) @ weights)


def best_with_noise(members: Members, quantity: Quantity, sign: float, draws: int) -> np.ndarray:
    """[rows] as `best`, for the true values and not their estimates."""
    cells = quantity.keys
    if members.problem.family is None or not len(cells):
        return np.full(len(cells), np.nan)
    wins, random = np.zeros(len(cells)), np.random.default_rng(0)
    view, asked = quantity.on_marginal(members)
    spread, every = Spread(view), np.arange(len(asked.row))
    chosen = random.choice(len(members), draws, p=members.weights)
    for some in chunks(draws, len(every) // 8):
        drawn = spread.draw(pick(members.choices, chosen[some]), asked.cells[:, 0], random)
        values = sign * by_row(drawn, asked, every)
        wins += (values == np.fmax.reduce(values, axis=1, keepdims=True)).sum(0)
    return wins / draws


def confidence(members: Members, t: Any, intervals: Iterable[Any]) -> pd.DataFrame:
    values = np.asarray(t, float)
    if values.size != len(members) or len(np.atleast_1d(values)) != len(members):
        raise ValueError(f"t= must give one number for each of the {len(members):,} members.")
    values, shares = values.ravel(), []
    try:
        spans = [
            i if isinstance(i, pd.Interval) else pd.Interval(*i, closed="both") for i in intervals
        ]
    except (TypeError, ValueError):
        raise ValueError("intervals= must list pairs (low, high), or pandas Intervals.") from None
    for span in spans:
        above = values >= span.left if span.closed_left else values > span.left
        below = values <= span.right if span.closed_right else values < span.right
        shares.append((str(span), members.weights @ (above & below)))
    shares.append(("undefined", members.weights @ np.isnan(values)))
    return pd.DataFrame(shares, columns=["interval", "confidence"])
