"""From the argument `model=` to a likelihood."""

import dataclasses
from typing import Any

from rps_jax._base import checks
from rps_jax._inference.evidence import Evidence
from rps_jax._kernels.scoring import Rule
from rps_jax._models import custom
from rps_jax._models.bernoulli import Bernoulli
from rps_jax._models.family import Asked, Family
from rps_jax._models.likelihood import Likelihood
from rps_jax._models.normal import Normal
from rps_jax._models.poisson import Poisson
from rps_jax._study.request import Request
from rps_jax._study.rows import Rows

FAMILIES: tuple[type[Family], ...] = (Normal, Bernoulli, Poisson)
NAMES = tuple(name for family in FAMILIES for name in family.names)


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
    if request.measure == "rate_ratio":
        return
    if "effect_of" in request.single and ("exposure" in request.single or model == "poisson"):
        raise ValueError(
            "effect_of= gives differences by least squares, so it cannot go with exposure= or "
            "model='poisson'. For ratios of rates, set measure='rate_ratio' and leave out model=. "
            "For differences, give the rate itself as the outcome, with the exposure in weights=."
        )
    if "exposure" in request.single and model != "poisson":
        raise ValueError("exposure= is for counts of events. Set model='poisson' too.")
    if "trials" in request.single and model == "poisson":
        raise ValueError("trials= is for model='bernoulli'. With 'poisson', use exposure=.")
    if (family := _named(model)) and family.has_variance:
        return
    if variance is not None:
        raise ValueError("variance= has no meaning for this model. Leave it out, or set eta=.")
    for argument in ("effect_of", *request.several):
        if argument in request.single or request.several.get(argument):
            raise ValueError(
                f"{argument}= rests on least squares, so it cannot go with this model=. Leave "
                "model= out: for a 0/1 outcome the default gives differences in rates."
            )


def likelihood(rows: Rows, evidence: Evidence, asked: Asked) -> Likelihood:
    dispersion, clusters = evidence.dispersion, evidence.first.sandwich.clusters
    if clusters and asked.variance is None and asked.eta is None:
        dispersion.check_clusters(rows.design, len(clusters))
    if family := _named(asked.model):
        fitted = family.fitted(rows, evidence, asked)
    else:
        fitted = custom.custom(asked.model, rows, evidence.first.moments.weight)
    if fitted.variance is not None:
        return fitted
    design_effect = dispersion.inflation * dispersion.clustering(rows.design)
    return dataclasses.replace(fitted, design_effect=design_effect)


def family_of(rule: Rule) -> type[Family] | None:
    """None for a user's own model."""
    return next((family for family in FAMILIES if isinstance(rule, family.rules)), None)


def _named(model: Any) -> type[Family] | None:
    if isinstance(model, custom.Model):
        return None
    return next((family for family in FAMILIES if model in family.names), Normal)  # or a basis
