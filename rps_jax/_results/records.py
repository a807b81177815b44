"""The records of a saved set, as plain values that `archive` can write.

A record is a dict of its fields, with its kind under the key None. A field that a file lacks takes
its default.
"""

import dataclasses
from typing import Any

from rps_jax._base.threshold import Threshold
from rps_jax._estimands.choose import RECORDS
from rps_jax._inference.curves import Curves
from rps_jax._inference.dispersion import Dispersion
from rps_jax._inference.evidence import ArmSums, Evidence
from rps_jax._inference.measure import Measure
from rps_jax._inference.moments import Moments
from rps_jax._inference.overlap import Overlap
from rps_jax._inference.sample import Estimate, Sample
from rps_jax._inference.sandwich import Clusters, Coefficients, Sandwich
from rps_jax._models.basis import Basis
from rps_jax._models.choose import FAMILIES
from rps_jax._models.custom import CustomRule
from rps_jax._models.likelihood import Likelihood
from rps_jax._models.priors import Prior
from rps_jax._nuisance.adjusting import Adjusting
from rps_jax._nuisance.equations import NormalEquations
from rps_jax._read.dialect import Dialect
from rps_jax._results.problem import Fresh, Problem, Searched
from rps_jax._runtime.monitor import Stats
from rps_jax._search import Census
from rps_jax._study.design import Design
from rps_jax._study.feature import Feature
from rps_jax._study.request import Request
from rps_jax._study.treatment import Treatment

# These names, and those of their fields, are the format: to rename one is to change it.
_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kinds in (
        (Problem, Fresh, Searched, Threshold, Stats, Census),
        (Design, Feature, Dialect, Request, Treatment, Adjusting),
        (Evidence, Sample, Moments, Sandwich, Clusters, Coefficients, NormalEquations),
        (Dispersion, Estimate, Overlap, Likelihood, Basis, Prior),
        (ArmSums, Measure, Curves, *RECORDS),
        *(family.rules for family in FAMILIES),
    )
    for kind in kinds
}
_CODE = ("estimators", "refit")  # fields that a file cannot hold


def flattened(value: Any) -> Any:
    kind = type(value).__name__
    if isinstance(value, CustomRule):
        return None
    if _KINDS.get(kind) is type(value):
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        return {None: kind} | {n: flattened(getattr(value, n)) for n in names if n not in _CODE}
    if isinstance(value, dict):
        return {key: flattened(item) for key, item in value.items()}
    if isinstance(value, frozenset):
        return {None: "frozenset", "items": sorted(value)}
    return list(map(flattened, value)) if isinstance(value, list | tuple) else value


def built(value: Any) -> Any:
    """The inverse of `flattened`. Records that are already built pass through."""
    if type(value) is tuple:
        return tuple(map(built, value))
    if not isinstance(value, dict):
        return value
    fields = {key: built(item) for key, item in value.items() if key is not None}
    if value.get(None) == "frozenset":
        return frozenset(fields["items"])
    return _KINDS[value[None]](**fields) if None in value else fields
