"""Effects, covariates, clusters and counts, against dummy regressions and expanded tables."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from studies import table

import rps_jax

FEATURES = ["x0", "x1"]


def trial(rows=600, seed=0):
    random, frame = np.random.default_rng(seed + 99), table((3, 4), rows, seed, weights=True)
    site, village = random.integers(25, size=rows), random.integers(30, size=rows)
    frame = frame.assign(
        t=(random.random(rows) < 0.3 + 0.1 * frame.x0).astype(int),
        z=random.normal(size=rows) + frame.x1,
        site=[f"s{s}" for s in site],
        village=village,
        f=random.integers(4, size=rows),
    )
    shocks = random.normal(size=25)[site] + random.normal(size=30)[village]
    return frame.assign(y=frame.y * (1 + frame.x0) + frame.z + shocks + frame.t * frame.x0)


FRAME = trial()
pytestmark = pytest.mark.filterwarnings("ignore:The noise's variance is")  # as it is, by x0


def fit(data=FRAME, **arguments):
    return rps_jax.fit(data, "y", FEATURES, **arguments)


def regression(frame, arguments):
    """The saturated regression with dummy columns. The last 12 of `terms` are the estimates."""
    weights = frame.w / frame.w.mean() if "weights" in arguments else np.ones(len(frame))
    terms = np.eye(12)[4 * frame.x0 + frame.x1]
    if "effect_of" in arguments:
        terms = np.hstack([terms, terms * frame[[arguments["effect_of"]]].to_numpy()])
    others = frame[arguments.get("covariates", [])]
    x = pd.get_dummies(others, drop_first=True).to_numpy(float) if others.size else terms[:, :0]
    x = x - weights @ x / len(x)
    model = sm.WLS(frame.y.to_numpy(), np.hstack([terms, x]), np.asarray(weights))
    if "clusters" in arguments:
        result = model.fit(cov_type="cluster", cov_kwds={"groups": frame.village.to_numpy()})
    else:
        result = model.fit(cov_type="HC1")
    return result, slice(terms.shape[1] - 12, terms.shape[1]), x, np.asarray(weights)


OPTIONS = [
    {"weights": "w"},
    {"effect_of": "t"},
    {"covariates": ["z", "site"]},
    {"clusters": "village"},
]
COMBINATIONS = [
    {key: value for option in chosen for key, value in option.items()}
    for size in range(5)
    for chosen in itertools.combinations(OPTIONS, size)
]
combinations = pytest.mark.parametrize("arguments", COMBINATIONS, ids=lambda a: "+".join(a))


@combinations
def test_direct_estimates_agree_with_statsmodels(arguments):
    result, cells, *_ = regression(FRAME, arguments)
    rps = fit(**arguments)
    assert_allclose(rps.cells()["direct"], result.params[cells])
    few_clusters = {"weights", "effect_of", "clusters"} <= set(arguments)  # in two of the cells
    assert_allclose(
        rps.cells()["direct_se"], result.bse[cells], rtol=1e-3 if few_clusters else 1e-7
    )
    step = np.kron([-1, 0, 1], np.ones(4) / 4)
    [found] = rps.contrast("x0", 2, 0, average=["x1"]).itertuples()
    assert found.direct == pytest.approx(step @ result.params[cells])
    assert found.direct_se**2 == pytest.approx(step @ result.cov_params()[cells, cells] @ step)


@combinations
def test_scores_and_defaults_follow_their_definitions(arguments):
    result, cells, x, w = regression(FRAME, arguments)
    n, cell = len(FRAME), (4 * FRAME.x0 + FRAME.x1).to_numpy()
    y = FRAME.y.to_numpy() - x @ result.params[cells.stop :]
    t = np.ones(n)
    if "effect_of" in arguments:
        y, t = (v - (np.bincount(cell, w * v) / np.bincount(cell, w))[cell] for v in (y, FRAME.t))
    variances = [np.sum((w * result.resid) ** 2) / result.df_resid]
    for name in FEATURES if "clusters" in arguments else ():
        u = pd.crosstab(FRAME.village, FRAME[name], w * t * result.resid, aggfunc="sum").fillna(0)
        size = np.bincount(FRAME[name], w * t**2)
        between = ((u - np.outer(u.sum(axis=1), size / size.sum())) ** 2 / size).to_numpy().sum()
        variances.append(between / (len(size) - 1) * 30 / (30 - len(size)))

    rps = fit(**arguments, threshold=math.inf)
    assert rps.eta == pytest.approx(n * n / (2 * max(variances) * (1 + n)))
    assert len(rps) == 32
    for member in rps[::5]:
        pool = member.labels(FRAME)
        fitted = (np.bincount(pool, w * t * y) / np.bincount(pool, w * t * t))[pool]
        assert_allclose(member.predict(FRAME), fitted)
        loss = w @ (y - fitted * t) ** 2
        assert member.score == pytest.approx(loss / n + rps.penalty * member.n_pools, rel=1e-11)


def assert_same_answers(one, other):
    assert (one.n, one.left_out) == (other.n, other.left_out)
    assert_allclose([one.eta, *one.scores], [other.eta, *other.scores], rtol=1e-9)
    for question in (lambda rps: rps.cells(), lambda rps: rps.lack_of_fit()):
        pd.testing.assert_frame_equal(question(one), question(other), atol=1e-7)


@combinations
def test_frequencies_stand_for_the_expanded_table(arguments):
    frame = FRAME.assign(y=FRAME.y.where(FRAME.index % 50 > 0), x1=FRAME.x1 + FRAME.w / 4)
    expanded = frame.loc[frame.index.repeat(frame.f)]
    options = {**arguments, "bins": {"x1": 4}, "top": 10}
    assert_same_answers(fit(frame, frequencies="f", **options), fit(expanded, **options))


@pytest.mark.parametrize(
    "arguments", [{"model": "bernoulli"}, {"model": "bernoulli", "clusters": "site"}, OPTIONS[1]]
)
def test_trials_stand_for_the_expanded_table(arguments):
    people = FRAME.assign(y=(FRAME.y > 2).astype(int))
    counts = people.groupby([*FEATURES, "t", "site"]).y.agg(y="sum", people="size").reset_index()
    assert_same_answers(fit(counts, trials="people", **arguments), fit(people, **arguments))


def test_poisson_scores_are_likelihoods_and_ignore_how_rows_are_split():
    frame = FRAME.assign(y=np.random.default_rng(1).poisson(FRAME.w * (1 + FRAME.x0)))
    options = {"model": "poisson", "exposure": "w", "tau": 0.999999}
    rps, joined = (
        fit(f, **options) for f in (frame, frame.groupby(FEATURES)[["y", "w"]].sum().reset_index())
    )
    assert len(rps) > 1
    assert_allclose(rps.weights, joined.weights)
    dummies = pd.get_dummies(rps[1].labels(frame)).to_numpy(float)
    likelihood = sm.GLM(frame.y, dummies, sm.families.Poisson(), exposure=frame.w).fit().llf
    assert rps[1].score == pytest.approx(-likelihood / 600 + rps.penalty * rps[1].n_pools)
    cells = joined.cells()
    assert_allclose(
        cells["direct_se"], cells["direct"] / np.sqrt(frame.groupby(FEATURES).y.sum()).to_numpy()
    )
    with pytest.warns(UserWarning, match="overdispersed"):
        fit(frame.assign(y=3 * frame.y), **options)


def test_models_without_a_variance_divide_eta_by_the_design_effect():
    frame = FRAME.assign(y=(FRAME.y > 2).astype(float))
    result, _, _, w = regression(frame, OPTIONS[0])
    effect = np.sum((w * result.resid) ** 2) / (w @ result.resid**2)
    assert fit(frame, model="bernoulli", weights="w").eta == pytest.approx(600 / effect)


def test_what_covariates_share_with_the_cells_is_left_with_the_cells():
    frame = FRAME.assign(block=FRAME.site + (FRAME.x0 == 0).astype(str), copy=3.0 * FRAME.x1)
    with pytest.warns(UserWarning, match="part of 'copy' cannot be told"):
        assert_allclose(fit(frame, covariates=["z", "copy"]).scores, fit(covariates="z").scores)
    with pytest.warns(UserWarning, match="part of 'block' cannot be told"):
        rps = fit(frame, covariates=["z", "block"])
    x = pd.get_dummies(frame[["z", "block"]].assign(cell=(4 * frame.x0 + frame.x1).astype(str)))
    solution, _, rank, _ = np.linalg.lstsq(x.to_numpy(float), frame.y)
    variance = np.sum((frame.y - x.to_numpy(float) @ solution) ** 2) / (600 - rank)
    assert rps.eta == pytest.approx(600 * 600 / 601 / 2 / variance)
    with pytest.warns(UserWarning, match="part of 'block' cannot be told"):
        halves = fit(frame, covariates=["block"]).cells(average=["x1"], weighted=True)
    assert halves["direct"][0] == pytest.approx(frame.y[frame.x0 == 0].mean())


def test_fixed_effects_may_be_numbers_nested_or_many():
    frame = FRAME.assign(region=FRAME.village // 5, name=FRAME.village.astype(str))
    expected = fit(frame, covariates=["name"]).scores
    assert_allclose(fit(frame, absorb=["village", "region"]).scores, expected)
    assert_allclose(
        fit(frame, covariates="village", levels={"village": range(30)}).scores, expected
    )
    pairs = trial(60_000).assign(pair=np.arange(60_000) // 2)
    assert fit(pairs, absorb="pair", top=1)._problem.dispersion.degrees == 30_000 - 11


def test_a_treatment_in_words():
    frame = FRAME.assign(t=np.array(["placebo", "drug"])[FRAME.t])
    rps = fit(frame, effect_of="t", levels={"t": ["placebo", "drug"]})
    assert_allclose(rps.predict(frame), fit(effect_of="t").predict(frame))
    assert "t (drug vs placebo)" in rps._problem.subject
    with pytest.warns(UserWarning, match="wrong way round, give levels="):
        assert "t (placebo vs drug)" in fit(frame, effect_of="t")._problem.subject
    factor = frame.assign(t=pd.Categorical(frame.t, ["placebo", "drug"], ordered=True))
    assert_allclose(fit(factor, effect_of="t").predict(frame), rps.predict(frame))


def test_an_effect_is_undefined_where_the_treatment_never_varies():
    frame = FRAME.assign(t=np.where(FRAME.x0 == 0, 0.1, FRAME.t))
    with pytest.warns(UserWarning, match="never varies"):
        cells = fit(frame, effect_of="t", controls="x0").cells()
    assert cells["mean"].isna().tolist() == [True] * 4 + [False] * 8
    assert cells["direct"].isna().tolist() == [True] * 4 + [False] * 8
    assert_allclose(cells[["negative", "positive", "undefined"]].sum(axis=1), 1)


def test_a_cell_of_one_row_borrows_the_variance_and_is_not_surely_best():
    frame = pd.DataFrame({"x0": [0] * 200 + [1], "x1": [0, 1] * 100 + [0]})
    frame["y"] = np.append(np.random.default_rng(0).normal(size=200), 1)
    rps = fit(frame, strata=["x0"])
    variance = 201 * 201 / 202 / 2 / rps.eta
    assert rps.cells()["direct_se"][2] == pytest.approx(math.sqrt(variance))
    best = rps.best().iloc[2]
    assert best["probability"] == pytest.approx(1)
    assert 0.7 < best["with_noise"] < 0.9


def test_weights_that_look_like_counts_warn():
    with pytest.warns(UserWarning, match="frequencies="):
        fit(weights="f")


def test_lack_of_fit_finds_an_effect_that_was_pooled_away():
    assert (
        fit(FRAME.assign(y=FRAME.y + FRAME.x1), max_pools=1)
        .lack_of_fit()
        .set_index("feature")["p"]
        .min()
        < 0.001
    )
    assert fit(penalty=0, top=1).lack_of_fit()["p"].min() > 0.999


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"effect_of": "x0"}, "Take it out of features="),
        ({"effect_of": "site"}, "numbers, or 2 to 12 arms"),
        ({"data": FRAME.assign(t=FRAME.x0 % 2), "effect_of": "t"}, "never varies within a cell"),
        ({"covariates": ["y"]}, "Take it out of covariates="),
        ({"covariates": ["z"], "model": "bernoulli"}, "covariates= rests on least squares"),
        ({"effect_of": "t", "model": "poisson"}, "cannot go with exposure= or model='poisson'"),
        ({"exposure": "w"}, "model='poisson'"),
        ({"trials": "f", "model": "poisson"}, "use exposure="),
        ({"model": "poisson"}, "not a count of events"),
        ({"frequencies": "w"}, "not a whole number"),
        ({"trials": "f"}, "from 0 to the row's trials"),
        ({"clusters": "t"}, "makes 2 clusters.*'x0'"),
        ({"clusters": "vilage"}, "clusters= names the column"),
    ],
)
def test_combinations_are_refused_with_their_reason(arguments, words):
    with pytest.raises(ValueError, match=words):
        fit(**arguments)
