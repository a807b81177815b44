"""The part of the report in which a reader steps through the members and filters them.

The tables are filled in here, so that they read without scripts. `explorer.js` updates them.
"""

import json
from collections.abc import Sequence

import numpy as np

from rps_jax._analyses.reading import Reading
from rps_jax._base.arrays import ratio
from rps_jax._base.words import counted, percent
from rps_jax._findings.findings import Findings
from rps_jax._results.by_arm import names as arm_names
from rps_jax._results.members import Members
from rps_jax._show.markup import Markup, table, tag

_MOST_MEMBERS = 3000
_MOST_NUMBERS = 2**17  # estimates in the page
_MOST_CELLS = 32  # that are listed one by one
_MOST_CUTS = 300


def explorer(rps: Reading, arms: Sequence[Findings]) -> Markup:
    names, group = _groups(rps, arms[0])
    affordable = min(_MOST_NUMBERS // len(names), 2**23 // len(group), _MOST_MEMBERS) // len(arms)
    members = rps._members[: max(2, affordable)].copy()
    held, (cut_names, cuts, others) = float(rps.weights[: len(members)].sum()), _cuts(members)
    estimates = np.hstack([_estimates(members.on(arm.problem), group, len(names)) for arm in arms])
    measure = rps._problem.measure
    estimates = np.exp(estimates) if measure.is_ratio else estimates
    if len(arms) > 1:
        names = [f"{arm}: {name}" for arm in arm_names(rps._problem) for name in names]
    spread = np.nanmax(np.abs(estimates - np.nanmean(estimates)), initial=0)
    places = int(np.clip(2 - np.floor(np.log10(spread or 1)), 0, 20))
    record = {
        "weights": rps.weights[: len(members)].tolist(),
        "pools": members.pools.tolist(),
        "cuts": [np.flatnonzero(row).tolist() for row in cuts],
        "estimates": [
            [None if np.isnan(v) else round(v, places + 4) for v in row]
            for row in estimates.tolist()
        ],
        "places": places,
    }

    def shown(value: float) -> str:
        return "–" if np.isnan(value) else f"{value:.{places}f}"

    means = ratio(
        members.weights @ np.nan_to_num(estimates), members.weights @ ~np.isnan(estimates)
    )
    options = [
        tag("option", words, value=value)
        for value, words in [("", "either"), ("1", "require"), ("0", "forbid")]
    ]
    cut_rows = (
        (
            name,
            f"{chance:.0%}",
            "cut" if first else "pooled",
            tag("select", *options, aria_label=name, hidden=""),
        )
        for name, chance, first in zip(cut_names, members.weights @ cuts, cuts[0])
    )
    scope = f"All {len(members):,} members are here."
    if len(members) < len(rps):
        scope = (
            f"The best {len(members):,} of {len(rps):,} members are here. They hold "
            f"{percent(held)} of the set's weight."
        )
    return tag(
        "section",
        tag("h2", "Explore the set"),
        tag("p", f"{scope} {others}"),
        tag(
            "noscript",
            tag("p", "With scripts on, you can step through the members and filter them."),
        ),
        _controls(members),
        tag(
            "div",
            table(("cut", "chance", "this member", ""), cut_rows, id="cuts") if cut_names else "",
            table(
                (f"{measure.noun if measure.is_ratio else 'estimate'} for", "mean", "this member"),
                zip(names, map(shown, means), map(shown, estimates[0])),
                id="estimates",
            ),
            class_="beside",
        ),
        tag(
            "script",
            Markup(json.dumps(record, separators=(",", ":"))),
            type="application/json",
            id="members",
        ),
    )


def _controls(members: Members) -> Markup:
    limits = {"min": members.pools.min(), "max": members.pools.max(), "value": members.pools.max()}
    return tag(
        "div",
        tag(
            "p",
            tag("label", "At most ", tag("input", id="most", type="number", **limits), " pools"),
            tag("button", "Reset", id="reset"),
            tag("output", id="left"),
        ),
        tag(
            "p",
            tag("button", "Better", id="previous"),
            tag("button", "Worse", id="next"),
            tag("output", id="member"),
        ),
        id="controls",
        hidden="",
    )


def _groups(rps: Reading, findings: Findings) -> tuple[list[str], np.ndarray]:
    """Rows of the table of estimates, and each occupied cell's row or −1."""
    design = rps._design
    if len(design.cells) <= _MOST_CELLS:
        words = (
            [f"{f.name} {f.names[level]}" for f, level in zip(design.features, cell)]
            for cell in design.cells
        )
        return list(map("; ".join, words)), np.arange(len(design.cells))
    pools = findings.pools[findings.pools.index.isin(rps.map._occupied)]
    return pools["name"].tolist(), pools.index.get_indexer(rps.map._occupied)


def _estimates(members: Members, group: np.ndarray, count: int) -> np.ndarray:
    """[N, rows]"""
    problem, inside = members.problem, group >= 0
    shares = (group[inside, None] == np.arange(count)) * problem.moments.weight[inside, None]
    values = members.read(members.choices, problem.design.cells[inside])[1]
    return ratio(np.nan_to_num(values) @ shares, ~np.isnan(values) @ shares)


def _cuts(members: Members) -> tuple[list[str], np.ndarray, str]:
    """The cuts on which members differ: names, and [N, cuts]. Also a sentence about the others."""
    design, names, columns = members.problem.design, [], [np.zeros((len(members), 0), bool)]
    always = never = 0
    for block, candidates in members.candidates.items():
        for _, profile, cuts in candidates.profiles():
            always, never = always + int(cuts.all(0).sum()), never + int((~cuts.any(0)).sum())
            bits = np.flatnonzero(cuts.any(0) & ~cuts.all(0))
            columns.append(cuts[:, bits][members.choices[block]])
            for feature, low, high in (design.boundary(profile, bit) for bit in bits):
                within = f" (in {profile.name})" * (len(design.profiles) > 1)
                names.append(
                    f"{feature.name} {feature.span([low])} | {feature.span([high])}{within}"
                )
    made = np.hstack(columns)
    kept = np.argsort(np.abs(members.weights @ made - 0.5).round(9), kind="stable")[:_MOST_CUTS]
    others = (
        f"Not listed: {counted(always, 'cut')} that all of them make, and {never:,} that none does"
    )
    others += f", and {len(names) - len(kept):,} on which few differ" * (len(names) > len(kept))
    return [names[place] for place in kept], made[:, kept], f"{others}."
