"""`max_features`, against the brute force."""

import dataclasses
import pickle

import numpy as np
import pytest
from brute import Study
from hypothesis import given
from hypothesis import strategies as st
from studies import Poisson, Wavy, check, few, fit, forced, same_sets, studies, table, thresholds

import rps_jax
from rps_jax import plot, simulate
from rps_jax._base import tuning

DESIGNS = [
    ((3, 2, 3, 2), {}),
    ((3, 2, 3), {"controls": (0,)}),
    ((2, 2, 2, 3), {"strata": (0,)}),
    ((4, 2, 3), {"unordered": (0, 2)}),
]
caps = st.sampled_from([1, 2])


def agrees(study, threshold, **arguments):
    rps = check(study, threshold, **arguments)
    if rps is not None and len(rps):
        weights = dict(zip(study.scores, study.posterior(study.scores)))
        assert rps.coverage == pytest.approx(sum(map(weights.get, study.members_of(rps))))
    return rps


@given(studies(DESIGNS), caps, thresholds)
def test_members_and_coverage(study, cap, threshold):
    agrees(dataclasses.replace(study, max_features=cap), threshold)


@pytest.mark.parametrize(
    ("model", "prior"),
    [
        ("unequal_variance", "covariance"),
        ("bernoulli", lambda pools: pools**1.5),
        pytest.param("linear", "pools", marks=pytest.mark.slow),
        pytest.param(Poisson(), "pools", marks=pytest.mark.slow),
        (Wavy(), "pools"),
    ],
)
@few
@given(data=st.data())
def test_models_and_priors(model, prior, data):
    study = data.draw(studies(DESIGNS[1::2], model, prior))
    agrees(dataclasses.replace(study, max_features=data.draw(caps)), data.draw(thresholds))


@pytest.mark.parametrize("shaped", [{"wide": True}, {"batch_limit": 1}], ids=str)
def test_batches_and_devices_change_nothing(shaped):
    study = Study(table((3, 2, 4, 3, 2), 80, 1), (3, 2, 4, 3, 2), max_features=3)
    with forced(**shaped):
        sharded = fit(study, devices=3, batch_limit=shaped.get("batch_limit"), top=30)
    same_sets(sharded, agrees(study, {"top": 30}), study.grid)


def test_subsets_that_are_too_long_to_score_whole(monkeypatch):
    monkeypatch.setattr(tuning, "DENSE_SCORES", 2**6)
    rps = agrees(Study(table((7, 2, 3), 60, 2), (7, 2, 3), max_features=2), {"top": 40})
    assert "boxes" in rps.stats.kernels


def test_the_whole_posterior_is_under_the_cap():
    study = Study(table((3, 2, 3, 2), 60, 3), (3, 2, 3, 2), max_features=2)
    estimates = [[study.estimates(each)[cell] for cell in study.cells] for each in study.scores]
    expected = study.posterior(study.scores) @ np.array(estimates)
    np.testing.assert_allclose(fit(study, top=1).predict(study.grid, whole=True), expected)


@pytest.mark.filterwarnings("ignore:The arms overlap")
def test_a_cap_out_of_reach_is_refused_with_one_that_would_do():
    study = simulate.trial(levels=[5] * 100, rows=3000)
    with pytest.raises(ValueError, match=r"max_features=8 allows .* max_features=[34] .*would do"):
        rps_jax.fit(study.table, **study.columns, max_features=8)
    with pytest.raises(ValueError, match="max_features=3"):
        rps_jax.fit(study.table, **study.columns, adjust="additive")


def test_the_summary_says_whether_the_cap_binds():
    study = simulate.trial("step", [5, 4, 2, 2], 20_000)
    for cap, words in [(1, "max_features=1 binds"), (3, "could still act together")]:
        summary = rps_jax.fit(study.table, **study.columns, max_features=cap).summary()
        assert words in " ".join(summary.split())


@pytest.mark.slow
def test_every_reading_of_two_hundred_features(tmp_path):
    study = simulate.trial("step", [5, 4] + [2] * 198, 6000)
    rps = rps_jax.fit(study.table, **study.columns, max_features=2, tau=0.9999)
    assert set(rps.importance()["feature"][:2]) == {"x0", "x1"}
    cells, contrast = rps.cells(), rps.contrast("x0", 4, 0, whole=True)
    assert cells["rows"].sum() == 6000
    assert "over 198 other features" in cells.attrs["note"]
    assert contrast["mean"].max() == pytest.approx(0.625, abs=0.15)
    assert contrast["whole_mean"].max() == pytest.approx(contrast["mean"].max(), abs=0.01)
    found = rps.predict(study.table, interval=0.95)
    assert study.truth["effect"].between(found["lower"], found["upper"]).mean() > 0.7
    assert rps.best()["probability"].max() > 0.99
    assert len(rps.sample(5, 0)) == 5
    assert len(plot.importance(rps).get_yticklabels()) < 40
    rps.report(tmp_path / "page")
    assert "by 200 features" in (tmp_path / "page").read_text()
    assert pickle.loads(pickle.dumps(rps)).summary() == rps.summary()


@pytest.mark.parametrize("model", ["mean", "bernoulli"])
@few
@given(data=st.data())
def test_bounded_subsets_and_a_coverage_that_waits(model, data):
    study = data.draw(studies([((3, 2, 3, 2, 2), {})], model, caps=False))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "BOUNDED_WORK", (0, 0))
        patch.setattr(tuning, "EAGER_CENSUS", 0)
        patch.setattr(tuning, "MARGINAL_CELLS", 2**5)
        capped = dataclasses.replace(study, max_features=data.draw(st.sampled_from([3, 4])))
        agrees(capped, data.draw(thresholds), batch_limit=1)


@pytest.mark.parametrize("seed", range(3))
def test_survivors_that_overflow_a_batch_are_scored_later(seed, monkeypatch):
    monkeypatch.setattr(tuning, "BOUNDED_WORK", (0, 0))
    monkeypatch.setattr(tuning, "MARGINAL_CELLS", 2**3)
    monkeypatch.setattr(tuning, "DENSE_LAUNCH", 1)  # one table is scored at a time
    frame = table((2,) * 8, 300, seed)
    # A parity gives no feature any promise, so its tables come in a cluster among hopeless ones.
    noise = np.random.default_rng(seed).normal(size=len(frame))
    frame["y"] = 3 * (frame.iloc[:, 5:7].sum(axis=1) % 2) + frame.iloc[:, 0] / 2 + noise
    agrees(Study(frame, (2,) * 8, max_features=3), {"top": 8})


def test_a_cap_is_never_called_harmless():
    frame = table((2,) * 6, 2000, 0)
    frame["y"] = frame.iloc[:, :4].sum(axis=1) % 2 + np.random.default_rng(0).normal(size=2000)
    summary = " ".join(rps_jax.fit(frame, "y", frame.columns[:6], max_features=3).summary().split())
    assert "does not bind" not in summary
    assert "could still act together" in summary
