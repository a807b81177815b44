"""Contrasts against a member-by-member calculation."""

import itertools

import numpy as np
import pytest
import studies
from brute import Study, weighted_mean
from expected import BINS, any_study, comparisons, effects, fitted
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from studies import APART, FOURS, PAIRS, fit, table

from rps_jax._results import candidates

NOISY = ["lower", "upper", "negative", "positive", "direct", "direct_se"]


def noise(rps):
    return rps._problem.likelihood.variance**0.5


def check_contrast(result, values, zero, weights, noise):
    """`values` and `zero` are [members, rows]."""
    scale = result.attrs["scale"]
    spread = np.nanstd(values) if np.isfinite(values).any() else 0
    assert scale == pytest.approx(max(spread, noise / 10))
    mean = weighted_mean(values, weights)
    assert_allclose(result["mean"], mean, atol=1e-9)
    assert_allclose(result["sd"], np.sqrt(weighted_mean((values - mean) ** 2, weights)), atol=1e-7)
    assert_allclose(result["zero"], weights @ zero, atol=1e-12)
    assert_allclose(result["undefined"], weights @ np.isnan(values), atol=1e-12)
    assert_allclose(result[BINS].sum(axis=1), 1)
    moving = np.where(zero, np.nan, values)
    edges = [-np.inf, -2 * scale, 0, 2 * scale, np.inf]
    for name, (low, high) in zip([*BINS[:2], *BINS[3:5]], itertools.pairwise(edges)):
        # A value within rounding of an edge may fall either way.
        surely, maybe = ((moving > low + e) & (moving < high - e) for e in (1e-7, -1e-7))
        assert (weights @ surely - 1e-12 <= result[name]).all()
        assert (result[name] <= weights @ maybe + 1e-12).all()


@given(
    study=any_study,
    features=st.sampled_from([(0,), (1,), (0, 1)]),
    entries=st.sampled_from([2**20, 50]),
)
def test_contrasts(study, features, entries):
    rps, members, weights = fitted(study)
    rows = comparisons(study, *features)
    first, *versus = ((f"x{m}", study.shape[m] - 1, 0) for m in features)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(candidates, "ENTRIES", entries)
        result = rps.contrast(*first, versus=versus[0] if versus else None)
    others = [name for m, name in enumerate(study.features) if m not in features]
    assert list(result.columns) == [*others, "mean", "sd", *BINS, *NOISY]
    assert list(map(tuple, result[others].to_numpy().tolist())) == list(rows)
    found = np.array([[effects(study, p, terms) for terms in rows.values()] for p in members])
    if rows:
        check_contrast(result, found[..., 0], found[..., 1] == 1, weights, noise(rps))


@given(study=studies.studies([APART[7], PAIRS[3], FOURS[1]]), weighted=st.booleans())
def test_contrasts_averaged_over_a_feature(study, weighted):
    rps, members, weights = fitted(study)
    rows = comparisons(study, 0)
    assume(rows)
    result = rps.contrast("x0", 1, 0, average=["x1"], weighted=weighted)
    values, zero = [], []
    for level in result["x2"]:
        terms = [each for key, each in rows.items() if key[1] == level]
        shares = np.array(
            [study.weights[study.rows({c for _, c in t})].sum() if weighted else 1 for t in terms]
        )
        found = np.array([[effects(study, p, each) for p in members] for each in terms])
        values.append(weighted_mean(found[..., 0], shares))
        zero.append(
            weighted_mean(np.where(np.isnan(found[..., 0]), np.nan, found[..., 1]), shares)
            > 1 - 1e-12
        )
    assert result["x2"].tolist() == sorted({key[1] for key in rows})
    check_contrast(result, np.transpose(values), np.transpose(zero), weights, noise(rps))


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (("x9", 1, 0), {}, "not among the features"),
        (("x0", 7, 0), {}, "level= is 7"),
        (("x0", 1, 1), {}, "with itself"),
        (("x0", 1, 0), {"average": "x0"}, "already being compared"),
        (("x0", 1, 0), {"versus": ("x0", 2, 0)}, "already being compared"),
        (("x0", 1, 0), {"where": {"x1": 9}}, "where= is 9"),
        (("x0", 1, 0), {"scale": -1}, "scale="),
    ],
)
def test_bad_contrasts(arguments, options, words):
    with pytest.raises(ValueError, match=words):
        fit(Study(table((3, 4), 40, 1), (3, 4))).contrast(*arguments, **options)
