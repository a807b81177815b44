"""The one pass over a table's rows: check them, and find their cells."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from rps_jax._base import checks
from rps_jax._design import study
from rps_jax._design.bins import Binned
from rps_jax._design.design import Design, distinct_cells
from rps_jax._design.feature import Feature
from rps_jax._design.levels import Levelled
from rps_jax._design.request import AMOUNTS, Request
from rps_jax._design.study import Variable
from rps_jax._design.sums import sum_by
from rps_jax._read.dialect import Dialect
from rps_jax._read.table import Column, Table


@dataclasses.dataclass(frozen=True)
class Rows:
    """The usable rows. A row of trials is held as two: its failures and its successes."""

    design: Design
    column: Column  # the outcome's, for errors
    outcome: np.ndarray  # [rows]
    places: np.ndarray  # [rows] among the design's occupied cells
    left_out: dict[str, int]  # rows, by the first reason that applies
    counts: np.ndarray | None  # [rows] how many each stands for
    weights: np.ndarray | None  # [rows] with mean 1
    exposure: np.ndarray | None
    treatment: np.ndarray | None
    effect: str | None  # what the treatment's effect compares
    covariates: tuple[Variable, ...]
    clusters: Variable | None

    @functools.cached_property
    def mass(self) -> np.ndarray | None:
        """[rows] the weight of all that each row stands for."""
        if self.counts is None or self.weights is None:
            return self.weights if self.counts is None else self.counts
        return self.counts * self.weights

    def weighted(self, values: np.ndarray) -> np.ndarray:
        return values if self.mass is None else values * self.mass

    def total(self, values: np.ndarray) -> np.ndarray:
        """[rows] -> [K] weighted sums."""
        return sum_by(self.places, self.weighted(values), len(self.design.cells))


def prepare(table: Table, request: Request) -> Rows:
    request.check_columns(list(table.frame.columns))
    given = {key: table.column(name, key) for key, name in request.single.items()}
    outcome = table.column(request.outcome, "outcome")
    y = outcome.numbers()
    sources = [_source(table, request, m) for m in range(len(request.features))]
    reasons = {f"missing {outcome.name}": np.isnan(y)}
    reasons |= {f"missing {name}": s.missing for name, s in zip(request.features, sources)}
    amounts = {}
    for key in filter(given.__contains__, AMOUNTS):
        amounts[key], more = study.amounts(given[key], key)
        reasons |= more
    _check_counts(outcome, y, amounts)
    covariates = [
        study.covariate(table.column(name, key), absorbed=key == "absorb" or name in request.levels)
        for key, names in request.several.items()
        for name in names
    ]
    others: dict[Hashable, Variable | study.Treatment] = {each.name: each for each in covariates}
    treatment = clusters = None
    if column := given.get("effect_of"):
        others[column.name] = treatment = study.Treatment(column, request.levels.get(column.name))
    if column := given.get("clusters"):
        clusters = _grouping(covariates, column) or Variable(column.name, column.groups())
        others.setdefault(column.name, clusters)
    for name, other in others.items():
        reasons.setdefault(f"missing {name}", other.missing)

    sizes = [amounts[key] for key in ("frequencies", "trials") if key in amounts]
    counts = functools.reduce(np.multiply, sizes) if sizes else None
    used, left_out = _usable(len(y), reasons, counts)
    kept = slice(None) if used.all() else np.flatnonzero(used)
    features, codes = zip(
        *(s.learn(used, None if counts is None else counts[kept]) for s in sources)
    )
    cells, places = distinct_cells(codes, tuple(map(len, features)))
    _report_levels(features, cells)
    doses, effect = treatment.learn(used) if treatment else (None, None)

    y, counts = y[kept], None if counts is None else counts[kept]
    if "trials" in amounts:
        trials = amounts["trials"][kept]
        split = np.column_stack([trials - y, y]) * (counts / trials)[:, None]
        row, success = np.nonzero(split)
        y, counts, places = success.astype(float), split[row, success], places[row]
        kept, doses = np.flatnonzero(used)[row], None if doses is None else doses[row]
    exposure = amounts["exposure"][kept] if "exposure" in amounts else None
    if np.ptp(y if exposure is None else y / exposure) == 0:
        raise ValueError(
            f"The outcome {checks.show(outcome.name)} is constant ({y[0]:g} in all {len(y):,} "
            "usable rows), so there is nothing to explain. Check outcome=."
        )
    weights = None
    if "weights" in amounts:
        weights = study.relative_weights(given["weights"].name, amounts["weights"][kept], counts)
    covariates = [each[kept] for each in covariates]
    if column := given.get("clusters"):
        clusters = _grouping(covariates, column) or (clusters and clusters[kept])
    read = table.dialect
    dialect = Dialect(decimal=read.decimal, date_order=read.date_order, missing=read.missing)
    return Rows(
        Design(features, request.pool_across, cells, dialect),
        outcome.keep(kept),
        y,
        places,
        left_out,
        counts,
        weights,
        exposure,
        doses,
        effect,
        tuple(covariates),
        clusters,
    )


def describe(left_out: Iterable[tuple[str, int]]) -> str:
    return ", ".join(f"{count:,} with {reason}" for reason, count in left_out)


def _source(table: Table, request: Request, m: int) -> Binned | Levelled:
    name, role, unordered = request.features[m], request.roles[m], m in request.unordered
    column = table.column(name, "features")
    if m in request.bins:
        return Binned(column, role, request.bins[m], unordered=unordered)
    return Levelled(column, role, request.levels.get(name), unordered=unordered)


def _grouping(covariates: Iterable[Variable], column: Column) -> Variable | None:
    """Clusters are often a fixed effect too, and need not be worked out twice."""
    return next((v for v in covariates if v.name == column.name and v.is_grouping), None)


def _check_counts(outcome: Column, y: np.ndarray, amounts: Mapping[str, np.ndarray]) -> None:
    if "trials" in amounts:
        outcome.refuse(
            (y < 0) | (y % 1 > 0) | (y > amounts["trials"]),
            "is not a whole number from 0 to the row's trials, as trials= needs. "
            "Give the number of successes, not their share.",
        )
    if "exposure" in amounts:
        outcome.refuse((y > 0) & (amounts["exposure"] == 0), "counts events in an exposure= of 0.")


def _usable(
    rows: int, reasons: Mapping[str, np.ndarray], counts: np.ndarray | None
) -> tuple[np.ndarray, dict[str, int]]:
    """Rows are counted as in the expanded table. One of unknown size counts once."""
    used, left_out = np.ones(rows, bool), dict[str, int]()
    for reason, applies in reasons.items():
        if (lost := applies & used).any():
            count = lost.sum() if counts is None else np.nan_to_num(counts[lost], nan=1).sum()
            left_out |= {reason: int(count)} if count else {}
            used &= ~applies
    if not used.any():
        why = f"every row is left out ({describe(left_out.items())})"
        raise ValueError(
            f"The table in data= has no usable rows: {why if left_out else 'it has no rows'}."
        )
    return used, left_out


def _report_levels(features: Iterable[Feature], cells: np.ndarray) -> None:
    for feature, levels in zip(features, cells.T):
        unused = np.flatnonzero(np.bincount(levels, minlength=len(feature)) == 0)
        if len(unused) == len(feature) - 1:
            checks.warn(
                f"The feature {checks.show(feature.name)} is constant (always "
                f"{feature.names[levels[0]]}), so it cannot explain anything. "
                "Leave it out of features=."
            )
        if len(unused):
            checks.warn(
                f"{checks.show(feature.name)} has no rows at "
                f"{checks.listing(feature.levels[level] for level in unused)}. A level without "
                "rows stays in the grid. To drop it, change "
                f"{'bins' if feature.edges else 'levels'}=."
            )
