"""Codes with value labels, and dates, as statistical packages keep them."""

import collections
import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from rps_jax._base import checks
from rps_jax._base.words import counted
from rps_jax._read import text
from rps_jax._read.dialect import Dialect
from rps_jax._read.formats.file import numbered
from rps_jax._read.header import Wanted
from rps_jax._read.table import Table


def warn_of_lost_dates(
    lost: Mapping[Hashable, int], header: list[Hashable], wanted: Wanted
) -> None:
    for name in (header[place] for place in wanted.places(header)):
        if count := lost.get(name):
            checks.warn(
                f"In {checks.show(name)}, dates outside the years 1 to 9999 are read as missing, "
                f"in {counted(count, 'row')}. If they mean 'not yet' or 'never', recode them.",
                lasting=True,
            )


def labelled(
    frame: pd.DataFrame,
    labels: Mapping[Hashable, Mapping[Any, str]],
    wanted: Wanted,
    dialect: Dialect,
) -> Table:
    """Labels become levels in the order of their codes, except in columns wanted as numbers."""
    table, header = numbered(frame, dialect), list(frame.columns)
    numbers: dict[Hashable, dict[Any, float]] = {}
    declared = {
        header[place]: set(map(text.fold, values))
        for name, values in wanted.declared
        for place in wanted.places(header, [name])
    }
    for name in (header[place] for place in wanted.places(header)):
        if not (names := labels.get(name)):
            continue
        column = table.column(name, "features")
        missing = [
            c for c, label in names.items() if any(map(column.is_marked_missing, (c, label)))
        ]
        table.frame[name] = values = column.values.mask(column.values.isin(missing))
        codes = [
            c for c in sorted(values.dropna().unique().tolist()) if not column.is_marked_missing(c)
        ]
        plain = {c: int(c) if isinstance(c, float) and c.is_integer() else c for c in codes}
        named = [names[code] for code in codes if code in names]
        if name in declared:  # by its labels or by its codes
            by_label, by_code = (
                declared[name] & set(map(text.fold, each)) for each in (named, plain.values())
            )
            stays = bool(by_code and not by_label)
        else:  # a few labels, such as "90 or more", do not make a covariate's numbers into groups
            stays = header.index(name) in wanted.undecided(header) and len(named) < len(codes)
        if not named or stays or header.index(name) in wanted.places(header, wanted.numeric):
            continue
        uses = collections.Counter(map(text.fold, named))
        levels = [
            code
            if code not in names
            else names[code] + f" ({code})" * (uses[text.fold(names[code])] > 1)
            for code in plain.values()
        ]
        places = pd.Index(codes).get_indexer(values)
        table.frame[name] = pd.Categorical.from_codes(places, levels, ordered=True)
        if column.is_numeric:
            numbers[name] = dict(zip(levels, plain.values()))
    return dataclasses.replace(table, labelled=numbers)
