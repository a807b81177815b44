"""The columns on which a linear pool regresses, besides its intercept."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._base.arrays import strides
from rps_jax._study.design import MOST_LISTED, Design, unravel
from rps_jax._study.feature import Feature

_FINEST_GAP = 1e-4


@dataclasses.dataclass(frozen=True)
class Basis:
    """Column c at a cell is `values[cell · steps[:, c] + offsets[c]]`, before standardising.

    That covers a column for each feature, and a column for each cell of the whole grid.
    """

    names: tuple[str, ...]
    values: np.ndarray  # flat
    steps: np.ndarray  # [M, P − 1]
    offsets: np.ndarray  # [P − 1]
    origin: np.ndarray  # [P − 1]
    transform: np.ndarray  # [P − 1, P − 1] upper triangular

    def at(self, cells: np.ndarray) -> np.ndarray:
        """[Q, M] -> [Q, P − 1] standardised, so that sums of products keep their digits."""
        return (self.values[cells @ self.steps + self.offsets] - self.origin) @ self.transform

    def original(self, coefficients: np.ndarray) -> np.ndarray:
        """[pools, P] in the user's units. A slope that a pool cannot estimate stays NaN."""
        slopes = np.nan_to_num(coefficients[:, 1:]) @ self.transform.T
        intercept = coefficients[:, 0] - slopes @ self.origin
        slopes[np.isnan(coefficients[:, 1:]) & (slopes == 0)] = np.nan
        return np.column_stack([intercept, slopes])

    @classmethod
    def linear(cls, design: Design) -> Self:
        places = [m for m, feature in enumerate(design.features) if not feature.unordered]
        if not places:
            raise ValueError(
                "model='linear' has no slope to fit: every feature is in unordered=. Use 'mean'."
            )
        features = [design.features[m] for m in places]
        columns = [positions(feature) for feature in features]
        origin = np.array([column[_anchor(column)] for column in columns])
        for feature, column, zero in zip(features, columns, origin):
            ascending = np.unique(column)
            if (np.diff(ascending) < _FINEST_GAP * np.abs(ascending[1:] - zero)).any():
                checks.warn(
                    f"Some levels of {checks.show(feature.name)} are so close, beside the others, "
                    "that slopes between them lose accuracy. Give model= a basis on another scale."
                )
        return cls(
            names=tuple(str(feature.name) for feature in features),
            values=np.concatenate(columns),
            steps=np.eye(len(design.features), dtype=int)[:, places],
            offsets=np.cumsum([0, *map(len, columns[:-1])]),
            origin=origin,
            transform=np.diag([1 / (np.ptp(column) or 1) for column in columns]),
        )

    @classmethod
    def of(cls, function: Callable[[pd.DataFrame], Any], design: Design) -> Self:
        """Calls `function` once, on the whole grid, so that nothing later depends on it."""
        size = math.prod(design.shape)
        if size > MOST_LISTED:
            raise ValueError(
                f"A basis in model= needs a grid of at most {MOST_LISTED:,} cells, not {size:,}."
            )
        cells = unravel(np.arange(size), design.shape).T
        columns = [positions(feature) for feature in design.features]
        grid = {f.name: column[c] for f, column, c in zip(design.features, columns, cells)}
        names, table = _columns(function(pd.DataFrame(grid)), size)
        occupied = table[design.flat(design.cells)]
        for column in np.flatnonzero(~np.isfinite(occupied).all(0)):
            raise ValueError(
                f"The basis column {names[column]!r} in model= is NaN or infinite "
                "in a cell with rows."
            )
        anchor = np.array([_anchor(column) for column in columns])
        origin = occupied[np.abs(design.cells - anchor).sum(1).argmin()]
        steps = np.repeat(strides(design.shape)[:, None] * len(names), len(names), axis=1)
        transform = _orthonormalising(occupied - origin)
        return cls(names, table.ravel(), steps, np.arange(len(names)), origin, transform)


def positions(feature: Feature) -> np.ndarray:
    """[L] each level's value if the levels are numbers, else its rank from 0."""
    if feature.values and isinstance(feature.values[0], numbers.Real):
        values = np.array(feature.values, float)
        return np.append([values.mean()] * feature.has_missing, values)
    return np.arange(len(feature), dtype=float)


def _anchor(column: np.ndarray) -> int:
    """The middle one of the most closely spaced levels: measured from there, no gap is lost."""
    if len(column) == 1:
        return 0
    order = np.argsort(column)
    gaps = np.diff(column[order])
    finest = np.flatnonzero(gaps <= 1.5 * gaps[gaps > 0].min(initial=np.inf))
    return int(order[finest[len(finest) // 2]])


def _columns(result: Any, size: int) -> tuple[tuple[str, ...], np.ndarray]:
    try:
        if isinstance(result, list | tuple):
            result = np.column_stack(result)
        named = isinstance(result, Mapping | pd.DataFrame)
        frame = pd.DataFrame(result if named else np.asarray(result))
        table = frame.to_numpy(float)
    except (TypeError, ValueError):
        table = np.empty((0, 0))
    if len(table) != size or not table.size:
        raise ValueError(
            "A basis in model= takes a DataFrame of the features and must return numeric columns "
            "of the same length, such as {'dose': x['dose'], 'square': x['dose'] ** 2}."
        )
    return tuple(str(name) if named else f"basis {name}" for name in frame.columns), table


def _orthonormalising(columns: np.ndarray) -> np.ndarray:
    """Gram–Schmidt, twice over. A column that the earlier ones span is mapped to zero."""
    transform = np.eye(columns.shape[1])
    for j in range(len(transform)):
        earlier = columns @ transform[:, :j]
        for _ in range(2):
            transform[:, j] -= transform[:, :j] @ (earlier.T @ (columns @ transform[:, j]))
        length = np.linalg.norm(columns @ transform[:, j])
        spanned = length <= 1e-12 * np.linalg.norm(columns[:, j])
        transform[:, j] = 0 if spanned else transform[:, j] / length
    return transform
