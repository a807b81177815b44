"""Each analysis against a member-by-member calculation."""

import math

import numpy as np
import pandas as pd
import pytest
import studies
from brute import Study, weighted_mean
from expected import DESIGNS, any_study, cut_chances, estimates, fitted
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from studies import APART, PAIRS, fit, table

from rps_jax._results import candidates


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


@given(study=any_study)
def test_splits_and_sigmas(study):
    rps, members, weights = fitted(study)
    assert_allclose(rps.splits()["probability"], cut_chances(study, members, weights), atol=1e-12)
    bits = [bit for sigma in rps.map.sigmas.values() for row in sigma.values() for bit in row]
    assert [1 - bit for bit in bits] == cut_chances(study, members[:1], np.ones(1))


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
    assert list(rps.map.pools)[:4] == ["mean", "rows", "rows_", "estimate"]
    assert rps.contrast("rows", 1, 0)["mean"].tolist() == [0, 1, 2]
    assert rps.contrast("rows", 1, 0, where={"mean": [0, 2]}).columns.name == "rows: 1 vs 0"
