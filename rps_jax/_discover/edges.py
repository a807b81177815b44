"""Round edges for bins, from a column's own values."""

import math

import numpy as np
import pandas as pd

_HEAP = 0.15  # of the rows at one value, which then gets a bin of its own
_LEEWAY = 0.25  # of a bin's rows, by which an edge may move to be round


def of_numbers(values: np.ndarray, counts: np.ndarray, bins: int) -> list[float]:
    """Distinct ascending values, and their rows. The outer bins are open, so any row will fit."""
    shares, heap = counts / counts.sum(), int(counts.argmax())
    if shares[heap] < max(_HEAP, 2 * np.median(shares)):
        inner = _inner(values, counts, bins)
    else:
        sides = [side for side in (slice(heap), slice(heap + 1, None)) if len(values[side])]
        rest = sum(shares[side].sum() for side in sides)
        inner = [_roundest(values[heap - 1], values[heap])] if heap else []
        inner += [float(values[heap])] * (heap + 1 < len(values))
        for side in sides:
            share = shares[side].sum()
            inner += _inner(
                values[side],
                counts[side],
                min(int((bins - 1) * share / rest), math.ceil(3 * bins * share)),
            )
    return [-math.inf, *(int(e) if e.is_integer() else e for e in sorted(set(inner))), math.inf]


def of_dates(
    dates: pd.DatetimeIndex, counts: np.ndarray, bins: int, every: pd.DatetimeIndex
) -> list[str]:
    """At the starts of years, months or days, whichever are fine enough. They span `every` date."""
    places = np.searchsorted(counts.cumsum(), counts.sum() * np.arange(1, bins) / bins)
    for unit in ("Y", "M", "D"):
        inner = dates[places].to_period(unit).start_time.unique()
        inner = inner[inner > dates[0]]
        if len(inner) >= bins - 2:
            break
    ends = every.min().normalize(), every.max().normalize() + pd.Timedelta(days=1)
    return [str(date.date()) for date in (ends[0], *inner, ends[1])]


def _inner(values: np.ndarray, counts: np.ndarray, bins: int) -> list[float]:
    below, edges = counts.cumsum()[:-1] / counts.sum(), []
    for wanted in np.arange(1, bins) / max(bins, 1) if len(below) else ():
        distance = np.abs(below - wanted)
        near = np.flatnonzero(distance <= max(_LEEWAY / bins, distance.min()))
        edges.append(_roundest(values[near[0]], values[near[-1] + 1], values[distance.argmin()]))
    # Edges with no value between them would make a bin without rows.
    return list({int(np.searchsorted(values, edge, "right")): edge for edge in edges}.values())


def _roundest(low: float, high: float, near: float | None = None) -> float:
    """The roundest number from `low` to just under `high`."""
    near, top = high if near is None else near, math.ceil(math.log10(max(abs(low), abs(high))))
    for power in range(top, top - 16, -1):
        for step in (10.0**power, 10.0**power / 2):
            options = (
                round((math.floor(near / step) + more) * step, 1 - power) for more in (-1, 0, 1)
            )
            if inside := [float(option) for option in options if low <= option < high]:
                return min(inside, key=lambda option: abs(option - near))
    return float(low)
