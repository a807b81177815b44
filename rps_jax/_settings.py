"""`fit`'s arguments, checked once."""

import dataclasses
import math
import os
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Literal, Self

import numpy as np

from rps_jax._base import checks
from rps_jax._base.threshold import DEFAULT, Threshold
from rps_jax._base.words import large
from rps_jax._estimands import choose as estimands
from rps_jax._inference.evidence import Evidence
from rps_jax._models.calibration import calibrated, warn_of_few_rows
from rps_jax._models.choose import check_model, family_of, likelihood
from rps_jax._models.custom import Model
from rps_jax._models.family import Asked
from rps_jax._models.likelihood import Likelihood
from rps_jax._models.priors import Prior, check_prior
from rps_jax._nuisance.adjusting import Adjusting
from rps_jax._read.dialect import Dialect
from rps_jax._runtime import hardware
from rps_jax._search import KERNELS
from rps_jax._study.design import MOST_CELLS, Design
from rps_jax._study.request import SEVERAL, SINGLE, Request
from rps_jax._study.rows import Rows

MOST_FEATURES = 1000
_OF_COLUMNS = (
    *("outcome", "features", "levels", "bins", "controls", "unordered", "strata", "pool_across"),
    *("missing", "measure", "horizon", *SINGLE, *SEVERAL),
)
_OF_SEARCH = ("tau", "epsilon", "threshold", "top", "max_size", "partial", "checkpoint", "kernel")
_OF_HARDWARE = ("devices", "precision", "memory", "time_limit", "progress")


@dataclasses.dataclass(frozen=True)
class Score:
    model: str | Model | Callable[..., Any]
    prior: str | Callable[[int], float]
    penalty: float | Literal["cv"] | None
    alpha: float | None
    eta: float | None
    variance: float | None
    g: float | None
    max_pools: int | None
    max_features: int | None
    min_rows: int | None

    @classmethod
    def check(cls, request: Request, *, model: Any, prior: Any, **numbers: Any) -> Self:
        limits = {"penalty": {"at_least": 0}, "alpha": {"above": 0, "below": 1}}
        for name, value in numbers.items():
            if name == "penalty" and isinstance(value, str):
                _check_validation(value, model)
            elif value is not None and name.startswith(("max_", "min_")):
                numbers[name] = checks.count(name, value)
            elif value is not None:
                numbers[name] = checks.number(name, value, **limits.get(name, {"above": 0}))
        score = cls(model, prior, **numbers)
        check_prior(prior)
        check_model(model, score.variance, request)
        if score.alpha and score.penalty is not None:
            raise ValueError("alpha= sets the penalty, so give only one of alpha= and penalty=.")
        if score.alpha and (prior != "pools" or isinstance(model, Model)):
            raise ValueError(
                "alpha= cannot be had for your own model=, or for a prior= other than 'pools'. "
                "Set penalty= instead."
            )
        for name in ("max_features", "min_rows"):
            if numbers[name] and request.pool_across:
                raise ValueError(
                    f"{name}= cannot go with pool_across=. For a treatment, use effect_of=."
                )
        if len(request.features) > MOST_FEATURES:
            raise ValueError(
                f"features= names {len(request.features):,}, and the limit is {MOST_FEATURES:,}."
            )
        return score

    def most_pools(self, design: Design) -> int:
        """That a partition can have."""
        each = [math.prod(sorted(p.grid.shape)[::-1][: self.max_features]) for p in design.profiles]
        if max(each) > MOST_CELLS:
            raise ValueError(
                f"The features make a grid of {large(max(each))} cells, and the limit is "
                f"{MOST_CELLS:.0e}. "
                "Let each partition cut only a few of them, with max_features=3. Or name fewer in "
                "features=, or group some with bins=."
            )
        return sum(each)

    def pose(
        self, rows: Rows, evidence: Evidence, seed: int
    ) -> tuple[Likelihood, Prior, float, float]:
        """Also eta and g. The defaults follow the g-prior."""
        fitted = likelihood(rows, evidence, Asked(self.model, self.variance, self.eta))
        n, family = evidence.first.moments.n, family_of(fitted.rule)
        g = self.g or float(family.default_g(fitted, n) if family else n)
        eta = self.eta or (
            n * g / (2 * fitted.variance * (1 + g)) if fitted.variance else n / fitted.design_effect
        )
        penalty = self.penalty
        if penalty is None or isinstance(penalty, str):  # cross-validation starts from the default
            penalty = fitted.parameters * math.log1p(g) / (2 * eta)
        if self.alpha and family:
            if rows.treatment and not self.min_rows:
                warn_of_few_rows(evidence)
            penalty = max(penalty, calibrated(rows, evidence, family(fitted, g), self.alpha, seed))
        cells = sum(profile.grid.size for profile in rows.design.profiles)
        prior = Prior.choose(
            self.prior, penalty, self.max_pools, cells, self.most_pools(rows.design)
        )
        prior = dataclasses.replace(prior, max_features=self.max_features, min_rows=self.min_rows)
        return fitted, prior, eta, g


def _check_validation(penalty: str, model: Any) -> None:
    if penalty != "cv":
        raise TypeError(f"penalty= must be a number or 'cv', not {penalty!r}.")
    if isinstance(model, Model):
        raise ValueError(
            "penalty='cv' compares predictions with outcomes, which your own model= need not "
            "make. Give a number, and see path() for what others would do."
        )


@dataclasses.dataclass(frozen=True)
class Search:
    """Which members are asked for, and what to do if the search cannot finish."""

    threshold: Threshold
    max_size: int
    partial: bool
    checkpoint: str | os.PathLike[str] | None
    kernel: str | None

    @classmethod
    def check(
        cls, *, max_size: Any, partial: Any, checkpoint: Any, kernel: Any, **thresholds: Any
    ) -> Self:
        if not isinstance(partial, bool | np.bool_):
            raise TypeError(f"partial= must be True or False, not {partial!r}.")
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint= must be the path of a file, not {checkpoint!r}.")
        if kernel is not None and kernel not in KERNELS:
            raise ValueError(
                f"kernel= is {kernel!r}, which is not one of {checks.listing(KERNELS)}."
                f"{checks.suggestion(kernel, KERNELS)}"
            )
        threshold = Threshold.choose(**thresholds) or DEFAULT
        return cls(threshold, checks.count("max_size", max_size), bool(partial), checkpoint, kernel)

    @property
    def forced(self) -> str | None:
        return self.kernel or hardware.overrides.get().kernel


@dataclasses.dataclass(frozen=True)
class Settings:
    request: Request
    dialect: Dialect
    holdout: float | None
    adjusting: Adjusting
    score: Score
    search: Search
    hardware: dict[str, Any]  # for `hardware.choose`, which starts the clock
    call: tuple[tuple[str, str], ...]  # the arguments that decide the set, as code

    @classmethod
    def check(cls, arguments: Mapping[str, Any], call: tuple[tuple[str, str], ...]) -> Self:
        """`arguments` are all of `fit`'s, by name."""

        def named(*names: str) -> dict[str, Any]:
            return {name: arguments[name] for name in names}

        search, request = Search.check(**named(*_OF_SEARCH)), Request.check(**named(*_OF_COLUMNS))
        estimands.check(request, **named("adjust", "propensity", "model"))
        score = Score.check(request, **named(*(field.name for field in dataclasses.fields(Score))))
        adjusting = Adjusting.check(
            **named("adjust", "propensity", "seed"),
            request=request,
            capped=bool(score.max_features),
        )
        dialect, running = Dialect.check(arguments["read"]), named(*_OF_HARDWARE)
        return cls(request, dialect, arguments["holdout"], adjusting, score, search, running, call)

    def for_outcome(self, outcome: Hashable) -> Self:
        request = dataclasses.replace(self.request, outcome=outcome)
        call = (("outcome", repr(outcome)), *self.but_outcome)
        return dataclasses.replace(self, request=request, call=call)

    @property
    def but_outcome(self) -> tuple[tuple[str, str], ...]:
        """The rest of the `call`."""
        return self.call[1:]
