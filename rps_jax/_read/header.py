"""Finding a file's header among its first rows, by the columns that the user asked for."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from rps_jax._read import text
from rps_jax._read.dialect import option
from rps_jax._read.names import matches


@dataclasses.dataclass(frozen=True)
class Wanted:
    """What the caller will ask of a table."""

    numeric: tuple[Hashable, ...] = ()  # columns to be read as numbers
    levelled: tuple[Hashable, ...] = ()  # columns to be read as levels
    declared: tuple[tuple[Hashable, tuple[Any, ...]], ...] = ()  # some, with their values
    spelt: tuple[Hashable, ...] = ()  # those of them in which 01 and 1 may be different codes
    either: tuple[Hashable, ...] = ()  # columns of numbers or of groups, whichever they hold
    rest: bool = False  # whether every other column is wanted, as one of `either`

    @property
    def columns(self) -> tuple[Hashable, ...]:
        return (*self.numeric, *self.levelled, *self.either)

    @property
    def levels(self) -> tuple[Any, ...]:
        return tuple(value for _, values in self.declared for value in values)

    def places(
        self, header: Sequence[Hashable], among: Sequence[Hashable] | None = None
    ) -> list[int]:
        if self.rest and among is None:
            return list(range(len(header)))
        names = self.columns if among is None else among
        return sorted({place for name in names for place in matches(name, header)})

    def undecided(self, header: Sequence[Hashable]) -> list[int]:
        """The places of the columns that may hold numbers or groups."""
        if not self.rest:
            return self.places(header, self.either)
        return sorted(
            {*range(len(header))} - {*self.places(header, (*self.numeric, *self.levelled))}
        )

    def all_in(self, header: Sequence[Hashable]) -> bool:
        return all(matches(name, header) for name in self.columns)


class Header(NamedTuple):
    row: int
    names: list[Any]
    found: int  # how many of the wanted columns it names


def find_header(rows: Sequence[Sequence[Any]], wanted: Wanted, given: int | None) -> Header:
    """The first row that names the most wanted columns; failing that, the first of the fullest."""
    if given is not None and given > len(rows):
        raise ValueError(f"{option('header_row')} is {given}, but there are {len(rows)} rows.")
    words = set(map(text.fold, wanted.columns))

    def merit(row: int) -> tuple[int, int]:
        cells = [text.fold(cell) for cell in rows[row]]
        filled = sum(map(bool, cells))
        found = len(words.intersection(cells))
        return found, min(filled, 2) if found else filled

    row = max(range(len(rows)), key=merit) if given is None else given - 1
    names = [text.tidy(cell) if isinstance(cell, str) else cell for cell in rows[row]]
    return Header(row, names, merit(row)[0])
