"""Tests of features, the calibrated penalty, the additive rival, fresh rows and decisions."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import studies
from numpy.testing import assert_allclose

import rps_jax
from rps_jax import simulate

STEP = simulate.trial("step", rows=12_000)


def fit(study=STEP, **arguments):
    return rps_jax.fit(study.table, **study.columns | arguments)


def words(rps):
    return " ".join(rps.summary().split())


def test_importance_gives_each_features_cut_and_strongest_split():
    rps = fit(effect_of=None, tau=0.9999)
    found, frame = rps.importance().set_index("feature"), STEP.table
    for name, chance in found["probability"].items():
        cut = [not member.sigmas["all"][name].all() for member in rps]
        assert chance == pytest.approx(rps.weights @ cut)
    assert found.loc["x3", "split"] == "1 to 2 vs 0"
    assert found.loc["x3", "direct"] == pytest.approx(
        frame.y[frame.x3 > 0].mean() - frame.y[frame.x3 == 0].mean()
    )
    assert (fit().importance().set_index("feature")["p"] < 0.05).to_dict() == {
        "x0": True,
        "x1": True,
        "x2": False,
        "x3": False,
    }


def test_the_test_and_the_penalty_hold_their_level():
    def run(seed):
        random = np.random.default_rng(seed)
        frame = pd.DataFrame({"x": random.integers(7, size=700), "y": random.normal(size=700)})
        plain, raised = (
            rps_jax.fit(frame, "y", ["x"], unordered="x", g=g, alpha=alpha, top=1)
            for g, alpha in ((20, None), (20, 0.1))
        )
        assert raised.penalty >= plain.penalty
        return plain.map.n_pools > 1, raised.map.n_pools > 1, plain.importance()["p"][0] < 0.1

    plain, raised, rejected = np.mean(list(map(run, range(150))), axis=0)
    assert plain > 0.5
    assert_allclose([raised, rejected], 0.1, atol=0.06)


def test_a_cut_that_fails_its_test_does_not_hold():
    rps = fit(simulate.trial("null"), penalty=1e-6, top=1)
    assert rps.map.n_pools > 1
    assert "No difference between levels holds" in words(rps)
    assert "may be noise" in words(rps)


def test_a_cut_that_acts_only_jointly_holds():
    frame = STEP.table.assign(y=lambda f: f.y + f.t * np.where((f.x2 > 1) ^ (f.x1 % 2 == 1), 1, -1))
    frame = frame.assign(x1=frame.x1 % 2)
    rps = rps_jax.fit(frame, "y", ["x1", "x2"], effect_of="t")
    assert rps._summary.findings.held.n_pools == 4


def test_a_feature_that_is_found_and_pooled_is_named():
    rps = fit(max_pools=1)
    assert re.search(
        r"(still depend on|The set pools) x[01].* and x[01]", " ".join(str(rps).split())
    )


def test_the_rival_wins_only_where_effects_add():
    study = simulate.trial("smooth", rows=20_000)
    rps, truth = fit(study), study.truth["effect"]
    rival = rps.additive()
    assert rival.probability > 0.99 > 0.01 > fit().additive().probability
    slope = 0.25 / np.std(study.table.x0 + study.table.x1)
    assert set(rival.table["feature"]) == {"x0", "x1"}
    assert (abs(rival.table["estimate"] - slope) < 3 * rival.table["se"]).all()
    assert "An additive account" in words(rps)
    plain, blended = (
        rps.predict(study.table, interval=0.95, blend=blend) for blend in (False, True)
    )
    assert np.std(blended["mean"] - truth) < np.std(plain["mean"] - truth) / 2
    assert truth.between(blended["lower"], blended["upper"]).mean() > 0.85


def test_confirm_agrees_with_statsmodels():
    rps, fresh = fit(effect_of=None, features=["x0", "x1"]), simulate.trial(rows=3000, seed=1).table
    found, dummies = rps.confirm(fresh), pd.get_dummies(rps.map.labels(fresh)).to_numpy(float)
    result = sm.OLS(fresh.y.to_numpy(), dummies).fit(cov_type="HC1")
    assert_allclose(found.pools["estimate"], result.params)
    assert_allclose(found.pools["se"], result.bse, rtol=0.05)
    assert_allclose(found.pools["first"], rps.map.pools["estimate"])
    assert found.p < 1e-6
    assert np.isnan(fit(max_pools=1).confirm(fresh).p)


def test_nothing_that_is_chosen_sees_the_held_out_rows():
    random = np.random.default_rng(0)
    frame = STEP.table[:3000].assign(age=random.normal(size=3000), site=np.arange(3000) % 30)
    options = {
        "effect_of": "t",
        "clusters": "site",
        "holdout": 0.3,
        "bins": {"age": 3},
        "alpha": 0.05,
    }

    def search(frame):
        return rps_jax.fit(frame, "y", ["x0", "age"], **options, adjust="additive")

    rps = search(frame)
    assert (rps.n, rps.confirm().n) == (2100, 900)
    changed = (
        search(
            frame.assign(y=frame.y + (frame.site == s) * frame.t, age=frame.age + (frame.site == s))
        )
        for s in range(30)
    )
    assert sum(np.array_equal(other.scores, rps.scores) for other in changed) == 9


def test_a_policy_and_its_gain():
    rps, truth = fit(holdout=0.4), STEP.truth["effect"]
    effects = truth.groupby(rps.map.labels(STEP.table)).mean()
    policy = rps.policy(cost=0.45)
    assert policy["arm"].tolist() == (effects > 0.45).astype(int).tolist()
    assert_allclose(policy["gain"], (effects - 0.45).clip(0), atol=0.15)
    assert rps.policy(cost={1: -0.45}, lowest=True)["arm"].tolist() == (1 - policy["arm"]).tolist()
    found = rps.confirm(cost=0.45)
    assert abs(found.gain - (truth - 0.45).clip(0).mean()) < 3 * found.gain_se < 0.05
    assert "held-out rows" in words(rps)


def test_what_cannot_be_had_is_said():
    own = rps_jax.fit(STEP.table.assign(y=STEP.table.t), "y", ["x0"], model=studies.Poisson())
    with pytest.warns(UserWarning, match="your own model"):
        assert own.importance()["p"].isna().all()
    for ask, reason in [
        (own.additive, "least squares"),
        (lambda: own.confirm(STEP.table), "standard errors"),
        (own.policy, "effect_of="),
        (fit().confirm, "holdout="),
        (lambda: fit(alpha=0.05, penalty=1), "only one of"),
    ]:
        with pytest.raises(ValueError, match=reason):
            ask()


def paired(random, features):
    pair = np.arange(400) // 2
    y = random.normal(size=200)[pair] + random.normal(size=400)
    return pd.DataFrame({"x0": features(pair), "pair": pair, "t": np.arange(400) % 2, "y": y})


NULLS = {
    "few rows in a cell": (
        lambda r: (
            pd.DataFrame(r.integers(4, size=(600, 4)))
            .add_prefix("x")
            .assign(t=r.integers(2, size=600), y=r.normal(size=600))
        ),
        {"effect_of": "t"},
    ),
    "effects in pairs": (
        lambda r: paired(r, lambda pair: pair % 4),
        {"effect_of": "t", "absorb": "pair"},
    ),
    "means in pairs": (lambda r: paired(r, lambda _: r.integers(4, size=400)), {"absorb": "pair"}),
    "a collinear covariate": (
        lambda r: paired(r, lambda pair: pair % 4).assign(
            z=lambda f: f.x0 + r.random(400), y=r.normal(size=400)
        ),
        {"covariates": "z", "adjust": "additive"},
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", NULLS)
def test_the_level_holds_where_much_is_fitted(name):
    (make, options), found = NULLS[name], []
    for frame in map(make, map(np.random.default_rng, range(80))):
        features = [column for column in frame if column.startswith("x")]
        rps = rps_jax.fit(frame, "y", features, **options, alpha=0.1, g=2, top=1)
        found.append((rps.importance()["p"].min() < 0.1, rps.map.n_pools > 1))
    assert np.mean(found, axis=0).max() < 0.19
