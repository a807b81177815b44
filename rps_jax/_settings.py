"""`fit`'s arguments about the score and the search, checked once."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from rps_jax._base import checks
from rps_jax._base.threshold import DEFAULT, Threshold
from rps_jax._base.words import large
from rps_jax._design.design import MOST_CELLS, Design
from rps_jax._design.request import Request
from rps_jax._design.rows import Rows
from rps_jax._design.sample import Fitted
from rps_jax._design.treatment import FIRST
from rps_jax._models.calibration import calibrated
from rps_jax._models.choose import check_model, likelihood
from rps_jax._models.custom import Model
from rps_jax._models.likelihood import Likelihood
from rps_jax._models.priors import Prior, check_prior

MOST_FEATURES = 1000


@dataclasses.dataclass(frozen=True)
class Score:
    model: str | Model | Callable[..., Any]
    prior: str | Callable[[int], float]
    penalty: float | None
    alpha: float | None
    eta: float | None
    variance: float | None
    g: float | None
    max_pools: int | None
    max_features: int | None

    @classmethod
    def check(cls, request: Request, *, model: Any, prior: Any, **numbers: Any) -> Self:
        limits = {"penalty": {"at_least": 0}, "alpha": {"above": 0, "below": 1}}
        for name, value in numbers.items():
            if value is not None and name.startswith("max_"):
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
        if score.max_features and request.pool_across:
            raise ValueError(
                "max_features= cannot go with pool_across=. For a treatment, use effect_of=."
            )
        if len(request.features) > MOST_FEATURES:
            raise ValueError(
                f"features= names {len(request.features):,}, and the limit is {MOST_FEATURES:,}."
            )
        return score

    def most_pools(self, design: Design) -> int:
        """That a partition can have."""
        cap = self.max_features or len(design.shape)
        each = [math.prod(sorted(p.grid.shape)[::-1][:cap]) for p in design.profiles]
        if max(each) > MOST_CELLS:
            raise ValueError(
                f"The features make a grid of {large(max(each))} cells, and the limit is "
                f"{MOST_CELLS:.0e}. "
                "Let each partition cut only a few of them, with max_features=3. Or name fewer in "
                "features=, or group some with bins=."
            )
        return sum(each)

    def pose(self, rows: Rows, fitted: Fitted, seed: int) -> tuple[Likelihood, Prior, float, float]:
        """Also eta and g. The defaults follow the g-prior."""
        found = likelihood(self.model, rows, fitted, self.variance, self.eta)
        n = fitted.samples[FIRST].moments.n
        g = self.g or float(found.totals[:, 1].sum() if self.model == "poisson" else n)
        eta = self.eta or (
            n * g / (2 * found.variance * (1 + g)) if found.variance else n / found.design_effect
        )
        penalty = (
            found.parameters * math.log1p(g) / (2 * eta) if self.penalty is None else self.penalty
        )
        if self.alpha:
            penalty = max(penalty, calibrated(rows, fitted, found, self.alpha, seed))
        cells = sum(profile.grid.size for profile in rows.design.profiles)
        prior = Prior.choose(
            self.prior, penalty, self.max_pools, cells, self.most_pools(rows.design)
        )
        return found, dataclasses.replace(prior, max_features=self.max_features), eta, g


@dataclasses.dataclass(frozen=True)
class Search:
    """Which members are asked for, and what to do if the search cannot finish."""

    threshold: Threshold
    max_size: int
    partial: bool
    checkpoint: str | os.PathLike[str] | None

    @classmethod
    def check(cls, *, max_size: Any, partial: Any, checkpoint: Any, **thresholds: Any) -> Self:
        if not isinstance(partial, bool | np.bool_):
            raise TypeError(f"partial= must be True or False, not {partial!r}.")
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint= must be the path of a file, not {checkpoint!r}.")
        threshold = Threshold.choose(**thresholds) or DEFAULT
        return cls(threshold, checks.count("max_size", max_size), bool(partial), checkpoint)
