"""The one pass over a table's rows: check them, and find their cells."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from rps_jax._base import checks
from rps_jax._read.table import Column, Table
from rps_jax._study import sources as features_of
from rps_jax._study import variables
from rps_jax._study.design import Design, distinct_cells
from rps_jax._study.feature import Feature
from rps_jax._study.request import AMOUNTS, Request
from rps_jax._study.sums import sum_by
from rps_jax._study.treatment import Treatment, TreatmentColumn
from rps_jax._study.variables import Variable

_FOR_EACH_ROW = ("outcome", "places", "counts", "weights", "exposure", "doses", *variables.READERS)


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
    treatment: Treatment | None
    doses: np.ndarray  # [rows] the dose, or the arm's place; 0 without a treatment
    unbinned: dict[int, np.ndarray]  # by feature, [rows] its numbers
    covariates: tuple[Variable, ...]
    clusters: Variable | None
    # [rows] each, if a column gives it
    propensity: np.ndarray | None = None
    event: np.ndarray | None = None
    instrument: np.ndarray | None = None

    @functools.cached_property
    def mass(self) -> np.ndarray | None:
        """[rows] the weight of all that each row stands for."""
        if self.counts is None or self.weights is None:
            return self.weights if self.counts is None else self.counts
        return self.counts * self.weights

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """[K] how many rows each cell has, as in the expanded table."""
        return np.bincount(self.places, self.counts).astype(np.int64)

    @functools.cached_property
    def masses(self) -> np.ndarray:
        """[K] the weight of each cell's rows."""
        if self.weights is None:
            return self.sizes.astype(float)
        return self.total(np.ones(len(self.places)))

    @functools.cached_property
    def n(self) -> int:
        return int(self.sizes.sum())

    @property
    def arm_sizes(self) -> np.ndarray:
        """[K, arms] `sizes` by arm; [K, 1] without arms."""
        if not (arms := len(self.treatment.arms) if self.treatment else 0):
            return self.sizes[:, None]
        places = self.places * arms + self.doses.astype(np.intp)
        sizes = np.bincount(places, self.counts, arms * len(self.sizes))
        return sizes.astype(np.int64).reshape(-1, arms)

    def mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.mass))

    def with_outcome(self, y: np.ndarray) -> "Rows":
        return self if y is self.outcome else dataclasses.replace(self, outcome=y)

    def for_outcome(self, column: Column, y: np.ndarray) -> "Rows":
        """With another column of the table, `y`, which lacks the same rows."""
        y, theirs = y[self.column.kept], f"missing {self.column.name}"
        _check_varies(column, y, self.exposure)
        left_out = {
            f"missing {column.name}" if reason == theirs else reason: count
            for reason, count in self.left_out.items()
        }
        kept = column.keep(self.column.kept)
        return dataclasses.replace(self, column=kept, outcome=y, left_out=left_out)

    def take(self, index: np.ndarray, counts: np.ndarray | None = None) -> "Rows":
        """The same rows in another order, perhaps divided into parts with these `counts`."""
        taken: dict[str, Any] = {
            name: values[index]
            for name, values in vars(self).items()
            if name in _FOR_EACH_ROW and values is not None
        }
        if counts is not None:
            taken["counts"] = counts
        covariates = tuple(each[index] for each in self.covariates)
        return dataclasses.replace(
            self,
            **taken,
            column=self.column.keep(np.arange(len(self.column.values))[self.column.kept][index]),
            unbinned={m: numbers[index] for m, numbers in self.unbinned.items()},
            covariates=covariates,
            clusters=self.clusters
            and (_grouping(covariates, self.clusters.name) or self.clusters[index]),
        )

    def only(self, index: np.ndarray, counts: np.ndarray | None = None) -> "Rows":
        """Some of the rows, in a design of the cells that they occupy."""
        rows = self.take(index, counts)
        occupied, places = np.unique(rows.places, return_inverse=True)
        weights = rows.weights
        if weights is not None:
            weights = weights / np.average(weights, weights=rows.counts)
        design = dataclasses.replace(self.design, cells=self.design.cells[occupied])
        return dataclasses.replace(rows, design=design, places=places, weights=weights)

    def regrouped(self, group: np.ndarray) -> "Rows":
        """With some groups [rows], numbered without gaps, standing for the cells."""
        design = dataclasses.replace(self.design, cells=self.design.cells[: group.max() + 1])
        return dataclasses.replace(self, design=design, places=group)

    def reweighted(self, factors: np.ndarray) -> "Rows":
        """For a weighted regression. Their weights no longer have mean 1."""
        weights = factors if self.weights is None else factors * self.weights
        return dataclasses.replace(self, weights=weights)

    def weighted(self, values: np.ndarray) -> np.ndarray:
        return values if self.mass is None else values * self.mass

    def products(self, columns: np.ndarray) -> np.ndarray:
        """[D, rows] -> [K, D, D] weighted sums."""
        sums = np.empty((len(self.design.cells), len(columns), len(columns)))
        for one, other in zip(*np.triu_indices(len(columns))):
            sums[:, one, other] = sums[:, other, one] = self.total(columns[one] * columns[other])
        return sums

    def total(self, values: np.ndarray) -> np.ndarray:
        """[rows] -> [K] weighted sums."""
        return sum_by(self.places, self.weighted(values), len(self.design.cells))


def prepare(
    table: Table,
    request: Request,
    held_out: np.ndarray | None = None,
    like: tuple[Design, Treatment | None] | None = None,
    sources: list[features_of.Source] | None = None,
) -> list[Rows]:
    """The rows; or with `held_out`, as `folds.held_out` gives it, the rest and then those.

    The features and the arms are learnt, unless they are to be `like` those of an earlier fit.
    The features' `sources` may have been read already.
    """
    request.check_columns(table.header)
    given = {key: table.column(name, key) for key, name in request.single.items()}
    outcome = table.column(request.outcome, "outcome")
    y = outcome.numbers()
    sources = sources or features_of.sources_of(table, request, like and like[0])
    reasons = {f"missing {outcome.name}": np.isnan(y)}
    if like or not request.keeps_missing:
        reasons |= {f"missing {name}": s.missing for name, s in zip(request.features, sources)}
    amounts = {}
    for key in filter(given.__contains__, AMOUNTS):
        amounts[key], more = variables.amounts(given[key], key)
        reasons |= more
    _check_counts(outcome, y, amounts)
    covariates = [
        variables.covariate(
            table.column(name, key), request.levels.get(name), absorbed=key == "absorb"
        )
        for key, names in request.several.items()
        for name in names
    ]
    needed: dict[Hashable, Variable | TreatmentColumn] = {}
    needed |= {each.name: each for each in covariates if not request.keeps_missing}
    treated = clusters = None
    if column := given.get("effect_of"):
        has_arms = not like[1].is_numeric if like and like[1] else request.arms
        treated = TreatmentColumn(column, request.levels.get(column.name), has_arms=has_arms)
        needed[column.name] = treated
    if column := given.get("clusters"):
        clusters = _grouping(covariates, column.name) or Variable(column.name, column.groups())
        needed.setdefault(column.name, clusters)
    further = {key: read(given[key]) for key, read in variables.READERS.items() if key in given}
    needed |= {given[key].name: Variable(key, values) for key, values in further.items()}
    for name, other in needed.items():
        reasons.setdefault(f"missing {name}", other.missing)
    factors = [amounts[key] for key in ("frequencies", "trials") if key in amounts]
    counts = functools.reduce(np.multiply, factors) if factors else None
    used, left_out = _usable(len(y), reasons, counts)

    sizes = stood_for(table, request) if request.is_counted or held_out is not None else None
    shares = [sizes] if sizes is None or held_out is None else [sizes - held_out, held_out]
    if not all(share is None or share[:, used].any() for share in shares):
        raise ValueError("holdout= leaves no rows on one side. Give a share nearer a half.")
    chosen = None if held_out is None or shares[0] is None else shares[0].sum(0) > 0
    learn = functools.partial(features_of.learn, used=used, counts=counts, chosen=chosen)
    features, codes = zip(*features_of.each(learn, sources))
    treatment, doses = (
        treated.learn(used, like and like[1]) if treated else (None, np.zeros(used.sum(), np.int8))
    )
    read = table.dialect
    dialect = dataclasses.replace(
        read, encoding=None, delimiter=None, header_row=None, sheet=None, quotes=None
    )

    def assemble(part: np.ndarray | None) -> Rows:
        """`part` is how many to take of those that each of the table's rows stands for."""
        inside = used if part is None else used & part.any(0)
        kept = slice(None) if inside.all() else np.flatnonzero(inside)
        among = slice(None) if part is None else np.flatnonzero(inside[used])
        cells, places = distinct_cells([each[among] for each in codes], tuple(map(len, features)))
        values, own, given_doses = y[kept], None, doses[among]
        if part is not None and request.is_counted:
            row, success = np.nonzero(part.T[kept])
            kept, places, given_doses = np.flatnonzero(inside)[row], places[row], given_doses[row]
            values = success.astype(float) if "trials" in amounts else y[kept]
            own = part[success, kept]
        exposure = amounts["exposure"][kept] if "exposure" in amounts else None
        _check_varies(outcome, values, exposure)
        weights = None
        if "weights" in amounts:
            weights = variables.relative_weights(
                given["weights"].name, amounts["weights"][kept], own
            )
        whole = [
            v[slice(None)] if v.is_grouping else v
            for each in covariates
            for v in variables.filled(Variable(each.name, each.values[kept]), own)
        ]
        return Rows(
            Design(features, request.pool_across, cells, dialect),
            outcome.keep(kept),
            values,
            places,
            left_out,
            own,
            weights,
            exposure,
            treatment,
            given_doses,
            {m: s.numbers[kept] for m, s in enumerate(sources) if s.numbers is not None},
            tuple(whole),
            clusters and (_grouping(whole, clusters.name) or clusters[kept]),
            **{key: each[kept] for key, each in further.items()},
        )

    parts = list(map(assemble, shares))
    if like is None:
        _report_levels(features, parts[0].design.cells)
    return parts


def stood_for(table: Table, request: Request) -> np.ndarray:
    """[1, rows] how many rows each stands for; with trials, [2, rows] failures and successes."""

    def numbers(argument: str) -> np.ndarray:
        return table.column(request.single[argument], argument).numbers()

    sizes = np.ones((1, len(table.frame)))
    if "trials" in request.single:
        successes = table.column(request.outcome, "outcome").numbers()
        sizes = np.array([numbers("trials") - successes, successes])
    if "frequencies" in request.single:
        sizes = sizes * numbers("frequencies")
    return np.nan_to_num(sizes).clip(0, 2**53)  # `prepare` refuses what is no count


def describe(left_out: Iterable[tuple[str, int]]) -> str:
    return ", ".join(f"{count:,} with {reason}" for reason, count in left_out)


def _grouping(covariates: Iterable[Variable], name: Hashable) -> Variable | None:
    """Clusters are often a fixed effect too, and need not be worked out twice."""
    return next((v for v in covariates if v.name == name and v.is_grouping), None)


def _check_varies(outcome: Column, y: np.ndarray, exposure: np.ndarray | None) -> None:
    if (rates := y if exposure is None else y / exposure).min() == rates.max():
        raise ValueError(
            f"The outcome {checks.show(outcome.name)} is constant ({y[0]:g} in all "
            f"{len(y):,} usable rows), so there is nothing to explain. Check outcome=."
        )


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
