"""Cells that calamine reads as blank, though they are merged, errors or unsaved formulas."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from rps_jax._base import checks
from rps_jax._read import text
from rps_jax._read.formats.file import File

# A row, a column, and the row that it is merged into, the error's text, or None for a formula.
Hidden = tuple[int, int, int | str | None]
Ranges = list[tuple[tuple[int, int], tuple[int, int]]]
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def explain(file: File, sheet: str, merged: Ranges | None) -> Iterator[Hidden]:
    content = file.read()
    if not file.is_zip:
        yield from _in_xls(content, sheet)
    elif "content.xml" in (archive := zipfile.ZipFile(io.BytesIO(content))).namelist():
        yield from _in_ods(archive.read("content.xml"), sheet)
    elif "xl/workbook.xml" in archive.namelist():
        parts = (
            archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/")
        )
        if any(re.search(rb't="e"|<(\w+:)?f[ >]', part) for part in parts):
            yield from _in_xlsx(content, sheet)
    for (top, left), (bottom, _) in merged or ():
        yield from ((row, left, top) for row in range(top + 1, bottom + 1))


def _in_xlsx(content: bytes, sheet: str) -> Iterator[Hidden]:
    openpyxl = checks.require("openpyxl", "excel")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and such
        typed, saved = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)[sheet]
            for values in (False, True)
        )
        for each in (typed, saved):
            each.reset_dimensions()  # some programs write wrong ones
        for rows in zip(typed.iter_rows(), saved.iter_rows()):
            for formula, cell in zip(*rows):
                unsaved = formula.data_type == "f" and cell.value is None and cell.data_type == "n"
                if unsaved or cell.data_type == "e":
                    yield formula.row - 1, formula.column - 1, cell.value


def _in_xls(content: bytes, sheet: str) -> Iterator[Hidden]:
    xlrd = checks.require("xlrd", "excel")
    cells = xlrd.open_workbook(file_contents=content, logfile=io.StringIO()).sheet_by_name(sheet)
    for number, row in enumerate(cells.get_rows()):
        for column, cell in enumerate(row):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                yield number, column, xlrd.error_text_from_code[cell.value]


def _in_ods(content: bytes, sheet: str) -> Iterator[Hidden]:
    tables = ElementTree.fromstring(content).iter(f"{_ODS}table")
    number = 0
    for row in next(t for t in tables if t.get(f"{_ODS}name") == sheet).iter(f"{_ODS}table-row"):
        column = 0
        for cell in row:
            shown = "".join(cell.itertext()).strip()
            for below in range(1, int(cell.get(f"{_ODS}number-rows-spanned", 1))):
                yield number + below, column, number
            if text.SPREADSHEET_ERROR.fullmatch(shown):
                yield number, column, shown
            elif (
                cell.get(f"{_ODS}formula")
                and not len(cell)
                and not any(key.endswith("value") for key in cell.attrib)
            ):
                yield number, column, None
            column += int(cell.get(f"{_ODS}number-columns-repeated", 1))
        number += int(row.get(f"{_ODS}number-rows-repeated", 1))
