"""What the commands do."""

import argparse
from collections.abc import Callable
from typing import Any

import pandas as pd

from rps_jax import simulate
from rps_jax._base import checks
from rps_jax._base.files import located, writable
from rps_jax._cli import benchmark, cache
from rps_jax._cli.arguments import by_arm, fit_arguments
from rps_jax._cli.spreadsheet import write_table
from rps_jax._discover import discover
from rps_jax._findings.decision import Asked
from rps_jax._fit import fit
from rps_jax._many import fit_many
from rps_jax._set import RashomonSet
from rps_jax._sets import load
from rps_jax._show import markup
from rps_jax._show.outcomes import Overview
from rps_jax._show.summary import Summary

_DEMO = """\
One fitted model tells one story, though others fit about as well. In this small study the best
one is wrong, and the truth is among the others, as number {rank} of {size}.

This is the paper's simulation of four doses each of amoxicillin and ibuprofen, with {rows} patients
for each combination. In truth only amoxicillin matters: {truth}.

"""
_DEMO_ROWS, _DEMO_SEED = 3, 1  # a draw in which the best partition is not the truth


def run(flags: argparse.Namespace) -> str:
    if flags.command == "benchmark":  # without the cache, so that first calls are real
        return benchmark.run()
    _check_outputs(flags)
    cache.enable()
    asked, opening = Asked(), ""
    if flags.command == "demo":
        result, opening = _demo()
    else:
        asked = Asked(flags.confirm, by_arm("cost", flags.cost or ["0"]), flags.lowest)
        result = load(flags.set) if flags.command == "show" else _found(flags)
    is_one = isinstance(result, RashomonSet)
    shown = Summary(result, asked) if is_one else Overview(result._results, asked)
    if getattr(flags, "out", None):
        result.save(flags.out)
    if flags.report:
        from rps_jax._show.report import write  # which needs matplotlib

        write(shown, flags.report)
    for name, table in _TABLES.items():
        if path := getattr(flags, name):
            each = table(result) if is_one else pd.concat({y: table(s) for y, s in result.items()})
            write_table(
                each.rename_axis(["outcome"] * (not is_one) + [each.index.names[-1]]), path, name
            )
    if flags.json:
        return shown.as_json()
    return opening + (shown.as_text() if flags.full else markup.as_text(shown.title, shown.brief))


def _found(flags: argparse.Namespace) -> Any:
    arguments = fit_arguments(flags)
    if flags.command == "discover":
        return discover(**arguments, lowest=flags.lowest)
    if isinstance(arguments["outcome"], list):
        return fit_many(outcomes=arguments.pop("outcome"), **arguments)
    return fit(**arguments)


def _pools(rps: RashomonSet) -> pd.DataFrame:
    """Without the features of which every pool has all the levels."""
    table, first = pd.DataFrame(rps.map.pools), int(rps._problem.pair is None)
    levels = table.iloc[:, first : first + len(rps._design.features)]
    return table.drop(columns=levels.columns[levels.nunique() == 1])


_TABLES: dict[str, Callable[[RashomonSet], pd.DataFrame]] = {
    "pools": _pools,
    "subgroups": RashomonSet.subgroups,
}


def _demo() -> tuple[Any, str]:
    study = simulate.two_drugs(per_cell=_DEMO_ROWS, seed=_DEMO_SEED)
    rps = fit(study.table, **study.columns)
    rank = rps.assess(study.truth["pool"]).rank
    assert rank, "the demo's study no longer shows what it says"
    means = study.truth.groupby("amoxicillin")["mean"].first()
    return rps, _DEMO.format(
        truth=f"its means are {', '.join(f'{mean:g}' for mean in means)}",
        rank=rank + 1,
        size=len(rps),
        rows=_DEMO_ROWS,
    )


def _check_outputs(flags: argparse.Namespace) -> None:
    """Before a long search, not after it."""
    inputs = (getattr(flags, name, None) for name in ("data", "set", "confirm"))
    taken = {located(path).resolve() for path in inputs if path}
    for name in ("out", "report", *_TABLES):
        if path := getattr(flags, name, None):
            if writable(path) in taken:
                raise ValueError(f"--{name} would overwrite {path}, which this command also uses.")
            taken.add(writable(path))
    if flags.report:
        checks.require("matplotlib", "plot")
    if any((getattr(flags, name) or "").lower().endswith(".xlsx") for name in _TABLES):
        checks.require("openpyxl", "excel")
