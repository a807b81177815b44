"""Guessing the encoding of a text file."""

import codecs
import itertools
import re
from collections.abc import Iterable

from rps_jax._base import checks
from rps_jax._read import text
from rps_jax._read.dialect import option
from rps_jax._read.header import Wanted

_MARKS = {  # the longer marks first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950)]


def has_stray_nuls(sample: bytes) -> bool:
    """Whether it is text with a few, and neither UTF-16 nor binary."""
    is_marked = sample.startswith(tuple(mark for mark in _MARKS if mark != codecs.BOM_UTF8))
    is_text = b"\n" in sample and not re.search(rb"[\x01-\x08\x0e-\x19]", sample)
    return 0 < sample.count(0) < len(sample) // 16 and is_text and not is_marked


def unicode_encoding(sample: bytes, path: str) -> str:
    for mark, encoding in _MARKS.items():
        if sample.startswith(mark):
            return encoding
    if b"\0" not in sample:
        return "utf-8"
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) < len(sample) // 8 or min(even, odd) > max(even, odd) // 8:
        raise ValueError(
            f"{path} is not a table that rps-jax reads: CSV, TSV, a workbook, Parquet, Stata, "
            "SPSS, SAS or R."
        )
    return "utf-16-be" if even > odd else "utf-16-le"


def refuse_mixed_encodings(lines: Iterable[bytes], path: str) -> None:
    """UTF-8 with a stray byte is not a code page: read as one, each accented level would split."""
    accented = ((number, line) for number, line in enumerate(lines, 1) if not line.isascii())
    valid, invalid = 0, []
    for number, line in itertools.islice(accented, 10_000):
        if "\ufffd" in line.decode(errors="replace"):
            invalid.append(number)
        else:
            valid += 1
    if valid > len(invalid):
        where = f"line {invalid[0]}" if invalid else "a late line"
        raise ValueError(
            f"{path} is mostly UTF-8, but {where} is not. Mend it, or set {option('encoding')}."
        )


def code_page(sample: bytes, wanted: Wanted, path: str) -> str:
    """The code page in which most of the user's own words appear. The file cannot say."""
    words = [text.fold(word) for word in (*wanted.columns, *wanted.levels)]
    words = [word for word in words if not word.isascii()]

    def merit(page: str) -> tuple[int, bool]:
        decoded = text.fold(sample.decode(page, "replace"))
        return sum(word in decoded for word in words), "\ufffd" not in decoded[:-1]

    page = max([*_CODE_PAGES, "mac-roman"], key=merit)
    if not merit(page)[0]:
        checks.warn(
            f"{path} is not UTF-8, so it was read as {page}. If names look wrong, set "
            f"{option('encoding')}."
        )
    return page
