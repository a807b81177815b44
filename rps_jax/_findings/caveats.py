"""What limits a set's conclusions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rps_jax._analyses import importance
from rps_jax._analyses.inference import Inference
from rps_jax._results.problem import Problem

_LOW_COVERAGE = 0.5
_UNEVEN = 3  # times another feature's design effect
_WEAK = 10  # a first stage's F (Staiger and Stock 1997)
_NEAR = 3.0  # in log posterior
_POOR_FIT = 0.001
_MANY_LEFT_OUT = 0.1  # of the rows


class Caveat(NamedTuple):
    kind: str
    figures: dict[str, Any]
    decisive: bool = True  # whether it could change the conclusion


def caveats(rps: Inference) -> Iterator[Caveat]:
    problem = rps._problem
    if not rps.complete:
        yield Caveat("partial", {"gap": rps.gap})
    if rps._criterion.conditions:
        yield Caveat("narrowed", {"conditions": rps._criterion.conditions})
    yield from (Caveat("warning", {"message": each}) for each in problem.warnings)
    if not len(rps):
        yield Caveat("empty", {"best": rps._best})
        return
    if problem.is_cross_validated:
        yield Caveat("cross-validated", {})
    yield from _estimable(rps)
    if (coverage := rps._quick_coverage) is None:
        yield Caveat("unknown coverage", {}, decisive=False)
    elif coverage < _LOW_COVERAGE:
        yield Caveat("low coverage", {"coverage": coverage})
    fits = rps._lack_of_fit
    if misfits := {row.feature: row.p for row in fits.itertuples() if row.p < _POOR_FIT}:
        yield Caveat("lack of fit", {"features": misfits})
    yield from _cap(rps)
    yield from _comparisons(rps)
    yield from _design_effects(problem)
    has_own_cuts = len(problem.blocks) > 1 and any(block.sigmas > 1 for block in problem.blocks)
    if has_own_cuts and not problem.effect:
        yield Caveat("own cuts", {}, decisive=False)
    if left := sum(rps.left_out.values()):
        many = left > _MANY_LEFT_OUT * (left + rps.n)
        yield Caveat("left out", {"reasons": rps.left_out, "used": rps.n}, many)
    if len(rps._thinned) < len(rps):
        yield Caveat("thinned", {"members": len(rps._thinned)}, decisive=False)


def _estimable(rps: Inference) -> Iterator[Caveat]:
    """For measures whose pools need more than rows."""
    if rps._problem.moments.tallies is None:
        return
    pools = rps.map.pools.iloc[:, len(rps._design.features) + (rps._problem.pair is None) :]
    pools.columns = pools.columns.str.rstrip("_")
    if "F" in pools and (weak := int((pools["F"] < _WEAK).sum())):
        figures = {"weak": weak, "pools": len(pools), "least": pools["F"].min()}
        yield Caveat("weak instrument", figures)
    elif "ratio" in pools and (lacking := pools["ratio"].isna() & (pools["rows"] > 0)).any():
        yield Caveat("no events", {"pools": pools.index[lacking].nunique()})


def _design_effects(problem: Problem) -> Iterator[Caveat]:
    dispersion, features = problem.evidence.dispersion, problem.design.features
    if dispersion.inflation > 1.2:
        yield Caveat("weights", {"inflation": dispersion.inflation}, decisive=False)
    each = zip(features, dispersion.design_effects(problem.design))
    effects = {feature.name: float(effect) for feature, effect in each if np.isfinite(effect)}
    if dispersion.clusters is None or not effects:
        return
    yield Caveat("clusters", {"name": dispersion.clusters, "effects": effects}, decisive=False)
    if max(effects.values()) > _UNEVEN * max(1, min(effects.values())) and not problem.effect:
        yield Caveat("uneven clusters", {"feature": max(effects, key=effects.__getitem__)}, False)


def _cap(rps: Inference) -> Iterator[Caveat]:
    problem = rps._problem
    cap = problem.prior.max_features
    if cap is None or not any(block.profile_stats[0].cap for block in problem.blocks):
        return
    distance = rps._posterior.distance_to_cap()
    for block, candidates in rps._members.candidates.items():
        for _, profile, cuts in candidates.profiles():
            full = (profile.grid.pieces(cuts) > 1).sum(1) >= cap
            if len(profile.axes) > cap and (reached := full[rps._members.choices[block]]).any():
                own = rps.eta * (rps.scores[reached.argmax()] - rps._best)
                distance = own if distance is None else min(distance, own)
    is_near = distance is not None and distance < _NEAR
    yield Caveat("cap", {"cap": cap, "distance": distance, "near": is_near}, is_near)


def _comparisons(rps: Inference) -> Iterator[Caveat]:
    problem = rps._problem
    if reason := importance.why_untested(problem):
        yield Caveat("untested", {"reason": reason})
    overlap, saturated = problem.evidence.overlap, problem.sample.sandwich.saturated
    if overlap and overlap.is_poor and not saturated:
        yield Caveat("poor overlap", {"extreme": overlap.extreme, "rows": rps.n})
    informing = max(int(arm._problem.moments.informing.sum()) for arm in rps._arms)
    if problem.effect and informing < rps.n and saturated:
        many = informing < (1 - _MANY_LEFT_OUT) * rps.n
        yield Caveat("idle rows", {"informing": informing, "rows": rps.n}, many)
