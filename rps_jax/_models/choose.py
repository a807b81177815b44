"""From the argument `model=` to a likelihood."""

from typing import Any

from rps_jax._base import checks
from rps_jax._design.moments import Moments
from rps_jax._design.rows import Rows
from rps_jax._kernels.scoring import Rule
from rps_jax._models import bernoulli, custom, gaussian, linear
from rps_jax._models.basis import Basis
from rps_jax._models.likelihood import Likelihood

NAMES = ("mean", "unequal_variance", "bernoulli", "linear")


def check_model(model: Any, variance: float | None) -> None:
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
    if variance is not None and (isinstance(model, custom.Model) or model == "bernoulli"):
        raise ValueError("variance= has no meaning for this model. Leave it out, or set eta=.")


def likelihood(
    model: Any, rows: Rows, moments: Moments, variance: float | None, *, needs_variance: bool
) -> Likelihood:
    if isinstance(model, custom.Model):
        return custom.custom(model, rows, moments.weight)
    if model == "bernoulli":
        return bernoulli.bernoulli(rows, moments)
    noise = variance or moments.variance(warn=needs_variance or model == "unequal_variance")
    if model == "mean":
        return gaussian.mean(moments, noise)
    if model == "unequal_variance":
        return gaussian.unequal_variance(moments, noise, known=variance is not None)
    if model == "linear":
        return linear.linear(rows.design, moments, noise, Basis.linear(rows.design), "linear")
    return linear.linear(rows.design, moments, noise, Basis.of(model, rows.design), "basis")


def built_in_rule(name: str, basis: Basis | None) -> Rule:
    """The rule of a saved set's model."""
    if basis is not None:
        return linear.LeastSquares(1 + len(basis.names))
    return bernoulli.LogLoss() if name == "bernoulli" else gaussian.SquaredError()
