"""The differences that a set agrees on, and how large they are."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rps_jax._analyses.distribution import shares_pools
from rps_jax._analyses.quantity import Quantity
from rps_jax._analyses.tables import figures
from rps_jax._results.members import Members
from rps_jax._results.partition import Partition
from rps_jax._study.design import Design

AGREED = 0.95  # of the set's weight
_MOST = 200  # that are worked out
_MOST_STRATA = 8


@dataclasses.dataclass(frozen=True)
class Difference:
    """Some levels of a feature against others, at like levels of the rest."""

    feature: int
    levels: tuple[int, ...]
    baseline: tuple[int, ...]
    profiles: tuple[int, ...] = ()  # where the cut between them holds; none if they are profiles
    between: tuple[int, int] | None = None  # the levels within which members place that cut

    def compared(self, design: Design, word: str = "against") -> str:
        feature = design.features[self.feature]
        return f"{feature.name} {feature.span(self.levels)} {word} {feature.span(self.baseline)}"

    def within(self, design: Design) -> str:
        """Names its profiles, unless it holds in all."""
        profiles = [profile for profile in design.profiles if self.feature in profile.axes]
        if len(self.profiles) in (0, len(profiles)):
            return ""
        if len(self.profiles) == 1:
            return f" (in {design.profiles[self.profiles[0]].name})"
        return f" (in {len(self.profiles)} of {len(profiles)} profiles)"


def differences(members: Members, best: Partition) -> pd.DataFrame:
    """`tables.figures`, with each row's `difference` and the share of it that is `merged`."""
    asked = [*_across_profiles(members), *_within_profiles(members, best)]
    listed, quantity = quantity_of(best, asked[:_MOST])
    if quantity is None:
        return pd.DataFrame(
            columns=["difference", "mean", "lower", "upper", "direct", "direct_se", "merged"]
        )
    design, merged = members.problem.design, np.zeros(len(listed))
    if design.pool_across:
        flat = quantity.cells.reshape(-1, len(design.shape))
        labels = members.read(members.choices, flat)[0].reshape(len(members), -1, 2)
        merged = quantity.average(
            members.weights @ shares_pools(labels, design.block_of(flat).reshape(-1, 2))
        )
    return figures(members, quantity).assign(difference=listed, merged=merged)


def quantity_of(
    best: Partition, asked: Sequence[Difference]
) -> tuple[Sequence[Difference], Quantity | None]:
    """Those that have rows on both sides, and their quantity."""
    if not (found := [(each, *pairs) for each in asked if (pairs := _paired(best, each))]):
        return (), None
    listed, cells, weights = zip(*found)
    row = np.repeat(np.arange(len(found)), list(map(len, cells)))
    keys = np.array([each[0, 0] for each in cells])
    return listed, Quantity(
        "", np.concatenate(cells), np.array([1.0, -1.0]), row, np.concatenate(weights), keys, []
    )


def held(best: Partition, holding: Sequence[Difference]) -> Partition:
    """The best partition without the cuts that do not hold. Its score is not its own."""
    design, candidates = best._design, {}
    kept = {index: np.zeros_like(cuts) for index, cuts in best._cuts.items()}
    for each in holding:
        for index in each.profiles:
            profile = design.profiles[index]
            bits = profile.axes[profile.grid.bit_axis] == each.feature
            if not design.features[each.feature].unordered:
                bits &= profile.first[each.feature] + profile.grid.bit_ends[1] == each.levels[0]
            kept[index] |= bits & best._cuts[index]
    for block, (chosen, profiles) in enumerate(zip(best._chosen, design.blocks)):
        if all((kept[index] == best._cuts[index]).all() for index in profiles):
            candidates[block] = chosen
            continue
        sigmas = np.concatenate([np.packbits(kept[index]) for index in profiles])[None]
        pools = np.sum([design.profiles[at].grid.pools(kept[at][None]) for at in profiles], axis=0)
        candidates[block] = dataclasses.replace(
            chosen, sigmas=sigmas, groups=chosen.groups[:, :0], pools=pools
        )
    return Partition(
        Members(best._problem, candidates, dict.fromkeys(candidates, np.zeros(1, int)), np.zeros(1))
    )


def _across_profiles(members: Members) -> Iterator[Difference]:
    for m, feature in enumerate(members.problem.design.features):
        if feature.role == "control" and len(feature) > 1:
            yield Difference(m, tuple(range(1, len(feature))), (0,))
        if feature.role == "stratum" and len(feature) <= _MOST_STRATA:
            yield from (Difference(m, (level,), (0,)) for level in range(1, len(feature)))


def _within_profiles(members: Members, best: Partition) -> list[Difference]:
    """Neighbouring pieces of the best partition that nearly every member tells apart."""
    design, alike = members.problem.design, dict[Difference, list[int]]()
    for block, candidates in members.candidates.items():
        mass = members.masses(block)
        for index, profile, cuts in candidates.profiles():
            for m, tilings in zip(profile.axes.tolist(), profile.grid.tilings(cuts)):
                own, lowest = best._tilings[index][m], int(profile.first[m])
                pieces = [np.flatnonzero(own == piece) for piece in range(own.max() + 1)]
                for place, high in enumerate(pieces[1:]):
                    if design.features[m].unordered:
                        low, between = pieces[0], None
                        holds = (
                            mass
                            @ (tilings[:, low, None] != tilings[:, None, high]).reshape(
                                len(mass), -1
                            )
                        ).max() >= AGREED
                    else:
                        between = _where_cut(tilings, mass, low := pieces[place], high)
                        holds = between is not None
                        between = between and (lowest + between[0], lowest + between[1])
                    if holds:
                        key = Difference(
                            m,
                            tuple((lowest + high).tolist()),
                            tuple((lowest + low).tolist()),
                            between=between,
                        )
                        alike.setdefault(key, []).append(index)
    return [dataclasses.replace(key, profiles=tuple(homes)) for key, homes in alike.items()]


def _where_cut(
    tilings: np.ndarray, mass: np.ndarray, below: np.ndarray, above: np.ndarray
) -> tuple[int, int] | None:
    """The nearest two levels, one of each piece, that are agreed to lie apart."""
    apart = np.array([mass @ (tilings[:, [level]] != tilings[:, above]) for level in below])
    width = np.where(apart >= AGREED, above - below[:, None], np.inf)
    one, other = np.unravel_index(width.argmin(), width.shape)
    return (int(below[one]), int(above[other])) if np.isfinite(width.min()) else None


def _paired(best: Partition, difference: Difference) -> tuple[np.ndarray, np.ndarray] | None:
    """Pairs of cells [R, 2, M] and weights, whose average is the stratified difference of means.

    Within each combination of the other features, the two sides' weights are laid along one line,
    and each stretch of it pairs the two cells that cover it. Among many features, few cells have
    like ones, so the other features count only by the best partition's pieces.
    """
    problem, design, m = best._problem, best._design, difference.feature
    weight, others = problem.moments.weight, design.cells.copy()
    others[:, m] = 0
    if problem.sample.sandwich.saturated and not problem.prior.max_features:
        keys = design.flat(others)
    else:
        others[:, m] = difference.baseline[0]
        keys = best._keys(others)
    stratum, usable = np.unique(keys, return_inverse=True)[1], weight > 0
    if difference.profiles:
        usable &= np.isin(design.profile_of(design.cells), difference.profiles)
    sides = [
        usable & np.isin(design.cells[:, m], side)
        for side in (difference.levels, difference.baseline)
    ]
    totals = np.array([np.bincount(stratum, weight * side) for side in sides])
    if not (shared := totals.min(0) > 0).any():
        return None
    order, cells, ends = np.argsort(stratum, kind="stable"), [], []
    for side, total in zip(sides, totals):
        cells.append(order[(side & shared[stratum])[order]])
        ends.append(np.cumsum(weight[cells[-1]] / total[stratum[cells[-1]]]))
    edges = np.union1d(0, np.concatenate(ends))
    lengths = np.diff(edges)
    middles, lengths = (edges[1:] - lengths / 2)[lengths > 1e-9], lengths[lengths > 1e-9]
    one, other = (
        side[np.searchsorted(end, middles).clip(max=len(side) - 1)]
        for side, end in zip(cells, ends)
    )
    precision = totals.prod(0)[stratum[one]] / totals.sum(0)[stratum[one]]
    return np.stack([design.cells[one], design.cells[other]], axis=1), lengths * precision
