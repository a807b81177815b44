"""The tables of docs/benchmarks.md, from the results."""

import re
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

Results = dict[str, Any]


def update(results: Results, docs: Path) -> None:
    """Fill each `<!-- name -->` … `<!-- end -->` of the page."""
    page = docs / "benchmarks.md"

    def fill(match: re.Match[str]) -> str:
        name = match[1]
        body = globals()[f"_{name}"](results[name]) if name in results else "Not measured."
        return f"<!-- {name} -->\n{body}\n<!-- end -->"

    page.write_text(re.sub(r"<!-- (\w+) -->.*?<!-- end -->", fill, page.read_text(), flags=re.S))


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
        "JAX {jax}, NumPy {numpy} and pandas {pandas}. One core reads memory at {gb_per_s:.1f} "
        "GB/s."
    ).format(**machine)


def _release(cases: Results) -> str:
    def row(name: str, now: Results, before: Results) -> list[str]:
        formats = {"warm": _time, "first": _time, "host": "{:.0%}".format, "mb": "{:,.1f}".format}
        both = (f"{spell(now[key])} ({spell(before[key])})" for key, spell in formats.items())
        summed = f"{now['summed_gb'] / now['warm']:.2f}" if now["summed_gb"] else ""
        return [f"`{name}`", *both, f"{now['nodes'] / now['warm']:.1e}", summed]

    header = ["case", "warm", "first call", "host's share", "MB moved", "nodes/s", "GB/s summed"]
    gains = [
        r["before"]["warm"] / r["warm"] for name, r in cases.items() if not name.startswith("core")
    ]
    table = _table(header, (row(name, record, record["before"]) for name, record in cases.items()))
    return (
        f"{table}\n\nWarm, the first eight are {statistics.geometric_mean(gains):.1f}× as fast in "
        "the geometric mean."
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
