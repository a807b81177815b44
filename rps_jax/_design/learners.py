"""Cross-fitted predictions of the outcome and the treatment from the raw columns."""

import contextlib
import contextvars
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rps_jax._base import checks
from rps_jax._base.arrays import starts
from rps_jax._design import lots
from rps_jax._design.rows import Rows
from rps_jax._design.study import Variable, filled

FOLDS = 5
_MOST_DUMMIES = 60  # of one covariate
_CURVED = 10  # distinct values, with which a number gets a spline
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles
_RIDGES = (3.0, 100.0)  # each about as strong as so many rows
_LOGISTIC = 0.05  # the inverse of its ridge
_PREDICTABLE = 8.0  # n R², below which a treatment is left at its mean
_TREE_BINS = 32
_THREADED = 2**21  # entries
_SAMPLED = (2**14, 2**17)  # between these, the slower learners take a quarter of the rows

_learnt = contextvars.ContextVar[dict[bytes, tuple[np.ndarray, float]] | None](
    "learnt", default=None
)

Predict = Callable[[np.ndarray, np.ndarray], np.ndarray]  # rows to learn from, rows to predict


def unlearnt(rows: Rows) -> list[Variable]:
    """Fixed effects with too many levels, or that are the clusters, which no fold shares."""
    return [
        each
        for each in rows.covariates
        if each.is_grouping and (each.values.max() >= _MOST_DUMMIES or each is rows.clusters)
    ]


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """For several fits of one table, so that the built-in learner need not learn it again."""
    token = _learnt.set({})
    try:
        yield
    finally:
        _learnt.reset(token)


class CrossFit:
    """Rows are put in an order that depends only on their content and the seed."""

    def __init__(self, rows: Rows, seed: int) -> None:
        assert rows.treatment is not None
        x, self._seed, self._treatment = _predictors(rows), seed, rows.treatment
        content = [
            rows.outcome,
            rows.doses,
            rows.mass,
            rows.clusters.values if rows.clusters else None,
        ]
        numbers = x.T.astype(np.float32)  # since a mean's last bit depends on the order
        self._places = lots.draw([*numbers, *(c for c in content if c is not None)], seed)
        order = np.argsort(self._places)
        units = (
            self._places if rows.clusters is None else lots.of_groups(rows.clusters.values, seed)
        )
        if units.max() + 1 < FOLDS:
            raise ValueError(
                f"The learners in adjust= need {FOLDS} rows or clusters. Use 'additive'."
            )
        self._units, self._sampled = units.max() + 1, slice(int(np.clip(len(x) // 4, *_SAMPLED)))
        self._fold, self._x = units[order] % FOLDS, x[order]
        self._y, self._doses = rows.outcome[order], rows.doses[order]
        self._mass = None if rows.mass is None else rows.mass[order]

    def outcome(self, estimator: Any) -> np.ndarray:
        """[rows]"""
        found = (
            self._blend(self._y)[0]
            if estimator is None
            else self._own(estimator, self._y, "outcome")
        )
        return found[self._places]

    def treatment(self, estimator: Any) -> np.ndarray:
        """[D, rows]"""
        treatment, given = self._treatment, self._treatment.columns(self._doses)
        if estimator is not None:
            found = np.array([self._own(estimator, t, "treatment") for t in given])
        elif treatment.effects == 1:
            found = self._expectation(given[0])[None]
        else:
            found = np.array([self._expectation(t) for t in (1 - given.sum(0), *given)])
            found = found[1:] / found.sum(0)
        return found[:, self._places]

    def _expectation(self, t: np.ndarray) -> np.ndarray:
        blended, gain = self._blend(t)
        if gain < _PREDICTABLE:
            return np.full(len(t), np.average(t, weights=self._mass))
        if not self._treatment.arms:
            return blended
        from sklearn.linear_model import LogisticRegression

        def logistic(x: np.ndarray, rows: np.ndarray | slice, strength: float) -> Any:
            # As weights, since the name of the ridge differs between versions of scikit-learn.
            mass = np.ones(len(t)) if self._mass is None else self._mass / self._mass.mean()
            return LogisticRegression(solver="newton-cholesky").fit(
                x[rows], t[rows], strength * mass[rows]
            )

        def log_odds(train: np.ndarray, test: np.ndarray) -> np.ndarray:
            x, train = self._bases[-1], train[self._sampled]
            if not np.ptp(t[train]):
                return np.zeros(len(test))
            return np.asarray(logistic(x, train, _LOGISTIC).decision_function(x[test]))

        # Least squares cannot tell a small chance from a tiny one, which decides the overlap.
        scores = np.column_stack(
            [(blended - blended.mean()) / blended.std(), self._crossed(log_odds)]
        )
        return np.asarray(logistic(scores, slice(None), 100).predict_proba(scores)[:, 1])

    def _blend(self, target: np.ndarray) -> tuple[np.ndarray, float]:
        if (learnt := _learnt.get()) is None:
            return self._learn(target)
        content = (target, self._x, self._fold, np.zeros(0) if self._mass is None else self._mass)
        key = hashlib.sha256(b"".join(each.tobytes() for each in content)).digest()
        if key not in learnt:
            learnt[key] = self._learn(target)
        return learnt[key]

    def _learn(self, target: np.ndarray) -> tuple[np.ndarray, float]:
        """The non-negative blend of ridge regressions and boosted trees, and its n R²."""
        from scipy.optimize import nnls
        from sklearn.ensemble import HistGradientBoostingRegressor
        from sklearn.linear_model import Ridge
        from threadpoolctl import threadpool_limits

        trees = HistGradientBoostingRegressor(
            max_depth=3,
            max_iter=int(np.clip(np.sqrt(len(target)) / 3, 20, 60)),
            learning_rate=0.2,
            max_bins=_TREE_BINS,
            early_stopping=False,
            random_state=self._seed,
        )
        mean = np.average(target, weights=self._mass)

        def departures(train: np.ndarray, test: np.ndarray) -> np.ndarray:
            y, mass = target[train], None if self._mass is None else self._mass[train]
            some, copies = self._sampled, np.tile(y[:, None], len(_RIDGES))
            trees.fit(self._coarse[train[some]], y[some], None if mass is None else mass[some])
            found = [trees.predict(self._coarse[test])]
            for x in self._bases:
                ridge = Ridge(
                    np.array(_RIDGES) * (1 if mass is None else mass.mean()), copy_X=False
                )
                found += list(ridge.fit(x[train], copies, mass).predict(x[test]).T)
            return np.column_stack(found) - np.average(y, weights=mass)

        # On a small table threads gain nothing, and crawl if the machine is busy.
        with threadpool_limits(1 if self._x[self._sampled].size < _THREADED else None, "openmp"):
            each = self._crossed(departures)
        root = (
            np.ones(len(target)) if self._mass is None else np.sqrt(self._mass / self._mass.mean())
        )
        centred = (target - mean) * root
        shares, left = nnls(each * root[:, None], centred, maxiter=1000)
        blended = each @ shares
        blended += mean - np.average(blended, weights=self._mass)
        return blended, self._units * (1 - left**2 / (centred @ centred))

    def _own(self, estimator: Any, target: np.ndarray, role: str) -> np.ndarray:
        from sklearn.base import clone
        from sklearn.utils.validation import has_fit_parameter

        name = f"{type(estimator).__name__} in adjust="
        mass = self._mass if has_fit_parameter(estimator, "sample_weight") else None
        if mass is not self._mass:
            checks.warn(f"{name} takes no sample_weight, so it learns the {role} unweighted.")

        def predict(train: np.ndarray, test: np.ndarray) -> np.ndarray:
            model = clone(estimator, safe=False)
            settings = model.get_params() if hasattr(model, "get_params") else {}
            if unset := [
                k for k, v in settings.items() if k.endswith("random_state") and v is None
            ]:
                model.set_params(**dict.fromkeys(unset, self._seed))
            weights = {} if mass is None else {"sample_weight": mass[train]}
            model.fit(self._x[train], target[train], **weights)
            if hasattr(model, "predict_proba") and hasattr(model, "classes_"):
                return np.asarray(model.predict_proba(self._x[test]) @ model.classes_, float)
            return np.asarray(model.predict(self._x[test]), float).reshape(len(test))

        try:
            found = self._crossed(predict)
        except Exception as error:  # the user's code may raise anything
            raise ValueError(f"{name} failed on the {role}: {error}") from error
        if not np.isfinite(found).all():
            raise ValueError(f"{name} predicts NaN or an infinity for the {role}.")
        return found

    def _crossed(self, predict: Predict) -> np.ndarray:
        folds = [np.flatnonzero(self._fold == fold) for fold in range(FOLDS)]
        found = [predict(np.flatnonzero(self._fold != f), test) for f, test in enumerate(folds)]
        return np.concatenate(found)[np.argsort(np.concatenate(folds))]

    @functools.cached_property
    def _coarse(self) -> np.ndarray:
        """Binned once, which spares the trees doing so for every fold."""

        def binned(column: np.ndarray) -> np.ndarray:
            values, rank, counts = np.unique(column, return_inverse=True, return_counts=True)
            return (
                rank
                if len(values) <= _TREE_BINS
                else (starts(counts) * _TREE_BINS // len(rank))[rank]
            )

        return np.column_stack(list(map(binned, self._x.T))).astype(float)

    @functools.cached_property
    def _bases(self) -> list[np.ndarray]:
        """Straight lines; and also a linear spline for each number, and steps for each scale."""
        straight, curves = (self._x - self._x.mean(0)) / self._x.std(0), []
        for column in straight.T:
            values, rank = np.unique(column, return_inverse=True)
            if len(values) >= _CURVED:
                knots = np.unique(np.quantile(column, _KNOTS))
                # Each hinge opens towards the nearer tail, so that it is small beside the line.
                curves.append(
                    2
                    * ((column[:, None] - knots) * np.where(knots < np.median(column), -1, 1)).clip(
                        0
                    )
                )
            elif len(values) > 2:
                curves.append((rank[:, None] > np.arange(len(values) - 1)) / 2)
        return [straight, np.hstack([straight, *curves])] if curves else [straight]


def _predictors(rows: Rows) -> np.ndarray:
    """[rows, X] numbers as they were before binning, and a dummy for each category."""
    design, variables = rows.design, []
    for m, feature in enumerate(design.features):
        levels = design.cells[:, m].take(rows.places)
        if m in rows.unbinned:
            values = rows.unbinned[m]
        elif feature.is_ordered or len(feature.observed) <= 2:
            values = np.where(levels < feature.has_missing, np.nan, levels)
        else:
            values = levels.astype(np.intp)
        if not (variable := Variable(feature.name, values)).missing.all():
            variables += filled(variable, None)
    left = [each.name for each in unlearnt(rows)]
    variables += [each for each in rows.covariates if each.name not in left]
    columns = (
        each.values == np.unique(each.values)[:, None] if each.is_grouping else each.values[None]
        for each in variables
    )
    x = np.vstack(list(columns)).astype(float)
    if not (varying := np.ptp(x, axis=1) > 0).any():
        raise ValueError("The learners in adjust= have no column that varies. Use 'additive'.")
    return x[varying].T
