"""Plots along an axis of thresholds, effects or levels."""

import math
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from rps_jax._analyses.cells import by_row
from rps_jax._analyses.direct import direct
from rps_jax._analyses.distribution import Distribution
from rps_jax._analyses.quantity import Quantity
from rps_jax._analyses.reading import Reading
from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._models.basis import positions
from rps_jax._results.members import pick
from rps_jax.plot._canvas import (
    AS_TYPED,
    BLUE,
    GREY,
    ORANGE,
    axes,
    bare,
    check_rows,
    each_arm,
    inches,
    name_ticks,
    on_scale,
    row_names,
    title,
)

_POINTS = 300


def thresholds(rps: Reading, *, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """The set's size and its error against ε, up to its own threshold. Draws on two axes.

    To choose a threshold, fit a wide set, look here, and `narrow` it.
    """
    scores = rps._some.scores
    left, right = both = axes(ax, 9, 3.4, columns=2)
    end = max(rps.threshold, scores[-1]) if math.isfinite(rps.threshold) else scores[-1]
    steps = scores[np.geomspace(1, len(scores), _POINTS).astype(int) - 1]
    limits = np.union1d(np.linspace(scores[0], end, _POINTS), steps)
    sizes = np.searchsorted(scores, limits, "right")
    relative = scores[0] > 0
    epsilon = (limits - scores[0]) / (scores[0] if relative else 1)

    left.step(epsilon, sizes, where="post", color=BLUE, marker="o" * (len(limits) == 1))
    left.set(yscale="log" if len(scores) > 50 else "linear", ylabel="partitions")
    left.yaxis.get_major_locator().set_params(**({} if len(scores) > 50 else {"integer": True}))
    title(left, "Size of the set")
    coverage = rps.coverage
    missed = 1 - (1 if coverage is None else coverage) * rps.weights.cumsum()[sizes - 1]
    name = "share of this set left out" if coverage is None else "1 − coverage"
    right.step(epsilon, missed, where="post", color=BLUE, label=name)
    if rps.error_bound is not None:
        bounds = [rps._error_bound(int(size), limit) for size, limit in zip(sizes, limits)]
        right.plot(epsilon, bounds, color=ORANGE, ls="--", label="the paper's bound")
    right.set(ylim=(-0.03, 1.05))
    right.legend(frameon=False)
    title(right, "Error")
    for each in both:
        each.set_xlabel("ε" if relative else "score above the best")
        each.ticklabel_format(axis="x", scilimits=(-2, 3), useMathText=True)
        bare(each)
    return np.asarray(both)


@each_arm
def contrast(
    rps: Reading,
    feature: Hashable,
    level: Any,
    baseline: Any,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """The posterior of a contrast over the members: a dot's area is the probability of its value.

    `options` are `versus`, `average`, `weighted` and `where`, as for `RashomonSet.contrast`.
    """
    asked = Quantity.check(rps._some, (feature, level, baseline), **options)
    check_rows(len(asked.keys), 80)
    batches = Distribution(*asked.on_marginal(rps._some))
    low = min(np.nanmin(batch.values, initial=0) for batch in batches)
    high = max(np.nanmax(batch.values, initial=0) for batch in batches)
    mass, total = np.zeros((2, len(asked.keys), _POINTS + 1))
    for batch in batches:
        member, column = np.nonzero(~np.isnan(batch.values))
        values = batch.values[member, column]
        at = (batch.rows[column], ((values - low) / (high - low or 1) * _POINTS).astype(int))
        np.add.at(mass, at, batch.mass[member])
        np.add.at(total, at, batch.mass[member] * values)

    names, legend = row_names(rps._design.frame(asked.keys, {}, asked.shown))
    ax = axes(ax, 6 + inches(names), max(2.2, 1.3 + 0.26 * len(names)))
    is_ratio = rps._problem.measure.is_ratio
    place = on_scale(ax, "x", is_ratio)
    ax.axvline(float(place(0)), color=GREY, lw=1, zorder=0)
    row = np.nonzero(mass)[0]
    dots = place(ratio(total, mass)[mass > 0]), row, 2 + 170 * mass[mass > 0]
    ax.scatter(*dots, BLUE, alpha=0.55, linewidths=0, label="members")
    means = place(ratio(total.sum(1), mass.sum(1)))
    ax.scatter(means, range(len(names)), 130, ORANGE, marker="|", label="mean")
    name_ticks(ax.yaxis, names, fontsize=9)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.set_ylabel(legend, **AS_TYPED)
    ax.set_xlabel(f"{'factor' if is_ratio else 'difference'} in {rps._problem.subject}", **AS_TYPED)
    ax.grid(axis="y", color="#EEEEEE")
    ax.set_axisbelow(True)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    title(ax, "\n".join(filter(None, [asked.name, asked.note])))
    bare(ax)
    return ax


@each_arm
def lines(
    rps: Reading,
    feature: Hashable,
    *,
    where: Mapping[Any, Any] | None = None,
    members: int = 100,
    ax: Axes | Sequence[Axes] | None = None,
) -> np.ndarray:
    """The best `members`' fits along one feature, over the cells' means and standard errors.

    Draws on one axes for each combination of the other features, and returns them. A line breaks
    between pools.
    """
    design = rps._design
    m = design.index(feature, "feature")
    asked = Quantity.check(rps._some, None, where=where, along=m)
    cells, others = asked.keys, [k for k in asked.shown if k != m]
    _, example, panel = np.unique(cells[:, others], axis=0, return_index=True, return_inverse=True)
    if not 0 < len(example) <= 36:
        raise ValueError(
            f"The plot would have {len(example):,} panels. Choose 1 to 36 with where=."
        )
    columns = next(c for c in (min(len(example), 3), 4, 2, 5, 1) if len(example) % c == 0)
    rows = len(example) // columns
    panels = np.ravel(
        axes(ax, 1 + 3 * columns, 0.6 + 2.4 * rows, rows, columns, sharex=True, sharey=True)
    )

    chosen = pick(rps._some.choices, slice(checks.count("members", members)))
    labels, every = rps._members.read(chosen, cells)[0], np.arange(len(asked.row))
    fewer, joined_up = asked.on_marginal(rps._members)
    fitted = by_row(
        fewer.read(chosen, joined_up.cells[:, 0])[1], joined_up, every[: len(joined_up.row)]
    )
    x, home = positions(design.features[m]), design.block_of(cells)
    means, errors = direct(rps._problem, asked).values()
    occupied, alpha = ~np.isnan(means), max(0.04, 1 / len(fitted) ** 0.7)
    dots = (
        {"color": "black"}
        if len(x) <= 12
        else {"color": "#777777", "ecolor": "#CCCCCC", "zorder": 0}
    )
    for index, each in enumerate(panels):
        here = np.flatnonzero(panel == index)
        at = on_scale(each, "y", rps._problem.measure.is_ratio)
        points = np.stack(np.broadcast_arrays(x[cells[here, m]], at(fitted[:, here])), axis=-1)
        joined = (np.diff(labels[:, here]) == 0) & (np.diff(home[here]) == 0)
        segments = np.stack([points[:, :-1], points[:, 1:]], axis=2)[joined]
        each.add_collection(LineCollection(list(segments), colors=BLUE, alpha=alpha, linewidths=2))
        each.scatter(*points.reshape(-1, 2).T, 60, BLUE, marker="_", alpha=alpha)
        here = here[occupied[here]]
        reach = np.abs(at(means[here] + np.outer([-1, 1], errors[here])) - at(means[here]))
        each.errorbar(x[cells[here, m]], at(means[here]), reach, fmt="o", ms=3, lw=0.8, **dots)
        if len(x) <= 12:
            slant = 30 * (inches(design.features[m].names) * len(x) > 2.5)
            each.set_xticks(x, design.features[m].names, rotation=slant, **AS_TYPED)
        cell = cells[example[index]]
        words = [f"{design.features[k].name} {design.features[k].names[cell[k]]}" for k in others]
        each.set_title(textwrap.fill(", ".join(words), 42), fontsize=9, **AS_TYPED)
        if index >= len(panels) - columns:
            each.set_xlabel(str(design.features[m].name), **AS_TYPED)
        if index % columns == 0:
            each.set_ylabel(textwrap.fill(rps._problem.subject, 30), **AS_TYPED)
        bare(each)
    if asked.note:
        panels[0].figure.supxlabel(asked.note.capitalize(), fontsize=9)
    return panels
