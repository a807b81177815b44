"""Every split of every feature in two, on the data and under random signs (a wild bootstrap)."""

import dataclasses
import functools
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from rps_jax._base.arrays import binary, ratio, starts
from rps_jax._inference.sample import Sample
from rps_jax._study.design import Design
from rps_jax._study.feature import Feature

_DRAWS = 499
_FEW_UNITS = 2**11  # cells or clusters, for which a penalty can afford four times the draws
_ENTRIES = 2**21
_MANY_ROWS = 5  # a cell's score is then nearer normal than a single sign
_MOST_DENSE = 2**11  # levels in all profiles


class Split(NamedTuple):
    """A feature's strongest."""

    statistic: float  # NaN if it has none
    profile: int
    side: np.ndarray  # [L] true for the levels on the side without the lowest


@dataclasses.dataclass(frozen=True)
class Splits:
    """Residuals are from one estimate for each profile, unless they are `pure` noise."""

    design: Design
    sample: Sample
    seed: tuple[int, ...]
    effects: int  # of each cell's own, beside its baseline; 0 for means
    pure: bool = False
    fine: bool = False  # whether a quantile is wanted, which needs more draws than a test

    def strongest(self) -> list[Split]:
        found = []
        for m, sums in enumerate(self._by_feature(self._observed[None])):
            statistics = np.abs(self._contrasts(m, sums)[0]) * self._scales[m]
            if not self._scales[m].any():
                found.append(Split(np.nan, 0, np.zeros(self.design.shape[m], bool)))
                continue
            profile, split = np.unravel_index(statistics.argmax(), statistics.shape)
            found.append(Split(statistics.max(), int(profile), self._sides[m][:, split] > 0))
        return found

    def p_values(self, statistics: np.ndarray) -> np.ndarray:
        """Against the largest statistic of all splits of all features (max-t)."""
        beyond = (self._largest(self._scales)[:, None] >= statistics * (1 - 1e-5)).sum(0)
        p = (1 + beyond) / (1 + self._count)
        # Past the last draw, Bonferroni's bound may say more.
        bound = 2 * sum(map(np.count_nonzero, self._scales)) * special.ndtr(-statistics)
        return np.where(beyond > 0, p, np.minimum(p, bound))

    def gains(self) -> list[np.ndarray]:
        """For each feature, [draws, splits] what each would take off the squared error."""
        return list(self._drawn([np.sqrt(np.nan_to_num(ratio(1, v))) for v in self._information]))

    def _largest(self, scales: list[np.ndarray]) -> np.ndarray:
        return np.sqrt(np.max([each.max(1, initial=0) for each in self._drawn(scales)], axis=0))

    def _drawn(self, scales: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Squared, and in a design of many profiles only the largest of each draw."""
        for m, sums in enumerate(self._by_feature(self._draws)):
            step = _ENTRIES // max(1, scales[m].size) + 1
            parts = (
                self._contrasts(m, sums[at : at + step]) * scales[m]
                for at in range(0, self._count, step)
            )
            squares = (np.square(part).reshape(len(part), -1) for part in parts)
            few = step >= self._count // 8
            yield np.vstack([s if few else s.max(1, keepdims=True) for s in squares])

    def _contrasts(self, m: int, sums: np.ndarray) -> np.ndarray:
        """[X, profiles, L] -> [X, profiles, splits] one side's sum, less its share of the whole."""
        return sums @ self._sides[m] - sums.sum(2, keepdims=True) * self._shares[m]

    def _by_feature(self, sums: np.ndarray) -> list[np.ndarray]:
        """[X, profiles · levels] -> for each feature, [X, profiles, L]"""
        by_profile = sums.reshape(len(sums), len(self.design.profiles), -1)
        return np.split(by_profile, np.cumsum(self.design.shape)[:-1], axis=2)

    def _level_sums(self, values: np.ndarray) -> np.ndarray:
        """[K] -> [profiles · levels]"""
        design, count = self.design, len(self.design.profiles)
        each = (
            np.bincount(self._home * n + levels, values, count * n).reshape(count, n)
            for levels, n in zip(design.cells.T, design.shape)
        )
        return np.hstack(list(each)).ravel()

    def _dummies(self, some: slice) -> sparse.csr_array:
        """[cells, profiles · levels]"""
        cells, shape = self.design.cells[some], np.array(self.design.shape)
        columns = cells + starts(shape) + self._home[some, None] * shape.sum()
        parts = (
            np.ones(cells.size, np.float32),
            columns.ravel(),
            np.arange(len(cells) + 1) * len(shape),
        )
        return sparse.csr_array(parts, (len(cells), shape.sum() * len(self.design.profiles)))

    @property
    def _count(self) -> int:
        units = len(self.sample.sandwich.clusters or self.design.cells)
        return 4 * _DRAWS + 3 if self.fine and units <= _FEW_UNITS else _DRAWS

    @functools.cached_property
    def _home(self) -> np.ndarray:
        return self.design.profile_of(self.design.cells)

    @functools.cached_property
    def _sides(self) -> list[np.ndarray]:
        return list(map(_sides, self.design.features))

    @functools.cached_property
    def _weights(self) -> list[np.ndarray]:
        """For each feature, [profiles, L]."""
        return [
            each[0] for each in self._by_feature(self._level_sums(self.sample.moments.weight)[None])
        ]

    @functools.cached_property
    def _shares(self) -> list[np.ndarray]:
        each = zip(self._weights, self._sides)
        return [np.nan_to_num(ratio(w @ sides, w.sum(1, keepdims=True))) for w, sides in each]

    @functools.cached_property
    def _information(self) -> list[np.ndarray]:
        """W s (1 − s), which is exactly 0 if a side is empty."""
        each = zip(self._weights, self._sides, self._shares)
        return [w @ (1 - sides) * share for w, sides, share in each]

    @functools.cached_property
    def _null(self) -> np.ndarray:
        """[K] from the origin."""
        moments = self.sample.moments
        total, weight = (np.bincount(self._home, each) for each in (moments.total, moments.weight))
        return ratio(total, weight, 0)[self._home]

    @functools.cached_property
    def _observed(self) -> np.ndarray:
        moments = self.sample.moments
        return self._level_sums(moments.total - self._null * moments.weight)

    @functools.cached_property
    def _noise(self) -> tuple[np.ndarray, sparse.csr_array | None]:
        """The variance of each cell's score [K], and the clusters' scores."""
        moments, sandwich = self.sample.moments, self.sample.sandwich
        if self.pure:
            return np.where(np.isnan(sandwich.own), sandwich.common, sandwich.own), None
        null = dataclasses.replace(sandwich, degrees=moments.n).about(
            moments.origin + self._null, moments.n
        )
        # Residuals fall short by what is still fitted under the null: baselines and covariates.
        baselines, informing = np.ones(len(moments.rows)), int(np.sum(moments.weight > 0))
        if sandwich.saturated:
            baselines = moments.rows / (moments.rows - self.effects).clip(1)
            left = sandwich.degrees + informing - 1
            free = moments.n - (len(moments.rows) + (self.effects - 1) * informing) * (
                self.effects > 0
            )
        else:  # taking out the features shrinks a contrast as much as it does the residuals
            left = sandwich.degrees + sum(self.design.shape) - len(self.design.shape)
            free = moments.n
        own = null.own * baselines * max(1, free / max(left, 1))
        if (clusters := null.clusters) is None:
            return own, None
        factors = np.sqrt(baselines * len(clusters) / (len(clusters) - 1)) / clusters.correction
        return own, clusters.scores.multiply(factors).tocsr()

    @functools.cached_property
    def _draws(self) -> np.ndarray:
        """[draws, profiles · levels]"""
        (own, scores), design = self._noise, self.design
        # With the same draws, all studies would err the same way.
        study = zlib.crc32(self.sample.moments.rows.astype("<i8").tobytes())
        random = np.random.default_rng([*self.seed, study])
        width = len(design.profiles) * sum(design.shape)
        units = len(own) if scores is None else scores.shape[0]
        by_cluster = None if scores is None else scores @ self._dummies(slice(None))
        sums, unit = np.zeros((self._count, width)), np.sqrt(own.mean()) or 1.0
        for some in (slice(first, first + 2**12) for first in range(0, units, 2**12)):
            count = len(range(units)[some])
            bits = np.unpackbits(
                random.integers(256, size=(count, -(-self._count // 8)), dtype=np.uint8),
                axis=1,
                count=self._count,
            )
            signs = (2 * bits.view(np.int8) - 1).astype(np.float32)
            if by_cluster is None:
                many = self.sample.moments.rows[some] >= _MANY_ROWS
                signs[many] = random.standard_normal((many.sum(), self._count), np.float32)
                block = self._dummies(some)
                block.data *= (np.sqrt(own[some]) / unit).repeat(len(design.shape))
            else:
                block = (by_cluster[some] / unit).astype(np.float32)
            sums += ((block.toarray() if width <= _MOST_DENSE else block).T @ signs).T
        return sums * unit

    @functools.cached_property
    def _scales(self) -> list[np.ndarray]:
        """For each feature, [profiles, splits] one over the standard error; 0 if there is none."""
        (own, scores), found = self._noise, []
        rows, squares = (
            self._by_feature(self._level_sums(a)[None])
            for a in (self.sample.moments.informing, own)
        )
        for m, (sides, share) in enumerate(zip(self._sides, self._shares)):
            each, common = squares[m][0], self._information[m]
            if scores is None:
                robust = each @ sides * (1 - share) ** 2 + each @ (1 - sides) * share**2
                # Under skew, a side that lacks the rare large values also looks too precise.
                fewest = np.minimum(rows[m][0] @ sides, rows[m][0] @ (1 - sides)).clip(1)
                common = (
                    common * np.nan_to_num(ratio(each.sum(1), self._weights[m].sum(1)))[:, None]
                )
                robust = np.clip(common, robust, robust * (2 + 200 / fewest))
            else:
                products = self._cluster_products(m, scores) @ np.column_stack(
                    [sides, np.ones(len(sides))]
                )
                robust = (products[..., :-1] * (sides - 2 * share[:, None])).sum(1)
                robust += share**2 * products[..., -1].sum(1, keepdims=True)
                robust *= robust > 1e-12 * products.max(initial=0)
            found.append(np.nan_to_num(ratio(common > 0, np.sqrt(robust.clip(0)))))
        return found

    def _cluster_products(self, m: int, scores: sparse.csr_array) -> np.ndarray:
        """[profiles, L, L] of the clusters' scores at each two levels."""
        count, levels, entries = len(self.design.profiles), self.design.shape[m], scores.tocoo()
        home = self._home[entries.col]
        places = (
            entries.row * np.int64(count) + home,
            home * levels + self.design.cells[entries.col, m],
        )
        by_level = sparse.csr_array(
            (entries.data, places), (scores.shape[0] * count, count * levels)
        )
        products, dense = (by_level.T @ by_level).tocoo(), np.zeros((count * levels, levels))
        dense[products.row, products.col % levels] = products.data
        return dense.reshape(count, levels, levels)


def _sides(feature: Feature) -> np.ndarray:
    """[L, splits]"""
    if feature.role == "stratum":
        return np.zeros((len(feature), 0))
    if feature.unordered:
        return np.pad(binary(len(feature) - 1)[1:].T, [(1, 0), (0, 0)]).astype(float)
    return np.tri(len(feature), len(feature) - 1, -1)
