"""The learners: a built-in blend, or the user's own. Each predicts a fold from the others."""

import abc
import contextlib
import contextvars
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rps_jax._base import checks
from rps_jax._base.arrays import starts
from rps_jax._study.folds import FOLDS
from rps_jax._study.rows import Rows

_CURVED = 10  # distinct values, with which a number gets a spline
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles
_RIDGES = (3.0, 100.0)  # each about as strong as so many rows
_LOGISTIC = 0.05  # the inverse of its ridge
_PREDICTABLE = 8.0  # a squared z statistic, below which a prediction is left at the mean
_TREE_BINS, _LEAF = 32, 20
_THREADED = 2**21  # entries
_SAMPLED = (2**14, 2**17)  # between these, the slower learners take a quarter of the rows

_learnt = contextvars.ContextVar[dict[bytes, np.ndarray] | None]("learnt", default=None)

Predict = Callable[[np.ndarray, np.ndarray], np.ndarray]  # rows to learn from, rows to predict


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """For several fits of one table, so that the built-in learner need not learn it again."""
    token = _learnt.set({} if (outer := _learnt.get()) is None else outer)
    try:
        yield
    finally:
        _learnt.reset(token)


class Learner(abc.ABC):
    """Every target and prediction is [rows]. The rows are in a random order."""

    def __init__(self, rows: Rows, x: np.ndarray, fold: np.ndarray, seed: int) -> None:
        self._rows, self._x, self._fold, self._seed = rows, x, fold, seed

    @abc.abstractmethod
    def predict(self, target: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        """For all rows, learnt from those `among` which it is true."""

    def refine(self, residuals: np.ndarray, among: np.ndarray) -> np.ndarray:
        """As `predict`, for what an earlier prediction has left."""
        return self.predict(residuals, among)

    def expectation(self, dose: np.ndarray) -> np.ndarray:
        return self.predict(dose)

    def chance(self, indicator: np.ndarray) -> np.ndarray:
        return self.predict(indicator)

    def _crossed(self, predict: Predict, among: np.ndarray | None = None) -> np.ndarray:
        usable = True if among is None else among
        tests = [np.flatnonzero(self._fold == fold) for fold in range(FOLDS)]
        predictions = [
            predict(np.flatnonzero((self._fold != fold) & usable), test)
            for fold, test in enumerate(tests)
        ]
        return np.concatenate(predictions)[np.argsort(np.concatenate(tests))]


class Own(Learner):
    """A scikit-learn estimator."""

    def __init__(
        self, rows: Rows, x: np.ndarray, fold: np.ndarray, seed: int, estimator: Any, role: str
    ) -> None:
        from sklearn.utils.validation import has_fit_parameter

        super().__init__(rows, x, fold, seed)
        self._estimator, self._role = estimator, role
        self._name = f"{type(estimator).__name__} in adjust="
        self._mass = rows.mass if has_fit_parameter(estimator, "sample_weight") else None
        if self._mass is not rows.mass:
            checks.warn(f"{self._name} takes no sample_weight, so it learns the {role} unweighted.")

    def predict(self, target: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        try:
            predictions = self._crossed(functools.partial(self._fit, target), among)
        except Exception as error:  # the user's code may raise anything
            raise ValueError(f"{self._name} failed on the {self._role}: {error}") from error
        if not np.isfinite(predictions).all():
            raise ValueError(f"{self._name} predicts NaN or an infinity for the {self._role}.")
        return predictions

    def refine(self, residuals: np.ndarray, among: np.ndarray) -> np.ndarray:
        """The user's may be a classifier, which cannot learn residuals."""
        return Blend(self._rows, self._x, self._fold, self._seed).refine(residuals, among)

    def _fit(self, target: np.ndarray, train: np.ndarray, test: np.ndarray) -> np.ndarray:
        from sklearn.base import clone

        if not np.ptp(target[train]):  # a classifier would refuse one class
            return np.full(len(test), target[train[0]])
        model = clone(self._estimator, safe=False)
        settings = model.get_params() if hasattr(model, "get_params") else {}
        if unset := [k for k, v in settings.items() if k.endswith("random_state") and v is None]:
            model.set_params(**dict.fromkeys(unset, self._seed))
        weights = {} if self._mass is None else {"sample_weight": self._mass[train]}
        model.fit(self._x[train], target[train], **weights)
        if not hasattr(model, "classes_"):
            return np.asarray(model.predict(self._x[test]), float).reshape(len(test))
        if not hasattr(model, "predict_proba"):
            raise ValueError(
                "it has no predict_proba, and labels are not probabilities. Wrap it in "
                "CalibratedClassifierCV, or give a regressor."
            )
        return np.asarray(model.predict_proba(self._x[test]) @ model.classes_, float)


class Blend(Learner):
    """Ridge regressions and boosted trees, stacked with weights that are not negative."""

    def predict(self, target: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        if (learnt := _learnt.get()) is None or among is not None:
            return self._stacked(target, [self._trees, self._ridges], among)
        content = (target, self._x, self._fold, self._mass)
        key = hashlib.sha256(b"".join(each.tobytes() for each in content)).digest()
        if key not in learnt:
            learnt[key] = self._stacked(target, [self._trees, self._ridges], None)
        return learnt[key]

    def refine(self, residuals: np.ndarray, among: np.ndarray) -> np.ndarray:
        return self._stacked(residuals, [self._ridges], among)

    def expectation(self, dose: np.ndarray) -> np.ndarray:
        """Left at its mean unless it is clearly predictable, as it is not in an experiment."""
        rows, predicted, mean = self._rows, self.predict(dose), self._rows.mean(dose)
        scores = self._mass * (predicted - mean) * (dose - predicted)
        if rows.clusters is None:
            variance = scores @ (scores / (1 if rows.counts is None else rows.counts))
        else:
            variance = np.square(np.bincount(rows.clusters.values, scores)).sum()
        explained = self._mass @ ((predicted - mean) * (dose - mean))
        return predicted if explained**2 > _PREDICTABLE * variance else np.full(len(dose), mean)

    def chance(self, indicator: np.ndarray) -> np.ndarray:
        from sklearn.linear_model import LogisticRegression

        if not np.ptp(blended := self.expectation(indicator)):
            return blended

        def logistic(x: np.ndarray, some: np.ndarray | slice, strength: float) -> Any:
            # As weights, since the name of the ridge differs between versions of scikit-learn.
            model = LogisticRegression(solver="newton-cholesky")
            return model.fit(x[some], indicator[some], strength * self._mass[some])

        def log_odds(train: np.ndarray, test: np.ndarray) -> np.ndarray:
            x, train = self._bases[-1], train[self._sampled]
            if not np.ptp(indicator[train]):
                return np.zeros(len(test))
            return np.asarray(logistic(x, train, _LOGISTIC).decision_function(x[test]))

        # Least squares cannot tell a small chance from a tiny one, which decides the overlap.
        scores = np.column_stack(
            [(blended - blended.mean()) / blended.std(), self._crossed(log_odds)]
        )
        return np.asarray(logistic(scores, slice(None), 100).predict_proba(scores)[:, 1])

    def _stacked(
        self, target: np.ndarray, models: list[Callable[..., np.ndarray]], among: np.ndarray | None
    ) -> np.ndarray:
        from scipy.optimize import nnls
        from threadpoolctl import threadpool_limits

        def departures(train: np.ndarray, test: np.ndarray) -> np.ndarray:
            each = [model(target, train, test) for model in models]
            return np.column_stack(each) - np.average(target[train], weights=self._mass[train])

        # On a small table threads gain nothing, and crawl if the machine is busy.
        with threadpool_limits(1 if self._x[self._sampled].size < _THREADED else None, "openmp"):
            predictions = self._crossed(departures, among)
        mass = self._mass * (1 if among is None else among)
        mean, root = np.average(target, weights=mass), np.sqrt(mass)
        shares, _ = nnls(predictions * root[:, None], (target - mean) * root, maxiter=1000)
        blended = predictions @ shares
        return blended + mean - np.average(blended, weights=mass)

    def _trees(self, target: np.ndarray, train: np.ndarray, test: np.ndarray) -> np.ndarray:
        from sklearn.ensemble import HistGradientBoostingRegressor

        rows, train = self._rows, train[self._sampled]
        trees = HistGradientBoostingRegressor(
            max_depth=3,
            max_iter=int(np.clip(np.sqrt(rows.n) / 3, 20, 60)),
            min_samples_leaf=max(1, _LEAF * len(target) // rows.n),
            learning_rate=0.2,
            max_bins=_TREE_BINS,
            early_stopping=False,
            random_state=self._seed,
        )
        weights = None if rows.mass is None else rows.mass[train]
        trees.fit(self._coarse[train], target[train], weights)
        return np.asarray(trees.predict(self._coarse[test]))

    def _ridges(self, target: np.ndarray, train: np.ndarray, test: np.ndarray) -> np.ndarray:
        from sklearn.linear_model import Ridge

        ridge = Ridge(np.array(_RIDGES), copy_X=False)
        copies = np.tile(target[train, None], len(_RIDGES))
        weights = None if self._rows.mass is None else self._rows.mass[train]
        return np.hstack(
            [ridge.fit(x[train], copies, weights).predict(x[test]) for x in self._bases]
        )

    @functools.cached_property
    def _mass(self) -> np.ndarray:
        return self._rows.weighted(np.ones(len(self._x)))

    @property
    def _sampled(self) -> slice:
        return slice(int(np.clip(len(self._x) // 4, *_SAMPLED)))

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
                opening = np.where(knots < np.median(column), -1, 1)
                curves.append(2 * ((column[:, None] - knots) * opening).clip(0))
            elif len(values) > 2:
                curves.append((rank[:, None] > np.arange(len(values) - 1)) / 2)
        return [straight, np.hstack([straight, *curves])] if curves else [straight]
