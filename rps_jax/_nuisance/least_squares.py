"""The nuisances of an effect by least squares, on the cells or on additive terms."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from rps_jax._base import checks
from rps_jax._nuisance import leave_out
from rps_jax._nuisance.columns import Block
from rps_jax._nuisance.regression import Regression
from rps_jax._study.rows import Rows
from rps_jax._study.variables import Variable

_ROWS_FOR_A_TERM = 20  # with which an arm gets slopes of its own
_MOST_BIAS = 0.1  # as a share of every effect


class Nuisances:
    """What the features and the covariates predict of any column of `rows`.

    A subclass may `learn` a part first. Least squares then takes out the `terms` and `covariates`.
    """

    def __init__(
        self,
        rows: Rows,
        terms: Sequence[Block],
        covariates: Sequence[Variable],
        known: np.ndarray | None,
    ) -> None:
        """`known` [D, rows or 1] is the treatment's expectation, if the user gave it."""
        self.rows, self.known = rows, known
        self._terms, self._covariates = terms, covariates

    @functools.cached_property
    def regression(self) -> Regression | None:
        return Regression.of(self.rows, self._terms, self._covariates) if self._terms else None

    @property
    def rank(self) -> int:
        return self.regression.equations.rank if self.regression else 0

    def project(self, values: np.ndarray) -> np.ndarray:
        """[rows] the residuals of the least-squares step alone."""
        return self.regression.residuals(values) if self.regression else values

    def outcome(self, y: np.ndarray) -> np.ndarray:
        """[rows] ỹ"""
        return self.project(self.learn(y))

    @functools.cached_property
    def treatment(self) -> np.ndarray:
        """[D, rows] t̃, with least squares applied even if the expectation is known."""
        given = self.assigned - (self.learn_treatment() if self.known is None else self.known)
        return np.array([self.project(each) for each in given])

    @functools.cached_property
    def assigned(self) -> np.ndarray:
        """[D, rows] the dose, or an indicator of each arm but the baseline."""
        assert self.rows.treatment is not None
        return self.rows.treatment.columns(self.rows.doses)

    @property
    def centred(self) -> np.ndarray:
        """[D, rows] the treatment less its expectation, known or fitted."""
        return self.treatment if self.known is None else self.assigned - self.known

    def unshrunk_outcome(self, y: np.ndarray) -> np.ndarray:
        """[rows] ỹ with no part of a row's own outcome taken out; NaN where that cannot be had."""
        if self.regression is None:
            return self.learn(y)
        left, *treatment = leave_out.residuals(
            self.regression, np.vstack([self.learn(y), self.centred])
        )
        weighted = self.rows.weighted(self.centred) * ~np.isnan(left)
        products = np.sum(weighted * np.nan_to_num(treatment)), np.sum(weighted * self.centred)
        if products[0] > (1 + _MOST_BIAS) * products[1]:
            checks.warn(
                "The arms are more evenly balanced than chance would leave them, as in matched "
                "pairs or small blocks. With propensity=, the pools' effects then come out about "
                f"{products[0] / products[1] - 1:.0%} too large. Leave out propensity=."
            )
        return left

    def learn(self, y: np.ndarray) -> np.ndarray:
        """[rows] less what a learner predicts of it."""
        return y

    def learn_treatment(self) -> np.ndarray | float:
        """[D, rows] what a learner predicts of it."""
        return 0.0

    def within_arm(
        self, arm: np.ndarray, residuals: np.ndarray, fitted: np.ndarray
    ) -> tuple[np.ndarray | float, int]:
        """What one `arm` [rows] adds to its `fitted` outcomes [rows], and the rank of that fit."""
        rows = self.rows
        inside = dataclasses.replace(
            rows, counts=arm * (1.0 if rows.counts is None else rows.counts)
        )
        numbers = [each for each in self._covariates if not each.is_grouping]
        for covariates in (self._covariates, numbers):
            widths = (each.values.max() if each.is_grouping else 1 for each in covariates)
            terms = sum(block.width for block in self._terms) + sum(widths)
            if inside.n >= _ROWS_FOR_A_TERM * terms:
                regression = Regression.of(inside, self._terms, covariates)
                return residuals - regression.residuals(residuals), regression.equations.rank
        return 0.0, 0

    def variance(self, squares: np.ndarray) -> np.ndarray:
        """[rows] the expectation of some squares."""
        assert self.regression is not None
        return self.regression.shrunk(squares)
