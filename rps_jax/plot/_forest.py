"""Forest plots."""

import textwrap
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rps_jax._analyses.inference import Inference
from rps_jax._base.errors import CannotShowError
from rps_jax._findings.figures import Figures, p_value
from rps_jax.plot._canvas import (
    AS_TYPED,
    BLUE,
    GREY,
    axes,
    bare,
    check_rows,
    each_arm,
    inches,
    on_scale,
    row_names,
)

_FIGURES = ("mean", "lower", "upper", "direct", "direct_se")
_MOST_ROWS = 80
_DARK = "#555555"
_WIDTH, _LETTERS = 4.6, 66


def forest(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each row's credible interval over its direct estimate, from `contrast` or `cells`."""
    columns = list(getattr(table, "columns", []))
    if not set(_FIGURES) <= set(columns):
        raise TypeError("table= must come from RashomonSet.contrast or RashomonSet.cells.")
    check_rows(len(table), _MOST_ROWS)
    keys = table.iloc[:, : min(columns.index(name) for name in ("rows", "mean") if name in columns)]
    names, legend = row_names(keys)
    names = [textwrap.fill(name, _LETTERS) for name in names]
    y = np.cumsum([1.1 + 0.75 * (1 + name.count("\n")) for name in names])
    ax = axes(ax, _WIDTH, 1.25 + 0.19 * y[-1])

    share = table.attrs.get("interval", 0.95)
    mean, lower, upper, direct, error = (table[name].to_numpy(float) for name in _FIGURES)
    at = on_scale(ax, "x", is_ratio := table.attrs.get("logarithms", False))
    if "negative" in columns:  # then zero means something
        ax.axvline(float(at(0)), color=GREY, lw=1, zorder=0)
    ax.plot(at(mean), y, "o", color=BLUE, ms=6, label=f"across the set, {share:.0%} interval")
    ax.plot(at(direct), y + 0.42, "s", color=_DARK, ms=3, label="direct, ± 2 errors")
    ax.hlines(y + 0.42, at(direct - 2 * error), at(direct + 2 * error), _DARK, lw=1)
    _intervals(ax, y, at(lower), at(upper), lw=2.5)
    for name, height in zip(names, y):
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0}
        ax.text(
            0,
            height - 0.3,
            name,
            transform=ax.get_yaxis_transform(),
            fontsize=9,
            va="bottom",
            bbox=box,
            **AS_TYPED,
        )
    ax.set(yticks=[], ylim=(y[-1] + 0.9, 0))
    subject = table.attrs.get("subject", "")
    if "contrast" in table.attrs:
        subject = f"{'factor' if is_ratio else 'difference'} in {subject}"
    ax.set_xlabel(textwrap.fill(subject, 55), **AS_TYPED)
    heading = ", by ".join(
        filter(None, [table.attrs.get("contrast"), legend])
    ) + f" ({table.attrs.get('note')})" * ("note" in table.attrs)
    ax.set_title(textwrap.fill(heading, 55), loc="left", fontsize=10, pad=20, **AS_TYPED)
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(-0.02, 0.99),
        ncols=2,
        frameon=False,
        fontsize=8,
        borderaxespad=0,
    )
    bare(ax)
    ax.spines["left"].set_visible(False)
    return ax


@each_arm
def subgroups(
    rps: Inference, features: Iterable[Hashable] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The table of `RashomonSet.subgroups` as a forest plot, with the overall figure at its foot.

    A square's area goes with its level's rows. Beside each feature are its two p-values.
    """
    table, problem = rps.subgroups(features), rps._problem
    if len(table) > 2 * _MOST_ROWS:
        raise CannotShowError(f"The plot would have {len(table):,} rows. Name fewer features=.")
    figures, y = Figures(problem.measure), []
    lines: list[tuple[str, ...]] = [("", "Rows", "Estimate (95% CI)", "p", "Adjusted")]
    for name, levels in table.groupby("feature", sort=False):
        feature = rps._design.features[rps._design.index(name, "features")]
        lines.append((str(name), "", "", *map(p_value, levels.iloc[0][["p", "p_adjusted"]])))
        for code, (_, row) in enumerate(levels.iterrows()):
            y.append(len(lines))
            words = figures.confident(row, "") if np.isfinite(row["estimate"]) else "–"
            lines.append((f"   {feature.span([code])}", f"{row['rows']:,}", words, "", ""))
    whole = rps.average_effect().iloc[0] if problem.effect else problem.sample.overall().columns()
    lines.append(("Overall", f"{rps.n:,}", figures.confident(whole, ""), "", ""))
    widths = [inches(column) + 0.15 for column in zip(*lines)]
    ax = axes(ax, sum(widths) + 2.8, 0.75 + 0.21 * len(lines))
    at = on_scale(ax, "x", problem.measure.is_ratio)
    if problem.effect:
        ax.axvline(float(at(0)), color="black", lw=0.7, zorder=0)
    ax.axvline(float(at(whole["estimate"])), color=GREY, lw=1, ls="--", zorder=0)
    areas = 8 + 60 * table["rows"] / table["rows"].max()
    ax.scatter(at(table["estimate"]), y, areas, BLUE, marker="s", zorder=3)
    ax.plot(at(whole["estimate"]), len(lines) - 1, "D", color="black", ms=6)
    lower, upper = (at(np.append(table[end], whole[end])) for end in ("lower", "upper"))
    _intervals(ax, np.append(y, len(lines) - 1), lower, upper, lw=1.2)
    _beside(ax, lines, widths)
    ax.set(yticks=[], ylim=(len(lines) - 0.3, 0.5))
    ax.set_xlabel(textwrap.fill(problem.subject, 45), fontsize=9, **AS_TYPED)
    ax.tick_params(labelsize=9)
    ax.spines[["top", "left", "right"]].set_visible(False)
    return ax


def _beside(ax: Axes, lines: list[tuple[str, ...]], widths: list[float]) -> None:
    """Columns of text: the first two on the left of the axes, and the others on the right."""
    ends = 72 * np.array([-sum(widths[:2]), -0.12, *np.cumsum(widths[2:])])
    for height, line in enumerate(lines):
        for place, (words, offset) in enumerate(zip(line, ends)):
            is_heading = not height or (not place and not words.startswith(" "))
            ax.annotate(
                words,
                (int(place > 1), height),
                (offset, 0),
                xycoords=("axes fraction", "data"),
                textcoords="offset points",
                ha="right" if place else "left",
                va="center",
                fontsize=9,
                weight="bold" if is_heading else "normal",
                annotation_clip=False,
                **AS_TYPED,
            )


def _intervals(ax: Axes, y: np.ndarray, lower: np.ndarray, upper: np.ndarray, **style: Any) -> None:
    """One that is unbounded runs across the axes, with arrows."""
    is_open = np.isinf(lower) | np.isinf(upper)
    ax.hlines(y[~is_open], lower[~is_open], upper[~is_open], BLUE, **style)
    for height in y[is_open]:
        across = ax.get_yaxis_transform()
        ax.plot([0, 1], [height] * 2, color=BLUE, transform=across, **style)
        for end, marker in ((0.01, "<"), (0.99, ">")):
            ax.plot(end, height, marker, color=BLUE, ms=4, transform=across)
