"""Plots that are grids of shares or counts."""

import textwrap
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter
from scipy.cluster import hierarchy

from rps_jax._analyses.reading import Reading
from rps_jax._analyses.tables import BINS
from rps_jax._base.errors import CannotShowError
from rps_jax._study.feature import level_name
from rps_jax.plot._canvas import AS_TYPED, axes, check_rows, inches, name_ticks, row_names, title

_MOST_ROWS = 150
_BIN_NAMES = ("large\n−", "small\n−", "zero", "small\n+", "large\n+", "un-\ndefined")


def confidence(contrast: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The paper's heatmap of a table from `RashomonSet.contrast`, or of some of its rows.

    A row with one dark square is a conclusion on which the set agrees.
    """
    columns = list(getattr(contrast, "columns", []))
    if not set(BINS) <= set(columns):
        raise TypeError("contrast= must be a table from RashomonSet.contrast.")
    check_rows(len(contrast), _MOST_ROWS)
    names, legend = row_names(contrast.iloc[:, : max(0, columns.index(BINS[0]) - 2)])
    shares = contrast[list(BINS)].to_numpy()
    shares = shares if shares[:, -1].any() else shares[:, :-1]
    ax = _shares(ax, shares, names, _BIN_NAMES[: shares.shape[1]], "share of the set's posterior")
    ax.set_ylabel(legend, **AS_TYPED)
    title(ax, textwrap.fill(str(contrast.columns.name or ""), 45))
    return ax


def splits(rps: Reading, *, whole: bool = False, ax: Axes | None = None) -> Axes:
    """The probability of a cut at each boundary, in each profile that has any."""
    table = rps.splits(whole=whole)
    design, column = rps._design, "whole_probability" if whole else "probability"
    left_out = ""
    if (
        len(table[["feature", "below", "above"]].drop_duplicates()) > _MOST_ROWS // 2
        and len(design.features) > 8
    ):
        highest = table.groupby("feature", sort=False)[column].transform("max")
        kept = (
            highest.rank(method="first", ascending=False)
            .le(_MOST_ROWS // 3)
            .groupby(table["feature"])
            .transform("any")
        )
        kept &= highest >= min(0.005, highest.max())
        left_out = (
            f" ({table['feature'][~kept].nunique()} features that are seldom cut are left out)"
        )
        table = table[kept]
    boundaries = pd.Index(
        f"{name}: {level_name(below)} | {level_name(above)}"
        for name, below, above in table[["feature", "below", "above"]].itertuples(index=False)
    )
    order = table["feature"].map({feature.name: m for m, feature in enumerate(design.features)})
    rows = boundaries[np.argsort(order.to_numpy(), kind="stable")].unique()
    place, profiles = pd.factorize(table["profile"])
    if not 0 < max(len(rows), len(profiles)) <= _MOST_ROWS:
        raise CannotShowError(
            f"There are {len(rows):,} boundaries in {len(profiles):,} profiles, and the plot can "
            f"show 1 to {_MOST_ROWS} of each. Read the table from splits() instead."
        )
    grid = np.full((len(rows), len(profiles)), np.nan)
    grid[rows.get_indexer(boundaries), place] = table[column]
    short = {profile.name: _short_name(rps, profile.first) for profile in design.profiles}
    names = [short[name] for name in profiles]
    if len(names) > len(rows):
        ax = _shares(ax, grid.T, names, list(rows), "probability of a cut")
    else:
        ax = _shares(ax, grid, list(rows), names, "probability of a cut")
    title(ax, textwrap.fill(("Cuts, in the whole posterior" if whole else "Cuts") + left_out, 45))
    return ax


def pairs(
    rps: Reading, feature: Hashable, *, profile: str | None = None, ax: Axes | None = None
) -> Axes:
    """The probability that each two levels of an unordered feature are pooled, like beside like.

    With several profiles, that is averaged over them, unless `profile` names one.
    """
    chosen = rps._design.features[rps._design.index(feature, "feature")]
    if not chosen.unordered:
        raise ValueError(f"feature= is {feature!r}, which is not in unordered=. Use plot.splits.")
    table = rps.splits()
    table = table.loc[[name == chosen.name for name in table["feature"]]]
    if not len(table := table if profile is None else table[table["profile"] == profile]):
        raise CannotShowError(
            f"{feature!r} has no two levels in the profile {profile or 'of any row'!r}."
        )
    ends = np.array(
        [[chosen.levels.index(level) for level in table[end]] for end in ("below", "above")]
    )
    levels, places = np.unique(ends, return_inverse=True)
    apart = np.zeros((len(levels),) * 2)
    np.add.at(
        apart, tuple(places.reshape(2, -1)), table["probability"] / table["profile"].nunique()
    )
    apart += apart.T
    distances = apart[np.triu_indices(len(levels), 1)]
    order = hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True))
    names = [chosen.names[level] for level in levels[order]]
    ax = _shares(ax, 1 - apart[np.ix_(order, order)], names, names, "probability of being pooled")
    count = table["profile"].nunique()
    averaged = f", averaged over {count} profiles" * (count > 1)
    title(ax, f"{chosen.name}{averaged}")
    return ax


def pools(rps: Reading, *, ax: Axes | None = None) -> Axes:
    """How many members have each number of pools and each posterior, relative to the best."""
    weights, counts = rps._some.weights, rps.n_pools
    ax = axes(ax, 6, 3.8)
    step = max(1, int(np.ptp(counts)) // 40)
    edges = np.arange(counts.min() - 0.5, counts.max() + step, step), np.linspace(0, 1, 21)
    members = np.histogram2d(counts, weights / weights[0], edges)[0].T
    norm = LogNorm(1, max(10, members.max()))
    mesh = ax.pcolormesh(*edges, np.ma.masked_equal(members, 0), norm=norm, cmap="viridis_r")
    bar = ax.figure.colorbar(mesh, ax=ax, label="members", format=StrMethodFormatter("{x:,.0f}"))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="pools", ylabel="posterior, relative to the best")
    title(ax, "Members by size and probability")
    return ax


def _short_name(rps: Reading, corner: np.ndarray) -> str:
    """A profile by its strata and the controls that are on."""
    features = rps._design.features
    words = [
        f.names[level] if f.role == "stratum" else str(f.name)
        for f, level in zip(features, corner)
        if f.role == "stratum" or level
    ]
    return " + ".join(words) or ("all off" if len(rps._design.profiles) > 1 else "")


def _shares(
    given: Axes | None, grid: np.ndarray, rows: Sequence[str], columns: Sequence[str], legend: str
) -> Axes:
    slanted = inches(line for name in columns for line in name.split("\n")) > 0.6
    size, row_height = (9, 0.25) if len(rows) <= 40 else (7, 0.14)
    width = inches(rows, size) + max((0.42 if slanted else 0.6) * len(columns), 1.5) + 1.6
    height = max(row_height * len(rows), 1.3) + 1.1 + slanted * 0.65 * inches(columns)
    ax: Axes = axes(given, min(width, 16), height)
    image = ax.imshow(grid, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    ax.set_facecolor("#DDDDDD")  # where there is no such boundary
    name_ticks(ax.yaxis, rows, fontsize=size)
    turned = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    name_ticks(ax.xaxis, columns, fontsize=9, **turned)
    ax.tick_params(length=0)
    for row, column in np.argwhere(grid >= 0.005) if grid.size <= 500 else ():
        share = grid[row, column]
        ink = "white" if share > 0.55 else "black"
        ax.text(column, row, f"{share:.2f}", color=ink, fontsize=size - 1, ha="center", va="center")
    bar = ax.figure.colorbar(image, ax=ax, shrink=min(1, 3 / height), aspect=15)
    bar.set_label(legend, fontsize=9)
    return ax
