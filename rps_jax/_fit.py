"""`fit`: from a table to its Rashomon set."""

import datetime
import inspect
import math
import os
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from types import NoneType
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from rps_jax._base import checks
from rps_jax._models.custom import Model
from rps_jax._read import matrix
from rps_jax._runtime import hardware
from rps_jax._set import RashomonSet
from rps_jax._settings import Settings
from rps_jax._steps import pose, prepare, solve
from rps_jax._study.request import SINGLE

_NO_PART_IN_THE_SET = ("data", "progress", "devices", "precision", "checkpoint", "kernel")


def fit(
    data: Any,
    outcome: Any,
    features: Iterable[Hashable] | None = None,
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
    measure: str | None = None,
    event: Any = None,
    horizon: float | None = None,
    instrument: Any = None,
    covariates: Iterable[Hashable] = (),
    absorb: Iterable[Hashable] = (),
    adjust: Any = None,
    propensity: float | Hashable | Mapping[Any, float] | None = None,
    clusters: Hashable | None = None,
    weights: Any = None,
    frequencies: Hashable | None = None,
    trials: Hashable | None = None,
    exposure: Hashable | None = None,
    holdout: float | None = None,
    seed: int = 0,
    # The score
    model: str | Model | Callable[[pd.DataFrame], Any] = "mean",
    prior: str | Callable[[int], float] = "pools",
    penalty: float | Literal["cv"] | None = None,
    alpha: float | None = None,
    eta: float | None = None,
    variance: float | None = None,
    g: float | None = None,
    max_pools: int | None = None,
    max_features: int | None = None,
    min_rows: int | None = None,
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
    kernel: Literal["dense", "boxes", "presolve", "segments", "paper"] | None = None,
) -> RashomonSet:
    """Find every near-optimal way to pool the combinations of `features`.

    A partition scores `loss / n + penalty · pools`, and its posterior is proportional to
    `exp(−eta · score)`. The set is complete or the call raises, unless `partial` is set.

    Args:
        data: A DataFrame (pandas or polars), an Arrow table, a dict of columns, or the path of a
            CSV or TSV file, a workbook, or a Parquet, Stata, SPSS, SAS or R file. Or a NumPy or
            JAX matrix, whose columns are then the features x0, x1, ….
        outcome: The column to explain. Beside a matrix, this and `weights` may be vectors.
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
        measure: The scale of those effects: "difference", "risk_ratio", "odds_ratio" or
            "rate_ratio". For a time, "hazard_ratio", or a difference in "rmst" or "survival".
        event: A column that is 1 where a time ended in the event, and 0 where it was censored.
        horizon: The time up to which "rmst" and "survival" are taken.
        instrument: A column that moves the treatment, and the outcome only through it.
        adjust: What is taken out before pooling: "cells", "additive", "learned", a scikit-learn
            estimator, or a pair for the outcome and the treatment. By default "cells", but
            "additive" with `max_features`, `instrument` or another `measure`.
        propensity: The treatment's known expectation: a number, a column, or each arm's chance.
        holdout: The share of the rows, or of the clusters, to set aside for `confirm`.
        seed: For the held-out rows, the learners' folds and the resampling.
        covariates: Columns to adjust for: numbers linearly, text and categories as fixed effects.
        absorb: Columns to adjust for as fixed effects, even if they are numbers.
        clusters: A column that groups the rows that were sampled or assigned together.
        weights: A column of survey or precision weights.
        frequencies: A column that says how many identical rows each row stands for.
        trials: A column of the trials of which the outcome counts the successes.
        exposure: For "poisson" or "rate_ratio", the time or population in which events fell.
        model: "mean", "unequal_variance", "bernoulli", "poisson", "linear", a function that turns
            a DataFrame of the features into basis columns, or a `Model`.
        prior: "pools", "covariance", or an increasing function of the number of pools.
        penalty: The cost of a pool. By default `log(1 + g) / (2 eta)` for each coefficient.
            "cv" takes the one whose MAP predicts best in five folds.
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
        min_rows: Consider only those with so many rows, of each arm, in every pool of a profile
            that is cut.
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
        kernel: The search to use in place of the automatic choice. All give the same set, or
            refuse a problem that they cannot take. "paper" has the paper's bounds alone.
        read: Overrides for guesses about a file: `encoding`, `delimiter`, `header_row`, `sheet`,
            `decimal`, `date_order`, `missing`, `quotes`.
    """
    arguments = matrix.as_table(locals(), SINGLE)
    settings = checked(arguments)
    runner = hardware.choose(**settings.hardware)
    with checks.holding(passes_on=True) as notices:
        problem = pose(prepare(arguments["data"], settings), settings).told(notices)
    return solve(problem, settings.search, runner)


DEFAULTS = {name: each.default for name, each in inspect.signature(fit).parameters.items()}


def checked(arguments: Mapping[str, Any]) -> Settings:
    """Some or all of `fit`'s arguments, by name."""
    return Settings.check(DEFAULTS | dict(arguments), _as_code(arguments))


def refuse_unknown(function: str, arguments: Iterable[str]) -> None:
    for name in set(arguments) - DEFAULTS.keys():
        raise TypeError(f"{function}() has no argument {name}=.{checks.suggestion(name, DEFAULTS)}")


def _as_code(arguments: Mapping[str, Any]) -> tuple[tuple[str, str], ...]:
    """The arguments that decide the set and are not at their defaults."""

    def code(value: Any) -> str:
        if type(value) in (str, int, bool, NoneType):
            return repr(value)
        if getattr(value, "shape", None) == ():
            value = value if isinstance(value, np.datetime64) else value.item()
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
        spelt = repr(value)
        return getattr(value, "__name__", re.sub(r"\s*\n\s*", " ", spelt))

    spelt = (
        (name, code(arguments[name]))
        for name, default in DEFAULTS.items()
        if name not in _NO_PART_IN_THE_SET and arguments.get(name, default) is not default
    )
    return tuple(
        (name, text) for name, text in spelt if text not in (code(DEFAULTS[name]), "[]", "{}")
    )
