"""What limits a set's conclusions, in sentences."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rps_jax._analyses import importance
from rps_jax._analyses.inference import Inference
from rps_jax._base.words import counted, figure, listed, percent
from rps_jax._design.rows import describe
from rps_jax._results.problem import Problem

_LOW_COVERAGE = 0.5
_UNEVEN = 3  # times another feature's design effect
_NEAR = 3.0  # in log posterior


def limits(rps: Inference, misfits: Mapping[Any, float]) -> Iterator[str]:
    problem = rps._problem
    if rps._criterion.conditions:
        yield f"The set was narrowed to members {listed(rps._criterion.conditions)}."
    if not len(rps):
        yield (f"The set is empty: the best score is {rps._best:.8g}. Raise threshold, or use tau.")
        return
    check = "with whole=True in contrast, splits, cells or predict"
    if rps.coverage is None:
        yield (
            "The set's share of the posterior is too costly to sum, and may be small. Call "
            f"estimate_coverage(), and check conclusions {check}."
        )
    elif rps.coverage < _LOW_COVERAGE:
        yield (
            f"The set holds only {percent(rps.coverage)} of the posterior, so averages over it "
            "may mislead. Widen it (tau nearer 1, or a larger epsilon or top), or check them "
            f"{check}."
        )
    if misfits:
        chances = [
            f"{name} (p {'< 1e-12' if p < 1e-12 else f'= {p:.1g}'})" for name, p in misfits.items()
        ]
        yield (
            f"Lack of fit: the residuals still depend on {listed(chances)}, so the set pools "
            "away differences that the data show. For those, trust the direct estimates, or "
            "fit with fewer features."
        )
    yield from _cap(rps)
    yield from _comparisons(rps)
    yield from _design_effects(problem)
    if (
        len(problem.blocks) > 1
        and any(block.sigmas > 1 for block in problem.blocks)
        and not problem.effect
    ):
        yield (
            "Each profile makes its own cuts, so a cell-by-cell difference between profiles "
            "may "
            "be only a mismatch of cuts. For a treatment's effect, use effect_of=."
        )
    if left := sum(rps.left_out.values()):
        yield (
            f"{counted(left, 'row')} of {left + rps.n:,} {'was' if left == 1 else 'were'} "
            f"left out: {describe(rps.left_out.items())}."
        )
    if len(rps._thinned) < len(rps):
        yield (
            f"The sizes and intervals here are from an even sample of {len(rps._thinned):,} "
            "members."
        )


def _design_effects(problem: Problem) -> Iterator[str]:
    noise, features = problem.noise, problem.design.features
    if noise.inflation > 1.2:
        yield (
            f"Unequal weights multiply the variance by {noise.inflation:.2g}, which is allowed for."
        )
    if noise.clusters is None:
        return
    effects = noise.design_effects(problem.moments, problem.design)
    each = listed(
        [
            f"{figure(round(e, 1))} for {f.name}"
            for f, e in zip(features, effects)
            if np.isfinite(e)
        ],
        12,
    )
    if each:
        yield (
            f"Clustering by {noise.clusters} gives design effects of {each}. The largest sets "
            "the variance for all."
        )
    if each and np.nanmax(effects) > _UNEVEN * max(1, np.nanmin(effects)) and not problem.effect:
        name = features[int(np.nanargmax(effects))].name
        yield (
            f"That costs power on the other features. If {name} is a treatment, move it to "
            "effect_of=."
        )


def _cap(rps: Inference) -> Iterator[str]:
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
    best = f"the best partition that cuts {counted(cap, 'feature')}"
    advice = "A higher max_features= may find more."
    if distance is None or math.isinf(distance):
        how = "is not in the set" if distance is None else "is far below the MAP"
        yield f"The cap max_features={cap} does not bind: {best} {how}."
    elif distance < 1e-9:
        yield f"The cap max_features={cap} binds: the MAP cuts that many features. {advice}"
    elif distance < _NEAR:
        yield (
            f"The cap max_features={cap} may bind: {best} is only {distance:.1f} in log posterior "
            f"below the MAP. {advice}"
        )
    else:
        yield (
            f"The cap max_features={cap} does not bind: {best} is {distance:.1f} in log posterior "
            "below the MAP."
        )


def _comparisons(rps: Inference) -> Iterator[str]:
    problem = rps._problem
    if reason := importance.why_untested(problem):
        yield f"The cuts have not been tested, because {reason}."
    informing = max(int(arm._problem.moments.informing.sum()) for arm in rps._arms)
    if problem.effect and informing < rps.n and not problem.averages:
        yield (
            f"Only {informing:,} of {rps.n:,} rows inform the effect, and only those are counted "
            "here: the rest lie in cells where the treatment never varies. adjust='additive' or "
            "'learned' would use them all."
        )
