"""The answer on one screen. To fit it, pools and advice give way, but never a caveat."""

import re
from collections.abc import Iterator

from rps_jax._base.words import listed
from rps_jax._findings.findings import Findings
from rps_jax._show import cuts, overall, verification
from rps_jax._show.limits import phrased
from rps_jax._show.markup import Section, as_text
from rps_jax._show.pools import pools

LINES = 30
_MOST_POOLS, _MOST_CUTS = 12, 3
_REST = "Everything else is in summary(), or --full."


def brief(findings: Findings) -> list[Section]:
    """The fullest version that fits."""
    for sections in _versions(findings):
        if as_text(overall.title(findings), sections).count("\n") < LINES:
            break
    return sections


def _versions(findings: Findings) -> Iterator[list[Section]]:
    limits = [phrased(caveat) for caveat in findings.caveats if caveat.decisive]
    if not len(rps := findings.rps):
        yield [Section("Caveats", limits), Section("", [_REST])]
        return
    answer = [*overall.effects(findings), *overall.mean(findings), *overall.test(findings)]
    answer += [*cuts.unconfirmed(findings), *cuts.pooled_away(findings)]
    answer += overall.gradual(findings, is_brief=True)
    answer += [*verification.fresh_rows(findings), *overall.assumption(findings)]
    rest = f"No other partition of these {rps.n:,} rows fits nearly as well."
    if len(rps) > 1:
        rest = (
            f"The set has {len(rps):,} partitions of these {rps.n:,} rows. "
            f"{_disagreement(findings)}"
        )
    elif rps._criterion.kind == "top" or rps._criterion.conditions or not rps.complete:
        rest = f"It is the set's only partition of these {rps.n:,} rows."

    def version(most: int, advice: list[str], *, is_terse: bool = False) -> list[Section]:
        said, caveats = (
            list(map(_first_sentence, each)) if is_terse else each for each in (answer, limits)
        )
        if rps.map.n_pools == 1:
            best = Section("", [f"The best partition is a single pool. {rest}", *advice])
            middle = [best]
        else:
            middle = [pools(findings, most)] * bool(most) + [Section("", [rest, *advice])]
        caveated = [Section("Caveats", caveats)] * bool(caveats)
        return [Section("", said), *middle, *caveated, Section("", [_REST])]

    advice, fewest = list(verification.decision(findings)), min(rps.map.n_pools, 4)
    for most in range(min(rps.map.n_pools, _MOST_POOLS), fewest - 1, -1):
        yield version(most, advice)
    yield version(fewest, [])
    for most in range(fewest, -1, -1):
        yield version(most, [], is_terse=True)
    terse = [" ".join(map(_first_sentence, each)) for each in (answer, limits)]
    yield [Section("", [terse[0], f"Caveats: {terse[1]}"]), Section("", [_REST])]


def _disagreement(findings: Findings) -> str:
    if not (doubts := findings.open_cuts):
        return "They agree on every cut, with 95% of the weight or more."
    each = [f"{cuts.told(findings, cut)} ({cut.probability:.0%})" for cut in doubts]
    return f"They disagree: only part of the weight tells {listed(each, _MOST_CUTS)}."


def _first_sentence(words: str) -> str:
    """What is the case. Later sentences say what to do about it."""
    return re.split(r"(?<=[.!?]) (?=[A-Z])", words, maxsplit=1)[0]
