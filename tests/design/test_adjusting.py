"""`adjust=`, `propensity=` and several arms, against regressions written out in full."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from studies import table

import rps_jax
from rps_jax import plot, simulate

FEATURES, ARMS = ["x0", "x1"], ["control", "a", "b"]
FRAME = table((3, 4, 3, 30), 900, 4, weights=True).assign(
    arm=lambda f: np.array(ARMS)[f.x2],
    t=lambda f: 1 * (f.x2 > 0),
    z=np.cos(np.arange(900)),
    f=1 + np.arange(900) % 3,
    y=lambda f: f.y + f.z + 1.5 * (f.x2 == 1) * (f.x0 > 0),
)


def fit(data=FRAME, **arguments):
    return rps_jax.fit(data, "y", FEATURES, **{"effect_of": "t"} | arguments)


def least_squares(x, y, weights):
    root = np.sqrt(weights)
    solution, _, rank, _ = np.linalg.lstsq(x * root[:, None], (y.T * root).T)
    return solution, y - x @ solution, rank


@pytest.mark.parametrize("treatment", ["t", "arm"])
@pytest.mark.parametrize(
    "more",
    [{}, {"weights": "w", "covariates": ["z"], "absorb": ["x3"]}, {"propensity": True}],
    ids=str,
)
def test_the_r_loss_and_its_variance(treatment, more):
    given = np.eye(3)[FRAME.x2][:, 1:] if treatment == "arm" else FRAME[["t"]].to_numpy(float)
    weights = (FRAME.w / FRAME.w.mean()).to_numpy() if "weights" in more else np.ones(900)
    dummies = pd.get_dummies(FRAME[[*FEATURES, *more.get("absorb", [])]].astype(str))
    x = np.hstack([dummies, FRAME[more.get("covariates", [])]]).astype(float)
    _, y, rank = least_squares(x, FRAME.y.to_numpy(), weights)
    t = least_squares(x, given, weights)[1]
    if "propensity" in more:
        more = {"propensity": {"a": 0.3, "b": 0.35} if treatment == "arm" else 0.6}
        t = given - ([0.3, 0.35] if treatment == "arm" else 0.6)
        y, rank = y / (1 - np.einsum("ij,ji->i", x, np.linalg.pinv(x))), 0
    errors, size = least_squares(t, y, weights)[1], t.shape[1]
    variance = np.sum((t.T * weights * errors) ** 2) / np.sum(t.T**2 * weights)
    variance *= 900 / (900 - rank - size)

    rps = fit(
        effect_of=treatment,
        adjust="additive",
        threshold=math.inf,
        **more,
        levels={"arm": ARMS} if size > 1 else None,
    )
    assert rps.eta == pytest.approx(900 * 900 / 901 / 2 / variance)
    assert rps.penalty == pytest.approx(size * math.log(901) / 2 / rps.eta)
    for member in rps[::7]:
        pool, loss, effects = member.labels(FRAME), 0, np.zeros((900, size))
        for rows in (pool == each for each in set(pool)):
            effects[rows], errors, _ = least_squares(t[rows], y[rows], weights[rows])
            loss += weights[rows] @ errors**2
        assert member.score == pytest.approx(loss / 900 + rps.penalty * member.n_pools)
        assert_allclose(np.reshape(member.predict(FRAME), (900, size)), effects, atol=1e-9)


@pytest.mark.parametrize(
    "adjust", ["additive", "learned", (LinearRegression(), LogisticRegression())], ids=str
)
def test_the_order_of_the_rows_changes_nothing(adjust):
    options = {
        "adjust": adjust,
        "covariates": ["z"],
        "clusters": "x3",
        "holdout": 0.3,
        "alpha": 0.1,
    }
    one, other = (fit(frame, **options) for frame in (FRAME, FRAME.sample(frac=1, random_state=0)))
    assert_allclose(one.scores, other.scores)
    pd.testing.assert_frame_equal(one.confirm().pools, other.confirm().pools)
    assert fit(**options, seed=1).scores[0] != one.scores[0]


def test_counts_stand_for_the_expanded_table():
    counted = fit(adjust="additive", frequencies="f")
    expanded = fit(FRAME.loc[FRAME.index.repeat(FRAME.f)], adjust="additive")
    assert_allclose(counted.scores, expanded.scores)
    pd.testing.assert_frame_equal(counted.average_effect(), expanded.average_effect())


class Broken(DummyRegressor):
    def predict(self, x):
        return np.full(len(x), np.nan)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"adjust": Broken()}, "Broken in adjust= predicts NaN"),
        ({"adjust": LogisticRegression()}, "LogisticRegression in adjust= failed on the outcome"),
        ({"adjust": "lerned"}, "'learned'"),
        ({"adjust": "learned", "effect_of": None}, "need a treatment"),
        ({"propensity": 1.5}, "between 0 and 1"),
        ({"propensity": 0.5, "effect_of": "arm"}, "map each arm"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(ValueError, match=words):
        fit(**arguments)


def test_the_learner_removes_curved_confounding():
    study = simulate.trial(rows=8000, confounding="curved")
    straight, learned = (
        rps_jax.fit(study.table, **study.columns, adjust=adjust).average_effect().iloc[0]
        for adjust in ("additive", "learned")
    )
    assert learned["lower"] < 0.3 < learned["upper"] < straight["lower"]


@pytest.mark.filterwarnings("ignore:The noise's variance")
def test_each_average_has_its_own_weights():
    row = np.arange(6000)
    frame = pd.DataFrame({"x0": row // 3000, "x1": row % 3})
    frame["t"] = np.where(frame.x0, row % 10 == 0, row % 2).astype(int)
    frame["y"] = frame.t * np.where(frame.x0, 10, -4) + np.random.default_rng(0).normal(size=6000)
    expected = {"all": 3, "treated": (-4 * 5 + 10) / 6, "overlap": (-4 * 25 + 10 * 9) / 34}
    for rps in (fit(frame), fit(frame, adjust="additive")):
        for target, truth in expected.items():
            assert rps.average_effect(target)["estimate"][0] == pytest.approx(truth, abs=0.1)
        assert "Over all rows, the effect of t on y is +" in rps.summary()


@pytest.mark.parametrize("adjust", ["additive", "cells"])
def test_a_known_propensity_shrinks_no_effect(adjust):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x0": np.arange(1200) % 2, "x1": np.arange(1200) % 3})
    frame = frame.assign(site=np.arange(1200) // 6, t=random.integers(2, size=1200))
    frame["y"] = 5 * frame.t + frame.site % 7 + random.normal(size=1200)
    rps = fit(frame, adjust=adjust, absorb=["site"], propensity=0.5)
    regression = sm.OLS.from_formula("y ~ t + C(site) + C(x0) * C(x1)", frame).fit()
    assert rps.predict(frame).mean() == pytest.approx(5, abs=0.25)  # 4.2, with the row left in
    for found in map(rps.average_effect, ("all", "treated", "overlap")):
        assert_allclose(found["estimate"], regression.params["t"], atol=0.02)
        assert_allclose(found["se"], regression.bse["t"], rtol=0.05)


def test_poor_overlap_is_not_a_confident_number():
    frame = FRAME.assign(t=1 * (FRAME.z + np.random.default_rng(0).normal(0, 0.2, 900) > 0.5))
    with pytest.warns(UserWarning, match="overlap poorly"):
        rps = fit(frame, adjust="learned", covariates=["z"])
    assert "should not be trusted" in " ".join(rps.summary().split())
    assert len(plot.overlap(rps).get_legend().get_texts()) == 2


def test_arms_agree_with_statsmodels(tmp_path):
    rps, cell = fit(effect_of="arm"), np.eye(12)[4 * FRAME.x0 + FRAME.x1]
    arms = [cell * (FRAME[["arm"]] == arm).to_numpy() for arm in ARMS[1:]]
    result = sm.OLS(FRAME.y.to_numpy(), np.hstack([cell, *arms])).fit(cov_type="HC1")
    for arm, terms in zip(ARMS[1:], (slice(12, 24), slice(24, 36))):
        cells = rps.cells().query("arm == @arm")
        assert_allclose(cells["direct"], result.params[terms])
        assert_allclose(cells["direct_se"], result.bse[terms], rtol=0.02)
        assert_allclose(rps.arm(arm).predict(FRAME), rps.predict(FRAME)[arm])
    between = rps.predict(FRAME) @ [-1, 1]
    assert_allclose(rps.arm("b", baseline="a").predict(FRAME), between)
    rps.save(tmp_path / "set")
    rps.report(tmp_path / "page")
    assert rps_jax.load(tmp_path / "set").summary() == rps.summary()
    assert "arm = control" in rps.summary()
    for draw in (
        plot.estimates,
        plot.splits,
        plot.importance,
        lambda rps: plot.forest(rps.cells()),
    ):
        assert np.ravel(draw(rps))[0].has_data()


def test_codes_are_a_dose_unless_unordered():
    with pytest.warns(UserWarning, match="unordered="):
        assert fit(effect_of="x2").predict(FRAME).shape == (900,)
    assert_allclose(fit(effect_of="x2", unordered=["x2"]).scores, fit(effect_of="arm").scores)


def test_only_the_rows_that_inform_an_effect_are_counted():
    frame = FRAME.assign(t=np.where(FRAME.x0 == 0, 1, FRAME.t))
    with pytest.warns(UserWarning, match="adjust="):
        rps = fit(frame)
    assert rps.cells()["rows"].sum() == rps.map.pools["rows"].sum() == (frame.x0 > 0).sum()


def test_missing_values_as_a_level():
    frame = FRAME.assign(
        x1=FRAME.x1.mask(FRAME.index % 5 == 0), z=FRAME.z.mask(FRAME.index % 7 == 0)
    )
    filled = frame.assign(x1=frame.x1.fillna(-1), lacks=1.0 * frame.z.isna(), z=frame.z.fillna(9))
    rps = fit(frame, missing="level", covariates=["z"])
    assert (rps.n, rps.cells()["x1"][0]) == (900, "missing")
    assert_allclose(rps.predict(frame), fit(filled, covariates=["z", "lacks"]).predict(filled))
