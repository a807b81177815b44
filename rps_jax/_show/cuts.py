"""The cuts that hold, those that are pooled and those in doubt, in sentences."""

from collections.abc import Iterator
from typing import Any

from rps_jax._base.words import counted, listed
from rps_jax._findings.figures import Figures, chance
from rps_jax._findings.findings import Findings
from rps_jax._findings.pooled import OpenCut

_SHOWN = 6  # sentences of one kind


def subgroups(arm: Findings) -> Iterator[str]:
    """If they are not the best partition's pools, which have a table."""
    figures = Figures(arm.problem.measure)
    if arm.problem.effect and 1 < arm.held.n_pools <= min(_SHOWN, arm.rps.map.n_pools - 1):
        for pool in arm.subgroups.dropna(subset="mean").itertuples():
            yield (
                f"For {pool.name} ({counted(pool.rows, 'row')}), t{_subject(arm)[1:]} is "
                f"{figures.number(pool.mean, pool.upper - pool.lower, signed=True)} "
                f"{figures.beside(pool)}."
            )


def differences(arm: Findings) -> Iterator[str]:
    table = arm.differences
    holding, others = table[table["holds"]], table[~table["holds"]]
    yield from (_difference(arm, row) for row in holding.head(_SHOWN).itertuples())
    if (more := len(holding) - _SHOWN) > 0:
        yield (
            f"There {'is' if more == 1 else 'are'} {counted(more, 'weaker difference')}: see "
            "splits() and contrast()."
        )
    if not len(holding) and arm.differing:
        yield "The members do not agree on a cut for that: see importance() for the strongest."
    elif not len(holding):
        yield "No difference between levels holds."
    across = [row for row in others.itertuples() if not row.difference.profiles]
    for row in across[: _SHOWN // 2]:
        yield (
            f"No clear difference on average for {row.name}: "
            f"{Figures(arm.problem.measure).compared(row)}.{_merged(arm, row)}"
        )


def unconfirmed(findings: Findings) -> Iterator[str]:
    """Cuts that hold for no arm."""
    failed, p = [arm.unconfirmed for arm in findings.arms], findings.p
    names = [name for name in failed[0] if all(name in each for each in failed)]
    if named := [f"{name} ({chance(p[name])})" if name in p else str(name) for name in names]:
        yield (
            f"The set cuts {listed(named, 6)}, but that does not survive a test, and may be noise."
        )


def pooled_away(findings: Findings) -> Iterator[str]:
    """Unless the caveat on lack of fit names them."""
    told = [
        name for c in findings.caveats if c.kind == "lack of fit" for name in c.figures["features"]
    ]
    each = findings.pooled_away.items()
    if names := [str(name) for name, explained in each if not explained and name not in told]:
        yield (
            f"The set pools {listed(names, 8)}, though the test finds a difference there "
            "(p < 0.01) that its cuts do not account for. See importance() for its size."
        )


def accounted_for(findings: Findings) -> Iterator[str]:
    if names := [str(name) for name, explained in findings.pooled_away.items() if explained]:
        yield (
            f"The set pools {listed(names, 8)}. The test finds a difference there (p < 0.01), "
            "but the set's cuts account for it."
        )


def agreements(findings: Findings) -> Iterator[str]:
    if names := [str(each.feature.name) for each in findings.agreements if each.is_whole]:
        yield f"It pools all levels of {listed(names, 8)}."
    partly = [each for each in findings.agreements if not each.is_whole]
    for feature, pieces in partly[:_SHOWN]:
        spans = listed([f"{{{feature.span(piece)}}}" for piece in pieces], 12)
        apart = "as one group" if len(pieces) == 1 else f"as {len(pieces)} separate groups"
        yield (
            f"Within {feature.name}, it pools {spans} "
            f"{apart}{' in every profile' * (len(findings.design.profiles) > 1)}."
        )
    if (more := len(partly) - _SHOWN) > 0:
        yield f"It pools some levels of {counted(more, 'more feature')}: see splits()."
    if findings.still_allowed:
        name, estimate, se, widest = findings.still_allowed
        figures = Figures(findings.problem.measure)
        yield (
            f"Pooled is not equal. The clearest difference among pooled levels is for {name}, "
            f"where the data allow {figures.allowed(estimate, se)}. Among the comparisons checked, "
            f"they allow {'factors' if figures.is_ratio else 'differences'} of up to "
            f"{figures.number(widest, widest)}."
        )


def disagreements(findings: Findings) -> Iterator[str]:
    shown = findings.open_cuts[: _SHOWN - 2]
    yield from (
        f"{cut.probability:.0%} of the weight tells {told(findings, cut)}." for cut in shown
    )
    if more := len(findings.open_cuts) - len(shown):
        yield f"{counted(more, 'more cut')} {'is' if more == 1 else 'are'} in doubt: see splits()."


def told(findings: Findings, cut: OpenCut) -> str:
    feature, within = cut.feature, f" (in {cut.profile})" * (len(findings.design.profiles) > 1)
    return f"{feature.name} {feature.span([cut.below])} from {feature.span([cut.above])}{within}"


def _subject(arm: Findings) -> str:
    if not arm.problem.effect:
        return arm.problem.subject
    return f"The {arm.problem.measure.noun}" + f" of {arm.problem.effect}" * arm.is_one_of_several


def _difference(arm: Findings, row: Any) -> str:
    each, design = row.difference, arm.design
    feature = design.features[each.feature]
    size = Figures(arm.problem.measure).compared(row, " on average")
    if row.lower < 0 < row.upper:
        words = (
            f"{_subject(arm)} differs between {each.compared(design, 'and')}{each.within(design)}, "
            f"but not in one direction: {size}."
        )
    else:
        words = (
            f"{_subject(arm)} is {_way(arm, row)} at {feature.name} {feature.span(each.levels)} "
            f"than at {feature.span(each.baseline)}{each.within(design)}: {size}."
        )
    if each.between and each.between[1] > each.between[0] + 1:
        low, high = each.between
        ends = feature.names[low], feature.names[high]
        if feature.edges and low >= feature.has_missing:
            ends = ends[0].split(", ")[-1].rstrip("]"), ends[1].split(", ")[0].lstrip("(")
        words += " The cut lies somewhere from {} to {}.".format(*ends)
    return words + _merged(arm, row)


def _way(arm: Findings, row: Any) -> str:
    """Of two negative effects, the lower is the stronger."""
    sides = arm.sides(row.difference)
    if not arm.problem.effect or arm.problem.measure.is_ratio or sides.mean() >= 0:
        return "higher" if row.mean > 0 else "lower"
    if (sides < 0).all():
        return "weaker (less negative)" if row.mean > 0 else "stronger (more negative)"
    return "less negative" if row.mean > 0 else "more negative"


def _merged(arm: Findings, row: Any) -> str:
    if row.difference.profiles or row.difference.feature not in arm.design.pool_across:
        return ""
    return f" The two share a pool, with no difference at all, for {row.merged:.0%} of the rows."
