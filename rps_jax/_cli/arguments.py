"""The command line's flags. This module must not import JAX or pandas: `--help` should be quick."""

import argparse
import csv
from collections.abc import Sequence
from typing import Any, NoReturn

from rps_jax import __version__

READING = (
    "encoding",
    "delimiter",
    "header_row",
    "sheet",
    "decimal",
    "date_order",
    "missing",
    "quotes",
)
OUTPUTS = ("out", "report", "pools", "subgroups", "json", "full", "confirm", "cost", "lowest")

_LEVELS_HELP = """\
a feature's levels, lowest first. Write a comma within a level as \\, or put the level in double
quotes: 'size=none,"$25,000"'"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    flags = (top := parser()).parse_args(arguments)
    if getattr(flags, "data", "") is None:  # as in --outcome y table.csv
        if len(flags.outcome) < 2:
            top.error("the following arguments are required: FILE")
        flags.data = flags.outcome.pop()
    return flags


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="rps-jax",
        description="Find every near-optimal way to pool the combinations of a table's features.",
    )
    top.add_argument("--version", action="version", version=f"rps-jax {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # Abbreviations that work today would break when a flag is added.
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    demo = command("demo", "Run the paper's two-drug simulation.")
    fit = command("fit", "Find the Rashomon set of a table.")
    discover = command("discover", "Choose the settings from a table's raw columns, and fit.")
    show = command("show", "Summarise a saved set.")
    command("benchmark", "Time a short suite on the devices here, and check it against the CPU.")
    show.add_argument("set", metavar="SET", help="a file written by --out")
    _add_fit(fit, needs_features=True)
    _add_fit(discover, needs_features=False)
    for each in (demo, fit, discover, show):
        add = _adder(each, "output")
        if each is not show:
            add("out", "save the set, for show or rps_jax.load", metavar="SET")
        add("report", "write a self-contained HTML page", metavar="PAGE")
        add("pools", "write the best partition's pools, as CSV or .xlsx", metavar="TABLE")
        add(
            "subgroups", "write the effect at each level of each feature, likewise", metavar="TABLE"
        )
        add("full", "print the whole summary, and not the brief", action="store_true")
        add("json", "print one JSON object instead", action="store_true")
        if each is not demo:
            add = _adder(each, "checking and deciding")
            add(
                "confirm", "estimate the best partition's pools on these other rows", metavar="FILE"
            )
            add("cost", "of treating a row, or of each arm as ARM=X", nargs="+", metavar="X")
            add(
                "lowest", "the outcome is bad, so less is better", action="store_true", default=None
            )
    return top


def _adder(parser: argparse.ArgumentParser, title: str) -> Any:
    group = parser.add_argument_group(title)

    def add(name: str, help: str, *others: str, **options: Any) -> None:
        group.add_argument(f"--{name.replace('_', '-')}", *others, help=help, **options)
        if "_" in name:  # spelt as in Python
            group.add_argument(f"--{name}", help=argparse.SUPPRESS, **options)

    return add


def _add_fit(fit: argparse.ArgumentParser, *, needs_features: bool) -> None:
    fit.add_argument(
        "data",
        nargs="?",  # `parse` looks for it among the outcomes too
        metavar="FILE",
        help="CSV or TSV, a workbook, Parquet, Stata, SPSS, SAS or R; also zipped",
    )
    many = {"nargs": "+", "action": "extend"}
    names, number = {**many, "metavar": "NAME"}, {"type": float, "metavar": "X"}
    count = {"type": _count, "metavar": "N"}

    add = _adder(fit, "columns")
    add("outcome", "the column to explain, or several", "--outcomes", required=True, **names)
    add(
        "features", "the columns whose combinations are the cells", required=needs_features, **names
    )
    add("levels", _LEVELS_HELP, **many, metavar="NAME=A,B,C")
    add("bins", "a feature's bin edges, or a number of quantile bins", **many, metavar="NAME=EDGES")
    add("controls", "features whose lowest level means off", **names)
    add("unordered", "features whose levels may be grouped in any way", **names)
    add("strata", "features whose levels never pool", **names)
    add("pool_across", "controls across which pools may merge", **names)

    add = _adder(fit, "the study")
    add("effect_of", "pool this treatment's effect, not the outcome", metavar="NAME")
    add("measure", "difference, risk_ratio, odds_ratio, rate_ratio, hazard_ratio, rmst or survival")
    add("event", "1 where the time ended in the event, and 0 where it was censored", metavar="NAME")
    add("horizon", "the time up to which rmst and survival are taken", **number)
    add("instrument", "moves the treatment, and the outcome only through it", metavar="NAME")
    add("covariates", "adjust for these: numbers linearly, text as fixed effects", **names)
    add("absorb", "adjust for these as fixed effects, even if they are numbers", **names)
    add("adjust", "what rows are compared with: cells, additive or learned", metavar="KIND")
    add(
        "propensity",
        "the known chance of treatment: a number, a column, or ARM=X",
        **many,
        metavar="X",
    )
    add("holdout", "set this share of the rows or clusters aside, to confirm on", **number)
    add("seed", "for the held-out rows, the folds and the resampling", **count)
    add("clusters", "groups the rows that were sampled or assigned together", metavar="NAME")
    add("weights", "survey or precision weights", metavar="NAME")
    add("frequencies", "how many identical rows each row stands for", metavar="NAME")
    add("trials", "the outcome counts successes out of these", metavar="NAME")
    add("exposure", "for rates: the time or population in which events fell", metavar="NAME")

    add = _adder(fit, "score")
    add("model", "mean (the default), unequal_variance, bernoulli, poisson or linear")
    add("prior", "pools (the default) or covariance")
    add("penalty", "the cost of a pool, or cv to cross-validate it", type=_penalty, metavar="X")
    add("alpha", "raise the penalty until noise makes a cut about this often", **number)
    add("eta", "the posterior is proportional to exp(-eta * score)", **number)
    add("variance", "of the noise", **number)
    add("g", "of the g-prior", **number)
    add("max_pools", "the most pools in a partition", **count)
    add("max_features", "the most features that a partition cuts in a profile", **count)
    add("min_rows", "the fewest rows, of each arm, in a pool", **count)

    add = _adder(fit, "threshold (at most one)")
    add("tau", "at least 1 - X times as probable as the best (the default, 0.95)", **number)
    add("epsilon", "scores at most 1 + X times the best", **number)
    add("threshold", "scores at most X", **number)
    add("top", "the N best", **count)

    add = _adder(fit, "running")
    add("max_size", "stop rather than build a larger set (default 1e7)", **count)
    add("time_limit", "seconds", **number)
    add(
        "partial",
        "at a limit or Ctrl-C, keep the best found so far",
        action=argparse.BooleanOptionalAction,
    )
    add("checkpoint", "keep the search's state here, and go on from it", metavar="FILE")
    add("memory", "the search's budget in GB (default 2)", **number)
    add("devices", "a number of devices, or all", metavar="N")
    add("precision", "in which to prune: float64 or float32")
    add("kernel", "dense, boxes, presolve, segments or paper, in place of the automatic choice")
    add("progress", "show a progress bar", action=argparse.BooleanOptionalAction)

    add = _adder(fit, "reading the file (each is worked out unless given)")
    add("encoding", "such as utf-8 or cp1251")
    add("delimiter", "one character, or tab")
    add("header_row", "the header's row, counted from 1", **count)
    add("quotes", "csv, or plain if a quotation mark is an ordinary character", metavar="KIND")
    add("sheet", "a workbook's sheet, or a table in an R or zip file")
    add("decimal", "the decimal mark: . or ,", metavar="MARK")
    add("date_order", "dmy or mdy", metavar="ORDER")
    add(
        "missing",
        "level, to keep rows that lack a feature; or values that mean missing, such as -999",
        **many,
        metavar="VALUE",
    )


def fit_arguments(flags: argparse.Namespace) -> dict[str, Any]:
    """The flags of `rps-jax fit`, as arguments of `fit`."""
    given = {name: value for name, value in vars(flags).items() if value is not None}
    for name in ("command", *OUTPUTS):
        given.pop(name, None)
    given["outcome"] = flags.outcome if len(flags.outcome) > 1 else flags.outcome[0]
    # One flag serves both `missing=` and `read={"missing": ...}`.
    policies = [value for value in given.get("missing", ()) if value in ("drop", "level")]
    given["read"] = {name: given.pop(name) for name in READING if name in given}
    if policies:
        given["missing"] = policies[-1]
        given["read"]["missing"] = [value for value in flags.missing if value not in policies]
    if flags.propensity:
        given["propensity"] = by_arm("propensity", flags.propensity)
    names = [*(flags.features or []), *(flags.covariates or []), *filter(None, [flags.effect_of])]
    given["levels"] = _lists("levels", flags.levels or [], names)
    bins = _lists("bins", flags.bins or [], names)
    given["bins"] = {name: _number(e[0]) if len(e) == 1 else e for name, e in bins.items()}
    if flags.devices is not None:
        given["devices"] = _number(flags.devices)
    return given


def by_arm(flag: str, items: list[str]) -> float | str | dict[str, float]:
    """A number, a column's name, or a number for each arm."""
    try:
        if len(items) == 1 and "=" not in items[0]:
            return float(items[0])
        return {arm: float(value) for arm, _, value in (item.rpartition("=") for item in items)}
    except ValueError:
        if len(items) == 1 and flag == "propensity":
            return items[0]
        raise ValueError(
            f"--{flag} takes one number, or ARM=X for each arm, not {' '.join(items)!r}."
        ) from None


def _lists(flag: str, items: list[str], features: list[str]) -> dict[str, list[str]]:
    lists = {}
    for item in items:
        known = (name for name in features if item.startswith(f"{name}="))
        name = max(known, key=len, default=item.partition("=")[0])
        rest = item[len(name) + 1 :].replace("\\,", "\0")
        values = [
            v.replace("\0", ",").strip() for v in next(csv.reader([rest], skipinitialspace=True))
        ]
        if not values or not all(values):
            raise ValueError(f"--{flag} takes NAME=A,B,C with no value left empty, not {item!r}.")
        if name in lists:
            raise ValueError(f"--{flag} is given twice for {name!r}.")
        lists[name] = values
    return lists


def _count(text: str) -> float:
    """So that 1e6 will do. `fit` refuses a fraction, in its own words."""
    return int(value) if (value := float(text)).is_integer() else value


def _penalty(text: str) -> float | str:
    return text if text == "cv" else float(text)


def _number(text: str) -> int | str:
    return int(text) if text.isdecimal() else text
