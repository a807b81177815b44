"""The Hasse diagram of a partition."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from rps_jax._analyses.reading import Reading
from rps_jax._base.errors import CannotShowError
from rps_jax._base.words import figure
from rps_jax._results.partition import Partition
from rps_jax._study.design import Design
from rps_jax.plot._canvas import AS_TYPED, COLOURS, axes, title

_NAMED_CELLS, _MOST_CELLS = 48, 2000


def hasse(
    partition: Partition | Reading,
    *,
    where: Mapping[Any, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Cells, joined where they are one level apart, and coloured and numbered by pool.

    Of a set, the best partition is drawn. A large design shows the profile with the most rows,
    unless `where={feature: level or levels}` chooses the cells. Cells without rows are hollow.
    """
    partition = partition.map if isinstance(partition, Reading) else partition
    design, cells = partition._design, _chosen_cells(partition, where)
    pool, edges = partition._labels(cells), _edges(design, cells)
    x, y = _layout(cells)
    named, widest = len(cells) <= _NAMED_CELLS, np.bincount(y).max()
    varying = np.flatnonzero(np.ptp(cells, axis=0))
    longest = sum(max(map(len, design.features[m].names)) for m in varying)
    joint = "\n" if longest > 10 else " · "
    width = float(np.clip(widest * (1.15 if named else 0.2), 4.5, 13))
    height = float(np.clip((y.max() + 1) * (0.55 + 0.13 * len(varying) if named else 0.55), 3, 11))
    ax = axes(ax, width + 1.6, height + 0.6)

    shown, place = np.unique(pool, return_inverse=True)
    colours = to_rgba_array(COLOURS)[place % len(COLOURS)]
    inside, segments = pool[edges[:, 0]] == pool[edges[:, 1]], np.column_stack([x, y])[edges]
    ax.add_collection(
        LineCollection(
            list(segments[~inside]),
            colors="#888888",
            linewidths=0.7 if named else 0.3,
            linestyles=":",
        )
    )
    ax.add_collection(
        LineCollection(
            list(segments[inside]),
            colors=colours[edges[inside, 0]],
            linewidths=2 if named else 0.6,
            alpha=0.6,
        )
    )
    occupied = design.at(cells, partition._problem.moments.rows) > 0
    faces = np.where(occupied[:, None], colours, 1.0)
    diameter = min(17.0, 55 * width / widest, 55 * height / (y.max() + 1))
    ax.scatter(x, y, diameter**2, faces, edgecolors=colours, linewidths=1.2, zorder=3)
    for cell, number, face, *at in zip(cells, pool, faces, x, y):
        if diameter >= 9:
            ink = "white" if face[:3] @ [0.3, 0.6, 0.1] < 0.5 else "black"
            ax.text(
                *at,
                str(number),
                color=ink,
                fontsize=diameter / 2.1,
                ha="center",
                va="center_baseline",
            )
        if named:
            names = [design.features[m].names[cell[m]] for m in varying]
            text = joint.join(names)
            box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5}
            options = {"fontsize": 7, "ha": "center", "va": "top", "bbox": box, **AS_TYPED}
            ax.annotate(
                text, tuple(at), (0, -diameter / 2 - 2), textcoords="offset points", **options
            )

    if len(shown) <= 24:
        estimates = np.column_stack([arm._estimates[shown] for arm in partition._arms])
        keys = [
            Line2D([], [], color=COLOURS[i % len(COLOURS)], marker="o", ls="")
            for i in range(len(shown))
        ]
        labels = [
            f"{number}: {'no rows' if np.isnan(v).all() else ', '.join(map(figure, v))}"
            for number, v in zip(shown, estimates)
        ]
        ax.legend(
            keys,
            labels,
            title="pool: estimate",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize=9,
        )
    heading = " · ".join(str(design.features[m].name) for m in varying)
    fixed = [
        f"{f.name} = {f.names[cells[0, m]]}"
        for m, f in enumerate(design.features)
        if m not in varying
    ]
    if len(fixed) > 8 and partition._problem.prior.max_features:
        fixed = [f"at any level of {len(fixed)} features that it does not cut"]
    elif (
        len(homes := np.unique(design.profile_of(cells))) == 1
        and len(design.profiles) > 1
        and not where
    ):
        fixed = [design.profiles[homes[0]].name]
    title(
        ax,
        "\n".join(
            textwrap.fill(line, int(12 * width)) for line in (heading, ", ".join(fixed)) if line
        ),
    )
    ax.set(xlim=(-widest / 2, widest / 2), ylim=(-0.8, y.max() + 0.4))
    ax.set_axis_off()
    return ax


def _chosen_cells(partition: Partition, where: Mapping[Any, Any] | None) -> np.ndarray:
    design = partition._design
    choices = design.choices(where)
    if not where and sum(profile.grid.cells for profile in design.profiles) > _NAMED_CELLS:
        rows = partition._problem.moments.rows
        fullest = max(design.profiles, key=lambda profile: rows[profile.occupied].sum())
        choices = [
            first + np.arange(length) for first, length in zip(fullest.first, fullest.lengths)
        ]
    if design.size(choices) > _MOST_CELLS and partition._problem.prior.max_features:
        cut = np.any(
            [[tiling.any() for tiling in tilings] for tilings in partition._tilings], axis=0
        )
        choices = [
            own if cut[m] or m in design.profiling else own[:1] for m, own in enumerate(choices)
        ]
    cells = design.listed(choices)
    if not 0 < len(cells) <= _MOST_CELLS:
        raise CannotShowError(
            f"The diagram would have {len(cells):,} cells, and can show 1 to {_MOST_CELLS:,}. "
            "Choose among them with where=."
        )
    return cells


def _edges(design: Design, cells: np.ndarray) -> np.ndarray:
    """[edges, 2] each cell with those one level above it. Only ordered levels have an above."""
    keys, pairs = pd.Index(design.flat(cells).tolist()), [np.zeros((0, 2), int)]
    for m in np.flatnonzero(np.ptp(cells, axis=0)):
        if design.features[m].is_ordered:
            below = np.flatnonzero(cells[:, m] < design.shape[m] - 1)
            above = keys.get_indexer(
                design.flat(cells[below] + (np.arange(cells.shape[1]) == m)).tolist()
            )
            pairs.append(np.column_stack([below, above])[above >= 0])
    return np.concatenate(pairs)


def _layout(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Height is the sum of the levels. Within a height, cells keep their row-major order."""
    heights = np.unique(cells.sum(1), return_inverse=True)[1]
    across = np.zeros(len(cells))
    for height, count in enumerate(np.bincount(heights)):
        across[heights == height] = np.arange(count) - (count - 1) / 2
    return across, heights
