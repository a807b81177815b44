"""Plots of which features matter, and of whether the arms can be compared."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rps_jax._analyses.inference import Inference
from rps_jax._base import checks
from rps_jax._base.errors import CannotShowError
from rps_jax._inference.overlap import BINS
from rps_jax._study.feature import level_name
from rps_jax.plot._canvas import (
    AS_TYPED,
    BLUE,
    COLOURS,
    GREY,
    axes,
    bare,
    inches,
    name_ticks,
    title,
)

_MOST_OUTCOMES, _MOST_FEATURES = 100, 24


def importance(rps: Inference, *, most: int = 20, ax: Axes | None = None) -> Axes:
    """The probability that each of the `most` important features is cut, beside its adjusted p."""
    every = rps._importance
    table = every.head(checks.count("most", most))
    names, y = list(map(str, table["feature"])), np.arange(len(table))
    ax = axes(ax, min(3.4 + inches(names), 7), 1.2 + 0.22 * len(names))
    ax.barh(y, table["probability"], 0.7, color=np.where(table["p"] < 0.05, BLUE, GREY))
    for height, p in zip(y, table["p"]):
        words = "" if np.isnan(p) else "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
        ax.text(
            1.03, height, words, fontsize=8, va="center", weight="bold" if p < 0.05 else "normal"
        )
    name_ticks(ax.yaxis, names, fontsize=9)
    ax.set(
        xlim=(0, 1.35),
        xticks=[0, 0.5, 1],
        ylim=(len(names) - 0.5, -0.5),
        xlabel="probability of a cut",
    )
    title(
        ax,
        f"The first {len(table)} of {len(every)} features"
        if len(table) < len(every)
        else "Features",
    )
    bare(ax)
    return ax


def overlap(rps: Inference, *, ax: Axes | None = None) -> Axes:
    """Each arm's rows, by their chance of being in any arm but the baseline."""
    treatment, outcomes = rps._problem.treatment, rps._problem.evidence.overlap
    if treatment is None or outcomes is None:
        raise CannotShowError(
            "The overlap needs effect_of= with two or more arms. A set that was saved in format 1 "
            "or 2 must be fitted again."
        )
    ax = axes(ax, 4.6, 3)
    for arm, rows, colour in zip(treatment.arms, outcomes.histogram, COLOURS):
        label = f"{treatment.name} = {level_name(arm)} ({rows.sum():,} rows)"
        ax.stairs(
            rows / max(rows.sum(), 1),
            np.linspace(0, 1, BINS + 1),
            color=colour,
            fill=True,
            alpha=0.45,
            label=label,
        )
    ax.set(xlim=(0, 1), xlabel="propensity", ylabel="share of the arm's rows")
    ax.set_ylim(top=ax.get_ylim()[1] * 1.25)
    handles = list(ax.patches)  # named outright, or a leading underscore would hide an arm
    for words in ax.legend(
        handles, [h.get_label() for h in handles], frameon=False, fontsize=8
    ).get_texts():
        words.set(**AS_TYPED)
    title(ax, "Overlap")
    bare(ax)
    return ax


def outcomes(sets: Mapping[Hashable, Inference], *, ax: Axes | None = None) -> Axes:
    """Which outcome cuts which feature: the probability of a cut, for the sets of `fit_many`."""
    if not 0 < len(sets) <= _MOST_OUTCOMES:
        raise CannotShowError(
            f"The plot would have {len(sets):,} outcomes, and can show 1 to {_MOST_OUTCOMES}. "
            "Pass a dict of some of them."
        )
    each = [
        dict(zip((f.name for f in rps._design.features), rps._members.cut_features.clip(0)))
        for rps in sets.values()
    ]
    table = pd.DataFrame(each)
    shown = table.loc[:, table.max().rank(ascending=False, method="first") <= _MOST_FEATURES]
    rows, columns = list(map(str, sets)), list(map(str, shown.columns))
    size = 1.6 + inches(rows) + 0.32 * len(columns), 0.9 + 0.7 * inches(columns) + 0.26 * len(rows)
    ax = axes(ax, max(4, size[0]), max(2, size[1]))
    image = ax.imshow(shown.to_numpy(float), cmap="Blues", vmin=0, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="probability of a cut", ticks=[0, 0.5, 1])
    name_ticks(ax.yaxis, rows, fontsize=9)
    name_ticks(ax.xaxis, columns, fontsize=9, rotation=40, ha="right", rotation_mode="anchor")
    more = f", {len(columns)} of {table.shape[1]} features" * (len(columns) < table.shape[1])
    title(ax, f"Cuts by outcome{more}")
    return ax
