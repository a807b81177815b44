"""`fit`: from a table to its Rashomon set."""

import datetime
import inspect
import math
import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._base.threshold import DEFAULT, Threshold
from rps_jax._design.request import Request
from rps_jax._design.rows import Rows, prepare
from rps_jax._design.saturated import regress
from rps_jax._models.choose import check_model, likelihood
from rps_jax._models.custom import Model
from rps_jax._models.priors import Prior, check_prior
from rps_jax._read.dialect import Dialect
from rps_jax._read.source import read_table
from rps_jax._results.members import Members
from rps_jax._results.problem import Problem
from rps_jax._runtime import hardware
from rps_jax._runtime.devices import Devices
from rps_jax._runtime.monitor import Stats
from rps_jax._search import Attempt, Journal, Planner, Solution, Stopped
from rps_jax._set import RashomonSet

_NO_PART_IN_THE_SET = ("data", "progress", "devices", "precision", "checkpoint")


def fit(
    data: Any,
    outcome: Hashable,
    features: Iterable[Hashable],
    *,
    levels: Mapping[Any, Iterable[Any]] | None = None,
    bins: Mapping[Any, int | Iterable[Any]] | None = None,
    controls: Iterable[Hashable] = (),
    strata: Iterable[Hashable] = (),
    pool_across: Iterable[Hashable] = (),
    weights: Hashable | None = None,
    model: str | Model | Callable[[pd.DataFrame], Any] = "mean",
    prior: str | Callable[[int], float] = "pools",
    penalty: float | None = None,
    eta: float | None = None,
    variance: float | None = None,
    g: float | None = None,
    tau: float | None = None,
    epsilon: float | None = None,
    threshold: float | None = None,
    top: int | None = None,
    max_pools: int | None = None,
    max_size: int = 10_000_000,
    time_limit: float | None = None,
    progress: bool | None = None,
    devices: int | Literal["all"] | Sequence[jax.Device] | None = None,
    precision: Literal["float32", "float64"] | None = None,
    memory: float = hardware.DEFAULT_MEMORY,
    read: Mapping[str, Any] | None = None,
    effect_of: Hashable | None = None,
    covariates: Iterable[Hashable] = (),
    absorb: Iterable[Hashable] = (),
    clusters: Hashable | None = None,
    frequencies: Hashable | None = None,
    trials: Hashable | None = None,
    exposure: Hashable | None = None,
    unordered: Iterable[Hashable] = (),
    partial: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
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
        bins: `{feature: edges}`, closed on the right, or `{feature: number of quantile bins}`.
        controls: Features whose lowest level means "off". On and off are different profiles.
        unordered: Features of up to 12 levels that may be grouped in any way.
        strata: Features whose levels never pool. Each level is a different profile.
        pool_across: Controls across which pools may merge, so that an effect can be exactly zero.
        effect_of: A treatment, of two values or of numbers. Pools then share its effect, and every
            cell keeps its own baseline.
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
    wanted = Threshold.choose(tau=tau, epsilon=epsilon, threshold=threshold, top=top) or DEFAULT
    max_size = checks.count("max_size", max_size)
    max_pools = None if max_pools is None else checks.count("max_pools", max_pools)
    penalty = None if penalty is None else checks.number("penalty", penalty, at_least=0)
    eta, variance, g = (
        None if value is None else checks.number(name, value, above=0)
        for name, value in {"eta": eta, "variance": variance, "g": g}.items()
    )
    check_prior(prior)
    if not isinstance(partial, bool | np.bool_):
        raise TypeError(f"partial= must be True or False, not {partial!r}.")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise TypeError(f"checkpoint= must be the path of a file, not {checkpoint!r}.")
    request = Request.check(
        outcome,
        features,
        controls=controls,
        strata=strata,
        unordered=unordered,
        pool_across=pool_across,
        levels=levels,
        bins=bins,
        weights=weights,
        frequencies=frequencies,
        trials=trials,
        exposure=exposure,
        effect_of=effect_of,
        covariates=covariates,
        absorb=absorb,
        clusters=clusters,
    )
    check_model(model, variance, request)

    rows = prepare(read_table(data, request.wanted, Dialect.check(read)), request)
    problem = _pose(rows, model, prior, penalty, eta, variance, g, max_pools, call)
    del rows
    journal = (
        Journal(checkpoint, f"{problem.fingerprint}, {wanted!r}")
        if checkpoint is not None
        else Journal()
    )
    planner = Planner(problem.blocks, runner, hardware.overrides.get().kernel, journal)
    try:
        solution = Attempt(problem.objective, planner, max_size).solve(wanted)
    except Stopped as stopped:
        found = _as_set(problem, stopped.solution, wanted, runner) if stopped.solution else None
        if partial and found is not None:
            checks.warn(
                f"The search met {stopped.limit}, so the set is partial: members may be missing, "
                f"and the best may be {found.gap:.1f} in log posterior from the MAP."
            )
            return found
        stopped.cause.partial = found  # type: ignore[attr-defined]
        raise stopped.cause from None
    journal.save()
    return _as_set(problem, solution, wanted, runner)


def _as_set(
    problem: Problem, solution: Solution, wanted: Threshold, runner: Devices
) -> RashomonSet:
    members, monitor = Members.of(problem, range(len(problem.blocks)), solution), runner.monitor
    used = tuple(map(str, runner.devices))
    stats = Stats(
        monitor.visited, monitor.pruned, monitor.seconds, tuple(sorted(monitor.kernels)), used
    )
    return RashomonSet(members, wanted, solution.threshold, solution.best, stats, solution.gap)


def _pose(
    rows: Rows,
    model: Any,
    prior: Any,
    penalty: float | None,
    eta: float | None,
    variance: float | None,
    g: float | None,
    max_pools: int | None,
    call: tuple[tuple[str, str], ...],
) -> Problem:
    """Fill in the defaults, which follow the g-prior."""
    moments, noise = regress(rows)
    fitted = likelihood(model, rows, moments, noise, variance, eta)
    n = moments.n
    g = g or float(fitted.totals[:, 1].sum() if model == "poisson" else n)
    eta = eta or (
        n * g / (2 * fitted.variance * (1 + g)) if fitted.variance else n / fitted.design_effect
    )
    if penalty is None:
        penalty = fitted.coefficients * math.log1p(g) / (2 * eta)
    cells = sum(profile.grid.cells for profile in rows.design.profiles)
    chosen = Prior.choose(prior, penalty, max_pools, cells)
    return Problem(
        rows.column.name,
        rows.design,
        moments,
        rows.left_out,
        fitted,
        chosen,
        eta,
        g,
        noise,
        rows.effect,
        call,
    )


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
        return getattr(
            value, "__name__", repr(value.item() if isinstance(value, np.generic) else value)
        )

    parameters = inspect.signature(fit).parameters
    spelt = (
        (name, code(arguments[name])) for name in parameters if name not in _NO_PART_IN_THE_SET
    )
    return tuple(
        (name, text)
        for name, text in spelt
        if text not in (code(parameters[name].default), "[]", "{}")
    )
