"""A user's own model."""

import abc
import copy
import pickle
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rps_jax._design.rows import Rows
from rps_jax._models.likelihood import Likelihood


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
    """Equal when the models' attributes are, so that kernels are reused but never stale."""

    def __init__(self, model: Model) -> None:
        self.model, self.monotone = copy.deepcopy(model), bool(model.monotone)
        self._state: object
        try:
            self._state = pickle.dumps(vars(model))
        except (pickle.PicklingError, AttributeError, TypeError):
            self._state = object()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CustomRule) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[type, object]:
        return type(self.model), self._state

    def loss(self, totals: jax.Array) -> jax.Array:
        return self._call("loss", totals)

    def coefficients(self, totals: jax.Array) -> jax.Array:
        return self._call("estimate", totals)[None]

    def _call(self, method: str, totals: jax.Array) -> jax.Array:
        where = f"{type(self.model).__name__}.{method} in model="
        try:
            result = jnp.asarray(getattr(self.model, method)(*totals[1:]), totals.dtype)
        except jax.errors.JAXTypeError as error:
            raise TypeError(f"{where} must use jax.numpy, and jnp.where in place of if.") from error
        if result.shape != totals.shape[1:]:
            raise ValueError(f"{where} must work elementwise, and return one value for each pool.")
        return result


def custom(model: Model, rows: Rows, weight: np.ndarray) -> Likelihood:
    name = type(model).__name__
    with jax.enable_x64():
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
    return Likelihood(name, CustomRule(model), np.column_stack([weight, *map(rows.total, columns)]))
