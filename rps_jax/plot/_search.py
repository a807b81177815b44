"""Plots of the search itself, and of the MAP at other penalties."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rps_jax._analyses.listing import Listing
from rps_jax.plot._canvas import BLUE, COLOURS, GREY, axes, bare, on_scale, title


def frontier(rps: Listing, *, ax: Axes | None = None) -> Axes:
    """For each kernel, the candidates that were bounded or scored at each depth, and those kept."""
    ax = axes(ax, 5, 3.2)
    for (kernel, steps), colour in zip(rps.stats.trace.groupby("kernel", sort=False), COLOURS):
        sums = steps.groupby("depth")[["width", "pruned"]].sum()
        ax.plot(sums["width"], "o-", color=colour, ms=3, label=kernel)
        ax.plot(sums["width"] - sums["pruned"], ":", color=colour, label=f"{kernel}, not pruned")
    ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel="depth", ylabel="candidates", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize=8)
    title(ax, "Width of the frontier")
    bare(ax)
    return ax


def path(rps: Listing, lowest: float | None = None, *, ax: Axes | None = None) -> Axes:
    """The MAP's number of pools at each penalty, from `RashomonSet.path`."""
    table = rps.path(lowest)
    ties = [*table["high"].iloc[1:], rps.penalty or 1.0]
    edges = np.array([2 * max(ties), *table["low"]])
    edges[-1] = edges[-1] or min(ties) / 2  # a log axis has no 0
    ax = axes(ax, 5, 3.2)
    ax.stairs(table["n_pools"][::-1], edges[::-1], baseline=None, color=BLUE, lw=2)
    ax.axvline(rps.penalty, color=GREY, ls="--", label="this set's penalty")
    on_scale(ax, "x", is_ratio=True)
    ax.set(xlabel="penalty", ylabel="pools", ylim=(0, None))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize=8)
    title(ax, "The best partition, by penalty")
    bare(ax)
    return ax
