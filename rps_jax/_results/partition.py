"""One member of a set."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._base.arrays import ratio, segment_sums
from rps_jax._base.threshold import Threshold
from rps_jax._geometry.switches import adjacent
from rps_jax._results import confirmation, storage
from rps_jax._results.by_arm import by_arm, side_by_side
from rps_jax._results.candidates import Candidates
from rps_jax._results.confirmation import Confirmation
from rps_jax._results.members import Members
from rps_jax._results.pool_table import PoolTable
from rps_jax._runtime.monitor import Stats
from rps_jax._search import touching
from rps_jax._study.design import MOST_LISTED, tidy_frame


@dataclasses.dataclass(frozen=True)
class Parts:
    """A partition's boxes, in reading order. A merged pool has several."""

    profile: np.ndarray  # [parts]
    number: np.ndarray  # [parts] within the profile, as the search numbers them
    first: np.ndarray  # [parts, M] lowest levels
    pool: np.ndarray  # [parts]


class Partition:
    """One way to pool the cells. Get it from a set, as `rps.map` or `rps[i]`."""

    def __init__(self, member: Members) -> None:
        self._member, self._problem, self._design = member, member.problem, member.problem.design

    @property
    def score(self) -> float:
        """`loss / n` plus the prior's penalty."""
        return float(self._member.scores[0])

    @property
    def n_pools(self) -> int:
        """Empty pools count, and a merged pool counts once."""
        return int(self._member.pools[0])

    @property
    def sigmas(self) -> dict[str, dict[Any, np.ndarray]]:
        """`{profile: {feature: bits}}`, where 1 pools two adjacent levels and 0 cuts between.

        An unordered feature has a matrix, with a bit for each pair of its levels in the profile.
        """
        return {
            profile.name: self._design.sigma(profile, self._cuts[index])
            for index, profile in enumerate(self._design.profiles)
        }

    @property
    def bits(self) -> np.ndarray:
        """A boolean for each row of `splits()`, where True pools. Merges are not in it."""
        return self._member.bits[0]

    @property
    def pools(self) -> pd.DataFrame:
        """A row for each pool: its levels, its rows, its estimate, and any coefficients.

        `where` is the pool in words. Its `se`, and its 95% confidence interval from `lower` to
        `upper`, take the partition as given, though the data chose it.

        Where the parts of a merged pool differ, each part's levels are given, split by " | ".
        Several arms have a row each.
        """
        if self._problem.pair is None:
            return by_arm(self._problem, [each.pools for each in self._arms], keep_index=True)
        rows = np.bincount(self._occupied, self._problem.moments.informing, self.n_pools)
        results = {"rows": rows.astype(int), "estimate": self._estimates}
        likelihood = self._problem.likelihood
        if likelihood.basis is not None:
            fitted = self._problem.coefficients(self._totals)
            fitted[:, 0] += likelihood.centre
            names = ["intercept", *(f"slope {name}" for name in likelihood.basis.names)]
            results |= dict(zip(names, likelihood.basis.original(fitted).T))
        return self._table(results, self._errors())

    def labels(self, rows: Any) -> np.ndarray:
        """Each row's place in `pools`; −1 if it lacks a feature or its profile has no data."""
        cells, places = self._design.encode(rows, self._member.reads)
        return np.append(self._labels(cells), -1)[places]

    def predict(self, rows: Any) -> Any:
        """Each row's estimate; NaN if it lacks a feature, or its pool or profile has no data.

        Several arms give a DataFrame with a column for each.
        """
        if self._problem.pair is None:
            return side_by_side(self._problem, [each.predict(rows) for each in self._arms])
        cells, places = self._design.encode(rows, self._member.reads)
        _, values = self._member.read(self._member.choices, cells)
        return np.append(values[0], np.nan)[places]

    def confirm(
        self, rows: Any = None, *, cost: Any = 0, lowest: bool | None = None
    ) -> Confirmation:
        """Estimate these pools on other `rows`, or by default on those that `holdout=` set aside.

        `cost` and `lowest` are for the policy that this partition's estimates suggest.
        """
        return self._confirm(rows, cost, lowest, None)

    def _confirm(
        self, rows: Any, cost: Any, lowest: bool | None, effects: np.ndarray | None
    ) -> Confirmation:
        """The policy goes by `effects` [pools, D], or else by this partition's own."""
        if effects is None:
            effects = np.column_stack([each._estimates for each in self._arms])
        firsts = [each._estimates for each in self._arms]
        lowest = self._problem.wants_lowest(lowest)
        return confirmation.confirm(
            self._problem, self._table, firsts, self._labels, effects, rows, cost, lowest
        )

    def _table(self, results: dict[str, Any], more: dict[str, Any]) -> pd.DataFrame:
        """The pools' levels, then `results`, their words, and any `more` results."""
        spans = {feature.name: self._spans(m) for m, feature in enumerate(self._design.features)}
        columns = results | {"where": self._where(range(self.n_pools))} | more
        return PoolTable.of(tidy_frame(spans, columns).rename_axis("pool"), tuple(spans))

    def _errors(self) -> dict[str, Any]:
        """`se`, `lower`, `upper` and any other columns of the measure."""
        problem, family = self._problem, self._problem.family
        if family is None:
            return dict.fromkeys(("se", "lower", "upper"), np.nan)
        sample, weight = problem.sample, problem.likelihood.weight
        if problem.likelihood.name == "unequal_variance" and sample.sandwich.squares is not None:
            sample = sample.reweighted(ratio(weight, problem.moments.weight, 0))
        columns = problem.measure.of_groups(sample, self._occupied, self.n_pools)
        # Several arms are fitted together, so a pool's estimate is not quite that of their cells.
        shift = np.nan_to_num(self._estimates - columns.pop("estimate")) + 0 * self._estimates
        for end in ("lower", "upper"):
            columns[end] = np.clip(columns[end] + shift, *family.support)
        return columns | {name: v * np.exp(shift) for name, v in columns.items() if "ratio" in name}

    def __reduce__(self) -> tuple[Any, ...]:
        score, stats = self.score, Stats(0, 0, 0.0, (), ())
        saved = storage.Saved(
            self._member.copy(), Threshold("top", 1), score, score, stats, None, {}
        )
        return _from_bytes, (
            storage.to_bytes(saved),
            getattr(self._problem.likelihood.rule, "model", None),
        )

    def intersection(self, first: str, second: str) -> pd.DataFrame:
        """The paper's intersection matrix of two adjacent profiles, named as in `sigmas`.

        Rows and columns are the profiles' pools. An entry is 1 if the two are merged, 0 if they
        touch and are both free of the other profile, and infinite otherwise.
        """
        pair = [self._profile_named(first, "first"), self._profile_named(second, "second")]
        number = int(self._design.block_of(self._design.profiles[pair[0]].first[None])[0])
        block, profiles = self._problem.blocks[number], self._design.blocks[number]
        steps = [
            step for step in adjacent(block.switches) if {profiles[i] for i in step} == {*pair}
        ]
        if not steps:
            raise ValueError(
                f"The profiles {first!r} and {second!r} cannot merge: they must differ in exactly "
                "one control, and it must be in pool_across=."
            )
        low, high = (profiles[place] for place in steps[0])
        _, lower, higher = touching(block, *steps[0], self._cuts[low][None], self._cuts[high][None])
        parts = self._parts
        rows, columns = (np.flatnonzero(parts.profile == side) for side in (low, high))
        matrix = np.full((len(rows), len(columns)), np.inf)
        matrix[lower, higher] = 0
        matrix = matrix[np.ix_(parts.number[rows], parts.number[columns])]
        merged = parts.pool[rows, None] == parts.pool[columns]
        matrix[merged.any(1)] = matrix[:, merged.any(0)] = np.inf
        matrix[merged] = 1
        index, header = (
            pd.Index(parts.pool[places], name=self._design.profiles[side].name)
            for places, side in ((rows, low), (columns, high))
        )
        frame = pd.DataFrame(matrix, index, header)
        return frame if pair[0] == low else frame.T

    def __eq__(self, other: object) -> bool:
        """Whether they pool the same cells of one design, whichever sets they came from."""
        return self._identity == other._identity if isinstance(other, Partition) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"Partition(score={self.score:.8g}, n_pools={self.n_pools})"

    def _repr_html_(self) -> str:
        table = self.pools.to_html(max_rows=60)
        return f"<div class='tex2jax_ignore mathjax_ignore'><p>{self!r}</p>{table}</div>"

    def _profile_named(self, name: str, argument: str) -> int:
        names = [profile.name for profile in self._design.profiles]
        if name not in names:
            raise ValueError(
                f"{argument}= is {name!r}, which is not a profile with data."
                f"{checks.suggestion(name, names)} They are {checks.listing(names)}."
            )
        return names.index(name)

    @functools.cached_property
    def _identity(self) -> tuple[Any, ...]:
        features = tuple((feature.name, feature.names) for feature in self._design.features)
        profiles = tuple(
            (profile.first.tobytes(), *(tiling.tobytes() for tiling in tilings))
            for profile, tilings in zip(self._design.profiles, self._tilings)
        )
        parts = sum(math.prod(int(t.max()) + 1 for t in tilings) for tilings in self._tilings)
        return features, profiles, self._parts.pool.tobytes() if parts > self.n_pools else None

    @functools.cached_property
    def _arms(self) -> list["Partition"]:
        return [Partition(self._member.comparing(pair)) for pair in self._problem.pairs]

    @functools.cached_property
    def _chosen(self) -> list[Candidates]:
        return [self._member.candidates[b][choice] for b, choice in self._member.choices.items()]

    @functools.cached_property
    def _cuts(self) -> dict[int, np.ndarray]:
        """For each profile, [J]."""
        return {index: cuts[0] for chosen in self._chosen for index, _, cuts in chosen.profiles()}

    @functools.cached_property
    def _parts(self) -> Parts:
        if self.n_pools > MOST_LISTED:
            raise ValueError(f"{self.n_pools:,} pools are too many to list. Use sigmas or predict.")
        columns = []
        for index, profile in enumerate(self._design.profiles):
            _, digits = profile.grid.digits(self._cuts[index][None])
            first = np.tile(profile.first, (len(digits), 1))
            for m, digit in zip(profile.axes, digits.T):
                first[:, m] += np.unique(self._tilings[index][m], return_index=True)[1][digit]
            order = np.argsort(self._design.flat(first))
            columns.append((np.full(len(order), index), order, first[order]))
        home, number, first = map(np.concatenate, zip(*columns))
        return Parts(home, number, first, pd.factorize(self._keys(first))[0])

    @functools.cached_property
    def _tilings(self) -> list[list[np.ndarray]]:
        return [
            profile.tilings(self._cuts[index])
            for index, profile in enumerate(self._design.profiles)
        ]

    @functools.cached_property
    def _occupied(self) -> np.ndarray:
        """[K] the pool of each occupied cell."""
        return self._labels(self._design.cells)

    @functools.cached_property
    def _totals(self) -> np.ndarray:
        return segment_sums(self._occupied[None], self._problem.likelihood.totals, self.n_pools)

    @property
    def _estimates(self) -> np.ndarray:
        """[pools] For a pool with slopes, its mean: the fit at its centre."""
        likelihood, totals = self._problem.likelihood, self._totals
        if likelihood.basis is not None:
            return likelihood.centre + ratio(totals[:, likelihood.coefficients], totals[:, 0])
        estimates = likelihood.centre + self._problem.coefficients(totals)[:, 0]
        tallies = self._problem.moments.tallied(self._occupied, self.n_pools)
        return estimates if tallies is None else self._problem.measure.corrected(estimates, tallies)

    def _keys(self, cells: np.ndarray) -> np.ndarray:
        """[Q] a number that only the cells of one pool share; negative without a profile."""
        home, keys = self._design.block_of(cells), np.full(len(cells), -1)
        for block in np.unique(home[home >= 0]):
            labels = self._chosen[block].labels(cells[home == block])[0]
            keys[home == block] = labels * len(self._chosen) + block
        return keys

    def _labels(self, cells: np.ndarray) -> np.ndarray:
        return pd.Index(pd.unique(self._keys(self._parts.first))).get_indexer(self._keys(cells))

    def _levels(self, part: int | np.integer, m: int) -> np.ndarray:
        """Those of one feature that a part holds."""
        profile = self._parts.profile[part]
        tiling, lowest = self._tilings[profile][m], self._design.profiles[profile].first[m]
        return lowest + np.flatnonzero(tiling == tiling[self._parts.first[part, m] - lowest])

    def _where(self, pools: Iterable[int]) -> list[str]:
        """By the features of which a pool lacks some levels. A + joins a merged pool's parts."""
        parts, features, names = self._parts, self._design.features, []
        pieces = [
            [f"{f.name} {span}" if size < len(f) else "" for span, size in self._pieces(m)]
            for m, f in enumerate(features)
        ]
        order = np.argsort(parts.pool, kind="stable")
        members = np.split(order, np.bincount(parts.pool).cumsum()[:-1])
        for pool in pools:
            each = [[words[part] for words in pieces if words[part]] for part in members[pool]]
            common = [words for words in each[0] if all(words in other for other in each)]
            own = [f"({'; '.join(w for w in part if w not in common)})" for part in each]
            names.append("; ".join([*common, *[" + ".join(own)] * (len(each) > 1)]) or "all rows")
        return names

    def _pieces(self, m: int) -> list[tuple[str, int]]:
        """[parts] the name of each one's levels of a feature, and their number."""
        keys = self._parts.profile * self._design.shape[m] + self._parts.first[:, m]
        _, examples, piece = np.unique(keys, return_index=True, return_inverse=True)
        each = (self._levels(part, m) for part in examples)
        named = [(self._design.features[m].span(levels), len(levels)) for levels in each]
        return [named[place] for place in piece]

    def _spans(self, m: int) -> list[str]:
        spans = [list[str]() for _ in range(self.n_pools)]
        for pool, (name, _) in zip(self._parts.pool, self._pieces(m)):
            spans[pool].append(name)
        return [each[0] if len(set(each)) == 1 else " | ".join(each) for each in spans]


def _from_bytes(content: bytes, model: Any) -> Partition:
    """Pickles name this function, so it must stay."""
    return Partition(storage.from_bytes(content, model).members)
