"""The argument `adjust=`: what the outcome and the treatment are compared with before pooling."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from rps_jax._base import checks
from rps_jax._nuisance.columns import Block
from rps_jax._nuisance.learned import Learned
from rps_jax._nuisance.least_squares import Nuisances
from rps_jax._nuisance.regression import additive_terms, cell_terms
from rps_jax._study.folds import in_folds
from rps_jax._study.request import Request
from rps_jax._study.rows import Rows

NAMES = ("cells", "additive", "learned")
OWN = "your own estimators"


@dataclasses.dataclass(frozen=True)
class Adjusting:
    method: str  # one of NAMES, or OWN
    propensity: float | Mapping[Any, float] | None = None  # unless a column gives it
    seed: int = 0
    estimators: tuple[Any, Any] | None = None  # for the outcome and the treatment; not saved

    @classmethod
    def check(
        cls, adjust: Any, propensity: Any, seed: Any, request: Request, *, capped: bool
    ) -> Self:
        is_plain = request.measure == "difference" and "instrument" not in request.single
        usual = "cells" if is_plain and not capped else "additive"
        method, estimators = usual if adjust is None else adjust, None
        if not isinstance(method, str):
            pair = tuple(method) if isinstance(method, tuple | list) else (method, method)
            usable = (hasattr(each, "fit") and not isinstance(each, type) for each in pair)
            if len(pair) != 2 or not all(usable):
                raise TypeError(
                    f"adjust= must be a name ({checks.listing(NAMES)}), a scikit-learn estimator, "
                    f"or a pair of them for the outcome and the treatment, not {adjust!r}."
                )
            method, estimators = OWN, pair
        elif method not in NAMES:
            raise ValueError(
                f"adjust= is {method!r}, which is not one of {checks.listing(NAMES)}."
                f"{checks.suggestion(method, NAMES)}"
            )
        if "effect_of" not in request.single:
            if method in ("learned", OWN):
                raise ValueError(
                    "The learners in adjust= need a treatment. Name it in effect_of=, or use "
                    "'additive'."
                )
            if propensity is not None:
                raise ValueError(
                    "propensity= is a treatment's chance. Name the treatment in effect_of=."
                )
        if isinstance(propensity, Mapping):
            known: Any = {
                arm: checks.number("propensity", p, above=0, below=1)
                for arm, p in propensity.items()
            }
        else:
            known = (
                checks.number("propensity", propensity)
                if isinstance(propensity, numbers.Real)
                else None
            )
        return cls(method, known, checks.count("seed", seed, at_least=0), estimators)

    @property
    def within_cells(self) -> bool:
        return self.method == "cells"

    def terms(self, rows: Rows) -> list[Block]:
        """Of a fit by least squares, beside the covariates."""
        return cell_terms(rows) if self.within_cells else additive_terms(rows)

    def nuisances(self, rows: Rows) -> Nuisances:
        """Of an effect. Their `rows` are these, but perhaps in another order, or divided."""
        if self.method in ("cells", "additive"):
            return Nuisances(rows, self.terms(rows), rows.covariates, self._known(rows))
        if self.method == OWN and self.estimators is None:
            raise ValueError(
                "This set was adjusted with your own estimators, and a saved set holds no code. "
                "Fit it again, or use holdout=, whose result is saved."
            )
        rows, fold = in_folds(rows, self.seed)
        return Learned(rows, fold, self._known(rows), self.estimators, self.seed)

    def _known(self, rows: Rows) -> np.ndarray | None:
        """[D, rows or 1] the treatment's expectation."""
        treatment = rows.treatment
        given = self.propensity if rows.propensity is None else rows.propensity
        if given is None or treatment is None:
            return None
        if isinstance(given, Mapping):
            chances = np.full(max(2, len(treatment.arms)), np.nan)
            chances[[treatment.place(arm, "propensity") for arm in given]] = list(given.values())
            if np.isnan(chances).sum() == 1:
                chances[np.isnan(chances)] = 1 - np.nansum(chances)
            if not (abs(chances.sum() - 1) < 0.011 and chances.min() > 0):
                raise ValueError(
                    f"propensity= must give each of the arms {checks.listing(treatment.arms)} a "
                    "chance, and those must add up to 1."
                )
            return chances[1:, None] / chances.sum()
        if treatment.effects > 1:
            if np.ndim(given) or abs(given * len(treatment.arms) - 1) > 0.011:
                raise ValueError("With several arms, propensity= must map each arm to its chance.")
            return np.full((treatment.effects, 1), 1 / len(treatment.arms))
        if treatment.arms and not np.all((given > 0) & (given < 1)):
            raise ValueError("propensity= is the chance of treatment, so must lie between 0 and 1.")
        return np.reshape(given, (1, -1))
