"""The one pass over a table's rows: check them, find their cells, and sum them."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self

import numpy as np

from rps_jax._base import checks
from rps_jax._design.design import Design, distinct_cells, feature_index
from rps_jax._design.feature import Role
from rps_jax._design.levels import Binned, Levelled
from rps_jax._design.sums import sum_by
from rps_jax._read.dialect import Dialect
from rps_jax._read.header import Wanted
from rps_jax._read.table import Column, Table, find


@dataclasses.dataclass(frozen=True)
class Request:
    """The user's account of the columns."""

    outcome: Hashable
    features: list[Hashable]
    weights: Hashable | None
    roles: list[Role]
    pool_across: tuple[int, ...]
    levels: dict[int, Any]
    bins: dict[int, Any]

    @classmethod
    def check(
        cls,
        outcome: Any,
        features: Any,
        *,
        weights: Any = None,
        controls: Any = (),
        strata: Any = (),
        pool_across: Any = (),
        levels: Any = None,
        bins: Any = None,
    ) -> Self:
        names = checks.names("features", features)
        if not names:
            raise ValueError("features= must name at least one column.")
        for argument, column in {"outcome": outcome, "weights": weights}.items():
            if not isinstance(column, Hashable):
                raise TypeError(
                    f"{argument}= must be one column's name, not a {type(column).__name__}."
                )

        def places(argument: str, given: Any) -> list[int]:
            return [feature_index(name, names, argument) for name in checks.names(argument, given)]

        def by_place(argument: str, given: Any) -> dict[int, Any]:
            if not isinstance(given, Mapping | None):
                raise TypeError(f"{argument}= must be a dict with features as its keys.")
            return dict(zip(places(argument, given), (given or {}).values()))

        for index, name in enumerate(names):
            if name in names[:index]:
                raise ValueError(f"features= names {checks.show(name)} twice.")
        switched, apart = set(places("controls", controls)), set(places("strata", strata))
        across = set(places("pool_across", pool_across))
        declared, binned = by_place("levels", levels), by_place("bins", bins)
        for clash, problem in [
            (
                switched & apart,
                "is in both controls= and strata=. Choose one.",
            ),
            (across - switched, "is in pool_across=, so it must be in controls= too."),
            (declared.keys() & binned.keys(), "is in both levels= and bins=. Choose one."),
        ]:
            if clash:
                raise ValueError(f"{checks.show(names[min(clash)])} {problem}")
        roles: list[Role] = [
            "control" if m in switched else "stratum" if m in apart else "ordered"
            for m in range(len(names))
        ]
        return cls(outcome, names, weights, roles, tuple(sorted(across)), declared, binned)

    @property
    def wanted(self) -> Wanted:
        numeric = [self.outcome, *([] if self.weights is None else [self.weights])]
        declared = [
            v for levels in self.levels.values() if isinstance(levels, list | tuple) for v in levels
        ]
        return Wanted(
            numeric=(*numeric, *(self.features[m] for m in self.bins)),
            levelled=tuple(name for m, name in enumerate(self.features) if m not in self.bins),
            levels=tuple(declared),
        )


@dataclasses.dataclass(frozen=True)
class Rows:
    """The usable rows."""

    design: Design
    column: Column  # the outcome's, for errors
    outcome: np.ndarray  # [n]
    weights: np.ndarray | None  # [n] with mean 1
    places: np.ndarray  # [n] among the design's occupied cells
    left_out: dict[str, int]  # rows, by the first reason that applies

    def total(self, values: np.ndarray) -> np.ndarray:
        """[n] -> [K] weighted sums."""
        weighted = values if self.weights is None else values * self.weights
        return sum_by(self.places, weighted, len(self.design.cells))


def prepare(table: Table, request: Request) -> Rows:
    _check_distinct_columns(table, request)
    outcome = table.column(request.outcome, "outcome")
    y = outcome.numbers()
    reasons = {f"missing {outcome.name}": np.isnan(y)}
    sources: list[Binned | Levelled] = []
    for m, (name, role) in enumerate(zip(request.features, request.roles)):
        column = table.column(name, "features")
        if m in request.bins:
            sources.append(Binned(column, role, request.bins[m]))
        else:
            sources.append(Levelled(column, role, request.levels.get(m)))
        reasons[f"missing {name}"] = sources[-1].missing
    weights = None
    if request.weights is not None:
        column = table.column(request.weights, "weights")
        weights = column.numbers()
        if (weights < 0).any():
            raise column.error(
                int((weights < 0).argmax()), "is negative, which weights= cannot be."
            )
        reasons |= {
            f"missing weight ({column.name})": np.isnan(weights),
            "zero weight": weights == 0,
        }

    used, left_out = _usable(len(y), reasons)
    if left_out:
        y, weights = y[used], None if weights is None else weights[used]
    if y.min() == y.max():
        raise ValueError(
            f"The outcome {checks.show(outcome.name)} is constant ({y[0]:g} in all {len(y):,} "
            "usable rows), so there is nothing to explain. Check outcome=."
        )
    if weights is not None:
        weights = weights / weights.max()
        weights /= sum_by(np.zeros(len(y), np.intp), weights, 1)[0] / len(y)

    features, codes = zip(*(source.learn(used) for source in sources))
    cells, places = distinct_cells(codes, tuple(map(len, features)))
    for feature, levels in zip(features, cells.T):
        if levels.min() == levels.max():
            checks.warn(
                f"The feature {checks.show(feature.name)} is constant (always "
                f"{feature.names[levels[0]]}), so it cannot explain anything. "
                "Leave it out of features=."
            )
    read = table.dialect
    dialect = Dialect(decimal=read.decimal, date_order=read.date_order, missing=read.missing)
    design = Design(features, request.pool_across, cells, dialect)
    return Rows(design, outcome.keep(used), y, weights, places, left_out)


def _check_distinct_columns(table: Table, request: Request) -> None:
    header = list(table.frame.columns)
    outcome = find(request.outcome, header, "outcome")
    places = [find(name, header, "features") for name in request.features]
    if outcome in places:
        raise ValueError(
            f"The outcome {checks.show(request.outcome)} is also among the features. "
            "Take it out of features=."
        )
    for index, place in enumerate(places):
        if place in places[:index]:
            raise ValueError(f"features= names {checks.show(header[place])} twice.")


def _usable(rows: int, reasons: Mapping[str, np.ndarray]) -> tuple[np.ndarray, dict[str, int]]:
    used, left_out = np.ones(rows, bool), {}
    for reason, applies in reasons.items():
        if count := int(np.count_nonzero(applies & used)):
            left_out[reason] = count
            used &= ~applies
    if not used.any():
        why = f"every row is left out ({describe(left_out.items())})" if rows else "it has no rows"
        raise ValueError(f"The table in data= has no usable rows: {why}.")
    return used, left_out


def describe(left_out: Iterable[tuple[str, int]]) -> str:
    return ", ".join(f"{count:,} with {reason}" for reason, count in left_out)
