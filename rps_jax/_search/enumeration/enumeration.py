"""Scoring a profile's small tables on the devices, and remembering what each came to."""

import bisect
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from rps_jax._base import tuning
from rps_jax._base.arrays import bucket
from rps_jax._kernels.loops import Chunking
from rps_jax._runtime.devices import Devices, is_repaid, pad
from rps_jax._search.enumeration import tables
from rps_jax._search.enumeration.kernels import dense
from rps_jax._search.enumeration.tables import Family
from rps_jax._search.task import Scoring, SufficientStats, check_losses


class Census(NamedTuple):
    """Of all the Σs in a profile's small tables, whatever their number of pools."""

    lowest: float
    at_cap: float  # the lowest score that cuts as many axes as it may; infinite if that is far off
    log_mass: float  # log Σ exp(−eta · score)


class Scored(NamedTuple):
    family: Family
    table: int  # within it
    scores: np.ndarray  # infinite for padding


class Ready(NamedTuple):
    """The one table of a profile without a cap, scored together with others."""

    scored: Scored
    census: Census


class Enumeration:
    """Tables are numbered family by family."""

    def __init__(
        self, stats: SufficientStats, scoring: Scoring, devices: Devices, ready: Ready | None = None
    ) -> None:
        self.stats, self.scoring, self.devices, self._ready = stats, scoring, devices, ready
        speed = len(devices.devices) * (tuning.ACCELERATED if devices.wide else 1)
        self.plan = tables.plan(stats, scoring, devices.monitor.memory, speed * tuning.CAPPED_WORK)
        self._firsts = [0, *itertools.accumulate(family.count for family in self.plan.dense)]
        # What is known of each table: a `Census`, or only a lower bound and no mass, or NaN.
        self._known = np.array([ready.census]) if ready else np.full((len(self), 3), np.nan)
        self._is_scored, self._lowest = np.full(len(self), bool(ready)), math.inf
        self._pace = 1  # batches that the next step bounds: more, while few of them survive
        self._margin = (tuning.NEGLIGIBLE + math.log(stats.sigmas)) / scoring.eta
        # Unless that is cheap, tables that only add to the coverage wait until it is asked for.
        self.is_costly = bool(stats.cap) and self.plan.work(stats) > speed * tuning.EAGER_CENSUS

    def __len__(self) -> int:
        return self._firsts[-1]

    @property
    def is_counted(self) -> bool:
        return bool((self._is_scored | (self._known[:, 0] > self._lowest + self._margin)).all())

    def census(self) -> Census:
        first = 0
        while first < len(self) and not self.is_counted:
            first, _ = self.step(first, -math.inf, counting=True)
        lowest, at_cap, _ = self._known.min(0, initial=np.inf).tolist()
        log_mass = float(np.logaddexp.reduce(self._known[:, 2], initial=-np.inf))
        return Census(lowest, at_cap if at_cap < self.scoring.ceiling else math.inf, log_mass)

    def every_table(self) -> Iterator[Scored]:
        first = 0
        while first < len(self):
            first, found = self.step(first, math.inf)
            yield from found

    def draw(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Independent draws from the posterior: packed Σs, and their numbers of pools."""
        log_mass, eta, drawn = self.census().log_mass, self.scoring.eta, []
        chances = np.exp(self._known[:, 2] - log_mass)
        counts = random.multinomial(count, chances / chances.sum())
        for family, first, end in zip(self.plan.dense, self._firsts, self._firsts[1:]):
            wanted, size = np.flatnonzero(counts[first:end]), self._batch(family)
            for some in (wanted[at : at + size] for at in range(0, len(wanted), size)):
                every = np.arange(len(some))
                scores, _ = self._score(family, some, self._sums(family, some)[0], every)
                for table, row in zip(some, np.asarray(scores)):
                    odds = np.exp(eta * (row.min() - row))
                    places = random.choice(len(row), counts[first + table], p=odds / odds.sum())
                    drawn.append(family.sigmas(table, places))
        (paths, pools), order = map(np.concatenate, zip(*drawn)), random.permutation(count)
        return paths[order], pools[order]

    def step(self, first: int, limit: float, *, counting: bool = False) -> tuple[int, list[Scored]]:
        """Take one batch of tables. Gives the next, and those that reach `limit`, best first.

        A table is scored only if its bound leaves it some chance of that, or when `counting` of
        adding to the mass.
        """
        if self._ready:
            return 1, [self._ready.scored] * bool(check_losses(self._known[:, 0])[0] <= limit)
        place = bisect.bisect(self._firsts, first) - 1
        family, offset = self.plan.dense[place], self._firsts[place]
        known = self._known[offset : offset + family.count]
        size = self._batch(family)
        ahead = tuning.LOOK_AHEAD * size
        pending = np.arange(first - offset, min(first - offset + ahead, family.count))
        reach = max(limit, self._lowest + self._margin) if counting or not self.is_costly else limit
        wanted = np.where(self._is_scored[offset + pending], limit, reach)
        most = min(self._pace * size, self._bounded[family])
        some = pending[~(known[pending, 0] > wanted)][:most]
        following = offset + 1 + int((some if len(some) else pending)[-1])
        if not len(some):
            return following, []
        sums, bounds = self._sums(family, some)
        for leading in family.leading:
            if (near := (bounds <= reach) & np.isfinite(bounds + reach)).any():
                bounds[near] = self._bounds(family, some, sums, np.flatnonzero(near), leading)
        hopeful = np.flatnonzero(bounds <= reach)
        self._pace = 1 if 2 * len(hopeful) > size else min(2 * self._pace, tuning.BOUNDED_BATCHES)
        fresh = np.isnan(known[some, 0])
        known[some[fresh], 0], known[some[fresh], 1:] = bounds[fresh], (np.inf, -np.inf)
        if not len(hopeful):
            return following, []
        if len(hopeful) > size:  # the rest wait for the next step, whose limit may rule them out
            following, hopeful = offset + int(some[hopeful[size]]), hopeful[:size]
        scores, censuses = self._score(family, some, sums, hopeful)
        some = some[hopeful]
        known[some], self._is_scored[offset + some] = np.asarray(censuses)[: len(some)], True
        lowest = check_losses(known[some, 0])
        self._lowest = min(self._lowest, lowest.min())
        order = np.argsort(lowest, kind="stable")[: np.sum(lowest <= limit)]
        rows = np.asarray(scores) if len(order) else ()
        return following, [Scored(family, int(some[at]), rows[at]) for at in order]

    @functools.cached_property
    def _bounded(self) -> dict[Family, int]:
        """The most tables to bound at once. Their sums are far smaller than their scores."""

        def most(family: Family) -> int:
            size, each = self._batch(family), family.size.levels * self.stats.totals[:1].nbytes
            if self.devices.wide or not family.leading:
                return size
            fitting = self.devices.batch(family.count, each, chunks=2)
            return max(size, min(fitting, tuning.BOUNDED_BATCHES * size))

        return {family: most(family) for family in self.plan.dense}

    def _batch(self, family: Family) -> int:
        """How many tables to score at once."""
        devices, (rows, statistics) = self.devices, self.stats.totals.shape
        if self.stats.cap is None:
            return len(devices.devices)
        each = family.bytes(statistics) + 8 * statistics * rows * devices.wide
        size = devices.batch(family.count, each, chunks=2**10)
        if devices.wide:
            return size
        work = family.bounding_work(statistics) if family.leading else family.size.rows
        work = max(work, family.size.rows / tuning.MOST_LATE)
        affordable = max(1, tuning.DENSE_LAUNCH // 4 // int(rows // 4 + work))
        return min(size, len(devices.devices) << affordable.bit_length() - 1)

    def _sums(self, family: Family, some: np.ndarray) -> tuple[jax.Array | np.ndarray, np.ndarray]:
        """The tables' sums, and a lower bound on each one's scores."""
        stats, (per_loss, per_pool, per_pair) = self.stats, self.scoring.price
        unbounded = np.full(len(some), -np.inf)
        if stats.cap is None:
            return family.filled(stats)[None], unbounded
        # One size for all the families, which then share this kernel.
        size, cells = max(self._bounded.values()), max(f.size.levels for f in self.plan.dense)
        numbers = np.array([k.first for k in family.kinds], np.int32)
        sums, losses = self.devices.launch(
            dense.marginals,
            (pad(family.chosen[some] + numbers, size), np.arange(size) < len(some)),
            *self._rows,
            family.strides.astype(np.int32),
            cells=cells,
            rule=self.scoring.rule,
            chunking=self._chunking,
            code="scattering",
        )
        if not self.scoring.rule.monotone:
            return sums, unbounded
        floors = (
            per_loss * np.asarray(losses)[: len(some)]
            + per_pool * family.fewest_pools(some)
            - per_pair * stats.grid.size**2
        )
        return sums, check_losses(floors) - self.scoring.rounding(floors)

    def _bounds(
        self,
        family: Family,
        some: np.ndarray,
        sums: jax.Array | np.ndarray,
        which: np.ndarray,
        first: int,
    ) -> np.ndarray:
        """Tighter and dearer than those of `_sums`: the `first` few axes are scored."""
        per_loss, per_pool, per_pair = self.scoring.price
        batch = (
            family.chosen[some[which], :first],
            which.astype(np.int32),
            np.ones(len(which), bool),
            per_pool * family.fewest_pools(some[which], first),
        )
        bounds = self.devices.launch(
            dense.bounds,
            [pad(column, self._bounded[family]) for column in batch],
            sums,
            self._factors(family)[:first],
            per_loss,
            cells=family.size.levels,
            rule=self.scoring.rule,
            chunking=self._chunking,
            code="summing",
        )
        bounds = check_losses(np.asarray(bounds)[: len(which)]) - per_pair * self.stats.grid.size**2
        return bounds - self.scoring.rounding(bounds)

    def _factors(self, family: Family) -> tuple[dense.Factors, ...]:
        return tuple(kind.on(self.devices) for kind in family.kinds)

    def _score(
        self, family: Family, some: np.ndarray, sums: jax.Array | np.ndarray, which: np.ndarray
    ) -> tuple[jax.Array, jax.Array]:
        size, scoring = self._batch(family), self.scoring.within(self.stats.grid.size)
        prices = np.full((len(which), 4), [*scoring.price, scoring.eta])
        batch = (
            family.chosen[some[which]],
            which.astype(np.int32),
            np.ones(len(which), bool),
            prices,
        )
        shape = tuple(kind.shape for kind in family.kinds), scoring.rule
        is_light = family.count * family.size.rows <= tuning.DENSE_LIGHT and not is_repaid(
            shape, len(which) * family.size.rows / tuning.DENSE_REPAID
        )
        found: tuple[jax.Array, jax.Array] = self.devices.launch(
            dense.scores,
            [pad(column, size) for column in batch],
            sums,
            self._factors(family),
            rule=scoring.rule,
            by_size=bool(scoring.price.per_pair),
            chunking=self._chunking,
            code="unoptimised" if is_light else "plain",
        )
        return found

    @property
    def _chunking(self) -> Chunking:
        return Chunking(None if self.devices.wide else 1)

    @functools.cached_property
    def _rows(self) -> tuple[jax.Array, jax.Array]:
        """Each factor's levels [X, K] and the totals [K, S], padded to a common size."""
        stats, size = self.stats, bucket(max(len(self.stats.cells), 64))
        dtype = np.min_scalar_type(max(each.shape.levels for each in self.plan.factors))
        self.devices.monitor.reserve(
            size * (len(self.plan.factors) * dtype.itemsize + stats.totals[:1].nbytes)
        )
        levels = [pad(each.levels(stats.cells).astype(dtype), size) for each in self.plan.factors]
        shared: tuple[jax.Array, jax.Array] = self.devices.share(
            (np.stack(levels), pad(stats.totals, size))
        )
        return shared
