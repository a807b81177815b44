"""The three steps of a fit: prepare the study, pose the problem, solve it."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from rps_jax import _cross_validation
from rps_jax._base import checks
from rps_jax._estimands.choose import weigh
from rps_jax._inference.evidence import Evidence
from rps_jax._models.normal import means
from rps_jax._nuisance.regression import describe
from rps_jax._read.source import read_table
from rps_jax._read.table import Table
from rps_jax._results import confirmation
from rps_jax._results.members import Members
from rps_jax._results.partition import Partition
from rps_jax._results.problem import Problem, Searched
from rps_jax._runtime import hardware
from rps_jax._runtime.devices import Devices
from rps_jax._search import Attempt, Checkpoint, Planner, Ready, Solution, Stopped
from rps_jax._set import RashomonSet
from rps_jax._settings import Search, Settings
from rps_jax._study import folds
from rps_jax._study import rows as usable
from rps_jax._study.rows import Rows
from rps_jax._study.sources import Source, sources_of
from rps_jax._study.treatment import FIRST, Pair

_MOST_BLUR = 0.05  # in log posterior, or of a pool's price
_REMEMBERED = 4  # patterns of missing outcomes, whose rows are kept


class Study(NamedTuple):
    rows: Rows
    held_out: Rows | None = None


class Preparation:
    """One table's studies, for one outcome or many. They share the work on the features."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._sources: dict[Hashable, tuple[list[Source], list[checks.Notice]]] = {}
        self._alike: dict[Hashable, tuple[Rows, list[checks.Notice]]] = {}

    def study(self, settings: Settings) -> Study:
        """Check the rows, and find their cells."""
        table, request = self._table, settings.request
        request.check_columns(table.header)
        column, others = table.column(request.outcome, "outcome"), settings.but_outcome
        key = others, np.packbits(np.isnan(y := column.numbers())).tobytes()
        if key in self._alike:
            rows, notices = self._alike[key]
            checks.repeat(notices)
            return Study(rows.for_outcome(column, y))
        with checks.holding(passes_on=True) as notices:
            if others not in self._sources:
                self._sources = {others: (sources_of(table, request, None), list(notices))}
            sources, of_sources = self._sources[others]
            notices += of_sources
            aside = folds.held_out(table, request, settings.holdout, settings.adjusting.seed)
            study = Study(*usable.prepare(table, request, aside, sources=sources))
        settings.score.most_pools(study.rows.design)  # refuses a grid that is too large
        # Otherwise the outcome has a say in which rows there are.
        if aside is None and not request.single.keys() & {"trials", "exposure"}:
            self._alike = dict([*self._alike.items(), (key, (study.rows, notices))][-_REMEMBERED:])
        return study


def prepare(data: Any, settings: Settings) -> Study:
    """Read the table, check its rows, and find their cells."""
    return Preparation(read_table(data, settings.request.wanted, settings.dialect)).study(settings)


def pose(study: Study, settings: Settings) -> Problem:
    """Reduce the rows to sums for each cell, and settle the score."""
    problem = _posed(settings, study.rows)
    if settings.score.penalty == "cv":
        runner = hardware.choose(**settings.hardware)
        runner.monitor.time_limit /= 2
        again = functools.partial(_posed, settings)
        chosen = _cross_validation.penalty(problem, study.rows, again, runner)
        problem = dataclasses.replace(problem.at(chosen), is_cross_validated=True)
    if study.held_out:
        fresh = confirmation.of_rows(problem, study.held_out)
        problem = dataclasses.replace(problem, held_out=fresh)
    rounding = problem.objective.scoring.rounding(0.0)
    blur = rounding * max(problem.eta, 1 / (problem.prior.per_pool or math.inf))
    if blur > _MOST_BLUR and (problem.evidence.dispersion.plain or problem.given):
        checks.warn(
            "The score's terms are so much larger than the noise that float64 cannot tell apart "
            f"partitions within {rounding:.2g} in score, so the set may have extra members and "
            "wrong weights. Take large known differences out of the outcome, or name their feature "
            "in strata=.",
            lasting=True,
        )
    return problem


def _posed(settings: Settings, rows: Rows) -> Problem:
    score, adjusting = settings.score, settings.adjusting
    evidence = weigh(rows, settings.request, adjusting)
    likelihood, prior, eta, g = score.pose(rows, evidence, adjusting.seed)
    pair = None if evidence.arms else FIRST
    return Problem(
        rows.column.name,
        rows.design,
        dataclasses.replace(evidence, arms=None) if evidence.arms else evidence,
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
        arm_rows=rows.arm_sizes if score.min_rows else None,
    )


def solve(
    problem: Problem, search: Search, runner: Devices, ready: Mapping[int, Ready] | None = None
) -> RashomonSet:
    """Find the members. This needs no rows. Some profiles' scores may be `ready`."""
    checkpoint, monitor = Checkpoint(), runner.monitor
    if search.checkpoint is not None:
        writes = jax.process_index() == min(device.process_index for device in runner.devices)
        checkpoint = Checkpoint(
            search.checkpoint,
            f"{problem.fingerprint}, {search.threshold!r}, {search.kernel}",
            writes=writes,
        )
    planner = Planner(problem.blocks, runner, search.forced, checkpoint, ready)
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
    if problem.evidence.refit:
        return members.on(_refitted(problem, Partition(best) if len(best) else None))
    if problem.evidence.first.sandwich.saturated and not problem.evidence.first.sandwich.clusters:
        return members

    def fitted(pair: Pair) -> np.ndarray:
        cells, common = problem.design.cells, problem.evidence.sample(pair).moments.mean
        if not len(best) or problem.family is None:
            return np.full(len(cells), common)
        values = best.comparing(pair).expect(cells[:, None], np.ones((len(cells), 1)))
        return np.where(np.isnan(values), common, values)

    return members.on(dataclasses.replace(problem, evidence=problem.evidence.about_best(fitted)))


def _refitted(problem: Problem, best: Partition | None) -> Problem:
    """With sums taken about the MAP's pools. The search's own are kept for the scores."""

    def about(evidence: Evidence, cells: np.ndarray) -> Evidence:
        return evidence.about(best._keys(cells) if best else np.zeros(len(cells), int))

    evidence, fresh = about(problem.evidence, problem.design.cells), problem.held_out
    searched = dataclasses.replace(problem.evidence, refit=None, curves=None)
    return dataclasses.replace(
        problem,
        evidence=dataclasses.replace(evidence, arms=None),
        likelihood=means(evidence, problem.likelihood.variance or 0.0),
        searched=Searched(searched, problem.likelihood),
        held_out=fresh and fresh._replace(evidence=about(fresh.evidence, fresh.cells)),
    )
