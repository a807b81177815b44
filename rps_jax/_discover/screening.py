"""Columns that should be no feature. Unless the user has named them, they are left out."""

import re

import numpy as np
import pandas as pd

from rps_jax._discover.columns import Raw
from rps_jax._study.feature import MOST_UNORDERED

IDENTIFIER, _GIVES_AWAY = "an identifier", "it gives the treatment away"
_MANY = 30  # distinct values: fewer are never an identifier
_LONG_TEXT = 40  # letters, on average
_NAMED_ID = re.compile(r"(?i:(^|[\W_])(id|uuid|index|row|unnamed: \d+))$|[a-z](ID|Id)$|^$")
_LIKE_ID = re.compile(r"(?i)(id|no|nr|num|number|key|code)$")
_ENOUGH, _SAMPLED = 30, 5000  # rows, to judge by
_LUCK = 1e-3
_SMOOTH = 0.04  # of the steps between rows in a random order
_WIDE_GAP = 30  # times the usual step between the outcome's values


def unfit(raw: Raw, rows: np.ndarray) -> str | None:
    """Why it cannot be a feature of these `rows` [rows], whatever the study."""
    counts = raw.counts(rows)
    distinct, size = np.count_nonzero(counts), counts.sum()
    if distinct + (raw.codes[rows] < 0).any() < 2:
        return "constant"
    if distinct <= _MANY:
        return None
    name = str(raw.column.name)
    if raw.kind == "text":
        if np.mean(list(map(len, raw.values))) > _LONG_TEXT:
            return "free text"
        return IDENTIFIER if distinct > size / 2 or _NAMED_ID.search(name) else None
    if raw.kind != "number" or (np.array(raw.values) % 1).any():
        return None
    lowest, highest = raw.values[0], raw.values[-1]
    is_of_one_length = lowest > 0 and int(np.log10(lowest)) == int(np.log10(highest))
    is_numbered = highest - lowest < 2 * len(raw.codes) or (is_of_one_length and lowest >= 1e6)
    is_like = is_numbered or (is_of_one_length and _LIKE_ID.search(name))
    return IDENTIFIER if _NAMED_ID.search(name) or (distinct == size and is_like) else None


def tainted(raw: Raw, rows: np.ndarray, outcome: np.ndarray, treatment: Raw | None) -> str | None:
    """Why it would hide or fake a finding, if there is a sign of that."""
    if treatment and len(treatment.values) <= MOST_UNORDERED:
        arms, codes = treatment.codes[rows], raw.codes[rows]
        # A measure of whole villages tells their arm too, but its bins will not.
        is_measured = len(raw.values) > MOST_UNORDERED and raw.kind in ("number", "date")
        is_measured &= not _is_numbering(raw)
        if _tells_arm(codes, arms) and (not is_measured or _lie_apart(codes, arms)):
            return _GIVES_AWAY
        for inside in (arms == arm for arm in np.unique(arms)):
            own, others = codes[inside], codes[~inside]
            is_one = min(len(own), len(others)) >= _ENOUGH and (own == own[0]).all()
            if is_one and np.mean(others != own[0]) > 0.25:
                return "it varies in only some arms, so it may come after the treatment"
    elif treatment and _is_function(raw.codes[rows], treatment.codes[rows].astype(float)):
        return "it looks computed from the treatment"
    if _is_function(raw.codes[rows], outcome[rows]):
        return "it looks computed from the outcome"
    return None


def groups_rows(raw: Raw, rows: np.ndarray, treatment: Raw | None) -> bool:
    """Whether its values may name clusters: by its name, or since each lies within one arm."""
    if _is_numbering(raw) and _LIKE_ID.search(str(raw.column.name)):
        return True
    has_arms = treatment is not None and len(treatment.values) <= MOST_UNORDERED
    return bool(treatment and has_arms and _tells_arm(raw.codes[rows], treatment.codes[rows]))


def _is_numbering(raw: Raw) -> bool:
    """Many whole numbers, with few gaps."""
    if raw.kind != "number" or len(raw.values) <= _MANY or (np.array(raw.values) % 1).any():
        return False
    return bool(raw.values[-1] - raw.values[0] < 2 * len(raw.values))


def _tells_arm(codes: np.ndarray, arms: np.ndarray) -> bool:
    """Whether rows with the same code always share an arm, too often for that to be luck."""
    codes, arms = codes[codes >= 0], arms[codes >= 0]
    distinct = len(pd.unique(codes))
    if not distinct or len(pd.unique(codes * (arms.max() + 1) + arms)) > distinct:
        return False
    shares = np.bincount(arms) / len(arms)
    return bool((shares @ shares) ** (len(codes) - distinct) < _LUCK and len(codes) >= 2 * distinct)


def _lie_apart(codes: np.ndarray, arms: np.ndarray) -> bool:
    """Whether each arm has a range of the codes to itself, or nearly so."""
    in_order = arms[codes >= 0][np.argsort(codes[codes >= 0])]
    return bool(np.count_nonzero(np.diff(in_order)) <= 2 * arms.max())


def _is_function(codes: np.ndarray, values: np.ndarray) -> bool:
    """Whether rows with neighbouring `values` have the same code, or nearly so."""
    picked = np.random.default_rng(0).permutation(np.flatnonzero(codes >= 0))[:_SAMPLED]
    if len(picked) < _ENOUGH:
        return False
    codes, values = np.unique(codes[picked], return_inverse=True)[1], values[picked]
    order = np.argsort(values, kind="stable")
    steps, levels = np.abs(np.diff(codes[order])), codes.max() + 1
    if levels > MOST_UNORDERED:
        return bool(steps.mean() < max(_SMOOTH, 6 / len(codes)) * np.abs(np.diff(codes)).mean())
    if len(codes) - np.bincount(codes).max() < _ENOUGH / 3 or np.sum(steps > 0) > 2 * (levels - 1):
        return False
    # A strong cause parts the outcome's values too, but it leaves a gap between them.
    gaps, distinct = np.diff(values[order])[steps > 0], np.diff(np.unique(values))
    return bool(gaps.min() > 0 and np.median(gaps) <= _WIDE_GAP * np.median(distinct))
