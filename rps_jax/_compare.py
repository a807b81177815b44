"""Comparing profile structures: the outer loop of the paper's Algorithm 1."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._base.threshold import DEFAULT, Threshold
from rps_jax._fit import fit
from rps_jax._read.dialect import Dialect
from rps_jax._read.source import read_table
from rps_jax._set import RashomonSet
from rps_jax._study.request import SEVERAL, SINGLE, Request


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The result of `compare_controls`."""

    sets: list[RashomonSet]  # one for each choice, in the order given; some may be empty
    table: pd.DataFrame  # a row for each choice

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return str(self.table.to_html())


def compare_controls(
    data: Any,
    outcome: Hashable,
    features: Iterable[Hashable],
    choices: Iterable[Iterable[Hashable]],
    **settings: Any,
) -> Comparison:
    """Fit each of several choices of `controls` with one `eta`, one `penalty` and one threshold.

    `settings` are `fit`'s. A relative threshold is measured from the best score of any choice, so
    a choice that fits badly has an empty set. `top` counts over all choices together, with ties.
    `pool_across` applies wherever its features are among the controls.
    """
    structures = [checks.names("choices", choice) for choice in choices]
    if not structures or "controls" in settings:
        raise ValueError("List one or more choices of controls in choices=, and none in controls=.")
    if settings.get("prior") == "covariance":
        raise ValueError(
            "prior='covariance' counts the cells in profiles with data, which differ between "
            "choices of controls, so its scores cannot be compared. Use another prior=."
        )
    if settings.get("alpha") is not None:
        raise ValueError(
            "alpha= gives each choice its own penalty, so scores would not compare. Set penalty=."
        )
    kinds = {kind: settings.pop(kind, None) for kind in ("tau", "epsilon", "threshold", "top")}
    rule = Threshold.choose(**kinds) or DEFAULT
    features, across = checks.names("features", features), settings.pop("pool_across", ())
    columns = {key: settings.get(key) for key in ("levels", "bins", "unordered", *SINGLE, *SEVERAL)}
    named = [name for controls in structures for name in controls]
    request = Request.check(outcome, features, controls=named, pool_across=across, **columns)
    table = read_table(data, request.wanted, Dialect.check(settings.pop("read", None)))

    def fit_each(**threshold: Any) -> list[RashomonSet]:
        sets = []
        for controls in structures:
            roles = Request.check(outcome, features, controls=controls).roles
            merged = [features[m] for m in request.pool_across if roles[m] == "control"]
            arguments = {"controls": controls, "pool_across": merged, **threshold, **settings}
            sets.append(fit(table, outcome, features, **arguments))
        return sets

    # The defaults of eta and penalty depend on the cells alone, so every choice gets the same.
    leaders = fit_each(top=rule.top or 1)
    scores = np.sort(np.concatenate([rps.scores for rps in leaders]))
    eta = leaders[0].eta
    highest = scores[: rule.top][-1] if rule.top else rule.score(scores[0], eta)
    sets = fit_each(threshold=highest)

    best = np.array([rps.scores[0] for rps in leaders])
    masses = np.array([np.exp(eta * (scores[0] - rps.scores)).sum() for rps in sets])
    summary = {
        "controls": [", ".join(map(str, controls)) or "none" for controls in structures],
        "profiles": [len(rps.map.sigmas) for rps in leaders],
        "map_score": best,
        "map_pools": [rps.map.n_pools for rps in leaders],
        "relative_posterior": np.exp(eta * (scores[0] - best)),
        "size": [len(rps) for rps in sets],
        "share": masses / (masses.sum() or 1),
    }
    return Comparison(sets, pd.DataFrame(summary))
