"""Each analysis against a member-by-member calculation."""

import dataclasses
import itertools
import math

import numpy as np
import pandas as pd
import pytest
import studies
from brute import Study, weighted_mean
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from studies import APART, FOURS, PAIRS, fit, table

from rps_jax._results import candidates, posterior

BINS = ["large_negative", "small_negative", "zero", "small_positive", "large_positive", "undefined"]
DESIGNS = [APART[0], APART[4], APART[7], PAIRS[1], PAIRS[3], FOURS[1]]
any_study = st.one_of(
    studies.studies(DESIGNS), studies.studies([APART[0], PAIRS[1]], "linear", caps=False)
)


def fitted(study, **arguments):
    assume(study.scores)
    rps = fit(study, **({"top": 40} | arguments))
    members = study.members_of(rps)
    return rps, members, study.posterior(members)


def estimates(study, members):
    return np.array([list(map(study.estimates(member).get, study.cells)) for member in members])


def effects(study, member, terms):
    """The value of Σ sign · estimate, and whether its cells cancel pool by pool."""
    values = study.estimates(member)
    value = sum(sign * values[cell] for sign, cell in terms)
    cancel = all(sum(sign for sign, cell in terms if cell in pool) == 0 for pool in member)
    return value, cancel and not np.isnan(value)


def comparisons(study, *features):
    """{the other features' levels: signed cells}, for top levels against lowest."""
    found = {}
    for cell in study.cells:
        terms = [(1, cell)]
        for m in features:
            terms += [(-sign, (*c[:m], 0, *c[m + 1 :])) for sign, c in terms]
        if all(cell[m] == study.shape[m] - 1 for m in features) and all(
            c in study.cells for _, c in terms
        ):
            found[tuple(level for m, level in enumerate(cell) if m not in features)] = terms
    return found


def check_contrast(result, values, zero, weights):
    """`values` and `zero` are [members, rows]."""
    scale = np.nanstd(values) if np.isfinite(values).any() else 0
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


@given(study=any_study, entries=st.sampled_from([2**20, 50]))
def test_predictions_and_pools(study, entries):
    rps, members, weights = fitted(study)
    values = estimates(study, members)
    assert_allclose(rps.weights, weights)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(candidates, "ENTRIES", entries)
        assert_allclose(rps.predict(study.grid, each=True), values, atol=1e-9)
        assert_allclose(rps.predict(study.grid), weighted_mean(values, weights), atol=1e-9)
    cells = rps.cells()
    assert cells[study.features].to_numpy().tolist() == study.grid.to_numpy().tolist()
    assert cells["rows"].tolist() == [study.row_cells.count(cell) for cell in study.cells]
    assert_allclose(cells["mean"], weighted_mean(values, weights), atol=1e-9)

    member = rps[len(rps) // 2]
    pools, labels = member.pools, member.labels(study.grid)
    assert len(pools) == member.n_pools == len(set(labels))
    assert pools["rows"].tolist() == np.bincount(labels, cells["rows"]).tolist()
    assert_allclose(member.predict(study.grid), values[len(rps) // 2], atol=1e-9)
    if study.model == "linear":
        slopes = pools[[f"slope {name}" for name in study.features]].fillna(0).to_numpy()[labels]
        lines = pools["intercept"].to_numpy()[labels] + (slopes * study.grid).sum(axis=1)
        assert_allclose(lines, values[len(rps) // 2], atol=1e-9)
    else:
        assert_allclose(pools["estimate"].to_numpy()[labels], values[len(rps) // 2], atol=1e-9)


def cut_chances(study, members, weights):
    chances = []
    for profile in sorted(set(map(study.profile, study.cells))):
        corner = next(cell for cell in study.cells if study.profile(cell) == profile)
        for m in range(len(study.shape)):
            line = [(*corner[:m], level, *corner[m + 1 :]) for level in range(study.shape[m])]
            for pair in itertools.pairwise(c for c in line if study.profile(c) == profile):
                chances.append(weights @ [not any({*pair} <= pool for pool in p) for p in members])
    return chances


@given(study=any_study)
def test_splits_and_sigmas(study):
    rps, members, weights = fitted(study)
    assert_allclose(rps.splits()["probability"], cut_chances(study, members, weights), atol=1e-12)
    bits = [bit for sigma in rps.map.sigmas.values() for row in sigma.values() for bit in row]
    assert [1 - bit for bit in bits] == cut_chances(study, members[:1], np.ones(1))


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
    assert list(result.columns) == [*others, "mean", "sd", *BINS]
    assert list(map(tuple, result[others].to_numpy().tolist())) == list(rows)
    found = np.array([[effects(study, p, terms) for terms in rows.values()] for p in members])
    if rows:
        check_contrast(result, found[..., 0], found[..., 1] == 1, weights)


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
    check_contrast(result, np.transpose(values), np.transpose(zero), weights)


@given(study=any_study, lowest=st.booleans())
def test_best(study, lowest):
    rps, members, weights = fitted(study)
    values = estimates(study, members) * (-1 if lowest else 1)
    gaps = np.nanmax(values, axis=1, keepdims=True) - values
    assume(not ((gaps > 1e-14) & (gaps < 1e-9)).any())
    assert_allclose(rps.best(lowest=lowest)["probability"], weights @ (gaps < 1e-9), atol=1e-12)


def test_confidence_in_ones_own_quantity():
    rps = fit(Study(table((3, 4), 40, 1), (3, 4)), top=20)
    result = rps.confidence(lambda p: p.n_pools, [(1, 3), pd.Interval(3, 99, closed="right")])
    few = rps.weights[rps.n_pools <= 3].sum()
    assert 0 < few < 1
    assert_allclose(result["confidence"], [few, 1 - few, 0])
    with pytest.raises(ValueError, match="t= must give one number for each"):
        rps.confidence([1, 2], [(0, 1)])


@pytest.mark.parametrize("swept", [False, True])
@given(study=any_study, tau=st.sampled_from([0.5, 0.99]))
def test_against_the_whole_posterior(swept, study, tau):
    study = dataclasses.replace(study, max_pools=None if swept else study.max_pools)
    rps, members, weights = fitted(study, top=None, tau=tau)
    everything = list(study.scores)
    chances = study.posterior(everything)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(posterior, "is_small", lambda tally: not swept)
        assert rps.coverage == pytest.approx(chances[: len(rps)].sum())
    values = estimates(study, everything)
    assert_allclose(rps.predict(study.grid, whole=True), weighted_mean(values, chances), atol=1e-9)
    splits = rps.splits(whole=True)["whole_probability"]
    assert_allclose(splits, cut_chances(study, everything, chances), atol=1e-12)
    for m in (0, 1):
        rows = comparisons(study, m).values()
        whole = [
            weighted_mean([effects(study, p, terms)[0] for p in everything], chances)
            for terms in rows
        ]
        result = rps.contrast(f"x{m}", study.shape[m] - 1, 0, whole=True)
        assert_allclose(result["whole_mean"], whole, atol=1e-9)

    # The largest error in the distribution function of any cell's estimate.
    inside = np.zeros(len(everything))
    inside[[everything.index(member) for member in members]] = weights
    error = np.abs((inside - chances)[np.argsort(values, axis=0)].cumsum(0)).max()
    assert error <= 1 - rps.coverage + 1e-12
    assert 1 - rps.coverage <= rps.error_bound + 1e-12
    theta = chances[0] * (1 - tau)
    outside = (
        (1 - len(rps) * theta)
        if theta > 1 / len(everything)
        else (len(everything) - len(rps)) * theta
    )
    assert rps.error_bound == pytest.approx(
        min(1, 2 * outside) * (len(rps) < len(everything)), abs=1e-9
    )


def test_a_sweep_in_chunks_equals_a_listing(monkeypatch):
    shape = (2, 6, 8)
    study = Study(table(shape, 300, 4), shape, penalty=0.005, eta=100)
    listed = fit(study, threshold=math.inf)
    monkeypatch.setattr(posterior, "is_small", lambda tally: False)
    monkeypatch.setattr("rps_jax._kernels.sweep._ENTRIES", 64)
    monkeypatch.setattr("rps_jax._search.slabs.SLAB_ENTRIES", 100)
    rps = fit(study, top=10)
    assert rps.coverage == pytest.approx(listed.weights[:10].sum())
    assert_allclose(rps.predict(study.grid, whole=True), listed.predict(study.grid))
    assert_allclose(rps.splits(whole=True)["whole_probability"], listed.splits()["probability"])


def test_a_posterior_too_large_to_sum():
    shape = (2, 6, 6)
    rps = fit(
        Study(table(shape, 300, 1), shape, controls=(0,), pool_across=(0,), penalty=0.1), top=3
    )
    assert rps.coverage is None
    assert rps.error_bound is None
    assert "too costly" in rps.summary()
    with pytest.raises(ValueError, match="whole=True"):
        rps.splits(whole=True)


@pytest.mark.parametrize("design", [APART[4], PAIRS[1]], ids=["apart", "merged"])
def test_moments_of_samples(design):
    shape, roles = design
    study = Study(table(shape, 12, 5, weights=True), shape, **roles, variance=0.8)
    rps, g, draws = fit(study, top=15, g=4), 4 / 5, 100_000
    members = study.members_of(rps)
    centre = np.average(study.table.y, weights=study.weights)
    means = centre + g * (estimates(study, members) - centre)
    pool_weight = [
        [
            study.weights[study.rows(next(p for p in member if cell in p))].sum() or np.nan
            for cell in study.cells
        ]
        for member in members
    ]
    mean = weighted_mean(means, rps.weights)
    variance = weighted_mean((means - mean) ** 2 + g * 0.8 / np.array(pool_weight), rps.weights)
    sample = rps.sample(draws, seed=1)
    assert sample.shape == (draws, len(study.cells))
    assert (np.abs(sample.mean() - mean) < 5 * np.sqrt(variance / sample.count())).all()
    assert_allclose(sample.var(), variance, rtol=0.05)
    assert sample.head(9).equals(rps.sample(draws, seed=1).head(9))
    one = rps.narrow(top=1)
    assert one.sample(1, 0).iloc[0].nunique() == one.map.pools["estimate"].count()


def test_samples_of_rates_and_lines():
    frame = table((3, 4), 60, 2, binary=True)
    rates = fit(Study(frame, (3, 4), model="bernoulli"), max_pools=1).sample(50_000, 0).iloc[:, 0]
    assert rates.mean() == pytest.approx((frame.y.sum() + 0.5) / 61, abs=2e-3)

    study = Study(frame, (3, 4), model="linear", variance=2.0, max_pools=1)
    rps, x, at = fit(study, g=9), study.columns(study.row_cells), study.columns(study.cells)
    sample = rps.sample(50_000, 0)
    assert_allclose(sample.cov(), 0.9 * 2 * at @ np.linalg.inv(x.T @ x) @ at.T, atol=0.006)
    assert_allclose(sample.mean(), 0.9 * rps.predict(study.grid) + 0.1 * frame.y.mean(), atol=0.01)
    with pytest.raises(ValueError, match="Poisson"):
        fit(Study(frame, (3, 4), model=studies.Poisson())).sample(1, 0)


@given(study=studies.studies(DESIGNS[:4]), inner=studies.thresholds)
def test_narrowing_equals_fitting_again(study, inner):
    assume(study.scores and min(study.scores.values()) > 1e-6 and study.max_pools is None)
    narrowed, direct = fit(study, threshold=math.inf).narrow(**inner), fit(study, **inner)
    assert study.members_of(narrowed) == study.members_of(direct)
    assert narrowed.coverage == pytest.approx(direct.coverage)


def test_narrowing_never_pretends_to_widen():
    rps = fit(Study(table((3, 4), 40, 1), (3, 4)), tau=0.9)
    assert len(rps.narrow(tau=0.9)) == len(rps) == len(rps.narrow(mass=1))
    size = len(rps.narrow(mass=0.5))
    assert rps.weights[: size - 1].sum() < 0.5 <= rps.weights[:size].sum()
    for wider in ({"tau": 0.99}, {"top": len(rps) + 1}, {"threshold": 99}):
        with pytest.raises(ValueError, match="fit again"):
            rps.narrow(**wider)


def test_an_empty_set_says_so():
    frame = table((3, 4), 40, 1)
    rps = fit(Study(frame, (3, 4)), threshold=0)
    assert (len(rps), list(rps), rps.coverage, rps.weights.size) == (0, [], 0, 0)
    assert rps.predict(frame, each=True).shape == (0, 40)
    assert "empty" in repr(rps)
    assert "empty" in rps.summary()
    for question in (lambda: rps.map, rps.splits, rps.best, lambda: rps.predict(frame)):
        with pytest.raises(ValueError, match="Raise threshold="):
            question()


def test_the_intersection_matrix():
    frame = pd.DataFrame({"x0": [0, 0, 0, 1, 1, 1], "x1": [0, 1, 2] * 2, "y": [0, 5, 9, 0, 20, 20]})
    best = fit(Study(frame, (2, 3), controls=(0,), pool_across=(0,)), top=1).map
    matrix = best.intersection("x0 off", "x0 on")
    assert matrix.to_numpy().tolist() == [[1, np.inf], [np.inf, 0], [np.inf, 0]]
    assert (matrix.index.tolist(), matrix.columns.tolist()) == ([0, 1, 2], [0, 3])
    assert best.intersection("x0 on", "x0 off").equals(matrix.T)
    assert best.pools["x0"].tolist() == ["0 | 1", "0", "0", "1"]
    with pytest.raises(ValueError, match="pool_across="):
        fit(Study(frame, (2, 3), controls=(0,))).map.intersection("x0 off", "x0 on")


def test_results_keep_features_that_share_a_results_name():
    frame = table((3, 4), 40, 1).rename(columns={"x0": "mean", "x1": "rows"})
    rps = fit(Study(frame, (3, 4)), features=["mean", "rows"], levels=None)
    assert list(rps.map.pools) == ["mean", "rows", "rows_", "estimate"]
    assert rps.contrast("rows", 1, 0)["mean"].tolist() == [0, 1, 2]
    assert rps.contrast("rows", 1, 0, where={"mean": [0, 2]}).columns.name == "rows: 1 vs 0"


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
