"""Kaplan–Meier curves."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rps_jax._analyses.listing import Listing
from rps_jax._base.errors import CannotShowError
from rps_jax._study.feature import level_name
from rps_jax.plot._canvas import AS_TYPED, COLOURS, GREY, axes, bare

_MOST_POOLS = 12


def survival(rps: Listing, *, ax: Axes | Sequence[Axes] | None = None) -> np.ndarray:
    """Kaplan–Meier curves by arm, with no adjustment. Returns an axes for each pool of the MAP.

    Of more than twelve pools, the largest are drawn, which the figure then says.
    """
    problem, best = rps._problem, rps.map
    if (curves := problem.evidence.curves) is None:
        raise CannotShowError("Survival curves need a time as the outcome. Give event=.")
    rows = np.bincount(best._occupied, problem.moments.rows, best.n_pools)
    shown = np.sort(np.argsort(-rows, kind="stable")[:_MOST_POOLS])
    height, width = _grid(len(shown))
    panels = np.ravel(axes(ax, 0.6 + 3 * width, 0.4 + 2.5 * height, height, width, sharey=True))
    treatment = problem.treatment
    arms = [f"{treatment.name} = {level_name(arm)}" for arm in treatment.arms] if treatment else []
    for place, (each, pool, words) in enumerate(zip(panels, shown, best._where(shown))):
        lines = [
            each.step(np.append(0, curves.times), np.append(1, curve), where="post", color=colour)[
                0
            ]
            for curve, colour in zip(curves.survival(best._occupied == pool), COLOURS)
        ]
        if problem.request and problem.request.horizon:
            each.axvline(problem.request.horizon, color=GREY, lw=1, ls="--", zorder=0)
        each.set(
            xlim=(0, curves.times[-1]), ylim=(0, 1.02), ylabel="survival" * (place % width == 0)
        )
        each.set_xlabel(str(problem.outcome), **AS_TYPED)
        each.set_title(
            textwrap.fill(f"{words} ({rows[pool]:,.0f} rows)", 42), fontsize=9, **AS_TYPED
        )
        if arms and not place:
            for text in each.legend(lines, arms, frameon=False, fontsize=8).get_texts():
                text.set(**AS_TYPED)
        bare(each)
    if len(shown) < best.n_pools:
        panels[0].figure.supxlabel(
            f"The largest {len(shown)} of {best.n_pools:,} pools", fontsize=9
        )
    return panels


def survival_panels(rps: Listing, figure: Figure) -> None:
    survival(rps, ax=figure.subplots(*_grid(min(rps.map.n_pools, _MOST_POOLS)), sharey=True))


def _grid(panels: int) -> tuple[int, int]:
    columns = next(count for count in (2, 3, 1) if panels % count == 0)
    return panels // columns, columns
