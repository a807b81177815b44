"""What is asked of a set: cells, their differences, and averages of either."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from rps_jax._base import checks
from rps_jax._base.arrays import as_keys, ratio
from rps_jax._base.words import counted, listed
from rps_jax._results.members import Members
from rps_jax._results.problem import Problem
from rps_jax._study.design import MOST_LISTED

_MOST_CAPPED = 2**14  # cells that are listed under `max_features`
_MOST_PANELS = 12
_MOST_ROWS = 2**9  # of a table that averages over the less important features


@dataclasses.dataclass(frozen=True)
class Quantity:
    """*Comparisons* of one, two or four cells, each counted in one row of the result."""

    name: str
    cells: np.ndarray  # [R, T, M]
    signs: np.ndarray  # [T]
    row: np.ndarray  # [R]
    weight: np.ndarray  # [R] within its row
    keys: np.ndarray  # [rows, M] a cell of each row
    shown: list[int]  # the features that tell the rows apart
    # Direct estimates that are not cell by cell: [rows, K] sums of the means of groups of cells
    # [K].
    pooled: tuple[sparse.csr_array, np.ndarray] | None = None
    note: str = ""  # on what was averaged over without being asked

    @classmethod
    def check(
        cls,
        members: Members,
        first: tuple[Hashable, Any, Any] | None,
        *,
        versus: Sequence[Any] | None = None,
        average: Any = (),
        weighted: bool = False,
        where: Mapping[Hashable, Any] | None = None,
        along: int | None = None,
    ) -> Self:
        """`first` is a feature, a level and a baseline, or None for the cells themselves.

        A plot `along` a feature always shows that one, and has room for few others.
        """
        problem, design = members.problem, members.problem.design
        if versus is not None and not (isinstance(versus, tuple | list) and len(versus) == 3):
            raise TypeError(f"versus= must be (feature, level, baseline), not {versus!r}.")
        steps = [_step(problem, ("feature", "level", "baseline"), *first)] if first else []
        if versus is not None:
            steps.append(_step(problem, ("versus",) * 3, *versus))
        averaged = [design.index(name, "average") for name in checks.names("average", average)]
        choices, compared = design.choices(where), [step.feature for step in steps]
        fixed = [design.index(name, "where") for name in where or ()]
        for argument, named in {
            "versus": compared[1:],
            "average": averaged,
            "where": fixed,
        }.items():
            for m in set(named).intersection(compared[:1] if argument == "versus" else compared):
                name = checks.show(design.features[m].name)
                raise ValueError(f"{argument}= names {name}, which is already being compared.")

        for step in steps:
            choices[step.feature] = np.array([step.level])
        shown = [m for m in range(len(design.features)) if m not in (*compared, *averaged)]
        name = ", at ".join(step.words for step in steps)
        most = _MOST_CAPPED if problem.prior.max_features else MOST_LISTED
        if along is not None and design.size(choices) > most:
            return cls._over_rows(
                members,
                name,
                steps,
                choices,
                shown,
                [*fixed, along],
                _MOST_PANELS * design.shape[along],
            )
        if design.size(choices) > most:
            if averaged and math.prod(len(choices[m]) for m in shown) <= _MOST_ROWS:
                fixed = [*fixed, *shown]  # the user has chosen what to keep
            return cls._over_rows(members, name, steps, choices, shown, fixed, _MOST_ROWS)
        cells, signs = _terms(design.listed(choices), steps)
        flat = cells.reshape(-1, cells.shape[-1])
        in_sight = (design.profile_of(flat) >= 0).reshape(cells.shape[:2]).all(1)
        weight = design.at(flat, problem.moments.mass).reshape(cells.shape[:2]).sum(1)[in_sight]
        cells = cells[in_sight]

        corners = cells[:, 0].copy()
        corners[:, averaged] = 0
        _, example, row = np.unique(design.flat(corners), return_index=True, return_inverse=True)
        weight = weight if weighted and averaged else np.ones(len(row))
        return cls(name, cells, signs, row, weight, corners[example], shown)

    @classmethod
    def _over_rows(
        cls,
        members: Members,
        name: str,
        steps: Sequence["_Step"],
        choices: Sequence[np.ndarray],
        free: Sequence[int],
        fixed: Sequence[int],
        most: int,
    ) -> Self:
        """For a grid too large to list: by the features that matter, averaged over the rows."""
        problem, design, chances = members.problem, members.problem.design, members.cut_features
        shown = [m for m in free if m in fixed or m in design.profiling]
        for m in sorted(
            (m for m in free if m not in shown and chances[m] >= 0), key=lambda m: -chances[m]
        ):
            if math.prod(len(choices[each]) for each in (*shown, m)) <= most:
                shown.append(m)
        shown.sort()
        inside = np.ones(len(design.cells), bool)
        for m in fixed:
            inside &= np.isin(design.cells[:, m], choices[m])
        occupied, group = design.cells[inside], np.full(len(inside), -1)
        keys = as_keys(occupied[:, shown].astype(">u2"))
        _, example, group[inside] = np.unique(keys, return_index=True, return_inverse=True)
        (cells, signs), known = _terms(occupied, steps), np.ones(len(example), bool)
        pooled, sides = sparse.csr_array((len(example), len(inside))), np.full(len(inside), -1)
        compared = [step.feature for step in steps]
        for term, sign in enumerate(signs if len(cells) else ()):
            at = (design.cells[:, compared] == cells[0, term, compared]).all(1)
            side = problem.sample.pooling(np.where(at, group, -1), len(example))
            sides[at & inside] = term * len(example) + group[at & inside]
            pooled, known = sign * side + pooled, known & (np.diff(side.indptr) > 0)
        pooled = pooled.multiply(known[:, None]).tocsr()
        pooled.eliminate_zeros()
        seen = (
            (design.profile_of(cells.reshape(-1, cells.shape[-1])) >= 0)
            .reshape(cells.shape[:2])
            .all(1)
        )
        others = [m for m in free if m not in shown]
        names = listed([str(design.features[m].name) for m in others])
        over = names if len(others) <= 4 else counted(len(others), "other feature")
        note = f"averaged by rows over {over}" * bool(others)
        if cut := sum(chances[others] >= 0):
            note += f", of which some members cut {cut}"
        rows, weight = group[inside][seen], problem.moments.mass[inside][seen]
        return cls(
            name, cells[seen], signs, rows, weight, occupied[example], shown, (pooled, sides), note
        )

    def on_marginal(self, members: Members) -> tuple[Members, Self]:
        """The same question of `members.marginal`, with comparisons that are alike there joined."""
        (fewer, kept), design = members.marginal, members.problem.design
        if fewer is members or not len(self.row):
            return members, self
        telling = self.cells[..., sorted({*kept, *design.profiling})].reshape(len(self.row), -1)
        keys = as_keys(np.column_stack([self.row, telling]).astype(np.int32))
        _, first, place = np.unique(keys, return_index=True, return_inverse=True)
        cells, weight = design.represent(self.cells[first], kept), np.bincount(place, self.weight)
        return fewer, dataclasses.replace(self, cells=cells, row=self.row[first], weight=weight)

    @classmethod
    def of_cells(cls, cells: np.ndarray) -> Self:
        return cls(
            "", cells[:, None], np.ones(1), np.arange(len(cells)), np.ones(len(cells)), cells, []
        )

    @classmethod
    def of_groups(cls, problem: Problem, group: np.ndarray) -> Self:
        """The mean of each group of occupied cells. `group` [K] counts from 0; −1 is none."""
        cells, weight = problem.design.cells[group >= 0], problem.moments.weight[group >= 0]
        _, first, row = np.unique(group[group >= 0], return_index=True, return_inverse=True)
        return cls("", cells[:, None], np.ones(1), row, weight, cells[first], [])

    def shares(self, defined: np.ndarray, among: np.ndarray) -> np.ndarray:
        """[U, r] the weight in its row of each of the comparisons `among`, where it is defined."""
        weights = defined * self.weight[among]
        row = np.unique(self.row[among], return_inverse=True)[1]
        totals = weights @ sparse.csr_array((np.ones(len(row)), (np.arange(len(row)), row)))
        return np.nan_to_num(ratio(weights, totals[:, row]))

    def average(self, values: np.ndarray) -> np.ndarray:
        """[R] -> [rows] skipping NaN."""
        parts = (np.nan_to_num(values), ~np.isnan(values))
        total, weight = (np.bincount(self.row, self.weight * p, len(self.keys)) for p in parts)
        return ratio(total, weight)


class _Step(NamedTuple):
    feature: int
    level: int
    baseline: int
    words: str


def _terms(cells: np.ndarray, steps: Sequence[_Step]) -> tuple[np.ndarray, np.ndarray]:
    """[R, M] -> the cells of each comparison [R, T, M], and their signs [T]."""
    terms, signs = cells[:, None].copy(), np.ones(1)
    for step in steps:
        terms[..., step.feature] = step.level
        baselines = terms.copy()
        baselines[..., step.feature] = step.baseline
        terms, signs = np.hstack([terms, baselines]), np.append(signs, -signs)
    return terms, signs


def _step(problem: Problem, arguments: Sequence[str], name: Hashable, *levels: Any) -> _Step:
    m = problem.design.index(name, arguments[0])
    feature = problem.design.features[m]
    level, baseline = map(feature.code, levels, arguments[1:])
    if level == baseline:
        raise ValueError(f"{arguments[1]}= compares {feature.names[level]} with itself.")
    return _Step(
        m, level, baseline, f"{feature.name}: {feature.names[level]} vs {feature.names[baseline]}"
    )
