"""Plots of the search itself."""

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rps_jax._analyses.listing import Listing
from rps_jax.plot._canvas import COLOURS, axes, bare, title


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
