"""Caveats, in sentences."""

import math
from collections.abc import Callable, Hashable, Mapping

from rps_jax._base.words import counted, figure, listed, percent
from rps_jax._findings.caveats import Caveat
from rps_jax._study.rows import describe

_WHOLE = "with whole=True in contrast, splits, cells or predict"


def phrased(caveat: Caveat) -> str:
    words = _WORDS[caveat.kind]
    return words.format(**caveat.figures) if isinstance(words, str) else words(**caveat.figures)


def _partial(gap: float) -> str:
    best = f"may be up to {gap:.1f} in log posterior from" if gap else "is"
    return (
        "The search did not finish, so this set is partial: members may be missing, and its best "
        f"{best} the true best."
    )


def _low_coverage(coverage: float) -> str:
    return (
        f"The set holds only {percent(coverage)} of the posterior, so averages over it may "
        f"mislead. Widen it (tau nearer 1, or a larger epsilon or top), or check them {_WHOLE}."
    )


def _lack_of_fit(features: Mapping[Hashable, float]) -> str:
    names = [
        f"{name} (p {'< 1e-12' if p < 1e-12 else f'= {p:.1g}'})" for name, p in features.items()
    ]
    return (
        f"Lack of fit: the residuals still depend on {listed(names, 5)}, so the set pools away "
        "differences that the data show. For those, trust the direct estimates, or fit with fewer "
        "features."
    )


def _cap(cap: int, distance: float | None, near: bool) -> str:
    best = f"the best partition that cuts {counted(cap, 'feature')}"
    advice = "A higher max_features= may find more."
    if distance is not None and distance < 1e-9:
        return f"The cap max_features={cap} binds: the MAP cuts that many features. {advice}"
    if distance is None or math.isinf(distance):
        where = "not in the set" if distance is None else "far below the MAP"
    else:
        where = f"{'only ' * near}{distance:.1f} in log posterior below the MAP"
    if near:
        return f"The cap max_features={cap} may bind: {best} is {where}. {advice}"
    return (
        f"Under max_features={cap}, {best} is {where}. More features than that could still act "
        "together."
    )


def _clusters(name: str, effects: Mapping[Hashable, float]) -> str:
    each = listed([f"{figure(round(effect, 1))} for {of}" for of, effect in effects.items()], 12)
    return (
        f"Clustering by {name} gives design effects of {each}. The largest sets the variance for "
        "all."
    )


def _weak(weak: int, pools: int, least: float) -> str:
    where = f" in {weak} of {pools} pools" * (pools > 1)
    return (
        f"The instrument is weak{where}, with F as low as {least:.2g}. Intervals allow for that, "
        "and may be unbounded: go by them, and not by the estimates."
    )


def _left_out(reasons: Mapping[str, int], used: int) -> str:
    left = sum(reasons.values())
    return (
        f"{counted(left, 'row')} of {left + used:,} {'was' if left == 1 else 'were'} left out: "
        f"{describe(reasons.items())}."
    )


_WORDS: dict[str, str | Callable[..., str]] = {
    "partial": _partial,
    "narrowed": lambda conditions: f"The set was narrowed to members {listed(conditions)}.",
    "empty": "The set is empty: the best score is {best:.8g}. Raise threshold, or use tau.",
    "unknown coverage": (
        "The set's share of the posterior is too costly to sum here, and may be small. Call "
        f"estimate_coverage(), and check conclusions {_WHOLE}."
    ),
    "warning": "{message}",
    "cross-validated": (
        "The penalty was chosen by cross-validation, which suits prediction, so the cuts are not "
        "findings. Trust only those that survive a test."
    ),
    "weak instrument": _weak,
    "no events": lambda pools: f"An arm has no events in {counted(pools, 'pool')}, so no ratio.",
    "low coverage": _low_coverage,
    "lack of fit": _lack_of_fit,
    "cap": _cap,
    "untested": "The cuts have not been tested, because {reason}.",
    "poor overlap": (
        "The arms overlap poorly: {extreme:,} of {rows:,} rows have a propensity near 0 or 1, and "
        "so no like rows in another arm."
    ),
    "idle rows": (
        "Only {informing:,} of {rows:,} rows inform the effect, and only those are counted here: "
        "the rest lie in cells where the treatment never varies. adjust='additive' or 'learned' "
        "would use them all."
    ),
    "weights": "Unequal weights multiply the variance by {inflation:.2g}, which is allowed for.",
    "clusters": _clusters,
    "uneven clusters": (
        "That costs power on the other features. If {feature} is a treatment, move it to "
        "effect_of=."
    ),
    "own cuts": (
        "Each profile makes its own cuts, so a cell-by-cell difference between profiles may be "
        "only a mismatch of cuts. For a treatment's effect, use effect_of=."
    ),
    "left out": _left_out,
    "thinned": "The sizes and intervals here are from an even sample of {members:,} members.",
}
