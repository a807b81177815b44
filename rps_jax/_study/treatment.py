"""The treatment: a dose, or two or more arms of which one is the baseline."""

import dataclasses
import difflib
import itertools
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._base.words import counted
from rps_jax._read import text
from rps_jax._read.table import Column
from rps_jax._study.feature import MOST_UNORDERED, Feature, find_spellings, level_name
from rps_jax._study.levels import Levelled

Pair = tuple[int, int]  # an arm, and the one that it is compared with
FIRST: Pair = (1, 0)
_ALIKE, _STRAY = 0.72, 0.1  # a share of its letters, and of the other arm's rows
_CONTROL = re.compile(
    r"(control|ctrl|placebo|sham|untreated|baseline|comparison|regular|usual care|standard( care)?"
    r"|wait-? ?list|business as usual)( group| arm)?|none|no|not? treat(ment|ed)"
)


@dataclasses.dataclass(frozen=True)
class Treatment:
    name: Hashable
    arms: tuple[Any, ...] = ()  # the baseline first; none for a dose
    is_numeric: bool = False  # whether the effect is for each unit

    @property
    def effects(self) -> int:
        return max(1, len(self.arms) - 1)

    @property
    def pairs(self) -> list[Pair]:
        return [
            (arm, other)
            for other in range(self.effects)
            for arm in range(other + 1, self.effects + 1)
        ]

    def words(self, pair: Pair | None = FIRST) -> str:
        """What an effect compares."""
        names = list(map(level_name, self.arms))
        if pair is None:
            return f"{self.name} (each arm vs {names[0]})"
        if self.is_numeric and pair == FIRST:
            return str(self.name) if self.arms == (0, 1) else f"one unit of {self.name}"
        return f"{self.name} ({names[pair[0]]} vs {names[pair[1]]})"

    def place(self, arm: Any, argument: str) -> int:
        [place] = find_spellings([arm], self.arms)
        if place < 0:
            known = f"Its arms are {checks.listing(self.arms)}" if self.arms else "It is a dose"
            raise ValueError(
                f"{argument}= names {checks.show(arm)}, which is not an arm of "
                f"{checks.show(self.name)}. {known}."
            )
        return int(place)

    def columns(self, values: np.ndarray) -> np.ndarray:
        """[rows] -> [D, rows] the dose, or an indicator of each arm but the baseline."""
        if self.effects == 1:
            return values[None]
        return (values == np.arange(1, len(self.arms))[:, None]).astype(float)


class TreatmentColumn:
    def __init__(self, column: Column, declared: Any, *, has_arms: bool) -> None:
        self._column, self._declared, self._levelled = column, declared, None
        if declared is None and not has_arms and column.holds_numbers():
            self._numbers = column.numbers()
            self.missing = np.isnan(self._numbers)
        else:
            self._levelled = Levelled(column, "stratum", declared)
            self.missing = self._levelled.missing

    def learn(self, rows: np.ndarray, like: Treatment | None) -> tuple[Treatment, np.ndarray]:
        """Also [rows] the dose, or the arm's place. It may have to be `like` an earlier one."""
        name = self._column.name
        if self._levelled is None:
            return self._numeric(self._numbers[rows], like)
        feature, codes = self._levelled.learn(rows)
        present = np.flatnonzero(np.bincount(codes)).tolist()
        if not 2 <= len(present) <= MOST_UNORDERED:
            raise ValueError(
                f"effect_of= needs numbers, or 2 to {MOST_UNORDERED} arms, but {checks.show(name)} "
                f"has {checks.listing(feature.levels[code] for code in present)}."
            )
        if like is None:
            _warn_of_strays(feature, np.bincount(codes))
            present.insert(0, present.pop(self._baseline(feature, present)))
            like = Treatment(name, tuple(feature.levels[code] for code in present))
        places = np.zeros(len(feature))
        places[present] = [like.place(feature.levels[code], "effect_of") for code in present]
        return like, places[codes]

    def _numeric(self, values: np.ndarray, like: Treatment | None) -> tuple[Treatment, np.ndarray]:
        name, low, span = self._column.name, values.min(), np.ptp(values)
        if like is not None:
            if like.arms and not np.isin(values, like.arms).all():
                raise ValueError(
                    f"{checks.show(name)} has other values than {checks.listing(like.arms)}."
                )
            return like, values - (like.arms or (0,))[0]
        is_whole = span < MOST_UNORDERED and not (values % 1).any()
        if is_whole and span == 1:
            return Treatment(name, (int(low), int(low) + 1), is_numeric=True), values - low
        if is_whole and low in (0, 1) and len(np.unique(values)) == span + 1 > 2:
            checks.warn(
                f"{checks.show(name)} runs from {low:g} to {low + span:g}, and is read as a dose "
                "with one effect for each unit. If those are codes of arms, name it in unordered=."
            )
        return Treatment(name, is_numeric=True), values

    def _baseline(self, feature: Feature, present: list[int]) -> int:
        """Its place among the arms that are present."""
        if self._declared is not None or self._column.declared is not None:
            return 0
        arms, dtype = [feature.levels[code] for code in present], self._column.values.dtype
        plain = [place for place, arm in enumerate(arms) if is_control(arm)]
        likely = plain[0] if len(plain) == 1 else 0
        if isinstance(dtype, pd.CategoricalDtype) and self._column.table.typed:
            first = next(int(p) for p in find_spellings(list(dtype.categories), arms) if p >= 0)
            likely = first if len(arms) > 2 or first else likely
        if len(plain) != 1 and feature.values is None:
            checks.note(
                f"The baseline of {checks.show(feature.name)} is a guess: "
                f"{checks.show(arms[likely if len(arms) > 2 else 0])} merely comes first. If "
                "another arm is the control, put that first in levels=."
            )
        if len(arms) > 2:
            return likely
        if likely:
            checks.warn(
                f"The baseline of {checks.show(feature.name)} is {checks.show(arms[0])}, which "
                f"sorts first, so effects are of {checks.show(arms[1])}. If that is the wrong way "
                f"round, give levels={{{checks.show(feature.name)}: {arms[::-1]!r}}}.",
                lasting=True,
            )
        return 0


def _warn_of_strays(feature: Feature, counts: np.ndarray) -> None:
    """An arm that is spelt nearly like a far larger one."""
    spelt = [text.fold(name) for name in feature.names]
    for one, other in itertools.permutations(np.flatnonzero(counts), 2):
        is_near = difflib.SequenceMatcher(None, spelt[one], spelt[other]).ratio() >= _ALIKE
        has_same_numbers = re.findall(r"\d+", spelt[one]) == re.findall(r"\d+", spelt[other])
        if is_near and has_same_numbers and counts[one] < _STRAY * counts[other]:
            checks.warn(
                f"The arm {checks.show(feature.levels[one])} of {checks.show(feature.name)} has "
                f"only {counted(int(counts[one]), 'row')}, and is spelt much like "
                f"{checks.show(feature.levels[other])}. If they are one arm, mend the table.",
                lasting=True,
            )


def is_control(arm: Any) -> bool:
    return bool(_CONTROL.fullmatch(str(arm).strip().casefold().replace("_", " ")))
