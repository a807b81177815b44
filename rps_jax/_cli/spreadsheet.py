"""Writing a table for a spreadsheet, in which a name such as "=1+1" must stay text."""

import re
from typing import Any

import pandas as pd

from rps_jax._base.files import replacing

_FORMULA = re.compile(r"\s*[=+\-@]")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # XML has no place for these


def write_table(frame: pd.DataFrame, path: str, sheet: str) -> None:
    """Its index is written as far as it has names."""
    named = [name for name in frame.index.names if name is not None]
    frame = frame.reset_index(named, allow_duplicates=True) if named else frame
    is_workbook = path.lower().endswith(".xlsx")
    safe = _for_workbook if is_workbook else _as_text
    frame = frame.map(safe).rename(columns=safe)
    with replacing(path) as file:
        if not is_workbook:  # the byte-order mark tells Excel that the file is UTF-8
            frame.to_csv(file, index=False, encoding="utf-8-sig")
            return
        with pd.ExcelWriter(file, engine="openpyxl") as book:
            frame.to_excel(book, sheet_name=sheet, index=False)
            for row in book.sheets[sheet].iter_rows():
                for cell in row:
                    if cell.data_type in ("f", "e"):  # taken for a formula or an error
                        cell.data_type, cell.quotePrefix = "s", True


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if risky else value


def _for_workbook(value: Any) -> Any:
    """Control characters take the workbook's own escape. It has no time zones, either."""
    if getattr(value, "tzinfo", None):
        return str(value)
    if not isinstance(value, str):
        return value
    return _CONTROL.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
