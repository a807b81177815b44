"""What all the plots share: figures, colours, and text that stays as typed."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from rps_jax._base.errors import CannotShowError
from rps_jax._study.feature import level_name

# Okabe and Ito's colours, then some of Paul Tol's. Both sets are safe for colour-blind readers.
COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"),
    *("#332288", "#999933", "#882255", "#44AA99", "#DDCC77"),
)
BLUE, ORANGE, GREY = COLOURS[0], COLOURS[5], "#BBBBBB"
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}  # "$0 - $5" is not a formula


class Elastic(Figure):
    """A figure that takes the size that the plot on it asks for. It needs no pyplot."""


def axes(
    given: Any, width: float, height: float, rows: int = 1, columns: int = 1, **options: Any
) -> Any:
    """The user's axes, or new ones. Several come as a flat array."""
    if given is None:
        from matplotlib import pyplot  # choosing a backend is left until it is needed

        _, given = pyplot.subplots(
            rows, columns, figsize=(width, height), layout="constrained", **options
        )
    flat = np.ravel(given)
    if len(flat) != rows * columns or not all(isinstance(ax, Axes) for ax in flat):
        raise ValueError(f"ax= must be {rows * columns} matplotlib axes for this plot.")
    if isinstance(flat[0].figure, Elastic):
        flat[0].figure.set_size_inches(width, height)
    return flat[0] if len(flat) == 1 else flat


def name_ticks(axis: Axis, names: Sequence[str], **options: Any) -> None:
    axis.set_ticks(range(len(names)), names, **AS_TYPED, **options)


def on_scale(ax: Axes, along: str, is_ratio: bool) -> Callable[[Any], np.ndarray]:
    """Gives what places estimates `along` "x" or "y". Logarithms go as ratios, on a log axis."""
    if not is_ratio:
        return np.asarray
    ax.set(**{f"{along}scale": "log"})
    axis = ax.xaxis if along == "x" else ax.yaxis
    axis.set(major_locator=_Ratios(), minor_locator=NullLocator(), major_formatter="{x:g}")
    return lambda logarithms: np.exp(np.clip(logarithms, -200, 200))


class _Ratios(LogLocator):
    """A few round ratios, however narrow or wide the axis."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        if vmax < 4 * vmin:
            return MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(vmin, vmax)
        steps = (1, 2, 5) if vmax < 300 * vmin else (1,)
        return LogLocator(subs=steps, numticks=7).tick_values(vmin, vmax)


def title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", fontsize=11, wrap=False, **AS_TYPED)


def row_names(frame: pd.DataFrame) -> tuple[list[str], str]:
    """A name for each row of a table of levels, and a legend for those names."""
    if frame.shape[1] == 0:
        return ["all"] * len(frame), ""
    names = [" · ".join(map(level_name, row)) for row in frame.itertuples(index=False)]
    return names, " · ".join(map(str, frame.columns))


def inches(names: Iterable[str], size: float = 9) -> float:
    """About the width of the longest name."""
    return max(map(len, names), default=0) * size * 0.008


def check_rows(count: int, most: int) -> None:
    if not 0 < count <= most:
        raise CannotShowError(
            f"The plot would have {count:,} rows, and can show 1 to {most}. "
            "Choose among them with where=, or combine them with average=."
        )


def bare(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def each_arm(draw: Callable[..., Any]) -> Callable[..., Any]:
    """For several arms, a figure for each, whose axes are returned together."""

    @functools.wraps(draw)
    def drawn(rps: Any, *arguments: Any, **options: Any) -> Any:
        if rps._problem.pair is not None:
            return draw(rps, *arguments, **options)
        if options.get("ax") is not None:
            raise ValueError(
                "Several arms get a figure each. With ax=, plot one of them: rps.arm(name)."
            )
        return np.concatenate([np.ravel(draw(arm, *arguments, **options)) for arm in rps._arms])

    return drawn
