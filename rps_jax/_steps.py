"""The three steps of a fit: prepare the study, pose the problem, solve it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from rps_jax._base import checks
from rps_jax._estimands.choose import weigh
from rps_jax._nuisance.regression import describe
from rps_jax._read.source import read_table
from rps_jax._results import confirmation
from rps_jax._results.members import Members
from rps_jax._results.problem import Problem
from rps_jax._runtime import hardware
from rps_jax._runtime.devices import Devices
from rps_jax._search import Attempt, Checkpoint, Planner, Solution, Stopped
from rps_jax._set import RashomonSet
from rps_jax._settings import Search, Settings
from rps_jax._study import folds
from rps_jax._study import rows as usable
from rps_jax._study.rows import Rows
from rps_jax._study.treatment import FIRST, Pair

_MOST_BLUR = 0.05  # in log posterior


class Study(NamedTuple):
    rows: Rows
    held_out: Rows | None = None


def prepare(data: Any, settings: Settings) -> Study:
    """Read the table, check its rows, and find their cells."""
    request = settings.request
    table = read_table(data, request.wanted, settings.dialect)
    aside = folds.held_out(table, request, settings.holdout, settings.adjusting.seed)
    study = Study(*usable.prepare(table, request, aside))
    settings.score.most_pools(study.rows.design)  # refuses a grid that is too large
    return study


def pose(study: Study, settings: Settings) -> Problem:
    """Reduce the rows to sums for each cell, and settle the score."""
    rows, score, adjusting = study.rows, settings.score, settings.adjusting
    evidence = weigh(rows, adjusting)
    likelihood, prior, eta, g = score.pose(rows, evidence, adjusting.seed)
    pair = None if evidence.arms else FIRST
    problem = Problem(
        rows.column.name,
        rows.design,
        dataclasses.replace(evidence, arms=None),
        rows.left_out,
        likelihood,
        prior,
        eta,
        g,
        effect=rows.treatment.words(pair) if rows.treatment else None,
        call=settings.call,
        given=tuple(name for name in ("variance", "eta") if getattr(score, name)),
        request=settings.request.for_other_rows(),
        adjusting=adjusting,
        covariates=describe(rows.covariates),
        alpha=score.alpha,
        treatment=rows.treatment,
        pair=pair,
    )
    if study.held_out:
        problem = dataclasses.replace(
            problem, held_out=confirmation.of_rows(problem, study.held_out)
        )
    blur = eta * float(problem.objective.scoring.rounding(np.zeros(())))
    if blur > _MOST_BLUR and evidence.dispersion.plain:
        checks.warn(
            f"The score's terms are so much larger than the noise that float64 cannot tell apart "
            f"partitions within {blur:.2g} in log posterior, so the set may have extra members and "
            "wrong weights. Take large known differences out of the outcome, or name their feature "
            "in strata=."
        )
    return problem


def solve(problem: Problem, search: Search, runner: Devices) -> RashomonSet:
    """Find the members. This needs no rows."""
    checkpoint, monitor = Checkpoint(), runner.monitor
    if search.checkpoint is not None:
        writes = jax.process_index() == min(device.process_index for device in runner.devices)
        checkpoint = Checkpoint(
            search.checkpoint,
            f"{problem.fingerprint}, {search.threshold!r}, {search.kernel}",
            writes=writes,
        )
    planner = Planner(
        problem.blocks, runner, search.kernel or hardware.overrides.get().kernel, checkpoint
    )
    if search.kernel:
        planner.check_kernel(problem.objective.scoring)

    def as_set(solution: Solution) -> RashomonSet:
        members = Members.of(problem, range(len(problem.blocks)), solution)
        return RashomonSet(
            _about_best(members),
            search.threshold,
            solution.threshold,
            solution.best,
            monitor.stats(runner.for_pruning.devices),
            solution.gap,
            planner.censuses(problem.objective.scoring),
        )

    try:
        solution = Attempt(problem.objective, planner, search.max_size).solve(search.threshold)
    except Stopped as stopped:
        found = as_set(stopped.solution) if stopped.solution else None
        if search.partial and found is not None:
            checks.warn(
                f"The search met {stopped.limit}, so the set is partial: members may be missing, "
                f"and the best may be {found.gap:.1f} in log posterior from the MAP."
            )
            return found
        stopped.cause.partial = found  # type: ignore[attr-defined]
        raise stopped.cause from None
    checkpoint.save()
    return as_set(solution)


def _about_best(members: Members) -> Members:
    """Where the cells' own estimates give no residuals, errors take them from the MAP."""
    problem, best = members.problem, members[:1]
    if problem.evidence.first.sandwich.saturated and not problem.evidence.first.sandwich.clusters:
        return members

    def fitted(pair: Pair) -> np.ndarray:
        cells, common = problem.design.cells, problem.evidence.sample(pair).moments.mean
        if not len(best) or problem.family is None:
            return np.full(len(cells), common)
        values = best.comparing(pair).expect(cells[:, None], np.ones((len(cells), 1)))
        return np.where(np.isnan(values), common, values)

    return members.on(dataclasses.replace(problem, evidence=problem.evidence.about_best(fitted)))
