"""The MAP at other penalties, and the penalty that predicts best."""

import dataclasses

import numpy as np
import pytest
import studies
from brute import Study
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rps_jax
from rps_jax import plot, simulate

DESIGNS = [*studies.APART[::3], studies.PAIRS[0], studies.UNORDERED[0]]


@given(studies.studies(DESIGNS, caps=False), st.sampled_from([{}, {"max_pools": 5}]))
def test_the_path_is_the_lower_hull(study, more):
    study = dataclasses.replace(study, penalty=0.05, **more)
    path = studies.fit(study, top=1).path(0.001)
    pools = np.array(list(map(len, study.scores)))
    losses = np.array(list(study.scores.values())) - study.penalty * pools
    assert path.n_pools.is_monotonic_increasing
    assert (path.high.iloc[0], path.low.iloc[-1]) == (np.inf, 0.001)
    assert_allclose(path.low[:-1], path.high[1:])
    for row in path.itertuples():
        own = study.scores[study.pools_of(row.partition)] - study.penalty * row.n_pools
        assert row.loss == pytest.approx(own, abs=1e-10)
        for penalty in (row.low, min(row.high, 1e3)):
            assert own + penalty * row.n_pools == pytest.approx((losses + penalty * pools).min())


def test_a_saved_set_has_its_path_and_it_is_fits(tmp_path):
    study = simulate.planted([7, 6, 5], per_cell=4, spread=1)
    rps = rps_jax.fit(study.table, **study.columns)
    rps.save(tmp_path / "set")
    path = rps_jax.load(tmp_path / "set").path(rps.penalty / 2)
    assert len(path) > 2
    for row in path.iloc[[1, -1]].itertuples():
        penalty = (row.low + row.high) / 2
        assert (
            rps_jax.fit(study.table, **study.columns, penalty=penalty, top=1).map == row.partition
        )
    assert plot.path(rps, lowest=rps.penalty / 2).get_xscale() == "log"


def test_the_default_reaches_a_tenth_of_the_penalty():
    rps = studies.fit(Study(studies.table((3, 4), 40, 0), (3, 4)))
    assert rps.path().low.iloc[-1] == pytest.approx(rps.penalty / 10)
    with pytest.raises(ValueError, match="lowest="):
        rps.path(-1)


def test_cross_validation_predicts_slopes_better():
    study, errors = simulate.slopes(), []
    for penalty in (None, "cv"):
        rps = rps_jax.fit(study.table, **study.columns, model="linear", penalty=penalty)
        errors.append(np.mean((rps.map.predict(study.truth) - study.truth["mean"]) ** 2))
    assert errors[1] < 0.75 * errors[0]
    assert "cuts are not findings" in " ".join(str(rps).split())


@pytest.mark.filterwarnings("ignore:The noise")
def test_cross_validation_keeps_clusters_whole():
    """Each cell is two clusters of copies. Folds that split them would reward every cut."""
    frame = studies.table((6, 6), 72, 0).assign(
        x0=np.arange(72) // 12, x1=np.arange(72) // 2 % 6, g=np.arange(72)
    )
    frame["y"] = np.random.default_rng(0).normal(size=72)
    frame = frame.loc[frame.index.repeat(20)]
    split, whole = (
        rps_jax.fit(frame, "y", ["x0", "x1"], penalty="cv", **more).map.n_pools
        for more in ({}, {"clusters": "g"})
    )
    assert whole < 7 < 20 < split


def test_cross_validation_of_effects_ignores_the_rows_order():
    study = simulate.trial(rows=6000)
    one, other = (
        rps_jax.fit(data, **study.columns, adjust="additive", penalty="cv")
        for data in (study.table, study.table.sample(frac=1, random_state=0))
    )
    assert one.penalty == pytest.approx(other.penalty)
    assert np.corrcoef(one.predict(study.table), study.truth["effect"])[0, 1] > 0.8
