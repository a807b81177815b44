"""What a piece of text says: nothing, a number, or just itself."""

import decimal
import numbers
import re
import unicodedata
from typing import NamedTuple

import numpy as np

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "NaT")
SPREADSHEET_ERROR = re.compile(
    r"#(REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|SPILL!|CALC!)|Err:\d{3}", re.I
)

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
_LIMIT = re.compile(r"(?P<sign>[<>]=?|[≤≥]) ?(?P<after>.+)|(?P<before>.+?) ?(\+|(or|and) [^\W\d]+)")
_CODED = [
    re.compile(form)
    for form in (
        r"[(\[]?(?P<code>-?\d+) ?[-–_.:=)\]] ?(?P<words>[^\W\d_].+)",
        r"(?P<words>[^\W\d_].*?) ?[(\[](?P<code>-?\d+)[)\]]",
    )
]
_TYPED = str.maketrans("‐‒–—−‘’“”", "-----''\"\"")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_WORDS = {"true": 1.0, "false": 0.0, "inf": float("inf"), "-inf": float("-inf")}


class Number(NamedTuple):
    value: float
    unit: str  # a currency, "%", or nothing


def tidy(text: str) -> str:
    """Without stray, doubled, unbreakable or invisible spaces."""
    visible = text.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def fold(text: object) -> str:
    """What is left when letter case and width, spaces, and typographers' marks are ignored."""
    spelt = str(text)
    if not spelt.isascii():
        spelt = tidy(unicodedata.normalize("NFKC", spelt)).translate(_TYPED)
    return "".join(spelt.split()).casefold()


def number(text: str, mark: str) -> Number | None:
    """The number that `text` spells when the decimal mark is `mark`, if any."""
    text = tidy(text).translate(_FULL_WIDTH).replace("−", "-").replace("’", "'")
    if text.lower() in _WORDS:
        return Number(_WORDS[text.lower()], "")
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    parts = _DECORATED.fullmatch(text)
    digits = parts and _DIGITS[mark].fullmatch(parts["digits"])
    if not parts or not digits or not (digits["whole"] or digits["fraction"]):
        return None
    sign = parts["sign"] + parts["inner"] + parts["trailing"]
    if len(sign) > 1 or (parts["before"] and parts["after"]):
        return None
    unit = parts["before"] or parts["after"] or ""
    exponent = int((parts["exponent"] or "e0")[1:]) - 2 * (unit == "%")
    whole = digits["whole"].replace(digits["gap"] or " ", "")
    return Number(float(f"{sign}0{whole}.{digits['fraction'] or 0}e{exponent}"), unit)


def as_number(value: object, mark: str = ".") -> Number | None:
    if isinstance(value, str):
        return number(value, mark)
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return Number(float(value), "")
    return None


def limit(value: object, mark: str = ".") -> Number | None:
    """The number just beyond a limit such as "<5", ">= 80" or "90+"."""
    parts = _LIMIT.fullmatch(tidy(value)) if isinstance(value, str) else None
    found = parts and number(parts["after"] or parts["before"], mark)
    if not parts or not found:
        return None
    side = {"<": -1, ">": 1}.get(parts["sign"], 0)
    return found._replace(value=found.value + side * 1e-9 * max(1, abs(found.value)))


def coded(value: object) -> tuple[float, str] | None:
    """The number and the words of a label such as "1_yes", "2 - No" or "Yes (1)"."""
    forms = (form.fullmatch(tidy(value)) for form in _CODED if isinstance(value, str))
    return next(((float(parts["code"]), parts["words"]) for parts in forms if parts), None)


def is_number(value: object) -> bool:
    """Under either decimal mark."""
    return any((found := as_number(value, m)) and found.value == found.value for m in ".,")


def is_blank(value: object) -> bool:
    return not value.strip() if isinstance(value, str) else value is None or value != value


def amount(text: str) -> Number | None:
    """A number before or after any words, as in "5 mg" or "Week 10". The words are its unit."""
    parts = re.fullmatch(r"(\D*?)((?<![^ ])-)?([0-9][0-9.,]*)(\D*)", tidy(text))
    found = parts and (number(parts[3], ".") or number(parts[3], ","))
    if not parts or not found:
        return None
    return Number(
        -found.value if parts[2] else found.value, fold(f"{parts[1]}#{parts[4]}").rstrip("s")
    )
