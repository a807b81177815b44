"""`min_rows`, against the brute force."""

import dataclasses

import numpy as np
import pytest
import studies
from brute import Study
from hypothesis import given
from hypothesis import strategies as st
from studies import KERNELS, check, fit, thresholds
from test_capped import DESIGNS, agrees
from test_presolve import planted

import rps_jax
from rps_jax import simulate
from rps_jax._base import tuning

least = st.sampled_from([1, 2, 4, 9])


@pytest.mark.parametrize("kernel", [*KERNELS, "paper"])
@given(studies.studies([*studies.APART[::2], *studies.UNORDERED[:1]]), least, thresholds)
def test_every_kernel(kernel, study, rows, threshold):
    agrees(dataclasses.replace(study, min_rows=rows), threshold, kernel=kernel)


@given(planted(), least, thresholds)
def test_the_presolves_rules(study, rows, threshold):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "PRESOLVE_DENSE", 0)
        check(dataclasses.replace(study, min_rows=2 * rows), threshold, kernel="presolve")


@pytest.mark.parametrize(("model", "prior"), [("mean", "pools"), ("bernoulli", "covariance")])
@studies.few
@given(data=st.data())
def test_under_a_cap(model, prior, data):
    study = data.draw(studies.studies(DESIGNS, model, prior))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "BOUNDED_WORK", (0, 0))
        limited = dataclasses.replace(study, max_features=2, min_rows=data.draw(least))
        agrees(limited, data.draw(thresholds))


@pytest.mark.parametrize("kernel", ["dense", "boxes"])
def test_the_whole_posterior_keeps_the_rule(kernel):
    study = Study(studies.table((3, 4), 60, 3), (3, 4), controls=(0,), min_rows=6)
    estimates = [[study.estimates(each)[cell] for cell in study.cells] for each in study.scores]
    expected = study.posterior(study.scores) @ np.array(estimates)
    with studies.forced(kernel=kernel):
        found = fit(study, kernel, top=1).predict(study.grid, whole=True)
    np.testing.assert_allclose(found, expected)


@pytest.mark.filterwarnings("ignore:The noise|The arms overlap")
@pytest.mark.parametrize("arms", [2, 3])
def test_each_arm_needs_its_rows(arms):
    frame = studies.table((4, 3), 240, 0)
    frame["t"] = np.random.default_rng(0).choice(
        arms, 240, p=[[0.8, 0.2], [0.5, 0.3, 0.2]][arms - 2]
    )
    settings = {"effect_of": "t", "unordered": ["t"], "adjust": "additive", "top": 100}
    every, kept = (
        rps_jax.fit(frame, "y", ["x0", "x1"], **settings, min_rows=rows) for rows in (None, 5)
    )

    def fewest(member):
        return (
            frame.groupby(member.labels(frame)).t.value_counts().unstack().fillna(0).min(axis=None)
        )

    assert list(kept) == [member for member in every if fewest(member) >= 5]
    assert 1 < len(kept) < len(every)


def test_a_counted_row_is_so_many_rows():
    frame = studies.table((3, 4), 30, 1).assign(n=lambda t: 1 + t.index % 4)
    counted, expanded = (
        rps_jax.fit(data, "y", ["x0", "x1"], min_rows=9, top=50, **more)
        for data, more in [
            (frame, {"frequencies": "n"}),
            (frame.loc[frame.index.repeat(frame.n)], {}),
        ]
    )
    assert list(counted) == list(expanded)


def test_it_prunes():
    study = simulate.planted([7, 7, 7], per_cell=2, spread=0.3)
    free, held = (
        rps_jax.fit(study.table, **study.columns, kernel="segments", min_rows=rows)
        for rows in (None, 200)
    )
    assert held.stats.visited < free.stats.visited


def test_merges_are_refused():
    study = Study(studies.table((2, 4), 40, 0), (2, 4), controls=(0,), pool_across=(0,))
    with pytest.raises(ValueError, match=r"min_rows=.*pool_across=|pool_across=.*min_rows="):
        fit(study, min_rows=3)
