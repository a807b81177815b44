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
        "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec",
        "january|february|march|april|may|june|july|august|september|october|november|december",
    )
]
_NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:,\d{3})*(?:\.\d+)?)(?: ?(k|thousand|million|billion)\b)?")
_MULTIPLES = {None: 1.0, "k": 1e3, "thousand": 1e3, "million": 1e6, "billion": 1e9}
_MONEY = re.compile(r"[$€£¥]|\dk\b")
_SHORT_MULTIPLE = re.compile(r"(?<=\d) ?([mb])n?\b")
_JOINING = re.compile(
    r"to|or|and|k|thousand|[mb]illion|plus|more|less|than|over|under|above|below|st|nd|rd|th"
)
_SECONDS = {
    "s|sec(ond)?": 1.0,
    "min(ute)?": 60.0,
    "h(r|our)?": 3600.0,
    "d(ay)?": 86_400.0,
    "w(k|eek)?": 604_800.0,
    "mo(nth)?": 2_629_800.0,
    "y(r|ear)?": 31_557_600.0,
}
_BELOW = re.compile(r"<|≤|\b(under|below|less|fewer|up to)\b")
_ABOVE = re.compile(r">|≥|\+|\b(over|above|more)\b")


def in_order(values: Sequence[Any]) -> list[Any] | None:
    """Lowest first; None if they have no order that is plain to see."""
    words = list(map(_words, values))
    scale = next((scale for scale in _SCALES if set(words) <= set(scale)), None)
    places: list[Any] = (
        [(scale.index(w),) for w in words] if scale else _periods(words) or _amounts(words)
    )
    if None in places or len(set(places)) < len(places):
        return None
    return [value for _, value in sorted(zip(places, values), key=lambda pair: pair[0])]


def with_strays(values: Sequence[Any]) -> tuple[list[Any], list[Any]] | None:
    """One or two answers such as "Don't know", and the rest in their order, if that is plain."""
    for scale in (*_SCALES, None):
        fits = [w in scale if scale else bool(_place(w)) for w in map(_words, values)]
        strays, rest = ([v for v, f in zip(values, fits) if f == side] for side in (False, True))
        # One that shares a word with the others is more likely a step of a scale than a refusal.
        theirs, own = (
            {w for v in each for w in _words(v).split() if len(w) > 3} for each in (rest, strays)
        )
        is_few = 0 < len(strays) <= 2 and len(rest) > len(strays) + 1
        if is_few and not theirs & own and (order := in_order(rest)):
            return strays, order
    return None


def _words(value: Any) -> str:
    return re.sub(r"[_-](?=[a-z])", " ", text.tidy(str(value)).casefold())


def _periods(words: list[str]) -> list[tuple[int, ...]] | None:
    """Of one form with a year in it, such as 2020Q1 or Q1 2020."""
    numbers = [sorted(re.findall(r"\d+", each), key=lambda n: len(n) != 4) for each in words]
    has_years = all(len(each) == 2 and len(each[0]) == 4 > len(each[1]) for each in numbers)
    is_alike = len({re.sub(r"\d+", "#", each) for each in words}) == 1
    return [tuple(map(int, each)) for each in numbers] if has_years and is_alike else None


def _amounts(words: list[str]) -> list[tuple[float, int] | None]:
    """In one unit. Units that differ, and cannot be converted, give no order."""
    if any(map(_MONEY.search, words)):  # then 1m is a million, and no metre
        words = [_SHORT_MULTIPLE.sub(r" \1illion", each) for each in words]
    places, units = list(map(_place, words)), list(map(_unit, words))
    sizes = [_size(unit) for unit in units]
    if len(set(filter(None, sizes))) > 1 and all(size for size, unit in zip(sizes, units) if unit):
        return [  # a number without a unit could be in any, unless it is none at all
            (p[0] * (size or 1), p[1]) if p and (size or p[0] <= 0) else None
            for p, size in zip(places, sizes)
        ]
    # Words that are all different are labels, as in "1 poor" and "2 fair".
    stems = [unit[:2] for unit in units if unit]
    return (
        [None] * len(words)
        if len(set(stems)) > 1 and len(set(filter(None, units))) < len(stems)
        else places
    )


def _unit(words: str) -> str:
    """The first word after a number."""
    after = (
        re.findall(r"[^\W\d_]+", words[found.end() :]) if (found := _NUMBER.search(words)) else []
    )
    return next(
        (word.removesuffix("s") or word for word in after if not _JOINING.fullmatch(word)), ""
    )


def _size(unit: str) -> float | None:
    """In seconds, or in the metric unit without its prefix."""
    if metric := re.fullmatch(r"(k|c|m|mc|[uµμ])?[glm]", unit):
        return {"k": 1e3, "c": 1e-2, "m": 1e-3, None: 1.0}.get(metric[1], 1e-6)
    return next((size for form, size in _SECONDS.items() if re.fullmatch(form, unit)), None)


def _place(words: str) -> tuple[float, int] | None:
    """By the first number. "Under 5" comes before "5 to 9", and "over 5" after."""
    if words in ("none", "never", "zero"):
        return -math.inf, 0
    if text.SPREADSHEET_ERROR.fullmatch(words) or not (found := _NUMBER.search(words)):
        return None
    number = float(found[1].replace(",", "")) * _MULTIPLES[found[2]]
    return number, bool(_ABOVE.search(words)) - bool(_BELOW.search(words))
