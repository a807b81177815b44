"""Dates, as people write them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rps_jax._read import text

NAMED = re.compile(
    r"(?i:(?<![a-z])(dates?|dt|datum|fecha|dob)(?![a-z])|(?<!candi)(?<!man)date$)|[a-z]Date"
)
_FIRST_SECOND, _LAST_SECOND = -62_135_596_800, 253_402_300_799
_TIME = r"(?P<time>,?[ T]\d{1,2}:\d\d.*)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|"
    "oct(ober)?|nov(ember)?|dec(ember)?)"
)
_YEAR_FIRST = re.compile(rf"\d{{4}}(?P<gap>[-/.])\d\d?(?P=gap)\d\d?{_TIME}|\d{{4}}-(0[1-9]|1[0-2])")
_NUMBERS = re.compile(rf"(\d\d?)(?P<gap>[-/.]) ?(\d\d?)(?P=gap) ?{_YEAR}{_TIME}")
_NAMED = [
    re.compile(rf"{start}{_YEAR}{_TIME}", re.I)
    for start in (
        rf"(?P<day>\d\d?)[-./ ]*(?P<month>{_MONTH})[-.,/ ]*",
        rf"(?P<month>{_MONTH})[-./ ]*(?P<day>\d\d?)(, ?|[-/ ])",
        rf"(?P<month>{_MONTH})[-. ]*(?P<day>)(?=\d{{4}})",
    )
]
_OFFSET = re.compile(r" ?\(?(?:GMT|UTC) ?([-+−])(\d\d?):?(\d\d)?\)?( \(.*\))?$", re.I)


def read(texts: Sequence[str], order: str) -> list[pd.Timestamp] | None:
    """The dates, if every text is one when read in `order` ("dmy" or "mdy")."""
    found = []
    for spelt in map(text.tidy, texts):
        # pandas would read GMT+2 as POSIX does, two hours behind.
        spelt = _OFFSET.sub(
            lambda m: f" {'+' if m[1] == '+' else '-'}{m[2]:0>2}:{m[3] or '00'}", spelt
        )
        if parts := _NUMBERS.fullmatch(spelt):
            day, month = (parts[1], parts[3]) if order == "dmy" else (parts[3], parts[1])
            spelt = f"{_year(parts['year'])}-{month:0>2}-{day:0>2}{_time(parts)}"
        elif parts := next(filter(None, (form.fullmatch(spelt) for form in _NAMED)), None):
            spelt = f"{parts['day'] or 1} {parts['month'][:3]} {_year(parts['year'])}{_time(parts)}"
        elif not _YEAR_FIRST.fullmatch(spelt):
            return None
        try:
            found.append(pd.Timestamp(spelt))
        except ValueError:
            return None
    return found


def are_serials(numbers: np.ndarray) -> bool:
    """From 1982 to 2091. Days since 1960 or 1970, as Stata, SAS and R count them, are lower."""
    return bool(len(numbers) and numbers.min() >= 30_000 and numbers.max() <= 70_000)


def of_serial(days: float) -> pd.Timestamp:
    return pd.Timestamp("1899-12-30") + pd.Timedelta(seconds=round(86_400 * days))


def of_seconds(seconds: np.ndarray) -> tuple[pd.DatetimeIndex, int]:
    """Since 1970. Also how many lie outside the years 1 to 9999, and are missing for that."""
    inside = (seconds >= _FIRST_SECOND) & (seconds <= _LAST_SECOND)
    microseconds = np.round(1e6 * np.where(inside, seconds, 0)).astype(np.int64)
    found = np.where(inside, microseconds.view("M8[us]"), np.datetime64("NaT", "us"))
    return pd.DatetimeIndex(found), int(np.sum(~inside & ~np.isnan(seconds)))


def seconds(date: pd.Timestamp, like: pd.Timestamp) -> float:
    """On the scale of `like`: a date without a zone is on the same wall clock as one with."""
    if like.tz is None:
        return float(date.tz_localize(None).timestamp())
    return float(in_zone(date, like.tz).timestamp())


def in_zone(date: pd.Timestamp, zone: object) -> pd.Timestamp:
    return date if date.tz else date.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def _year(digits: str) -> str:
    """From 1969 to 2068, whatever today's date."""
    return digits if len(digits) == 4 else ("20" if digits < "69" else "19") + digits


def _time(parts: re.Match[str]) -> str:
    return f" {parts['time'].lstrip(', T')}" if parts["time"] else ""
