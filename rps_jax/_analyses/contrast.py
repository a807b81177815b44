"""Differences between cells, and how far the members agree on them."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from rps_jax._base import checks
from rps_jax._posterior.whole import Posterior
from rps_jax._results.candidates import chunks
from rps_jax._results.members import Choices, Joint, Members, distinct, families, pick, ratio
from rps_jax._results.problem import Problem

BINS = ("large_negative", "small_negative", "zero", "small_positive", "large_positive", "undefined")


@dataclasses.dataclass(frozen=True)
class Contrast:
    """*Comparisons* of two or four cells, each counted in one row of the result."""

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
        first: tuple[Hashable, Any, Any],
        *,
        versus: Sequence[Any] | None = None,
        average: Any = (),
        weighted: bool = False,
        where: Mapping[Hashable, Any] | None = None,
    ) -> Self:
        design = problem.design
        if versus is not None and not (isinstance(versus, tuple | list) and len(versus) == 3):
            raise TypeError(f"versus= must be (feature, level, baseline), not {versus!r}.")
        steps = [_step(problem, ("feature", "level", "baseline"), *first)]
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
        weight = design.at(flat, problem.moments.weight).reshape(cells.shape[:2]).sum(1)[in_sight]
        cells = cells[in_sight]

        corners = cells[:, 0].copy()
        corners[:, averaged] = 0
        _, example, row = np.unique(design.flat(corners), return_index=True, return_inverse=True)
        name = ", at ".join(step.words for step in steps)
        shown = [m for m in range(len(design.features)) if m not in (*compared, *averaged)]
        weight = weight if weighted and averaged else np.ones(len(row))
        return cls(name, cells, signs, row, weight, corners[example], shown)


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


class Batch(NamedTuple):
    """The contrast in some rows of the result, for U groups of members that agree on them."""

    rows: np.ndarray  # [r]
    values: np.ndarray  # [U, r] NaN where undefined
    zero: np.ndarray  # [U, r] because the cells share pools
    mass: np.ndarray  # [U]
    members: np.ndarray  # [U]


class Distribution:
    """The contrast in every member, in batches. May be iterated more than once."""

    def __init__(self, members: Members, contrast: Contrast) -> None:
        self._members, self._contrast = members, contrast
        self._families = list(families(members.problem, contrast.cells))
        touched: list[list[int]] = [[] for _ in contrast.keys]
        for index, (comparisons, _) in enumerate(self._families):
            for row in np.unique(contrast.row[comparisons]):
                touched[row].append(index)
        alike: dict[tuple[int, ...], list[int]] = {}
        for row, indices in enumerate(touched):
            alike.setdefault(tuple(indices), []).append(row)
        self._groups = [(np.array(rows), indices) for indices, rows in alike.items()]
        self._joints: dict[frozenset[int], Joint] = {}

    def __iter__(self) -> Iterator[Batch]:
        for rows, indices in self._groups:
            blocks = frozenset(block for index in indices for block in self._families[index][1])
            joint = self._joints.get(blocks) or self._members.joint(sorted(blocks))
            if len(joint.mass) <= 2**16:
                self._joints[blocks] = joint
            for some in chunks(len(joint.mass), len(rows)):
                choices = pick(joint.choices, some)
                sums = (self._sums(index, rows, choices) for index in indices)
                total, defined, moving = functools.reduce(np.add, sums)
                zero = (moving == 0) & (defined > 0)
                yield Batch(rows, ratio(total, defined), zero, joint.mass[some], joint.count[some])

    def _sums(self, family: int, rows: np.ndarray, choices: Choices) -> np.ndarray:
        """[3, U, r] one family's weighted values, its defined weight, and its non-zero weight."""
        contrast, (comparisons, blocks) = self._contrast, self._families[family]
        comparisons = comparisons[np.isin(contrast.row[comparisons], rows)]
        cells = contrast.cells[comparisons].reshape(-1, contrast.cells.shape[-1])
        home = self._members.problem.design.block_of(cells).reshape(len(comparisons), -1)
        into = (np.arange(len(comparisons)), np.searchsorted(rows, contrast.row[comparisons]))
        gather = sparse.csr_array(
            (contrast.weight[comparisons], into), (len(comparisons), len(rows))
        )

        choices, places = distinct({block: choices[block] for block in blocks})
        sums = np.empty((3, places.max() + 1, len(rows)))
        for some in chunks(sums.shape[1], len(cells)):
            read = self._members.read(pick(choices, some), cells)
            labels, values = (array.reshape(-1, *home.shape) for array in read)
            effects, zero = values @ contrast.signs, _shares_pools(labels, home)
            defined = ~np.isnan(effects)
            if self._members.problem.likelihood.basis is None:
                effects[zero] = 0
            for index, term in enumerate([np.where(defined, effects, 0), defined, defined & ~zero]):
                sums[index, some] = term @ gather
        return sums[:, places]


def _shares_pools(labels: np.ndarray, home: np.ndarray) -> np.ndarray:
    """[U, R, T] -> [U, R] whether the terms cancel in pairs."""

    def same(a: int, b: int) -> np.ndarray:
        return (labels[..., a] == labels[..., b]) & (home[:, a] == home[:, b])

    if home.shape[1] == 2:
        return same(0, 1)
    return (same(0, 1) & same(2, 3)) | (same(0, 2) & same(1, 3))


def table(
    members: Members, contrast: Contrast, scale: float | None, whole: Posterior | None
) -> pd.DataFrame:
    batches, size = Distribution(members, contrast), len(contrast.keys)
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
        scale = float(np.sqrt(squares / (plain_count or 1)))

    spread, shares = np.zeros(size), np.zeros((len(BINS), size))
    for rows, values, zero, mass, _ in batches:
        spread[rows] += mass @ np.nan_to_num((values - mean[rows]) ** 2)
        shares[:, rows] += [mass @ share for share in _bins(values, zero, scale)]
    results = {"mean": mean, "sd": np.sqrt(ratio(spread, defined)), **dict(zip(BINS, shares))}
    if whole is not None:
        means = whole.expect(
            contrast.cells, np.broadcast_to(contrast.signs, contrast.cells.shape[:2])
        )
        sums = (np.nan_to_num(means), ~np.isnan(means))
        results["whole_mean"] = ratio(
            *(np.bincount(contrast.row, contrast.weight * s, size) for s in sums)
        )
    frame = members.problem.design.frame(contrast.keys, results, contrast.shown)
    frame.columns.name = contrast.name
    frame.attrs = {"contrast": contrast.name, "scale": scale}
    return frame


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
