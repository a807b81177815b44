"""The order that text has by its numbers, or by a common scale."""

import math
import re
from collections.abc import Sequence
from typing import Any

from rps_jax._read import text

_SCALES = [
    scale.split("|")
    for scale in (
        "none|very low|low|medium low|medium|moderate|middle|mid|intermediate|medium "
        "high|high|very high",
        "very small|small|medium|large|very large",
        "xs|s|m|l|xl|xxl",
        "none|minimal|mild|moderate|severe|very severe|critical",
        "very poor|very bad|poor|bad|fair|average|good|very good|excellent",
        "never|rarely|seldom|occasionally|sometimes|often|usually|very often|always",
        "never|yearly|monthly|weekly|daily",
        "not at all|slightly|a little|somewhat|moderately|very|a lot|extremely",
        "strongly disagree|disagree|somewhat disagree|neutral|neither agree nor disagree|somewhat "
        "agree|agree|strongly agree",
        "very dissatisfied|dissatisfied|somewhat dissatisfied|neutral|somewhat "
        "satisfied|satisfied|very satisfied",
        "very unlikely|unlikely|neutral|likely|very likely",
        "none|primary|less than high school|secondary|high school|high school or ged|some "
        "college|tertiary|bachelor|college|college graduate|master|graduate|doctorate",
        "child|young|adult|middle aged|old|senior|elderly",
        "i|ii|iii|iv|v|vi",
    )
]
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(k\b)?")
_BELOW = re.compile(r"<|≤|\b(under|below|less|fewer|up to)\b")
_ABOVE = re.compile(r">|≥|\+|\b(over|above|more)\b")


def in_order(values: Sequence[Any]) -> list[Any] | None:
    """Lowest first; None if they have no order that is plain to see."""
    words = [re.sub(r"[_-](?=[a-z])", " ", text.tidy(str(value)).casefold()) for value in values]
    scale = next((scale for scale in _SCALES if set(words) <= set(scale)), None)
    places = [(scale.index(each), 0) if scale else _place(each) for each in words]
    if None in places or len(set(places)) < len(places):
        return None
    return [value for _, value in sorted(zip(places, values), key=lambda pair: pair[0] or ())]


def _place(words: str) -> tuple[float, int] | None:
    """By the first number. "Under 5" comes before "5 to 9", and "over 5" after."""
    if words in ("none", "never", "zero"):
        return -math.inf, 0
    if not (found := _NUMBER.search(words)):
        return None
    number = float(found[0].replace(",", "").removesuffix("k")) * (1000 if found[1] else 1)
    return number, bool(_ABOVE.search(words)) - bool(_BELOW.search(words))
