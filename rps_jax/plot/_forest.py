"""The forest plot."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rps_jax.plot._canvas import AS_TYPED, BLUE, GREY, axes, bare, check_rows, row_names

_FIGURES = ("mean", "lower", "upper", "direct", "direct_se")
_MOST_ROWS = 80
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
    if "negative" in columns:  # then zero means something
        ax.axvline(0, color=GREY, lw=1, zorder=0)
    ax.hlines(y, lower, upper, BLUE, lw=2.5)
    ax.plot(mean, y, "o", color=BLUE, ms=6, label=f"across the set, {share:.0%} interval")
    ax.errorbar(
        direct,
        y + 0.42,
        xerr=2 * error,
        fmt="s",
        color="#555555",
        ms=3,
        lw=1,
        label="direct, ± 2 errors",
    )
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
    ax.set_xlabel(
        textwrap.fill(f"difference in {subject}" if "contrast" in table.attrs else subject, 55),
        **AS_TYPED,
    )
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
