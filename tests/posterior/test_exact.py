"""Exact sums over the whole posterior."""

import dataclasses
import math

import numpy as np
import pytest
from brute import Study, weighted_mean
from expected import any_study, comparisons, cut_chances, effects, estimates, fitted
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from studies import fit, table

from rps_jax._posterior import whole as posterior


@pytest.mark.parametrize("swept", [False, True])
@given(study=any_study, tau=st.sampled_from([0.5, 0.99]))
def test_against_the_whole_posterior(swept, study, tau):
    study = dataclasses.replace(study, max_pools=None if swept else study.max_pools)
    rps, members, weights = fitted(study, top=None, tau=tau)
    everything = list(study.scores)
    chances = study.posterior(everything)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(posterior, "is_small", lambda stats: not swept)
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
    monkeypatch.setattr(posterior, "is_small", lambda stats: False)
    monkeypatch.setattr("rps_jax._base.tuning.SWEEP_ENTRIES", 64)
    monkeypatch.setattr("rps_jax._posterior.swept.slab_entries", lambda _: 100)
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
    assert "estimate_coverage" in rps.summary()
