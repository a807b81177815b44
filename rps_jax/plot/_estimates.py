"""The heatmap of the estimates, with the best partition's pools outlined."""

import dataclasses
import functools
import itertools
import math
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, Normalize
from scipy import ndimage

from rps_jax._analyses.cells import means
from rps_jax._analyses.reading import Reading
from rps_jax._base.arrays import ratio
from rps_jax._base.errors import CannotShowError
from rps_jax._base.words import listed
from rps_jax._findings.figures import Figures
from rps_jax._results.partition import Partition
from rps_jax._study.feature import Feature
from rps_jax.plot._canvas import AS_TYPED, axes, each_arm, inches

_MOST_PANELS = 8
_MOST_CELLS = 2**17  # past which only those with rows are drawn
_WIDTH, _MOST_HEIGHT = 3.4, 3.2  # of a panel's grid, in inches


@each_arm
def estimates(
    rps: Reading,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    where: Mapping[Any, Any] | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> np.ndarray:
    """Each cell's posterior mean as a colour, with the best partition's pools outlined.

    `x` and `y` are by default the features that matter most. Further ones make up to eight panels,
    and the rest are averaged over, which the figure then says. Returns one axes for each panel.
    """
    heatmap = Heatmap(rps, x, y, where)
    columns = next(c for c in (2, 3, 1) if len(heatmap.panels) % c == 0)
    rows, (width, height) = len(heatmap.panels) // columns, heatmap.size
    panels = np.ravel(axes(ax, columns * width + 0.9, rows * height + 0.3, rows, columns))
    for panel, each in zip(heatmap.panels, panels):
        heatmap.draw(panel, each)
    figure = panels[0].figure
    bar = figure.colorbar(heatmap.colours, ax=list(panels), shrink=min(1, 3 / (rows * height)))
    heatmap.name_ticks(bar.ax.yaxis)
    bar.set_label(textwrap.fill(rps._problem.subject, 40), **AS_TYPED)
    if heatmap.left_out:
        figure.supxlabel(
            textwrap.fill(heatmap.left_out, int(15 * columns * width)), fontsize=9, **AS_TYPED
        )
    return panels


@dataclasses.dataclass(frozen=True)
class Panel:
    title: str
    values: np.ndarray  # [Y, X]
    rows: np.ndarray  # [Y, X]
    walls: tuple[np.ndarray, np.ndarray]  # [Y, X] whether a pool ends above, and to the right


class Heatmap:
    def __init__(
        self,
        rps: Reading,
        x: Any = None,
        y: Any = None,
        where: Mapping[Any, Any] | None = None,
        outlined: Partition | None = None,
    ) -> None:
        design, self._best = rps._design, outlined or rps.map
        choices, self._features = design.choices(where), design.features
        cells = (
            design.listed(choices) if math.prod(map(len, choices)) <= _MOST_CELLS else design.cells
        )
        self._cells = cells[
            np.all([np.isin(column, levels) for column, levels in zip(cells.T, choices)], axis=0)
        ]
        if not len(self._cells):
            raise CannotShowError("No cell that where= picks lies in a profile with data.")
        self._rows = design.at(self._cells, rps._problem.moments.informing)
        self._values = means(rps._some.thinned(max(64, 2**24 // len(self._cells))), self._cells)
        self._weight = (self._rows + 1e-9) * ~np.isnan(self._values)
        self._levels = [self._in_order(m, levels) for m, levels in enumerate(choices)]

        named = [
            design.index(name, argument)
            for argument, name in (("x", x), ("y", y))
            if name is not None
        ]
        if len(set(named)) < len(named):
            raise ValueError("x= and y= must name different features.")
        free = sorted(
            (m for m in range(len(choices)) if m not in named), key=self._importance, reverse=True
        )
        is_alone = len(free) > 4 and not named and not self._importance(free[1])[0]
        sides = 2 - len(named) - is_alone
        shown = sorted(free[:sides], key=self._fits_across, reverse=True)
        self._x, self._y = (*((shown + named) if x is None else (named + shown)), None)[:2]
        if self._x is None or (x is None and not shown):
            self._x, self._y = named[0], None
        self._apart, averaged = list[int](), list[int]()
        most = _MOST_PANELS // (1 if len(choices) <= 4 else 2)  # among many, few are easier to read
        for m in (m for m in free[sides:] if len(choices[m]) > 1):
            fits = math.prod(len(choices[a]) for a in [*self._apart, m]) <= most
            (self._apart if fits and self._importance(m)[0] else averaged).append(m)
        names = (
            listed([str(self._features[m].name) for m in sorted(averaged)])
            if len(averaged) <= 5
            else f"{len(averaged)} other features"
        )
        self.left_out = (
            names and f"Averaged by rows over {names}. A cut is drawn if it applies to most rows."
        )
        centred = rps._problem.effect is not None
        drawn = np.concatenate(
            [panel.values[~np.isnan(panel.values)] for panel in self.panels] + [np.zeros(0)]
        )
        low, high = (drawn.min(), drawn.max()) if len(drawn) else (0, 1)
        norm = CenteredNorm(0, max(abs(low), abs(high)) or 1) if centred else Normalize(low, high)
        self.colours = ScalarMappable(
            norm, colormaps["RdBu_r" if centred else "viridis"].with_extremes(bad="#E8E8E8")
        )
        self._figures = Figures(rps._problem.measure)
        self._precision = max((high - low) / 4, 0.3 * self._figures.is_ratio)

    def name_ticks(self, axis: Any) -> None:
        """Of the scale of colours, on which logarithms are named by their ratios."""
        if self._figures.is_ratio:
            reach = float(np.max(self.colours.norm.vmax or 1))
            ticks = np.linspace(-reach, reach, 5)
            axis.set_ticks(ticks, [self._figures.number(each, reach) for each in ticks])

    @functools.cached_property
    def panels(self) -> list[Panel]:
        found = []
        for levels in itertools.product(*(self._levels[m] for m in self._apart)):
            if (inside := (self._cells[:, self._apart] == levels).all(1)).any():
                words = (
                    f"{self._features[m].name} {self._features[m].span([level])}"
                    for m, level in zip(self._apart, levels)
                )
                found.append(self._panel(", ".join(words), np.flatnonzero(inside)))
        return found

    @property
    def size(self) -> tuple[float, float]:
        """Of a panel with its labels, in inches."""
        left = 0.1 if self._y is None else 0.45 + inches(self._names(self._y))
        below = 0.6 + 0.65 * inches(self._names(self._x)) * self._slanted
        return _WIDTH + left, self._height + below + 0.3 * bool(self._apart)

    def draw(self, panel: Panel, ax: Axes) -> None:
        colours: Any = self.colours
        ax.imshow(
            panel.values,
            cmap=colours.cmap,
            norm=colours.norm,
            aspect="auto",
            origin="lower",
            interpolation="nearest",
        )
        (above, right), (height, width) = panel.walls, panel.values.shape
        walls = [[(start, y), (end, y)] for y, start, end in _runs(above[:-1])]
        walls += [[(x, start), (x, end)] for x, start, end in _runs(right.T[:-1])]
        ax.add_collection(
            LineCollection(
                walls, colors="black", linewidths=1.6 if width <= 30 else 0.7, capstyle="projecting"
            )
        )

        # Cells and the gaps between them, in one grid, so that a pool is a connected region.
        open_gaps = np.zeros((2 * height, 2 * width), bool)
        open_gaps[::2, ::2], open_gaps[1::2, ::2], open_gaps[::2, 1::2] = True, ~above, ~right
        regions = ndimage.label(open_gaps)[0][::2, ::2]
        if width <= 7 and height <= 12:
            regions = 1 + np.arange(regions.size).reshape(regions.shape)
        for number, box in enumerate(ndimage.find_objects(regions), 1):
            self._label(panel, box, regions[box] == number, ax)
        self._ticks(ax.xaxis, self._x, _WIDTH)
        self._ticks(ax.yaxis, self._y, self._height)
        ax.set_title(textwrap.fill(panel.title, 44), fontsize=10, loc="left", **AS_TYPED)

    def _label(self, panel: Panel, box: tuple[slice, slice], inside: np.ndarray, ax: Axes) -> None:
        values, rows = panel.values[box][inside], panel.rows[box][inside]
        if np.isnan(values).mean() > 0.5:
            return
        value = float(np.average(np.nan_to_num(values), weights=(rows + 1e-9) * ~np.isnan(values)))
        words = self._figures.number(value, self._precision)
        words = words if rows.any() else f"({words})"
        room = np.array(inside.shape) / panel.values.shape * (self._height, _WIDTH)
        upright = room[1] < inches([words], 8)
        if room[0] >= (inches([words], 8) if upright else 0.13) and room[1] >= 0.13:
            ink = (
                "white"
                if np.dot(self.colours.to_rgba(np.array(value))[:3], [0.3, 0.6, 0.1]) < 0.5
                else "black"
            )
            y, x = ((side.start + side.stop - 1) / 2 for side in box)
            ax.text(
                x, y, words, color=ink, fontsize=8, ha="center", va="center", rotation=90 * upright
            )

    def _ticks(self, axis: Any, m: int | None, length: float) -> None:
        if m is None:
            axis.set_ticks([])
            return
        names, across = self._names(m), axis.axis_name == "x"
        each = 0.17 if not across else 0.22 if self._slanted else inches(names) + 0.12
        step = math.ceil(len(names) * each / length) if self._features[m].is_ordered else 1
        turned = (
            {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
            if across and self._slanted
            else {}
        )
        axis.set_ticks(range(0, len(names), step), names[::step], fontsize=9, **turned, **AS_TYPED)
        axis.set_label_text(str(self._features[m].name), **AS_TYPED)

    def _panel(self, title: str, inside: np.ndarray) -> Panel:
        cells, weight = self._cells[inside], self._weight[inside]
        levels = [np.zeros(1, int) if m is None else self._levels[m] for m in (self._y, self._x)]
        places = [
            np.zeros(len(cells), int) if m is None else np.argmax(cells[:, [m]] == order, axis=1)
            for m, order in zip((self._y, self._x), levels)
        ]
        shape = (len(levels[0]), len(levels[1]))

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(places[0] * shape[1] + places[1], values, math.prod(shape)).reshape(
                shape
            )

        def wall(m: int | None, order: np.ndarray, place: np.ndarray) -> np.ndarray:
            beside = cells.copy()
            if m is not None:
                beside[:, m] = order[(place + 1).clip(max=len(order) - 1)]
            differs = self._best._keys(beside) != self._best._keys(cells)
            rows = self._rows[inside] + 1e-9
            return np.asarray(ratio(total(rows * differs), total(rows)) > 0.5)

        values = ratio(total(weight * np.nan_to_num(self._values[inside])), total(weight))
        above, right = map(wall, (self._y, self._x), levels, places)
        return Panel(title, values, total(self._rows[inside]), (above, right))

    def _level_means(self, m: int) -> tuple[np.ndarray, np.ndarray]:
        sums = (self._weight * np.nan_to_num(self._values), self._weight)
        total, weight = (
            np.bincount(self._cells[:, m], each, len(self._features[m])) for each in sums
        )
        return np.nan_to_num(ratio(total, weight)), weight

    def _in_order(self, m: int, levels: np.ndarray) -> np.ndarray:
        """Unordered levels go by their estimates, which puts like beside like."""
        feature: Feature = self._features[m]
        if not feature.unordered:
            return levels
        pieces = max((tilings[m] for tilings in self._best._tilings), key=len)
        group = np.append([-1] * (len(feature) - len(pieces)), pieces).astype(int) + 1
        level_means = self._level_means(m)[0]
        group_means = np.bincount(group, level_means) / np.bincount(group).clip(1)
        return levels[
            np.lexsort([level_means[levels], group_means[group[levels]], group[levels] > 0])
        ]

    def _importance(self, m: int) -> tuple[bool, float]:
        """Whether the best partition tells its levels apart, and how far their means spread."""
        is_cut = self._features[m].role != "ordered" or any(t[m].any() for t in self._best._tilings)
        level_means, weight = self._level_means(m)
        spread = weight @ (level_means - weight @ level_means / (weight.sum() or 1)) ** 2
        return is_cut and len(self._levels[m]) > 1, float(spread) * (len(self._levels[m]) > 1)

    def _fits_across(self, m: int) -> tuple[bool, int]:
        return inches(self._names(m)) < 0.5 or len(self._levels[m]) > 12, len(self._levels[m])

    def _names(self, m: int | None) -> list[str]:
        return [] if m is None else [self._features[m].span([level]) for level in self._levels[m]]

    @property
    def _slanted(self) -> bool:
        names = self._names(self._x)
        return inches(names) > 0.45 and inches(names) * len(names) > 0.9 * _WIDTH

    @property
    def _height(self) -> float:
        return min(
            _MOST_HEIGHT, 0.3 + 0.28 * (1 if self._y is None else len(self._levels[self._y]))
        )


def _runs(walls: np.ndarray) -> list[tuple[float, float, float]]:
    """[lines, X] -> each unbroken stretch: where its line lies, and its two ends."""
    line, edge = np.nonzero(np.diff(walls, prepend=False, append=False))
    return list(zip(line[::2] + 0.5, edge[::2] - 0.5, edge[1::2] - 0.5))
