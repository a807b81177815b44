"""A user's own model."""

import abc
import copy
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from rps_jax._kernels.arrays import Array
from rps_jax._models.likelihood import Likelihood
from rps_jax._runtime.devices import host
from rps_jax._runtime.process import own_settings
from rps_jax._study.rows import Rows


class Model(abc.ABC):
    """Subclass this, and pass an instance as `model=`, to use your own loss.

    The default `eta` is `n`, which is right when `loss` is a negative log-likelihood.
    """

    monotone: bool = False
    """Set to True if splitting a pool never raises its loss, as holds for any loss minimised over
    the pool's parameters. Searches of wide designs and of merges then prune far more."""

    @abc.abstractmethod
    def statistics(self, y: np.ndarray) -> Sequence[Any]:
        """Arrays with one value for each row, or constants. They are summed with the weights."""

    @abc.abstractmethod
    def loss(self, *totals: Any) -> Any:
        """The loss of pools with these summed statistics, elementwise, in `jax.numpy`."""

    @abc.abstractmethod
    def estimate(self, *totals: Any) -> Any:
        """The estimate of pools with these summed statistics, elementwise, in `jax.numpy`."""


class CustomRule:
    """What a model computed when it was given. Equal rules compute the same, so share kernels.

    Attributes, class attributes and globals can all change a model, so it is known by its traces.
    """

    def __init__(self, model: Model, statistics: int) -> None:
        self.model, self.monotone = copy.deepcopy(model), bool(model.monotone)
        self.traces = {name: _trace(model, name, statistics) for name in ("loss", "estimate")}
        self._key = (self.monotone, *map(_identity, self.traces.values()))

    def __reduce__(self) -> tuple[Any, ...]:
        return CustomRule, (self.model, len(self.traces["loss"].in_avals))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CustomRule) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def loss(self, totals: Array) -> Array:
        return self._call("loss", totals)

    def coefficients(self, totals: Array) -> Array:
        return self._call("estimate", totals)[None]

    def _call(self, method: str, totals: Array) -> Array:
        rows = totals[1:].reshape(len(totals) - 1, -1).T
        if isinstance(totals, np.ndarray):  # the user's code runs only in JAX
            results = host().map(_apply, [rows], each=128 * len(totals), rule=self, method=method)
        else:
            results = _apply(rows, rule=self, method=method)
        return results.reshape(totals.shape[1:]).astype(totals.dtype)


def _apply(totals: Array, *, rule: CustomRule, method: str) -> jax.Array:
    """[B, S − 1] -> [B, 1]"""
    [result] = jax.vmap(core.jaxpr_as_fun(rule.traces[method]))(*totals.T[..., None].astype(float))
    return result


def _trace(model: Model, method: str, statistics: int) -> core.ClosedJaxpr:
    where = f"{type(model).__name__}.{method} in model="

    def trace(pools: int) -> core.ClosedJaxpr:
        totals = [jax.ShapeDtypeStruct((pools,), float)] * statistics
        return jax.make_jaxpr(lambda *t: jnp.asarray(getattr(model, method)(*t), float))(*totals)

    try:
        with own_settings():
            several, one = trace(3), trace(1)
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"{where} must use jax.numpy, and jnp.where in place of if.") from error
    if several.out_avals[0].shape != (3,):
        raise ValueError(f"{where} must work elementwise, and return one value for each pool.")
    return core.ClosedJaxpr(one.jaxpr, [np.array(constant) for constant in one.consts])


def _identity(trace: core.ClosedJaxpr) -> object:
    with own_settings():
        arguments = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in trace.in_avals)
        program = jax.jit(core.jaxpr_as_fun(trace)).lower(*arguments).as_text()
    if "callback" in program:  # what Python will do then cannot be known
        return object()
    return program, *(np.asarray(constant).tobytes() for constant in trace.consts)


def custom(model: Model, rows: Rows, weight: np.ndarray) -> Likelihood:
    name = type(model).__name__
    with own_settings():
        statistics = model.statistics(rows.outcome.copy())
    try:
        columns = [np.broadcast_to(np.asarray(s, float), rows.outcome.shape) for s in statistics]
    except (TypeError, ValueError):
        columns = []
    if not columns or getattr(statistics, "ndim", 2) != 2:
        raise ValueError(
            f"{name}.statistics in model= must return a tuple of arrays, "
            "each as long as the outcome."
        )
    for column in columns:
        if not np.isfinite(column).all():
            row = int(np.isfinite(column).argmin())
            raise rows.column.error(row, f"gives {name}.statistics in model= a NaN or an infinity.")
    return Likelihood(
        name, CustomRule(model, len(columns)), np.column_stack([weight, *map(rows.total, columns)])
    )
