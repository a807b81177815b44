"""What the members agree to pool, and where they disagree."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from rps_jax._analyses.direct import direct
from rps_jax._findings.differences import AGREED, Difference, quantity_of
from rps_jax._results.partition import Partition
from rps_jax._study.design import Design
from rps_jax._study.feature import Feature

_MOST_CHECKED = 12  # groups of pooled levels


class Agreement(NamedTuple):
    feature: Feature
    pieces: list[list[int]]  # of levels that nearly every member keeps together

    @property
    def is_whole(self) -> bool:
        return len(self.pieces[0]) == len(self.feature)


class Allowed(NamedTuple):
    """What the data leave open among pooled levels."""

    name: str  # of the clearest difference
    estimate: float
    se: float
    widest: float  # of any that was checked


class OpenCut(NamedTuple):
    feature: Feature
    below: int
    above: int
    profile: str
    probability: float


def agreements(design: Design, splits: pd.DataFrame) -> list[Agreement]:
    agreed = []
    for feature in design.features:
        rows = splits.loc[[name == feature.name for name in splits["feature"]]]
        ends = [[feature.levels.index(level) for level in rows[end]] for end in ("below", "above")]
        chances = np.full((len(feature),) * 2, -1.0)
        np.maximum.at(chances, tuple(np.array(ends, int)), rows["probability"].to_numpy())
        if pieces := _agreed_pieces(chances, ordered=feature.is_ordered):
            agreed.append(Agreement(feature, pieces))
    return agreed


def still_allowed(best: Partition, agreed: list[Agreement], tests: pd.DataFrame) -> Allowed | None:
    design = best._design
    whole: list[Hashable] = [each.feature.name for each in agreed if each.is_whole]
    table = tests[tests["feature"].isin(whole)].dropna(subset="direct_se")
    checked = [
        (f"{row.feature} {row.split}", row.direct, row.direct_se) for row in table.itertuples()
    ]
    halves = [
        Difference(
            design.features.index(each.feature), tuple(p[len(p) // 2 :]), tuple(p[: len(p) // 2])
        )
        for each in agreed
        if not each.is_whole
        for p in each.pieces
    ]
    asked, quantity = quantity_of(best, halves[:_MOST_CHECKED])
    if quantity is not None:
        names = (each.compared(design) for each in asked)
        checked += zip(names, *direct(best._problem, quantity).values())
    if not (checked := [each for each in checked if np.isfinite(each[2])]):
        return None
    clearest = max(checked, key=lambda each: abs(each[1]) - 2 * each[2])
    return Allowed(*clearest, max(abs(value) + 1.96 * se for _, value, se in checked))


def open_cuts(design: Design, splits: pd.DataFrame) -> list[OpenCut]:
    """The most doubtful first."""
    certainty = (splits["probability"] - 0.5).abs()
    order = certainty[certainty < AGREED - 0.5].round(9).sort_values(kind="stable").index
    cuts = []
    for row in splits.loc[order].itertuples():
        feature = design.features[design.index(row.feature, "feature")]
        below, above = map(feature.levels.index, (row.below, row.above))
        cuts.append(OpenCut(feature, below, above, row.profile, row.probability))
    return cuts


def _agreed_pieces(chance: np.ndarray, *, ordered: bool) -> list[list[int]]:
    """Levels that stay together. Small chances of a cut add up, so a piece may hold only so many.

    `chance` [L, L] is of a cut between a lower and a higher level, or negative if they never pool.
    """
    pieces: list[list[int]] = []
    doubts: list[float] = []
    for level in range(len(chance)):
        for place in range(len(pieces))[-1 if ordered else 0 :]:
            added = chance[pieces[place][-1], level]
            if added >= 0 and doubts[place] + added <= 1 - AGREED:
                pieces[place].append(level)
                doubts[place] += added
                break
        else:
            pieces.append([level])
            doubts.append(0)
    return [piece for piece in pieces if len(piece) > 1]
