"""A plain brute force, written from the definitions. It shares no code with the package.

A cell is a tuple of level numbers, a pool is a frozenset of cells, and a partition is a frozenset
of pools. Tables have features x0, x1, … with levels 0, 1, …, an outcome y and perhaps weights w.
"""

import dataclasses
import functools
import itertools

import numpy as np
import pandas as pd


@dataclasses.dataclass
class Study:
    table: pd.DataFrame
    shape: tuple
    controls: tuple = ()
    strata: tuple = ()
    pool_across: tuple = ()
    unordered: tuple = ()
    model: object = "mean"
    prior: object = "pools"
    penalty: float = 0.02
    eta: float = 20.0
    variance: float | None = None
    max_pools: int | None = None
    max_features: int | None = None
    min_rows: int | None = None

    @property
    def features(self):
        return [f"x{m}" for m in range(len(self.shape))]

    def arguments(self):
        """The same study, as arguments of `fit`."""
        named = {
            role: [f"x{m}" for m in getattr(self, role)]
            for role in ("controls", "strata", "pool_across", "unordered")
        }
        passed = ("model", "prior", "penalty", "eta", "variance", "max_pools", "max_features")
        passed += ("min_rows",)
        return {
            "data": self.table,
            "outcome": "y",
            "features": self.features,
            "levels": {f"x{m}": list(range(length)) for m, length in enumerate(self.shape)},
            "weights": "w" if "w" in self.table else None,
            **named,
            **{name: getattr(self, name) for name in passed},
        }

    def profile(self, cell):
        return tuple(
            min(level, 1) if m in self.controls else level if m in self.strata else 0
            for m, level in enumerate(cell)
        )

    @functools.cached_property
    def row_cells(self):
        return list(map(tuple, self.table[self.features].to_numpy().tolist()))

    @functools.cached_property
    def cells(self):
        """Those in profiles with data, in row-major order."""
        with_data = set(map(self.profile, self.row_cells))
        grid = itertools.product(*map(range, self.shape))
        return [cell for cell in grid if self.profile(cell) in with_data]

    @functools.cached_property
    def weights(self):
        y = self.table["y"].to_numpy(float)
        weights = self.table["w"].to_numpy(float) if "w" in self.table else np.ones(len(y))
        weights = weights / weights.mean()
        if self.model == "unequal_variance":
            for cell in set(self.row_cells):
                rows = self.rows({cell})
                errors = y[rows] - np.average(y[rows], weights=weights[rows])
                weights[rows] *= (len(rows) + 3) / (weights[rows] @ errors**2 + 4 * self.variance)
        return weights / weights.mean()

    def rows(self, pool):
        return [row for row, cell in enumerate(self.row_cells) if cell in pool]

    def columns(self, cells):
        x = pd.DataFrame(np.array(cells, float), columns=self.features)
        if self.model == "linear":
            return np.column_stack(
                [np.ones(len(x)), x.drop(columns=[f"x{m}" for m in self.unordered])]
            )
        if callable(self.model):
            return np.column_stack([np.ones(len(x)), pd.DataFrame(self.model(x))])
        return np.ones((len(x), 1))

    def fitted(self, pool, cells):
        """The pool's estimate at each of `cells`, dropping columns that earlier ones span."""
        rows = self.rows(pool)
        if not rows:
            return np.full(len(cells), np.nan)
        x = self.columns([self.row_cells[row] for row in rows])
        kept = []
        for column in range(x.shape[1]):
            if np.linalg.matrix_rank(x[:, [*kept, column]], tol=1e-9) > len(kept):
                kept.append(column)
        root, y = np.sqrt(self.weights[rows]), self.table["y"].to_numpy(float)[rows]
        solution = np.linalg.lstsq(x[:, kept] * root[:, None], y * root)[0]
        return self.columns(cells)[:, kept] @ solution

    def loss(self, pool):
        rows = self.rows(pool)
        if not rows:
            return 0.0
        y, weights = self.table["y"].to_numpy(float)[rows], self.weights[rows]
        if hasattr(self.model, "loss_of_rows"):
            return self.model.loss_of_rows(y, weights)
        if self.model == "bernoulli":
            rate = np.average(y, weights=weights)
            return -weights @ np.log(np.where(y == 1, rate, 1 - rate))
        return weights @ (y - self.fitted(pool, [self.row_cells[row] for row in rows])) ** 2

    @functools.cached_property
    def _loss(self):
        return functools.cache(self.loss)

    def score(self, partition):
        if self.prior == "pools":
            size = len(partition)
        elif self.prior == "covariance":
            size = len(self.cells) ** 2 - sum(len(pool) ** 2 for pool in partition)
        else:
            size = self.prior(len(partition))
        return sum(map(self._loss, partition)) / len(self.table) + self.penalty * size

    def grids(self, profile):
        """Every permissible list of pools of one profile."""
        cells = [cell for cell in self.cells if self.profile(cell) == profile]
        rows = [
            groupings(sorted({c[m] for c in cells}), m in self.unordered)
            for m in range(len(self.shape))
        ]
        for pieces in itertools.product(*rows):
            pools = [frozenset(itertools.product(*box)) for box in itertools.product(*pieces)]
            if len(pools) > 1 and self.min_rows and min(map(self.size, pools)) < self.min_rows:
                continue
            if sum(len(row) > 1 for row in pieces) <= (self.max_features or len(pieces)):
                yield pools

    def size(self, pool):
        return len(self.rows(pool))

    def is_step(self, a, b):
        """Between cells of two profiles. Any level of an unordered control is one step from off."""
        differing = [m for m in range(len(a)) if a[m] != b[m]]
        return distance(a, b) == 1 or (len(differing) == 1 and differing[0] in self.unordered)

    def may_merge(self, parts):
        """The four rules, for boxes that would form one pool."""
        profiles = [self.profile(min(part)) for part in parts]
        fixed = [m for m in range(len(self.shape)) if m not in self.pool_across]
        if len({tuple(profile[m] for m in fixed) for profile in profiles}) > 1:
            return False
        if len(set(profiles)) < len(parts):
            return False
        for (p, a), (q, b) in itertools.combinations(zip(profiles, parts), 2):
            if distance(p, q) == 1 and not any(self.is_step(c, d) for c in a for d in b):
                return False
        if reach(profiles[0], profiles, lambda p, q: distance(p, q) == 1) != set(profiles):
            return False
        return all(
            high in reach(low, profiles, lambda p, q: distance(p, q) == 1 and p < q)
            for low, high in itertools.permutations(profiles, 2)
            if all(a <= b for a, b in zip(low, high))
        )

    @functools.cached_property
    def _may_merge(self):
        return functools.cache(self.may_merge)

    def merges(self, parts):
        """Every way to group the boxes into pools."""
        if not parts or not self.pool_across:
            yield parts
            return
        first, others = parts[0], parts[1:]
        by_profile = itertools.groupby(others, lambda part: self.profile(min(part)))
        options = [[None, *group] for key, group in by_profile if key != self.profile(min(first))]
        for picked in itertools.product(*options):
            partners = tuple(part for part in picked if part)
            if self._may_merge((first, *partners)):
                for rest in self.merges([part for part in others if part not in partners]):
                    yield [first.union(*partners), *rest]

    @functools.cached_property
    def scores(self):
        """{partition: score} for every permissible partition, best first."""
        profiles, scores = sorted(set(map(self.profile, self.cells))), {}
        for grids in itertools.product(*(list(self.grids(profile)) for profile in profiles)):
            for pools in self.merges([pool for grid in grids for pool in grid]):
                if len(pools) <= (self.max_pools or len(pools)):
                    scores[frozenset(pools)] = self.score(pools)
        finite = (item for item in scores.items() if item[1] < np.inf)
        return dict(sorted(finite, key=lambda item: item[1]))

    def rashomon_set(self, tau=None, epsilon=None, threshold=None):
        best = min(self.scores.values())
        if tau is not None:
            threshold = best - np.log(1 - tau) / self.eta
        if epsilon is not None:
            threshold = best * (1 + epsilon)
        return {p: s for p, s in self.scores.items() if s <= threshold + 1e-12 * abs(threshold)}

    def posterior(self, partitions):
        scores = np.array([self.scores[partition] for partition in partitions])
        odds = np.exp(self.eta * (scores.min() - scores))
        return odds / odds.sum()

    @functools.cached_property
    def _estimates(self):
        return functools.cache(lambda pool: dict(zip(pool, self.fitted(pool, list(pool)))))

    def estimates(self, partition):
        """{cell: estimate}"""
        return {cell: v for pool in partition for cell, v in self._estimates(pool).items()}

    @functools.cached_property
    def grid(self):
        return pd.DataFrame(self.cells, columns=self.features)

    def pools_of(self, member):
        """One of the package's `Partition`s, in this module's terms."""
        pools = {}
        for cell, label in zip(self.cells, member.labels(self.grid)):
            pools.setdefault(label, []).append(cell)
        return frozenset(map(frozenset, pools.values()))

    def members_of(self, rps):
        """The same for a whole set. It reads labels in one batch, since sets can be large."""
        cells, members = np.array(self.cells, np.int16), rps._members
        labels, _ = members.read(members.choices, cells) if len(rps) else ([], None)
        blocks, found = rps._design.block_of(cells).tolist(), []
        for row in labels:
            pools = {}
            for cell, key in zip(self.cells, zip(blocks, row.tolist())):
                pools.setdefault(key, []).append(cell)
            found.append(frozenset(map(frozenset, pools.values())))
        return found


def groupings(levels, unordered):
    """Each level joins the last piece, or if `unordered` any piece, or starts one."""
    found = [[levels[:1]]]
    for level in levels[1:]:
        found = [
            [*pieces[:at], [*(pieces[at] if at < len(pieces) else []), level], *pieces[at + 1 :]]
            for pieces in found
            for at in range(0 if unordered else len(pieces) - 1, len(pieces) + 1)
        ]
    return found


def distance(a, b):
    return sum(abs(x - y) for x, y in zip(a, b))


def reach(start, profiles, is_step):
    reached = {start}
    for _ in profiles:
        reached |= {q for p in reached for q in profiles if is_step(p, q)}
    return reached


def weighted_mean(values, weights):
    """Over the first axis, skipping NaN."""
    values = np.asarray(values, float)
    with np.errstate(invalid="ignore"):
        return weights @ np.nan_to_num(values) / (weights @ ~np.isnan(values))
