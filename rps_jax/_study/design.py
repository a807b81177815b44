"""The grid of cells, the profiles that have data, and the blocks that they form."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._base.arrays import as_keys, strides
from rps_jax._base.errors import CannotShowError, UnknownLevel
from rps_jax._geometry.axis import Axis
from rps_jax._geometry.grid import Grid
from rps_jax._read.dialect import Dialect
from rps_jax._read.header import Wanted
from rps_jax._read.names import matches
from rps_jax._read.source import read_table
from rps_jax._study.feature import MISSING, Feature
from rps_jax._study.levels import MOST_PROFILES

MOST_CELLS = 2**53  # pool numbers pass through float64
MOST_LISTED = 2**22  # cells in one table of results


@dataclasses.dataclass(frozen=True)
class Profile:
    name: str
    first: np.ndarray  # [M] its lowest level of each feature
    lengths: np.ndarray  # [M]
    ordered: tuple[bool, ...]  # [M]
    switches: int  # bit m is set if feature m is a control that is on
    occupied: np.ndarray  # [K] its places among the design's occupied cells

    @functools.cached_property
    def axes(self) -> np.ndarray:
        """[A] the features with a choice to make. The widest is last, where bounds are exact."""
        order = np.argsort([self._axis(m).pieces for m in range(len(self.lengths))], kind="stable")
        return order[self.lengths[order] > 1]

    @functools.cached_property
    def listed_bits(self) -> np.ndarray:
        """[J] its bits in the order in which results list them: by feature, and then by level."""
        return np.lexsort([self.grid.bit_ends[0], self.axes[self.grid.bit_axis]])

    @functools.cached_property
    def grid(self) -> Grid:
        return Grid(tuple(map(self._axis, self.axes)))

    def local(self, cells: np.ndarray) -> np.ndarray:
        """[Q, M] -> [Q, A]"""
        return cells[:, self.axes] - self.first[self.axes].astype(cells.dtype)

    def labels(self, cuts: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """[C, J], [Q, M] -> [C, Q] pool numbers. Among many features, few need to be read."""
        grid = self.grid
        used = np.unique(grid.bit_axis[cuts.any(0)])
        levels = cells[:, self.axes[used]] - self.first[self.axes[used]].astype(cells.dtype)
        fewer = grid if len(used) == len(grid.axes) else Grid(tuple(grid.axes[a] for a in used))
        return fewer.labels(cuts[:, np.isin(grid.bit_axis, used)], levels)

    def tilings(self, cuts: np.ndarray) -> list[np.ndarray]:
        """[J] -> for each feature, the piece of each of the profile's levels."""
        found = dict(zip(self.axes.tolist(), self.grid.tilings(cuts[None])))
        return [found[m][0] if m in found else np.zeros(1, int) for m in range(len(self.lengths))]

    def _axis(self, m: int) -> Axis:
        return Axis(int(self.lengths[m]), self.ordered[m])


@dataclasses.dataclass(frozen=True)
class Design:
    features: tuple[Feature, ...]
    pool_across: tuple[int, ...]
    cells: np.ndarray  # [K, M] the occupied ones, in row-major order
    dialect: Dialect = dataclasses.field(
        default_factory=Dialect
    )  # how to read the values of further rows

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.features))

    @functools.cached_property
    def profiles(self) -> tuple[Profile, ...]:
        keys, first, counts, order = self._by_profile
        if len(keys) > MOST_PROFILES:
            raise ValueError(
                f"The rows fall in {len(keys):,} profiles, and the limit is {MOST_PROFILES:,}. "
                "Name fewer features in controls= and strata=, or group a stratum with bins=."
            )
        members = np.split(order, counts.cumsum()[:-1])
        return tuple(map(self._profile, self._corners(self.cells[first]).tolist(), members))

    @functools.cached_property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        """Profiles that single switches of `pool_across` connect. No others can merge."""
        place = {tuple(profile.first): index for index, profile in enumerate(self.profiles)}
        blocks = []
        while place:
            corner = next(iter(place))
            block, reached = [place.pop(corner)], [corner]
            for corner in reached:
                for m in self.pool_across:
                    other = (*corner[:m], 1 - corner[m], *corner[m + 1 :])
                    if other in place:
                        block.append(place.pop(other))
                        reached.append(other)
            blocks.append(tuple(sorted(block)))
        return tuple(blocks)

    def profile_of(self, cells: np.ndarray) -> np.ndarray:
        """[Q, M] -> [Q], −1 in a profile without data."""
        if not self.profiling:
            return np.zeros(len(cells), int)
        known, keys = self._by_profile[0], self._profile_keys(cells)
        places = np.searchsorted(known, keys).clip(max=len(known) - 1)
        return np.where(known[places] == keys, places, -1)

    def block_of(self, cells: np.ndarray) -> np.ndarray:
        """[Q, M] -> [Q], −1 in a profile without data."""
        return self._block_of_profile[self.profile_of(cells)]

    def at(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """[Q] the value for each cell, from `values` [K] for the occupied ones; 0 for the rest."""
        known, keys = self._keys, self.flat(cells)
        places = np.searchsorted(known, keys).clip(max=len(known) - 1)
        return np.where(known[places] == keys, values[places], 0)

    def flat(self, cells: np.ndarray) -> np.ndarray:
        """[Q] keys that sort in row-major order: each cell's place, if the grid is small enough."""
        return _keys(cells, self.shape)

    @functools.cached_property
    def profiling(self) -> list[int]:
        """The features that tell profiles apart."""
        return [m for m, feature in enumerate(self.features) if feature.role != "ordered"]

    def represent(self, cells: np.ndarray, kept: Sequence[int]) -> np.ndarray:
        """[..., M] with every other feature at the lowest level of the cell's profile."""
        represented = self._corners(cells)
        represented[..., kept] = cells[..., kept]
        return represented

    def size(self, choices: Sequence[np.ndarray]) -> int:
        """How many cells `listed` would give."""
        return sum(math.prod(map(len, inside)) for inside in self._by_each_profile(choices))

    def _by_each_profile(self, choices: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
        for profile in self.profiles:
            ends = profile.first + profile.lengths
            yield [c[(c >= low) & (c < end)] for c, low, end in zip(choices, profile.first, ends)]

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        return self.flat(self.cells)

    def _profile_keys(self, cells: np.ndarray) -> np.ndarray:
        shape = [self.shape[m] for m in self.profiling]
        highest = [
            1 if self.features[m].role == "control" else self.shape[m] for m in self.profiling
        ]
        return _keys(np.minimum(cells[:, self.profiling], np.array(highest, int)), shape)

    def sigma(self, profile: Profile, cuts: np.ndarray) -> dict[Hashable, np.ndarray]:
        """[J] -> the paper's Σ. An unordered feature's row is a matrix over pairs of levels."""
        return {
            f.name: (tiling[:, None] == tiling if f.unordered else np.diff(tiling) == 0).astype(
                np.int8
            )
            for f, tiling in zip(self.features, profile.tilings(cuts))
            if f.role != "stratum"
        }

    def boundary(self, profile: Profile, bit: int | np.integer) -> tuple[Feature, int, int]:
        """A bit's feature, and the two levels that it pools or parts."""
        m = profile.axes[profile.grid.bit_axis[bit]]
        return self.features[m], *(profile.first[m] + profile.grid.bit_ends[:, bit]).tolist()

    def index(self, name: Hashable, argument: str) -> int:
        return feature_index(name, [feature.name for feature in self.features], argument)

    def encode(
        self, rows: Any, matters: Callable[[int], bool] = lambda m: True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distinct cells of some rows, [Q, M], and each row's place among them or −1.

        A value that is no level is an error, if its feature `matters`. Otherwise any will do.
        """
        wanted = Wanted(
            numeric=tuple(f.name for f in self.features if f.edges),
            levelled=tuple(f.name for f in self.features if not f.edges),
            declared=tuple((f.name, f.spellings) for f in self.features),
            spelt=tuple(f.name for f in self.features if not (f.edges or f.values)),
        )
        table = read_table(rows, wanted, self.dialect, "rows")
        codes = []
        for m, feature in enumerate(self.features):
            column = table.column(feature.name, "features")
            try:
                codes.append(feature.encode(column))
            except UnknownLevel:
                if feature.role != "ordered" or matters(m):
                    raise
                codes.append(column.groups().clip(0 if feature.has_missing else MISSING, 0))
        complete = np.all([column != MISSING for column in codes], axis=0)
        cells, found = distinct_cells([column[complete] for column in codes], self.shape)
        places = np.full(len(complete), -1)
        places[complete] = found
        return cells, places

    def choices(self, where: Mapping[Hashable, Any] | None) -> list[np.ndarray]:
        """For each feature, the levels that `where` picks: one, several, or by default all."""
        if not isinstance(where, Mapping | None):
            raise TypeError(f"where= must map features to levels, not {where!r}.")
        picked = [np.arange(length) for length in self.shape]
        for name, levels in (where or {}).items():
            m = self.index(name, "where")
            codes = [self.features[m].code(v, "where") for v in checks.names("where", levels)]
            picked[m] = np.unique(np.array(codes, int))
        return picked

    def listed(self, choices: Sequence[np.ndarray]) -> np.ndarray:
        """[Q, M] the cells with these levels that lie in profiles with data, in row-major order."""
        parts, size = [], 0
        for inside in self._by_each_profile(choices):
            counts = tuple(map(len, inside))
            if (size := size + math.prod(counts)) > MOST_LISTED:
                raise CannotShowError(
                    f"That would list more than {MOST_LISTED:,} cells. Fix some features' levels "
                    "with where=, or call predict on the rows that you need."
                )
            if math.prod(counts):
                places = unravel(np.arange(math.prod(counts)), counts)
                parts.append(np.column_stack([c[p] for c, p in zip(inside, places.T)]))
        cells = np.concatenate([self.cells[:0], *parts], dtype=np.int16)
        return cells[np.argsort(self.flat(cells))]

    def frame(
        self, cells: np.ndarray, results: Mapping[str, Any], features: Sequence[int] | None = None
    ) -> pd.DataFrame:
        """A table of cells in the user's level names, with results beside them."""
        shown = range(len(self.features)) if features is None else features
        levels = {self.features[m].name: self.features[m].column(cells[:, m]) for m in shown}
        return tidy_frame(levels, results)

    @functools.cached_property
    def _by_profile(self) -> tuple[np.ndarray, ...]:
        keys = self._profile_keys(self.cells)
        found = np.unique(keys, return_index=True, return_counts=True)
        return (*found, np.argsort(keys, kind="stable"))

    @functools.cached_property
    def _block_of_profile(self) -> np.ndarray:
        blocks = np.full(len(self.profiles) + 1, -1)
        for index, block in enumerate(self.blocks):
            blocks[list(block)] = index
        return blocks

    def _corners(self, cells: np.ndarray) -> np.ndarray:
        """[Q, M] the lowest cell of each cell's profile."""
        highest = [{"ordered": 0, "control": 1, "stratum": len(f)}[f.role] for f in self.features]
        return np.minimum(cells, np.array(highest, cells.dtype))

    def _profile(self, corner: list[int], occupied: np.ndarray) -> Profile:
        lengths, words, switches = [], [], 0
        for m, (feature, level) in enumerate(zip(self.features, corner)):
            if feature.role == "ordered":
                lengths.append(len(feature))
            elif feature.role == "stratum":
                lengths.append(1)
                words.append(f"{feature.name} = {feature.names[level]}")
            else:
                lengths.append(len(feature) - 1 if level else 1)
                words.append(f"{feature.name} {'on' if level else 'off'}")
                switches |= level << m
        name = ", ".join(words) or "all"
        ordered = tuple(not feature.unordered for feature in self.features)
        return Profile(name, np.array(corner), np.array(lengths), ordered, switches, occupied)


def feature_index(name: Hashable, features: Sequence[Hashable], argument: str) -> int:
    places = matches(name, features)
    if len(places) != 1:
        raise ValueError(
            f"{argument}= names {checks.show(name)}, which is not among the features "
            f"({checks.listing(features)}).{checks.suggestion(name, features)}"
        )
    return places[0]


def tidy_frame(levels: Mapping[Hashable, Any], results: Mapping[str, Any]) -> pd.DataFrame:
    """Features, then results. A result named like a feature gains an underscore."""
    columns = dict(levels)
    for name, values in results.items():
        while name in columns:
            name += "_"
        columns[name] = values
    frame = pd.DataFrame(dict(enumerate(columns.values())))
    return frame.set_axis(pd.Index(list(columns), tupleize_cols=False), axis=1)


def _keys(cells: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    if math.prod(shape) <= MOST_CELLS:
        return cells @ strides(shape)
    return as_keys(cells.astype(">u2" if max(shape) > 256 else np.uint8))


def unravel(flat: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """[Q] -> [Q, M]"""
    cells = np.empty((len(flat), len(shape)), np.int16)
    for m in reversed(range(len(shape))):
        flat, cells[:, m] = np.divmod(flat, shape[m])
    return cells


def distinct_cells(
    codes: Sequence[np.ndarray], shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """From each feature's levels [rows]: the cells that occur [K, M], and each row's place."""
    size = math.prod(shape)
    if size > MOST_CELLS:  # too many to number at once, so renumber them on the way
        places, seen = np.zeros(len(codes[0]), np.int64), 1
        for column, length in zip(codes, shape):
            if seen * length >= 2**62:
                distinct, places = np.unique(places, return_inverse=True)
                seen = len(distinct)
            places, seen = places * length + column, seen * length
        _, first, places = np.unique(places, return_index=True, return_inverse=True)
        return np.stack([column[first] for column in codes], 1, dtype=np.int16), places
    flat: np.ndarray = np.zeros(len(codes[0]), np.int32 if size < 2**31 else np.int64)
    for column, length in zip(codes, shape):
        flat *= length
        flat += column
    if size > 4 * len(flat):
        places, occupied = pd.factorize(flat, sort=True)
        return unravel(occupied, shape), places
    occurs = np.bincount(flat, minlength=size) > 0
    return unravel(np.flatnonzero(occurs), shape), (occurs.cumsum() - 1).take(flat)
