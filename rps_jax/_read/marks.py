"""Which decimal mark some text uses. A wrong guess is off by a factor of 1,000."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from rps_jax._read import text

_ENOUGH = 200  # votes
# No list of ticked boxes, section number or day and month looks like this.
_MEASURED = re.compile(r"^-|[^\d.,]|\d{3}[.,]|[.,](0\d|[4-9]\d|\d{4})|\..*,|,.*\.")


class Evidence(NamedTuple):
    mark: str | None  # that most values need
    ambiguous: str | None  # a value that is a number under both, such as "1.234"
    trimmed: bool  # whole numbers stand beside a fraction that ends in 0, as thousands would


def weigh(values: Iterable[object]) -> Evidence:
    votes, ambiguous, whole, padded = {".": 0, ",": 0}, None, False, False
    for value in values:
        if not isinstance(value, str):
            continue
        if "." not in value and "," not in value:
            whole |= value.strip().isdecimal() and len(value.strip()) <= 3 and int(value) > 0
            continue
        point, comma = text.number(value, "."), text.number(value, ",")
        if point and (not comma or point.unit in ("$", "£")):
            votes["."] += 1
        elif comma and not point:
            votes[","] += 1
        elif point != comma:
            ambiguous, padded = ambiguous or value, padded or value.rstrip().endswith("0")
        if sum(votes.values()) == _ENOUGH:
            break
    mark = max(votes, key=votes.__getitem__) if any(votes.values()) else None
    return Evidence(mark, ambiguous, whole and padded)


def witness(columns: Iterable[Iterable[object]]) -> tuple[str, str] | None:
    """The mark on which the columns that plainly hold measurements agree, and a value with it."""
    found = {}
    for column in columns:
        values = [v for v in column if isinstance(v, str) and v.strip() not in text.MISSING]
        mark = weigh(values).mark
        if mark and all(text.number(value, mark) for value in values):
            sure = (v for v in values if _MEASURED.search(v.strip()) and weigh([v]).mark)
            if example := next(sure, None):
                found[mark] = example
    return found.popitem() if len(found) == 1 else None
