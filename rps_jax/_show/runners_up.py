"""How the runners-up differ from the best partition, in words."""

from collections.abc import Sequence

import numpy as np

from rps_jax._results.partition import Partition

_CHANGES_SHOWN = 4


def describe_changes(best: Partition, others: Sequence[Partition]) -> list[list[str]]:
    """How each differs from the best: briefly, but so that no two read the same."""
    every = [_changes(best, other) for other in others]
    brief = [main[:_CHANGES_SHOWN] for main, _ in every]
    described = []
    for own, (main, minor) in zip(brief, every):
        shown = list(own)
        for twin, (twin_main, twin_minor) in zip(brief, every):
            telling = [change for change in main + minor if change not in twin_main + twin_minor]
            shown += telling[:1] if twin == own and not set(telling) & set(shown) else []
        more = len(set(main) - set(shown))
        described.append(shown + [f"and {more} more"] * bool(more))
    return described


def _changes(best: Partition, other: Partition) -> tuple[list[str], list[str]]:
    """Also the merges that change in blocks whose cuts do, which mostly follow from those."""
    design, changes, minor = best._design, [], list[str]()
    for index, profile in enumerate(design.profiles):
        within = f" (in {profile.name})" * (len(design.profiles) > 1)
        for bit in np.flatnonzero(best._cuts[index] != other._cuts[index]):
            feature, low, high = design.boundary(profile, bit)
            verb, word = ("cuts", "from") if other._cuts[index][bit] else ("pools", "with")
            changes.append(
                f"{verb} {feature.name} {feature.span([low])} {word} {feature.span([high])}{within}"
            )
    for number, block in enumerate(design.blocks):
        if len(block) > 1 and best._member.choices[number][0] != other._member.choices[number][0]:
            before, after = _merges(best, block), _merges(other, block)
            recut = any((best._cuts[index] != other._cuts[index]).any() for index in block)
            (minor if recut else changes).extend(
                [f"merges {pool}" for pool in after if pool not in before]
                + [f"does not merge {pool}" for pool in before if pool not in after]
            )
    return changes, minor


def _merges(partition: Partition, profiles: Sequence[int]) -> list[str]:
    parts = partition._parts
    return partition._where(
        np.flatnonzero(np.bincount(parts.pool[np.isin(parts.profile, profiles)]) > 1)
    )
