"""The tables and the picture of docs/benchmarks.md, from the results."""

import functools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

Results = dict[str, Any]


def update(results: Results, docs: Path) -> None:
    """Fill each `<!-- name -->` … `<!-- end -->` of the page."""
    page = docs / "benchmarks.md"

    def fill(match: re.Match[str]) -> str:
        name = match[1]
        body = globals()[f"_{name}"](results[name]) if name in results else "Not measured."
        return f"<!-- {name} -->\n{body}\n<!-- end -->"

    page.write_text(re.sub(r"<!-- (\w+) -->.*?<!-- end -->", fill, page.read_text(), flags=re.S))
    if "edge" in results:
        _draw_edge(results["edge"], docs / "images" / "edge.png")


def _time(seconds: float | None) -> str:
    if seconds is None:
        return "over 10 s"
    return f"{seconds * 1000:.0f} ms" if seconds < 0.9995 else f"{seconds:.1f} s"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _machine(machine: Results) -> str:
    return (
        "Measured on {cores} cores of an {processor} (device: {device}), with Python {python}, "
        "JAX {jax}, NumPy {numpy} and pandas {pandas}."
    ).format(**machine)


def _speed(problems: Results) -> str:
    asked, each = problems["questions"], {k: r for k, r in problems.items() if k != "questions"}
    rows = (
        [name, _time(r["first"]), _time(r["warm"]), f"{r['host']:.0%}"] for name, r in each.items()
    )
    return (
        f"{asked['count']} ordinary questions, each with its summary, take "
        f"{_time(asked['first'])} in all, and the slowest {_time(asked['slowest'])}.\n"
        f"Asked again, they take {_time(asked['warm'])}.\n\n"
    ) + _table(["problem", "first call", "warm", "host's share"], rows)


_cases = _speed


def _draw_edge(searches: Results, path: Path) -> None:
    table, figure = pd.DataFrame(searches.values()), Figure((10, 4.2), layout="constrained")
    for ax, (signal, own) in zip(figure.subplots(1, 2, sharey=True), table.groupby("signal")):
        for m, line in own.groupby("M"):
            done, stopped = line[line.complete], line[~line.complete]
            [drawn] = ax.loglog(line.R, line.seconds, label=f"M = {m}")
            ax.plot(done.R, done.seconds, ".", color=drawn.get_color())
            ax.plot(stopped.R, stopped.seconds, "x", color=drawn.get_color(), markersize=9)
            ax.plot(line.R, line.baseline.astype(float), ":o", color=drawn.get_color(), mfc="white")
        ticks = [3, 5, 10, 20, 50, 100, 200, 400]
        ax.set(title=f"A {signal} signal", xlabel="R", xticks=ticks, xticklabels=ticks)
        ax.spines[["top", "right"]].set_visible(False)
    ax.plot([], [], ":o", color="grey", mfc="white", label="baseline")
    ax.plot([], [], "x", color="grey", label="unfinished")
    figure.axes[0].set_ylabel("seconds, first call")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def _edge(searches: Results) -> str:
    table = pd.DataFrame(searches.values()).query("complete").sort_values("R")
    furthest = table.groupby(["M", "signal"]).last()
    rows = (
        [str(m), *(f"{r.R} in {_time(r.seconds)}" for r in each.itertuples())]
        for m, each in furthest.groupby("M")
    )
    return _table(["M", "largest R finished, clear", "weak"], rows)


def _arrays(grids: Results) -> str:
    rows = (
        [
            name,
            _time(loop := r["loop"]["first"]),
            *(f"{_time(r[key])} ({loop / r[key]:.0f}×)" for key in ("first", "warm")),
            f"{r['host']:.0%}",
        ]
        for name, r in grids.items()
    )
    return _table(
        ["levels", "a loop over `fit`", "`vmap`, first call", "warm", "host's share"], rows
    )


def _many(studies: Results) -> str:
    rows = (
        [
            name,
            *(f"{_time(r[key])} ({_time(r['loop'][key])})" for key in ("first", "warm")),
            f"{r['peak_gb']:.2f} ({r['loop']['peak_gb']:.2f})",
        ]
        for name, r in studies.items()
    )
    return _table(["study", "first call", "warm", "peak GB"], rows)


def _reference(measures: Results) -> str:
    header = ["measure", "error, constant", "error, step", "constant is cut", "step is cut"]
    rows = (
        [
            name,
            *(f"{r[shape]:.3f} ({r[f'their {shape}']:.3f})" for shape in ("null", "step")),
            *(f"{r[key]:.1%}" for key in ("null cut", "step cut", "covers")),
            f"{_time(r['measure'])} ({_time(r['difference'])})",
        ]
        for name, r in measures.items()
    )
    return _table([*header, "pools cover", "100,000 rows"], rows)


def _wide(designs: Results) -> str:
    header = [
        "features × levels",
        "cap",
        "rows",
        "partitions",
        "first call",
        "warm",
        "host's share",
    ]
    rows = (
        [
            f"{r['features']} × {r['levels']}",
            str(r["cap"]),
            f"{r['rows']:,}",
            f"{r['partitions']:.0e}",
            *(_time(r[key]) for key in ("first", "warm")),
            f"{r['host']:.0%}",
            _time(r["baseline"]) if "baseline" in r else "",
            _time(r["coverage"]) if "coverage" in r else "",
            _time(r["tests"]),
            f"{r['peak_gb']:.1f}",
        ]
        for r in designs.values()
    )
    return _table([*header, "baseline", "`coverage`", "`importance()`", "peak GB"], rows)


def _discover(studies: Results) -> str:
    header = ["study", "rows", "features", "with p < 0.05", "`discover`", "summary and report"]
    rows = (
        [
            name + " (partial)" * (not r["complete"]),
            *(f"{r[key]:,}" for key in ("rows", "features", "differ")),
            _time(r["seconds"]),
            _time(r["reading"]),
        ]
        for name, r in studies.items()
    )
    return _table(header, rows)


def _rates(columns: dict[str, str], designs: Results) -> str:
    def spell(key: str, value: float) -> str:
        return f"{value:.3f}" if key in ("error", "grf") else f"{value:.1%}"

    rows = (
        [name, *(spell(key, r[key]) for key in columns), str(r["runs"])]
        for name, r in designs.items()
    )
    return _table(["design", *columns.values(), "runs"], rows)


_tests = functools.partial(_rates, {"p": "smallest `p` under 0.05", "split": "the MAP splits"})
_inference = _measures = functools.partial(
    _rates,
    {
        "average": "`average_effect`",
        "subgroups": "`subgroups`",
        "p": "smallest `p` under 0.05",
        "split": "the MAP splits",
    },
)
_confirmations = functools.partial(_rates, {"covers": "`confirm` covers"})
_accuracy = functools.partial(
    _rates,
    {
        "error": "error",
        "grf": "grf's",
        "covers": "interval covers",
        "average covers": "`average_effect` covers",
    },
)


def _hard(searches: Results) -> str:
    def outcome(run: Results) -> str:
        members = f"{run['size']:,} member{'s' * (run['size'] != 1)}"
        return members if run["complete"] else f"partial, gap {run['gap']:.0f}"

    rows = (
        [name, _time(run["seconds"]), outcome(run), f"{run['peak_gb']:.1f}"]
        for name, run in searches.items()
    )
    return _table(["search", "time", "result", "peak GB"], rows)


def _runtime(shapes: Results) -> str:
    rows = (
        [
            name,
            f"2^{r['M'] * (r['R'] - 2)}",
            f"{r['size']:,}",
            _time(r["first"]),
            _time(r["warm"]),
            _time(r["baseline"]) if "baseline" in r else "",
        ]
        for name, r in shapes.items()
    )
    return _table(["design", "partitions", "members", "first call", "warm", "baseline"], rows)


def _rows(sizes: Results) -> str:
    header = ["rows", "plain", "adjusted", "peak GB", "fit from CSV", "reading alone", "`read_csv`"]
    rows = (
        [
            name,
            _time(r["plain"]),
            _time(r["adjusted"]),
            f"{r['peak_gb']:.1f}",
            *(_time(r["csv"][key]) for key in ("fit", "read", "pandas")),
        ]
        for name, r in sizes.items()
    )
    return _table(header, rows)


def _calibration(found: Results) -> str:
    rates = found["rates"]["rates"]
    rows = (
        [design, event, f"{rate:.1%}"]
        for design, events in rates.items()
        for event, rate in events.items()
    )
    return _table(["design", "event", f"of {found['rates']['seeds']} runs"], rows)


def _studies(studies: Results) -> str:
    sampling, limits, analyses, conjoint = (
        studies[key] for key in ("sampling", "limits", "analyses", "conjoint")
    )
    unordered = {
        "`unordered/voting`": "unordered/voting",
        "`unordered/conjoint`": "unordered/conjoint",
        "12 unordered levels by 10 ordered": "unordered",
    }
    rows = [
        *(
            [name, f"{_time(studies[key]['warm'])} warm, {_time(studies[key]['first'])} at first"]
            for name, key in unordered.items()
        ),
        [
            "The sampler's coverage of `reach/line`",
            "{estimate:.2e} ± {error:.1e} in {seconds:.0f} s; exactly {exact:.2e}".format(
                **studies["coverage"]
            ),
        ],
        [
            "`splits(whole=True)` on `pooling/microcredit`",
            "largest standard error {error:.3f} in {seconds:.0f} s".format(**sampling),
        ],
        [
            "Eight profiles under `time_limit=15`, with a checkpoint",
            "stops {late:.1f} s late; writing takes {writing:.1%}".format(**limits),
        ],
        [
            "A conjoint with {features} unordered attributes, `time_limit=30`".format(**conjoint),
            "{pools} pools on {used} attributes in {seconds:.0f} s; {ahead:.1f} in log "
            "posterior ahead of the exact best on any three of those".format(**conjoint),
        ],
        [
            f"A set of 3 million members, saved in {analyses['file_mb']:.0f} MB",
            ", ".join(f"`{step}` {_time(analyses[step])}" for step in list(analyses)[:6]),
        ],
    ]
    return _table(["work", "result"], rows)
