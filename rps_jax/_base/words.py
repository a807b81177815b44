"""Numbers as people read them."""

import math
from collections.abc import Sequence


def figure(value: float) -> str:
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e12 else f"{value:.4g}"


def percent(share: float) -> str:
    if 0.9995 < share < 1:
        return "over 99.9%"
    return f"{share:.1%}" if share >= 0.001 else f"{100 * share:.2g}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def large(count: int) -> str:
    if count < 10**10:
        return f"{count:,}"
    exponent, fraction = divmod(math.log10(count), 1)
    return f"{10**fraction:.1f}e{exponent:.0f}"


def rounded(value: float, width: float, *, signed: bool = False) -> str:
    """To the digits that matter beside an interval of this width."""
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "-∞"
    if not 1e-7 < width < 1e12:
        return "+" * (signed and value > 0) + figure(value)
    places = 1 - math.floor(math.log10(width))
    return f"{round(value, places) + 0.0:{'+' * signed},.{max(0, places)}f}"


def listed(words: Sequence[str], most: int = 20) -> str:
    shown = [*words[:most], f"{len(words) - most:,} more"] if len(words) > most else list(words)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
