"""What a piece of text says: nothing, a number, a date, or just itself."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "NaT")

_UNIT = r"%|(?:US|CA|AU|NZ|HK|[ACR])?\$|[£€¥₹₩₽₪₺₦₱]|USD|EUR|GBP|CHF|INR|JPY|Rs\.?|kr\.?|zł|Kč"
_DECORATED = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_UNIT})? ?(?P<inner>[-+]?) ?"
    rf"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)(?P<exponent>[eE][-+]?[0-9]+)? ?"
    rf"(?P<after>{_UNIT})?(?P<trailing>-?)"
)
_DIGITS = {
    mark: re.compile(
        rf"(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?P<gap>[{other}' ])"
        rf"(?:[0-9]{{2,3}}(?P=gap))*[0-9]{{3}})"
        rf"(?:[{mark}](?P<fraction>[0-9]*))?"
    )
    for mark, other in (".,", ",.")
}
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_WORDS = {"true": 1.0, "false": 0.0, "inf": float("inf"), "-inf": float("-inf")}
_TIME = r"(?P<time>[ T]\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}(?P<gap>[-/.])\d\d?(?P=gap)\d\d?{_TIME}|\d{{4}}-(0[1-9]|1[0-2])")
_YEAR_LAST = re.compile(rf"(\d\d?)(?P<gap>[-/.]) ?(\d\d?)(?P=gap) ?(\d{{4}}|\d\d){_TIME}")
_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|"
    "oct(ober)?|nov(ember)?|dec(ember)?"
)
_MONTH_NAMED = re.compile(
    rf"(\d\d?[-. ]*({_MONTH})[-., ]*(\d\d|\d{{4}})|({_MONTH})[-. ]*(\d\d?,? )?\d{{4}}){_TIME}", re.I
)


class Number(NamedTuple):
    value: float
    unit: str  # a currency, "%", or nothing


def tidy(text: str) -> str:
    """Without stray, doubled, unbreakable or invisible spaces."""
    visible = text.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def fold(text: object) -> str:
    """What is left when letter case, letter width and spaces are ignored."""
    spelt = str(text)
    if not spelt.isascii():
        spelt = tidy(unicodedata.normalize("NFKC", spelt))
    return "".join(spelt.split()).casefold()


def number(text: str, decimal: str) -> Number | None:
    """The number that `text` spells when the decimal mark is `decimal`, if any."""
    text = tidy(text).translate(_FULL_WIDTH).replace("−", "-").replace("’", "'")
    if text.lower() in _WORDS:
        return Number(_WORDS[text.lower()], "")
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    parts = _DECORATED.fullmatch(text)
    digits = parts and _DIGITS[decimal].fullmatch(parts["digits"])
    if not parts or not digits or not (digits["whole"] or digits["fraction"]):
        return None
    sign = parts["sign"] + parts["inner"] + parts["trailing"]
    if len(sign) > 1 or (parts["before"] and parts["after"]):
        return None
    unit = parts["before"] or parts["after"] or ""
    exponent = int((parts["exponent"] or "e0")[1:]) - 2 * (unit == "%")
    whole = digits["whole"].replace(digits["gap"] or " ", "")
    return Number(float(f"{sign}0{whole}.{digits['fraction'] or 0}e{exponent}"), unit)


def decimal_marks(texts: Iterable[str]) -> tuple[dict[str, int], str | None]:
    """How many texts are numbers only under each decimal mark, and one that could be either."""
    votes, ambiguous = {".": 0, ",": 0}, None
    for text in texts:
        if "." not in text and "," not in text:
            continue
        point, comma = number(text, "."), number(text, ",")
        if point and (not comma or point.unit in ("$", "£")):
            votes["."] += 1
        elif comma and not point:
            votes[","] += 1
        elif point != comma:
            ambiguous = ambiguous or text
    return votes, ambiguous


def dates(texts: Sequence[str], order: str) -> list[pd.Timestamp] | None:
    """The dates, if every text is one when read in `order` ("dmy" or "mdy")."""
    found = []
    for text in map(tidy, texts):
        if parts := _YEAR_LAST.fullmatch(text):
            day, month = (parts[1], parts[3]) if order == "dmy" else (parts[3], parts[1])
            year = (
                parts[4] if len(parts[4]) == 4 else ("20" if parts[4] < "69" else "19") + parts[4]
            )
            text = f"{year}-{month:0>2}-{day:0>2}{parts['time'] or ''}"
        elif not (_YEAR_FIRST.fullmatch(text) or _MONTH_NAMED.fullmatch(text)):
            return None
        try:
            found.append(pd.Timestamp(text))
        except ValueError:
            return None
    return found
