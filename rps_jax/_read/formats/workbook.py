"""Workbooks: xlsx, xls and ods."""

import dataclasses
import io

import pandas as pd

from rps_jax._base import checks
from rps_jax._read import margins, text
from rps_jax._read.dialect import Dialect
from rps_jax._read.formats import blanks
from rps_jax._read.formats.file import File
from rps_jax._read.header import Wanted, find_header
from rps_jax._read.table import Table


def holds(file: File) -> bool:
    return file.is_zip or file.start.startswith(b"\xd0\xcf\x11\xe0")


def read(file: File, wanted: Wanted, dialect: Dialect) -> Table:
    calamine = checks.require("python_calamine", "excel")
    with file.blamed("a workbook without a password"):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(file.read()))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    sheets = {
        k: sheet for k, sheet in file.choose(sheets, dialect, "sheet").items() if sheet.height
    }
    if not sheets:
        raise ValueError(f"The file {file.name} is empty.")
    headers = {
        name: find_header(sheet.to_python(False, 1000), wanted, dialect.header_row)
        for name, sheet in sheets.items()
    }
    file.only([name for name, header in headers.items() if wanted.all_in(header.names)], "sheet")
    name = max(headers, key=lambda name: headers[name].found)
    header, rows = headers[name], sheets[name].to_python(False)
    names, further = margins.whole_header(header.names, rows[header.row + 1 :][:200])
    header, first = header._replace(names=names), header.row + 1 + further

    def place(row: int) -> str:
        return f"row {row + 1} of sheet {name!r}"

    used = wanted.places(header.names)
    if any(row[p] == "" for row in rows[first:] for p in used):
        with file.blamed("a workbook"):
            hidden = list(blanks.explain(file, name, sheets[name].merged_cell_ranges))
        for row, column, meaning in hidden:
            if not (first <= row < len(rows) and column in used):
                continue
            if meaning is None:
                raise ValueError(
                    f"Column {checks.show(header.names[column])}, {place(row)}: the formula has no "
                    "saved value. Open the workbook in a spreadsheet program, and save it."
                )
            if isinstance(meaning, int):  # the row in which its merged range starts
                rows[row][column] = rows[meaning][column] if meaning >= first else ""
            else:
                rows[row][column] = meaning
    kept = {
        number: row
        for number, row in enumerate(rows[first:], first)
        if not all(map(text.is_blank, row))
    }
    frame = pd.DataFrame(list(kept.values()), list(kept), header.names, dtype=object)
    for p in used:
        if all(type(cell) in (float, int) for cell in frame.iloc[:, p] if cell != ""):
            frame.isetitem(p, frame.iloc[:, p].mask(frame.iloc[:, p] == "").astype(float))
    table = Table(frame, dataclasses.replace(dialect, sheet=name), place, typed=False)
    return margins.trim(table, wanted)
