"""Writing a table for a spreadsheet, in which a name such as "=1+1" must stay text."""

import re
from typing import Any

import pandas as pd

from rps_jax._base.files import replacing

_FORMULA = re.compile(r"\s*[=+\-@]")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def write_table(frame: pd.DataFrame, path: str) -> None:
    with replacing(path) as file:
        if not path.lower().endswith(".xlsx"):
            # The byte-order mark tells Excel that the file is UTF-8.
            frame.map(_as_text).rename(columns=_as_text).to_csv(file, encoding="utf-8-sig")
            return
        with pd.ExcelWriter(file, engine="openpyxl") as book:
            frame.to_excel(book, sheet_name="pools")
            for row in book.sheets["pools"].iter_rows():
                for cell in row:
                    if cell.data_type in ("f", "e"):  # taken for a formula or an error
                        cell.data_type, cell.quotePrefix = "s", True


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if risky else value
