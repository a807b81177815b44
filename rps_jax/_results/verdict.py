"""Judging a partition that came from somewhere else."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._base.arrays import segment_sums
from rps_jax._base.words import counted
from rps_jax._geometry.switches import adjacent, has_chains, is_connected
from rps_jax._results.members import Members
from rps_jax._results.problem import Problem
from rps_jax._study.design import Design


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What was found of a labelling of cells. True if it is permissible."""

    permissible: bool
    reason: str | None  # why not
    sigmas: dict[str, dict[Any, np.ndarray]] | None  # as on a `Partition`, if permissible
    n_pools: int
    score: float | None = None  # only from `RashomonSet.assess`
    rank: int | None = None  # `rps[rank]` is this partition; None if it is not in the set

    def __bool__(self) -> bool:
        return self.permissible


class _Impermissible(Exception):
    pass


def judge(
    design: Design, cells: np.ndarray, labels: Any
) -> tuple[Verdict, np.ndarray, dict[int, np.ndarray]]:
    """The verdict on a label for each of `cells`; also the pools' numbers, and profiles' cuts."""
    pools, names = pd.factorize(pd.Series(labels))
    if len(pools) != len(cells) or (pools < 0).any():
        raise ValueError(f"labels= must give a label to each of the {len(cells):,} cells.")
    home = design.profile_of(cells)
    try:
        cuts = {
            index: _cuts(design, index, cells[home == index], pools[home == index], names)
            for index in range(len(design.profiles))
        }
        for pool in np.flatnonzero(pd.Series(home).groupby(pools).nunique() > 1):
            _check_merge(design, cells[pools == pool], checks.show(names[pool]))
    except _Impermissible as fault:
        return Verdict(False, str(fault), None, len(names)), pools, {}
    sigmas = {p.name: design.sigma(p, cuts[index]) for index, p in enumerate(design.profiles)}
    return Verdict(True, None, sigmas, len(names)), pools, cuts


def assess(members: Members, labels: Any) -> Verdict:
    problem, design = members.problem, members.problem.design
    cells = design.listed(design.choices(None))
    given = labels(design.frame(cells, {})) if callable(labels) else labels
    verdict, pools, cuts = judge(
        design, cells, given.ravel() if isinstance(given, np.ndarray) else given
    )

    occupied = pools[np.searchsorted(design.flat(cells), design.flat(design.cells))]
    totals = segment_sums(occupied[None], problem.scored.likelihood.totals, verdict.n_pools)
    score = problem.score(totals, verdict.n_pools, np.bincount(pools))
    if verdict and (reason := _too_small(problem, cells, pools, occupied)):
        return Verdict(False, reason, None, verdict.n_pools, score)
    rank = _rank(members, cells, pools, cuts) if verdict else None
    return dataclasses.replace(verdict, score=score, rank=rank)


def _too_small(
    problem: Problem, cells: np.ndarray, pools: np.ndarray, occupied: np.ndarray
) -> str | None:
    if problem.arm_rows is None or not (least := problem.prior.min_rows):
        return None
    home = problem.design.profile_of(cells)[np.unique(pools, return_index=True)[1]]
    rows = segment_sums(occupied[None], problem.arm_rows, len(home)).min(1)
    if not len(short := rows[(rows < least) & (np.bincount(home)[home] > 1)]):
        return None
    of_arm = " of one arm" * (problem.arm_rows.shape[1] > 1)
    return f"A pool has only {counted(int(short.min()), 'row')}{of_arm}, and min_rows={least}."


def _rank(
    members: Members, cells: np.ndarray, pools: np.ndarray, cuts: dict[int, np.ndarray]
) -> int | None:
    home, found = members.problem.design.block_of(cells), np.ones(len(members), bool)
    for block, candidates in members.candidates.items():
        sigma = np.concatenate([np.packbits(cuts[p]) for p in members.problem.design.blocks[block]])
        same = (candidates.sigmas == sigma).all(1)
        _, example, pool = np.unique(pools[home == block], return_index=True, return_inverse=True)
        same &= candidates.pools == len(example)
        # With as many pools, and each of the user's within one of its own, a candidate is the same.
        labels = candidates[same].labels(cells[home == block])
        same[same] = (labels == labels[:, example[pool]]).all(1)
        found &= same.take(members.choices[block])
    return int(found.argmax()) if found.any() else None


def _cuts(
    design: Design, index: int, cells: np.ndarray, pools: np.ndarray, names: Any
) -> np.ndarray:
    """[J] the Σ that gives these pools, which are listed in row-major order."""
    profile = design.profiles[index]
    within = "" if len(design.profiles) == 1 else f" in the profile '{profile.name}'"
    rows = []
    for m, axis, span in zip(profile.axes, profile.grid.axes, profile.grid.spans):
        lines = pools.reshape(profile.lengths[:m].prod(), axis.levels, -1).swapaxes(1, 2)
        differs = axis.cuts(lines).reshape(-1, axis.bits).T
        for bit in np.flatnonzero(differs.any(1) & ~differs.all(1)) + span.start:
            feature, low, high = design.boundary(profile, bit)
            raise _Impermissible(
                f"{feature.name} is cut between {feature.names[low]} and "
                f"{feature.names[high]} for only some of the cells{within}. "
                "A cut must run across the whole profile."
            )
        rows.append(differs.all(1))
    cuts = np.concatenate([np.zeros(0, bool), *rows])
    _, example = np.unique(profile.grid.labels(cuts[None], profile.local(cells)), return_index=True)
    for pool in np.flatnonzero(np.bincount(pools[example]) > 1):
        raise _Impermissible(
            f"The pool {checks.show(names[pool])} is not one box{within}: its cells lie apart."
        )
    return cuts


def _check_merge(design: Design, cells: np.ndarray, name: str) -> None:
    """Rules 2 to 4 for a pool that spans profiles. Rule 1 holds if each profile's Σ does."""
    home = design.profile_of(cells)
    spanned = [design.profiles[index] for index in np.unique(home)]
    fixed = np.delete([profile.first for profile in spanned], design.pool_across, axis=1)
    where = f"The pool {name} spans the profiles {checks.listing(p.name for p in spanned)}"
    if (fixed != fixed[0]).any():
        raise _Impermissible(f"{where}, which differ in a feature that is not in pool_across=.")
    switches = [profile.switches for profile in spanned]
    parts = [cells[home == index] for index in np.unique(home)]
    steps = adjacent(switches)
    for low, high in steps:
        if not _touch(design, parts[low], parts[high], switches[low] ^ switches[high]):
            raise _Impermissible(
                f"{where}, but its parts in '{spanned[low].name}' and '{spanned[high].name}' "
                "do not touch."
            )
    every = np.ones((1, len(switches)), bool)
    if not is_connected(every, switches)[0]:
        raise _Impermissible(
            f"{where}, which are not connected by switching one control at a time."
        )
    if not has_chains(every, switches)[0]:
        raise _Impermissible(
            f"{where}, but no chain of them leads from a lower one to a higher one."
        )


def _touch(design: Design, off: np.ndarray, on: np.ndarray, switch: int) -> bool:
    """Whether two boxes share a level of each feature, but for one step of this control."""
    for m, feature in enumerate(design.features):
        if switch == 1 << m:
            if not feature.unordered and on[:, m].min() > 1:
                return False
        elif not np.isin(off[:, m], on[:, m]).any():
            return False
    return True
