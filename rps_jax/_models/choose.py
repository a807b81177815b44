"""From the argument `model=` to a likelihood."""

import dataclasses
from typing import Any

import numpy as np

from rps_jax._base import checks
from rps_jax._design.design import Design
from rps_jax._design.moments import Moments
from rps_jax._design.noise import Noise
from rps_jax._design.request import Request
from rps_jax._design.rows import Rows
from rps_jax._design.sample import Fitted
from rps_jax._design.treatment import FIRST
from rps_jax._kernels.scoring import Rule
from rps_jax._models import arms, bernoulli, custom, gaussian, linear, poisson
from rps_jax._models.basis import Basis
from rps_jax._models.likelihood import Likelihood

NAMES = ("mean", "unequal_variance", "bernoulli", "poisson", "linear")


_UNEQUAL, _ROWS_AT_A_LEVEL, _ROWS_IN_A_CELL = 4, 200, 5


def check_model(model: Any, variance: float | None, request: Request) -> None:
    if isinstance(model, type):
        raise TypeError(f"model= needs an instance, {model.__name__}(), not the class itself.")
    if isinstance(model, str) and model not in NAMES:
        raise ValueError(
            f"model= is {model!r}, which is not one of {checks.listing(NAMES)}."
            f"{checks.suggestion(model, NAMES)}"
        )
    if not (isinstance(model, str | custom.Model) or callable(model)):
        raise TypeError(
            f"model= must be a name ({checks.listing(NAMES)}), a function that makes a basis, "
            f"or an rps_jax.Model, not {model!r}."
        )
    if "effect_of" in request.single and ("exposure" in request.single or model == "poisson"):
        raise ValueError(
            "effect_of= gives differences by least squares, so it cannot go with exposure= or "
            "model='poisson'. Either give the rate itself as the outcome, with the exposure in "
            "weights=, for differences in rates. Or keep model='poisson', and name the treatment "
            "in features= and controls=, for the rate in each arm."
        )
    if "exposure" in request.single and model != "poisson":
        raise ValueError("exposure= is for counts of events. Set model='poisson' too.")
    if "trials" in request.single and model == "poisson":
        raise ValueError("trials= is for model='bernoulli'. With 'poisson', use exposure=.")
    if _is_gaussian(model):
        return
    if variance is not None:
        raise ValueError("variance= has no meaning for this model. Leave it out, or set eta=.")
    for argument in ("effect_of", *request.several):
        if argument in request.single or request.several.get(argument):
            raise ValueError(
                f"{argument}= rests on least squares, so it cannot go with this model=. Leave "
                "model= out: for a 0/1 outcome the default gives differences in rates."
            )


def likelihood(
    model: Any, rows: Rows, fitted: Fitted, variance: float | None, eta: float | None
) -> Likelihood:
    """`variance` and `eta` are the user's, if given."""
    design, (moments, noise) = rows.design, fitted.samples[FIRST]
    if noise.by_feature is not None:
        each = [
            sample.noise.by_feature for (_, other), sample in fitted.samples.items() if not other
        ]
        noise = dataclasses.replace(noise, by_feature=np.array(each).mean(0))
    clustering = noise.clustering(moments, design, needed=variance is None and eta is None)
    if not _is_gaussian(model):
        if isinstance(model, custom.Model):
            found = custom.custom(model, rows, moments.weight)
        else:
            found = (poisson.poisson if model == "poisson" else bernoulli.bernoulli)(rows, moments)
        return dataclasses.replace(found, design_effect=noise.inflation * clustering)
    plain = variance or noise.variance(moments, warn=eta is None or model == "unequal_variance")
    used, factors = variance or plain * clustering, np.ones(len(moments.rows))
    if model == "unequal_variance":
        factors, used = gaussian.precisions(moments, used, plain, known=variance is not None)
    elif variance is None and eta is None:
        _warn_of_unequal_variances(design, moments, noise)
    if model in ("mean", "unequal_variance"):
        if fitted.arms:
            return arms.arms(fitted.arms, moments, used, factors, model)
        return gaussian.mean(moments.reweighted(factors), used, model)
    if fitted.arms:
        raise ValueError(
            "A pool has one effect for each of several arms, and no slopes. Leave out model=."
        )
    if model == "linear":
        return linear.linear(design, moments, used, Basis.linear(design), "linear")
    return linear.linear(design, moments, used, Basis.of(model, design), "basis")


def _warn_of_unequal_variances(design: Design, moments: Moments, noise: Noise) -> None:
    """Unless cells have too few rows for that model to tell their variances."""
    known = ~np.isnan(noise.own)
    if moments.n < _ROWS_IN_A_CELL * len(known):
        return
    for feature, levels in zip(design.features, design.cells[known].T):
        rows, own, weight = (
            np.bincount(levels, a[known]) for a in (moments.informing, noise.own, moments.weight)
        )
        variances = own[rows >= _ROWS_AT_A_LEVEL] / weight[rows >= _ROWS_AT_A_LEVEL]
        if len(variances) and variances.max() > _UNEQUAL * variances.min() > 0:
            checks.warn(
                f"The noise's variance is {variances.max() / variances.min():.0f} times as large "
                f"at some levels of {checks.show(feature.name)} as at others. Intervals and tests "
                "allow for that, but scores do not, so the set may cut noisy levels and pool "
                "quiet ones. Consider model='unequal_variance'."
            )
            return


def built_in_rule(name: str, basis: Basis | None, contrast: tuple[float, ...] = ()) -> Rule:
    """The rule of a saved set's model."""
    if contrast:
        return arms.ArmsLoss(contrast)
    if basis is not None:
        return linear.LeastSquares(1 + len(basis.names))
    rules: dict[str, Rule] = {"bernoulli": bernoulli.LogLoss(), "poisson": poisson.RateLoss()}
    return rules.get(name, gaussian.SquaredError())


def _is_gaussian(model: Any) -> bool:
    return not (isinstance(model, custom.Model) or model in ("bernoulli", "poisson"))
