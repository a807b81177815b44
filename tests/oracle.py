"""The statistics of docs/statistics.md, written plainly: expanded rows and dense matrices."""

import dataclasses
import functools

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin

FEATURES = ["a", "b"]


class Fixed(RegressorMixin, BaseEstimator):
    """A learner that learns nothing, so that its predictions do not depend on the folds."""

    def __init__(self, level=0.0, slope=0.0):
        self.level, self.slope = level, slope

    def fit(self, x, y, sample_weight=None):
        return self

    def predict(self, x):
        return self.level + self.slope * x[:, 0]


def table(treatment, seed, rows=900):
    """Confounded by a feature, with effects and noise that vary."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "a": random.integers(3, size=rows),
            "b": random.integers(2, size=rows),
            "z": random.normal(size=rows),
            "w": random.uniform(0.3, 2, rows),
            "n": random.integers(1, 4, rows),
            "g": random.integers(45, size=rows),
        }
    )
    drive = random.random(rows) + 0.1 * frame.a
    frame["t"] = {
        "mean": 0 * frame.a,
        "two": 1 * (drive > 0.6),
        "three": np.digitize(drive, [0.45, 0.8]),
        "dose": drive * (1 + frame.b),
    }[treatment]
    noise = random.normal(size=rows) * (1 + 0.3 * frame.b) + 0.4 * random.normal(size=45)[frame.g]
    effect = 2 * (frame.a > 0) + 0.3 * frame.z
    return frame.assign(y=2 * (frame.a > 1) + 0.5 * frame.z + effect * frame.t + noise)


def dummies(codes):
    return pd.get_dummies(np.asarray(codes)).to_numpy(float)


@dataclasses.dataclass
class Oracle:
    frame: pd.DataFrame
    treatment: str  # "mean", "two", "three" or "dose"
    adjust: str  # "cells", "additive", "known" or "own"
    weights: bool = False
    counts: bool = False
    clusters: bool = False

    def __post_init__(self):
        rows = self.frame.loc[self.frame.index.repeat(self.frame.n if self.counts else 1)]
        self.rows, self.n, self.y = rows, len(rows), rows.y.to_numpy()
        self.w = (rows.w / rows.w.mean()).to_numpy() if self.weights else np.ones(self.n)
        self.cell = (2 * rows.a + rows.b).to_numpy()
        self.unit = rows.g.to_numpy() if self.clusters else np.arange(self.n)
        self.x = dummies(self.cell)
        if self.adjust != "cells":
            self.x = np.column_stack([dummies(rows.a), dummies(rows.b), rows.z])
        self.t = rows[["t"]].to_numpy(float) if self.treatment == "dose" else dummies(rows.t)[:, 1:]
        self.chance = 1 / (1 + self.t.shape[1])

    def arguments(self):
        given = {"weights": self.weights and "w", "frequencies": self.counts and "n"}
        given |= {"clusters": self.clusters and "g", "effect_of": self.treatment != "mean" and "t"}
        given |= {"unordered": self.treatment == "three" and ["t"]}
        given |= {"covariates": self.adjust != "cells" and ["z"]}
        given |= {
            "known": {"adjust": "additive", "propensity": self.chance},
            "own": {"adjust": (Fixed(1.0, 0.8), Fixed(0.4, 0.1))},
        }.get(self.adjust, {"adjust": self.adjust})
        return {"outcome": "y", "features": FEATURES} | {k: v for k, v in given.items() if v}

    def coefficients(self, x, values, among=slice(None)):
        root = np.sqrt(self.w)[among]
        return np.linalg.lstsq((x[among].T * root).T, (values[among].T * root).T, rcond=1e-10)[0]

    def residuals(self, values, x=None):
        x = self.x if x is None else x
        return values - x @ self.coefficients(x, values)

    @functools.cached_property
    def partialled(self):
        """ỹ, t̃, and the rank of what was taken out."""
        if self.adjust == "own":
            a = self.rows.a.to_numpy()
            return self.y - 1 - 0.8 * a, self.t - 0.4 - 0.1 * a[:, None], 0
        if self.adjust != "known":
            return self.residuals(self.y), self.residuals(self.t), np.linalg.matrix_rank(self.x)
        left, gram = np.empty(self.n), self.x.T * self.w @ self.x
        for unit in np.unique(self.unit):
            x, w, y = (each[self.unit == unit] for each in (self.x, self.w, self.y))
            right = self.x.T @ (self.w * self.y) - x.T @ (w * y)
            left[self.unit == unit] = y - x @ np.linalg.pinv(gram - x.T * w @ x, 1e-10) @ right
        return left, self.t - self.chance, 0

    def loss(self, pool):
        """Of a partition that gives each row this pool."""
        if self.treatment == "mean":
            return self.w @ self.residuals(self.adjusted, dummies(pool)) ** 2
        y, t, _ = self.partialled
        x = (dummies(pool)[:, :, None] * t[:, None]).reshape(self.n, -1)
        return self.w @ self.residuals(y, x) ** 2

    @property
    def adjusted(self):
        if self.adjust == "cells":
            return self.y
        z = self.x[:, -1] - np.average(self.x[:, -1], weights=self.w)
        return self.y - z * self.coefficients(self.x, self.y)[-1]

    @functools.cached_property
    def fit(self):
        """The residuals that the default variance rests on, and their degrees of freedom."""
        y, t, rank = self.partialled
        if self.treatment == "mean":
            return y, self.n - rank
        if self.adjust == "cells":
            t = (self.x[:, :, None] * t[:, None]).reshape(self.n, -1)
        return self.residuals(y, t), self.n - rank - t.shape[1]

    def variance(self):
        """Without clusters."""
        (e, degrees), t = self.fit, self.partialled[1]
        if self.treatment == "mean" or self.adjust == "cells":
            return np.sum((self.w * e) ** 2) / degrees
        return np.sum((t.T * self.w * e) ** 2) / np.sum(self.w @ t**2) * self.n / degrees

    def error(self, influence, degrees):
        """HC1, or with clusters CR1, from each row's part in an estimate."""
        sums = np.bincount(self.unit, influence)
        if not self.clusters:
            return np.sqrt(sums @ sums * self.n / degrees)
        return np.sqrt(sums @ sums * len(sums) / (len(sums) - 1) * (self.n - 1) / degrees)

    def degrees(self, loading):
        """Satterthwaite's, for an estimate in which each row's noise has this weight."""
        if not self.clusters:
            return np.sum(self.w * loading**2) ** 2 / np.sum((self.w * loading**2) ** 2)
        sums = np.bincount(self.unit, self.w * loading**2)
        return sums.sum() ** 2 / (sums @ sums) - 1

    def pool(self, inside):
        """For a mean or one effect: the estimate of some rows, its error, and its degrees."""
        y, t, _ = self.partialled
        y, x = (self.adjusted, inside * 1.0) if self.treatment == "mean" else (y, t[:, 0] * inside)
        estimate = self.w * x @ y / (self.w @ x**2)
        influence = self.w * x * (y - estimate * x) / (self.w @ x**2)
        return estimate, influence, self.degrees(x)

    def pools(self, pool):
        """A row for each pool, with its interval; and the p-value that they are alike."""
        estimates, influences, own = map(np.array, zip(*map(self.pool, dummies(pool).T)))
        degrees = self.fit[1]
        if self.adjust == "cells" and not self.clusters:
            degrees += self.x.shape[1] - len(estimates)
        se = np.array([self.error(each, degrees) for each in influences])
        most = len(np.unique(self.unit)) - 1 if self.clusters else degrees
        reach = stats.t.ppf(0.975, np.minimum(own, most)) * se
        sums = np.array([np.bincount(self.unit, each) for each in influences])
        sums *= (se / np.linalg.norm(sums, axis=1))[:, None]
        steps, k = np.diff(np.eye(len(se)), axis=0), len(se) - 1
        gaps = steps @ estimates
        wald = gaps @ np.linalg.solve(steps @ sums @ sums.T @ steps.T, gaps)
        left = most - k + 1 if self.clusters else most
        p = stats.f.sf(wald / k * left / most, k, left)
        return np.column_stack([estimates, se, estimates - reach, estimates + reach]), p

    def average(self, arm, treated=False):
        """The doubly robust average effect of an arm, or of a dose, and its standard error."""
        (y, t, rank), w, is_own = self.partialled, self.w, self.adjust == "own"
        if not is_own:
            t, y, rank = (
                self.residuals(self.t),
                self.residuals(self.y),
                np.linalg.matrix_rank(self.x),
            )
        common = self.coefficients(t, y)
        e, target, contrast = y - t @ common, np.ones(self.n), np.eye(len(common))[arm - 1]
        effect, spent = np.full(self.n, common[arm - 1]), rank + len(common)
        centred = self.t - self.chance if self.adjust == "known" else t
        if self.treatment == "dose":
            squares = centred[:, 0] ** 2
            mean, left = np.average(squares, weights=w), self.residuals(squares)
            explained = squares - left - mean
            kept = 1 - w @ left**2 * rank / (self.n - rank) / (w @ explained**2)
            variance = (self.t - t)[:, 0] if is_own else mean + explained * max(kept, 0)
            h = centred[:, 0] / variance.clip(0.02 * mean)
        else:
            given = dummies(self.rows.t).T > 0
            own = np.array([self.x @ self.coefficients(self.x, e, each) for each in given])
            effect, e = effect + own[arm] - own[0], e - (own * given).sum(0)
            effect, e = (0 * effect, y) if is_own else (effect, e)  # its arms are predicted alike
            spent = max(spent, len(given) * rank)
            chances = np.column_stack([1 - (self.t - centred).sum(1), self.t - centred]).T
            target, expected = (given[arm], chances[arm]) if treated else (target, target)
            one, other = (expected * given[each] / chances[each] for each in (arm, 0))
            h = (w @ target) * (one / (w @ one) - other / (w @ other))
        h = h if is_own else self.residuals(h)
        h = h + t @ np.linalg.solve(t.T * w @ t, contrast * (w @ target) - t.T @ (w * h))
        scores = target * effect + h * e
        estimate = w @ scores / (w @ target)
        influence = w * (scores - estimate * target) / (w @ target)
        return estimate, self.error(influence, self.n - spent)
