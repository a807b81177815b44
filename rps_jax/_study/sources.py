"""From the features' columns to their levels, with every refusal reported at once."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rps_jax._base import checks
from rps_jax._read.table import Column, Table
from rps_jax._study.bins import Binned
from rps_jax._study.design import Design
from rps_jax._study.feature import MISSING, Feature, measure
from rps_jax._study.levels import Levelled
from rps_jax._study.request import Request


class _Known:
    """A column whose levels or bins an earlier fit has settled."""

    def __init__(self, column: Column, feature: Feature) -> None:
        self.feature, self.codes = feature, feature.encode(column)
        self.missing = self.codes == MISSING
        self.numbers = measure(column, feature.edges[0]) if feature.edges else None


Source = Binned | Levelled | _Known


def sources_of(table: Table, request: Request, like: Design | None) -> list[Source]:
    def source(m: int) -> Source:
        name, role, unordered = request.features[m], request.roles[m], m in request.unordered
        column = table.column(name, "features")
        if like:
            return _Known(column, like.features[m])
        if m in request.bins:
            return Binned(column, role, request.bins[m], unordered=unordered)
        return Levelled(column, role, request.levels.get(name), unordered=unordered)

    return list(map(functools.partial(_or_refusal, source), range(len(request.features))))


class _Refused(NamedTuple):
    """Stands for a column that is refused, until all can be reported at once."""

    error: ValueError | TypeError
    missing: np.ndarray = np.zeros(1, bool)


def _or_refusal(step: Callable[[Any], Any], source: Any) -> Any:
    try:
        return source if isinstance(source, _Refused) else step(source)
    except (ValueError, TypeError) as error:
        return _Refused(error)


def each(
    step: Callable[[Source], tuple[Feature, np.ndarray]], sources: list[Source]
) -> list[tuple[Feature, np.ndarray]]:
    results = [_or_refusal(step, source) for source in sources]
    if not (errors := [r.error for r in results if isinstance(r, _Refused)]):
        return results
    advice = "rps_jax.discover chooses bins and levels for raw columns."
    if len(errors) == 1:
        helps = re.search("bins=|levels=|unordered=", str(errors[0]))
        raise type(errors[0])(f"{errors[0]} Or: {advice}") if helps else errors[0]
    listed = "".join(f"\n- {error}" for error in errors)
    raise ValueError(f"{len(errors)} features cannot be used as they are. {advice}{listed}")


def learn(
    source: Source, used: np.ndarray, counts: np.ndarray | None, chosen: np.ndarray | None
) -> tuple[Feature, np.ndarray]:
    """Rows that are `used` though they lack the feature get a level of their own."""
    if isinstance(source, _Known):
        return source.feature, source.codes[used]
    seen = used & ~source.missing
    if not seen.any():
        raise ValueError(f"The feature {checks.show(source.name)} has no values. Leave it out.")
    feature, codes = source.learn(seen, *(None if a is None else a[seen] for a in (counts, chosen)))
    if len(codes) == used.sum():
        return feature, codes
    if feature.role == "control":
        raise ValueError(
            f"The control {checks.show(feature.name)} has missing values, and missing='level' "
            "would make those its 'off'. Fill them in, or take it out of controls=."
        )
    every = np.zeros(used.sum(), np.int16)
    every[seen[used]] = codes + np.int16(1)
    return feature.with_missing(), every
