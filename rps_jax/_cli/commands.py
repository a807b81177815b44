"""What the commands do."""

import argparse

from rps_jax import simulate
from rps_jax._base import checks
from rps_jax._base.files import located, writable
from rps_jax._cli import benchmark, cache
from rps_jax._cli.arguments import by_arm, fit_arguments
from rps_jax._cli.spreadsheet import write_table
from rps_jax._discover import discover
from rps_jax._findings.decision import Asked
from rps_jax._fit import fit
from rps_jax._set import RashomonSet, load
from rps_jax._show.summary import Summary

_DEMO = """\
The paper's two-drug simulation: four doses each of amoxicillin and ibuprofen, 20 patients for each
combination. In truth only amoxicillin matters: {truth}.

{summary}

The true partition is {rank}."""


def run(flags: argparse.Namespace) -> str:
    if flags.command == "benchmark":  # without the cache, so that first calls are real
        return benchmark.run()
    _check_outputs(flags)
    cache.enable()
    if flags.command == "demo":
        rps, text = _demo()
    else:
        find = discover if flags.command == "discover" else fit
        rps = load(flags.set) if flags.command == "show" else find(**fit_arguments(flags))
        text = None
    asked = Asked()
    if flags.command != "demo":
        asked = Asked(flags.confirm, by_arm("cost", flags.cost or ["0"]), flags.lowest)
    summary = Summary(rps, asked)
    if getattr(flags, "out", None):
        rps.save(flags.out)
    if flags.report:
        from rps_jax._show.report import write  # which needs matplotlib

        write(rps, summary, flags.report)
    if flags.pools:
        write_table(rps.map.pools, flags.pools)
    return summary.as_json() if flags.json else text or summary.as_text()


def _demo() -> tuple[RashomonSet, str]:
    study = simulate.two_drugs()
    rps = fit(study.table, **study.columns, tau=0.9999)
    rank = rps.assess(study.truth["pool"]).rank
    means = study.truth.groupby("amoxicillin")["mean"].first()
    return rps, _DEMO.format(
        truth=f"the means at its doses are {', '.join(f'{mean:g}' for mean in means)}",
        summary=rps.summary(),
        rank={None: "not in the set", 0: "the best one"}.get(rank, f"runner-up {rank}"),
    )


def _check_outputs(flags: argparse.Namespace) -> None:
    """Before a long search, not after it."""
    inputs = (getattr(flags, name, None) for name in ("data", "set", "confirm"))
    taken = {located(path).resolve() for path in inputs if path}
    for name in ("out", "report", "pools"):
        if path := getattr(flags, name, None):
            if writable(path) in taken:
                raise ValueError(f"--{name} would overwrite {path}, which this command also uses.")
            taken.add(writable(path))
    if flags.report:
        checks.require("matplotlib", "plot")
    if flags.pools and flags.pools.lower().endswith(".xlsx"):
        checks.require("openpyxl", "excel")
