"""Signs that a table does not mean what it seems to. Each warning names a column and a remedy."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from rps_jax._base import checks
from rps_jax._base.arrays import ratio
from rps_jax._discover.columns import Raw
from rps_jax._read.table import Column
from rps_jax._study.feature import MOST_UNORDERED, level_name

_FEW_WILD, _WILD_SHARE, _ROWS_TO_JUDGE = 3, 0.75, 50
_SURE = 1e-3  # a p-value
_UNEVEN = 0.05  # between the arms' shares of missing outcomes
_FEW_CLUSTERS, _ALIKE = 6, 1.3  # the latter is a design effect
_CODE = re.compile(r"-?(9+[5-9]|(6|7|8)\2+)|-[1-9]")
_TIME = re.compile(
    r"(?i)time|surv|dur|follow|tenure|day|week|month|year|(?<![a-z])(os|pfs|fu)(?![a-z])"
)
_STATUS = re.compile(
    r"(?i)^(fu|vital.?|os.?)?stat(us)?$|event|cens(or|$)|dea(d|th)|died|churn|relaps|recurr"
)


def warn_of_wild_values(outcome: Column, y: np.ndarray) -> None:
    """A few values that make up most of the outcome's variance decide every estimate."""
    if len(y) < _ROWS_TO_JUDGE or not np.isfinite(y).all() or len(np.unique(y)) <= 2:
        return
    squares = np.square((y - np.median(y)) / np.ptp(y))
    wildest = np.argsort(-squares)[:_FEW_WILD]
    shares = squares[wildest].cumsum() / squares.sum()
    if shares[-1] > _WILD_SHARE:
        count = int(np.argmax(shares > _WILD_SHARE)) + 1
        values = ", ".join(f"{value:g}" for value in y[wildest[:count]])
        checks.warn(
            f"In {checks.show(outcome.name)}, {shares[count - 1]:.0%} of the variance comes from "
            f"{count} extreme value{'s' * (count > 1)} ({values}), which can decide the result. "
            "Check for a typing error or a missing-value code, or cap or transform the outcome.",
            lasting=True,
        )


def warn_of_codes(raw: Raw) -> None:
    """Round numbers far beyond all the others, or negative ones among amounts that are not."""
    if raw.kind != "number":
        return
    values = np.array(raw.values)
    whole = values[values % 1 == 0]
    codes = np.array(
        [each for each in (*whole[:9], *whole[9:][-9:]) if _CODE.fullmatch(f"{each:.0f}")]
    )
    if len(rest := values[~np.isin(values, codes)]) < 2:
        return
    beyond = np.maximum(rest.min() - codes, codes - rest.max())
    is_far = (beyond > np.ptp(rest)) & ((np.abs(codes) >= 9) | (rest.min() > 1))
    is_plain = rest.min() >= 10 or codes.min(initial=0) <= -9  # then so are −8 and the like
    is_negative = (codes < 0) & (rest.min() >= 0) & is_plain
    if len(found := codes[is_far | is_negative]):
        spelt = ", ".join(f"{each:.0f}" for each in found)
        checks.warn(
            f"In {checks.show(raw.column.name)}, {spelt} looks like a code for a missing value. If "
            f"it is, give read={{'missing': [{spelt}]}}.",
            lasting=True,
        )


def note_one_and_two(raw: Raw, remedy: str) -> None:
    """Surveys often have 1 for yes and 2 for no."""
    if raw.kind == "number" and len(raw.values) == 2 and raw.values[0] == 1:
        checks.note(
            f"{checks.show(raw.column.name)} is coded 1 and {raw.values[1]:g}, and "
            f"{raw.values[1]:g} is read as the higher. If 1 means yes, signs are reversed: "
            f"{remedy}."
        )


def warn_of_attrition(outcome: Raw, treatment: Raw, rows: np.ndarray) -> None:
    """`rows` says how much each counts."""
    sizes = treatment.counts(rows)
    if len(sizes) > MOST_UNORDERED:  # a dose, of which the lower half is compared with the upper
        upper = sizes.cumsum() - sizes / 2 > sizes.sum() / 2
        group, names = 1 * upper, ["low", "high"]
    else:
        group, names = np.arange(len(sizes)), list(map(level_name, treatment.values))
    sizes, lost = (
        np.bincount(group, each) for each in (sizes, treatment.counts(rows * (outcome.codes < 0)))
    )
    shares, share = ratio(lost, sizes, lost.sum() / sizes.sum()), lost.sum() / sizes.sum()
    statistic = sizes @ (shares - share) ** 2 / (share * (1 - share) or 1)
    if np.ptp(shares) > _UNEVEN and special.chdtrc(len(sizes) - 1, statistic) < _SURE:
        most, least = shares.argmax(), shares.argmin()
        checks.warn(
            f"{checks.show(outcome.column.name)} is missing for {shares[most]:.0%} of the arm "
            f"{treatment.column.name} = {names[most]}, but {shares[least]:.0%} of {names[least]}. "
            "Such attrition can bias every effect. Find out why, and adjust for it or bound it.",
            lasting=True,
        )


def warn_of_censoring(outcome: Raw, header: Sequence[Hashable]) -> None:
    name = outcome.column.name
    is_time = outcome.column.holds_durations or _TIME.search(str(name))
    if not is_time or len(outcome.values) <= 2 or outcome.values[0] < 0:
        return
    for other in (each for each in header if each != name and _STATUS.search(str(each))):
        if np.max(outcome.column.table.frame[other].nunique()) in (2, 3):
            checks.warn(
                f"{checks.show(name)} looks like a follow-up time, censored as "
                f"{checks.show(other)} "
                "says. As an ordinary outcome it would mislead. If it is one, name in event= a "
                "column that is 1 for the event.",
                lasting=True,
            )
            return


def warn_of_clusters(raw: Raw, outcome: np.ndarray, arms: np.ndarray | None) -> None:
    """If the rows that share a value of `raw` have outcomes that are alike, within their arms."""
    seen = (raw.codes >= 0) & ~np.isnan(outcome)
    y = pd.Series(outcome[seen])
    y -= y.groupby(np.zeros(len(y)) if arms is None else arms[seen]).transform("mean")
    means = y.groupby(raw.codes[seen]).transform("mean")
    groups = len(np.unique(raw.codes[seen]))
    if groups < _FEW_CLUSTERS or 1.5 * groups > len(y):
        return
    between, within = (means**2).sum() / (groups - 1), ((y - means) ** 2).sum() / (len(y) - groups)
    if (
        between > _ALIKE * within
        and special.fdtrc(groups - 1, len(y) - groups, between / (within or 1e-300)) < _SURE
    ):
        checks.warn(
            f"Rows with the same {checks.show(raw.column.name)} have outcomes that are alike, so "
            "they are not independent, and errors may be far too small. If they were sampled or "
            "assigned together, name it in clusters=.",
            lasting=True,
        )


def warn_of_a_sum(raws: Sequence[Raw], outcome: np.ndarray, usable: np.ndarray) -> None:
    """Such as a change, among whose features are both the value before and that after."""
    numbers = [raw for raw in raws if raw.kind == "number" and len(raw.values) > MOST_UNORDERED]
    rows = np.flatnonzero(np.all([usable, *(raw.codes >= 0 for raw in numbers)], axis=0))[:2000]
    if not 2 <= len(numbers) <= len(rows) / 10:
        return
    columns = [outcome[rows], *(np.take(raw.values, raw.codes[rows]) for raw in numbers)]
    y, *x = (ratio(each - each.mean(), np.std(each), 0) for each in columns)
    slopes = np.linalg.lstsq(np.transpose(x), y)[0]
    if y.any() and np.mean((y - slopes @ np.array(x)) ** 2) < 1e-4:
        names = (raw.column.name for raw, slope in zip(numbers, slopes) if abs(slope) > 0.02)
        checks.warn(
            f"The outcome can be computed from {checks.listing(names)}, which leaves no effect to "
            "find. Leave out of features= any that was measured after the treatment.",
            lasting=True,
        )
