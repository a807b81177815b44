"""Chains against the brute force: their errors must be as large as they say, and no larger."""

import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
import studies
from brute import Study
from expected import cut_chances
from studies import fit, table

from rps_jax._posterior import sampled, whole

slow = pytest.mark.slow
DESIGNS = [
    pytest.param(((3, 5), {}), {}, marks=slow),
    pytest.param(studies.PAIRS[0], {}, marks=slow),
    pytest.param(studies.PAIRS[2], {"prior": "covariance", "penalty": 0.002}, marks=slow),
    pytest.param(studies.APART[4], {"max_pools": 5}, marks=slow),
    pytest.param(studies.APART[4], {"prior": math.sqrt}, marks=slow),
    pytest.param(studies.FOURS[0], {}, marks=slow),
    pytest.param(studies.EIGHTS[0], {}, marks=slow),
    pytest.param(((5, 2), {"unordered": (0,)}), {}, marks=slow),
    pytest.param(studies.UNORDERED[5], {}, marks=slow),
]


@pytest.fixture
def never_exact(monkeypatch):
    monkeypatch.setattr(whole, "_MOST_BITS", -1)
    monkeypatch.setattr(whole, "_MOST_ALIGNED", 0)
    monkeypatch.setattr(whole, "_MOST_LISTED", 0)
    monkeypatch.setattr(whole.Posterior, "_is_counted", lambda self, blocks: False)
    monkeypatch.setattr(sampled, "_BUDGET", 2**26)


def assert_within(estimate, error, truth):
    misses = np.abs(np.asarray(estimate) - truth) / (
        np.asarray(error) + 1e-3 * np.abs(truth) + 2e-4
    )
    assert np.nanmax(misses) < 4.5


@pytest.mark.parametrize(("design", "settings"), DESIGNS, ids=str)
def test_sampled_figures_hold_the_truth(design, settings, request):
    shape, roles = design
    study = dataclasses.replace(Study(table(shape, 60, 3), shape, **roles), **settings)
    everything, chances = fit(study, threshold=math.inf), study.posterior(list(study.scores))
    exact = everything.contrast("x1", 1, 0)
    request.getfixturevalue("never_exact")
    rps = fit(study, top=3)
    assert rps.coverage is None

    splits = rps.splits(whole=True)
    if len(splits):
        truth = (
            everything.splits()["probability"]
            if study.unordered
            else cut_chances(study, list(study.scores), chances)
        )
        assert_within(splits["whole_probability"], splits["whole_probability_se"], truth)
        assert 0 < splits["whole_probability_se"].max() < 0.04
    found = rps.contrast("x1", 1, 0, whole=True)
    for name in ("mean", "zero", "negative", "positive"):
        assert_within(found[f"whole_{name}"], found[f"whole_{name}_se"], exact[name])
    np.testing.assert_allclose(found["whole_upper"], exact["upper"], atol=0.08)
    coverage, error = rps.estimate_coverage()
    assert_within(coverage, error, chances[:3].sum())
    assert error < 0.1 * coverage


@slow
@pytest.mark.filterwarnings("ignore:The chains that sample")
def test_a_ladder_finds_a_sliver(request):
    shape = (2, 14)
    study = Study(
        table(shape, 400, 1), shape, controls=(0,), pool_across=(0,), penalty=0.02, eta=100
    )
    exact = fit(study, top=20).coverage
    assert exact < 0.02
    request.getfixturevalue("never_exact")
    rps = fit(study, top=20)
    for seed in range(2):
        coverage, error = rps.estimate_coverage(seed)
        assert abs(coverage - exact) < 4 * error < 1.2 * exact


def test_chains_that_disagree_are_reported(never_exact, monkeypatch):
    """Here they never leave the members from which they start."""
    monkeypatch.setattr(sampled.Sampled, "_sweep", lambda self, chains, states, random: states)
    monkeypatch.setattr(sampled, "_MOST", 24)
    with pytest.warns(UserWarning, match="disagree"):
        fit(Study(table((3, 5), 60, 3), (3, 5), eta=1), top=9).splits(whole=True)


def test_exact_figures_have_no_error():
    study = Study(table((3, 4), 60, 3), (3, 4), controls=(0,))
    rps, everything = fit(study, top=2), fit(study, threshold=math.inf)
    assert rps.estimate_coverage() == (rps.coverage, 0)
    found, exact = rps.contrast("x0", 1, 0, whole=True), everything.contrast("x0", 1, 0)
    assert not [name for name in found if name.startswith("whole") and name.endswith("_se")]
    for name in ("mean", "lower", "upper", "negative", "positive", "zero"):
        np.testing.assert_allclose(found[f"whole_{name}"], exact[name], atol=1e-9)


@slow
@pytest.mark.usefixtures("never_exact")
def test_like_strata_get_chains_of_their_own():
    one = table((6, 1), 40, 3)
    both = Study(pd.concat([one, one.assign(x1=1)]), (6, 2), strata=(1,))
    by_stratum = fit(both, top=1).splits(whole=True)["whole_probability"].to_numpy().reshape(2, -1)
    assert 0 < np.abs(np.diff(by_stratum, axis=0)).max() < 0.1
