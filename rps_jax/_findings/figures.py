"""Estimates and p-values, as sentences, tables and plots all write them."""

import math
from typing import Any

from rps_jax._base.words import rounded
from rps_jax._inference.measure import Measure

_LARGEST = 700.0  # logarithm


class Figures:
    """Writes a measure's estimates. Logarithms are written as the ratios that they stand for."""

    def __init__(self, measure: Measure) -> None:
        self.is_ratio = measure.is_ratio

    def number(self, value: float, width: float, *, signed: bool = False) -> str:
        """To the digits that matter beside an interval of this width."""
        if not self.is_ratio:
            return rounded(value, width, signed=signed)
        ratio = math.inf if value > _LARGEST else math.exp(value)
        return rounded(ratio, min(ratio * min(width, 1), max(0.9, ratio / 20)) if width else 0.1)

    def interval(
        self, lower: float, upper: float, width: float | None = None, *, signed: bool = False
    ) -> str:
        """A table gives one `width` for all its rows."""
        if math.isnan(lower):
            return "–"
        if math.isinf(lower) and math.isinf(upper):
            return "unbounded"
        width = upper - lower if width is None else width
        return " to ".join(self.number(end, width, signed=signed) for end in (lower, upper))

    def confident(self, figures: Any, label: str = "95% confidence interval ") -> str:
        """From a mapping with `estimate`, `se`, `lower` and `upper`."""
        lower, upper = figures["lower"], figures["upper"]
        width = upper - lower if math.isfinite(upper - lower) else 4 * figures["se"]
        value = self.number(figures["estimate"], width, signed=True)
        return f"{value} ({label}{self.interval(lower, upper)})"

    def allowed(self, estimate: float, se: float) -> str:
        """About a 95% confidence interval, for a comparison of two estimates."""
        ends = self.interval(estimate - 1.96 * se, estimate + 1.96 * se, signed=True)
        return f"a factor of {ends}" if self.is_ratio else ends

    def compared(self, row: Any, suffix: str = "") -> str:
        """A row of `tables.figures` that compares two estimates, with its interval."""
        width = row.upper - row.lower or row.direct_se
        mean = "a factor of " * self.is_ratio + self.number(row.mean, width, signed=True) + suffix
        if row.lower == row.upper == 0 and math.isfinite(row.direct_se):
            allowed = self.allowed(row.direct, row.direct_se)
            return f"{mean} (the set pools them, and the data allow {allowed})"
        return f"{mean} {self.beside(row)}"

    def beside(self, row: Any) -> str:
        """A row's interval and direct estimate."""
        width = row.upper - row.lower or row.direct_se
        direct = f"direct {self.number(row.direct, width, signed=True)}"
        if math.isfinite(row.direct_se) and not self.is_ratio:
            direct += f", standard error {rounded(row.direct_se, width)}"
        if math.isnan(row.lower):
            return f"({direct})"
        return f"(95% interval {self.interval(row.lower, row.upper)}; {direct})"


def p_value(p: float) -> str:
    if math.isnan(p):
        return "–"
    return "< 0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"


def chance(p: float) -> str:
    return f"p {p_value(p)}" if p < 0.001 else f"p = {p_value(p)}"
