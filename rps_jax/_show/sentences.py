"""Estimates and p-values, as they stand in a sentence."""

import math
from typing import Any

from rps_jax._base.words import rounded
from rps_jax._inference.sample import Estimate


def signed(value: float, row: Any) -> str:
    return rounded(value, row.upper - row.lower or row.direct_se, signed=True)


def beside(row: Any) -> str:
    """A row's interval and direct estimate."""
    width, parts = row.upper - row.lower or row.direct_se, []
    if row.lower == row.upper == 0 and math.isfinite(row.direct_se):
        return f"(the set pools them, and the data allow {allowed(row.direct, row.direct_se)})"
    if math.isfinite(row.lower):
        parts.append(f"95% interval {rounded(row.lower, width)} to {rounded(row.upper, width)}")
    error = f", standard error {rounded(row.direct_se, width)}" * math.isfinite(row.direct_se)
    return f"({'; '.join([*parts, f'direct {signed(row.direct, row)}{error}'])})"


def allowed(estimate: float, se: float) -> str:
    """About a 95% confidence interval."""
    return " to ".join(rounded(estimate + side * se, 4 * se, signed=True) for side in (-1.96, 1.96))


def confident(estimate: Estimate) -> str:
    value, _, lower, upper = estimate.columns().values()
    width = upper - lower
    return (
        f"{rounded(value, width, signed=True)} (95% confidence interval "
        f"{rounded(lower, width)} to {rounded(upper, width)})"
    )


def p_value(p: float) -> str:
    return (
        "–" if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"
    )


def chance(p: float) -> str:
    return f"p {p_value(p)}" if p < 0.001 else f"p = {p_value(p)}"
