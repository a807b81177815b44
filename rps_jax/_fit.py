"""`fit`: from a table to its Rashomon set."""

import dataclasses
import datetime
import functools
import inspect
import math
import os
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._design import average, lots, partialled
from rps_jax._design.adjusting import Adjusting
from rps_jax._design.regression import describe
from rps_jax._design.request import Request
from rps_jax._design.rows import Rows, prepare
from rps_jax._design.sample import Fitted, Sample
from rps_jax._design.treatment import FIRST, Pair
from rps_jax._models.custom import Model
from rps_jax._read.dialect import Dialect
from rps_jax._read.source import read_table
from rps_jax._results import confirmation
from rps_jax._results.members import Members
from rps_jax._results.problem import Problem
from rps_jax._runtime import hardware
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.monitor import Stats
from rps_jax._search import Attempt, Checkpoint, Planner, Solution, Stopped
from rps_jax._set import RashomonSet
from rps_jax._settings import Score, Search

_MOST_BLUR = 0.05  # in log posterior
_NO_PART_IN_THE_SET = ("data", "progress", "devices", "precision", "checkpoint")


def fit(
    data: Any,
    outcome: Hashable,
    features: Iterable[Hashable],
    *,
    # The features
    levels: Mapping[Any, Iterable[Any]] | None = None,
    bins: Mapping[Any, int | Iterable[Any]] | None = None,
    controls: Iterable[Hashable] = (),
    unordered: Iterable[Hashable] = (),
    strata: Iterable[Hashable] = (),
    pool_across: Iterable[Hashable] = (),
    missing: Literal["drop", "level"] = "drop",
    read: Mapping[str, Any] | None = None,
    # The study
    effect_of: Hashable | None = None,
    covariates: Iterable[Hashable] = (),
    absorb: Iterable[Hashable] = (),
    adjust: Any = None,
    propensity: float | Hashable | Mapping[Any, float] | None = None,
    clusters: Hashable | None = None,
    weights: Hashable | None = None,
    frequencies: Hashable | None = None,
    trials: Hashable | None = None,
    exposure: Hashable | None = None,
    holdout: float | None = None,
    seed: int = 0,
    # The score
    model: str | Model | Callable[[pd.DataFrame], Any] = "mean",
    prior: str | Callable[[int], float] = "pools",
    penalty: float | None = None,
    alpha: float | None = None,
    eta: float | None = None,
    variance: float | None = None,
    g: float | None = None,
    max_pools: int | None = None,
    max_features: int | None = None,
    # The threshold
    tau: float | None = None,
    epsilon: float | None = None,
    threshold: float | None = None,
    top: int | None = None,
    # Running
    max_size: int = 10_000_000,
    time_limit: float | None = None,
    partial: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: int | Literal["all"] | Sequence[jax.Device] | None = None,
    precision: Literal["float32", "float64"] | None = None,
    memory: float = hardware.DEFAULT_MEMORY,
) -> RashomonSet:
    """Find every near-optimal way to pool the combinations of `features`.

    A partition scores `loss / n + penalty · pools`, and its posterior is proportional to
    `exp(−eta · score)`. The set is complete or the call raises, unless `partial` is set.

    Args:
        data: A DataFrame (pandas or polars), an Arrow table, a dict of columns, or the path of a
            CSV or TSV file, a workbook, or a Parquet, Stata, SPSS, SAS or R file.
        outcome: The column to explain.
        features: The columns whose combinations are the cells.
        levels: `{feature: [lowest, ..., highest]}`. Text needs this; numbers and dates do not.
            An entry `{name: [values]}` makes one level of several values.
        bins: `{feature: edges}`, closed on the right, or `{feature: number of quantile bins}`.
        controls: Features whose lowest level means "off". On and off are different profiles.
        unordered: Features of up to 12 levels that may be grouped in any way. Also a numeric
            treatment whose values are arms.
        strata: Features whose levels never pool. Each level is a different profile.
        pool_across: Controls across which pools may merge, so that an effect can be exactly zero.
        missing: "drop" leaves out rows that lack a feature or a covariate. "level" keeps them.
        effect_of: A treatment: a dose, or 2 to 12 arms. Pools then share its effects.
        adjust: What is taken out before pooling: "cells", "additive", "learned", a scikit-learn
            estimator, or a pair for the outcome and the treatment. By default "cells", or with
            `max_features` "additive".
        propensity: The treatment's known expectation: a number, a column, or each arm's chance.
        holdout: The share of the rows, or of the clusters, to set aside for `confirm`.
        seed: For the held-out rows, the learners' folds and the resampling.
        covariates: Columns to adjust for: numbers linearly, text and categories as fixed effects.
        absorb: Columns to adjust for as fixed effects, even if they are numbers.
        clusters: A column that groups the rows that were sampled or assigned together.
        weights: A column of survey or precision weights.
        frequencies: A column that says how many identical rows each row stands for.
        trials: A column of the trials of which the outcome counts the successes.
        exposure: For "poisson", a column of the time or population in which events were counted.
        model: "mean", "unequal_variance", "bernoulli", "poisson", "linear", a function that turns
            a DataFrame of the features into basis columns, or a `Model`.
        prior: "pools", "covariance", or an increasing function of the number of pools.
        penalty: The cost of a pool. By default `log(1 + g) / (2 eta)` for each coefficient.
        alpha: Raise the default penalty until noise alone would split the MAP about this often.
        eta: By default `n g / (2 variance (1 + g))`, or for models without a variance `n`
            over the design effect.
        variance: Of the noise. By default it is estimated within cells.
        g: Of the g-prior. By default `n`, or for "poisson" the total of events.
        tau: Keep partitions at least `1 − tau` times as probable as the best. If no threshold is
            given, this is 0.95.
        epsilon: Keep scores of at most `1 + epsilon` times the best.
        threshold: Keep scores of at most this.
        top: Keep this many of the best.
        max_pools: Consider only partitions with at most this many pools in all.
        max_features: Consider only those that cut at most this many features in each profile.
        max_size: Raise rather than build a larger set than this.
        time_limit: Seconds after which to raise a `TimeoutError` with the bounds so far.
        partial: Return the best members found, if the search meets `time_limit`, `memory` or
            Ctrl-C. Without it, the error carries that set as `.partial`.
        checkpoint: A file that the search keeps up to date, and from which the same call goes on.
        progress: Whether to show a progress bar. By default, long runs show one to a person.
        devices: A number of local devices, "all" (of every host), or a list. By default one.
        precision: In which to prune. Scores are float64 either way. By default "float64" wherever
            the device has it.
        memory: The search's budget, in GB.
        read: Overrides for guesses about a file: `encoding`, `delimiter`, `header_row`, `sheet`,
            `decimal`, `date_order`, `missing`, `quotes`.
    """
    call = _as_code(locals())
    runner = hardware.choose(
        devices=devices,
        precision=precision,
        memory=memory,
        time_limit=time_limit,
        progress=progress,
    )
    search = Search.check(
        tau=tau,
        epsilon=epsilon,
        threshold=threshold,
        top=top,
        max_size=max_size,
        partial=partial,
        checkpoint=checkpoint,
    )
    request = Request.check(
        outcome,
        features,
        levels=levels,
        bins=bins,
        controls=controls,
        unordered=unordered,
        strata=strata,
        pool_across=pool_across,
        missing=missing,
        effect_of=effect_of,
        covariates=covariates,
        absorb=absorb,
        propensity=propensity,
        clusters=clusters,
        weights=weights,
        frequencies=frequencies,
        trials=trials,
        exposure=exposure,
    )
    score = Score.check(
        request,
        model=model,
        prior=prior,
        penalty=penalty,
        alpha=alpha,
        eta=eta,
        variance=variance,
        g=g,
        max_pools=max_pools,
        max_features=max_features,
    )
    adjusting = Adjusting.check(adjust, propensity, seed, request, capped=bool(score.max_features))
    table = read_table(data, request.wanted, Dialect.check(read))
    rows, *held_out = prepare(
        table, request, lots.held_out(table, request, holdout, adjusting.seed)
    )
    score.most_pools(rows.design)
    fitted = adjusting.regress(rows)
    partialled.warn_of_shrinking(fitted)
    problem = _pose(rows, fitted, request, score, adjusting, call)
    if held_out:
        problem = dataclasses.replace(problem, held_out=confirmation.of_rows(problem, *held_out))
    finish = (
        functools.partial(_around_best, rows=rows, fitted=fitted)
        if problem.noise.residual is not None
        else None
    )
    del table, rows, held_out, fitted  # the search needs only the cells' sums
    return _solve(problem, search, runner, finish)


def _pose(
    rows: Rows,
    fitted: Fitted,
    request: Request,
    score: Score,
    adjusting: Adjusting,
    call: tuple[tuple[str, str], ...],
) -> Problem:
    likelihood, prior, eta, g = score.pose(rows, fitted, adjusting.seed)
    (moments, noise), pair = fitted.samples[FIRST], None if fitted.arms else FIRST
    problem = Problem(
        rows.column.name,
        rows.design,
        moments,
        rows.left_out,
        likelihood,
        prior,
        eta,
        g,
        noise,
        effect=rows.treatment.words(pair) if rows.treatment else None,
        call=call,
        given=tuple(name for name in ("variance", "eta") if getattr(score, name)),
        request=request.for_other_rows(),
        adjusting=adjusting,
        covariates=describe(rows.covariates),
        alpha=score.alpha,
        treatment=rows.treatment,
        pair=pair,
        samples=fitted.samples if fitted.arms else {},
        outcomes=average.outcomes(rows, fitted),
    )
    blur = eta * float(problem.objective.scoring.rounding(np.zeros(())))
    if blur > _MOST_BLUR and noise.plain(moments):
        checks.warn(
            f"The score's terms are so much larger than the noise that float64 cannot tell apart "
            f"partitions within {blur:.2g} in log posterior, so the set may have extra members and "
            "wrong weights. Take large known differences out of the outcome, or name their feature "
            "in strata=."
        )
    return problem


def _solve(
    problem: Problem, search: Search, runner: Devices, finish: Callable[[Members], Members] | None
) -> RashomonSet:
    checkpoint, monitor = Checkpoint(), runner.monitor
    if search.checkpoint is not None:
        writes = jax.process_index() == min(device.process_index for device in runner.devices)
        checkpoint = Checkpoint(
            search.checkpoint, f"{problem.fingerprint}, {search.threshold!r}", writes=writes
        )
    planner = Planner(problem.blocks, runner, hardware.overrides.get().kernel, checkpoint)

    def as_set(solution: Solution) -> RashomonSet:
        members = Members.of(problem, range(len(problem.blocks)), solution)
        kernels, used = tuple(sorted(monitor.kernels)), tuple(map(str, runner.for_pruning.devices))
        return RashomonSet(
            finish(members) if finish else members,
            search.threshold,
            solution.threshold,
            solution.best,
            Stats(monitor.visited, monitor.pruned, monitor.seconds, kernels, used),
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


def _around_best(members: Members, rows: Rows, fitted: Fitted) -> Members:
    """Where no saturated fit gave residuals, errors and averages take them from the MAP."""
    problem, best = members.problem, members[:1]

    def estimates(pair: Pair) -> np.ndarray:
        common = np.full(len(problem.design.cells), fitted.samples[pair].moments.mean)
        if not len(best) or problem.law is None:
            return common
        found = best.comparing(pair).expect(
            problem.design.cells[:, None], np.ones((len(common), 1))
        )
        return np.where(np.isnan(found), common, found)

    each = {pair: estimates(pair) for pair in fitted.samples}
    samples = {
        pair: Sample(m, noise.about(each[pair], m)) for pair, (m, noise) in fitted.samples.items()
    }
    changes: dict[str, Any] = {
        "noise": samples[FIRST].noise,
        "samples": problem.samples and samples,
    }
    if rows.treatment:
        changes["averages"] = average.averages(
            rows, fitted, np.column_stack([each[pair] for pair in problem.pairs])
        )
    return members.on(dataclasses.replace(problem, **changes))


def _as_code(arguments: Mapping[str, Any]) -> tuple[tuple[str, str], ...]:
    """The arguments that decide the set and are not at their defaults."""

    def code(value: Any) -> str:
        if isinstance(value, Mapping):
            return "{" + ", ".join(f"{code(key)}: {code(v)}" for key, v in value.items()) + "}"
        if isinstance(value, list | range | np.ndarray | pd.Index | pd.Series):
            return f"[{', '.join(map(code, value))}]"
        if isinstance(value, Model):
            return f"{type(value).__name__}()"
        if isinstance(value, float) and math.isinf(value):
            return f"float('{value}')"
        if isinstance(value, datetime.date | np.datetime64):
            return repr(str(value))
        spelt = repr(value.item() if isinstance(value, np.generic) else value)
        return getattr(value, "__name__", re.sub(r"\s*\n\s*", " ", spelt))

    parameters = inspect.signature(fit).parameters
    spelt = (
        (name, code(arguments[name])) for name in parameters if name not in _NO_PART_IN_THE_SET
    )
    return tuple(
        (name, text)
        for name, text in spelt
        if text not in (code(parameters[name].default), "[]", "{}")
    )
