"""Intervals and signs, against draws from the posterior and against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from studies import Poisson, table

import rps_jax
from rps_jax._analyses import intervals

FRAME = table((3, 4), 150, 3, weights=True).assign(c=np.arange(150) % 25, t=np.arange(150) % 2)
COUNTS = FRAME.assign(y=(FRAME.y > 0).astype(int))
SETTINGS = {
    "mean": {},
    "merged": {"controls": ["x0"], "pool_across": ["x0"]},
    "apart": {"controls": ["x0"], "weights": "w"},
    "linear": {"model": "linear", "penalty": 0.02},
    "effect": {"effect_of": "t"},
    "clusters": {"clusters": "c", "controls": ["x0"]},
    "linear in clusters": {"clusters": "c", "model": "linear"},
    "bernoulli": {"data": COUNTS, "model": "bernoulli"},
    "poisson": {"data": COUNTS, "model": "poisson", "exposure": "w"},
}


def fit(data=FRAME, **arguments):
    return rps_jax.fit(data, "y", ["x0", "x1"], **{"tau": 0.999} | arguments)


def assert_between(draws, result, share):
    """Each end has its share of the draws beyond it, allowing for a lump at zero."""
    for end, below in ((result["lower"], share), (result["upper"], 1 - share)):
        assert ((draws < end.to_numpy() - 1e-9).mean(0) < below + 0.012).all()
        assert ((draws <= end.to_numpy() + 1e-9).mean(0) > below - 0.012).all()


@pytest.mark.parametrize("name", SETTINGS)
def test_intervals_are_quantiles_of_the_posterior(name):
    rps = fit(**SETTINGS[name])
    draws = rps.sample(30_000, 0).to_numpy().reshape(-1, 3, 4)
    assert_between(draws.reshape(-1, 12), rps.cells(interval=0.8), 0.1)
    assert_between(draws.mean(2), rps.cells(average=["x1"]), 0.025)
    result, effects = rps.contrast("x0", 1, 0), draws[:, 1] - draws[:, 0]
    assert_between(effects, result, 0.025)
    assert_between(effects.mean(1, keepdims=True), rps.contrast("x0", 1, 0, average="x1"), 0.025)
    assert_allclose(result[["negative", "zero", "positive", "undefined"]].sum(axis=1), 1)
    if "linear" not in name:
        assert_allclose(result["negative"], (effects < 0).mean(0), atol=0.012)


def test_a_large_set_is_thinned_with_little_error(monkeypatch):
    rps = fit(**SETTINGS["merged"], tau=None, top=900, eta=10)
    exact = rps.contrast("x0", 1, 0)
    monkeypatch.setattr(intervals, "_MOST_COMPONENTS", 256)
    for name in ("lower", "upper", "negative"):
        assert_allclose(rps.contrast("x0", 1, 0)[name], exact[name], atol=0.04)


def test_one_pools_interval_is_the_cluster_robust_one():
    frame = table((3, 4), 3000, 1).assign(c=np.arange(3000) % 100)
    frame["y"] += np.sin(frame.c)
    cell = fit(frame, clusters="c", max_pools=1).cells().iloc[0]
    result = sm.OLS(frame.y, np.ones(3000)).fit(cov_type="cluster", cov_kwds={"groups": frame.c})
    assert_allclose(
        [cell.lower, cell.upper], result.conf_int().iloc[0], atol=0.03 * result.bse.iloc[0] * 4
    )


def test_a_rates_interval_is_jeffreys():
    cell = fit(COUNTS, model="bernoulli", max_pools=1).cells().iloc[0]
    ones = COUNTS.y.sum()
    assert_allclose([cell.lower, cell.upper], stats.beta(ones + 0.5, 150.5 - ones).interval(0.95))


def test_ones_own_model_has_no_interval():
    result = fit(COUNTS, model=Poisson()).contrast("x0", 1, 0)
    assert result[["lower", "direct_se"]].isna().all().all()
    means = COUNTS.groupby(["x0", "x1"]).y.mean()
    assert_allclose(result["direct"], means[1] - means[0])
