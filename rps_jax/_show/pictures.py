"""The report's pictures. Each is narrow enough for a phone, and wider screens put them in rows."""

import base64
import contextlib
import functools
import io
import itertools
import math
import textwrap
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import matplotlib
import numpy as np
import pandas as pd

from rps_jax import plot
from rps_jax._analyses.inference import Inference
from rps_jax._analyses.reading import Reading
from rps_jax._base.errors import CannotShowError
from rps_jax._base.words import counted
from rps_jax._findings.findings import Findings
from rps_jax._results.partition import Partition
from rps_jax._show.markup import Markup, tag
from rps_jax._study.feature import level_name
from rps_jax.plot._canvas import AS_TYPED, Elastic
from rps_jax.plot._estimates import Heatmap
from rps_jax.plot._survival import survival_panels

_LONG, _FEW_LINES = 20, 6  # levels of one feature, and combinations of the others
_FOREST_ROWS = 16
_FEW_FEATURES = 4
_NAMED_CELLS = 24
_ENOUGH_MEMBERS = 20  # to have a shape

# The browser sets the text, so that it may be in any writing system.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "rps-jax", "font.family": "sans-serif"}


def pictures(findings: Findings) -> Iterator[Markup]:
    """The one that says most comes first."""
    rps = findings.rps
    if findings.problem.effect:
        yield from _subgroups(findings)
    for arm in findings.arms:
        yield from _of_effect(arm)
    if findings.problem.evidence.curves:
        caption = "Kaplan–Meier curves in the best partition's pools, with no adjustment."
        yield _figure([_drawn(functools.partial(survival_panels, rps), "Survival curves")], caption)
    yield from _further(rps)


def cuts_by_outcome(sets: Mapping[Hashable, Inference]) -> Markup:
    caption = "How probable it is that each outcome's set cuts each feature."
    return _figure([_image(functools.partial(plot.outcomes, sets), "Cuts by outcome")], caption)


def _subgroups(findings: Findings) -> Iterator[Markup]:
    """Those that hold; or if none does, the levels of the features that come nearest."""
    rps, each = findings.rps, []
    for arm in findings.arms:
        prefix = f"{level_name(arm.problem.arms[0])}: " if arm.is_one_of_several else ""
        each.append(arm.subgroups.assign(name=prefix + arm.subgroups["name"]))
    pools = pd.concat(each, ignore_index=True).dropna(subset="mean")
    holds = any(arm.held.n_pools > 1 for arm in findings.arms)
    nearest = [findings.design.index(name, "features") for name in findings.p]
    sizes = np.cumsum([findings.design.shape[m] + 1 for m in nearest])
    if not holds and findings.problem.pair and (count := int(np.sum(sizes <= _FOREST_ROWS))):
        draw = functools.partial(plot.subgroups, rps, list(findings.p)[:count])
        caption = (
            "No cut holds across the set. These are the features that come nearest, level by level."
        )
        yield _figure([_image(draw, "Forest plot")], caption)
    elif len(pools):
        largest = pools.nlargest(_FOREST_ROWS, "rows", keep="first").sort_index()
        where = "in each subgroup that holds" if holds else "over all rows: no subgroup holds"
        caption = f"The {findings.problem.measure.noun} {where}."
        yield _forest(rps, largest, len(pools), caption, {})


def _of_effect(findings: Findings) -> Iterator[Markup]:
    rps, design, held = findings.rps, findings.design, findings.held
    longest = int(
        np.argmax([len(f) * (f.is_ordered and f.role == "ordered") for f in design.features])
    )
    others = math.prod(design.shape) // design.shape[longest]
    is_long = design.features[longest].is_ordered and design.shape[longest] >= _LONG
    if is_long and others <= _FEW_LINES:
        yield _lines(rps, longest)
    elif held.n_pools > 1 or len(design.features) <= _FEW_FEATURES:
        yield _heatmap(rps, held)
    if len(found := _not_refuted(findings.differences)):
        caption = "Differences between levels, averaged over the other features."
        yield _forest(rps, found.head(_FOREST_ROWS), len(found), caption, {"contrast": ""})


def _further(rps: Inference) -> Iterator[Markup]:
    problem, design = rps._problem, rps._design
    if len(design.features) > _FEW_FEATURES:
        caption = "How probable it is that each feature is cut, and its adjusted p."
        yield _figure(
            [_image(functools.partial(plot.importance, rps), "Features by importance")], caption
        )
    overlap, saturated = problem.evidence.overlap, problem.sample.sandwich.saturated
    if overlap and not saturated and np.count_nonzero(overlap.histogram.sum(0)) > 2:
        caption = (
            "Each arm's rows by their chance of treatment. Effects are known only where the arms "
            "overlap."
        )
        yield _figure(
            [_image(functools.partial(plot.overlap, rps), "Overlap of the arms")], caption
        )
    cut = zip(design.features, rps._members.cut_features)
    for feature in (
        f
        for f, chance in cut
        if f.unordered and len(f) > 2 and (chance > 0.05 or len(design.features) <= _FEW_FEATURES)
    ):
        with contextlib.suppress(CannotShowError):
            yield _figure(
                [
                    _image(
                        functools.partial(plot.pairs, rps, feature.name),
                        f"Pairs of levels of {feature.name}",
                    )
                ],
                "A dark square is a pair of levels that the set pools.",
            )
    if problem.pair and (
        1
        < rps.map.n_pools
        < sum(profile.grid.cells for profile in rps._design.profiles)
        <= _NAMED_CELLS
    ):
        caption = (
            "The best partition. A dot is a cell, joined to those one level away, with its "
            "pool's number."
        )
        yield _figure([_image(functools.partial(plot.hasse, rps), "Hasse diagram")], caption)
    if len(rps) >= _ENOUGH_MEMBERS and np.ptp(rps.n_pools):
        caption = "How many members have each number of pools, and how probable they are."
        yield _figure([_image(functools.partial(plot.pools, rps), "Members by size")], caption)


def _not_refuted(differences: pd.DataFrame) -> pd.DataFrame:
    """Without the cuts that failed their test."""
    across = np.array([not each.profiles for each in differences["difference"]], bool)
    return differences[differences["holds"] | across]


def _heatmap(rps: Reading, held: Partition) -> Markup:
    heatmap = Heatmap(rps, outlined=held)

    def legend(ax: Any) -> None:
        ax.figure.set_size_inches(4, 0.75)
        bar = ax.figure.colorbar(heatmap.colours, cax=ax, orientation="horizontal")
        bar.ax.locator_params(nbins=4)
        heatmap.name_ticks(bar.ax.xaxis)
        bar.set_label(textwrap.shorten(rps._problem.subject, 60), fontsize=9, **AS_TYPED)

    def draw(panel: Any, ax: Any) -> None:
        ax.figure.set_size_inches(*heatmap.size)
        heatmap.draw(panel, ax)

    images = [
        _image(functools.partial(draw, panel), f"Heatmap of the estimates {panel.title}")
        for panel in heatmap.panels
    ]
    caption = (
        "Colour is the estimate, averaged over the set. Lines mark the cuts that hold. "
        "Grey has no estimate, and one in brackets has no rows of its own. "
        f"{heatmap.left_out}"
    )
    return _figure(
        images, caption, tag("div", _image(legend, "The scale of colours"), class_="legend")
    )


def _lines(rps: Reading, longest: int) -> Markup:
    design, figures = rps._design, []
    others = [f for m, f in enumerate(design.features) if m != longest]
    for levels in itertools.product(*(f.levels for f in others)):
        where = {f.name: [level] for f, level in zip(others, levels)}
        if len(design.listed(design.choices(where))):
            figures.append(figure := Elastic(layout="constrained"))
            plot.lines(rps, design.features[longest].name, where=where, ax=figure.subplots())
            figure.set_size_inches(4.6, 3.2)
    fits = np.concatenate(
        [np.asarray(f.axes[0].collections[1].get_offsets())[:, 1] for f in figures]
    )
    data = np.concatenate([f.axes[0].lines[0].get_ydata() for f in figures]).astype(float)
    low = min(np.nanmin(fits), np.quantile(data, 0.02))
    high = max(np.nanmax(fits), np.quantile(data, 0.98))
    if rps._problem.measure.is_ratio:
        low, high = low / 1.3, high * 1.3
    else:
        low, high = low - (margin := 0.2 * (high - low) or 1), high + margin
    for figure in figures:
        figure.axes[0].set_ylim(low, high)
    beyond = int(np.sum((data < low) | (data > high)))
    caption = (
        "Blue lines are the fits of "
        f"{'the best 100 members' if len(rps) > 100 else 'the members'}, "
        "and break between pools. Grey dots are each cell's own estimate, ± 1 standard error."
    ) + f" Out of view: {counted(beyond, 'dot')}." * bool(beyond)
    return _figure([_embed(figure, "Fits over the data") for figure in figures], caption)


def _forest(
    rps: Reading, rows: pd.DataFrame, of: int, caption: str, attributes: dict[str, str]
) -> Markup:
    table = rows[["name", "mean", "lower", "upper", "direct", "direct_se", "negative"]].rename(
        columns={"name": ""}
    )
    table.attrs = {"subject": rps._problem.subject, **attributes}
    table.attrs["logarithms"] = rps._problem.measure.is_ratio
    caption += f" Only {len(rows)} of {of:,} are shown." * (of > len(rows))
    return _figure([_image(functools.partial(plot.forest, table), "Forest plot")], caption)


def _figure(images: list[Markup], caption: str, *legend: Markup) -> Markup:
    return tag(
        "figure",
        tag("div", *images, *legend, class_="panels"),
        tag("figcaption", caption),
        class_="wide" * (len(images) > 1),
    )


def _drawn(draw: Callable[[Elastic], object], alternative: str) -> Markup:
    draw(figure := Elastic(layout="constrained"))
    return _embed(figure, alternative)


def _image(draw: Callable[..., object], alternative: str) -> Markup:
    return _drawn(lambda figure: draw(ax=figure.subplots()), alternative)


def _embed(figure: Elastic, alternative: str) -> Markup:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings(
            "ignore",
            "Glyph .* missing|Matplotlib currently does not support|constrained_layout not applied",
        )
        for collection in (
            c for ax in figure.axes for c in ax.collections if np.size(c.get_offsets()) > 4000
        ):
            collection.set_rasterized(True)
        figure.savefig(
            image := io.BytesIO(), format="svg", dpi=200, metadata={"Date": None, "Creator": None}
        )
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return tag("img", alt=alternative, width=round(100 * figure.get_figwidth()), src=source)
