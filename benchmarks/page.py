"""The tables and plots of docs/benchmarks.md, from the results."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

Results = dict[str, Any]
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#888888"


def update(results: Results, docs: Path) -> None:
    """Fill each `<!-- name -->` … `<!-- end -->` of the page."""
    page = docs / "benchmarks.md"

    def fill(match: re.Match[str]) -> str:
        name = match[1]
        body = globals()[f"_{name}"](results[name]) if name in results else "Not measured."
        return f"<!-- {name} -->\n{body}\n<!-- end -->"

    page.write_text(re.sub(r"<!-- (\w+) -->.*?<!-- end -->", fill, page.read_text(), flags=re.S))
    _draw(results).savefig(docs / "images" / "scaling.png", dpi=110)


def _time(seconds: float | None) -> str:
    if seconds is None:
        return "over 30 s"
    return f"{seconds * 1000:.0f} ms" if seconds < 0.9995 else f"{seconds:.1f} s"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


_FIT = ("members", "nodes", "first call", "warm", "peak GB")


def _fit(record: Results) -> list[str]:
    times = map(_time, (record["first"], record["warm"]))
    return [f"{record['size']:,}", f"{record['nodes']:,}", *times, f"{record['peak_gb']:.2f}"]


def _baseline(record: Results) -> list[str]:
    if not record.get("baseline"):
        return [_time(None) if "baseline" in record else "", ""]
    return [
        _time(record["baseline"]),
        f"{record.get('speedup', record['baseline'] / record['warm']):,.0f}×",
    ]


def _machine(machine: Results) -> str:
    return (
        "Measured on {cores} cores of an {processor} (device: {device}), with Python {python}, "
        "JAX {jax}, NumPy {numpy} and pandas {pandas}.".format(**machine)
    )


def _cases(cases: Results) -> str:
    rows = ([f"`{name}`", *_fit(record), *_baseline(record)] for name, record in cases.items())
    return _table(["case", *_FIT, "baseline", "ratio"], rows)


def _runtime(shapes: Results) -> str:
    rows = (
        [name, f"2^{r['M'] * (r['R'] - 2)}", *_fit(r), *_baseline(r)] for name, r in shapes.items()
    )
    return _table(["design", "partitions", *_FIT, "baseline", "ratio"], rows)


def _outcome(run: Results) -> str:
    if "gap" in run:
        return f"stopped at {run['seconds']:.1f} s, gap {run['gap']:.0f}"
    return f"{_time(run['seconds'])}, {run['nodes']:.1e} nodes"


def _weak(shapes: Results) -> str:
    rows = (
        [
            name,
            f"2^{r['bits']}",
            _time(r["first"]),
            *map(_outcome, r["runs"]),
            f"{r['peak_gb']:.2f}",
        ]
        for name, r in shapes.items()
    )
    return _table(
        ["levels", "partitions", "first call", "seed 0", "seed 1", "seed 2", "peak GB"], rows
    )


def _rows(sizes: Results) -> str:
    rows = (
        [
            name,
            *_fit(r)[1:],
            *(_time(r["csv"][key]) for key in ("fit", "read", "pandas")),
            f"{r['csv']['added_gb']:.2f}",
        ]
        for name, r in sizes.items()
    )
    return _table(
        [
            "rows",
            *_FIT[1:],
            "fit from CSV",
            "reading alone",
            "`read_csv`",
            "GB added by the CSV fit",
        ],
        rows,
    )


def _studies(studies: Results) -> str:
    outcomes, analyses, hardest = (studies[key] for key in ("outcomes", "analyses", "hardest"))
    steps = ", ".join(f"`{step}` {_time(analyses[step])}" for step in list(analyses)[:6])
    rows = [
        (
            "Twelve microcredit outcomes, pooled across treatment, `top=1000`, compiling included",
            _time(outcomes["seconds"]),
            outcomes,
        ),
        (
            f"Analyses of `scale/microcredit-million` (saved in {analyses['file_mb']:.0f} MB)",
            steps,
            analyses,
        ),
        (
            "The data of `scale/m3-r20` with a weak signal (2^54 partitions), `time_limit=30`",
            _outcome(hardest),
            hardest,
        ),
    ]
    return _table(["work", "time", "peak GB"], ([*row, f"{r['peak_gb']:.2f}"] for *row, r in rows))


def _others(others: Results) -> str:
    sweep, models = others["sweep"], others["bernoulli"]
    rows = [
        (
            "`coverage` over 2^27 partitions (10 × 10 × 10)",
            f"{_time(sweep['warm'])} warm: {sweep['rate']:.1e} partitions a second",
            sweep,
        ),
        (
            "A 0/1 outcome on 19 × 19 × 19",
            f"mean {_time(models['mean'])}, Bernoulli {_time(models['bernoulli'])}, warm",
            models,
        ),
        *(
            (
                f"A weak signal on 9 × 9 × 9 × 9, `devices={count}` ({r['nodes']:,} nodes)",
                f"first call {_time(r['first'])}, warm {_time(r['warm'])}",
                r,
            )
            for count in (1, 2)
            for r in [others[f"devices {count}"]]
        ),
    ]
    return _table(["work", "time", "peak GB"], ([*row, f"{r['peak_gb']:.2f}"] for *row, r in rows))


def _draw(results: Results) -> Figure:
    figure = Figure(figsize=(9, 6), layout="constrained")
    (by_features, by_levels), (weak, rows) = figure.subplots(2, 2)
    for ax, varied, fixed, value in [(by_features, "M", "R", 4), (by_levels, "R", "M", 3)]:
        records = [record for record in results["runtime"].values() if record[fixed] == value]
        for key, label, colour in [
            ("baseline", "baseline", ORANGE),
            ("first", "first call", GREY),
            ("warm", "warm", BLUE),
        ]:
            points = [(record[varied], record[key]) for record in records if record.get(key)]
            ax.plot(*zip(*points), "o-", color=colour, label=label)
        ax.set(xlabel=varied, title=f"The paper's runtime study, {fixed} = {value}")
        ax.xaxis.get_major_locator().set_params(integer=True)
    by_features.legend(frameon=False)
    for place, record in enumerate(results["weak"].values()):
        for run in record["runs"]:
            weak.plot(
                place,
                run["seconds"],
                "^" if "gap" in run else "o",
                color=ORANGE if "gap" in run else BLUE,
            )
    names = [f"{name.split()[0]}^{name.count('×') + 1}" for name in results["weak"]]
    weak.set_xticks(range(len(names)), names)
    weak.set(xlabel="levels^features (triangles did not finish)", title="Weak signals, three seeds")
    counts, records = (
        [int(name.replace(",", "")) for name in results["rows"]],
        results["rows"].values(),
    )
    rows.plot(
        counts, [record["csv"]["fit"] for record in records], "o-", color=GREY, label="from CSV"
    )
    rows.plot(
        counts, [record["warm"] for record in records], "o-", color=BLUE, label="from a DataFrame"
    )
    rows.set(xscale="log", xlabel="rows", title="Rows, with five features")
    rows.legend(frameon=False)
    for ax in figure.axes:
        ax.set(yscale="log", ylabel="seconds")
        ax.spines[["top", "right"]].set_visible(False)
    return figure
