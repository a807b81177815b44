"""How a table was written down: the options that override the reader's guesses."""

import codecs
import dataclasses
from collections.abc import Mapping
from typing import Any, Self

from rps_jax._base import checks

_CHOICES = {"decimal": (".", ","), "date_order": ("dmy", "mdy"), "quotes": ("csv", "plain")}


@dataclasses.dataclass(frozen=True)
class Dialect:
    """None means "work it out"."""

    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None  # counted from 1
    sheet: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()  # besides the usual marks
    quotes: str | None = None  # "plain" if a quotation mark is a character like any other
    columns: int | None = None  # of the matrix that the table was, which is no option

    @classmethod
    def check(cls, read: Mapping[str, Any] | None) -> Self:
        if not isinstance(read, Mapping | None):
            raise TypeError(f"read= must be a dict such as {{'decimal': ','}}, not {read!r}.")
        given = {key: value for key, value in (read or {}).items() if value is not None}
        known = [field.name for field in dataclasses.fields(cls)[:-1]]
        for key in given.keys() - known:
            raise ValueError(
                f"read= has no option {key!r}.{checks.suggestion(key, known)} "
                f"Its options are {checks.listing(known)}."
            )
        for key, choices in _CHOICES.items():
            if given.get(key, choices[0]) not in choices:
                raise ValueError(f"{option(key)} must be {choices[0]!r} or {choices[1]!r}.")
        if given.get("delimiter") in ("tab", "\\t"):
            given["delimiter"] = "\t"
        if len(str(given.get("delimiter", ","))) != 1:
            raise ValueError(f"{option('delimiter')} must be one character, or 'tab'.")
        if "header_row" in given:
            given["header_row"] = checks.count("header_row", given["header_row"])
        try:
            codecs.lookup(given.get("encoding", "utf-8"))
        except LookupError:
            raise ValueError(
                f"{option('encoding')} must name an encoding such as 'utf-8' or 'cp1252', "
                f"not {given['encoding']!r}."
            ) from None
        if isinstance(given.get("missing"), Mapping):
            raise TypeError(
                f"{option('missing')} lists values that are missing in every column. To mark some "
                "in one column only, blank them there first, as with DataFrame.replace."
            )
        missing = tuple(map(str, checks.names("missing", given.pop("missing", ()))))
        return cls(**given, missing=missing)


def option(name: str) -> str:
    """How to name a reading option in a message, for Python and for the command line."""
    return f"read={{'{name}': ...}} (--{name.replace('_', '-')})"
