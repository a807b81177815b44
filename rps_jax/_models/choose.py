"""From the argument `model=` to a likelihood."""

import dataclasses
from typing import Any

from rps_jax._base import checks
from rps_jax._design.moments import Moments
from rps_jax._design.noise import Noise
from rps_jax._design.request import Request
from rps_jax._design.rows import Rows
from rps_jax._kernels.scoring import Rule
from rps_jax._models import bernoulli, custom, gaussian, linear, poisson
from rps_jax._models.basis import Basis
from rps_jax._models.likelihood import Likelihood

NAMES = ("mean", "unequal_variance", "bernoulli", "poisson", "linear")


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
    model: Any,
    rows: Rows,
    moments: Moments,
    noise: Noise,
    variance: float | None,
    eta: float | None,
) -> Likelihood:
    """`variance` and `eta` are the user's, if given."""
    design = rows.design
    clustering = noise.clustering(moments, design, needed=variance is None and eta is None)
    if not _is_gaussian(model):
        if isinstance(model, custom.Model):
            fitted = custom.custom(model, rows, moments.weight)
        else:
            fitted = (poisson.poisson if model == "poisson" else bernoulli.bernoulli)(rows, moments)
        return dataclasses.replace(fitted, design_effect=noise.inflation * clustering)
    plain = variance or noise.variance(moments, warn=eta is None or model == "unequal_variance")
    used = variance or plain * clustering
    if model == "mean":
        return gaussian.mean(moments, used)
    if model == "unequal_variance":
        return gaussian.unequal_variance(moments, used, plain, known=variance is not None)
    if model == "linear":
        return linear.linear(design, moments, used, Basis.linear(design), "linear")
    return linear.linear(design, moments, used, Basis.of(model, design), "basis")


def built_in_rule(name: str, basis: Basis | None) -> Rule:
    """The rule of a saved set's model."""
    if basis is not None:
        return linear.LeastSquares(1 + len(basis.names))
    rules: dict[str, Rule] = {"bernoulli": bernoulli.LogLoss(), "poisson": poisson.RateLoss()}
    return rules.get(name, gaussian.SquaredError())


def _is_gaussian(model: Any) -> bool:
    return not (isinstance(model, custom.Model) or model in ("bernoulli", "poisson"))
