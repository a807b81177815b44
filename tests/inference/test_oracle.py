"""Every kind of study, against the plain statistics of `oracle.py`."""

import itertools

import numpy as np
import oracle
import pytest
import statsmodels.api as sm
from oracle import Oracle

import rps_jax

pytestmark = pytest.mark.filterwarnings("ignore:The arms are more evenly balanced")
SAMPLING = [(), ("weights",), ("counts",), ("clusters",), ("weights", "counts", "clusters")]
KINDS = [
    *itertools.product(["mean"], ["cells", "additive"]),
    *itertools.product(["two", "dose"], ["cells", "additive", "known", "own"]),
    *itertools.product(["three"], ["cells", "additive", "known"]),
]


@pytest.fixture(
    scope="module",
    params=list(itertools.product(KINDS, SAMPLING)),
    ids=lambda each: " ".join(each[0] + each[1]),
)
def study(request):
    (treatment, adjust), sampling = request.param
    plain = Oracle(oracle.table(treatment, 0), treatment, adjust, **dict.fromkeys(sampling, True))
    return plain, rps_jax.fit(plain.frame, **plain.arguments(), top=4)


def test_scores_and_the_default_variance(study):
    plain, rps = study
    for member in rps:
        loss = plain.loss(member.labels(plain.rows))
        assert member.score == pytest.approx(loss / plain.n + rps.penalty * member.n_pools)
    variance = plain.n**2 / (2 * rps.eta * (1 + plain.n))
    assert variance >= plain.variance() * (1 - 1e-9)
    assert plain.clusters or variance == pytest.approx(plain.variance())


def test_pools_on_fresh_rows(study):
    plain, rps = study
    fresh = rps.confirm(plain.frame)
    pool = rps.map.labels(plain.rows)
    if plain.treatment == "three":  # an arm against the baseline rests on those two alone
        first = fresh.pools[fresh.pools.t == 1]
        rows = plain.rows.assign(pool=pool, w=plain.w).query("t < 2")
        means = rows.groupby(["pool", "t"]).apply(lambda g: np.average(g.y, weights=g.w)).unstack()
        assert (abs(first.estimate - (means[1] - means[0])) < 4 * first.se).all()
        return
    expected, p = plain.pools(pool)
    np.testing.assert_allclose(fresh.pools[["estimate", "se"]], expected[:, :2], rtol=1e-7)
    np.testing.assert_allclose(fresh.pools[["lower", "upper"]], expected[:, 2:], atol=1e-7)
    assert np.log(fresh.p + 1e-300) == pytest.approx(np.log(p + 1e-300), rel=1e-5)


def test_average_effects(study):
    plain, rps = study
    if plain.treatment == "mean":
        with pytest.raises(ValueError, match="effect_of="):
            rps.average_effect()
        return
    for target in ["all"] + ["treated"] * (plain.treatment != "dose"):
        table = rps.average_effect(target)
        expected = [plain.average(arm + 1, target == "treated") for arm in range(len(table))]
        np.testing.assert_allclose(table[["estimate", "se"]], expected, rtol=1e-7)


@pytest.mark.parametrize("clusters", [None, "g"])
def test_cells_with_a_covariate_agree_with_statsmodels(clusters):
    frame = oracle.table("two", 1)
    cells = oracle.dummies(2 * frame.a + frame.b)
    x = np.column_stack([cells * frame[["t"]].to_numpy(), cells, frame.z])
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": frame.g}}
    theirs = sm.WLS(frame.y, x, frame.w).fit(**(robust if clusters else {"cov_type": "HC1"}))
    settings = {"effect_of": "t", "covariates": ["z"], "weights": "w", "clusters": clusters}
    ours = rps_jax.fit(frame, "y", oracle.FEATURES, **settings).cells()
    np.testing.assert_allclose(ours.direct, theirs.params[:6])
    np.testing.assert_allclose(ours.direct_se, theirs.bse[:6], rtol=1e-6)


def test_three_arms_within_cells_agree_with_statsmodels():
    frame = oracle.table("three", 1, 2000)
    cells = oracle.dummies(2 * frame.a + frame.b)
    x = np.column_stack([cells * (frame[["t"]].to_numpy() == arm) for arm in (1, 2)] + [cells])
    theirs = sm.OLS(frame.y, x).fit(cov_type="HC1")
    ours = rps_jax.fit(frame, "y", oracle.FEATURES, effect_of="t", unordered=["t"]).cells()
    np.testing.assert_allclose(ours.direct, theirs.params[:12])
    np.testing.assert_allclose(ours.direct_se, theirs.bse[:12], rtol=1e-6)


def test_a_features_design_effect():
    plain = Oracle(oracle.table("two", 2), "two", "cells", clusters=True)
    (e, _), t, own = plain.fit, plain.partialled[1][:, 0], [plain.variance()]
    for name in oracle.FEATURES:
        levels = oracle.dummies(plain.rows[name])
        u, weights = oracle.dummies(plain.unit).T * (t * e) @ levels, t**2 @ levels
        between = np.sum((u - np.outer(u.sum(1), weights / weights.sum())) ** 2 / weights)
        own.append(between / (len(weights) - 1) * len(u) / (len(u) - len(weights)))
    rps = rps_jax.fit(plain.frame, **plain.arguments())
    np.testing.assert_allclose(rps._problem.evidence.dispersion.by_feature, own[1:])
    assert plain.n**2 / (2 * rps.eta * (1 + plain.n)) == pytest.approx(max(own))


def test_a_policys_gain_on_fresh_rows():
    plain = Oracle(oracle.table("two", 3, 3000), "two", "cells")
    rps = rps_jax.fit(plain.frame, **plain.arguments())
    fresh, rows = rps.confirm(plain.frame, cost=1), plain.rows
    assert rps.policy(cost=1).arm.tolist() == [0, 1]
    means = rows.groupby([plain.cell, "t"]).y.transform("mean")
    arms = rows.groupby([plain.cell, "t"]).y.mean().unstack()
    p = rows.groupby(plain.cell).t.transform("mean")
    scores = (arms[1] - arms[0]).to_numpy()[plain.cell] + (rows.y - means) * (rows.t - p) / p / (
        1 - p
    )
    gains = (1 - scores) * (rows.a == 0)  # by not treating them
    assert fresh.gain == pytest.approx(gains.mean())
    assert fresh.gain_se == pytest.approx(gains.sem(), rel=0.01)


@pytest.mark.parametrize("clusters", [False, True])
def test_many_pools_are_tested_together(clusters):
    frame = oracle.table("two", 7).assign(y=lambda rows: rows.z + np.sin(rows.index))
    plain = Oracle(frame, "two", "cells", clusters=clusters)
    best = rps_jax.fit(frame, **plain.arguments(), penalty=0, top=1).map
    assert best.n_pools == 6
    assert best.confirm(frame).p == pytest.approx(plain.pools(best.labels(frame))[1])
