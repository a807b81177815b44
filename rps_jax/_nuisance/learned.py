"""The nuisances of an effect by cross-fitting (Chernozhukov et al. 2018)."""

import functools
from typing import Any

import numpy as np

from rps_jax._base import checks
from rps_jax._nuisance.learners import Blend, Learner, Own
from rps_jax._nuisance.least_squares import Nuisances
from rps_jax._nuisance.regression import Regression, constant, swallowed
from rps_jax._study.folds import FOLDS
from rps_jax._study.rows import Rows
from rps_jax._study.variables import Variable, filled

_MOST_DUMMIES = 60  # of one covariate
_FEWEST_IN_AN_ARM = 30  # rows to learn from, in every fold
_NONE_LEFT = 3e-5  # of the treatment's range


class Learned(Nuisances):
    """Fixed effects that cannot be learnt are taken out afterwards, by least squares."""

    def __init__(
        self,
        rows: Rows,
        fold: np.ndarray,
        known: np.ndarray | None,
        estimators: tuple[Any, Any] | None,
        seed: int,
    ) -> None:
        if len(np.unique(fold)) < FOLDS:
            raise ValueError(
                f"The learners in adjust= need {FOLDS} rows or clusters. Use 'additive'."
            )
        groupings = [each for each in rows.covariates if each.is_grouping]
        unlearnt = [
            each.name
            for each in groupings
            if each.values.max() >= _MOST_DUMMIES or each is rows.clusters  # no fold shares those
        ]
        # Taking out only some would leave what the learner shrank of the others, in y and t alike.
        super().__init__(rows, [constant(rows)] if unlearnt else [], groupings, known)
        if known is None and groupings:
            within = (self.regression or Regression.of(rows, [constant(rows)], groupings)).residuals
            if not all(np.abs(within(t)).max() > _NONE_LEFT * np.ptp(t) for t in self.assigned):
                raise swallowed(rows, "the features")
        x, seed, self._fold = _predictors(rows, unlearnt), seed % 2**32, fold
        self._outcome: Learner
        self._treatment: Learner
        if estimators is None:
            self._outcome = self._treatment = Blend(rows, x, fold, seed)
        else:
            self._outcome = Own(rows, x, fold, seed, estimators[0], "outcome")
            self._treatment = Own(rows, x, fold, seed, estimators[1], "treatment")
        self._is_own = estimators is not None
        self._predicted = functools.lru_cache(lambda y: self._outcome.predict(np.frombuffer(y)))

    def learn(self, y: np.ndarray) -> np.ndarray:
        return y - self._predicted(y.astype(float).tobytes())

    def learn_treatment(self) -> np.ndarray:
        treatment, given = self.rows.treatment, self.assigned
        assert treatment is not None
        if not np.ptp(given, axis=1).all():
            raise ValueError(
                f"These rows lack an arm of the treatment {checks.show(treatment.name)} in "
                "effect_of=, so its effect cannot be estimated on them."
            )
        if not treatment.arms:
            return self._treatment.expectation(given[0])[None]
        if treatment.effects == 1:
            return self._treatment.chance(given[0])[None]
        chances = np.array([self._treatment.chance(t) for t in (1 - given.sum(0), *given)])
        return chances[1:] / chances.sum(0)

    def within_arm(
        self, arm: np.ndarray, residuals: np.ndarray, fitted: np.ndarray
    ) -> tuple[np.ndarray | float, int]:
        counts = arm * (1 if self.rows.counts is None else self.rows.counts)
        if counts.sum() - np.bincount(self._fold, counts).max() < _FEWEST_IN_AN_ARM:
            return 0.0, 0
        if self._is_own and self.regression is None:  # the user's model is of the outcome itself
            return self._outcome.predict(fitted + residuals, arm) - fitted, 0
        return self._outcome.refine(residuals, arm), 0

    def variance(self, squares: np.ndarray) -> np.ndarray:
        return self._treatment.expectation(squares)


def _predictors(rows: Rows, unlearnt: list[Any]) -> np.ndarray:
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
    variables += [each for each in rows.covariates if each.name not in unlearnt]
    columns = (
        each.values == np.unique(each.values)[:, None] if each.is_grouping else each.values[None]
        for each in variables
    )
    x = np.vstack(list(columns)).astype(float)
    if not (varying := np.ptp(x, axis=1) > 0).any():
        raise ValueError("The learners in adjust= have no column that varies. Use 'additive'.")
    return np.ascontiguousarray(x[varying].T)
