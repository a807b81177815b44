"""Rows that are not observations: further header rows, totals, and notes under the table."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._base.words import counted
from rps_jax._read import text
from rps_jax._read.header import Wanted
from rps_jax._read.names import matches
from rps_jax._read.table import Table

_EXPORTED = re.compile(r'\{"ImportId":.*|(Open-Ended )?Response')  # Qualtrics; SurveyMonkey
_NOTE = re.compile(
    r"(sources?|notes?|quelle|fuente|remarks?)\b ?[:.]|[*†©]|#(?![A-Z/0]+[!?]?$)", re.I
)
_TOTAL = re.compile(
    r"(.*[ :-])?(sub-?)?(totals?|totale|totaal|summe|gesamt\w*|итого|合計|合计|总计)([ :(].*)?|"
    r"(sum|average|mean|overall|all):?",
    re.I,
)
_MOST_HEADERS, _MOST_NOTES, _MOST_SEARCHED = 3, 30, 200_000


def whole_header(names: Sequence[Any], rows: Sequence[Sequence[Any]]) -> tuple[list[Any], int]:
    """The names, with blanks filled from any further header `rows`; and how many those are."""
    count, whole = _further_headers(names, rows), list(names)
    for place, below in enumerate(rows[0][: len(names)] if count else ()):
        if text.is_blank(names[place]) and not text.is_blank(below):
            name = text.tidy(str(below))  # an item of a grid, whose question stands further left
            whole[place] = f"{name} ({place + 1})" if name in whole else name
    return whole, count


def _further_headers(names: Sequence[Any], rows: Sequence[Sequence[Any]]) -> int:

    def cells(row: Sequence[Any]) -> list[Any]:
        return [cell for cell in row if not text.is_blank(cell)]

    for count in range(min(_MOST_HEADERS, len(rows) - 1), 0, -1):
        last = cells(rows[count - 1])
        if any(_EXPORTED.fullmatch(str(cell)) for cell in last):
            later = {str(cell) for row in rows[count:] for cell in row}
            if not any(_EXPORTED.fullmatch(cell) for cell in later):
                return count
    width = max(map(len, rows), default=0)
    below = [
        cells([row[p] for row in rows[_MOST_HEADERS:40] if p < len(row)]) for p in range(width)
    ]
    amounts = [p for p, values in enumerate(below) if values and all(map(text.is_number, values))]

    def is_header(row: Sequence[Any]) -> bool:
        words = [
            p
            for p in amounts
            if p < len(row) and isinstance(row[p], str) and row[p].strip() not in text.MISSING
        ]
        digits = any(text.is_number(cell) or re.match(r"[<>]\d", str(cell)) for cell in row)
        repeats = any(cell == name and not text.is_blank(name) for cell, name in zip(row, names))
        few = [(cell, each) for cell, each in zip(row, below) if 2 * len(set(each)) < len(each)]
        is_new = len(few) > 2 and all(
            cell not in each and not text.is_blank(cell) for cell, each in few
        )
        return len(words) + repeats + is_new > 1 and not digits

    count = next((i for i, row in enumerate(rows[:_MOST_HEADERS]) if not is_header(row)), 0)
    if count:
        checks.warn(
            f"{counted(count, 'row')} under the header, from {checks.listing(cells(rows[0]), 3)}, "
            "held words where the others hold numbers, and were read as part of the header."
        )
    return count


def trim(table: Table, wanted: Wanted) -> Table:
    """Without notes and totals, of which a warning tells. A frame's own rows are only told of."""
    if not wanted.all_in(table.header) or len(table.frame) < 3:
        return table
    if not table.typed and (notes := _notes(table.frame, wanted)):
        table = _without(table, notes, "a note under the table")
    if totals := sorted(_totals(table, wanted)):
        table = _without(table, totals, "a total of other rows")
    return table


def _without(table: Table, rows: Sequence[int], kind: str) -> Table:
    frame = table.frame
    label = next(cell for cell in frame.iloc[rows[0]] if isinstance(cell, str) and cell.strip())
    where = f"{table.place(frame.index[rows[0]])} ({label[:60]!r})"
    more = f", as were {len(rows) - 1:,} more" * (len(rows) > 1)
    if table.typed:
        checks.warn(f"In data=, {where} looks like {kind}. If it is no observation, drop it.")
        return table
    checks.warn(f"In data=, {where} is {kind}, and was left out{more}.")
    return dataclasses.replace(table, frame=frame[~np.isin(np.arange(len(frame)), rows)])


def _notes(frame: pd.DataFrame, wanted: Wanted) -> list[int]:
    places, notes = wanted.places(list(frame.columns)), list[int]()
    for row in range(len(frame) - 1, max(0, len(frame) - _MOST_NOTES), -1):
        cells = frame.iloc[row].tolist()
        filled = [place for place, cell in enumerate(cells) if not pd.isna(cell) and cell != ""]
        first = cells[filled[0]] if filled else None
        if (
            not isinstance(first, str)
            or text.is_number(first)
            or _is_repeated(frame, filled[0], first)
        ):
            break
        prose = " " in first.strip() or frame.index[row] - frame.index[row - 1] > 1
        has_data = len(set(filled) & set(places)) > len(places) / 2 and any(
            text.is_number(cells[p]) for p in places
        )
        if not (
            (_NOTE.match(first) and (prose or len(filled) == 1))
            or (prose and not has_data and len(filled) < len(cells))
        ):
            break
        notes.insert(0, row)
    return notes


def _totals(table: Table, wanted: Wanted) -> Iterator[int]:
    """Rows with a label such as "Total" that stand alone at the end, or that add up those above."""
    frame, declared = table.frame, set(map(text.fold, wanted.levels))

    def is_label(cell: Any) -> bool:
        named = isinstance(cell, str) and len(cell) < 60 and _TOTAL.fullmatch(cell.strip())
        return bool(named) and text.fold(cell) not in declared

    end = len(frame)
    while labels := [(p, cell) for p, cell in enumerate(frame.iloc[end - 1]) if is_label(cell)]:
        place, label = labels[0]
        if end < 3 or _is_repeated(frame, place, label) or place > max(wanted.places(list(frame))):
            break
        yield (end := end - 1)
    if table.typed or len(frame) > _MOST_SEARCHED or not wanted.numeric:
        return
    labelled = np.zeros(end, bool)
    for place in {0, *wanted.places(list(frame))}:
        if (column := frame.iloc[:end, place]).dtype.kind not in "biuf":
            values = column.unique()
            labelled |= column.isin([v for v in values[:5000] if is_label(v)]).to_numpy()
    if not labelled.any() or len(matches(wanted.numeric[0], list(frame))) > 1:
        return
    y = np.nan_to_num(table.column(wanted.numeric[0], "outcome").numbers()[:end])
    rows, running = np.flatnonzero(labelled), np.cumsum(np.where(labelled, 0, y))
    above = np.diff(running[rows], prepend=0)
    below = np.diff(running[rows], append=running[-1])
    adds_up = np.isclose(
        y[rows, None], np.column_stack([above, below, running[-1] + 0 * above]), 1e-3, 0
    )
    if adds_up.any(1).all() and 3 * len(rows) <= end + 3:
        yield from rows.tolist()


def _is_repeated(frame: pd.DataFrame, place: int, value: str) -> bool:
    return int((frame.iloc[:, place] == value).sum()) > 1
