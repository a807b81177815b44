"""Cutting a column of numbers or dates into bins, whose labels say exactly which rows they hold."""

import decimal
import itertools
import math
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._read import dates, text
from rps_jax._read.table import Column
from rps_jax._study.feature import MOST_LEVELS, Feature, Role, leeway, level_name, measure

_FEWEST_DIGITS = 4
_ROUNDINGS = (decimal.ROUND_HALF_EVEN, decimal.ROUND_FLOOR, decimal.ROUND_CEILING)


class Binned:
    def __init__(self, column: Column, role: Role, bins: Any, *, unordered: bool = False) -> None:
        self._column, self._role, self._unordered = column, role, unordered
        self.name = column.name
        self._argument = f"bins= for {checks.show(column.name)}"
        self._listed, self._origin = pd.api.types.is_list_like(bins), None
        in_words = self._listed and not all(map(text.is_number, bins := list(bins)))
        self._bins = bins
        if column.holds_dates() or (in_words and column.holds_serials()):
            # Text may have several offsets, and is then binned by the times on its wall clocks.
            self._origin = pd.Timestamp(0, tz=getattr(column.values.dtype, "tz", None))
        self._edges = self._check_edges() if self._listed else None
        self.numbers = measure(column, self._edges[0] if self._edges else self._origin)
        self.missing = np.isnan(self.numbers)

    def learn(
        self, rows: np.ndarray, counts: np.ndarray | None, chosen: np.ndarray | None
    ) -> tuple[Feature, np.ndarray]:
        """Quantiles come only from the `chosen` ones among these rows, if any are."""
        measured, seen = self.numbers[rows], slice(None) if chosen is None else chosen
        edges = self._edges or self._quantile_edges(
            measured[seen], None if counts is None else counts[seen]
        )
        if len(edges) > MOST_LEVELS + 1:
            raise ValueError(f"{self._argument} makes more than {MOST_LEVELS} bins. Use fewer.")
        names = [level_name(e) if self._origin else repr(e).removesuffix(".0") for e in edges]
        first, *others = (f"({low}, {high}]" for low, high in itertools.pairwise(names))
        first = names[0] if edges[0] == edges[1] and others else f"[{first[1:]}"
        feature = Feature(
            self._column.name,
            self._role,
            (first, *others),
            None,
            edges,
            not self._listed,
            self._unordered,
        )
        codes = feature.bin(self._column.keep(rows), measured)
        if (
            self._role == "control"
            and (measured[codes == 0] == 0).any()
            and measured[codes == 0].max() > 0
        ):
            checks.warn(
                f"{self._argument} puts 0 and higher values in one bin, {first}, so all of them "
                "count as 'off'. To keep 0 apart, start the edges with 0, 0."
            )
        return feature, codes

    def _check_edges(self) -> tuple[Any, ...]:
        kind, edges = "dates" if self._origin else "numbers", list[Any]()
        try:
            for edge in self._bins:
                edges.append(
                    dates.in_zone(pd.Timestamp(edge), self._origin.tz)
                    if self._origin
                    else float(str(edge))
                )
            places = [dates.seconds(edge, edges[0]) for edge in edges] if self._origin else edges
        except (TypeError, ValueError):
            raise TypeError(f"{self._argument} must list {kind}, not {self._bins!r}.") from None
        rising = places[1:] if len(places) > 2 and places[0] == places[1] else places
        if len(edges) < 2 or not all(low < high for low, high in itertools.pairwise(rising)):
            raise ValueError(f"{self._argument} must list two or more increasing {kind}.")
        if self._origin:
            return tuple(edges)
        margins = leeway(np.array(edges))
        return tuple(
            _shortest(edge, edge - d, edge + d, 1) for edge, d in zip(edges, margins.tolist())
        )

    def _quantile_edges(self, measured: np.ndarray, counts: np.ndarray | None) -> tuple[Any, ...]:
        count = checks.count("bins", self._bins)
        has_off = (
            self._role == "control"
            and not self._origin
            and (measured == 0).any()
            and measured.any()
        )
        if has_off:
            if measured.min() < 0:
                raise ValueError(
                    f"{self._argument} would make 0 the off level, but some values are below it. "
                    "Give the edges, or take it out of controls=."
                )
            counts = None if counts is None else counts[measured > 0]
            measured = measured[measured > 0]
        shares = np.linspace(0, 1, min(count, MOST_LEVELS + 1) + 1)
        values = np.unique(measured)
        edges = np.unique(_quantiles(measured, counts, shares))
        # An edge must have rows between it and the one before.
        below = np.searchsorted(values, edges + leeway(edges), "right")
        inner = [
            i
            for i in range(1, len(edges) - 1)
            if below[i] < len(values) and (i == 1 or below[i] > below[i - 1])
        ]
        if len(inner) + 2 < len(shares):
            checks.warn(
                f"{self._argument} asks for {count} quantile bins, but ties allow only "
                f"{len(inner) + 1}. Give the edges to choose them yourself."
            )
        if self._origin:
            whole = [
                math.floor(edges[0]),
                *(math.ceil(e) if e in values else round(e) for e in edges[[*inner, -1]]),
            ]
            return tuple(pd.Timestamp(edge, unit="s", tz=self._origin.tz) for edge in whole)
        reach = float(values[-1] - values[0]) / 1000
        lowest = [0.0, 0.0] if has_off else [_shortest(values[0], values[0] - reach, values[0])]
        between = [
            _shortest(edges[i], values[below[i] - 1], np.nextafter(values[below[i]], -np.inf))
            for i in inner
        ]
        return (*lowest, *between, _shortest(values[-1], values[-1], values[-1] + reach))


def _shortest(value: float, low: float, high: float, fewest: int = _FEWEST_DIGITS) -> float:
    """The number near `value` with the fewest digits that lies from `low` to `high`."""
    if math.isinf(value) or value % 1 == 0:
        return float(value)
    if fewest == 1 and low <= 0 <= high:
        return 0.0
    for digits, rounding in itertools.product(range(fewest, 17), _ROUNDINGS):
        short = float(decimal.Context(digits, rounding).create_decimal(repr(float(value))))
        if low <= short <= high:
            return short
    return float(np.clip(value, low, high))


def _quantiles(values: np.ndarray, counts: np.ndarray | None, shares: np.ndarray) -> np.ndarray:
    """NumPy's, of the values repeated by their counts."""
    if counts is None:
        return np.quantile(values, shares)
    order = np.argsort(values)
    ends = counts[order].cumsum()
    places = shares * (ends[-1] - 1)
    low, high = (
        values[order[np.searchsorted(ends, f(places), "right")]] for f in (np.floor, np.ceil)
    )
    return low + (high - low) * (places % 1)
