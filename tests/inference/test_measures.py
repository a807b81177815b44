"""Ratios, censored times and instruments, against statsmodels and against the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.sandbox.regression.gmm import IV2SLS

import rps_jax
from rps_jax import plot


def trial(rows, seed=0, step=0.0):
    """Each effect is constant on its own scale, or larger by `step` where a > 1."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"a": random.integers(4, size=rows), "b": random.integers(3, size=rows)})
    table = table.assign(
        c=random.normal(size=rows),
        t=random.integers(2, size=rows),
        w=random.uniform(0.5, 2, rows),
        n=random.integers(1, 4, rows),
        g=random.integers(60, size=rows),
        years=random.uniform(0.5, 2, rows),
    )
    table["effect"] = -0.8 + step * (table.a > 1)
    predictor = 0.5 * table.b + 0.1 * table.c + table.effect * table.t
    time = random.exponential(np.exp(-predictor))
    end = random.exponential(3 / (1 + table.a / 2 + table.t))
    reluctance = random.random(rows)
    took = 1 * (reluctance < 0.1 + (0.2 + 0.3 * table.b) * table.t)
    return table.assign(
        sick=1 * (random.random(rows) < 0.15 * np.exp(predictor)),
        cured=1 * (random.logistic(size=rows) < 2 * predictor - table.effect * table.t - 1),
        visits=random.poisson(table.years * np.exp(predictor)),
        time=np.minimum(time, end).round(2),
        died=1 * (time <= end),
        uncensored=time,
        took=took,
        y=table.b + table.effect * took + reluctance + random.normal(0, 0.5, rows),
    )


TABLE, STEP = trial(1500), trial(12_000, 1, 1.2)
ASKED = {
    "risk_ratio": {"outcome": "sick", "measure": "risk_ratio"},
    "odds_ratio": {"outcome": "cured", "measure": "odds_ratio"},
    "rate_ratio": {"outcome": "visits", "measure": "rate_ratio", "exposure": "years"},
    "hazard_ratio": {"outcome": "time", "event": "died"},
    "instrument": {"outcome": "y", "effect_of": "took", "instrument": "t"},
    "rmst": {"outcome": "time", "event": "died", "measure": "rmst", "horizon": 1},
    "survival": {"outcome": "time", "event": "died", "measure": "survival", "horizon": 1},
}
COMMON = list(ASKED)[:5]
TERMS = "C(a) + C(b) + c + t"


def fit(name, data=TABLE, **more):
    common = {"features": ["a", "b"], "effect_of": "t", "covariates": ["c"]}
    return rps_jax.fit(data, **common | ASKED[name] | more)


def overall(rps):
    return rps.average_effect().iloc[0]


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("name", COMMON[:3])
@pytest.mark.parametrize("more", [{}, {"weights": "w"}, {"clusters": "g"}], ids=str)
def test_ratios_are_statsmodels(name, more):
    model = smf.glm(
        f"{ASKED[name]['outcome']} ~ {TERMS}",
        TABLE,
        family=sm.families.Binomial() if name == "odds_ratio" else sm.families.Poisson(),
        exposure=TABLE.years if name == "rate_ratio" else None,
        var_weights=TABLE.w if "weights" in more else None,
    )
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": TABLE.g}}
    theirs = model.fit(**clustered if "clusters" in more else {"cov_type": "HC0"})
    ours = overall(fit(name, **more))
    assert ours.estimate == pytest.approx(theirs.params["t"], abs=1e-6)
    assert ours.se == pytest.approx(theirs.bse["t"], rel=0.01)
    assert_allclose([ours.ratio, ours.ratio_lower], np.exp([ours.estimate, ours.lower]))


def test_a_hazard_ratio_with_ties_is_efrons():
    coarse = TABLE.assign(time=TABLE.time.round(1))
    theirs = smf.phreg(f"time ~ {TERMS}", coarse, status=coarse.died, ties="efron").fit()
    ours, place = overall(fit("hazard_ratio", coarse)), theirs.model.exog_names.index("t")
    assert ours.estimate == pytest.approx(theirs.params[place], abs=1e-5)
    assert ours.se == pytest.approx(theirs.bse[place], rel=0.06)


def test_an_instrument_is_two_stage_least_squares():
    terms = pd.get_dummies(TABLE[["a", "b", "c"]], columns=["a", "b"], dtype=float).iloc[:, :-1]
    theirs = IV2SLS(TABLE.y, terms.assign(took=TABLE.took), terms.assign(t=TABLE.t)).fit()
    first = sm.OLS(TABLE.took, terms.assign(t=TABLE.t)).fit(cov_type="HC1")
    ours = overall(fit("instrument"))
    assert ours.estimate == pytest.approx(theirs.params["took"])
    assert ours.se == pytest.approx(theirs.bse["took"], rel=0.05)
    assert (ours.first_stage, ours.F) == pytest.approx((first.params["t"], first.tvalues["t"] ** 2))
    for end in (ours.lower, ours.upper):  # where Anderson and Rubin's test just rejects
        test = sm.OLS(TABLE.y - end * TABLE.took, terms.assign(t=TABLE.t)).fit(cov_type="HC1")
        assert abs(test.tvalues["t"]) == pytest.approx(1.96, abs=0.02)


def test_without_features_that_matter_survival_is_kaplan_and_meiers():
    rows = trial(6000).query("a == 0 and b == 0 and t == 0").assign(a=lambda t: t.index % 2)
    curve = SurvfuncRight(rows.time, rows.died)
    asked = ASKED["survival"] | {"horizon": 0.755}
    found = rps_jax.fit(rows, features=["a"], **asked, max_pools=1).map.pools.iloc[0]
    place = np.searchsorted(curve.surv_times, 0.755) - 1
    assert found.estimate == pytest.approx(curve.surv_prob[place], abs=0.005)
    assert found.se == pytest.approx(curve.surv_prob_se[place], rel=0.08)


@pytest.mark.parametrize("name", ["rmst", "survival"])
def test_censoring_that_depends_on_arm_and_features_is_undone(name):
    seen = STEP.uncensored.clip(upper=1) if name == "rmst" else 1.0 * (STEP.uncensored > 1)
    truth = rps_jax.fit(STEP.assign(y=seen), "y", ["a", "b"], effect_of="t", adjust="additive")
    ours = fit(name, STEP).subgroups(["a"])
    assert (np.abs(ours.estimate - truth.subgroups(["a"]).estimate) < 1.5 * ours.se).all()


@pytest.mark.parametrize("name", COMMON)
def test_only_the_effect_causes_a_cut_and_far_pools_are_right(name):
    assert fit(name, trial(12_000, 2), alpha=0.05).map.n_pools == 1
    rps = fit(name, STEP, alpha=0.05)
    pools, levels = rps.map.pools, rps.subgroups(["a"])
    assert pools["where"].tolist() == ["a 0 to 1", "a 2 to 3"]
    assert (np.abs(pools.estimate - [-0.8, 0.4]) < 3 * pools.se).all()
    assert (np.abs(levels.estimate - [-0.8, -0.8, 0.4, 0.4]) < 3 * levels.se).all()
    assert np.abs(rps.predict(STEP) - STEP.effect).max() < 3 * pools.se.max()


def test_pools_are_a_regression_with_their_own_effects():
    pools, data = fit("odds_ratio", STEP).map.pools, STEP.assign(high=STEP.a > 1)
    theirs = smf.logit("cured ~ C(a) + C(b) + c + t:C(high)", data).fit(cov_type="HC0", disp=0)
    assert_allclose(pools.estimate, theirs.params.filter(like="t:"), atol=0.005)
    assert_allclose(pools.se, theirs.bse.filter(like="t:"), rtol=0.01)


def test_each_pool_of_an_instrument_is_its_own_ratio():
    rps = fit("instrument", STEP)
    left = {
        name: smf.ols(f"{name} ~ C(a) + C(b) + c", STEP).fit().resid for name in ("y", "took", "t")
    }
    sums = pd.DataFrame(left).mul(left["t"], axis=0).groupby(rps.map.labels(STEP)).sum()
    assert_allclose(rps.map.pools.estimate, sums.y / sums.took)


@pytest.mark.parametrize("name", ASKED)
def test_counts_are_their_rows_in_any_order(name):
    expanded = TABLE.loc[TABLE.index.repeat(TABLE.n)].sample(frac=1, random_state=0)
    one, other = fit(name, frequencies="n", top=5), fit(name, expanded, top=5)
    assert list(one) == list(other)
    assert_allclose(overall(one)[["estimate", "se"]], overall(other)[["estimate", "se"]], 1e-3)


@pytest.mark.parametrize("name", ["risk_ratio", "hazard_ratio", "rmst", "instrument"])
def test_every_way_of_reading(name, tmp_path):
    rps = fit(name, STEP, holdout=0.3, max_features=2, top=6, min_rows=10, clusters="g")
    fresh, is_ratio = rps.confirm().pools, name.endswith("ratio")
    assert (np.abs(fresh.estimate - rps.map.pools.estimate) < 4 * fresh.se).all()
    assert ("ratio_lower" in fresh) == ("ratio" in rps.subgroups()) == is_ratio
    assert rps.importance().feature[0] == "a"
    assert np.isfinite(rps.contrast("a", 3, 0, whole=True)["whole_mean"]).all()
    assert np.isfinite(rps.sample(5, 0)).all(axis=None)
    assert rps.path().n_pools.iloc[0] == 1
    assert rps.policy().arm.tolist()[0] == int(name in ("hazard_ratio", "rmst"))
    assert plot.subgroups(rps).get_xscale() == ("log" if is_ratio else "linear")
    assert name.replace("_", " ") in str(rps).replace("restricted mean", "rmst")
    rps.report(tmp_path / "page.html")
    assert pickle.loads(pickle.dumps(rps)).summary() == rps.summary()


def test_curves_are_kaplan_and_meiers():
    rps = fit("hazard_ratio", TABLE.assign(time=TABLE.time.round(1)), max_pools=1)
    [ax], rows = plot.survival(rps), TABLE.assign(time=TABLE.time.round(1)).query("t == 0")
    theirs, (times, ours) = SurvfuncRight(rows.time, rows.died), ax.lines[0].get_data()
    at = np.searchsorted(times, theirs.surv_times[:15] + 1e-9) - 1
    assert_allclose(ours[at], theirs.surv_prob[:15])


@pytest.mark.parametrize("name", ["odds_ratio", "hazard_ratio"])
def test_several_arms(name):
    table = STEP.assign(t=np.where(STEP.t, "drug", np.where(STEP.index % 2, "control", "placebo")))
    pools = fit(name, table, levels={"t": ["control", "drug", "placebo"]}, alpha=0.05).map.pools
    truth = np.where(pools.t == "placebo", 0, np.where(pools["where"] == "a 0 to 1", -0.8, 0.4))
    assert (len(pools), (np.abs(pools.estimate - truth) < 3 * pools.se).all()) == (4, True)


@pytest.mark.parametrize("name", ["risk_ratio", "rmst"])
def test_every_row_counts_for_each_arm_even_if_its_cell_has_only_another(name):
    table = TABLE.assign(t=np.array(["control", "drug", "placebo"])[TABLE.n - 1])
    rps = fit(name, table, features=["a", "b", "g"], max_features=1, alpha=0.05)
    assert set(rps.map.pools.groupby("t").rows.sum()) == {len(table)}
    assert set(rps.subgroups().groupby(["t", "feature"]).rows.sum()) == {len(table)}


def test_a_level_with_no_events_in_an_arm_has_no_ratio():
    rps = fit("risk_ratio", TABLE.assign(sick=TABLE.sick * ((TABLE.a > 0) | (TABLE.t == 0))))
    assert rps.subgroups(["a"]).estimate.isna().tolist() == [True, False, False, False]


def test_a_pool_that_the_instrument_hardly_moves_does_not_swamp_the_predictions():
    table = trial(4000)
    idle = table.b == 0
    table.loc[idle, "took"] = np.arange(idle.sum()) % 2
    table.loc[idle, "y"] += 0.2 * table.t[idle]
    rps = fit("instrument", table, top=32)
    wild = max(rps, key=lambda member: member.pools.estimate.abs().max())
    assert wild.pools.estimate.abs().max() > 8
    assert np.abs(wild.predict(table)).max() < 4
    strong = (wild.pools.F > 10).to_numpy()[labels := wild.labels(table)]
    assert_allclose(wild.predict(table)[strong], wild.pools.estimate[labels[strong]])


def test_a_weak_instrument_has_an_unbounded_interval_and_says_so():
    rps = fit("instrument", TABLE.assign(t=TABLE.index % 2), alpha=0.05)
    assert (overall(rps).lower, overall(rps).upper) == (-np.inf, np.inf)
    assert "The instrument is weak" in str(rps)


@pytest.mark.parametrize(
    ("name", "change", "more", "words"),
    [
        ("risk_ratio", {"sick": TABLE.sick * TABLE.t}, {}, "has no events"),
        ("risk_ratio", {"sick": TABLE.visits}, {}, "is not 0 or 1"),
        ("risk_ratio", {}, {"adjust": "learned"}, "leave out adjust="),
        ("risk_ratio", {}, {"effect_of": None}, "needs a treatment"),
        ("risk_ratio", {}, {"measure": "risk ratio"}, "risk_ratio"),
        ("odds_ratio", {"cured": 1 * (TABLE.t + TABLE.b > 1)}, {}, "separation"),
        ("rate_ratio", {"visits": TABLE.visits - 1}, {}, "is negative"),
        ("hazard_ratio", {"time": TABLE.time - 0.1}, {}, "negative time"),
        ("hazard_ratio", {"died": TABLE.died + 1}, {}, "[Rr]ecode"),
        ("hazard_ratio", {"died": 0}, {}, "no events"),
        ("rmst", {}, {"horizon": None}, "needs horizon="),
        ("rmst", {}, {"horizon": 99}, "reaches horizon=99"),
        ("instrument", {"t": 1}, {}, "constant"),
        ("instrument", {"t": TABLE.a}, {}, "decided by the features"),
        ("instrument", {"took": TABLE.n}, {"unordered": ["took"]}, "a dose or two arms"),
    ],
)
def test_each_mistake_has_its_message(name, change, more, words):
    with pytest.raises(ValueError, match=words):
        fit(name, TABLE.assign(**change), **more)


def test_a_late_horizon_warns_and_a_ratio_takes_no_cost():
    with pytest.warns(UserWarning, match="Few rows of the arm"):
        fit("rmst", horizon=2.2)
    with pytest.raises(ValueError, match="cost="):
        fit("risk_ratio").policy(0.1)
