"""What is asked of a set: cells, their differences, and averages of either."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._results.problem import Problem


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

    @classmethod
    def check(
        cls,
        problem: Problem,
        first: tuple[Hashable, Any, Any] | None,
        *,
        versus: Sequence[Any] | None = None,
        average: Any = (),
        weighted: bool = False,
        where: Mapping[Hashable, Any] | None = None,
    ) -> Self:
        """`first` is a feature, a level and a baseline, or None for the cells themselves."""
        design = problem.design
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
        cells, signs = design.listed(choices)[:, None], np.ones(1)
        for step in steps:
            baselines = cells.copy()
            baselines[..., step.feature] = step.baseline
            cells, signs = np.hstack([cells, baselines]), np.append(signs, -signs)
        flat = cells.reshape(-1, cells.shape[-1])
        in_sight = (design.profile_of(flat) >= 0).reshape(cells.shape[:2]).all(1)
        weight = design.at(flat, problem.moments.mass).reshape(cells.shape[:2]).sum(1)[in_sight]
        cells = cells[in_sight]

        corners = cells[:, 0].copy()
        corners[:, averaged] = 0
        _, example, row = np.unique(design.flat(corners), return_index=True, return_inverse=True)
        name = ", at ".join(step.words for step in steps)
        shown = [m for m in range(len(design.features)) if m not in (*compared, *averaged)]
        weight = weight if weighted and averaged else np.ones(len(row))
        return cls(name, cells, signs, row, weight, corners[example], shown)

    @classmethod
    def of_groups(cls, problem: Problem, group: np.ndarray) -> Self:
        """The mean of each group of occupied cells. `group` [K] counts from 0; −1 is none."""
        cells, weight = problem.design.cells[group >= 0], problem.moments.weight[group >= 0]
        _, first, row = np.unique(group[group >= 0], return_index=True, return_inverse=True)
        return cls("", cells[:, None], np.ones(1), row, weight, cells[first], [])

    def shares(self, defined: np.ndarray, among: np.ndarray) -> np.ndarray:
        """[U, r] the weight in its row of each of the comparisons `among`, where it is defined."""
        weights, row = (
            defined * self.weight[among],
            np.unique(self.row[among], return_inverse=True)[1],
        )
        totals = weights @ sparse.csr_array((np.ones(len(row)), (np.arange(len(row)), row)))
        return np.nan_to_num(ratio(weights, totals[:, row]))

    def average(self, values: np.ndarray) -> np.ndarray:
        """[R] -> [rows] skipping NaN."""
        parts = (np.nan_to_num(values), ~np.isnan(values))
        return ratio(*(np.bincount(self.row, self.weight * p, len(self.keys)) for p in parts))


class _Step(NamedTuple):
    feature: int
    level: int
    baseline: int
    words: str


def _step(problem: Problem, arguments: Sequence[str], name: Hashable, *levels: Any) -> _Step:
    m = problem.design.index(name, arguments[0])
    feature = problem.design.features[m]
    level, baseline = map(feature.code, levels, arguments[1:])
    if level == baseline:
        raise ValueError(f"{arguments[1]}= compares {feature.names[level]} with itself.")
    return _Step(
        m, level, baseline, f"{feature.name}: {feature.names[level]} vs {feature.names[baseline]}"
    )
