"""Whether the parts of a saved set agree with each other."""

from collections.abc import Iterator

import numpy as np

from rps_jax._results.members import Members
from rps_jax._results.problem import Problem

_RESCORED = 3  # members


def check(members: Members, *, scored: bool) -> None:
    """Each claim may rest on those before it. With `scored`, a few members are scored again."""
    for claim, holds in _claims(members, scored):
        if not holds:
            raise ValueError(f"its parts disagree about {claim}")


def _claims(members: Members, scored: bool) -> Iterator[tuple[str, object]]:
    problem = members.problem
    yield from _problem_claims(problem)
    yield "the blocks", list(members.candidates) == list(range(len(problem.blocks)))
    scores = members.scores
    yield (
        "the scores",
        scores.ndim == 1 and np.isfinite(scores).all() and (np.diff(scores) >= 0).all(),
    )
    for block, candidates in members.candidates.items():
        choice, size = members.choices[block], len(candidates)
        yield (
            "the members",
            choice.shape == scores.shape and ((choice >= 0) & (choice < size)).all(),
        )
        width = problem.blocks[block].columns[-1]
        yield (
            "the cuts",
            candidates.sigmas.shape == (size, width) and len(candidates.groups) == size,
        )
        pools = sum(profile.grid.pools(cuts) for _, profile, cuts in candidates.profiles())
        if parts := candidates.groups.shape[1]:
            place = np.arange(1, parts + 1)
            named = (candidates.groups > 0) & (candidates.groups <= place)
            yield "the merges", np.array_equal(named.sum(1), pools)
            pools = (candidates.groups == place).sum(1)
        yield "the pools", np.array_equal(pools, candidates.pools)
    for place in np.unique(
        np.linspace(0, len(scores) - 1, _RESCORED * scored * bool(len(scores)), dtype=int)
    ):
        score = problem.score(members[place : place + 1].totals, members.pools[place])
        tolerance = 1e-7 * (
            abs(scores[place])
            + problem.objective.scoring.scale
            + abs(problem.likelihood.constant) / problem.moments.n
        )
        yield "the scores", problem.prior.per_pair or abs(score - scores[place]) <= tolerance


def _problem_claims(problem: Problem) -> Iterator[tuple[str, object]]:
    design, moments, likelihood = problem.design, problem.moments, problem.likelihood
    for feature in design.features:
        seen = feature.observed
        sizes = {len(seen), len(set(seen.names)), len(seen.values or seen.levels)}
        binned = seen.edges is None or len(seen.edges) == len(seen) + 1
        yield f"the levels of {feature.name}", len(sizes) == 1 and binned
    cells = design.cells
    yield "the features", cells.ndim == 2 and cells.shape[1] == len(design.features)
    yield (
        "the cells",
        ((cells >= 0) & (cells < design.shape)).all()
        and ((keys := design.flat(cells))[1:] > keys[:-1]).all(),
    )
    yield "the controls", all(design.features[m].role == "control" for m in design.pool_across)
    sums = (
        moments.rows,
        moments.mass,
        moments.weight,
        moments.total,
        moments.error,
        problem.sample.sandwich.own,
    )
    yield (
        "the cells' sums",
        {array.shape for array in sums} == {(len(cells),)} and moments.rows.min() > 0,
    )
    yield (
        "the cells' sums",
        len(likelihood.totals) == len(cells) and np.isfinite(likelihood.totals).all(),
    )
    yield "the settings", problem.eta > 0 and problem.g > 0 and problem.prior.penalty >= 0
    if clusters := problem.sample.sandwich.clusters:
        yield "the clusters", clusters.scores.shape[1] == len(cells)
