"""Credible intervals and sign probabilities, over the members and their estimates' own noise."""

from collections.abc import Callable, Iterator

import numpy as np

from rps_jax._analyses.distribution import Distribution, shares_pools
from rps_jax._analyses.quantity import Quantity
from rps_jax._analyses.spread import Spread
from rps_jax._base.arrays import ratio
from rps_jax._models.normal import Normal
from rps_jax._results.candidates import chunks
from rps_jax._results.members import Choices, Members, pick

_MOST_COMPONENTS, _FEWEST_COMPONENTS = 8192, 256  # of a mixture, however large the set
_WORK = 2**19  # components times rows
_HALVINGS = 36

Below = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def intervals(
    members: Members, quantity: Quantity, level: float, zero: np.ndarray, undefined: np.ndarray
) -> dict[str, np.ndarray]:
    """`zero` and `undefined` [rows] are exact, and the two signs share what they leave."""
    found = np.full((3, len(quantity.keys)), np.nan)
    if family := members.problem.family:
        # A rate keeps to its own range, but a difference of rates does not.
        below, support = (
            (family.below, family.support)
            if len(quantity.signs) == 1
            else (Normal.below, Normal.support)
        )
        for rows, weights, mean, variance, pooled in _mixtures(members, quantity):
            for kind, exact in ((pooled, zero), (~pooled, 1 - zero - undefined)):
                sampled = (weights * kind).sum(0)
                weights *= np.where(kind, np.nan_to_num(ratio(exact[rows].clip(0), sampled)), 1)
            found[:2, rows] = ends(weights, mean, variance, level, below, support)
            weights *= ~pooled
            negative = _below(below, np.zeros(len(rows)), mean, variance)
            found[2, rows] = np.nan_to_num(
                ratio((weights * negative).sum(0), weights.sum(0)), nan=0.5
            )
    moving = (1 - zero - undefined).clip(0)
    (lower, upper), negative = members.problem.measure.bounded(found[:2]), found[2]
    return {
        "lower": lower,
        "upper": upper,
        "negative": moving * negative,
        "positive": moving * (1 - negative),
    }


def moments(members: Members, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
    """[rows] the posterior mean and variance, noise included; NaN where never defined."""
    found = np.full((2, len(quantity.keys)), np.nan)
    members, quantity = quantity.on_marginal(members)
    for rows, weights, mean, variance, _ in _mixtures(members, quantity):
        found[0, rows] = centre = ratio((weights * mean).sum(0), weights.sum(0))
        found[1, rows] = ratio((weights * (variance + (mean - centre) ** 2)).sum(0), weights.sum(0))
    return found[0], found[1]


def ends(
    weights: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    level: float,
    below: Below = Normal.below,
    support: tuple[float, float] = Normal.support,
) -> np.ndarray:
    """[U, rows] components -> [2, rows] the central interval of each row's mixture."""
    shares = np.repeat([(1 - level) / 2, (1 + level) / 2], weights.shape[1])
    weights, mean, variance = (np.tile(each, 2) for each in (weights, mean, variance))
    return _quantile(below, support, weights, mean, variance, shares).reshape(2, -1)


def _mixtures(members: Members, quantity: Quantity) -> Iterator[tuple[np.ndarray, ...]]:
    """Some rows; and [U, rows] weights, means, variances, and whether pooling makes it zero."""
    spread = Spread(members)
    for rows, joint in Distribution(members, quantity).joints():
        if not len(among := np.flatnonzero(np.isin(quantity.row, rows))):
            continue
        most = np.clip(_WORK // len(among), _FEWEST_COMPONENTS, _MOST_COMPONENTS)
        kept, mass = _thinned(joint.mass, int(most))
        parts = [
            _components(members, spread, quantity, among, pick(joint.choices, kept[some]))
            for some in chunks(len(kept), len(among) + len(rows) * spread.width)
        ]
        mean, variance, defined, pooled = map(np.concatenate, zip(*parts))
        yield rows, mass[:, None] * defined, mean, variance, pooled


def _thinned(mass: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The heavy components as they are, and an evenly spaced sample of the light ones."""
    if len(mass) <= most:
        return np.arange(len(mass)), mass
    heavy, light = np.flatnonzero(mass >= 2 / most), np.flatnonzero(mass < 2 / most)
    ends, spaces = mass[light].cumsum(), most - len(heavy)
    picks = np.searchsorted(ends, (np.arange(spaces) + 0.5) * ends[-1] / spaces)
    picks, counts = np.unique(picks, return_counts=True)
    return np.append(heavy, light[picks]), np.append(mass[heavy], counts * ends[-1] / spaces)


def _components(
    members: Members, spread: Spread, quantity: Quantity, among: np.ndarray, choices: Choices
) -> tuple[np.ndarray, ...]:
    """[U, rows] each: mean, variance, whether defined, and whether zero because of shared pools."""
    terms, row = len(quantity.signs), np.unique(quantity.row[among], return_inverse=True)[1]
    cells = quantity.cells[among].reshape(len(among) * terms, -1)
    home = members.problem.design.block_of(cells).reshape(-1, terms)
    labels, values = (array.reshape(-1, *home.shape) for array in members.read(choices, cells))
    shares = quantity.shares(~np.isnan(values).any(-1), among)
    moving = shares * ~shares_pools(labels, home)
    counted = shares if members.problem.likelihood.basis else moving
    factors = (counted[..., None] * quantity.signs).reshape(len(shares), -1)
    mean, variance = spread.moments(choices, cells, factors, row.repeat(terms))
    order = np.argsort(row, kind="stable")
    firsts = np.searchsorted(row[order], np.arange(row.max() + 1))
    defined, moves = (np.add.reduceat(s[:, order], firsts, axis=1) > 0 for s in (shares, moving))
    return mean, variance, defined, ~moves


def _below(below: Below, x: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A component without variance is a step."""
    with np.errstate(all="ignore"):
        return np.where(variance > 0, below(x, mean, variance), x >= mean)


def _quantile(
    below: Below,
    support: tuple[float, float],
    weights: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    share: np.ndarray,
) -> np.ndarray:
    """[rows] of mixtures of U components, by bisection."""
    target = share * weights.sum(0)
    reach = (10 + np.log(share * (1 - share)) ** 2) * np.sqrt(variance)
    low, high = (mean - reach).min(0).clip(*support), (mean + reach).max(0).clip(*support)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        short = (weights * _below(below, middle, mean, variance)).sum(0) < target
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    at_zero = (low <= 0) & (high >= 0)  # where shared pools put a lump of probability
    return np.where(target > 0, np.where(at_zero, 0, (low + high) / 2), np.nan)
